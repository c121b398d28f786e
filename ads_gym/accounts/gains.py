"""What one more unit of each budget would add to the optimum."""

import numpy as np

from ads_gym.scenario import Provenance, Scenario
from ads_gym.scenario.derived import budgets_of, cycle_queries, on_average
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.offline.optimum import Optimum, solve
from ads_gym.theory.valuation import Valuation

# The limit on total placements when the program is solved again for each budget. It allows about
# half a minute for an imported market, where these gains matter most, and a second for others.
_MOST_WORK_IF_IMPORTED, _MOST_WORK = 500_000, 30_000
_WORK_TO_SET_UP = 300
# A gain below this share of the typical price is the solver's rounding.
_NEGLIGIBLE = 1e-6


def contested(market: Scenario) -> np.ndarray:
    """Return a mask of the keywords that have queries, and several clients who would pay."""
    pairs = market.pairs
    bidders = np.bincount(
        pairs.keywords, pairs.bids * pairs.ctr.max(axis=1) > 0, market.num_keywords
    )
    return (bidders > 1) & (market.query_rates > 0)


def budget_gains(market: Scenario, model: Model, best: Optimum, step: float) -> np.ndarray:
    """Return the rise in the optimum per unit of budget, when each budget alone rises by `step`.

    A dual price only bounds this from above: it need not be unique, and it may hold for less than
    a step. So the program is solved again. NaN marks the clients that there was no time for.
    """
    pairs, budgets = market.pairs, budgets_of(market)
    queries, is_contested = cycle_queries(on_average(market)), contested(market)
    # For revenue, a client spends first on the keywords that it has to itself, which need no
    # program. For value, it matters which of them it takes.
    if model is not REVENUE:
        is_contested = queries > 0
    shared = is_contested[pairs.keywords]
    worth = queries[pairs.keywords] * pairs.bids * pairs.ctr.max(axis=1)
    uncontested_spend = np.bincount(pairs.clients, worth * ~shared, market.num_clients)
    has_rivals = np.bincount(pairs.clients, shared, market.num_clients) > 0
    gains = np.clip(uncontested_spend - budgets, 0, step)
    negligible = _NEGLIGIBLE * Valuation(market, model).typical_price
    unsettled = np.flatnonzero(has_rivals & (gains < step) & (best.prices > negligible))

    work = np.count_nonzero(pairs.ctr[shared]) + _WORK_TO_SET_UP + len(shared) // 20
    is_account = market.provenance != Provenance() and model is REVENUE
    affordable = (_MOST_WORK_IF_IMPORTED if is_account else _MOST_WORK) // work
    before = best.value - np.minimum(uncontested_spend, budgets).sum()
    for client in unsettled[:affordable]:
        raised = budgets + step * (np.arange(len(budgets)) == client)
        left = np.maximum(raised - uncontested_spend, 0)
        after = solve(market, model, queries * is_contested, left)
        gains[client] += after.value - before
    gains[unsettled[affordable:]] = np.nan
    gains = np.minimum(gains / step, best.prices)
    return np.where(gains < negligible, 0, gains)
