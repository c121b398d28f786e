"""Training markets for an agent that knows only the forecast traffic, or nothing about it."""

import numpy as np

from ads_gym.scenario.derived import as_believed
from ads_gym.scenario.drift import Drift
from ads_gym.scenario.market import Scenario

_REGIMES = 16
# With no forecast, the chance of a query in a time slot is drawn from this range.
_QUIETEST, _BUSIEST = 0.3, 1.0
_NEVER = 1e12  # cycles until a regime ends
# Standard deviations of the logarithm of the total rate, and of each keyword's. On five markets
# outside the benchmark, `td` had 6% less regret with these than with no errors, and
# errors twice as large gained nothing.
_TOTAL_ERROR, _KEYWORD_ERROR = 0.1, 0.2


def with_unknown_traffic(scenario: Scenario) -> Scenario:
    """Return the forecast market with random query rates that are unrelated to the real ones.

    Each episode has one of several sets of query rates, with a uniformly drawn mix of keywords.
    """
    rng, keywords = np.random.RandomState(0), scenario.num_keywords
    rates = rng.dirichlet(np.ones(keywords), _REGIMES)
    rates *= rng.uniform(_QUIETEST, _BUSIEST, (_REGIMES, 1))
    mean_rate = (_QUIETEST + _BUSIEST) / 2 / keywords
    return as_believed(scenario).replace(
        query_rates=np.full(keywords, mean_rate),
        query_log=None,
        drift=Drift(regimes=(rates / mean_rate).tolist(), mean_stay=_NEVER),
    )


def with_forecast_errors(scenario: Scenario) -> Scenario:
    """Return the forecast market with traffic that departs from the forecast at random."""
    market, rng = as_believed(scenario), np.random.RandomState(0)
    errors = rng.normal(0, _TOTAL_ERROR, (_REGIMES // 2, 1))
    errors = errors + rng.normal(0, _KEYWORD_ERROR, (_REGIMES // 2, market.num_keywords))
    # Each error is paired with its opposite, so that the forecast stays the mean.
    factors = np.exp(np.vstack([errors, -errors]))
    factors /= factors.mean(axis=0)
    # A time slot brings at most one query.
    factors /= np.maximum((factors @ market.period_rates.T).max(axis=1, keepdims=True), 1)
    return market.replace(drift=Drift(regimes=factors.tolist()))
