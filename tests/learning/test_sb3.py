import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

import ads_gym
from ads_gym.agents import MaxWeight
from ads_gym.evaluation import evaluate_exactly
from ads_gym.learning import make_sb3_env
from tests.markets import EVERY_OPTION, REVENUE, assert_same, make, make_vec


@pytest.mark.parametrize(
    "name", ["Allocation-fast", "Allocation-hard-assignment", "Impressions-short-term"]
)
def test_the_native_vec_env_equals_dummy_vec_env(name):
    env_id, arguments = EVERY_OPTION[name]
    native = make_sb3_env(env_id, 3, seed=5, **arguments)
    dummy = DummyVecEnv([lambda: gym.make(env_id, **arguments)] * 3)
    dummy.seed(5)
    assert_same(native.reset(), dummy.reset())
    ends = 0
    for _ in range(3 * native.get_attr("task")[0].episode_steps):
        actions = np.array([native.action_space.sample() for _ in range(3)])
        (*ours, infos), (*theirs, their_infos) = native.step(actions), dummy.step(actions)
        ends += infos[0].pop("episode", None) is not None
        for info in infos:
            info.pop("episode", None)
        assert_same((*ours, infos), (*theirs, their_infos))
    assert ends == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: PPO("MlpPolicy", gym.make("AdAllocation-v0"), n_steps=128),
        lambda: PPO("MlpPolicy", make_vec_env("AdAllocation-v0", 2), n_steps=64),
        lambda: PPO("MlpPolicy", make_sb3_env(num_envs=4, cycles=20), n_steps=32),
        lambda: SAC("MlpPolicy", gym.make("AdAllocation-v0"), buffer_size=500, batch_size=16),
    ],
)
def test_stock_learners_train_and_can_be_evaluated(build):
    model = build()
    before = model.policy.parameters_to_vector()
    assert (model.learn(128).policy.parameters_to_vector() != before).any()
    for env in (make(cycles=10), make_vec(4, cycles=10)):
        assert np.isfinite(ads_gym.evaluate(model, env).regret.mean)


@pytest.mark.slow
@pytest.mark.parametrize("native", [False, True])
def test_maskable_ppo_never_makes_a_rejected_choice(native):
    arguments = {"scenario": "single", "action_mode": "assignment", "cycles": 50}
    env = make_sb3_env(REVENUE, 2, **arguments) if native else make(**arguments)
    rejected = []

    def watch(local_variables, _):
        rejected.extend(info["rejected"] for info in local_variables["infos"])
        return True

    model = MaskablePPO("MlpPolicy", env, n_steps=64, seed=0).learn(128, watch)
    assert len(rejected) == 128 and not any(rejected)
    assert ads_gym.evaluate(model, make_vec(2, **arguments)).episodes == 2
    assert evaluate_exactly(model, make(**arguments)).states > 0


@pytest.mark.slow
def test_evaluate_policy_takes_max_weight():
    for env in (
        Monitor(make()),
        make_sb3_env(num_envs=4, seed=0),
        make_vec_env("AdAllocation-v0", 2, seed=0),
    ):
        if isinstance(env, Monitor):
            env.reset(seed=0)
        mean, _ = evaluate_policy(MaxWeight(env), env, n_eval_episodes=4)
        # An episode's return has a deviation of about 210.
        assert mean == pytest.approx(39_450, abs=4 * 210 / 2)


def test_the_native_vec_env_answers_for_each_replica_as_dummy_vec_env_does():
    arguments = {"action_mode": "assignment", "cycles": 1, "render_mode": "ansi"}
    envs = make_sb3_env(num_envs=3, **arguments), DummyVecEnv([lambda: make(**arguments)] * 3)

    def answers(env):
        env.seed(5), env.reset(), env.step(np.zeros((3, 2), int))
        env.set_attr("label", "mine", indices=1)
        names = "observation_space", "action_space", "np_random_seed", "render_mode", "scenario"
        return [
            *(repr(env.get_attr(name, indices=[2, 0])) for name in names),
            [each.random() for each in env.get_attr("np_random")],
            [spec.id for spec in env.get_attr("spec")],
            env.env_method("has_wrapper_attr", "label"),
            env.env_method("reset", seed=9, indices=1),
            *(env.env_method(name) for name in ("action_masks", "query_counts", "render")),
            [env.step(np.zeros((3, 2), int))[::2] for _ in range(45)],
        ]

    assert_same(answers(envs[1]), answers(envs[0]))
