"""Each problem's env id, the commands' use of it, and the markets of the `unseen` track."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

from ads_gym import (
    InputError,
    evaluate,
    generate_scenario,
    generate_training_scenario,
    leaderboard,
    sweep,
)
from ads_gym.benchmark.problems import ALL_PROBLEMS, TRACKS, Problem
from ads_gym.envs.vector import vector_env
from ads_gym.learning import make_sb3_env
from tests.markets import PAPER

KINDS = ("sparse", "scarce", "dense", "shifted")


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL_PROBLEMS)
def test_an_ids_env_is_the_leaderboards_own_step_for_step(name):
    env_id, task = f"ads_gym/{name}-v0", ALL_PROBLEMS[name].task()
    ranked, vector = vector_env(task, 2), gym.make_vec(env_id, 2)
    single, sb3 = gym.make(env_id), make_sb3_env(env_id, 2, seed=5)
    for env in (vector, single.unwrapped, sb3.unwrapped.vector_env):
        assert env.task.difference(task) is None

    expected = ranked.reset(seed=5)[0]
    for first in (vector.reset(seed=5)[0], sb3.reset(), [single.reset(seed=5)[0]]):
        np.testing.assert_array_equal(first, expected[: len(first)])
    rng = np.random.default_rng(0)
    for _ in range(50):
        actions = rng.uniform(-0.5, 1, ranked.action_space.shape).astype(np.float32)
        observations, rewards, *_ = ranked.step(actions)
        alone = [[each] for each in single.step(actions[0])]
        for seen, paid, *_ in (vector.step(actions), sb3.step(actions), alone):
            np.testing.assert_array_equal(seen, observations[: len(seen)])
            np.testing.assert_allclose(paid, rewards[: len(paid)], rtol=1e-6)


@pytest.mark.slow
def test_the_leaderboard_plays_in_the_env_of_the_id(monkeypatch):
    def policy(observation):
        return np.full((*observation.shape[:-1], 12), 0.7)

    frozen = ALL_PROBLEMS["daily-hard"]
    monkeypatch.setitem(
        ALL_PROBLEMS, "daily-hard", Problem(frozen.market, 2, (), frozen.warmup, frozen.settings)
    )
    row = leaderboard({"mine": policy}, agents=[], scenarios=["ads_gym/daily-hard-v0"]).standings[1]
    env = gym.make_vec("ads_gym/daily-hard-v0", 2)
    assert row.regret == evaluate(policy, env, warmup=7, seed=2012, control_variates=True).regret


def test_an_id_takes_arguments_and_its_spec_makes_it_again():
    env = gym.make("ads_gym/tight-v0", cycles=5, render_mode="ansi")
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.task.difference(env.unwrapped.task) is None
    assert (again.unwrapped.task.cycles, again.unwrapped.scenario.name) == (5, "tight")
    with pytest.raises(InputError, match="did you mean 'ads_gym/tight-v0'"):
        make_sb3_env("ads_gym/tihgt-v0")
    with pytest.raises(InputError, match="env must be"):
        make_sb3_env("CartPole-v1")


@pytest.mark.slow
def test_a_command_takes_a_problem_and_a_markets_name_keeps_its_meaning(cli):
    def result(*flags):
        status, out, err = cli("evaluate", "--agent", "greedy", "--episodes", 2, "--json", *flags)
        assert status == 0, err
        return json.loads(out)

    problem = result("--scenario", "ads_gym/pacing-v0")
    assert (problem["cycles"], problem["warmup"], problem["overdraft"]["mean"]) == (77, 7, 0)
    assert problem == result("--env", "ads_gym/pacing-v0")
    assert result("--scenario", "pacing", "--cycles", 5)["overdraft"]["mean"] > 0
    assert result("--scenario", "daily-hard", "--cycles", 5)["overdraft"]["mean"] == 0
    assert result("--scenario", "tight", "--cycles", 5)["optimum"] == pytest.approx(24.5)
    assert "tight" in cli("describe", "--scenario", "tight")[1]
    status, _, err = cli("evaluate", "--env", "ads_gym/pacing-v0", "--scenario", "paper")
    assert status == 2 and "has its own market" in err


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_plots")
def test_sweeps_and_training_take_a_problem(cli, tmp_path):
    names = ["daily-hard", "ads_gym/pacing-v0", "pacing"]
    rows = sweep(tmp_path, scenarios=names, agents=["greedy"], cycles=5, episodes=2, jobs=1).rows
    assert [(row["scenario"], row["overdraft"] > 0) for row in rows] == [
        ("ads_gym/daily-hard-v0", False),
        ("ads_gym/pacing-v0", False),
        ("pacing", True),
    ]
    line = "train", "--scenario", "tight", "--cycles", 20, "--algo", "td", "--steps", 100
    assert cli(*line, "--out", "run")[0] == 0
    assert 'name = "tight"' in Path("run/run-markets/0.toml").read_text(encoding="utf-8")


def test_no_unseen_market_comes_from_the_public_generator():
    """The likeliest clashes are tried: the same kind and size, and seeds made of the same words."""
    for name, problem in TRACKS["unseen"].items():
        market, (kind, clients) = problem.market(), name.split("-")
        index, clients = KINDS.index(kind), int(clients)
        as_one_number = [index + (clients << 32), 1 + (index << 32) + (clients << 64)]
        for seed in [*range(8), clients, *as_one_number]:
            rivals = [generate_training_scenario(seed, kind=kind, clients=clients)]
            rivals.append(generate_scenario(clients=clients, seed=seed))
            for rival in rivals:  # not even the same market with other budgets
                assert not np.array_equal(rival.pairs.ctr, market.pairs.ctr)


def test_the_public_generator_is_seeded_and_gives_every_kind():
    markets = [generate_training_scenario(seed) for seed in range(24)]
    assert {market.name.split("-")[1] for market in markets} == set(KINDS)
    assert len(set(markets)) == 24 and generate_training_scenario(3) == markets[3] != PAPER
    assert all(3 <= market.num_clients <= 40 for market in markets)
    for market in markets:
        gym.make("ads_gym/sparse-6-v0", scenario=market).reset(seed=0)
    with pytest.raises(InputError, match="kind must be"):
        generate_training_scenario(0, kind="thin")


@pytest.mark.parametrize("flag", ["--scenario", "--env"])
@pytest.mark.parametrize("command", ["evaluate", "check", "train"])
def test_the_commands_say_where_the_cold_start_problem_is_scored(cli, command, flag):
    status, _, error = cli(command, flag, "ads_gym/cold-start-v0")
    assert status == 2 and "leaderboard --scenario cold-start" in error
