"""Long runs, `PlaceHolder.for_gap`, and the frontier's slope."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from ads_gym import Entry, InputError, Scenario, check, load_scenario
from ads_gym.agents import Greedy, MaxWeight, PlaceHolder
from ads_gym.agents.rules import margin_search
from ads_gym.errors import NoEffectWarning, TooLargeError
from ads_gym.evaluation import evaluate_exactly, trace_frontier
from ads_gym.scoring.checks.slopes import Points, fit_line
from tests.markets import IMPRESSIONS, make, make_vec
from tests.theory.test_floors import ONE_CAMPAIGN


def simulated(scenario, cycles=50_000, replicas=512, **settings):
    """An env whose wrapper keeps the check from solving the chain."""
    return gym.vector.VectorWrapper(make_vec(replicas, scenario, cycles=cycles, **settings))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "margin", "settings"),
    [("single", 6.5, {}), ("duo", 12.5, {}), ("single", 3.5, {"action_mode": "assignment"})],
)
def test_a_long_run_agrees_with_the_exact_chain(scenario, margin, settings):
    env = simulated(scenario, **settings)
    agent = PlaceHolder(env, 1e-3, margin)
    exact, result = evaluate_exactly(agent, env.unwrapped), check(agent, env, precision=0.1)
    assert (result.method, result.verdict) == ("simulated", "consistent")
    assert abs(result.gap.mean - exact.gap) < 3.5 * result.gap.stderr < 0.2 * exact.gap
    assert abs(result.overdraft.mean - exact.overdraft) < 3.5 * result.overdraft.stderr


@pytest.mark.slow
def test_slow_queues_are_run_until_they_settle_or_are_said_not_to_have():
    env = make_vec(64)
    agent = PlaceHolder(env, 0.001, 20)
    result = check(agent, env)
    assert result.verdict == "consistent" and result.gap.stderr < 0.06 * result.gap.mean
    assert result.gap.mean == pytest.approx(5.3e-3, rel=0.1)
    assert result.overdraft.mean == pytest.approx(315, rel=0.04)
    for effort in (0, 0.005):
        short = check(PlaceHolder(env, 0.00025, 80), env, effort=effort)
        assert short.verdict == "not applicable" and "not settled" in short.reason
        assert "precision" in short.reason


def test_a_run_that_is_too_short_for_its_precision_says_so():
    env = simulated("single", cycles=600, replicas=32)
    result = check(PlaceHolder(env, 1e-3, 4.5), env, precision=0.01)
    assert "too few to find the gap to within 1%" in str(result)


@pytest.mark.slow
def test_an_outside_agent_gets_a_long_run_only_if_it_asks():
    env = make_vec(8, "single", cycles=50)
    agent = Entry(
        lambda overdraft: 4 - overdraft,
        wrappers=gym.vector.VectorWrapper,
        wraps="vector",
        batches=True,
    )
    assert check(agent, env).simulation.startswith("8 episodes of 50 cycles")
    gap = check(agent, env, precision=0.1).gap
    assert abs(gap.mean - 9.876844e-3) < 3.5 * gap.stderr < 2e-3


@pytest.mark.slow
def test_with_no_loss_observed_the_agent_is_judged_at_an_upper_limit():
    env = make_vec(32, ONE_CAMPAIGN.replace(budgets=[500.13]), cycles=500)
    result = check(MaxWeight(env, 2e-4), env, episodes=32)
    assert (result.gap.mean, result.gap.stderr, result.verdict) == (0, 0, "consistent")
    assert 0 < result.gap_limit < 1.1 and result.least_overdraft > 0
    assert "(no loss was observed)" in str(result)


def test_a_long_run_refuses_what_it_cannot_do():
    env = make("single")
    for arguments in ({"precision": 0}, {"precision": 10}, {"effort": -1}):
        with pytest.raises(InputError, match=next(iter(arguments))):
            check(Greedy(env), env, **arguments)
    with pytest.raises(InputError, match="a vector env of several replicas"):
        check(Greedy(env), gym.Wrapper(env), precision=0.1)
    doubled = gym.wrappers.vector.TransformObservation(make_vec(2, "single"), lambda obs: 2 * obs)
    with pytest.raises(InputError, match="changes the observations"):
        check(Greedy(env), doubled, precision=0.1)
    kept = make_vec(2, "single", budget_rule="underdraft", cycles=20)
    with pytest.warns(NoEffectWarning, match="precision.*underdraft"):
        check(Greedy(kept), kept, precision=0.1)


@pytest.mark.slow
def test_a_tiny_step_size_is_not_taken_for_instability():
    env = make("duo")
    assert evaluate_exactly(PlaceHolder(env, 4e-6, 66.5), env).gap == pytest.approx(
        3.4e-9, rel=0.01
    )


def test_a_margin_for_each_client():
    env, queues = make("duo"), np.zeros((1, 2))
    one, each = (PlaceHolder(env, 0.01, margin).offers(queues) for margin in (7, [7, 3]))
    assert np.array_equal(one, each)  # the second client's dual price is 0
    assert PlaceHolder(env, 0.01, [3, 7]).offers(queues)[0, 0] == pytest.approx(one[0, 0] - 0.04)
    for margin in ([1, 2, 3], [1, -1], "wide"):
        with pytest.raises(InputError, match="margin"):
            PlaceHolder(env, margin=margin)


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "gap"), [("single", 0.3), ("duo", 0.01), ("duo", 1e-7)])
def test_for_gap_achieves_its_gap(scenario, gap, monkeypatch):
    monkeypatch.setattr(margin_search, "_MOST_WORK", 5e8)  # so the last is far out of reach
    env = make(scenario)
    assert gap / 30 < evaluate_exactly(PlaceHolder.for_gap(env, gap), env).gap <= gap


@pytest.mark.slow
def test_for_gap_gives_the_slowest_client_the_widest_margin():
    margins = PlaceHolder.for_gap(make(), 6e-3).margin
    assert margins.argmax() == 2
    assert not margins[[3, 6, 8, 9]].any()  # whose budgets have no price


def test_for_gap_never_shows_a_client_with_no_budget():
    market = Scenario(
        query_rates=[0.5],
        queries_per_arrival=2,
        ctr=[[[1], [1]]],
        bids=[2, 1],
        budgets=[3, 0],
        cycle_length=1,
    )
    env = make(market)
    assert PlaceHolder.for_gap(env, 0.1).offers(np.zeros((1, 2)))[0, 1] < 0


@pytest.mark.slow
def test_for_gap_does_not_extrapolate_where_the_law_fails(monkeypatch):
    monkeypatch.setattr(margin_search, "_MOST_WORK", 5e8)
    env = make(load_scenario("single").replace(query_rates=[0.5]))
    assert evaluate_exactly(PlaceHolder.for_gap(env, 0.05), env).gap <= 0.05
    with pytest.raises(TooLargeError, match="has_unique_prices"):
        PlaceHolder.for_gap(env, 1e-6)


@pytest.mark.parametrize(
    ("env", "gap", "cause"),
    [
        (lambda: make("duo"), 0, "gap"),
        (lambda: make("duo", budget_rule="hard"), 0.1, "budget_rule"),
        (lambda: make("shock"), 0.1, "moving traffic"),
        (lambda: gym.make(IMPRESSIONS), 0.1, "impression"),
        (lambda: make(load_scenario("single").replace(estimated_ctr=[[[0.5]]])), 0.1, "estimated"),
    ],
)
def test_for_gap_refuses_what_it_does_not_cover(env, gap, cause):
    with pytest.raises(InputError, match=cause):
        PlaceHolder.for_gap(env(), gap)


def test_the_slopes_interval_covers_the_truth_and_a_line_is_seldom_rejected():
    rng, x = np.random.default_rng(0), np.linspace(1, 10, 5)
    errors = np.tile([0.05, 2.0], (5, 1))
    fits = [
        fit_line(Points(np.c_[x, 40 * x] + errors * rng.normal(size=(5, 2)), errors))
        for _ in range(300)
    ]
    assert np.mean([low < 40 < high for low, high in (fit.interval for fit in fits)]) > 0.93
    assert all(fit.is_line for fit in fits)
    assert np.mean([np.ptp(fit.interval) for fit in fits]) < 3


def test_a_gently_bending_curve_is_not_called_a_line():
    """Its slope doubles, although no point is 5% of the range away from the fitted line."""
    x = np.array([1.8, 2.9, 4.2, 5.5, 6.6])
    y = np.r_[0, np.cumsum(np.diff(x) * [230, 345, 415, 489])]
    fit = fit_line(Points(np.c_[x, y], np.tile([0.04, 2.0], (5, 1))))
    assert fit.is_line is False and fit.half_slopes == pytest.approx((294, 448), abs=2)
    assert fit.label() == "curved: slope 294, then 448"


@pytest.mark.slow
def test_the_frontier_tells_the_logarithmic_law_from_one_over_the_gap():
    line = trace_frontier(make("single"), "threshold", "threshold", [10, 14, 18], seed=3)
    assert line.fit.is_line and line.fit.slope == pytest.approx(1 / np.log(7 / 3), abs=2e-3)
    assert (line.bound_slope, line.papers_bound_slope) == pytest.approx((1.180, 0.227), abs=2e-3)
    unsettled = replace(line.checks[0], verdict="not applicable")
    partial = replace(line, values=(*line.values, 22), checks=(*line.checks, unsettled))
    assert "some were left out" in str(partial) and "left out" not in str(line)
    critical = make(load_scenario("single").replace(query_rates=[0.5]))
    curve = trace_frontier(
        critical, lambda env, limit: lambda obs: limit - obs, "limit", [2, 8, 32]
    )
    assert curve.fit.is_line is False and "do not lie on a line" in str(curve)


@pytest.mark.slow
def test_the_frontier_command_takes_a_learner_over_penalties(cli):
    line = "frontier --scenario single --agent td --over penalty=0.1,0.01 --set steps=3000 --json"
    status, out, _ = cli(*line.split())
    result = json.loads(out)
    assert status == 0 and result["fit"]["is_line"] is None
    gaps = [point["gap"]["mean"] for point in result["points"]]
    assert gaps == pytest.approx([6.040268e-2, 9.876844e-3])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--over epsilon=0.1", "at least two"),
        ("--over epsilon", "NAME=VALUE"),
        ("--over gap=0.1,0.01", "parameter of max-weight"),
        ("--over epsilon=0.1,0.2 --agent td", "penalty"),
        ("--over epsilon=0.1,0.2 --set epsilon=1", "what varies"),
        ("--over penalty=0.1,0.2 --penalty 1", "what varies"),
        ("--over penalty=0.1,nan", "penalty"),
        ("--over epsilon=0.1,0.2 --budget-rule hard", "no frontier"),
    ],
)
def test_the_frontier_command_names_a_mistake(cli, line, cause):
    status, _, error = cli("frontier", "--scenario", "single", *line.split())
    assert status == 2 and cause in error
