"""Finding a baseline's best settings, on traffic that no report uses."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from ads_gym.agents.base import Agent
from ads_gym.agents.max_weight import MaxWeight
from ads_gym.envs.adapter import task_of
from ads_gym.envs.arguments import UNDERDRAFT_EPSILON
from ads_gym.envs.vector import vector_env
from ads_gym.evaluation.effort import affordable_episodes, default_warmup
from ads_gym.evaluation.rollout import play
from ads_gym.evaluation.statistics import spread_seed
from ads_gym.sim.task import Task

# Settings lie on a grid of quarter doublings, searched from coarse to fine.
_STRIDES = (8, 4, 2, 1)
_FARTHEST = 60


def tune_epsilon(
    env: Any, *, episodes: int | None = None, warmup: int | None = None, seed: int = 0
) -> float:
    """Max-weight's best ε for `env`'s market, penalty and episode length.

    Every trial meets the same traffic. `warmup` defaults to a fifth of the episode.
    """
    task = task_of(env)
    if task.budget_rule != "overdraft":  # ε has no effect on the matching under the other rules
        return UNDERDRAFT_EPSILON
    start = {"epsilon": first_guess(task)}
    return tune(MaxWeight, env, start, episodes=episodes, warmup=warmup, seed=seed)["epsilon"]


def tune_backlog(kind: Callable[..., Agent], env: Any, **effort: Any) -> dict[str, float]:
    """The best `epsilon` and `margin` for `PlaceHolder` or `LearningAided`."""
    task = task_of(env)
    start = {"epsilon": first_guess(task) / 2, "margin": task.scale / 2}
    return tune(kind, env, start, **effort)


def first_guess(task: Task) -> float:
    """The ε that balances a gap of about ε x variance against queues of about price / ε."""
    scenario, pairs = task.scenario, task.scenario.pairs
    if task.impressions:
        variance = task.contracts.mean()
    else:
        worth = scenario.query_rates[pairs.keywords] * pairs.ctr.max(axis=1) * pairs.bids
        click = worth @ pairs.bids / worth.sum() if worth.any() else 1.0
        variance = task.contracts.mean() * click
    return float(math.sqrt(max(task.penalty, 1e-8) / (variance or 1)))


def tune(
    kind: Callable[..., Agent],
    env: Any,
    start: dict[str, float],
    *,
    episodes: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
) -> dict[str, float]:
    """Pattern search over positive settings of `kind(env, **settings)`, for the most reward."""
    task = task_of(env)
    if episodes is None:
        episodes = max(affordable_episodes(task) // 4, 2)
    warmup = default_warmup(task) if warmup is None else warmup
    trials, traffic = vector_env(task, episodes), spread_seed(seed, "tuning")

    def settings(point: tuple[int, ...]) -> dict[str, float]:
        scaled = zip(start.items(), point, strict=True)
        return {name: float(f"{value * 2 ** (step / 4):.3g}") for (name, value), step in scaled}

    @cache
    def reward(point: tuple[int, ...]) -> float:
        played = play(kind(trials, **settings(point)), trials, episodes, warmup, traffic)
        return float(played.cycles["reward"][warmup:].mean())

    best = (0,) * len(start)
    for stride in _STRIDES:
        while True:
            neighbours = [
                (*best[:axis], best[axis] + move, *best[axis + 1 :])
                for axis in range(len(best))
                for move in (-stride, stride)
                if abs(best[axis] + move) <= _FARTHEST
            ]
            challenger = max(neighbours, key=reward)
            if reward(challenger) <= reward(best):
                break
            best = challenger
    return settings(best)
