"""Finding a baseline's best settings, on traffic that no report uses."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from ads_gym.agents.base import Agent
from ads_gym.agents.loading import AgentName, baseline_named, build_agent, require_known
from ads_gym.agents.rules.max_weight import MaxWeight
from ads_gym.agents.rules.step_size import has_effect
from ads_gym.envs.adapter import EnvLike, task_of
from ads_gym.envs.arguments import UNDERDRAFT_EPSILON
from ads_gym.envs.vector import vector_env
from ads_gym.errors import no_effect
from ads_gym.evaluation.defaults import affordable_episodes, default_warmup
from ads_gym.evaluation.rollout import mean_regret
from ads_gym.evaluation.statistics import spread_seed
from ads_gym.sim.task import Task

# Settings lie on a grid of quarter doublings, searched from coarse to fine.
_STRIDES = (8, 4, 2, 1)
_FARTHEST = 60


def tune_epsilon(
    env: EnvLike, *, episodes: int | None = None, warmup: int | None = None, seed: int = 0
) -> float:
    """Max-weight's best ε for `env`'s market, penalty and episode length.

    Every trial meets the same `episodes`, which follow from `seed` and are none that `evaluate`
    plays. `warmup` defaults to a fifth of the episode.
    """
    task = task_of(env)
    if task.rule.why_no_epsilon:
        no_effect("tuning ε", task.rule.why_no_epsilon)
        return UNDERDRAFT_EPSILON
    return tune(MaxWeight, task, episodes=episodes, warmup=warmup, seed=seed)["epsilon"]


def tuned_agent(
    name: AgentName, env: EnvLike, *, warmup: int | None = None, seed: int = 0, **settings: Any
) -> tuple[Agent, dict[str, Any]]:
    """`load_agent`, with the settings that are left open tuned; returns the settings as well.

    `name` and `env` are as for `load_agent`, and `warmup` and `seed` as for `tune_epsilon`. A
    baseline is not tuned if its first setting, such as `epsilon`, is given.
    """
    require_known([name])
    return build_tuned(name, task_of(env), settings, warmup, seed)


def build_tuned(
    name: AgentName, task: Task, settings: dict[str, Any], warmup: int | None, seed: int = 0
) -> tuple[Agent, dict[str, Any]]:
    """As `tuned_agent`, for a name that is known to be ours whatever folders there are."""
    kind = baseline_named(name)
    agent, start = build_agent(name, task, **settings), kind.tuning_start(task) if kind else {}
    if kind is MaxWeight and "epsilon" in settings and not has_effect(settings["epsilon"], task):
        return agent, {key: value for key, value in settings.items() if key != "epsilon"}
    if not kind or not start or next(iter(start)) in settings:
        return agent, settings
    settings = tune(kind, task, settings, warmup=warmup, seed=seed)
    return kind(task, **settings), settings


def tune(
    kind: type[Agent],
    task: Task,
    given: Mapping[str, Any] = {},
    *,
    episodes: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """Pattern search for the least regret, over `kind`'s settings that are not `given`."""
    start = {name: guess for name, guess in kind.tuning_start(task).items() if name not in given}
    if not start:
        return dict(given)
    if episodes is None:
        episodes = max(affordable_episodes(task) // 4, 2)
    warmup = default_warmup(task) if warmup is None else warmup
    trials, traffic = vector_env(task, episodes), spread_seed(seed, "tuning")

    def settings(point: tuple[int, ...]) -> dict[str, Any]:
        scaled = zip(start.items(), point, strict=True)
        return {
            name: float(f"{value * 2 ** (step / 4):.3g}") for (name, value), step in scaled
        } | dict(given)

    @cache
    def regret(point: tuple[int, ...]) -> float:
        return mean_regret(kind(trials, **settings(point)), trials, episodes, warmup, traffic)

    best = (0,) * len(start)
    for stride in _STRIDES:
        while True:
            neighbours = [
                (*best[:axis], best[axis] + move, *best[axis + 1 :])
                for axis in range(len(best))
                for move in (-stride, stride)
                if abs(best[axis] + move) <= _FARTHEST
            ]
            challenger = min(neighbours, key=regret)
            if regret(challenger) >= regret(best):
                break
            best = challenger
    return settings(best)
