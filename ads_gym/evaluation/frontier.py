"""`trace_frontier`, which checks a family of agents and fits the slope of their overdraft."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from inspect import signature
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ads_gym._checks import number, one_of, whole_number
from ads_gym.agents.base import Agent, AgentLike
from ads_gym.agents.loading import BASELINES, baseline_named, build_agent, load_agent, settings_of
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError, NoEffectWarning
from ads_gym.evaluation.checking import check
from ads_gym.learning.registry import LEARNERS
from ads_gym.scoring.checks.slopes import Frontier
from ads_gym.scoring.defaults import affordable_episodes
from ads_gym.scoring.driver import EnvDriver
from ads_gym.scoring.tuning import build_tuned
from ads_gym.theory.coverage import BOUND, uncovered
from ads_gym.theory.work import Progress, stretch

PENALTY = "penalty"


def trace_frontier(
    env: EnvLike,
    family: str | Callable[..., AgentLike],
    parameter: str,
    values: Iterable[Any],
    *,
    settings: Mapping[str, Any] | None = None,
    precision: float | None = None,
    effort: float = 1.0,
    seed: int = 0,
    on_progress: Progress | None = None,
) -> Frontier:
    """Check one agent for each value of a parameter, and fit overdraft against `log(1 / gap)`.

    Args:
        env: The environment that gives the market and the settings. It needs overdraft budgets,
            stationary traffic and no wrappers. Declare an agent's wrappers in its `Entry`.
        family: The name of a built-in rule, the name of a learner such as "td", or a function that
            returns an agent. The function is called as `family(env, **{parameter: value})`. If the
            parameter is "penalty", it is called as `family(env)`, and `env` has that penalty.
        parameter: The name of the parameter to vary. For a rule, this is one of its settings, "gap"
            if it has a `for_gap` method, or "penalty". For a learner, it must be "penalty". A rule
            is tuned, and a learner is trained, at each penalty.
        values: At least two values of the parameter.
        settings: Fixed arguments for the rule or the function. For a learner, these are `steps`,
            `start` and hyperparameters.
        precision: The target precision of each gap, as for `check`.
        effort: The limit on the work for each point, as for `check`.
        seed: The seed of the training and the traffic. Each point is measured on different traffic.
        on_progress: A function that is called periodically with the fraction of the work done.

    Returns:
        A `Frontier`, with the `checks`, the lower bound's `bound_slope`, and a `fit` that has a
            `slope`, its `interval` and `is_line`. Print it for a table of the points, or draw it
            with `plot_frontier`.
    """
    task, values, seed = task_of(env), list(values), whole_number("seed", seed, 0)
    if outside := uncovered(task, BOUND):
        raise InputError(f"there is no frontier for {outside}")
    if wrappers := EnvDriver(env).wrappers:
        raise InputError(
            f"env has the wrappers {', '.join(wrappers)}; give the plain env, and let family "
            "return ads_gym.Entry(agent, wrappers=...)"
        )
    if len(values) < 2:
        raise InputError(f"a frontier needs at least two values of {parameter}, got {values}")
    if parameter == task.model.penalty:
        parameter = PENALTY
    if parameter in (settings := dict(settings or {})):
        raise InputError(f"{parameter} is what varies, so it cannot also be a fixed setting")
    if parameter in (PENALTY, "gap"):  # so that a wrong last value does not waste the others' work
        values = [number(parameter, value, above=True) for value in values]
    make = family if callable(family) else _named_family(family, parameter, seed)

    checks = []
    for index, value in enumerate(values):
        changes = {task.model.penalty: value} if parameter == PENALTY else {}
        own_env = vector_env(task, affordable_episodes(task), **changes)
        agent = make(own_env, **settings, **({} if changes else {parameter: value}))
        with warnings.catch_warnings():
            # The seed is ours, and a point that is solved exactly has no use for it.
            warnings.filterwarnings("ignore", "seed", NoEffectWarning)
            result = check(
                agent,
                own_env,
                precision=precision,
                effort=effort,
                seed=seed * len(values) + index,
                on_progress=stretch(on_progress, index, len(values)),
            )
        checks.append(result)
    return Frontier.of(task, parameter, values, checks)


def _named_family(name: str, parameter: str, seed: int) -> Callable[..., Agent]:
    """Return the function that builds the agents of a baseline or a learner."""
    if (kind := baseline_named(name)) is None:
        algo = one_of("family", name, [*BASELINES, *LEARNERS])
        one_of(f"the parameter of the learner {algo}", parameter, [PENALTY])
        return lambda env, **settings: _trained(env, algo, seed, **settings)
    for_gap = getattr(kind, "for_gap", None)
    known = [*settings_of(name), PENALTY, *["gap"] * bool(for_gap)]
    one_of(f"the parameter of {name}", parameter, known)
    if parameter == PENALTY:
        return lambda env, **settings: build_tuned(name, task_of(env), settings, None, seed)[0]
    if parameter == "gap" and for_gap:

        def at_gap(env: EnvLike, gap: float, **settings: Any) -> Agent:
            for setting in settings:
                one_of(f"a setting of {name} over gap", setting, signature(for_gap).parameters)
            return for_gap(env, gap, **{"seed": seed} | settings)

        return at_gap
    return lambda env, **settings: build_agent(name, env, **settings)


def _trained(
    env: EnvLike, algo: str, seed: int, steps: int | None = None, start: Any = None, **more: Any
) -> Agent:
    """Train as `train` does, but with no final report, and keep only the agent."""
    from ads_gym.learning.training import learn, plan_of

    with TemporaryDirectory() as folder:
        learn(plan_of(env, algo, steps, seed, start, more), Path(folder))
        return load_agent(Path(folder), env)
