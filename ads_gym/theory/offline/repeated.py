"""One market's offline program, for many different traffics.

Setting up a small linear program takes far longer than solving it. So copies of the market are put
side by side, each with a traffic of its own, and are solved as one.
"""

from functools import lru_cache

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.model import Model
from ads_gym.theory.offline.optimum import solve

_MOST_PLACEMENTS, _MOST_COPIES = 1500, 128  # in one program
# Where a budget just runs out, many prices are optimal, and the solver's choice could depend on the
# other copies. Raising each budget by a different share, of about this size, leaves one.
_TIE_BREAK = 1e-6


def prices_for_each(market: Scenario, model: Model, queries: np.ndarray) -> np.ndarray:
    """Return the budgets' dual prices, (traffics, clients), for (traffics, keywords) `queries`."""
    clients = market.num_clients
    budgets = model.contracts(market) * market.mean_counts
    shares = _TIE_BREAK * np.sqrt(2 + np.arange(clients) / clients)
    budgets = budgets + shares * np.maximum(budgets, market.money_unit)
    at_once = min(max(_MOST_PLACEMENTS // max(market.pairs.ctr.size, 1), 1), _MOST_COPIES)
    if market.short_term:  # whose absences multiply the placements
        at_once = 1
    prices = []
    for some in np.split(queries, range(at_once, len(queries), at_once)):
        copies = _side_by_side(market, len(some))
        prices.append(solve(copies, model, some.ravel(), np.tile(budgets, len(some))).prices)
    return np.concatenate(prices).reshape(len(queries), clients)


@lru_cache(maxsize=8)
def _side_by_side(market: Scenario, copies: int) -> Scenario:
    """`copies` of `market` in one, with keywords and clients of their own."""
    if copies == 1:
        return market
    copy, clients = np.arange(copies)[:, None], market.num_clients
    pairs = market.pairs._asdict()
    columns = {name: np.concatenate([c] * copies) for name, c in pairs.items() if c is not None}
    columns["keywords"] = (market.pairs.keywords + copy * market.num_keywords).ravel()
    columns["clients"] = (market.pairs.clients + copy * clients).ravel()
    return Scenario.from_pairs(
        **columns,
        query_rates=np.tile(market.query_rates / copies, copies),
        budgets=np.tile(np.asarray(market.budgets), copies),
        cycle_length=market.cycle_length,
        money_unit=market.money_unit,
    )
