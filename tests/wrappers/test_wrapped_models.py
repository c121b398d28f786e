"""Stable-Baselines3's models under the wrappers: training, scoring, and refusal without them."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from ads_gym import Entry, InputError, evaluate
from ads_gym.agents import MaxWeight
from ads_gym.benchmark.entries import saved_entries
from ads_gym.learning import make_sb3_env
from ads_gym.wrappers import ResidualAction, for_training, vector
from tests.markets import make, make_vec

SETS = {
    "for_training": for_training,
    "ResidualAction": vector.ResidualAction,
    "LogObservation": vector.LogObservation,
}
pytestmark = pytest.mark.slow


def model_under(wrappers):
    return PPO("MlpPolicy", make_sb3_env(num_envs=2, wrappers=wrappers), n_steps=32, seed=0)


def regret(agent, env=None):
    return evaluate(agent, env or make_vec(2, cycles=10)).regret.mean


@pytest.mark.parametrize("is_wrapped_afterwards", [False, True])
def test_the_wrapped_vec_env_equals_dummy_vec_env(is_wrapped_afterwards):
    if is_wrapped_afterwards:
        native = for_training(make_sb3_env(num_envs=2, seed=5, cycles=3))
    else:
        native = make_sb3_env(num_envs=2, seed=5, wrappers=for_training, cycles=3)
    dummy = DummyVecEnv([lambda: for_training(make(cycles=3))] * 2)
    dummy.seed(5)
    np.testing.assert_array_equal(native.reset(), dummy.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (7, 2, 10)):
        (*ours, infos), (*theirs, their_infos) = native.step(actions), dummy.step(actions)
        ours.append(infos[1].get("terminal_observation", 0))
        theirs.append(their_infos[1].get("terminal_observation", 0))
        for own, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(own, other, atol=1e-7)


def test_gymnasiums_vector_wrappers_are_taken_and_others_refused():
    def recording(env):
        return gym.wrappers.vector.RecordEpisodeStatistics(env, stats_key="raw")

    env = make_sb3_env(num_envs=2, wrappers=[recording, for_training], cycles=2)
    env.reset()
    infos = [env.step(np.zeros((2, 10)))[3][0] for _ in range(4)]
    assert [info.get("raw", {}).get("l") for info in infos] == [None, 2, None, 2]
    for wrong in (ResidualAction, "for_training", lambda env: None):
        with pytest.raises(InputError, match="wrappers must take"):
            make_sb3_env(wrappers=wrong)
    with pytest.raises(InputError, match="make_sb3_env"):
        for_training(VecNormalize(make_sb3_env()))
    with pytest.raises(InputError, match="cannot be frozen"):
        evaluate(np.tanh, make_sb3_env(wrappers=gym.wrappers.vector.NormalizeObservation))
    with pytest.raises(InputError, match="changes the observations"):
        evaluate(MaxWeight(env), env)


@pytest.mark.parametrize("name", SETS)
def test_a_model_is_scored_only_under_its_own_wrappers(name, cli):
    model = model_under(SETS[name])
    model.save("model.zip")
    expected = regret(Entry(model, wrappers=SETS[name], wraps="vector"))
    assert regret(model, make_sb3_env(num_envs=2, wrappers=SETS[name], cycles=10)) == expected
    for agent in (model, model.policy, PPO.load("model.zip")):
        for other in {None, *SETS.values()} - {SETS[name]}:
            with pytest.raises(InputError, match=f"MODEL.zip:{name}"):
                regret(Entry(agent, wrappers=other, wraps="vector"))

    line = "evaluate", "--cycles", 10, "--episodes", 2, "--warmup", 0, "--json", "--agent"
    status, _, error = cli(*line, "model.zip")
    assert status == 2 and f"MODEL.zip:{name}" in error
    assert "for_training" in cli(*line, "model.zip:for_trainig")[2]
    result = json.loads(cli(*line, f"{Path.cwd()}/model.zip:{name}")[1])
    assert result["regret"]["mean"] == pytest.approx(expected)


def test_wrappers_are_recognised_through_others_and_by_their_reach():
    clipped = PPO("MlpPolicy", gym.wrappers.RescaleAction(ResidualAction(make()), -1, 1))
    for agent in (
        clipped,
        Entry(model_under(None), wrappers=ResidualAction),
        Entry(model_under(vector.ResidualAction), wrappers=lambda env: ResidualAction(env, 0.2)),
    ):
        with pytest.raises(InputError, match="trained under"):
            regret(agent)
    assert np.isfinite(regret(model_under(vector.ControlVariateReward)))


@pytest.mark.parametrize("kind", [PPO, SAC])
@pytest.mark.parametrize("norm_obs", [False, True])
def test_a_lost_normaliser_is_still_noticed_on_the_log_scale(kind, norm_obs, tmp_path):
    env = VecNormalize(make_sb3_env(num_envs=2, wrappers=for_training), norm_obs=norm_obs)
    small = {"n_steps": 32, "n_epochs": 1} if kind is PPO else {"buffer_size": 100}
    kind("MlpPolicy", env, seed=0, **small).learn(64).save(tmp_path / "model.zip")
    entry = Entry(kind.load(tmp_path / "model.zip"), wrappers=for_training, wraps="vector")
    if norm_obs:
        with pytest.raises(InputError, match="trained under VecNormalize"):
            regret(entry)
    else:
        assert np.isfinite(regret(entry))


def test_the_wrappers_cannot_enter_the_division_that_knows_no_rates():
    with pytest.raises(InputError, match='declare division="forecast"'):
        regret(Entry(np.zeros_like, wrappers=for_training, wraps="vector", division="none"))


def test_a_saved_run_says_which_wrappers_it_needs(tmp_path):
    row, model = tmp_path / "mine" / "paper", model_under(for_training)
    (row / "1").mkdir(parents=True)
    model.save(row / "1" / "model.zip")
    (row / "about.json").write_text('{"wrappers": "for_training"}')
    entry = saved_entries(tmp_path)["mine"]["paper"]
    expected = regret(Entry(model, wrappers=for_training, wraps="vector"))
    assert regret(entry.for_run(entry.runs[0])) == expected
    (row / "about.json").write_text('{"wrappers": ["for_training"]}')
    with pytest.raises(InputError, match="wrappers"):
        saved_entries(tmp_path)
