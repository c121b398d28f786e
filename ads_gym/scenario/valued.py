"""Two generated markets in which a click's value is not its charge: auctions, and contracts."""

from functools import cache
from statistics import NormalDist

import numpy as np

from ads_gym.scenario.drift import Drift
from ads_gym.scenario.market import Scenario

_KINDS = 300


@cache
def bidding_market() -> Scenario:
    """Return one advertiser's second-price auctions, about 1,000 a cycle.

    A keyword is a kind of auction: its bid is the market price, and its value a predicted click
    rate. The figures are fitted to campaign 2997 of iPinYou's 2013 contest, where a fifth of
    auctions close near the floor price and the rest are about log-normal.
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
def display_market() -> Scenario:
    """Return a publisher's eight contracts, each with a cap on its impressions in a cycle.

    A keyword is a kind of impression, and its value is its quality for a contract. As in
    Balseiro's models of two AdX publishers, qualities are log-normal, a quarter of impressions
    suit two contracts and the rest one, and the caps add up to less than half of the traffic.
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
    """Return evenly spaced quantiles of the standard normal, shuffled: a sample with no luck."""
    quantiles = [NormalDist().inv_cdf((index + 0.5) / count) for index in range(count)]
    return rng.permutation(quantiles)
