"""What more budget would earn, in the revenue model."""

import numpy as np

from ads_gym.scenario import Provenance, Scenario
from ads_gym.scenario.derived import budgets_of, cycle_queries, on_average
from ads_gym.theory.offline.optimum import Optimum, hindsight_optimum

# Placements in all the programs that are solved again, one for each budget. For an imported
# market, where that is the question, up to half a minute's work; for any other, about a second's.
_MOST_WORK_IF_IMPORTED, _MOST_WORK = 500_000, 30_000
_WORK_TO_SET_UP = 300
# Money below this, per unit added, is the solver's rounding.
_NEGLIGIBLE = 1e-6


def contested(market: Scenario) -> np.ndarray:
    """Return a mask of the keywords that have queries, and several clients who would pay."""
    pairs = market.pairs
    bidders = np.bincount(
        pairs.keywords, pairs.bids * pairs.ctr.max(axis=1) > 0, market.num_keywords
    )
    return (bidders > 1) & (market.query_rates > 0)


def budget_gains(market: Scenario, best: Optimum, step: float) -> np.ndarray:
    """Return the rise in the optimum per unit of budget, when each budget alone rises by `step`.

    A dual price only bounds this from above: it need not be unique, and it may hold for less than
    a step. So the program is solved again. NaN marks the clients that there was no time for.
    """
    pairs, budgets = market.pairs, budgets_of(market)
    queries, is_contested = cycle_queries(on_average(market)), contested(market)
    shared = is_contested[pairs.keywords]
    # A client spends first on the keywords that it has to itself, which need no program.
    worth = queries[pairs.keywords] * pairs.bids * pairs.ctr.max(axis=1)
    uncontested_spend = np.bincount(pairs.clients, worth * ~shared, market.num_clients)
    has_rivals = np.bincount(pairs.clients, shared, market.num_clients) > 0
    gains = np.clip(uncontested_spend - budgets, 0, step)
    unsettled = np.flatnonzero(has_rivals & (gains < step) & (best.prices > _NEGLIGIBLE))

    work = np.count_nonzero(pairs.ctr[shared]) + _WORK_TO_SET_UP + len(shared) // 20
    affordable = (
        _MOST_WORK if market.provenance == Provenance() else _MOST_WORK_IF_IMPORTED
    ) // work
    before = best.value - np.minimum(uncontested_spend, budgets).sum()
    for client in unsettled[:affordable]:
        raised = budgets + step * (np.arange(len(budgets)) == client)
        after = hindsight_optimum(
            market, queries * is_contested, np.maximum(raised - uncontested_spend, 0)
        )
        gains[client] += after.value - before
    gains[unsettled[affordable:]] = np.nan
    gains = np.minimum(gains / step, best.prices)
    return np.where(gains < _NEGLIGIBLE, 0, gains)
