"""What the single, vector and SB3 envs share: spaces, info, options and seeds."""

from numbers import Integral
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ads_gym._checks import one_of
from ads_gym.errors import InputError
from ads_gym.sim import records
from ads_gym.sim.observing import BLOCKS
from ads_gym.sim.offers import HIGHEST_BID
from ads_gym.sim.records import Outcome
from ads_gym.sim.task import Task


class VecEnvLike(Protocol):
    """A Stable-Baselines3 `VecEnv`."""

    def env_method(self, method_name: str, *arguments: Any) -> list[Any]: ...


EnvLike = gym.Env | gym.vector.VectorEnv | VecEnvLike | Task
"""One of our envs, single or vector, under any wrappers. Where only settings are read, its task."""


def observation_space(task: Task) -> spaces.Box:
    """The space of one replica's observations."""
    low, high = np.zeros((2, task.observation_size), np.float32)
    for name, place in task.blocks.items():
        high[place] = BLOCKS[name].most
        if BLOCKS[name].can_be_credit and task.rule.keeps_credit:
            low[place] = -BLOCKS[name].most
    return spaces.Box(low, high, dtype=np.float32)


def action_space(task: Task) -> spaces.Space:
    """The space of one replica's actions."""
    if task.assigns:
        return spaces.MultiDiscrete(np.full(task.action_size, task.scenario.num_clients + 1))
    if task.bid_actions:
        return spaces.Box(0, HIGHEST_BID, (task.action_size,), np.float32)
    return spaces.Box(-1, 1, (task.action_size,), np.float32)


def info_of(task: Task, outcome: Outcome, replica: Any = slice(None)) -> dict[str, Any]:
    """A step's `info`, with a row for each replica, or for `replica` 0 alone."""
    _, amounts, tallies, totals = outcome
    info = {
        "queues": amounts[records.QUEUES, replica],
        "impressions": tallies[records.IMPRESSIONS, replica],
        "clicks": tallies[records.CLICKS, replica],
        task.model.contract: amounts[records.CONTRACT, replica],
    }
    # A single env gives Python floats, and a vector env gives arrays.
    total: Any = totals.item if replica == 0 else totals.__getitem__
    info["cost"] = total((records.COST, replica))
    if task.model.owes_service:
        info["unhappiness"] = total((records.UNHAPPINESS, replica))
    else:
        info["charged"] = amounts[records.CHARGED, replica]
        info[task.model.earned] = amounts[records.BILLED, replica]
        if task.model.bills_value:
            info["value"] = amounts[records.VALUE, replica]
    if task.assigns:
        rejected = total((records.REJECTED, replica))
        info["rejected"] = int(rejected) if replica == 0 else rejected.astype(np.int64)
    return info


def checked_options(options: dict[str, Any] | None, *known: str) -> dict[str, Any]:
    """The options of `reset` as a dict, if all their names are `known`."""
    if options is not None and not isinstance(options, dict):
        raise InputError(f"options must be a dict, got {options!r}")
    for name in options or {}:
        one_of("a reset option", name, known)
    return options or {}


def checked_seed(seed: Any) -> int | None:
    """The seed as a Python int, or None."""
    if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
        raise InputError(f"seed must be a whole number of at least 0, or None, got {seed!r}")
    return None if seed is None else int(seed)


def task_of(env: EnvLike) -> Task:
    """The task behind a single env, a vector env or an SB3 `VecEnv`, through any wrappers."""
    base: Any = getattr(env, "unwrapped", env)
    tasks: Any = [env if isinstance(env, Task) else getattr(base, "task", None)]
    if tasks[0] is None and hasattr(base, "get_attr"):
        # Asked first, because a missing attribute kills a worker in another process.
        ask = base.env_method if hasattr(base, "env_method") else getattr(base, "call", None)
        if ask and all(ask("has_wrapper_attr", "task")):
            tasks = base.get_attr("task")
    if not all(isinstance(task, Task) for task in tasks):
        raise InputError(
            "env must be an AdAllocation-v0, AdImpressions-v0 or AdValue-v0 env from gym.make, "
            f"gym.make_vec or Stable-Baselines3, got {env!r}. The cold-start env has no one "
            "market; score an agent for it with ads_gym.evaluate_cold_start"
        )
    for task in tasks[1:]:
        if difference := tasks[0].difference(task, ignoring=["cycles"]):
            raise InputError(
                f"the sub-envs of this {type(base).__name__} must be alike, but they have "
                f"{difference}; take one market at a time"
            )
    return tasks[0]
