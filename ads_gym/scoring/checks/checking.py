"""The check's verdict on a gap and an overdraft that are exact, simulated or given."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ads_gym._checks import number
from ads_gym.agents.base import Agent
from ads_gym.envs.adapter import EnvLike, task_of
from ads_gym.errors import InputError
from ads_gym.scoring.checks.exact import SteadyState, steady_state
from ads_gym.scoring.checks.verdict import Check, judge, usual_worth
from ads_gym.scoring.defaults import default_warmup
from ads_gym.scoring.policy import AgentPolicy, StationaryPolicy
from ads_gym.scoring.report import Report
from ads_gym.scoring.scores import score
from ads_gym.scoring.statistics import Estimate
from ads_gym.sim.task import Task
from ads_gym.theory.valuation import Valuation
from ads_gym.theory.work import Progress, Work, stretch

# An event that is expected this often goes unseen about once in 500 million times.
_UNSEEN_EVENTS = 20
# Overdraft that wanders like a random walk grows by a third between the halves of an episode.
_UNSETTLED_SHARE = 0.1
_MOST_OUTSIDE_LAPS = 0.5
# What a chain's cut-off and its dropped tails can hide, as a share of a usual budget.
_UNSEEN_BY_CHAINS = 1e-20
# A chain that needs more than a simulation's few seconds is not worth the wait.
_WORK_FOR_A_CHAIN = 4e9


def check_agent(
    agent: Agent, env: EnvLike, seed: int = 0, on_progress: Progress | None = None
) -> Check:
    """Return the verdict on one of our agents in an unwrapped env: exact if that is quick."""
    task, (measuring, judging) = task_of(env), (stretch(on_progress, part, 2) for part in range(2))
    solve = partial(steady_state, StationaryPolicy.of(agent), task)
    if exact := check_exactly(solve, task, measuring, judging):
        return exact
    simulate = partial(score, warmup=default_warmup(task), seed=seed, control_variates=True)
    return check_report(simulate(AgentPolicy(agent), env, on_progress=measuring), judging)


def check_exactly(
    solve: Callable[[Work], SteadyState],
    task: Task,
    solving: Progress | None = None,
    judging: Progress | None = None,
) -> Check | None:
    """Return the verdict on the steady state that `solve` finds, or None if it refuses."""
    try:
        steady = solve(Work(_WORK_FOR_A_CHAIN, solving))
    except InputError:
        return None
    gap = Estimate(steady.gap, 0) if steady.stable else None
    overdraft, unseen = Estimate(steady.overdraft, 0), _UNSEEN_BY_CHAINS * usual_worth(task)
    unsettled = "" if steady.stable else "the policy is unstable: its overdraft keeps growing"
    return judge(task, gap, overdraft, "exact", unsettled, unseen, judging)


def check_report(report: Report, on_progress: Progress | None = None) -> Check:
    """The verdict on a simulation."""
    gap, carried_over = report.gap, report.carried_over
    if gap and carried_over and not report.control_variates:
        gap = Estimate.of(np.add(gap.samples, carried_over.samples))
    figures = gap, report.overdraft, "simulated", _unsettled(report), _unseen_gap(report)
    return replace(judge(report.task, *figures, on_progress), calling=report.calling)


def check_figures(env: EnvLike, gap: Estimate | float, overdraft: Estimate | float) -> Check:
    """Judge a steady `gap` and `overdraft` that were found elsewhere, for `env`'s settings.

    Returns a `Check`, with the verdict.
    """
    return judge(
        task_of(env), _as_estimate("gap", gap), _as_estimate("overdraft", overdraft), "given"
    )


def _unsettled(report: Report) -> str:
    """Why the measured cycles are not a steady state, or nothing if they may be."""
    if _share_outside_laps(report) > _MOST_OUTSIDE_LAPS:
        return "the measured cycles are too few to stand for the long run of the schedule"
    queue = report.task.model.queue
    change, material = report.overdraft_growth, _UNSETTLED_SHARE * report.overdraft.mean
    least, most = change.interval(0.99)
    if least > 0 and change.mean > material:
        return (
            f"the policy is unstable, or has not settled in this many cycles: its {queue} keeps "
            "growing"
        )
    # Overdraft that is paid off within a few cycles hardly shows in the halves' means.
    carried_over, measured = report.carried_over, report.cycles - report.warmup
    price = Valuation(report.task.scenario, report.task.model).typical_price
    is_paid_off = (
        carried_over is not None
        and carried_over.interval(0.9999)[0] > 0
        and carried_over.mean * measured > material * price
    )
    if is_paid_off and report.task.model.owes_service:
        return f"the policy has not settled: its {queue} grows through the measured cycles"
    if is_paid_off or (most < 0 and -change.mean > material):
        return f"the policy has not settled: its {queue} drains through the measured cycles"
    return ""


def _unseen_gap(report: Report) -> float:
    """The most that events too rare to have been seen can add to the gap.

    A rare cycle may leave every budget unused. A rare click may bring overdraft that no figure
    shows. But a policy that turns such clicks away would have played just the same, with a gap
    that is larger by their value, so the limits need only hold at that larger gap.
    The floors say nothing of cycles outside a schedule's whole laps, so each counts as one more.
    """
    task, market = report.task, report.task.scenario
    best_page = np.sort(task.model.click_values(market))[-market.num_slots :].sum()
    budgets = Valuation(market, task.model).typical_prices @ task.contracts
    most_lost = max(budgets, report.optimum or 0) + market.queries_per_arrival * best_page
    unseen = _UNSEEN_EVENTS / (report.episodes * (report.cycles - report.warmup))
    return float((unseen + _share_outside_laps(report)) * most_lost)


def _share_outside_laps(report: Report) -> float:
    """The share of the measured cycles that is left over from whole laps of the schedule.

    Where a schedule does not repeat, those are the cycles before its last entry.
    """
    if (drift := report.task.scenario.drift) is None:
        return 0.0
    in_long_run = max(report.cycles - max(report.warmup, drift.lap.start), 0)
    return 1 - (in_long_run - in_long_run % len(drift.lap)) / (report.cycles - report.warmup)


def _as_estimate(name: str, given: Estimate | float) -> Estimate:
    if not isinstance(given, Estimate):
        return Estimate(number(name, given, -math.inf), 0)
    number(name, given.mean, -math.inf)
    if not math.isnan(given.stderr):  # which is how one episode says that it has no error
        number(f"the standard error of {name}", given.stderr)
    return given
