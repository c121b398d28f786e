"""The programs on seeded markets of many sizes and money scales.

ADS_GYM_MARKETS=500 runs the whole series; by default only its start is run.
"""

import os

import numpy as np
import pytest

from ads_gym import InputError, ShortTermType, generate_scenario, offline_optimum, theory
from ads_gym.sim.model import IMPRESSIONS, REVENUE
from ads_gym.theory.floors.newsvendor import newsvendor_floor
from ads_gym.theory.offline.ceiling import dual_bound

SEEDS = range(int(os.environ.get("ADS_GYM_MARKETS", 6)))
EFFORT = 0.05
# Here all prices must rise together for the bound to close.
STALLING = 120


def seeded_market(seed):
    rng = np.random.default_rng(seed)

    def between(low, high):
        return int(np.exp(rng.uniform(np.log(low), np.log(high + 1))))

    clients = between(1, 40)
    market = generate_scenario(
        keywords=between(1, 120),
        clients=clients,
        slots=between(1, 5),
        bidders=min(between(2, 10), clients),
        cycle_length=between(1, 10**7) if seed % 2 else None,
        tight_share=rng.random(),
        seed=seed,
    )
    money = 10.0 ** rng.integers(-4, 7)
    uneven = rng.lognormal(0, rng.choice([0, 0.3, 2]), clients)
    market = market.replace(bids=market.bids * money, budgets=market.budgets * money * uneven)
    if seed % 5 == 4:
        kinds = [
            ShortTermType(client, rng.dirichlet(np.ones(3)), 0, *rng.uniform([0.01, 1.2], [2, 4]))
            for client in range(min(clients, 3))
        ]
        market = market.replace(short_term=kinds)
    return market, rng


def assert_bounded(market, model):
    """The bound is found with no solver, so each of the two vouches for the other."""
    best, bound = offline_optimum(market, model.name).value, dual_bound(market, model).value
    assert -1e-6 <= (bound - best) / abs(best) <= 0.005


@pytest.mark.parametrize("seed", sorted({*SEEDS, STALLING}))
def test_the_optimum(seed):
    assert_bounded(seeded_market(seed)[0], REVENUE)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_fair_requirements_and_their_optimum(seed):
    market, rng = seeded_market(seed)
    if len(set(market.pairs.clients)) < market.num_clients:
        with pytest.raises(InputError, match="can never be shown"):
            theory.fair_requirements(market, margin=0)
        return
    shares = theory.fair_requirements(market, margin=0)
    fair = theory.fair_requirements(market, margin=shares.min() * rng.uniform(0.05, 0.9))
    assert_bounded(market.replace(requirements=fair), IMPRESSIONS)
    # At the very edge, and a little past it, where the envs still accept them.
    for excess in (0, 5e-8):
        edge = market.replace(requirements=shares * (1 + excess))
        assert np.isfinite(offline_optimum(edge, "impressions").value)
    if not market.short_term:
        with pytest.raises(InputError, match="cannot be met"):
            offline_optimum(market.replace(requirements=shares * 1.001), "impressions")


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_floor(seed):
    market, rng = seeded_market(seed)
    penalty = 10 ** rng.uniform(-3, 0)
    if market.short_term:  # the only refusal that is right: no floor is proved for such clients
        with pytest.raises(InputError, match="does not cover short_term clients"):
            theory.regret_floor(market, penalty)
        market = market.replace(short_term=())
    floor = theory.regret_floor(market, penalty, effort=EFFORT)
    best = offline_optimum(market)
    assert 0 <= floor <= best.value
    # A budget with a price goes unused in quiet cycles or is overdrawn in busy ones, and both cost.
    if best.prices.max() > 0:
        assert floor >= newsvendor_floor(market, penalty) > 0
