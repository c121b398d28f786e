"""A test for unique dual prices, which determine how fast overdraft must grow."""

import numpy as np

from ads_gym.scenario.derived import cycle_queries
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.theory.coverage import RANDOM_TRAFFIC, covered_market
from ads_gym.theory.offline.optimum import solve
from ads_gym.theory.valuation import ModelName, Valuation, budget_model

# Budgets move by about this share, and prices that differ by less than this share are the same.
_PERTURBATION = _SAME_PRICE = 1e-6


def has_unique_prices(scenario: ScenarioLike, *, model: ModelName = None) -> bool:
    """Return whether the offline optimum has only one set of dual prices.

    If it does, overdraft of order `log(1 / gap)` is attainable. The test compares the prices after
    raising and lowering every budget by a few parts in a million. A market that is this close to
    having several sets of prices therefore counts as having several. Clients with a budget of 0 are
    ignored.

    Args:
        scenario: A market with budgets and stationary traffic, and with no query log or short-term
            types.
        model: `"revenue"` or `"value"`, with the same default as in `offline_optimum`.
    """
    market = covered_market(scenario, RANDOM_TRAFFIC)
    chosen = budget_model(market, model)
    budgets, queries = chosen.contracts(market), cycle_queries(market)
    # Random shares, so that no direction in which the prices are free is orthogonal to the change.
    shares = _PERTURBATION * np.random.default_rng(0).uniform(1, 3, len(budgets))
    lower, higher = (
        solve(market, chosen, queries, budgets * (1 + sign * shares)).prices for sign in (1, -1)
    )
    tolerance = _SAME_PRICE * Valuation(market, chosen).stopping_prices
    return bool((abs(higher - lower) <= tolerance)[budgets > 0].all())
