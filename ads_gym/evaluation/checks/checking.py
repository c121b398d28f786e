"""The check: find a policy's gap and overdraft, exactly or by simulation, and judge them."""

import math
from dataclasses import replace
from functools import partial

from ads_gym._checks import number
from ads_gym.agents.base import AgentLike, is_built_in
from ads_gym.envs.adapter import EnvLike, task_of
from ads_gym.errors import InputError, no_effect
from ads_gym.evaluation.checks.exact import steady_state
from ads_gym.evaluation.checks.verdict import Check, judge
from ads_gym.evaluation.defaults import default_warmup
from ads_gym.evaluation.outside.driver import Driver
from ads_gym.evaluation.outside.entrant import as_entrant
from ads_gym.evaluation.playing import require_fit
from ads_gym.evaluation.report import Report
from ads_gym.evaluation.rollout import evaluate
from ads_gym.evaluation.statistics import Estimate
from ads_gym.theory.work import Progress, Work, stretch

_UNSEEN_CYCLES = 20
# What a chain's cut-off and its dropped tails can hide, as a share of a usual budget.
_UNSEEN_BY_CHAINS = 1e-20
# A chain that needs more than a simulation's few seconds is not worth the wait.
_WORK_FOR_A_CHAIN = 4e9


def check(
    agent: AgentLike,
    env: EnvLike,
    *,
    episodes: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    report: Report | None = None,
    on_progress: Progress | None = None,
) -> Check:
    """Evaluate `agent` and judge the result; or, given its `report` from `env`, judge that.

    The chain is solved exactly where that is quick, the agent has no memory and `env` has no
    wrappers of the user's. Otherwise `evaluate` is run, with its `episodes`, `warmup` and `seed`;
    the warm-up is by default a fifth of each episode. `on_progress` is called now and then with
    the share of the work that is done.
    """
    task, exact = task_of(env), None
    entrant = as_entrant(agent, env)
    require_fit(entrant.agent, task)
    effort = {"episodes": episodes, "warmup": warmup, "seed": seed or None}
    measuring, judging = (stretch(on_progress, part, 2) for part in range(2))
    if report is None:
        warmup = default_warmup(task) if warmup is None else warmup
        simulate = partial(
            evaluate,
            entrant,
            env,
            episodes=episodes,
            warmup=warmup,
            seed=seed,
            on_progress=measuring,
        )
        # The user's agent plays first, so that a refusal is raised and not taken for "no chain".
        report = None if is_built_in(entrant.agent) else simulate()
        if not (exact := check_exactly(entrant, env, measuring, judging)):
            return check_report(report or simulate(), judging)
    elif difference := report.task.difference(task, ignoring=["cycles", "observe_traffic"]):
        raise InputError(f"report is from another env: the two have {difference}")
    for name in (name for name, value in effort.items() if value is not None):
        no_effect(name, "the steady state was solved exactly" if exact else "a report is given")
    return exact or check_report(report, on_progress)  # type: ignore[arg-type]


def check_exactly(
    agent: AgentLike, env: EnvLike, solving: Progress | None = None, judging: Progress | None = None
) -> Check | None:
    """The verdict on the agent's exact steady state, where that can be had."""
    task = task_of(env)
    if Driver(env).wrappers:
        return None
    try:
        steady = steady_state(agent, task, Work(_WORK_FOR_A_CHAIN, solving))
    except InputError:
        return None
    gap = Estimate(steady.gap, 0) if steady.stable else None
    overdraft, unseen = Estimate(steady.overdraft, 0), _UNSEEN_BY_CHAINS * task.scale
    return judge(task, gap, overdraft, "exact", steady.stable, unseen, judging)


def check_report(report: Report, on_progress: Progress | None = None) -> Check:
    task = report.task
    growth = report.overdraft_growth
    # Overdraft that wanders like a random walk grows by a third between the halves.
    growing = growth.interval(0.99)[0] > 0 and growth.mean > 0.1 * report.overdraft.mean
    # A gap that comes from rare cycles can be missed altogether, with a standard error of 0.
    measured = report.episodes * (report.cycles - report.warmup)
    unseen = _UNSEEN_CYCLES * float(task.contracts.sum()) / measured
    result = judge(
        task, report.gap, report.overdraft, "simulated", not growing, unseen, on_progress
    )
    return replace(result, calling=report.calling)


def check_figures(env: EnvLike, gap: Estimate | float, overdraft: Estimate | float) -> Check:
    """Judge a steady `gap` and `overdraft` that were found elsewhere, for `env`'s settings."""
    gap, overdraft = (
        value if isinstance(value, Estimate) else Estimate(number(field, value, -math.inf), 0)
        for field, value in (("gap", gap), ("overdraft", overdraft))
    )
    return judge(task_of(env), gap, overdraft, "given", True)
