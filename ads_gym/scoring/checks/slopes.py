"""The slope of overdraft against log(1 / gap), fitted to the checks of a family of agents."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from ads_gym.scoring.checks.verdict import NOT_APPLICABLE, VIOLATED, Check, rounded_up
from ads_gym.scoring.statistics import Estimate, rounded_down
from ads_gym.sim.task import Task
from ads_gym.theory.bounds.paper import papers_bound
from ads_gym.theory.bounds.sharp import sharp_bound
from ads_gym.theory.coverage import by_rates

FORMAT_VERSION = 1
# A point is off the line if it misses by this many of its standard errors, and by this share of the
# range of overdraft besides. Exact points have no error, and no real curve is perfectly straight.
_ERRORS_ALLOWED, _SHARE_ALLOWED = 3, 0.05
# A smooth curve can double its slope within that allowance. So the slopes of the two halves of the
# points must also agree, to within as many standard errors plus this share of the overall slope.
_BEND_ALLOWED = 0.2
# At gaps as small as these, a bound is linear in log(1 / gap) and the log of that.
_TINY_GAPS = (1e-70, 1e-140, 1e-280)


class Points(NamedTuple):
    """Each is (points, 2): log(1 / gap) and overdraft, in order of falling gap."""

    places: np.ndarray
    errors: np.ndarray
    """Standard errors."""


@dataclass(frozen=True)
class LineFit:
    """The least-squares line `overdraft = intercept + slope * log(1 / gap)`.

    Attributes:
        slope: The line's slope.
        interval: A 95% interval for the slope, from the points' standard errors or from their
            scatter, whichever is wider.
        intercept: The line's intercept.
        is_line: Whether the points lie on the line, or None if there are only two.
        decades: The number of powers of ten that the gaps span.
        half_slopes: The slopes over the larger and the smaller half of the gaps, or None if there
            are too few points. With an odd number of points, both halves include the middle one.
    """

    slope: float
    interval: tuple[float, float]
    intercept: float
    is_line: bool | None
    decades: float
    half_slopes: tuple[float, float] | None = None

    def __str__(self) -> str:
        low, high = self.interval
        if f"{low:.3g}" == f"{high:.3g}":
            return f"{self.slope:.3g}"
        return f"{_brief(self.slope)}; {_brief(low)} to {_brief(high)}"

    def label(self) -> str:
        """Return a few words for a plot's legend. A curve gets the slope of each half."""
        if self.is_line is not False:
            return f"slope {self}"
        if self.half_slopes is None:
            return "not a line"
        return "curved: slope {}, then {}".format(*map(_brief, self.half_slopes))


@dataclass(frozen=True)
class Frontier:
    """The checks of a family of agents, and the line that is fitted to them.

    Attributes:
        parameter: The name of the parameter that was varied.
        values: The parameter's values.
        checks: The `Check` for each value.
        fit: The fitted line. It is None unless at least two checks reached a steady state at
            different, measurable gaps.
        bound_slope: The limit of the sharp bound's slope as the gap shrinks. No family's slope can
            stay below it.
        papers_bound_slope: The same for the paper's bound.
    """

    parameter: str
    values: tuple[Any, ...]
    checks: tuple[Check, ...]
    fit: LineFit | None
    bound_slope: float
    papers_bound_slope: float

    @classmethod
    def of(
        cls, task: Task, parameter: str, values: Iterable[Any], checks: Iterable[Check]
    ) -> "Frontier":
        """Return the frontier of `checks`, which were made in `task` at any penalties."""
        market, checks, depths = by_rates(task.scenario), tuple(checks), -np.log(_TINY_GAPS)
        terms = np.column_stack([depths, np.log(depths), np.ones(3)])
        sharp, papers = (
            float(np.linalg.solve(terms, [bound(market, task.model, gap) for gap in _TINY_GAPS])[0])
            for bound in (sharp_bound, papers_bound)
        )
        return cls(parameter, tuple(values), checks, fit_line(points_of(checks)), sharp, papers)

    def to_dict(self) -> dict[str, Any]:
        """Return plain data, as `ads-gym frontier --json` prints it."""
        points = zip(self.values, self.checks, strict=True)
        return {
            "format_version": FORMAT_VERSION,
            "parameter": self.parameter,
            "points": [{"value": value, **check.to_dict()} for value, check in points],
            "fit": self.fit and asdict(self.fit),
            "bound_slope": self.bound_slope,
            "papers_bound_slope": self.papers_bound_slope,
        }

    def __str__(self) -> str:
        rows = [(self.parameter, "gap", "overdraft", "lower bound", "verdict")]
        for value, check in zip(self.values, self.checks, strict=True):
            gap = check.gap if check.gap_limit is None else f"at most {rounded_up(check.gap_limit)}"
            verdict = check.verdict
            if verdict in (NOT_APPLICABLE, VIOLATED):
                verdict += f": {check.reason}"
            if not _is_measured(check):
                verdict += " (left out of the fit)"
            least = "-" if check.least_overdraft is None else rounded_down(check.least_overdraft, 4)
            rows.append((str(value), str(gap or "-"), str(check.overdraft), least, verdict))
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        table = ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        bounds = (
            f"As the gap tends to 0, the sharp bound's slope tends to {_brief(self.bound_slope)}, "
            f"and that of the paper's bound to {_brief(self.papers_bound_slope)}."
        )
        return "\n".join([*table, self._conclusion(), bounds])

    def _conclusion(self) -> str:
        if (fit := self.fit) is None:
            return "There is no slope: fewer than two points have different, measurable gaps."
        low, high = map(_brief, fit.interval)
        interval = "" if low == high else f" (95% interval {low} to {high})"
        slope = (
            f"Over {fit.decades:.1f} decades of gap, the slope of overdraft against log(1 / gap) "
            f"is {_brief(fit.slope)}{interval}."
        )
        if fit.half_slopes:
            larger, smaller = map(_brief, fit.half_slopes)
            slope += f" It is {larger} over the larger gaps and {smaller} over the smaller ones."
        shape = {
            True: "The points are consistent with a line.",
            False: "The points do not lie on a line, so the slope is only an average.",
            None: "Two points cannot show whether the family follows a line.",
        }
        if fit.is_line and not all(map(_is_measured, self.checks)):
            return f"{slope} The fitted points are consistent with a line, but some were left out."
        return f"{slope} {shape[fit.is_line]}"


def points_of(checks: Iterable[Check]) -> Points:
    """Return the points of those checks that have settled, at a gap that can be told from 0."""
    rows = [
        (-math.log(gap.mean), overdraft.mean, gap.stderr / gap.mean, overdraft.stderr)
        for each in filter(_is_measured, checks)
        if (gap := each.gap) and (overdraft := each.overdraft)
    ]
    return Points(*np.hsplit(np.array(sorted(rows)).reshape(-1, 4), 2))


def fit_line(points: Points) -> LineFit | None:
    """Return the line through independent `points`, or None if they have only one gap."""
    (x, y), count = points.places.T, len(points.places)
    if count < 2 or np.ptp(x) <= 1e-9:
        return None
    slope, intercept = map(float, np.polyfit(x, y, 1))
    misses = y - intercept - slope * x
    # An error in log(1 / gap) moves a point off the line by the slope times that error.
    errors = np.hypot(slope * points.errors[:, 0], points.errors[:, 1])
    weights = _slope_weights(x, np.ones(count, bool))
    half_width = Estimate(0, float(np.linalg.norm(weights * errors))).interval()[1]
    is_line, half_slopes = None, None
    if count > 2:
        from scipy.special import stdtrit

        scatter = math.sqrt(misses @ misses / (count - 2) * (weights @ weights))
        half_width = max(half_width, float(stdtrit(count - 2, 0.975)) * scatter)
        is_line = bool((abs(misses) <= _ERRORS_ALLOWED * errors + _SHARE_ALLOWED * np.ptp(y)).all())
        first, last = np.arange(count) <= (count - 1) / 2, np.arange(count) >= (count - 1) / 2
        if min(np.ptp(x[first]), np.ptp(x[last])) > 1e-9:
            early, late = _slope_weights(x, first), _slope_weights(x, last)
            half_slopes = float(early @ y), float(late @ y)
            noise = _ERRORS_ALLOWED * np.linalg.norm((late - early) * errors)
            is_line &= bool(abs((late - early) @ y) <= noise + _BEND_ALLOWED * abs(slope))
    interval, decades = (slope - half_width, slope + half_width), float(np.ptp(x)) / math.log(10)
    return LineFit(slope, interval, intercept, is_line, decades, half_slopes)


def _slope_weights(x: np.ndarray, included: np.ndarray) -> np.ndarray:
    """Return w such that `w @ y` is the least-squares slope through the `included` points."""
    centred = (x - x[included].mean()) * included
    return centred / (centred @ centred)


def _is_measured(check: Check) -> bool:
    """A gap within its own error has no place on a log scale."""
    return check.verdict != NOT_APPLICABLE and bool(check.gap and check.gap.interval()[0] > 0)


def _brief(value: float) -> str:
    return f"{value:.3g}" if abs(value) < 999 else f"{value:,.0f}"
