import re
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure

from ads_gym import Scenario, check
from ads_gym.agents import Greedy, Lottery, MaxWeight, Threshold
from ads_gym.agents.rules.max_weight import first_guess
from ads_gym.envs import interface
from ads_gym.envs.interface import task_of
from ads_gym.evaluation import Estimate, check_figures, plot_frontier
from ads_gym.scoring.checks.slopes import points_of
from ads_gym.scoring.statistics import rounded_down
from tests.markets import LOGGED, make, make_vec, one_client
from tests.theory.test_floors import ONE_CAMPAIGN


@pytest.mark.slow
def test_a_ledger_that_loses_overdraft_is_a_violation(monkeypatch):
    env, honest = make("single", cycles=5000), interface.info_of
    assert check(Threshold(env, 6), env).verdict == "consistent"
    monkeypatch.setattr(
        interface, "info_of", lambda *a: honest(*a) | {"cost": honest(*a)["cost"] / 100}
    )
    replicas = gym.vector.VectorWrapper(make_vec(10, "single", cycles=5000))
    result = check(Threshold(env, 6), replicas)
    assert (result.method, result.verdict, result.reason) == (
        "simulated",
        "violated",
        "overdraft is below the bound",
    )


@pytest.mark.slow
def test_a_gap_too_rare_to_be_simulated_is_no_violation():
    env = make("single", overdraft_penalty=1e-9)
    result = check(Threshold(env, 20), gym.Wrapper(env))
    assert (result.gap.mean, result.gap.stderr) == (0, 0)
    assert result.verdict == "consistent" and result.sentence.startswith("At any gap up to")


@pytest.mark.parametrize(
    ("scenario", "gap", "overdraft", "verdict", "reason"),
    [
        ("single", 3.700870e-7, 14.75, "consistent", "respects the bound"),
        ("single", 3.700870e-7, 2.3, "violated", "below the bound"),
        ("single", 0, 100, "violated", "below the bound"),
        ("single", 3.700870e-7, 11.5, "violated", "below the bound"),
        ("single", 3.700870e-7, 14.0, "violated", "below what the exact floor"),
        ("single", 0.0604, 1.13, "consistent", "respects the bound"),
        ("single", 1, 1.13, "vacuous", "rules nothing out"),
        ("paper", 0.9, 10, "violated", "floor at a penalty of"),
        ("paper", 0.3, 20, "violated", "below the floor"),
        ("paper", -0.5, 900, "violated", "above the offline optimum"),
        ("paper", Estimate(0.01, 0.02), Estimate(900, 5), "not applicable", "within its own error"),
        ("paper", Estimate(0.3, 0.1), Estimate(30, 1), "consistent", "respects the floor"),
    ],
)
@pytest.mark.slow
def test_verdicts(scenario, gap, overdraft, verdict, reason):
    result = check_figures(make(scenario), gap, overdraft)
    assert result.verdict == verdict and reason in result.reason


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [0, 1e-9])
def test_the_counterexample_to_theorem_3_is_no_violation(dropped):
    market = Scenario(
        query_rates=[0.7], ctr=[[[1], [1]]], bids=[1, 1], budgets=[0.6, 0.6], cycle_length=1
    )
    env = make(market)
    result = check(MaxWeight(env, 0.01), env)
    assert (result.method, result.verdict, result.gap.mean) == ("exact", "consistent", 0)
    assert result.overdraft.mean == pytest.approx(0.56, abs=0.005)
    assert check_figures(env, dropped, result.overdraft).verdict == "consistent"
    assert result.bound == result.sharp_bound == 0


@pytest.mark.parametrize("kind", [Greedy, Lottery])
@pytest.mark.parametrize(("scenario", "method"), [("single", "exact"), ("paper", "simulated")])
@pytest.mark.slow
def test_unstable_policies_are_not_judged(kind, scenario, method):
    env = make_vec(128, scenario)
    result = check(kind(env), env)
    assert (result.method, result.verdict) == (
        method,
        "not applicable",
    ) and "unstable" in result.reason


@pytest.mark.parametrize(
    ("arguments", "note"),
    [
        ({"budget_rule": "underdraft"}, "budget_rule='underdraft'"),
        ({"scenario": LOGGED}, "traffic='replay'"),
    ],
)
def test_the_floor_is_shown_only_where_it_holds(arguments, note):
    env = make_vec(32, cycles=500, **arguments)
    result = check(MaxWeight(env, None if "budget_rule" in arguments else 0.1), env)
    assert (result.floor, result.verdict) == (None, "not applicable") and note in result.floor_note
    assert (result.least_overdraft, result.sentence) == (None, "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "arguments", "name"),
    [
        ("single", {}, "exact"),
        ("duo", {}, "per-cycle"),
        ("duo", {"steps_per_cycle": 5, "fast_queue_update": True}, "per-slot"),
        ("duo", {"action_mode": "assignment"}, "per-slot"),
        (ONE_CAMPAIGN, {}, "committed"),
    ],
)
def test_the_check_names_its_floor_and_answers_in_a_sentence(scenario, arguments, name):
    env, shares = make_vec(32, scenario, cycles=500, **arguments), []
    result = check(MaxWeight(env, 2 * first_guess(task_of(env))), env, on_progress=shares.append)
    assert (result.verdict, result.floor_name) == ("consistent", name)
    assert max(result.bound, result.sharp_bound) < result.least_overdraft
    said = re.fullmatch(
        r"At this gap, no policy can hold less overdraft than (\S+), and this one holds (.+)\.",
        str(result).splitlines()[-1],
    )
    assert 0.999 * result.least_overdraft < float(said[1]) <= result.least_overdraft
    assert float(said[2].split()[0]) == pytest.approx(result.overdraft.mean, rel=0.01)
    assert shares == sorted(shares) and 0 <= shares[0] <= shares[-1] <= 1


@pytest.mark.slow
def test_choosing_among_keywords_escapes_the_floor_for_weights():
    market = one_client(
        query_rates=[0.5, 0.5], ctr=[[[1]], [[1]]], bids=[[1], [9]], budgets=[0.5], cycle_length=1
    )
    weights, assigns = (
        check_figures(make(market, action_mode=mode), 0.05, 3) for mode in ("weights", "assignment")
    )
    assert (weights.verdict, assigns.verdict) == ("violated", "vacuous")


def test_hard_budgets_have_a_floor_under_the_gap():
    env = make_vec(64, "duo", budget_rule="hard")
    result = check(Greedy(env), env)
    assert (result.verdict, result.bound, result.least_overdraft) == ("consistent", None, None)
    assert 0 < result.floor < result.gap.mean and "smaller gap than" in result.sentence
    assert check_figures(env, result.floor / 2, 0).reason == "regret is below the floor"


def test_a_gap_within_its_error_is_judged_at_its_largest():
    env = make_vec(64, one_client(budgets=[0.77]))
    result = check(MaxWeight(env, 0.02), gym.vector.VectorWrapper(env))
    assert (result.method, result.verdict, result.bound) == ("simulated", "consistent", None)
    assert result.sentence.startswith("At any gap up to") and result.least_overdraft > 1


def test_an_exact_gap_too_small_for_a_float_is_no_violation():
    env = make("single")
    result = check(MaxWeight(env, 1e-3), env)
    assert (result.method, result.gap.mean, result.verdict) == ("exact", 0, "consistent")


@pytest.mark.parametrize(
    ("limit", "text"), [(0.68499, "0.684"), (0.3, "0.3"), (1999.9, "1.99e+03")]
)
def test_limits_are_rounded_against_the_claim(limit, text):
    assert rounded_down(limit, 3) == text


@pytest.mark.slow
def test_the_frontier_of_duo_shades_what_is_forbidden():
    axes = Figure().subplots()
    env = make("duo", steps_per_cycle=5, fast_queue_update=True, cycles=100)
    plot_frontier(env, axes)
    assert "below the per-slot floors" in axes.get_legend_handles_labels()[1]
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() > 0.1 * axes.get_ylim()[1]


def test_the_frontier_leaves_out_a_gap_within_its_own_error():
    env = make("single")
    checks = [check_figures(env, Estimate(1e-3, error), 30.0) for error in (1e-4, 1e-3)]
    assert len(points_of([replace(each, verdict="consistent") for each in checks]).places) == 1


@pytest.mark.slow
def test_the_frontier_of_single_has_the_known_slope(tmp_path):
    env = make("single")
    checks = [check(Threshold(env, threshold), env) for threshold in (10, 14, 18)]
    slopes = plot_frontier(env, tmp_path / "frontier.png", {"$x_{$": checks})
    assert slopes["$x_{$"] == pytest.approx(1 / np.log(7 / 3), abs=2e-3)
    assert slopes["exact best"] == pytest.approx(slopes["max-weight over ε"], abs=0.05)
    assert (tmp_path / "frontier.png").read_bytes().startswith(b"\x89PNG")
