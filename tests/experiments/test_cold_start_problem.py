"""The cold-start problem: its frozen markets, its regret, and how agents enter it."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ads_gym
from ads_gym import Entry, InputError
from ads_gym.benchmark import cold_start
from ads_gym.benchmark.board import Leaderboard
from ads_gym.benchmark.problems import ALL_PROBLEMS
from ads_gym.envs.cold_start import ColdStartEnv, ColdStartVectorEnv
from ads_gym.scenario.unseen import cold_start_markets
from ads_gym.wrappers import for_training
from tests.markets import PAPER, ROOT, make_vec

ID = "ads_gym/cold-start-v0"


def linear(observation):
    return 1 - 0.2 * observation[..., 0]


@pytest.fixture
def small(monkeypatch):
    """The problem with two markets, and few and short episodes."""
    monkeypatch.setattr(cold_start, "_held_out_markets", lambda: cold_start_markets()[16:18])
    monkeypatch.setattr(cold_start, "tune", lambda *arguments, **settings: {})
    problem = replace(
        cold_start.COLD_START_PROBLEM, episodes=4, settings={"cycles": 8, "overdraft_penalty": 0.01}
    )
    monkeypatch.setattr("ads_gym.benchmark.leaderboard.COLD_START_PROBLEM", problem)


def test_the_problem_is_frozen():
    frozen = json.loads((ROOT / "tests" / "data" / "cold-start-1.json").read_text())
    problem, rule = (
        cold_start.COLD_START_PROBLEM,
        ads_gym.agents.load_agent("fast-adaptive", gym.make(ID)),
    )
    assert frozen == {
        "markets": {market.name: market.fingerprint for market in cold_start_markets()},
        "episodes": problem.episodes,
        "settings": problem.settings,
        "best_rule": {problem.best_rule[0]: rule._constants._asdict()},
    }


def test_no_seed_of_the_generator_leads_to_a_held_out_markets_stream(monkeypatch):
    first_words, stream = [], ads_gym.scenario.unseen._random_stream

    def recorded(*words):
        first_words.append(words[0])
        return stream(*words)

    monkeypatch.setattr("ads_gym.scenario.unseen._random_stream", recorded)
    for seed in (0, 2, 2 + (3 << 64)):
        ads_gym.generate_training_scenario(seed, kind="dense", clients=3)
    cold_start_markets()
    assert set(first_words[:3]) == {0} and set(first_words[3:]) == {2}


def test_regret_is_that_of_the_same_play_in_the_plain_env():
    report = ads_gym.evaluate_cold_start(
        lambda obs: np.full(40, 0.5), [PAPER], episodes=3, cycles=9
    )
    (own,), env = report.by_market, make_vec(3, PAPER, cycles=9)
    plain = ads_gym.evaluate(lambda obs: np.ones(10), env, seed=own.seed, control_variates=True)
    assert own.regret == plain.regret and "% of the optimum" in str(report)
    assert report.regret.mean == pytest.approx(100 * plain.regret.mean / plain.optimum)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["spend", "stop"])
def test_running_up_overdraft_or_paying_it_off_at_the_end_is_a_loss(ending):
    agent = ads_gym.agents.load_agent("recurrent", gym.make(ID))

    def clock_reader(observation, state=None):
        cycle, inner = state or (0, None)
        weights, inner = agent.predict(observation, inner)
        if cycle >= 97:
            weights = np.where((observation[..., 0] == 0) | (ending == "spend"), 1.0, 0.0)
        return weights, (cycle + 1, inner)

    honest, timed = (
        ads_gym.evaluate_cold_start(each, cold_start_markets()[2::8], episodes=8).regret
        for each in (agent, Entry(clock_reader, batches=True, memory="state"))
    )
    assert (timed - honest).interval()[0] > 0


@pytest.mark.slow
def test_recurrent_beats_both_rules_on_the_held_out_markets():
    recurrent, adaptive, rule = (
        ads_gym.evaluate_cold_start(name, cold_start_markets()[1::2], episodes=8).regret.mean
        for name in ("recurrent", "adaptive", "fast-adaptive")
    )
    assert recurrent < 0.62 * adaptive and recurrent < 0.95 * rule


def test_bad_markets_are_refused():
    with pytest.raises(InputError, match="max_clients=10"):
        ads_gym.evaluate_cold_start("recurrent", [PAPER], max_clients=4)
    with pytest.raises(InputError, match="must be a list"):
        ads_gym.evaluate_cold_start("recurrent", lambda seed: PAPER)
    with pytest.raises(InputError, match="evaluate_cold_start"):
        ads_gym.evaluate(linear, gym.make(ID))


def test_wrappers_that_read_the_market_are_refused():
    entry = Entry(linear, wrappers=for_training, wraps="vector")
    with pytest.raises(InputError, match="does not fit the cold-start env"):
        ads_gym.evaluate_cold_start(entry, [PAPER])


@pytest.mark.slow
def test_every_kind_of_entry_gets_the_same_row(small):
    import torch

    class Module(torch.nn.Module):
        def forward(self, observations):
            return linear(observations)

    given = []

    def train(env, seed):
        base = env.unwrapped
        given.append(type(getattr(base, "vector_env", base)))
        return linear

    def make(env):
        given.append(type(env))
        return linear

    entries = {
        "function": linear,
        "module": Module(),
        "maker": make,
        "runs": Entry(runs=[linear, linear]),
        "flat": Entry(
            lambda flat: linear(flat.reshape(40, 5)), wrappers=gym.wrappers.FlattenObservation
        ),
        **{
            kind: Entry(train=train, runs=1, wraps=kind, wrappers=lambda env: env, num_envs=2)
            for kind in ("single", "vector", "sb3")
        },
    }
    board = ads_gym.leaderboard(entries, agents=["adaptive"], scenarios=[ID])
    rows = {row.agent: row for row in board.standings}
    assert not board.left_out
    for name in entries:
        assert rows[name].regret.samples == pytest.approx(rows["function"].regret.samples)
        assert (rows[name].floor, rows[name].division) == (None, "none")
    # No entry was shown a held-out market.
    assert set(given) == {ColdStartEnv, ColdStartVectorEnv}
    assert board.best_rule_on("cold-start").settings == {"rule": "fast-adaptive"}
    assert "vs best rule, cold-start" in board.summary()


@pytest.mark.slow
def test_the_command_takes_a_function_and_a_saved_model(small, cli, tmp_path):
    from sb3_contrib import RecurrentPPO

    (tmp_path / "mine.py").write_text("def policy(obs):\n    return 1 - 0.2 * obs[..., 0]\n")
    model = RecurrentPPO("MlpLstmPolicy", gym.make(ID), policy_kwargs={"lstm_hidden_size": 4})
    model.save(tmp_path / "model.zip")
    names = [f"{tmp_path / 'mine.py'}:policy", str(tmp_path / "model.zip"), "recurrent"]
    flags = [word for name in names for word in ("--agent", name)]
    status, out, err = cli("leaderboard", "--scenario", "cold-start", *flags, "--json")
    assert status == 0, err
    assert {row["agent"] for row in json.loads(out)["standings"]} == {"max-weight", *names}


@pytest.mark.slow
def test_a_learner_trains_on_each_market(small, monkeypatch):
    monkeypatch.setattr(cold_start, "_LEARNER_STEPS", 200)
    board = ads_gym.leaderboard(agents=["td"], scenarios=["cold-start"])
    (row,) = board.rows_of("td")
    assert row.division == "simulator" and row.regret.mean > 0


@pytest.mark.slow
def test_it_is_no_part_of_the_overall_score(small, monkeypatch):
    settings = {"cycles": 20, "overdraft_penalty": 0.01}
    duo = replace(ALL_PROBLEMS["duo"], episodes=4, warmup=5, tuning=None, settings=settings)
    monkeypatch.setitem(ALL_PROBLEMS, "duo", duo)
    both = ads_gym.leaderboard(agents=["recurrent"], scenarios=["duo", "cold-start"], jobs=1)
    long_run, cold = (
        Leaderboard(
            [row for row in both.standings if row.scenario == name],
            {},
            best_rules=[row for row in both.best_rules if row.scenario == name],
        )
        for name in both.problems
    )
    assert both.vs_best_rule("recurrent") == long_run.vs_best_rule("recurrent")
    assert both.score("recurrent") == long_run.score("recurrent")
    assert both.vs_best_rule("recurrent", "cold-start") == cold.vs_best_rule("recurrent")
    assert "vs best rule, 1 of 22" in both.summary() and "cold-start" in both.to_csv()
