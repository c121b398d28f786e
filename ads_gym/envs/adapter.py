"""What every adapter shares: spaces, info, options and seeds."""

from numbers import Integral
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from ads_gym._checks import one_of
from ads_gym.errors import InputError
from ads_gym.sim import records
from ads_gym.sim.simulator import Arrays
from ads_gym.sim.task import OBSERVATION_LIMIT, Task

RENDER_MODES = ["ansi", "rgb_array"]
RENDER_FPS = 10
_SHARES = ("phase", "log_position", "queries", "keyword")


def observation_space(task: Task) -> spaces.Box:
    low = np.zeros(task.observation_size, np.float32)
    high = np.full(task.observation_size, OBSERVATION_LIMIT, np.float32)
    for name, block in task.blocks.items():
        if name in _SHARES:
            high[block] = 1
        elif name in ("queues", "opening") and task.budget_rule == "underdraft":
            low[block] = -OBSERVATION_LIMIT
    return spaces.Box(low, high, dtype=np.float32)


def action_space(task: Task) -> spaces.Space:
    if task.assigns:
        return spaces.MultiDiscrete(np.full(task.action_size, task.scenario.num_clients + 1))
    return spaces.Box(-1, 1, (task.action_size,), np.float32)


def batch_info(task: Task, outcome: Arrays) -> dict[str, np.ndarray]:
    """Every key of `info`, with one row for each replica."""
    _, amounts, tallies, totals = outcome
    info = {
        "queues": amounts[records.QUEUES],
        "impressions": tallies[records.IMPRESSIONS],
        "clicks": tallies[records.CLICKS],
        "cost": totals[records.COST],
    }
    if task.impressions:
        info["requirement"] = amounts[records.CONTRACT]
        info["unhappiness"] = totals[records.UNHAPPINESS]
    else:
        info["budget"] = amounts[records.CONTRACT]
        info["charged"] = amounts[records.CHARGED]
        info["billed"] = amounts[records.BILLED]
    if task.assigns:
        info["rejected"] = totals[records.REJECTED].astype(np.int64)
    return info


def replica_info(task: Task, outcome: Arrays, replica: int) -> dict[str, Any]:
    """One row of `batch_info`, spelt out because a single env's step is mostly this."""
    _, amounts, tallies, totals = outcome
    info = {
        "queues": amounts[records.QUEUES, replica],
        "impressions": tallies[records.IMPRESSIONS, replica],
        "clicks": tallies[records.CLICKS, replica],
        "cost": totals.item(records.COST, replica),
    }
    if task.impressions:
        info["requirement"] = amounts[records.CONTRACT, replica]
        info["unhappiness"] = totals.item(records.UNHAPPINESS, replica)
    else:
        info["budget"] = amounts[records.CONTRACT, replica]
        info["charged"] = amounts[records.CHARGED, replica]
        info["billed"] = amounts[records.BILLED, replica]
    if task.action_mode == "assignment":
        info["rejected"] = int(totals[records.REJECTED, replica])
    return info


def checked_options(options: dict[str, Any] | None, *known: str) -> dict[str, Any]:
    if options is not None and not isinstance(options, dict):
        raise InputError(f"options must be a dict, got {options!r}")
    for name in options or {}:
        one_of("a reset option", name, known)
    return options or {}


def checked_seed(seed: Any) -> int | None:
    if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
        raise InputError(f"seed must be a whole number of at least 0, or None, got {seed!r}")
    return None if seed is None else int(seed)


def checked_render_mode(render_mode: str | None) -> str | None:
    return None if render_mode is None else one_of("render_mode", render_mode, RENDER_MODES)


def reset_needed(method: str) -> ResetNeeded:
    return ResetNeeded(f"{method} was called before reset; call reset first")


def task_of(env: Any) -> Task:
    """The task behind a single env, a vector env or an SB3 `VecEnv`, through any wrappers."""
    if isinstance(env, Task):
        return env
    base = getattr(env, "unwrapped", env)
    if isinstance(getattr(base, "task", None), Task):
        return base.task
    if hasattr(base, "get_attr") and (not hasattr(base, "has_attr") or base.has_attr("task")):
        try:
            task = base.get_attr("task")[0]
        except AttributeError:
            task = None
        if isinstance(task, Task):
            return task
    raise InputError(f"env must be an AdAllocation-v0 or AdImpressions-v0 env, got {env!r}")
