"""Agents whose calling convention or state the adapters cannot see directly."""

import importlib
import random
import sys

import numpy as np
import pytest
import torch
from sb3_contrib import ARS
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecNormalize

from ads_gym import Entry, InputError, check, evaluate
from ads_gym.adapters import audit
from ads_gym.learning import make_sb3_env
from tests.markets import make, make_vec

COUNTER = """
import numpy as np
calls = 0

def policy(obs):
    global calls
    calls += 1
    return 1 - (0.15 if calls < 30 else 0.6) * obs

def noisy(obs):
    global calls
    calls += 1
    return 1 - obs / (1 + calls % 7) + 0.01 * np.random.rand(*obs.shape)
"""


@pytest.fixture
def installed(tmp_path, monkeypatch):
    (folder := tmp_path / "site-packages").mkdir()
    (folder / "counting_agent.py").write_text(COUNTER)
    monkeypatch.syspath_prepend(folder)
    yield importlib.import_module("counting_agent")
    del sys.modules["counting_agent"]


@pytest.mark.parametrize("replicas", [None, 3])
@pytest.mark.parametrize(
    ("name", "batches"), [("policy", None), ("policy", True), ("policy", False), ("noisy", None)]
)
def test_a_counter_in_an_installed_module_makes_the_score_unverified(
    installed, name, batches, replicas
):
    env = make_vec(replicas, cycles=40) if replicas else make(cycles=40)
    with pytest.warns(UserWarning, match="unverified"):
        report = evaluate(Entry(getattr(installed, name), batches=batches), env, episodes=3)
    assert not report.verified and not report.to_dict()["verified"]
    assert "unverified" in report.calling and "unverified" in str(report)
    assert "random" not in report.calling


def test_an_unverified_agent_gets_no_exact_check(installed):
    with pytest.warns(UserWarning, match="unverified"):
        result = check(installed.policy, make("single", cycles=40), episodes=3)
    assert result.method == "simulated" and "unverified" in result.calling


def rule(obs):
    return 1 - 0.15 * obs


def test_one_draw_by_another_thread_is_not_taken_for_the_agents(monkeypatch):
    replay, draws = audit.replay, [random.random]

    def disturbed(*arguments):
        if draws:
            draws.pop()()
        return replay(*arguments)

    monkeypatch.setattr(audit, "replay", disturbed)
    assert "on a batch of all replicas" in evaluate(rule, make_vec(3, cycles=5)).calling


def forwarding(function):
    def decorated(*args, **kwargs):
        return function(*args, **kwargs)

    return decorated


class Pipeline:
    """Forwards its keywords as scikit-learn's does."""

    def predict(self, observations, **params):
        return rule(observations, **params)


@pytest.mark.parametrize("declared", [{}, {"batches": True, "memory": False}])
@pytest.mark.parametrize(
    "agent",
    [
        forwarding(rule),
        forwarding(lambda obs, deterministic: rule(obs) * deterministic),
        np.vectorize(rule),
        np.vectorize(rule, signature="(n)->(n)"),
        Pipeline(),
    ],
)
@pytest.mark.slow
def test_an_agent_that_forwards_its_keywords_is_scored(agent, declared):
    for env in (make(cycles=20), make_vec(3, cycles=20)):
        expected = evaluate(rule, env, episodes=3).reward.samples
        assert evaluate(Entry(agent, **declared), env, episodes=3).reward.samples == expected


def test_a_memory_behind_forwarded_keywords_is_never_dropped():
    def with_state(obs, state=None):
        steps = state or 0
        return 1 - (0.1 + 0.02 * steps) * obs, steps + 1

    def with_hidden(obs, hidden=None):
        return with_state(obs, hidden)

    env = make_vec(3, cycles=20)
    expected = evaluate(with_state, env).reward.samples
    assert evaluate(forwarding(with_state), env).reward.samples == expected
    assert evaluate(Entry(forwarding(with_hidden), memory="hidden"), env).reward.samples == expected
    with pytest.raises(InputError, match="memory="):
        evaluate(forwarding(with_hidden), env)


def test_an_agents_own_type_error_is_raised():
    def broken(obs, **kwargs):
        return rule(obs) + len(kwargs.get("deterministic", ()))

    with pytest.raises(TypeError, match="has no len"):
        evaluate(broken, make(cycles=3))


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_sampled_gsde_model_draws_noise_for_each_episode(algorithm):
    small = {"use_sde": True, "policy_kwargs": {"net_arch": [8], "log_std_init": 0}}
    model = algorithm("MlpPolicy", make(), seed=0, **small)
    for name, parameter in model.policy.named_parameters():
        if name.endswith("bias"):  # or an untrained model sees and does nothing but zeros
            torch.nn.init.constant_(parameter, 0.3)
    env, reports = make_vec(64, cycles=20), []
    for seed in range(4):
        torch.manual_seed(seed)
        model.policy.reset_noise()  # as loading the model does
        distribution = getattr(model.policy, "actor", model.policy).action_dist
        before = distribution.exploration_mat
        reports.append(evaluate(model, env, deterministic=False).reward)
        assert distribution.exploration_mat is before
    for other in reports[1:]:
        difference = other - reports[0]
        assert 0 < abs(difference.mean) < 4 * difference.stderr


def test_gsde_noise_is_drawn_as_often_as_in_training(monkeypatch):
    model, draws = PPO("MlpPolicy", make(), use_sde=True, sde_sample_freq=4), []
    monkeypatch.setattr(model.policy, "reset_noise", draws.append)
    evaluate(Entry(model, deterministic=False, batches=False), make_vec(3, cycles=10))
    assert draws == [3, 3, 3]


@pytest.mark.slow
def test_a_saved_ars_model_keeps_its_normaliser(cli):
    env = VecNormalize(make_sb3_env(cycles=20, seed=0), norm_reward=False)
    model = ARS("LinearPolicy", env, n_delta=2, seed=0, policy_kwargs={"with_bias": True})
    model.learn(160)
    model.policy.load_from_vector(np.r_[-0.3 * np.eye(10).ravel(), np.ones(10)])
    model.save("model.zip")
    line = "evaluate", "--agent", "model.zip", "--cycles", 20, "--episodes", 4
    status, _, error = cli(*line)
    assert status == 2 and "VecNormalize" in error
    env.save("vecnormalize.pkl")
    found = cli(*line)
    assert found[:2] == cli(*line, "--normaliser", "vecnormalize.pkl")[:2]
    assert found[1] != cli(*line, "--normaliser", "none")[1]
