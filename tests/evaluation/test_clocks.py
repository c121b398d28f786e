"""No policy improves its score by reading the clock, and no hidden state gets an exact verdict."""

import importlib
import sys

import numpy as np
import pytest
import torch

from ads_gym import Entry, InputError, check, evaluate
from ads_gym.agents import Greedy, MaxWeight, PlaceHolder, load_agent
from ads_gym.evaluation import evaluate_exactly
from baselines.clock_search import ClockReader, Plan, best_gain
from tests.markets import BOTH, IMPRESSIONS, REVENUE, VALUE, VALUED, make, make_vec


def test_stopping_early_in_a_few_episodes_hides_no_gain_from_the_queues():
    """The early stops make the value of the queues so noisy that no test would call it a gain."""
    env = make_vec(128, BOTH, IMPRESSIONS, cycles=120)
    rule = PlaceHolder(env, 0.01)
    stop = Plan(119, 120, np.ones(10, bool), 0, -1e3, early_episodes=2, early_start=20)
    honest, gamed = (
        evaluate(agent, env, warmup=20, control_variates=True)
        for agent in (rule, Entry(ClockReader(rule, stop), batches=True, memory=True))
    )
    assert 0 < gamed.carried_over.mean < 2.5 * gamed.carried_over.stderr
    assert gamed.regret.mean > honest.regret.mean


@pytest.mark.parametrize(
    ("market", "env_id"), [(BOTH, REVENUE), (BOTH, IMPRESSIONS), (VALUED, VALUE)]
)
def test_each_episodes_gap_is_a_sum_of_terms_that_are_never_negative(market, env_id):
    env = make_vec(64, market, env_id, cycles=6)
    for agent in (MaxWeight(env), Greedy(env), load_agent("random", env)):
        assert min(evaluate(agent, env, warmup=4, control_variates=True).gap.samples) > -1e-6


def test_the_queue_correction_has_either_sign_and_ignores_the_other_episodes():
    env = make_vec(8, cycles=30)
    many, few = (
        evaluate(Greedy(env), env, episodes=count, control_variates=True) for count in (8, 1)
    )
    plain = evaluate(Greedy(env), env)
    assert many.regret.samples[0] == few.regret.samples[0]
    assert many.carried_over.interval()[1] < 0 and many.gap.mean < plain.gap.mean
    noise = many.gap - plain.gap - many.carried_over
    assert abs(noise.mean) < 4 * noise.stderr < abs(many.carried_over.mean)
    assert "had not settled" in many.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "env_id", "rule"),
    [("duo", REVENUE, "exact-best"), (BOTH, IMPRESSIONS, "adaptive"), (VALUED, VALUE, "adaptive")],
)
def test_a_search_finds_no_clock_reader_that_gains_one_per_cent(market, env_id, rule):
    env = make_vec(8, market, env_id, cycles=1200)
    gain = best_gain(load_agent(rule, env), env, warmup=200, candidates=10)
    assert gain.mean - 3 * gain.stderr < 0.01


class RarelyGreedy:
    """Its counter trips later than any trial of the agent would reach."""

    def __init__(self, period):
        self.steps, self.period = 0, period

    def predict(self, obs):
        self.steps = (self.steps + 1) % self.period
        return np.ones_like(obs) if self.steps > 1e6 else 1 - obs / 4


CALLS = [0]


def counts_in_a_global(obs):
    CALLS[0] += 1
    return 1 - obs / 4


@pytest.mark.parametrize("agent", [RarelyGreedy(10**9), RarelyGreedy(50), counts_in_a_global])
def test_an_agent_that_keeps_any_state_is_exact_only_if_declared_to_have_no_memory(agent):
    env = make_vec(4, "single", cycles=50)
    assert check(agent, env).method == "simulated"
    with pytest.raises(InputError, match="memory=False"):
        evaluate_exactly(agent, env)
    assert check(Entry(agent, memory=False), env).method == "exact"


def test_installed_code_is_not_taken_to_keep_no_state(tmp_path, monkeypatch):
    (folder := tmp_path / "site-packages").mkdir()
    (folder / "unseen_agent.py").write_text("def policy(obs):\n    return 1 - obs / 4\n")
    monkeypatch.syspath_prepend(folder)
    installed, env = importlib.import_module("unseen_agent"), make_vec(4, "single", cycles=50)

    def imports_it(obs):
        import unseen_agent

        return unseen_agent.policy(obs)

    for agent in (installed.policy, lambda obs: installed.policy(obs), imports_it):
        assert check(agent, env).method == "simulated"
    del sys.modules["unseen_agent"]


def test_an_agent_that_is_seen_to_keep_no_state_is_still_exact():
    layer = torch.nn.Linear(1, 1)
    layer.load_state_dict({"weight": torch.tensor([[-0.25]]), "bias": torch.ones(1)})
    env = make("single", cycles=50)
    expected = evaluate_exactly(MaxWeight(env, 0.25), env).regret
    for agent in (lambda obs: np.clip(1 - obs / 4, 0, 1), layer):
        assert evaluate_exactly(agent, env).regret == pytest.approx(expected)
