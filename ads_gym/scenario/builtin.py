"""The built-in markets."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ads_gym.scenario.drift import Drift
from ads_gym.scenario.generator import generate_scenario
from ads_gym.scenario.market import Scenario
from ads_gym.scenario.valued import bidding_market, display_market

_PAPER_RATES = (0.2364, 0.0594, 0.1669, 0.0714, 0.1659)
# The paper's table as printed: page slot, then keyword, then client.
_PAPER_CTR = np.array(
    [
        [
            [0, 0.519, 0.973, 0, 0.649, 0, 0, 0, 0.800, 0],
            [0, 0, 0, 0.340, 0, 0, 0.952, 0, 0, 0],
            [0.982, 0.645, 0.856, 0.461, 0.190, 0, 0.369, 0.669, 0.156, 0],
            [0.423, 0, 0, 0, 0.599, 0, 0.179, 0, 0.471, 0.094],
            [0, 0, 0, 0.875, 0, 0.518, 0, 0, 0, 0],
        ],
        [
            [0, 0.235, 0.421, 0, 0.536, 0, 0, 0, 0.067, 0],
            [0, 0, 0, 0.312, 0, 0, 0.050, 0, 0, 0],
            [0.118, 0.248, 0.194, 0.222, 0.036, 0, 0.158, 0.252, 0.092, 0],
            [0.296, 0, 0, 0, 0.020, 0, 0.124, 0, 0.032, 0.060],
            [0, 0, 0, 0.826, 0, 0.330, 0, 0, 0, 0],
        ],
    ]
).transpose(1, 2, 0)
# Queries by hour of the day, counted from a sample of the 1997 Excite log.
_HOURLY_QUERIES = (
    *(86, 93, 82, 65, 66, 91, 168, 242, 215, 247, 246, 262),
    *(199, 285, 248, 295, 122, 192, 249, 278, 177, 251, 162, 161),
)
# Traffic by day of the week, over its mean, in Avito's BAT benchmark.
_WEEKDAYS = (1.079, 1.228, 1.026, 1.007, 0.960, 0.859, 0.840)


@cache
def _paper() -> Scenario:
    """The paper's rates. It gives no money, so cycle, bids and budgets are this project's."""
    return Scenario(
        name="paper",
        query_rates=_PAPER_RATES,
        ctr=_PAPER_CTR,
        bids=[3, 4, 2, 2, 3, 2, 1, 4, 2, 5],
        budgets=[4, 8, 9, 7, 6, 2.5, 3, 3, 6, 0.5],
        cycle_length=20,
    )


@cache
def _single() -> Scenario:
    """The paper's one-client example, which shows that its lower bound on overdraft is tight."""
    return Scenario(
        name="single",
        query_rates=[0.7],
        queries_per_arrival=2,
        ctr=[[[1.0]]],
        bids=[1],
        budgets=[1],
        cycle_length=1,
    )


@cache
def _duo() -> Scenario:
    """Two clients after one slot, few enough queue lengths to solve their joint process exactly.

    The first is worth more on every keyword but cannot pay for them all, and the second has
    little budget to spare for what is left.
    """
    return Scenario(
        name="duo",
        query_rates=[0.4, 0.3, 0.2],
        ctr=[[[0.9], [0.3]], [[0.6], [0.5]], [[0.4], [0.7]]],
        bids=[2, 1],
        budgets=[3, 2],
        cycle_length=5,
    )


@cache
def _paper_impressions() -> Scenario:
    """The paper's simulation.

    The requirements are `theory.fair_requirements` at ε = 1e-4 and Q_max = 20 / ε. They are
    stored so that making the env needs no solver; a test holds them to the program.
    """
    common = 105.534
    return Scenario(
        name="paper-impressions",
        query_rates=_PAPER_RATES,
        ctr=_PAPER_CTR,
        requirements=[common, common, common, 237.129, common, 151.593, *[common] * 3, 15.513],
        cycle_length=1440,
    )


@cache
def _daily() -> Scenario:
    """A day of minutes, with budgets and requirements. Each keyword peaks at its own hour."""
    market = generate_scenario(keywords=20, clients=12, slots=3, bidders=6, cycle_length=1008)
    hours = np.array(_HOURLY_QUERIES, dtype=float)
    shifts = np.arange(market.num_keywords) % 7 - 3
    rates = np.stack([np.roll(hours, shift) for shift in shifts], axis=1) * market.query_rates
    # A mean of 0.63 keeps the busiest hour below 1, and the day at the generated 907 queries.
    rates *= 0.63 / rates.sum(axis=1).mean()
    pairs = market.pairs
    queries_bid_on = 1440 * np.bincount(pairs.clients, rates.mean(axis=0)[pairs.keywords])
    return market.replace(
        name="daily",
        query_rates=rates.round(8),
        cycle_length=1440,
        # Each client is promised 30% of a day's queries for its keywords.
        requirements=np.round(0.3 * queries_bid_on),
    )


@cache
def _shock() -> Scenario:
    """`paper`, with traffic that switches among four regimes.

    They are the forecast, 30% less, 30% more, and each keyword's rate moved to the next keyword.
    """
    to_next_keyword = np.round(np.roll(_PAPER_RATES, 1) / _PAPER_RATES, 8).tolist()
    return _paper().replace(
        name="shock", drift=Drift(regimes=[1, 0.7, 1.3, to_next_keyword], mean_stay=200)
    )


@cache
def _pacing() -> Scenario:
    """`daily`, with weekday levels and noise. Time slots are halved, to hold the busiest days."""
    daily = _daily()
    return daily.replace(
        name="pacing",
        query_rates=daily.period_rates / 2,
        cycle_length=2 * daily.cycle_length,
        requirements=None,
        drift=Drift(schedule=_WEEKDAYS, noise=0.2),
    )


BUILT_IN: dict[str, Callable[[], Scenario]] = {
    "paper": _paper,
    "single": _single,
    "duo": _duo,
    "paper-impressions": _paper_impressions,
    "daily": _daily,
    "shock": _shock,
    "pacing": _pacing,
    "bidding": bidding_market,
    "display": display_market,
}
