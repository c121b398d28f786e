"""One policy, one score: under any wrapper, or else a refusal that names the wrapper."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from ads_gym import InputError, check, evaluate
from ads_gym.agents import Greedy, MaxWeight
from ads_gym.learning import make_sb3_env
from tests.markets import PAPER, make, make_vec, normalised

SHORT = {"cycles": 24}
AGENT = MaxWeight(make(), 0.03)
EXPECTED = evaluate(AGENT, make_vec(3, **SHORT), warmup=4)
NEED_ANOTHER_ENV_OR_LIBRARY = {
    *("AtariPreprocessing", "GrayscaleObservation", "ResizeObservation", "FilterObservation"),
    *("RecordVideo", "HumanRendering", "JaxToNumpy", "JaxToTorch", "vector"),
}
ARGUMENTS = {
    "AddWhiteNoise": (0.5,),
    "ArrayConversion": (np, torch),
    "ClipReward": (0, 1),
    "DelayObservation": (1,),
    "DiscretizeAction": (2,),
    "DiscretizeObservation": (2,),
    "DtypeObservation": (np.float64,),
    "FrameStackObservation": (2,),
    "MaxAndSkipObservation": (2,),
    "ObstructView": (0.5, 4),
    "RepeatAction": (2,),
    "RescaleAction": (np.float32(0), np.float32(1)),
    "RescaleObservation": (np.float32(-1), np.float32(1)),
    "ReshapeObservation": ((2, 5),),
    "StickyAction": (0.5,),
    "TimeLimit": (24,),
    "TransformAction": (lambda action: action - 0.5, None),
    "TransformObservation": (lambda observation: 2 * observation, None),
    "TransformReward": (lambda reward: 2 * reward,),
    "VectorizeTransformAction": (wrappers.ClipAction,),
    "VectorizeTransformObservation": (wrappers.FlattenObservation,),
    "VectorizeTransformReward": (wrappers.ClipReward,),
}
CHANGE_THE_POLICY = {
    *("AddRenderObservation", "DelayObservation", "DiscretizeAction", "DiscretizeObservation"),
    *("FrameStackObservation", "MaxAndSkipObservation", "NormalizeObservation", "RepeatAction"),
    *("RescaleAction", "RescaleObservation", "ReshapeObservation", "StickyAction"),
    *("TimeAwareObservation", "TransformAction", "TransformObservation"),
}
DRAW = {"AddRenderObservation", "AddWhiteNoise", "ObstructView"}


def weights(observation):
    return 1 - 0.15 * observation


def assert_expected(agent, env):
    report = evaluate(agent, env, episodes=3, warmup=4)
    for name, estimate in report.estimates().items():
        assert estimate.samples == pytest.approx(getattr(EXPECTED, name).samples), name


@pytest.mark.parametrize(
    ("place", "name"),
    [
        (place, name)
        for place, module in (
            ("single", wrappers),
            ("sub-env", wrappers),
            ("vector", wrappers.vector),
        )
        for name in module.__all__
        if name not in NEED_ANOTHER_ENV_OR_LIBRARY
    ],
)
# Gymnasium's DtypeObservation compares float32 bounds with float64's limits.
@pytest.mark.filterwarnings("ignore:overflow encountered in cast::gymnasium.spaces.box")
@pytest.mark.slow
def test_every_standard_wrapper_gives_the_same_score_or_is_refused(place, name):
    def wrapped():
        mode = "rgb_array" if name in DRAW else "ansi" if name == "RenderCollection" else None
        env = make_vec(3, **SHORT) if place == "vector" else make(render_mode=mode, **SHORT)
        kind = getattr(wrappers.vector if place == "vector" else wrappers, name)
        env = wrappers.TimeLimit(env, 24) if name == "TimeAwareObservation" else env
        bounds = {"max_reward": 1} if name == "VectorizeTransformReward" else {}
        return kind(env, *ARGUMENTS.get(name, ()), **bounds)

    if place == "sub-env" and name in ("ArrayConversion", "NumpyToTorch"):
        pytest.skip("SyncVectorEnv takes NumPy sub-envs only")
    env = SyncVectorEnv([wrapped] * 2) if place == "sub-env" else wrapped()
    if name in CHANGE_THE_POLICY:
        with pytest.raises(InputError, match=name):
            evaluate(AGENT, env, warmup=4)
    else:
        assert_expected(AGENT, env)
        assert_expected(weights, env)
        assert_expected(lambda seen: weights(seen).astype(np.float32), env)


def test_a_policy_made_for_its_wrappers_gets_its_true_score():
    env = wrappers.RescaleAction(make(**SHORT), np.float32(0), np.float32(2))
    env = wrappers.FrameStackObservation(wrappers.NormalizeReward(env), 3)
    assert_expected(lambda frames: weights(frames[-1]) + 1, env)
    env = wrappers.TimeAwareObservation(wrappers.TimeLimit(make(**SHORT), 24), flatten=False)
    assert_expected(lambda seen: weights(seen["obs"]), env)


class Repeat(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        observation, _, terminated, truncated, _ = self.env.step(action)
        return observation, 0.0, terminated, truncated, {"cost": 0}


def test_hidden_steps_are_counted():
    plain = make(steps_per_cycle=4, **SHORT)
    expected = evaluate(Greedy(plain), plain, episodes=2)
    for env in (Repeat(plain), DummyVecEnv([lambda: Repeat(make(steps_per_cycle=4, **SHORT))] * 2)):
        report = evaluate(Greedy(plain), env, episodes=2)
        assert (report.regret, report.overdraft) == (expected.regret, expected.overdraft)
        assert "Repeat hides steps" in report.notes[0]


def test_a_wrapper_that_drops_the_seed_or_sets_queues_is_named():
    class Unseeded(gym.Wrapper):
        def reset(self, **_):
            return self.env.reset()

    class HeadStart(gym.Wrapper):
        def reset(self, seed, options=None):
            return self.env.reset(seed=seed, options={"queues": np.full(10, 900)})

    with pytest.raises(InputError, match="Unseeded changes the seed"):
        evaluate(AGENT, Unseeded(make(**SHORT)))
    assert "first queues" in evaluate(AGENT, HeadStart(make(**SHORT))).notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        normalised,
        lambda: SyncVectorEnv([normalised]),
        pytest.param(
            lambda: gym.vector.AsyncVectorEnv([normalised], context="spawn"), marks=pytest.mark.slow
        ),
        lambda: DummyVecEnv([normalised]),
        lambda: wrappers.vector.NormalizeObservation(make_vec(1, **SHORT)),
        lambda: VecNormalize(make_sb3_env(**SHORT)),
    ],
)
def test_normalisers_are_frozen_and_then_move_again(build):
    env = build()

    def statistics():
        if isinstance(env, gym.Env):
            return env.get_wrapper_attr("obs_rms")
        return env.obs_rms if hasattr(env, "obs_rms") else env.get_attr("obs_rms")[0]

    def train():
        env.reset()
        for _ in range(20):
            env.step(np.ones(10 if isinstance(env, gym.Env) else (1, 10), np.float32))

    with pytest.raises(InputError, match=r"Normalize.* has no statistics yet"):
        evaluate(weights, env)
    train()
    mean, deviation = statistics().mean.copy(), np.sqrt(statistics().var + 1e-8)
    scores = {evaluate(weights, env, episodes=2).regret.mean for _ in range(3)}
    assert len(scores) == 1 and (statistics().mean == mean).all()
    if not isinstance(env, VecNormalize):  # which also clips
        report = evaluate(lambda seen: weights(seen * deviation + mean), env, episodes=3, warmup=4)
        assert report.regret.mean == pytest.approx(EXPECTED.regret.mean, abs=0.3)
    with pytest.raises(InputError, match=r"Normalize.* changes the observations, and MaxWeight"):
        evaluate(AGENT, env)
    train()
    assert (statistics().mean != mean).any()
    env.close()


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: make_sb3_env(num_envs=2, **SHORT),
        lambda: DummyVecEnv([lambda: make(**SHORT)] * 2),
        pytest.param(
            lambda: SubprocVecEnv(
                [lambda: gym.make("ads_gym:AdAllocation-v0", cycles=24)], "spawn"
            ),
            marks=pytest.mark.slow,
        ),
        lambda: VecNormalize(make_sb3_env(num_envs=2, **SHORT), norm_obs=False),
        lambda: make_vec(2, autoreset_mode=AutoresetMode.SAME_STEP, **SHORT),
        lambda: make_vec(2, autoreset_mode=AutoresetMode.DISABLED, **SHORT),
    ],
)
def test_every_kind_of_vector_env_gives_the_same_score(build):
    env = build()
    assert_expected(AGENT, env)
    env.close()


@pytest.mark.parametrize("mode", AutoresetMode)
def test_sub_envs_may_end_at_different_times(mode):
    lengths = [lambda: make(cycles=30, max_episode_steps=10), lambda: make(**SHORT)]
    report = evaluate(AGENT, SyncVectorEnv(lengths, autoreset_mode=mode), warmup=4)
    short = evaluate(AGENT, make(cycles=10), episodes=1, warmup=4)
    assert report.reward.samples == pytest.approx([short.reward.mean, EXPECTED.reward.samples[1]])


@pytest.mark.parametrize("kind", [SyncVectorEnv, DummyVecEnv])
@pytest.mark.parametrize(
    "other", [{"scenario": PAPER.replace(budgets=PAPER.budgets / 2)}, {"overdraft_penalty": 1}]
)
def test_sub_envs_of_different_markets_are_refused(kind, other):
    for score in (evaluate, check):
        with pytest.raises(InputError, match=r"must be alike.*(scenario|penalty)"):
            score(weights, kind([make, lambda: make(**other)]))
