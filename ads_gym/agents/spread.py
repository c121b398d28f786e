"""A client's *spread*: about the standard deviation of its service in one cycle.

Service is what counts against a contract, and it comes in pieces: a click's charge against a
budget, or one impression against a requirement. Taken as a compound Poisson sum whose mean is the
contract, a cycle's service has

    variance = contract x piece,

where `piece` is the mean size of a piece, with each weighted by the service that it brings. Agents
count a queue in spreads, so that one set of constants serves every market and currency.

Pieces and spreads measure *usage* of the contract, and `value_rates` measures *value*.
`value_per_usage` is the exchange rate between them, and so the scale of a price.
"""

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.model import Model
from ads_gym.sim.task import Task

_NEARLY_1 = 1 - 1e-6  # a click that breaks even counts, however its price was rounded


def has_budgets(model: Model) -> bool:
    """Return whether clicks' charges use up the contracts; if not, impressions do."""
    return model.contract == "budget"


def typical_pieces(
    task: Task, market: Scenario, query_rates: np.ndarray, prices: np.ndarray | None = None
) -> np.ndarray:
    """Return the mean size of a piece of each client's service, under these `query_rates`.

    Given the clients' usual `prices`, clicks that are not worth their charge at those are left out.
    A client that is never served gets the ledger's unit.
    """
    clients, sizes = market.pairs.clients, _piece_sizes(task.model, market)
    weights = _click_rates(market, query_rates) * sizes
    if prices is not None and task.model.bills_value:
        weights *= task.model.click_values(market) >= _NEARLY_1 * prices[clients] * sizes
    totals = np.bincount(clients, weights, market.num_clients)
    weighted_sizes = np.bincount(clients, weights * sizes, market.num_clients)
    fallback = np.full(market.num_clients, task.unit, float)
    return np.divide(weighted_sizes, totals, out=fallback, where=totals > 0)


def client_spreads(task: Task, pieces: np.ndarray, swing: float = 0.0) -> np.ndarray:
    """Return each client's spread, given its `typical_pieces`.

    It is at least half a piece, even with a contract of 0. `swing` adds noise that the policy
    itself causes, with a standard deviation of this share of the contract.
    """
    contracts = task.contracts * task.scenario.mean_counts
    return np.sqrt(pieces * (contracts + pieces / 4) + (swing * contracts) ** 2)


def market_variance(task: Task) -> float:
    """Return one variance for the whole market: its mean contract x its mean piece."""
    market = task.scenario
    sizes = _piece_sizes(task.model, market)
    weights = _click_rates(market, market.query_rates) * sizes
    piece = weights @ sizes / weights.sum() if weights.any() else 1.0
    return float(task.contracts.mean() * piece)


def value_rates(model: Model, market: Scenario) -> np.ndarray:
    """Return the value that each pair would earn per time slot, in its best page slot."""
    return _click_rates(market, market.query_rates) * model.click_values(market)


def value_per_usage(model: Model, market: Scenario) -> float:
    """Return the typical value of one unit of service: 1 for revenue, a click rate otherwise."""
    values = model.placement_values(market).max(axis=1)
    usages = model.placement_usages(market).max(axis=1)
    weights = value_rates(model, market)
    if np.array_equal(values, usages) or not weights.any():
        return 1.0
    ratios = np.divide(values, usages, out=np.zeros(len(values)), where=usages > 0)
    return float(weights @ ratios / weights.sum())


def _piece_sizes(model: Model, market: Scenario) -> np.ndarray:
    """How much of its client's contract one piece of each pair's service uses."""
    return market.pairs.bids if has_budgets(model) else np.ones(len(market.pairs.bids))


def _click_rates(market: Scenario, query_rates: np.ndarray) -> np.ndarray:
    """The clicks that each pair would get per time slot, in its best page slot."""
    return query_rates[market.pairs.keywords] * market.pairs.ctr.max(axis=1)
