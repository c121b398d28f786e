"""Quantities and markets that are derived from a market, such as its mean and its forecast."""

import numpy as np

from ads_gym._checks import number, whole_number
from ads_gym.errors import InputError
from ads_gym.scenario.drift import Drift
from ads_gym.scenario.market import Scenario

_NEGLIGIBLE_CTR = 1e-9


def cycle_queries(scenario: Scenario) -> np.ndarray:
    """Return the mean number of queries for each keyword in a cycle."""
    return scenario.query_rates * scenario.cycle_length * scenario.queries_per_arrival


def first_pairs(scenario: Scenario) -> np.ndarray:
    """Return the offsets of each keyword's rows in `scenario.pairs`, as in a CSR matrix.

    Keyword k owns the rows from entry k up to entry k + 1. One more keyword at the end stands for
    "no query", and owns none.
    """
    return np.searchsorted(scenario.pairs.keywords, np.arange(scenario.num_keywords + 2))


def budgets_of(scenario: Scenario) -> np.ndarray:
    """Return each client's budget for a cycle, or refuse a market that has none."""
    if scenario.budgets is None:
        raise InputError(f"scenario {scenario.name!r} has no budgets")
    return scenario.budgets


def as_forecast(scenario: Scenario) -> Scenario:
    """Return the market without its drift, which is how agents are given it."""
    return scenario.replace(drift=None) if scenario.drift else scenario


def as_believed(scenario: Scenario) -> Scenario:
    """Return the forecast market: no drift, and estimates in place of true rates and values."""
    market, pairs = as_forecast(scenario), scenario.pairs
    if pairs.estimated_values is not None:
        market = market.replace_pairs(values=pairs.estimated_values, estimated_values=None)
    if pairs.estimated_ctr is None:
        return market
    # Which placements are allowed is known, and a click rate of 0 would forbid one.
    written_off = (pairs.estimated_ctr == 0) & (pairs.ctr > 0)
    return market.replace_pairs(
        ctr=np.where(written_off, _NEGLIGIBLE_CTR, pairs.estimated_ctr),
        estimated_ctr=pairs.estimated_ctr if written_off.any() else None,
    )


def on_average(scenario: Scenario, cycles: range | None = None) -> Scenario:
    """Return the market with steady traffic at its true mean, over `cycles` or in the long run."""
    if not scenario.drift:
        return scenario
    factors = scenario.drift.mean_factors(scenario.num_keywords, cycles)
    return scenario.replace(query_rates=scenario.period_rates * factors, drift=None)


def in_state(scenario: Scenario, state: int, level: float = 1.0) -> Scenario:
    """Return the market with its traffic held in one state, and at one level."""
    rates = (scenario.drift or Drift()).rates_by_state(scenario.period_rates, level)
    return scenario.replace(query_rates=rates[state], drift=None)


def traffic_shares(scenario: Scenario, times: np.ndarray, by_worth: bool = True) -> np.ndarray:
    """Return the share of each client's traffic that has arrived by each time: (times, clients).

    `times` are shares of a cycle, from 0 to 1. With `by_worth`, a query is weighted by the client's
    expected spend on it in its best slot; otherwise all queries count alike.
    """
    pairs, clients = scenario.pairs, scenario.num_clients
    worth = pairs.ctr.max(axis=1) * pairs.bids if by_worth else 1.0
    by_period = np.array(
        [
            np.bincount(pairs.clients, rates[pairs.keywords] * worth, clients)
            for rates in scenario.period_rates
        ]
    )
    # A client with no traffic is paced evenly.
    by_period[:, by_period.sum(axis=0) == 0] = 1
    # (times, periods): the share of each period that is over.
    elapsed = np.clip(np.subtract.outer(times * len(by_period), np.arange(len(by_period))), 0, 1)
    return elapsed @ by_period / by_period.sum(axis=0)


def misestimate_ctr(
    scenario: Scenario, error: float, *, unfavourable: bool = False, seed: int = 0
) -> Scenario:
    """Return a copy of a market whose ads are ranked by inaccurate click rates.

    Args:
        scenario: The market. Its true click rates do not change.
        error: The largest relative error Δ of an estimate, between 0 and 1.
        unfavourable: If True, each keyword's best ads, as many as there are page slots, are
            underestimated by the full Δ, and the others are overestimated by Δ. Otherwise each
            error is uniform between -Δ and Δ.
        seed: The seed of the uniform errors.

    Returns:
        The market with a new `estimated_ctr`, in which no estimate exceeds 1.
    """
    error = number("error", error, 0, 1)
    pairs = scenario.pairs
    if unfavourable:
        best_first = np.lexsort((-pairs.bids * pairs.ctr.max(axis=1), pairs.keywords))
        # Each ad's rank among those of its keyword, from 0, by expected revenue.
        rank = np.argsort(best_first) - np.searchsorted(pairs.keywords, pairs.keywords)
        direction = np.where(rank < scenario.num_slots, -1.0, 1.0)[:, None]
    else:
        rng = np.random.RandomState(np.random.MT19937(whole_number("seed", seed, 0)))
        direction = rng.uniform(-1, 1, pairs.ctr.shape)
    estimates = np.minimum(pairs.ctr * (1 + error * direction), 1)
    return scenario.replace_pairs(estimated_ctr=estimates)
