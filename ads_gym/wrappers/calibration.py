"""A short run of the starting rule on fixed traffic, from which the wrappers take their scales."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ads_gym.envs.vector import AdVectorEnv, vector_env
from ads_gym.sim.task import Task
from ads_gym.wrappers.starting_rule import starting_rule

_CYCLES, _MOST_STEPS = 200, 1000
_REPLICAS, _SEED = 16, 0x63656E747265


class Step(NamedTuple):
    """One step of every replica."""

    observations: np.ndarray
    """Those from before the step."""
    actions: np.ndarray
    rewards: np.ndarray
    info: dict[str, Any]


def calibration_env(task: Task) -> AdVectorEnv:
    """Return the env for the run. The task's own episode length plays no part."""
    cycles = int(np.clip(_MOST_STEPS // task.steps_per_cycle, 1, _CYCLES))
    return vector_env(task, _REPLICAS, cycles=cycles)


def play_starting_rule(env: AdVectorEnv) -> Iterator[Step]:
    """Play one episode of `env`, and yield its steps after a warm-up."""
    task, rule = env.task, starting_rule(env.task)
    observations = env.reset(seed=_SEED)[0]
    for step in range(task.episode_steps):
        actions = rule.act(observations)
        following, rewards, _, _, info = env.step(actions)
        if step // task.steps_per_cycle >= task.cycles // 4:
            yield Step(observations, actions, rewards, info)
        observations = following
