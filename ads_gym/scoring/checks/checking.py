"""The check's verdict on a gap and an overdraft that are exact, simulated or given."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ads_gym._checks import number
from ads_gym.agents.base import Agent
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.errors import InputError
from ads_gym.scoring.checks.exact import SteadyState, steady_state
from ads_gym.scoring.checks.long_run import (
    SOLVER_ROUNDING,
    USUAL_PRECISION,
    LongRun,
    is_precise,
    long_run_obstacle,
    long_run_shape,
)
from ads_gym.scoring.checks.verdict import Check, judge, usual_worth
from ads_gym.scoring.defaults import default_warmup
from ads_gym.scoring.policy import AgentPolicy, StationaryPolicy
from ads_gym.scoring.report import Report
from ads_gym.scoring.scores import score
from ads_gym.scoring.statistics import Estimate
from ads_gym.sim.task import Task
from ads_gym.theory.coverage import BOUND, uncovered
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.valuation import Valuation
from ads_gym.theory.work import Progress, Work, stretch

# An event that is expected this often goes unseen about once in 500 million times.
_UNSEEN_EVENTS = 20
# Overdraft that wanders like a random walk grows by a third between the halves of an episode.
_UNSETTLED_SHARE = 0.1
# Beside a small gap, overdraft that moves by this share of itself is enough to mislead.
_DRIFTING_SHARE = 0.01
_MOST_OUTSIDE_LAPS = 0.5
# What a chain's cut-off and its dropped tails can hide, as a share of a usual budget.
_UNSEEN_BY_CHAINS = 1e-20
# A chain that needs more than a simulation's few seconds is not worth the wait.
_WORK_FOR_A_CHAIN = 4e9
_KEEPS_GROWING = (
    "the policy is unstable, or has not settled in this many cycles: its {} keeps growing"
)
_STILL_MOVING = "the queues have not settled in this many cycles"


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
    measured = report.episodes * (report.cycles - report.warmup)
    unseen = _unseen_gap(report.task, report.optimum or 0, measured, _share_outside_laps(report))
    if (unsettled := _unsettled(report)) and not long_run_obstacle(report.task, effort=1):
        unsettled += "; a check with a precision, such as 0.1, simulates for longer"
    figures = _steady_gap(report), report.overdraft, "simulated", unsettled, unseen
    length = _length(report.episodes, report.cycles, report.warmup)
    result = judge(report.task, *figures, on_progress)
    return replace(result, calling=report.calling, simulation=length)


def needs_long_run(report: Report, effort: float) -> bool:
    """Return whether `report` is too short for its gap, and `effort` affords a much longer run."""
    gap = _steady_gap(report)
    if gap is None or long_run_obstacle(report.task, effort):
        return False
    if long_run_shape(report.task, effort)[1] < 2 * report.cycles:
        return False
    is_moving = _unsettled(report) or _drifts_by(report, USUAL_PRECISION * gap.mean)
    return bool(is_moving or not is_precise(gap, USUAL_PRECISION))


def check_long_run(
    run: LongRun, task: Task, precision: float, on_progress: Progress | None = None
) -> Check:
    """Return the verdict on a long run, which sought the gap to this `precision`."""
    replicas, unsettled = len(run.gap.samples), ""
    length = _length(replicas, run.cycles, run.warmup)
    if not run.is_settled:
        unsettled = _KEEPS_GROWING.format(task.model.queue) if run.is_growing else _STILL_MOVING
    elif run.gap.mean and not is_precise(run.gap, precision):
        length += f"; too few to find the gap to within {100 * precision:g}%"
    optimum = optimum_of(task.scenario, task.model).value
    unseen = _unseen_gap(task, optimum, replicas * (run.cycles - run.warmup))
    result = judge(task, run.gap, run.overdraft, "simulated", unsettled, unseen, on_progress)
    return replace(result, calling=run.calling, simulation=length)


def check_figures(env: EnvLike, gap: Estimate | float, overdraft: Estimate | float) -> Check:
    """Compare a gap and an overdraft that were measured elsewhere with the proven limits.

    The figures must describe a steady state. The comparison with the floors allows 0.1% for their
    rounding.

    Args:
        env: The environment that gives the market and the settings.
        gap: The offline optimum minus the mean revenue per cycle. A plain number is taken as exact.
        overdraft: The mean total overdraft. A plain number is taken as exact.

    Returns:
        A `Check`, as from `check`.
    """
    return judge(
        task_of(env), _as_estimate("gap", gap), _as_estimate("overdraft", overdraft), "given"
    )


def _length(episodes: int, cycles: int, warmup: int) -> str:
    return f"{episodes:,} episodes of {cycles:,} cycles, less {warmup:,} of warm-up"


def _steady_gap(report: Report) -> Estimate | None:
    """The gap with the change in the queues taken out, and without the solver's rounding."""
    if report.gap is None:
        return None
    gaps = np.array(report.gap.samples)
    if report.carried_over and not report.control_variates:
        gaps += report.carried_over.samples
    gaps[abs(gaps) <= SOLVER_ROUNDING * abs(report.optimum or 0)] = 0
    return Estimate.of(gaps)


def _drifts_by(report: Report, value: float) -> bool:
    """Whether overdraft surely moves through the measured cycles, by more than `value` a cycle."""
    change, price = report.overdraft_growth, _typical_price(report.task)
    low, high = change.interval(0.999)
    least_change = value / price * (report.cycles - report.warmup) / 2
    material = max(least_change, _DRIFTING_SHARE * report.overdraft.mean)
    return low * high > 0 and abs(change.mean) > material


def _typical_price(task: Task) -> float:
    return Valuation(task.scenario, task.model).typical_price


def _unsettled(report: Report) -> str:
    """Why the measured cycles are not a steady state, or nothing if they may be."""
    if _share_outside_laps(report) > _MOST_OUTSIDE_LAPS:
        return "the measured cycles are too few to stand for the long run of the schedule"
    queue = report.task.model.queue
    change, material = report.overdraft_growth, _UNSETTLED_SHARE * report.overdraft.mean
    least, most = change.interval(0.99)
    if least > 0 and change.mean > material:
        return _KEEPS_GROWING.format(queue)
    # Overdraft that is paid off within a few cycles hardly shows in the halves' means.
    carried_over, measured = report.carried_over, report.cycles - report.warmup
    is_paid_off = (
        carried_over is not None
        and carried_over.interval(0.9999)[0] > 0
        and carried_over.mean * measured > material * _typical_price(report.task)
    )
    if is_paid_off and report.task.model.owes_service:
        return f"the policy has not settled: its {queue} grows through the measured cycles"
    if is_paid_off or (most < 0 and -change.mean > material):
        return f"the policy has not settled: its {queue} drains through the measured cycles"
    gap = _steady_gap(report)
    if gap and not uncovered(report.task, BOUND) and _drifts_by(report, gap.mean):
        return f"{_STILL_MOVING}: each cycle's change in {queue} is larger than the gap"
    return ""


def _unseen_gap(task: Task, optimum: float, cycles: int, outside_laps: float = 0) -> float:
    """The most that events too rare to have been seen in so many `cycles` can add to the gap.

    A rare cycle may leave every budget unused. A rare click may bring overdraft that no figure
    shows. But a policy that turns such clicks away would have played just the same, with a gap
    that is larger by their value, so the limits need only hold at that larger gap.
    The floors say nothing of cycles outside a schedule's whole laps, so each counts as one more.
    """
    market = task.scenario
    best_page = np.sort(task.model.click_values(market))[-market.num_slots :].sum()
    budgets = Valuation(market, task.model).typical_prices @ task.contracts
    most_lost = max(budgets, optimum) + market.queries_per_arrival * best_page
    return float((_UNSEEN_EVENTS / cycles + outside_laps) * most_lost)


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
