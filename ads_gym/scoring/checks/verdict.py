"""Comparing a gap and an overdraft with the limits that hold for every policy."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ads_gym.errors import TooLargeError
from ads_gym.scoring.statistics import Estimate, rounded_down
from ads_gym.sim.task import Task
from ads_gym.theory.bounds.paper import papers_bound
from ads_gym.theory.bounds.sharp import sharp_bound
from ads_gym.theory.coverage import BOUND, FLOOR, by_rates, decides_once, uncovered
from ads_gym.theory.floors.floor import Floor, usual_floor
from ads_gym.theory.floors.overdraft_limits import OverdraftLimits
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.offline.program import require_solvable
from ads_gym.theory.valuation import Valuation
from ads_gym.theory.work import Progress, stretch

FORMAT_VERSION = 1
CONSISTENT, VACUOUS, VIOLATED, NOT_APPLICABLE = (
    "consistent",
    "vacuous",
    "violated",
    "not applicable",
)
# A violation would mean a bug or a wrong theorem, so chance alone must almost never claim one.
_CONFIDENCE = 0.9999
_ROUNDING = 1e-7
# The floors can touch the best policies, so figures that were quoted to four digits need room.
_QUOTING = 1e-3


@dataclass(frozen=True)
class Check:
    """A policy's gap and overdraft, the limits that apply to them, and a verdict.

    The verdict is one of the following:

    - "consistent": A bound or a floor rules something out at this gap, and the policy respects it.
    - "vacuous": No limit rules anything out at this gap.
    - "violated": Overdraft is below a bound, regret is below the floor, or revenue is above the
      optimum, by more than a 99.99% interval. Impossible figures, such as overdraft under hard
      budgets, are also violations.
    - "not applicable": The policy is unstable or not in a steady state, a figure has no standard
      error, the gap is too noisy for any limit, or the theory does not cover the settings.

    Attributes:
        verdict: The verdict.
        reason: The reason for the verdict.
        method: How the figures were obtained, which is "exact", "simulated" or "given".
        gap: The offline optimum minus the mean revenue per cycle, or None if it is unknown.
        overdraft: The mean total overdraft.
        regret: The gap plus the penalty on overdraft.
        bound: The least overdraft that the paper's bound allows at this gap. It is 0 if that bound
            is vacuous, and None if it was not applied.
        sharp_bound: The same for `theory.sharp_overdraft_bound`.
        least_overdraft: The highest limit from both bounds and from the floors at various
            penalties. For a gap within its own error, it is evaluated at the largest likely gap.
        least_overdraft_source: The name of the bound or floor that gives `least_overdraft`.
        floor: The regret floor at the environment's penalty, or None if there is none.
        floor_name: The name of the floor's proof, as in `theory.best_floor`.
        floor_note: The reason why there is no floor, if there is none.
        gap_limit: An upper limit on a simulated gap that is indistinguishable from 0, as when no
            loss was observed. The verdict is then based on this limit.
        sentence: A sentence that compares the policy with the limit, and says if it passes only by
            an allowance for error. It is empty if nothing is ruled out.
        simulation: The length of the simulation, and whether it missed the requested precision.
        calling: How a simulated agent was called, as in its report.
    """

    verdict: str
    reason: str
    method: str
    gap: Estimate | None
    overdraft: Estimate | None
    regret: Estimate | None
    bound: float | None
    floor: float | None
    floor_note: str
    floor_name: str = ""
    sharp_bound: float | None = None
    least_overdraft: float | None = None
    least_overdraft_source: str = ""
    sentence: str = ""
    calling: str = ""
    gap_limit: float | None = None
    simulation: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON-compatible data."""
        plain = {k: v.to_dict() if isinstance(v, Estimate) else v for k, v in vars(self).items()}
        return {"format_version": FORMAT_VERSION, **plain}

    def __str__(self) -> str:
        def at_least(what: str, value: float | None, source: str) -> str | None:
            if value is None:
                return None
            credit = f" ({source})" if source else ""
            return f"{what} is at least {rounded_down(value, 6)}{credit}"

        gap = None if self.gap is None else str(self.gap)
        if self.gap and self.gap_limit is not None:
            seen = "no loss was observed" if _is_lossless(self.gap) else f"measured as {gap}"
            gap = f"at most {rounded_up(self.gap_limit)} ({seen})"
        rows = (
            ("simulated", self.simulation or None),
            ("gap", gap),
            ("overdraft", self.overdraft),
            ("bound", at_least("overdraft", self.bound, "the paper's")),
            ("", at_least("overdraft", self.sharp_bound, "the sharp one")),
            (
                "best limit",
                at_least("overdraft", self.least_overdraft, self.least_overdraft_source),
            ),
            ("regret", self.regret),
            ("floor", at_least("regret", self.floor, self.floor_name) or self.floor_note),
            ("verdict", f"{self.verdict}: {self.reason}"),
        )
        lines = [f"  {label:<11}{value}" for label, value in rows if value is not None]
        title = f"Lower-bound check, per cycle ({self.method}):"
        return "\n".join(filter(None, [title, *lines, self.sentence]))


def floor_of(task: Task, on_progress: Progress | None = None) -> tuple[Floor | None, str]:
    """The regret floor where it holds for these settings, or else why there is none."""
    if outside := uncovered(task, FLOOR):
        return None, f"not proven for {outside}"
    try:
        require_solvable(task.scenario)
    except TooLargeError as error:
        return None, f"the market is too large for it: {error}"
    settings = task.penalty, decides_once(task), task.rule.caps_spend
    return usual_floor(task.scenario, task.model, *settings, on_progress=on_progress), ""


def usual_worth(task: Task) -> float:
    """What a usual budget earns, which is the scale of every tolerance on a gap."""
    return task.scale * Valuation(task.scenario, task.model).typical_price


def judge(
    task: Task,
    gap: Estimate | None,
    overdraft: Estimate,
    method: str,
    unsettled: str = "",
    unseen_gap: float = 0,
    on_progress: Progress | None = None,
) -> Check:
    """The verdict on a `gap` and an `overdraft` that were found by `method`.

    `unsettled` says why they are not a steady state, if they are not. `unseen_gap` is the most that
    `method` may have missed, beyond the gap's own error.
    """
    floor, note = floor_of(task, stretch(on_progress, 0, 2))
    regret = None if gap is None else _regret(gap, overdraft, task.penalty)
    value, name = floor or (None, "")
    known = Check(NOT_APPLICABLE, "", method, gap, overdraft, regret, None, value, note, name)

    if outside := uncovered(task, FLOOR):
        return replace(known, reason=f"the bound is not proven for {outside}")
    if unsettled:
        return replace(known, reason=unsettled)
    if gap is None or regret is None or floor is None:
        return replace(known, reason="the optimum is too large to solve, so the gap is unknown")
    for name, figure in (("gap", gap), ("overdraft", overdraft)):
        if math.isnan(figure.stderr):
            return replace(known, reason=f"one episode gives no error for the {name}")
    if impossible := _impossibility(task, gap, overdraft, unseen_gap):
        return replace(known, verdict=VIOLATED, reason=impossible)

    # Every limit falls as the gap grows, so the largest likely gap gives the policy every benefit.
    most_gap = gap.interval(_CONFIDENCE)[1] + unseen_gap
    slack = _QUOTING if method == "given" else _ROUNDING
    below_floor = regret.interval(_CONFIDENCE)[1] + unseen_gap < floor.value * (1 - slack)
    if uncovered(task, BOUND):
        result = _by_floor_alone(known, task, regret, floor)
    else:
        limits = OverdraftLimits(task.scenario, decides_once(task), model=task.model)
        limits.add(task.penalty, floor)
        figures = gap, overdraft, most_gap, unseen_gap
        result = _with_overdraft(known, task, limits, *figures, stretch(on_progress, 1, 2))
        if result.verdict != VIOLATED and not below_floor:
            surest = limits.from_floors(most_gap * (1 + slack))
            if overdraft.interval(_CONFIDENCE)[1] < surest.value * (1 - slack):
                reason = f"overdraft is below what {surest.name} allows"
                result = replace(result, verdict=VIOLATED, reason=reason)
    if most_gap < -_ROUNDING * usual_worth(task):
        return replace(
            result, verdict=VIOLATED, reason=f"{task.model.aim} is above the offline optimum"
        )
    if below_floor and result.verdict != VIOLATED:
        return replace(result, verdict=VIOLATED, reason="regret is below the floor")
    return _with_any_excuse(result, regret if uncovered(task, BOUND) else overdraft)


def _impossibility(task: Task, gap: Estimate, overdraft: Estimate, unseen_gap: float) -> str:
    """Why no policy at all could have these figures, or nothing."""
    if overdraft.interval(_CONFIDENCE)[1] < 0:
        return "overdraft is below 0"
    if task.rule.caps_spend and overdraft.mean != 0:
        return "hard budgets allow no overdraft"
    optimum = optimum_of(task.scenario, task.model).value
    if gap.interval(_CONFIDENCE)[0] > optimum * (1 + _QUOTING) + unseen_gap:
        return f"the gap is above the offline optimum, so {task.model.aim} is below 0"
    return ""


def _with_any_excuse(result: Check, figure: Estimate) -> Check:
    """Explain why there is no violation, if the sentence shows a `figure` below its limit."""
    limit = result.floor if result.least_overdraft is None else result.least_overdraft
    if result.verdict == VIOLATED or not result.sentence or not limit:
        return result
    if float(_brief(figure).split()[0]) >= float(rounded_down(limit, 4)):
        return result
    excuse = {
        "simulated": "the figures' errors, and events too rare to have been seen, can explain",
        "given": "the figures' errors and their rounding can explain",
        "exact": "rounding can explain",
    }[result.method]
    return replace(result, sentence=f"{result.sentence} That is less, by no more than {excuse}.")


def _by_floor_alone(known: Check, task: Task, regret: Estimate, floor: Floor) -> Check:
    """Under hard budgets, moving traffic or requirements, the floor is the only limit."""
    if not floor.value:
        return replace(known, verdict=VACUOUS, reason="the floor rules nothing out")
    claim = "No policy can have less regret"
    if task.rule.caps_spend:  # where the regret is the gap
        claim = "Under hard budgets, no policy can have a smaller gap"
    sentence = f"{claim} than {rounded_down(floor.value, 4)}, and this one has {_brief(regret)}."
    return replace(known, verdict=CONSISTENT, reason="regret respects the floor", sentence=sentence)


def _with_overdraft(
    known: Check,
    task: Task,
    limits: OverdraftLimits,
    gap: Estimate,
    overdraft: Estimate,
    most_gap: float,
    unseen_gap: float,
    on_progress: Progress | None,
) -> Check:
    """The verdict of the two bounds, and the best limit of all."""
    market, simulated = by_rates(task.scenario), known.method == "simulated"
    resolved = (gap.stderr == 0 and not simulated) or gap.interval()[0] > 1e-12 * usual_worth(task)
    judged_gap = max(gap.mean if resolved else most_gap, 0 if simulated else unseen_gap, 0)
    if most_gap >= 0:
        limits.explore(judged_gap, on_progress)
    least, source = limits.at(judged_gap)
    result = replace(known, least_overdraft=least, least_overdraft_source=source)
    if simulated and not resolved and most_gap > 0:
        result = replace(result, gap_limit=most_gap)
    if least > 0:
        where = "this gap" if resolved else f"any gap up to {rounded_down(most_gap, 2)}"
        sentence = (
            f"At {where}, no policy can hold less overdraft than {rounded_down(least, 4)}, "
            f"and this one holds {_brief(overdraft)}."
        )
        result = replace(result, sentence=sentence)
    if resolved:
        sharp = sharp_bound(market, task.model, judged_gap)
        result = replace(
            result, bound=papers_bound(market, task.model, judged_gap), sharp_bound=sharp
        )

    if resolved or most_gap > 0:
        papers = papers_bound(market, task.model, max(most_gap, 0))
        surest = max(papers, sharp_bound(market, task.model, max(most_gap, 0)))
        if overdraft.interval(_CONFIDENCE)[1] < surest:
            reason = "overdraft is below the bound"
            return replace(result, verdict=VIOLATED, reason=reason, bound=result.bound or papers)
    above_floor = "; regret respects the floor" if known.floor else ""
    # A simulation's own spread, and its allowance for unseen cycles, make its largest gap safe.
    if least > 0 and (resolved or simulated):
        return replace(
            result, verdict=CONSISTENT, reason=f"overdraft respects the bound{above_floor}"
        )
    if not resolved and not _is_lossless(gap):
        return replace(result, reason=f"the gap is within its own error{above_floor}")
    reason = f"at this gap the bound rules nothing out, nor does any floor{above_floor}"
    return replace(result, verdict=VACUOUS, reason=reason)


def _is_lossless(gap: Estimate) -> bool:
    """Whether it was simulated, and no episode lost anything."""
    return bool(gap.samples) and not any(gap.samples)


def rounded_up(limit: float) -> str:
    """Return an upper limit as text, to two digits."""
    return rounded_down(-limit, 2).removeprefix("-")


def _brief(figure: Estimate) -> str:
    return str(figure) if figure.stderr else f"{figure.mean:.4g}"


def _regret(gap: Estimate, overdraft: Estimate, penalty: float) -> Estimate:
    if gap.samples and len(gap.samples) == len(overdraft.samples):
        return Estimate.of(np.add(gap.samples, np.multiply(penalty, overdraft.samples)))
    # With the correlation unknown, the sum of the errors is the safe choice.
    return Estimate(gap.mean + penalty * overdraft.mean, gap.stderr + penalty * overdraft.stderr)
