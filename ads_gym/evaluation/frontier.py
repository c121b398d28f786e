"""`trace_frontier`: check a family of agents over a parameter, and fit its slope."""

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
    """Check one agent for each value of a parameter, and fit overdraft against log(1 / gap).

    Args:
        env: gives the market and the settings, which need overdraft budgets and steady traffic.
            It must have no wrappers; an agent's own go in its `Entry`.
        family: a baseline's name, a learner's name such as "td", or a function that returns an
            agent. The function is called as `family(env, **{parameter: value})`, or over "penalty"
            as `family(env)` with an env that has that penalty.
        parameter: what varies. For a baseline it is one of its settings, or "gap" if it has
            `for_gap`. Over "penalty", a baseline is tuned and a learner is trained for each value.
        values: the parameter's values, at least two.
        settings: further arguments of the baseline or the function; for a learner, `steps`,
            `start` and hyperparameters.
        precision: as for `check`.
        effort: as for `check`, for each point.
        seed: fixes the training and the traffic. Each point is measured on traffic of its own.
        on_progress: called now and then with the share of the work that is done.

    Returns:
        A `Frontier`: the `checks`, the `fit` with its `slope`, `interval` and `is_line`, and the
        lower bound's `bound_slope`. `plot_frontier` draws it.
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
