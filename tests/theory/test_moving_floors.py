"""Floors for moving traffic, for impressions and for committed plans, against exact optima."""

from functools import cache

import numpy as np
import pytest

from ads_gym import Drift, Scenario, check, load_scenario, theory
from ads_gym.agents import Greedy, MaxWeight
from ads_gym.evaluation import check_figures
from ads_gym.scenario import drift as drift_module
from ads_gym.sim.model import IMPRESSIONS, model_for
from ads_gym.theory.floors import committed_client
from ads_gym.theory.floors.committed_floor import committed_floor
from ads_gym.theory.floors.cycle_floor import cycle_floor
from ads_gym.theory.floors.slot_floor import slot_floor
from ads_gym.theory.floors.traffic import Levels, Traffic
from ads_gym.theory.work import Work
from tests.markets import make, make_vec, one_client
from tests.theory.brute_force import best_policy

DRIFTS = {
    "regimes": Drift(regimes=[1.3, 0.5, [0.4, 1.4]], mean_stay=30),
    "quick regimes": Drift(regimes=[1.3, 0.4], mean_stay=2),
    "schedule": Drift(schedule=[1.3, [0.3, 1], 0.6], lasts=2),
    "levels": Drift(noise=0.3),
    "all": Drift(schedule=[1.1, 0.6], regimes=[1, [1.1, 0.3]], mean_stay=9, noise=0.1),
    "for good": Drift(schedule=[1.3, 0.8], repeats=False, regimes=[1, 0.5], mean_stay=5),
}


@pytest.fixture(autouse=True)
def few_levels(monkeypatch):
    """Brute force goes through every level, so the noise takes four here."""
    monkeypatch.setattr(drift_module, "_NOISE_LEVELS", 4)


def small_market(seed, clients=1, owed=False, drift=None):
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.2, 0.34, (1 + seed % 2, 2))
    ctr = rng.uniform(0.4, 1, (2, clients, 1 + (clients == 1)))
    bids = rng.integers(1, 3, (2, clients))
    burst = 1 + (seed % 3 == 2)
    shared = {"query_rates": rates, "ctr": ctr, "cycle_length": 2, "queries_per_arrival": burst}
    if owed:
        # The first client is wanted for no clicks, so that its requirement has a price.
        ctr[:, 0] *= 0.3
        owing = burst * rng.uniform(0.2, 0.4, clients) * [1, 0.3][:clients]
        return Scenario(**shared, requirements=owing.round(2), drift=drift)
    most = 2 * burst * rates.mean(axis=0) @ (ctr.max(axis=2) * bids)
    budgets = (most * rng.uniform(0.5, 0.8, clients) / clients).round(1)
    values = bids * rng.lognormal(0, 0.5, bids.shape) if seed % 4 == 3 else None
    return Scenario(**shared, bids=bids, budgets=budgets, values=values, drift=drift)


@cache
def least_regret(market, penalty, steps, hard=False):
    room = 12 if market.num_clients == 1 else 6
    return best_policy(market, penalty, steps, hard, room, market.values).regret


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), list(enumerate(DRIFTS)))
def test_floors_under_moving_traffic_are_just_below_the_exact_optimum(seed, name):
    market, penalty = small_market(seed, drift=DRIFTS[name]), 0.1
    model = model_for(market)
    claims = {
        (1, False): cycle_floor(market, penalty, Work(), model=model)[0],
        (None, False): slot_floor(market, penalty, False, Work(1e9), model=model),
        (None, True): slot_floor(market, 0, True, Work(1e9), model=model),
    }
    for settings, claim in claims.items():
        truth = least_regret(market, penalty, *settings)
        # One client has no contest for seats, so all that is lost is in the certificate.
        assert 0.9 * truth < claim <= truth + 1e-9, settings


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), [(0, "quick regimes"), (3, "for good")])
def test_floors_under_moving_traffic_hold_where_clients_compete(seed, name):
    market, penalty = small_market(seed, 2, drift=DRIFTS[name]), 0.3
    scaled = penalty * model_for(market).price_scale(market)
    for steps, rule in ((1, "overdraft"), (2, "overdraft"), (2, "hard")):
        settings = {"steps_per_cycle": steps, "budget_rule": rule, "effort": 0.02}
        truth = least_regret(market, scaled, 1 if steps == 1 else None, rule == "hard")
        assert 0.5 * truth < theory.regret_floor(market, penalty, **settings) <= truth + 1e-9


def grouped_floors(market):
    """With too little work for each level to get a pass of its own."""
    return (slot_floor(market, 0.1 * (not hard), hard, Work(2e8)) for hard in (False, True))


def test_levels_that_are_rounded_the_wrong_way_are_caught(monkeypatch):
    market, honest = small_market(4, drift=DRIFTS["levels"]), Levels.grouped
    truths = [least_regret(market, 0.1, None, hard) for hard in (False, True)]

    def in_two(levels, chances, count):
        return honest(levels, chances, min(count, 2))

    def rounded_down(levels, chances, count):
        groups = in_two(levels, chances, count)
        return groups._replace(tops=2 * groups.means - groups.tops)

    monkeypatch.setattr(Levels, "grouped", in_two)
    assert all(np.less_equal(list(grouped_floors(market)), truths))
    monkeypatch.setattr(Levels, "grouped", rounded_down)
    assert all(np.greater(list(grouped_floors(market)), truths))


def test_no_price_is_expected_to_fall_by_more_than_the_penalty():
    for drift in (Drift(schedule=[0.5, 1.3], lasts=30), Drift(regimes=[0.5, 1.3], mean_stay=20)):
        traffic = Traffic(load_scenario("paper").replace(drift=drift))
        prices = traffic.prices(model_for(traffic.scenario), 0.01, Work())
        assert prices.min() >= 0 and 0.009 < (prices - traffic.following(prices)).max() <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), [(0, None), (1, None), (2, None), (4, "quick regimes")])
def test_floors_for_impressions_are_below_the_exact_optimum(seed, name):
    market = small_market(seed, 2, owed=True, drift=DRIFTS.get(name))
    truth = best_policy(market, 0.1, 1, clicks_of_room=14).regret
    floor = theory.best_floor(market, 0.1, effort=0.05)
    assert 0.5 * truth < floor.value <= truth + 1e-9
    if name is None:
        assert 0 < committed_floor(market, 0.1, Work(3e8), IMPRESSIONS) <= truth + 1e-9


def many_keywords(seed):
    """One client, with enough keywords to spend almost any amount, and few enough to list."""
    rng = np.random.default_rng(seed)
    rates = 0.55 ** np.arange(1, 7) * rng.uniform(0.2, 0.8, (1 + seed % 2, 6))
    ctr = rng.uniform(0.3, 0.6, (6, 1, 1))
    bids = rng.integers(1, 4, (6, 1)) if seed % 3 else np.ones((6, 1))
    market = one_client(query_rates=rates, ctr=ctr, bids=bids, cycle_length=40)
    market = market.replace(queries_per_arrival=1 + (seed == 4))
    values = bids * rng.lognormal(0, 0.2, bids.shape)
    budget = round(20 * market.queries_per_arrival * rates.mean(axis=0) @ (ctr[:, 0] * bids)[:, 0])
    return market.replace(budgets=[budget], values=values)


@cache
def best_of_all_plans(market):
    """The least regret. With one client, a per-cycle floor that is complete is just that."""
    exact, is_complete = cycle_floor(market, 0.02, Work(), model=model_for(market))
    assert is_complete
    return exact


def committed_shares():
    for market in map(many_keywords, range(5)):
        yield committed_floor(market, 0.02, Work(3e8), model_for(market)) / best_of_all_plans(
            market
        )


@pytest.mark.slow
@pytest.mark.parametrize("most_listed", [1, committed_client._MOST_LISTED])
def test_the_committed_floor_is_below_the_best_of_all_plans(most_listed, monkeypatch):
    monkeypatch.setattr(committed_client, "_MOST_LISTED", most_listed)
    shares = list(committed_shares())
    assert min(shares) > 0.3 and 0.85 < max(shares) <= 1, shares


def test_hits_that_are_rounded_the_wrong_way_are_caught(monkeypatch):
    monkeypatch.setattr(committed_client, "HITS_ROUNDED_UP", 0.8)
    assert any(share > 1 for share in committed_shares())


@pytest.mark.slow
def test_deciding_once_raises_the_floor_of_a_market_too_large_to_list():
    value, name = theory.best_floor("daily", effort=0.08)
    # The per-slot floor is 0.575, and a good policy has a regret of 1.066.
    assert name == "committed" and 0.7 < value < 1.06


def test_a_cycle_with_no_traffic_is_covered():
    market = one_client(budgets=[2], drift=Drift(schedule=[1, 0]))
    for steps, hard in ((1, False), (None, False), (None, True)):
        settings = {"steps_per_cycle": steps or 2, "budget_rule": "hard" if hard else "overdraft"}
        truth = least_regret(market, 0.1, steps, hard)
        assert 0.9 * truth < theory.regret_floor(market, 0.1, **settings) <= truth + 1e-9


def test_traffic_that_settles_has_the_floor_of_its_last_rates():
    single = load_scenario("single")
    settling = single.replace(drift=Drift(schedule=[1.3, 0.9], lasts=150, repeats=False))
    steady = theory.best_floor(single.replace(query_rates=[0.63]))
    assert theory.best_floor(settling) == (pytest.approx(steady.value), "exact")
    for cycles, verdict in ((160, "not applicable"), (1000, "consistent")):
        env = make_vec(32, settling, cycles=cycles)
        assert check(MaxWeight(env, 0.25), env).verdict == verdict


def test_part_of_a_lap_is_not_held_to_the_floor_of_the_whole():
    market = load_scenario("single").replace(drift=Drift(schedule=[1.4, 0.1], lasts=50))
    short, long = (make_vec(32, market, cycles=n, budget_rule="hard") for n in (50, 250))
    result = check(Greedy(short), short)
    assert result.regret.mean < result.floor / 2 and "schedule" in result.reason
    assert check(Greedy(long), long).verdict == "consistent"


@pytest.mark.parametrize("owed", [False, True])
@pytest.mark.slow
def test_the_check_holds_regret_to_these_floors(owed):
    market = small_market(0, 2, owed, DRIFTS["quick regimes"])
    env = make_vec(64, market, model_for(market).env_id, cycles=500)
    result = check(MaxWeight(env, 0.2), env)
    assert (result.verdict, result.bound) == ("consistent", None)
    assert 0 < result.floor < result.regret.mean and "less regret than" in result.sentence
    cheat = check_figures(make(market, model_for(market).env_id), result.floor / 2, 0)
    assert (cheat.verdict, cheat.reason) == ("violated", "regret is below the floor")
