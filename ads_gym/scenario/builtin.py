"""The built-in markets. In `bidding` and `display`, a click's value is not its charge."""

from collections.abc import Callable
from functools import cache
from statistics import NormalDist

import numpy as np

from ads_gym.scenario.drift import Drift
from ads_gym.scenario.generator import generate_scenario
from ads_gym.scenario.market import Scenario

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

# The kinds of auction in `bidding`, and of impression in `display`.
_KINDS = 300


@cache
def _bidding() -> Scenario:
    """Return one advertiser's second-price auctions, about 1,000 a cycle.

    A keyword is a kind of auction: its bid is the market price, and its value a predicted click
    rate. The figures are fitted to campaign 2997 of iPinYou's 2013 contest, where a fifth of
    auctions close near the floor price and the rest are about log-normal. The mix of auctions
    switches among three regimes: the forecast, cheaper auctions and more expensive ones.
    """
    rng = np.random.RandomState(np.random.MT19937(0))
    at_floor = _KINDS // 5
    floor_prices = np.resize([5, 6, 6, 6, 7], at_floor)
    floor_prices[0] = 0  # an auction with no rival and no floor
    floor_values = np.exp(-5.53 + 0.31 * _normal_scores(rng, at_floor))

    price_scores, own_scores = (_normal_scores(rng, _KINDS - at_floor) for _ in range(2))
    correlation = 0.35
    value_scores = correlation * price_scores + np.sqrt(1 - correlation**2) * own_scores
    contested_prices = np.exp(3.82 + 0.91 * price_scores).round().clip(8, 277)
    contested_values = np.exp(-5.64 + 0.41 * value_scores)

    prices = np.concatenate([floor_prices, contested_prices])
    values = np.concatenate([floor_values, contested_values]).round(6)
    order = np.lexsort((values, prices))
    prices, values = prices[order], values[order]
    # The tilt sums to 0, so a regime changes the mix of auctions and not their number.
    log_prices = np.log(prices.clip(min=5))
    tilt = 0.25 * (log_prices - log_prices.mean()) / log_prices.std()
    cheap, dear = (1 - tilt).round(6).tolist(), (1 + tilt).round(6).tolist()
    cycle_length = 1440  # room for the busiest days
    return Scenario(
        name="bidding",
        query_rates=np.full(_KINDS, round(1000 / cycle_length / _KINDS, 12)),
        ctr=np.ones((_KINDS, 1, 1)),
        bids=prices[:, None],
        values=values[:, None],
        budgets=[2000],
        cycle_length=cycle_length,
        drift=Drift(regimes=[1, cheap, dear], mean_stay=50, noise=0.1),
        keyword_names=[f"auction {kind}" for kind in range(_KINDS)],
        client_names=["advertiser"],
    )


@cache
def _display() -> Scenario:
    """Return a publisher's eight contracts, each with a cap on its impressions in a cycle.

    A keyword is a kind of impression, and its value is its quality for a contract. As in Balseiro's
    models of two AdX publishers, qualities are log-normal, a quarter of impressions suit two
    contracts and the rest one, and the caps add up to less than half of the traffic. Every cap
    binds.
    """
    rng = np.random.RandomState(np.random.MT19937(0))
    contracts, cycle_length = 8, 1200
    audience = 1 / np.arange(2, contracts + 2)
    eligible = np.zeros((_KINDS, contracts), bool)
    for kind in range(_KINDS):
        suited = 2 if kind % 4 == 0 else 1
        eligible[kind, rng.choice(contracts, suited, False, audience / audience.sum())] = True

    log_means = 0.8 * _normal_scores(rng, contracts)
    log_deviations = rng.uniform(0.2, 0.7, contracts)
    # An impression that is good for one contract tends to be good for the other.
    shared, own = rng.normal(size=(_KINDS, 1)), rng.normal(size=eligible.shape)
    quality = eligible * np.exp(log_means + log_deviations * (0.8 * shared + 0.6 * own))
    suitable_impressions = cycle_length * eligible.mean(axis=0)
    return Scenario(
        name="display",
        query_rates=np.full(_KINDS, round(1 / _KINDS, 12)),
        ctr=eligible[:, :, None].astype(float),
        bids=np.ones(contracts),
        values=(quality / quality.max()).round(6),
        budgets=np.round(suitable_impressions * rng.uniform(0.15, 0.6, contracts)),
        cycle_length=cycle_length,
        keyword_names=[f"impression {kind}" for kind in range(_KINDS)],
        client_names=[f"contract {client}" for client in range(contracts)],
    )


def _normal_scores(rng: np.random.RandomState, count: int) -> np.ndarray:
    """Return evenly spaced quantiles of the standard normal, shuffled: a stratified sample."""
    quantiles = [NormalDist().inv_cdf((index + 0.5) / count) for index in range(count)]
    return rng.permutation(quantiles)


@cache
def _paper() -> Scenario:
    """Return the paper's market. The paper gives no cycle length, bids or budgets, so we do."""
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
    """Return the paper's one-client example, on which its lower bound on overdraft is tight.

    With probability 0.7, a cycle brings two certain clicks, against a budget that pays for one.
    """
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
    """Return a market with two clients and one page slot, small enough to solve exactly.

    The first earns more on every keyword but cannot pay for them all, and the second has little
    budget to spare for the rest.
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
    """Return the paper's simulation, with proportionally fair requirements.

    The requirements are `theory.fair_requirements` at ε = 1e-4 and Q_max = 20 / ε. They are stored
    so that making the env needs no solver, and a test checks them against that function.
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
    """Return a day of 1,440 minutes, with budgets and requirements, and rates for each hour.

    Keywords follow the same hourly pattern, shifted by up to three hours.
    """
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
    """Return `daily` with weekday levels and daily noise, neither of which is in the forecast.

    It has twice the time slots at half the rates, so that the busiest days' rates sum to at most 1.
    """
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
    "bidding": _bidding,
    "display": _display,
}
