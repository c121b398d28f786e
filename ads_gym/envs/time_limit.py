"""Gymnasium's `max_episode_steps`, for envs whose episodes have a length of their own."""

from dataclasses import replace
from types import FrameType

import gymnasium as gym

from ads_gym._checks import whole_number
from ads_gym.envs.arguments import arguments_of, build_task
from ads_gym.errors import InputError
from ads_gym.sim.task import Task


def with_time_limit(task: Task, limit: int, cycles_are_set: bool) -> Task:
    """Return `task` with episodes of `limit` steps, or refuse a limit that cannot take effect."""
    cycles, spare = divmod(whole_number("max_episode_steps", limit), task.steps_per_cycle)
    if spare:
        raise InputError(
            f"max_episode_steps must be a whole number of cycles, which have "
            f"{task.steps_per_cycle} steps each, got {limit}"
        )
    if cycles <= task.cycles:
        return replace(task, cycles=cycles)
    if cycles_are_set:
        raise InputError(
            f"max_episode_steps={limit} would never be reached, since the arguments or the env's "
            f"id set cycles={task.cycles}; give cycles={cycles}"
        )
    # Built again, because the ledger has to be checked for the longer episode.
    return build_task(task.model.env_id, task.scenario, **arguments_of(task) | {"cycles": cycles})


def limit_asked_of_make(caller: FrameType) -> int | None:
    """Return the time limit of the `gym.make` call that is running in the `caller` frame, if any.

    `gym.make` only adds a `TimeLimit` wrapper, which can shorten an episode but not lengthen it,
    and it tells the env nothing. Its own variables are the one place where the limit can be seen.
    """
    if caller.f_code is not gym.make.__code__:
        return None
    limit = caller.f_locals.get("max_episode_steps")
    return limit if isinstance(limit, int) else None
