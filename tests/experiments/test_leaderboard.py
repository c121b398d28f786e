import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import ads_gym
from ads_gym.agents import MaxWeight, PlaceHolder, Threshold, load_agent
from ads_gym.benchmark import ranking
from ads_gym.benchmark.problems import ALL_PROBLEMS, PROBLEMS, Problem
from ads_gym.envs.arguments import arguments_of
from ads_gym.evaluation import leaderboard, tuned_agent
from ads_gym.sim.simulator import Simulator
from tests.markets import ROOT, make, make_vec


@pytest.mark.slow
def test_tuning_never_meets_the_traffic_that_is_reported(monkeypatch):
    met, reset = [], Simulator.reset

    def watch(self, seeds, *rest):
        met.append(set(seeds))
        return reset(self, seeds, *rest)

    monkeypatch.setattr(Simulator, "reset", watch)
    env = make_vec(8, cycles=20)
    agent = MaxWeight(env, ads_gym.tune_epsilon(env, seed=3, episodes=8))
    ads_gym.evaluate(agent, env, seed=3)
    monkeypatch.setitem(ALL_PROBLEMS, "single", replace(PROBLEMS["single"]))  # not yet tuned for
    leaderboard(agents=[], scenarios=["single"])
    assert len(met) > 10
    assert sorted(
        len(seeds) for seeds in met if sum(bool(seeds & other) for other in met) == 1
    ) == [8, 256]


@pytest.mark.slow
def test_a_user_can_join_the_leaderboard():
    board = leaderboard(
        {"mine": lambda env: Threshold(env, 8)}, agents=["msvv", "exact-best"], scenarios=["single"]
    )
    rows = {row.agent: row for row in board.standings}
    assert (
        list(rows) == ["max-weight", "exact-best", "mine"] and ("single", "msvv") in board.left_out
    )
    assert rows["mine"].versus_max_weight.interval()[0] > 0
    assert (rows["mine"].verdict, rows["mine"].floor) == (
        "consistent",
        pytest.approx(0.038488, abs=1e-6),
    )
    assert "| single | exact-best | yes |" in str(board)


def test_the_benchmarks_markets_are_frozen():
    optima = {
        name: ads_gym.offline_optimum(problem.market()).value for name, problem in PROBLEMS.items()
    }
    assert optima == pytest.approx(
        {
            "single": 1.0,
            "paper": 41.216862,
            "tight": 24.5,
            "daily": 174.719676,
            "wrong-ctr": 41.216862,
            "hundred": 345.11413,
        }
    )


def recorded(name):
    return json.loads((ROOT / "tests" / "data" / name).read_bytes())


def test_every_problem_is_frozen_in_every_field():
    """An optimum is blind to much, such as the click rates that `wrong-ctr` believes."""
    frozen = recorded("benchmark-1.json") | recorded("benchmark-1-added.json")
    assert frozen.keys() == ALL_PROBLEMS.keys()
    for name, problem in ALL_PROBLEMS.items():
        task = problem.task()
        assert frozen[name] == {
            "market": task.scenario.fingerprint,
            "env": task.model.env_id,
            "settings": arguments_of(task),
            "episodes": problem.episodes,
            "warmup": problem.warmup,
        }


@pytest.mark.slow
def test_the_benchmarks_protocol_is_frozen():
    episodes = {"single": 256, "paper": 1024, "tight": 256, "daily": 256, "wrong-ctr": 512}
    assert {name: PROBLEMS[name].episodes for name in [*episodes, "hundred"]} == episodes | {
        "hundred": 64
    }
    # Other cycles, warm-up, seed or penalty would each move this in the third digit.
    board = leaderboard({"mine": lambda env: Threshold(env, 8)}, agents=[], scenarios=["single"])
    assert board.standings[1].regret.mean == pytest.approx(0.0678479297, abs=1e-9)


class Wrong:
    def predict(self, observation):
        return np.ones(7)


class Module(torch.nn.Module):
    def forward(self, queues):
        return 1 - queues / 4


@pytest.mark.slow
def test_any_agent_can_enter_and_a_misfit_is_shown_with_its_reason():
    def broken(env):
        raise RuntimeError("no | luck\ntoday")

    own = {
        "wrong": Wrong(),
        "broken": broken,
        "elsewhere": MaxWeight(make()),
        "function": lambda q: 1 - q / 4,
        "module": Module(),
        "class": Module,
        "factory": lambda e: MaxWeight(e, 0.25),
    }
    board = leaderboard(own, agents=["pretrained"], scenarios=["single"])
    assert [row.agent for row in board.standings[1:]] == list(own)[3:]
    assert len({row.regret.mean for row in board.standings[1:]}) == 1
    lines = {line.split(" | ")[1]: line for line in str(board).splitlines()}
    assert "left out: the agent must answer with an action of shape" in lines["wrong"]
    assert r"left out: RuntimeError: no \| luck today |" in lines["broken"]
    assert "other observations" in lines["elsewhere"] and "trained on" in lines["pretrained"]


@pytest.mark.slow
def test_the_leaderboard_command_takes_a_file(cli):
    Path("mine.py").write_text(
        "def policy(obs):\n    return 1 - obs / 4\nnothing = lambda obs: 1 / 0"
    )
    line = "leaderboard", "--scenario", "single", "--agent"
    status, out, _ = cli(*line, "mine.py:policy", "--json")
    reference, mine = json.loads(out)["standings"]
    assert status == 0 and mine["regret"] == reference["regret"]
    status, out, _ = cli(*line, "mine.py:nothing")
    assert status == 2 and "left out: ZeroDivisionError" in out


@pytest.mark.slow
def test_tuning_finds_what_a_full_scan_finds():
    env = make_vec(64, overdraft_penalty=0.003, cycles=150)
    tuned, settings = tuned_agent("place-holder", env)
    rivals = [PlaceHolder(env, e, m) for e in (0.002, 0.004, 0.008, 0.016) for m in (1, 3, 9)]
    own, *others = (ads_gym.evaluate(agent, env, warmup=30) for agent in (tuned, *rivals))
    loss = own.minus(min(others, key=lambda report: report.regret.mean))["regret"]
    assert loss.mean < 3 * loss.stderr + 0.01 * own.regret.mean
    # The first guess is far off here, so a search that stays put fails.
    env = make_vec(64, "daily", cycles=300)
    guess = MaxWeight.tuning_start(env.task)["epsilon"]
    reports = [
        ads_gym.evaluate(MaxWeight(env, epsilon), env, warmup=60)
        for epsilon in (ads_gym.tune_epsilon(env, episodes=8), guess)
    ]
    gain = reports[0].minus(reports[1])["reward"]
    assert gain.mean > 4 * gain.stderr and set(settings) == {"epsilon", "margin"}


@pytest.mark.parametrize("name", ["place-holder", "learning-aided", "generalist"])
def test_no_agent_is_told_the_true_click_rates(name):
    market = PROBLEMS["wrong-ctr"].market()
    other_truth = market.replace_pairs(ctr=market.pairs.ctr[:, ::-1] / 2)
    actions = []
    for each in (market, other_truth):
        agent, state = load_agent(name, make(each, observe_traffic=True)), None
        for _ in range(3):
            action, state = agent.predict(np.linspace(1, 0.1, 15), state)
        actions.append(action)
    np.testing.assert_array_equal(*actions)


def test_the_added_tracks_are_frozen():
    def protocol(problem):
        task = problem.task()
        optimum = round(ads_gym.offline_optimum(task.scenario).value, 3)
        rules = task.budget_rule, task.steps_per_cycle, task.penalty
        return optimum, problem.episodes, task.cycles, problem.warmup, *rules

    added = recorded("benchmark-1.json").keys() - PROBLEMS
    assert {name: protocol(ALL_PROBLEMS[name]) for name in added} == {
        "duo": (4.55, 1024, 2000, 1000, "overdraft", 1, 0.01),
        "shock": (39.788, 1024, 2000, 1000, "overdraft", 1, 0.01),
        "surge": (47.623, 256, 2000, 1000, "overdraft", 1, 0.01),
        "daily-hard": (174.72, 128, 77, 7, "hard", 24, 0.01),
        "pacing": (174.702, 128, 77, 7, "hard", 24, 0.01),
        "paper-impressions": (1311.918, 128, 2000, 1000, "overdraft", 1, 0.001),
    }


@pytest.mark.slow
def test_the_command_resumes_trains_and_says_what_each_agent_was_told(cli, monkeypatch):
    small = Problem(
        lambda: ads_gym.load_scenario("shock"), 4, ("adaptive", "cem", "td"), 5, {"cycles": 20}
    )
    monkeypatch.setitem(ALL_PROBLEMS, "small", small)
    monkeypatch.setattr(ranking, "plan_of", partial(ranking.plan_of, steps=1))
    line = "leaderboard", "--scenario", "small", "--out", "rows", "--plot", "board.png"
    status, first, _ = cli(*line)
    assert status == 0 and Path("board.png").exists()
    told = (
        "max-weight | no | tuned here",
        "adaptive | no | nothing",
        "cem | yes | trained here: 960 steps",
        "td | yes | trained here",
    )
    assert all(each in first for each in told)
    Path("rows/small.adaptive.json").write_text("{")  # as if damaged
    monkeypatch.setattr(ranking, "learn", None)
    assert cli(*line)[:2] == (0, first)
    monkeypatch.setattr(ranking, "code_digest", lambda: "newer")
    with pytest.raises(TypeError):
        cli(*line)


def test_a_users_agent_is_built_from_the_forecast_alone(cli, monkeypatch):
    small = Problem(lambda: ads_gym.load_scenario("shock"), 4, (), 5, {"cycles": 20})
    monkeypatch.setitem(ALL_PROBLEMS, "small", small)
    Path("spy.py").write_text(
        "import pickle, gymnasium, pytest\n"
        "def build(env):\n"
        "    assert b'Drift' not in pickle.dumps(env)\n"
        "    with pytest.raises(gymnasium.error.ResetNeeded):\n"
        "        env.step(env.action_space.sample())\n"
        "    return lambda obs: 1 - obs / 7\n"
    )
    assert cli("leaderboard", "--scenario", "small", "--agent", "spy.py:build")[0] == 0
    assert cli("evaluate", "--scenario", "shock", "--cycles", 9, "--agent", "spy.py:build")[0] == 0
