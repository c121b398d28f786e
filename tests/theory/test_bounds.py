"""Each bound against measurement, and each correction against the printed form."""

import numpy as np
import pytest

import ads_gym
from ads_gym import Scenario, misestimate_ctr, theory
from ads_gym.agents import MaxWeight, Threshold
from ads_gym.evaluation import evaluate_exactly
from ads_gym.theory.bounds.moments import service_moment
from tests.markets import IMPRESSIONS, PAPER, make, make_vec, one_client

LUMPY = one_client(query_rates=[0.9], ctr=[[[0.3]]], bids=[5], budgets=[6], cycle_length=10)


def highest_queues(agent, env, cycles=1000):
    observation, _ = env.reset(seed=0)
    highest = -np.inf
    for _ in range(cycles):
        observation, _, _, _, info = env.step(agent.predict(observation)[0])
        highest = np.maximum(highest, info["queues"].max(axis=0))
    return highest


def test_the_queue_passes_the_printed_bound_and_not_the_corrected_one():
    env = make_vec(256, LUMPY)
    printed, corrected = 1 / 0.02 + 10 * 5 * 0.3 - 6, theory.queue_bound(LUMPY, 0.02)[0]
    assert (printed, corrected) == (59, 94)
    assert printed < highest_queues(MaxWeight(env, 0.02), env)[0] <= corrected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "arguments"),
    [
        (LUMPY, {}),
        (LUMPY.replace(queries_per_arrival=2, budgets=[6.5]), {}),
        (LUMPY, {"steps_per_cycle": 2, "fast_queue_update": True}),
        (
            PAPER.replace(
                ctr=PAPER.ctr / 10,
                bids=PAPER.bids * 2.5,
                cycle_length=4,
                budgets=PAPER.budgets / 20,
            ),
            {},
        ),
    ],
)
def test_underdraft_never_overdraws_in_a_million_cycles(market, arguments):
    env = make_vec(250, market, budget_rule="underdraft", cycles=4000, **arguments)
    assert (highest_queues(MaxWeight(env), env, env.task.episode_steps) <= 0).all()
    report = ads_gym.evaluate(MaxWeight(env), env, episodes=8, warmup=2000)
    assert report.revenue.mean > 0.9 * report.optimum


def test_the_printed_threshold_does_overdraw():
    assert theory.underdraft_thresholds(LUMPY).tolist() == [-44]
    env = make_vec(64, LUMPY, budget_rule="underdraft", credit_limits=50 + 9)
    assert highest_queues(MaxWeight(env, thresholds=-9), env)[0] > 0


def test_the_printed_second_moment_is_too_small():
    # One time slot, a sure query, c = 0.1 and r = 5: the mean square of the charge is c r².
    market = one_client(query_rates=[1], ctr=[[[0.1]]], bids=[5], budgets=[0], cycle_length=1)
    assert (
        service_moment(market, 0.5, 0.5**2)
        < 0.1 * 5**2
        == pytest.approx(2 * theory.gap_bound(market, 1))
    )


@pytest.mark.parametrize("epsilon", [0.5, 0.1, 0.02])
@pytest.mark.parametrize("market", [LUMPY, one_client(), "single"])
def test_theorem_1(market, epsilon):
    env = make(market)
    assert (
        0 < evaluate_exactly(MaxWeight(env, epsilon), env).gap <= theory.gap_bound(market, epsilon)
    )


@pytest.mark.slow
@pytest.mark.parametrize("unfavourable", [False, True])
@pytest.mark.parametrize("error", [0.1, 0.3, 0.5])
def test_revenue_stays_above_corollary_1s_line(error, unfavourable):
    env = make_vec(32, misestimate_ctr(PAPER, error, unfavourable=unfavourable), cycles=2000)
    report = ads_gym.evaluate(MaxWeight(env, 0.005), env, warmup=1000)
    line = (1 - error) / (1 + error) * report.optimum
    assert (
        report.revenue.mean - 4 * report.revenue.stderr
        > line
        > theory.misestimated_revenue_bound(PAPER, 0.005, error)
    )


def test_the_loss_from_estimates_can_pass_the_abstracts_figure():
    market = Scenario(
        query_rates=[0.9], ctr=[[[0.6], [0.201]]], bids=[1, 1], budgets=[20, 20], cycle_length=20
    )
    env = make_vec(32, misestimate_ctr(market, 0.5, unfavourable=True))
    report = ads_gym.evaluate(MaxWeight(env), env)
    assert (
        0.5 / 1.5 + 0.3
        < report.gap.mean / report.optimum
        < 2 * 0.5 / 1.5 + 4 * report.gap.stderr / report.optimum
    )


def test_theorem_2_is_in_the_gap_and_not_the_step_size():
    env = make("single")
    steady = evaluate_exactly(MaxWeight(env, 1 / 16), env)
    assert theory.one_client_lower_bound(1 / 16, 0.3) < 0
    assert theory.overdraft_lower_bound("single", steady.gap) == pytest.approx(2.3597, abs=5e-5)
    assert theory.one_client_lower_bound(steady.gap, 0.3) == pytest.approx(2.3597, abs=5e-5)


def test_the_lower_bound_follows_the_currency():
    single = ads_gym.load_scenario("single")
    in_cents = single.replace(bids=[0.01], budgets=[0.01])
    assert theory.overdraft_lower_bound(in_cents, 1e-8) == pytest.approx(
        theory.overdraft_lower_bound(single, 1e-6) / 100
    )


def test_theorems_4_and_5():
    env = make_vec(16, "paper-impressions", IMPRESSIONS)
    report = ads_gym.evaluate(MaxWeight(env, 1e-4), env, warmup=200)
    assert (
        report.overdraft.mean
        < theory.credit_queue_bound("paper-impressions", 1e-4)
        < 20 / 1e-4 * 1.01
    )
    drift = (1440 * 1439 * 4 + 1440 * 2 + (env.scenario.requirements**2).sum()) / 2
    assert (
        report.gap.mean
        < theory.click_gap_bound("paper-impressions", 1e-4)
        == pytest.approx(drift * 1e-4)
    )


@pytest.mark.parametrize("share", [0, 0.4, 1])
@pytest.mark.parametrize("gap", [0.2, 1e-3, 1e-12])
def test_the_threshold_policy_meets_a_target_gap(gap, share):
    env = make("single", action_mode="assignment")
    agent = Threshold.for_gap(env, gap, p1_share=share)
    steady = evaluate_exactly(agent, env)
    assert steady.gap == pytest.approx(gap, rel=1e-8, abs=0)
    assert theory.threshold_performance(agent.rule) == pytest.approx(
        (steady.gap, steady.overdraft), rel=1e-9, abs=0
    )


def test_the_second_balance_equation_has_no_p1():
    rate, p1, p2 = 0.7, 0.3, 0.2

    def gap(inflow):
        at_threshold = rate / (1 - rate) * inflow / (1 - (p1 + p2) * rate)
        return (1 - rate) / (1 + rate / (1 - rate) + at_threshold * (1 + p2 * rate))

    solved = theory.threshold_performance(theory.ThresholdRule(2, p1, p2))[0]
    assert solved == pytest.approx(gap(rate)) != pytest.approx(gap(p1 * rate), rel=0.1)
