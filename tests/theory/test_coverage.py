"""What each result covers: it refuses what it is not proved for, and nothing that it is."""

import inspect
from dataclasses import dataclass

import numpy as np
import pytest

import ads_gym
from ads_gym import InputError, Scenario, ShortTermType, load_scenario, misestimate_ctr, theory
from ads_gym.agents import ExactBest, MaxWeight
from ads_gym.sim.task import Task
from ads_gym.theory import coverage
from tests.markets import IMPRESSIONS, make, make_vec

PLAIN = load_scenario("single").replace(requirements=[0.1])
VARIANTS = {
    "periods": PLAIN.replace(query_rates=[[0.9], [0.5]], cycle_length=2, budgets=[2]),
    "fine money": PLAIN.replace(money_unit=0.5),
    "right estimates": misestimate_ctr(PLAIN, 0),
    "wrong estimates": PLAIN.replace(estimated_ctr=PLAIN.ctr * 0.95),
    "log": PLAIN.replace(query_log=[0, 0, 0, -1]),
    "visitors": PLAIN.replace(short_term=[ShortTermType(0, (0.2, 0.8))]),
    "lasting visitors": PLAIN.replace(short_term=[ShortTermType(0, (0.2, 0.8), 0.9)]),
    "drift": PLAIN.replace(drift=ads_gym.Drift(schedule=[0.5])),
}
CAUSES = {
    "wrong estimates": "estimated_ctr",
    "log": r"query_log.*replace\(query_log=None\)",
    "visitors": "short_term",
    "lasting visitors": "short_term",
    "drift": "moving traffic",
}
NOT_RANDOM = {"log", "drift"}
NOT_STEADY = NOT_RANDOM | {"visitors", "lasting visitors"}
REFUSED = {
    "offline_optimum": set(),
    "hindsight_optimum": set(),
    "queue_bound": set(),
    "underdraft_thresholds": set(),
    "paper_credit_limits": set(),
    "fair_requirements": {"drift"},
    "gap_bound": NOT_RANDOM | {"wrong estimates", "lasting visitors"},
    "click_gap_bound": NOT_RANDOM | {"wrong estimates", "lasting visitors"},
    "misestimated_revenue_bound": NOT_RANDOM | {"lasting visitors"},
    "credit_queue_bound": NOT_STEADY,
    "overdraft_lower_bound": NOT_STEADY,
    "sharp_overdraft_bound": NOT_STEADY,
    "regret_floor": NOT_STEADY - {"drift"},
    "best_floor": NOT_STEADY - {"drift"},
    "least_overdraft": NOT_STEADY,
    "has_unique_prices": NOT_STEADY,
    "best_trade_off": NOT_STEADY,
    "trade_off_curve": NOT_STEADY,
}
ARGUMENTS = {
    "hindsight_optimum": {"query_counts": [1], "budgets": [1]},
    "fair_requirements": {"margin": 0.1},
    "trade_off_curve": {"penalties": [0.1]},
}
TAKE_A_MARKET = [
    name
    for name in theory.__all__
    if "scenario" in inspect.signature(getattr(theory, name)).parameters
]


def call(name, market):
    function = getattr(theory, name)
    _, *rest = inspect.signature(function).parameters.values()
    required = {each.name: 0.1 for each in rest if each.default is each.empty}
    return function(market, **(required | ARGUMENTS.get(name, {})))


@pytest.mark.parametrize("name", TAKE_A_MARKET)
@pytest.mark.slow
def test_each_result_refuses_just_the_markets_that_it_is_not_proved_for(name):
    for variant, market in VARIANTS.items():
        if variant in REFUSED[name]:
            with pytest.raises(InputError, match=CAUSES[variant]):
                call(name, market)
        else:
            assert call(name, market) is not None


class MarketWithReserve(Scenario):
    def __init__(self, *, reserve=0.0, **rest):
        super().__init__(**rest)
        self.__dict__["reserve"] = reserve


def with_reserve(reserve):
    tables = {"ctr": PLAIN.ctr, "bids": PLAIN.bids, "budgets": [1], "requirements": [0.1]}
    return MarketWithReserve(query_rates=[0.7], cycle_length=1, reserve=reserve, **tables)


@pytest.mark.parametrize("name", TAKE_A_MARKET)
def test_a_new_market_field_is_refused_until_it_is_listed(name):
    with pytest.raises(InputError, match="reserve"):
        call(name, with_reserve(0.5))


def test_a_new_field_is_covered_at_its_default_alone():
    @dataclass(frozen=True, eq=False)
    class TaskWithTax(Task):
        tax: float = 0.0

    def task(market=PLAIN, **new):
        return TaskWithTax(make().unwrapped.task.model, market, traffic="rates", **new)

    for listed in (coverage.EXACT_CHAIN, coverage.BOUND, coverage.FLOOR):
        assert coverage.uncovered(task(), listed) is None
        assert coverage.uncovered(task(with_reserve(0.0)), listed) is None
        assert coverage.uncovered(task(tax=0.2), listed) == "tax=0.2"
        assert "reserve" in coverage.uncovered(task(with_reserve(0.5)), listed)
        assert coverage.uncovered(task(revenue="gross"), listed) == "revenue='gross'"


def test_wrong_click_rates_can_cost_far_more_than_theorem_1_allows():
    tables = {"ctr": [[[0.9], [0.1]]], "bids": [1, 1], "budgets": [1, 1]}
    market = Scenario(query_rates=[1], cycle_length=1, estimated_ctr=[[[0.1], [0.9]]], **tables)
    env = make(market)
    gap = ads_gym.evaluation.evaluate_exactly(MaxWeight(env, 0.01), env).gap
    assert gap == pytest.approx(0.8)
    assert theory.gap_bound(market.replace(estimated_ctr=None), 0.01) == pytest.approx(0.0145)
    with pytest.raises(InputError, match="misestimated_revenue_bound"):
        theory.gap_bound(market, 0.01)
    with pytest.raises(InputError, match=r"off by up to 8\b.*error=0.5"):
        theory.misestimated_revenue_bound(market, 0.01, 0.5)


@pytest.mark.slow
def test_members_who_stay_for_long_can_cost_more_than_theorem_1_allows():
    # One member or five, on a supply of three: the optimum spends the rich cycles' budgets early.
    def market(persistence):
        kind = ShortTermType(0, (0, 0.5, 0, 0, 0, 0.5), persistence)
        tables = {"ctr": [[[1]]], "bids": [1], "budgets": [1]}
        return Scenario(query_rates=[1], cycle_length=3, short_term=[kind], **tables)

    bound = theory.gap_bound(market(0), 0.04)
    for persistence in (0, 0.995):
        env = make_vec(64, market(persistence), cycles=2000)
        low, high = ads_gym.evaluate(MaxWeight(env, 0.04), env).gap.interval(0.999)
        assert low > bound if persistence else high < bound


def test_the_credit_queues_follow_the_believed_click_rates():
    # The ranking prefers the first client by 0.99, so the second waits until εQ is about that.
    truth = {"ctr": [[[0.01], [0.01]]], "requirements": [0, 0.5], "cycle_length": 1}
    market = Scenario(query_rates=[1], estimated_ctr=[[[1], [0.01]]], **truth)
    env = make_vec(8, market, IMPRESSIONS)
    queue = ads_gym.evaluate(MaxWeight(env, 0.01), env, warmup=500).overdraft.mean
    assert theory.credit_queue_bound(market.replace(estimated_ctr=None), 0.01) < queue
    assert queue < theory.credit_queue_bound(market, 0.01)


def test_a_longest_queue_is_only_promised_where_theorem_4_holds():
    for variant in NOT_STEADY:
        with pytest.raises(InputError, match=CAUSES[variant]):
            theory.fair_requirements(VARIANTS[variant], max_queue=1e6)


def test_a_log_is_covered_once_the_env_draws_from_its_rates():
    market = PLAIN.replace(query_log=[0, -1])  # two clicks every other cycle, against a budget of 1
    floor = theory.regret_floor(market.replace(query_log=None))
    replayed = make_vec(2, market)
    assert ads_gym.evaluate(MaxWeight(replayed, 1), replayed, warmup=100).regret.mean < floor / 2
    assert "replay" in coverage.uncovered(replayed.task, coverage.FLOOR)

    drawn = make(market, traffic="rates")
    result = ads_gym.check(ExactBest(drawn), drawn)
    assert result.verdict == "consistent"
    np.testing.assert_allclose([result.floor, result.regret.mean], floor, rtol=1e-6)
