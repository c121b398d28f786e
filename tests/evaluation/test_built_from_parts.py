"""Agents put together from parts get the score of a plain loop, or a refusal with its remedy."""

import functools
import random
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
import torch

from ads_gym import Entry, InputError, evaluate
from tests.evaluation.plain_loop import plain_rewards
from tests.markets import make, make_vec

CYCLES, EPISODES, RANDOM_EPISODES = 40, 4, 16


class Parts(NamedTuple):
    signature: str
    memory: str
    rows: str
    chance: str
    library: str


CHOICES = Parts(
    signature=("bare", "flag", "partial", "kwargs", "sb3"),
    memory=("none", "state", "attribute", "reset", "closure", "default", "global", "class"),
    rows=("either", "one, by index", "one, by maximum", "batches"),
    chance=("none", "none", "own", "nested", "module", "global"),
    library=("numpy", "torch"),
)
SOURCE = """
class Holder:
    pass

shared = {{}}

def decide(obs, memory, noise, use_memory=True):
    # Its memory shows only from the 35th step, and its noise is drawn once an episode.
    if not memory:
        memory.update(steps=0, mean=obs * 0, tilt=noise(obs.shape))
    memory["steps"] += 1
    memory["mean"] = 0.9 * memory["mean"] + 0.1 * obs
    weights = 1 - 0.15 * obs + 0.4 * memory["tilt"]
    if use_memory and memory["steps"] >= 35:
        weights = weights - 0.3 * memory["mean"]
    {rows}
    return weights if use_memory else weights * 0

def build(noise):
    closed = {{}}
    holder = Holder()
    holder.inner = Holder()
    holder.inner.noise = noise

    def function(obs{parameters}):
        {body}

    class Object:
        on_class = {{}}

        def __init__(self):
            self.own, self.holder, self.noise = {{}}, holder, noise

        def predict(self, obs{parameters}):
            {body}

    class Resetting(Object):
        def reset(self):
            self.own = {{}}

    return function, Object, Resetting
"""
ROWS = {
    "either": "pass",
    "one, by index": "weights[0] = 0",
    "one, by maximum": "weights = weights - 0.05 * obs.max()",
    "batches": "weights = weights[:, :10]",
}
MEMORIES = {
    "none": "{}",
    "state": "state",
    "attribute": "self.own",
    "reset": "self.own",
    "closure": "closed",
    "default": "kept",
    "global": "shared",
    "class": "self.on_class",
}
SIGNATURES = {
    "bare": "",
    "flag": ", use_memory=True",
    "partial": ", use_memory=False",
    "kwargs": ", **options",
    "sb3": ", episode_start=None, deterministic=True",
}


class Noise:
    def __init__(self, parts, seed):
        self.uses_torch, self.kind = parts.library == "torch", parts.chance
        self.rng = torch.Generator().manual_seed(seed) if self.uses_torch else random.Random(seed)
        if parts.chance == "nested" and not self.uses_torch:
            self.rng = np.random.default_rng(seed)

    def __call__(self, shape):
        if self.kind == "none":
            return 0
        if self.uses_torch:
            drawn = torch.rand(shape, generator=None if self.kind == "global" else self.rng)
        else:
            draw = random.random if self.kind == "global" else self.rng.random
            drawn = np.reshape([draw() for _ in range(np.prod(shape))], shape)
        return drawn - 0.5


def build(parts, noise):
    """A new agent, with globals and a class of its own."""
    is_object = parts.memory in ("attribute", "reset", "class") or parts.signature == "kwargs"
    parameters = {"state": ", state=None", "default": ", kept={}"}.get(parts.memory, "")
    source = "module_noise" if parts.chance == "module" else "noise"
    if is_object and parts.chance != "module":
        source = "self.holder.inner.noise" if parts.chance == "nested" else "self.noise"
    flag = ", use_memory" if parts.signature in ("flag", "partial") else ""
    given = "obs.float()" if parts.library == "torch" else "obs.astype('f')"
    body = f"return decide({given}, {MEMORIES[parts.memory]}, {source}{flag})"
    if parts.memory == "state":
        body = f"state = state or {{}}; {body}, state"
    namespace = {"module_noise": noise, "__name__": "a_users_script"}
    parameters += SIGNATURES[parts.signature]
    exec(SOURCE.format(rows=ROWS[parts.rows], parameters=parameters, body=body), namespace)
    function, plain, resetting = namespace["build"](noise)
    agent = function if not is_object else resetting() if parts.memory == "reset" else plain()
    if parts.signature == "partial":
        return functools.partial(getattr(agent, "predict", agent), use_memory=True)
    return agent


def owners_loop(parts, noise):
    def new_episode():
        agent, state = build(parts, noise), {}

        def act(observation):
            seen = torch.tensor(observation) if parts.library == "torch" else observation
            seen = seen[None] if parts.rows == "batches" else seen
            answer = getattr(agent, "predict", agent)(seen, **state)
            if parts.memory == "state":
                answer, state["state"] = answer
            return answer.reshape(10)

        return act

    return new_episode


def assert_scores_alike(report, expected, is_random):
    scored = np.array(report.reward.samples)
    if not is_random:
        np.testing.assert_allclose(scored, expected, atol=1e-9)
        return
    difference = scored - expected  # paired, since both met the same traffic
    assert abs(difference.mean()) <= 4.5 * difference.std(ddof=1) / np.sqrt(len(difference))
    # Episodes that repeated each other's draws would differ far less.
    assert 0.4 < scored.std() / expected.std() < 2.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_an_agent_from_any_parts_is_scored_as_in_its_owners_loop_or_refused(seed):
    rng, outcomes = random.Random(seed), Counter()
    random.seed(seed)
    torch.manual_seed(seed)
    for _ in range(20):
        parts = Parts(*map(rng.choice, CHOICES))
        is_random = parts.chance != "none"
        episodes = RANDOM_EPISODES if is_random else EPISODES
        expected = plain_rewards(owners_loop(parts, Noise(parts, 1)), make(cycles=CYCLES), episodes)
        replicas, noise = rng.choice([None, 1, episodes // 2, episodes]), Noise(parts, 2)
        env = make_vec(replicas, cycles=CYCLES) if replicas else make(cycles=CYCLES)
        print(parts, replicas)
        try:
            report = evaluate(build(parts, noise), env, episodes=episodes)
            outcomes["scored"] += 1
        except InputError as refusal:
            assert "ads_gym.Entry(" in str(refusal)
            is_shared = parts.memory in ("global", "class") or (
                parts.memory in ("closure", "default") and parts.signature == "kwargs"
            )
            assert is_shared or (is_random and parts.rows.startswith("one") and replicas)
            outcomes["refused"] += 1
            entry = Entry(
                make=lambda env, parts=parts, noise=noise: build(parts, noise),
                batches=parts.rows == "batches",
            )
            report = evaluate(entry, env, episodes=episodes)
        assert_scores_alike(report, expected, is_random)
    assert outcomes["scored"] > outcomes["refused"] > 0
