"""The check: find a policy's gap and overdraft, exactly or by simulation, and judge them."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ads_gym._checks import number
from ads_gym.agents.base import AgentLike, is_built_in
from ads_gym.envs.adapter import EnvLike, task_of
from ads_gym.errors import InputError, no_effect
from ads_gym.evaluation.checks.exact import steady_state
from ads_gym.evaluation.checks.verdict import Check, judge, usual_worth
from ads_gym.evaluation.control_variates import is_unearned
from ads_gym.evaluation.defaults import default_warmup
from ads_gym.evaluation.outside.driver import Driver
from ads_gym.evaluation.outside.entrant import as_entrant
from ads_gym.evaluation.playing import require_fit
from ads_gym.evaluation.report import Report
from ads_gym.evaluation.rollout import evaluate
from ads_gym.evaluation.statistics import Estimate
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
    wrappers of the user's. Otherwise `evaluate` is run with control variates, and with `episodes`,
    `warmup` and `seed`; the warm-up is by default a fifth of each episode. `on_progress` is called
    now and then with the share of the work that is done. Returns a `Check`, with the verdict.
    """
    task, exact = task_of(env), None
    entrant = as_entrant(agent, env)
    require_fit(entrant.agent, task)
    effort = {"episodes": episodes, "warmup": warmup, "seed": seed or None}
    measuring, judging = (stretch(on_progress, part, 2) for part in range(2))
    if report is None:
        warmup = default_warmup(task) if warmup is None else warmup
        effort_given: dict[str, Any] = {"episodes": episodes, "warmup": warmup, "seed": seed}
        simulate = partial(
            evaluate, entrant, env, **effort_given, control_variates=True, on_progress=measuring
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
    overdraft, unseen = Estimate(steady.overdraft, 0), _UNSEEN_BY_CHAINS * usual_worth(task)
    unsettled = "" if steady.stable else "the policy is unstable: its overdraft keeps growing"
    return judge(task, gap, overdraft, "exact", unsettled, unseen, judging)


def check_report(report: Report, on_progress: Progress | None = None) -> Check:
    """The verdict on a simulation."""
    gap, carried_over = report.gap, report.carried_over
    if gap and carried_over and not report.control_variates and is_unearned(carried_over):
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
