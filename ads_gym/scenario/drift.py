"""Traffic that moves from cycle to cycle, away from the forecast that agents are given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from ads_gym._checks import brief, number, numbers, whole_number
from ads_gym._limits import require_within
from ads_gym.errors import InputError

Factors = Sequence[float | Sequence[float]]
# The noise takes this many values. They are few, so that the highest is only 2.4 standard
# deviations up, and a market's query rates can be multiplied by it and still sum to at most 1.
_NOISE_LEVELS = 64


@dataclass(frozen=True)
class Drift:
    """A cycle's true query rates: the forecast x the schedule's factor x the regime's x a level.

    A factor is one number for all keywords, or a list with one for each.

    Args:
        schedule: factors that come in turn, such as seven for the days of the week.
        lasts: the cycles for which each of the schedule's factors holds.
        repeats: whether the schedule starts again. If not, its last factor holds for good.
        regimes: factors of which one holds at a time. An episode starts in any, with equal chances.
        mean_stay: the mean number of cycles before the regime switches to another, at random.
        noise: the standard deviation of the log of the level, a log-normal factor with mean 1 that
            is drawn anew for each cycle.
    """

    schedule: Factors = (1.0,)
    lasts: int = 1
    repeats: bool = True
    regimes: Factors = (1.0,)
    mean_stay: float = 200.0
    noise: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.repeats, bool):
            raise InputError(f"repeats must be True or False, got {self.repeats!r}")
        self.__dict__.update(
            schedule=_checked_factors("schedule", self.schedule),
            lasts=whole_number("lasts", self.lasts),
            regimes=_checked_factors("regimes", self.regimes),
            mean_stay=number("mean_stay", self.mean_stay, 2, 1e12),
            noise=number("noise", self.noise, 0, 2),
        )

    @property
    def levels(self) -> np.ndarray:
        """The noise's equally likely factors, in rising order: quantiles of a log-normal."""
        count = _NOISE_LEVELS if self.noise else 1
        points = [NormalDist().inv_cdf((index + 0.5) / count) for index in range(count)]
        levels = np.exp(self.noise * np.array(points))
        return levels / levels.mean()

    def factors(self, keywords: int) -> np.ndarray:
        """Return the factor on each keyword's rate, with shape (schedule, regimes, keywords).

        An entry of the schedule and a regime together are called a traffic state.
        """
        tables = {}
        for field in ("schedule", "regimes"):
            if any(np.size(each) not in (1, keywords) for each in getattr(self, field)):
                raise InputError(f"each factor of {field} must be 1 number or {keywords} numbers")
            tables[field] = np.array([np.broadcast_to(f, keywords) for f in getattr(self, field)])
        return tables["schedule"][:, None] * tables["regimes"]

    def mean_factors(self, keywords: int, cycles: range | None = None) -> np.ndarray:
        """Return each keyword's expected factor, over some `cycles` or in the long run."""
        schedule_entries = np.arange(len(self.schedule))
        if cycles is not None:
            schedule_entries = np.arange(cycles.start, cycles.stop) // self.lasts
            schedule_entries = (
                schedule_entries % len(self.schedule) if self.repeats else schedule_entries
            )
        elif not self.repeats:
            schedule_entries = schedule_entries[-1:]
        times_in_force = np.bincount(
            schedule_entries.clip(max=len(self.schedule) - 1), minlength=len(self.schedule)
        )
        return times_in_force @ self.factors(keywords).mean(axis=1) / len(schedule_entries)


def checked_drift(drift: Any, rates: np.ndarray, has_log: bool) -> Drift | None:
    """Return `drift`, once it is known to keep every time slot's rates at a sum of at most 1."""
    if drift is None:
        return None
    if not isinstance(drift, Drift):
        raise InputError(f"drift must be a Drift or None, got {brief(drift)}")
    if has_log:
        raise InputError("drift changes query_rates, so it does not go with a query_log")
    require_within("query rates", rates.size * len(drift.schedule) * len(drift.regimes))
    busiest = (drift.factors(rates.shape[1]) @ rates.T).max() * drift.levels[-1]
    if busiest > 1 + 1e-7:
        raise InputError(
            f"with this drift the query rates can sum to {busiest:.4g}, and a time slot brings at "
            f"most one arrival; multiply cycle_length by {math.ceil(busiest)}, and divide "
            "query_rates by it"
        )
    return drift


def _checked_factors(field: str, factors: Any) -> tuple:
    """Return the factors as a tuple of numbers and tuples, so that a `Drift` is hashable."""
    if isinstance(factors, str) or not hasattr(factors, "__len__") or len(factors) == 0:
        raise InputError(f"{field} must list at least one factor, got {brief(factors)}")
    arrays = [numbers(f"{field}[{index}]", each) for index, each in enumerate(factors)]
    if any(each.ndim > 1 or each.size == 0 for each in arrays):
        raise InputError(f"each factor of {field} must be a number or a list, got {brief(factors)}")
    return tuple(each.item() if each.size == 1 else tuple(each.tolist()) for each in arrays)
