"""Version 2 of the benchmark: its best rules, its divisions, its tables and all that it plays."""

import csv
import hashlib
import io
import json
import pickle
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import ads_gym
from ads_gym import Drift, Entry, InputError, evaluate, leaderboard
from ads_gym.agents import load_agent
from ads_gym.benchmark import ranking
from ads_gym.benchmark.board import Leaderboard
from ads_gym.benchmark.problems import ALL_PROBLEMS, Problem
from ads_gym.benchmark.standings import Standing
from ads_gym.envs.arguments import arguments_of
from ads_gym.envs.vector import vector_env
from ads_gym.scoring import tuning
from tests.markets import ROOT

DUO = ads_gym.load_scenario("duo")
MOVING = ads_gym.misestimate_ctr(DUO, 0.3).replace(drift=Drift(schedule=[0.8]))
SMALL = {"agents": [], "scenarios": ["moving"]}


@pytest.fixture
def small_problems(monkeypatch):
    for name, market in {"moving": MOVING, "steady": DUO}.items():
        best_rule = "place-holder", {"epsilon": 0.05, "margin": 3}
        problem = Problem(lambda m=market: m, 8, ("adaptive",), 5, {"cycles": 30}, None, best_rule)
        monkeypatch.setitem(ALL_PROBLEMS, name, problem)


def rule(obs):
    return 1 - 0.2 * obs


def all_that_is_played(name, monkeypatch):
    """What the leaderboard asks of scoring and of tuning on a problem, seen as it asks."""
    problem, played = replace(ALL_PROBLEMS[name]), {"scoring": [], "tuning": [], "first trials": {}}
    rules = [each for each in ("max-weight", *problem.entrants) if ranking.baseline_named(each)]

    def note(kind, env, episodes, warmup, seed):
        settings = arguments_of(env.task) | {"observe_traffic": False}
        protocol = [env.task.scenario.fingerprint, settings, episodes, warmup, seed]
        played[kind] += [protocol] * (protocol not in played[kind])

    def scoring(agent, env, *, warmup, seed, control_variates):
        assert control_variates
        note("scoring", env, env.num_envs, warmup, seed)
        raise InputError("noted")

    def trial(policy, env, episodes, warmup, seed):
        note("tuning", env, episodes, warmup, seed)
        return 0

    monkeypatch.setattr(ranking, "evaluate", scoring)
    monkeypatch.setattr(tuning, "mean_regret", trial)
    monkeypatch.setattr(ranking, "build_agent", lambda *arguments, **settings: rule)
    job = ranking.ProblemJob(name, problem, (), {"mine": Entry(rule)}, runs=1)
    assert [row.reason for row in job.rows()] == ["noted"]
    for each in rules:
        with pytest.raises(InputError, match="noted"):
            job._our_row(each, {})
        played["first trials"][each] = ranking.tuned_settings(each, problem)

    # The best rule is frozen in what it does, and not only in its name and settings.
    best_rule, settings = problem.best_rule or ("max-weight", played["first trials"]["max-weight"])
    env = vector_env(problem.task(), 2, cycles=3 if problem.task().rule.caps_spend else 40)
    rewards = evaluate(load_agent(best_rule, env, **settings), env).reward.samples
    played["best rule"] = [best_rule, problem.best_rule and settings, np.round(rewards, 4).tolist()]
    forecast = ranking.training_task(problem.task(), "forecast").scenario
    regimes = np.round(forecast.drift.regimes if forecast.drift else [], 6)
    played["forecast errors"] = hashlib.sha256(regimes.tobytes()).hexdigest()[:12]
    return json.loads(json.dumps(played))


FROZEN = ROOT / "tests" / "data" / "benchmark-2.json"


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL_PROBLEMS)
def test_everything_that_is_played_is_frozen(name, monkeypatch):
    played = all_that_is_played(name, monkeypatch)
    assert len(played["scoring"]) == 1  # every agent plays the same episodes
    assert played == json.loads(FROZEN.read_bytes())[name]


@pytest.mark.slow
def test_the_headline_is_against_each_problems_best_rule(small_problems):
    board = leaderboard({"mine": rule}, scenarios=["moving", "steady"], jobs=1)
    assert [row.agent for row in board.standings] == ["max-weight", "adaptive", "mine"] * 2
    ratios = []
    for name, market in {"moving": MOVING, "steady": DUO}.items():
        env = vector_env(ALL_PROBLEMS[name].task(), 8)
        own, best = (
            evaluate(agent, env, warmup=5, seed=2012, control_variates=True).regret.mean
            for agent in (rule, load_agent("place-holder", env, epsilon=0.05, margin=3))
        )
        assert env.scenario == market and board.best_rule_on(name).regret.mean == best
        ratios.append(own / best)
    assert board.vs_best_rule("mine").value == pytest.approx(np.prod(ratios) ** 0.5)
    assert board.vs_best_rule("best-rule").value == pytest.approx(1)
    assert board.score("best-rule").value == pytest.approx(
        board.score("mine").value / board.vs_best_rule("mine").value
    )
    (scores,) = (each for each in board.to_dict()["scores"] if each["agent"] == "mine")
    assert scores["vs_best_rule"]["value"] == board.vs_best_rule("mine").value
    assert "| best-rule " in board.summary() and "| best-rule: place-holder |" in str(board)


@pytest.mark.parametrize("how", ["train", "make"])
@pytest.mark.slow
def test_each_division_is_shown_its_own_prior_information(how, small_problems, monkeypatch):
    def shown_in(division):
        shown = []

        def build(env, seed=None):
            shown.append(env.unwrapped.task)
            return rule

        entry = Entry(**{how: build}, division=division, runs=1 if how == "train" else None)
        row = leaderboard({"mine": entry}, **SMALL).standings[1]
        assert row.division == (division or ("forecast" if how == "train" else "simulator"))
        return shown[0]

    assert shown_in("simulator").scenario == MOVING
    forecast, nothing = shown_in("forecast"), shown_in("none")
    assert forecast.scenario == shown_in(None).scenario and forecast.scenario.drift is None
    for task in (forecast, nothing):
        assert MOVING.pairs.ctr.tobytes() not in pickle.dumps(task)
    other_traffic = MOVING.replace(query_rates=MOVING.query_rates[::-1] / 2, drift=None)
    other_problem = replace(ALL_PROBLEMS["moving"], market=lambda: other_traffic)
    monkeypatch.setitem(ALL_PROBLEMS, "moving", other_problem)
    assert shown_in("none").scenario == nothing.scenario
    assert shown_in("forecast").scenario != forecast.scenario


@pytest.mark.slow
def test_a_row_is_in_the_division_of_its_best_informed_run(small_problems):
    own = {
        "unstated": rule,
        "mixed": Entry(runs=[Entry(rule, division="none"), Entry(rule, division="forecast")]),
        "modest": Entry(train=lambda env, seed: Entry(rule, division="none"), runs=1),
    }
    board = leaderboard(own, agents=["adaptive", "generalist"], scenarios=["steady"])
    assert [row.division for row in board.standings] == [
        *("simulator", "none", "forecast"),
        *("simulator", "forecast", "forecast"),
    ]
    with pytest.raises(InputError, match="division must be"):
        Entry(rule, division="open")


@pytest.mark.slow
def test_a_learner_in_the_forecast_division_never_meets_the_truth(small_problems, monkeypatch):
    markets, learn = [], ranking.learn

    def watch(plan, folder):
        markets.append(plan.tasks[0].scenario)
        return learn(plan, folder)

    monkeypatch.setattr(ranking, "plan_of", partial(ranking.plan_of, steps=1))
    monkeypatch.setattr(ranking, "learn", watch)
    board = leaderboard(agents=["td-forecast", "td"], scenarios=["moving", "steady"], jobs=1)
    forecast, truth, steady = markets  # where the forecast is the truth, one run serves both
    assert (truth, steady) == (MOVING, DUO) and forecast.drift != MOVING.drift
    assert MOVING.pairs.ctr.tobytes() not in pickle.dumps(forecast)
    *_, on_forecast, on_simulator = board.standings
    assert (on_forecast.division, on_simulator.division) == ("forecast", "simulator")
    assert on_forecast.regret == on_simulator.regret


def test_rows_of_version_1_open_and_are_not_mixed_with_those_of_version_2():
    old, new = (
        Standing.from_stored(json.loads(Path(ROOT, "tests/data", path).read_bytes())["row"])
        for path in ("release-3/leaderboard-rows/single.adaptive.json", "format-2/row.json")
    )
    assert (old.benchmark_version, old.division) == (1, "simulator")
    assert (new.benchmark_version, new.division) == (2, "none")
    with pytest.raises(InputError, match="different versions"):
        Leaderboard([old, new], {})


def test_tables_are_written_as_csv_and_latex_with_names_as_text(small_problems, cli):
    board = leaderboard({"=a_b & [100%]": rule, "misfit": lambda obs: np.ones(7)}, **SMALL)
    _, mine, best, misfit = csv.DictReader(io.StringIO(board.to_csv()))
    assert mine["agent"] == "'=a_b & [100%]" and misfit["verdict"].startswith("left out")
    assert float(mine["regret"]) == board.standings[1].regret.mean
    assert float(mine["versus_best_rule"]) == pytest.approx(
        float(mine["regret"]) - float(best["regret"])
    )
    scores = list(csv.DictReader(io.StringIO(board.to_csv("summary"))))[1]
    assert float(scores["vs_best_rule"]) == board.vs_best_rule("=a_b & [100%]").value
    for table in ("summary", "rows"):
        latex = board.to_latex(table)
        lines = [line for line in latex.splitlines() if line.endswith(r"\\")]
        assert r"=a\_b \& {[}100\%]" in latex and latex.isascii()
        assert {line.count(" & ") + 1 for line in lines} == {latex.splitlines()[0].count("l") - 1}

    line = "leaderboard", "--scenario", "moving", "--out", "rows", "--summary", "scores.tex"
    assert cli(*line, "--table", "rows.csv")[0] == 0
    assert (
        "tabular" in Path("scores.tex").read_text() and "adaptive" in Path("rows.csv").read_text()
    )
    assert cli(*line, "--table", "rows.doc")[:2] == (2, "")
