"""Non-stationary traffic: true query rates that vary around the forecast that agents are given."""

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
    """A model of how a market's true query rates vary from cycle to cycle.

    The true rates are the market's `query_rates`, which are the forecast, multiplied by three
    factors: one from a fixed schedule, one from a hidden regime, and a random level. An entry of
    `schedule` or `regimes` is one number for all keywords, or a list with one for each keyword. A
    `Scenario` refuses a drift that could make its rates sum to more than 1.

    The traffic depends only on the seed, so agents with the same seed see the same traffic.

    Args:
        schedule: Factors that apply in turn, such as seven for the days of the week.
        lasts: The number of cycles for which each entry of the schedule applies.
        repeats: Whether the schedule starts again at its end. If not, its last entry applies from
            then on.
        regimes: The factors of a hidden Markov chain's states. An episode starts in a regime that
            is drawn uniformly.
        mean_stay: The mean number of cycles in a regime, at least 2. In each cycle, the chain moves
            to another regime with probability `1 / mean_stay`.
        noise: The standard deviation of the level's logarithm, at most 2. Each cycle draws its
            level independently from 64 quantiles of a log-normal distribution, scaled to mean 1.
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
        """The equally likely values of the random level, in increasing order."""
        count = _NOISE_LEVELS if self.noise else 1
        points = [NormalDist().inv_cdf((index + 0.5) / count) for index in range(count)]
        levels = np.exp(self.noise * np.array(points))
        return levels / levels.mean()

    @property
    def num_states(self) -> int:
        """The number of traffic states, which are the pairs of a schedule entry and a regime.

        State `s` has the entry `s // len(regimes)` and the regime `s % len(regimes)`.
        """
        return len(self.schedule) * len(self.regimes)

    @property
    def redraw_chance(self) -> float:
        """The probability per cycle that the regime is redrawn, possibly with the same result."""
        return len(self.regimes) / max(len(self.regimes) - 1, 1) / self.mean_stay

    @property
    def regime_chain(self) -> np.ndarray:
        """The transition matrix of the regimes, with a row for each current regime."""
        count = len(self.regimes)
        return (1 - self.redraw_chance) * np.eye(count) + self.redraw_chance / count

    @property
    def lap(self) -> range:
        """A range of cycles that covers one period of the schedule's long-run pattern."""
        count = len(self.schedule)
        if self.repeats and count > 1:
            return range(count * self.lasts)
        return range((count - 1) * self.lasts, (count - 1) * self.lasts + 1)

    def entries(self, cycles: range) -> np.ndarray:
        """Return the index of the schedule entry that applies in each of `cycles`."""
        count, entries = len(self.schedule), np.arange(cycles.start, cycles.stop) // self.lasts
        return entries % count if self.repeats else entries.clip(max=count - 1)

    def factors(self, keywords: int) -> np.ndarray:
        """Return the factor on each keyword's rate in each traffic state.

        Args:
            keywords: The number of keywords in the market.

        Returns:
            An array of shape `(len(schedule), len(regimes), keywords)`.
        """
        tables = {}
        for field in ("schedule", "regimes"):
            if any(np.size(each) not in (1, keywords) for each in getattr(self, field)):
                raise InputError(f"each factor of {field} must be 1 number or {keywords} numbers")
            tables[field] = np.array([np.broadcast_to(f, keywords) for f in getattr(self, field)])
        return tables["schedule"][:, None] * tables["regimes"]

    def mean_factors(self, keywords: int, cycles: range | None = None) -> np.ndarray:
        """Return the expected factor on each keyword's rate.

        Args:
            keywords: The number of keywords in the market.
            cycles: The cycles to average over. By default, the long run.
        """
        count = len(self.schedule)
        if cycles is None and self.repeats:
            entries = np.arange(count)  # all entries last equally long
        else:
            entries = self.entries(self.lap if cycles is None else cycles)
        times_in_force = np.bincount(entries, minlength=count)
        return times_in_force @ self.factors(keywords).mean(axis=1) / len(entries)

    def rates_by_state(self, forecast: np.ndarray, level: float = 1.0) -> np.ndarray:
        """Return the true query rates in each traffic state.

        Args:
            forecast: The forecast rates, with shape `(periods, keywords)`.
            level: The value of the random level.

        Returns:
            An array of shape `(num_states, periods, keywords)`.
        """
        factors = self.factors(forecast.shape[1]).reshape(self.num_states, 1, -1)
        return factors * level * forecast


def checked_drift(drift: Any, rates: np.ndarray, has_log: bool) -> Drift | None:
    """Return `drift`, once it is known to keep every time slot's rates at a sum of at most 1."""
    if drift is None:
        return None
    if not isinstance(drift, Drift):
        raise InputError(f"drift must be a Drift or None, got {brief(drift)}")
    if has_log:
        raise InputError("drift changes query_rates, so it does not go with a query_log")
    require_within("query rates", rates.size * drift.num_states)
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
