"""Means with standard errors, and separate seeds for tuning, training and scoring."""

import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import ROUND_FLOOR, Context
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ads_gym._checks import whole_number
from ads_gym.errors import InputError


@dataclass(frozen=True)
class Estimate:
    """A mean over independent episodes, with its standard error.

    Subtracting two estimates from the same episodes gives their paired difference. An estimate is
    printed without ± if it is exact or all episodes gave the same value, as in a replayed log with
    certain clicks. That says nothing about how it would vary on other traffic.

    Attributes:
        mean: The mean.
        stderr: The standard error of the mean. It is NaN for a single episode.
        samples: The value in each episode. It is empty for an exact figure.
    """

    mean: float
    stderr: float
    samples: tuple[float, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, samples: np.ndarray) -> "Estimate":
        """Return the mean of independent samples, with its standard error.

        Args:
            samples: A one-dimensional array of values.
        """
        count = len(samples)
        stderr = samples.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
        return cls(float(samples.mean()), float(stderr), tuple(samples.tolist()))

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for the mean.

        Args:
            confidence: The confidence level.

        Returns:
            The ends of Student's t interval, or of the normal interval if there are no samples.
        """
        from scipy.special import ndtri, stdtrit

        level = (1 + confidence) / 2
        quantile = stdtrit(len(self.samples) - 1, level) if self.samples else ndtri(level)
        return float(self.mean - quantile * self.stderr), float(self.mean + quantile * self.stderr)

    def __sub__(self, other: "Estimate") -> "Estimate":
        """Return the paired difference, taken episode by episode."""
        if not self.samples or len(self.samples) != len(other.samples):
            raise InputError(
                "a paired difference needs the same episodes on both sides, "
                f"got {len(self.samples)} and {len(other.samples)}"
            )
        mine, theirs = samples_by_run(self), samples_by_run(other)
        if len(mine) != len(theirs) and min(len(mine), len(theirs)) > 1:
            raise InputError(
                "a paired difference needs as many runs on both sides, or one on either, "
                f"got {len(mine)} and {len(theirs)}"
            )
        return over_runs(mine - theirs)

    def __str__(self) -> str:
        """Format the error to two significant digits, and the mean to as many decimal places."""
        if not self.stderr > 1e-12 * abs(self.mean):  # it is exact, or has no error to show
            return f"{self.mean:.7g}"
        decimals = max(1 - math.floor(math.log10(self.stderr)), 0)
        return f"{self.mean:.{decimals}f} ± {self.stderr:.{decimals}f}"

    def to_dict(self) -> dict[str, float]:
        """Return the mean and the standard error, by name."""
        return {"mean": self.mean, "stderr": self.stderr}


class Variance(NamedTuple):
    """One source of randomness's contribution to the variance of a mean."""

    value: float
    degrees_of_freedom: int


def half_width(variances: Iterable[Variance], confidence: float = 0.95) -> float:
    """Return half the width of an interval for a mean with several sources of chance.

    Each source gets its own t quantile, which is Banerjee's interval. It errs on the wide side,
    where Welch's is too narrow whenever a few runs happen to agree.
    """
    from scipy.special import stdtrit

    level = (1 + confidence) / 2
    return math.sqrt(sum(stdtrit(freedom, level) ** 2 * value for value, freedom in variances))


@dataclass(frozen=True)
class RunsEstimate(Estimate):
    """A mean over several training runs of a method, all scored on the same episodes.

    Its error covers the variation in both. `samples` holds each episode's mean over the runs.
    """

    by_run: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    """Each run's value in each episode."""

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Return an interval for the method's mean, over all runs and all traffic."""
        margin = half_width(_variances(np.array(self.by_run)), confidence)
        return self.mean - margin, self.mean + margin


def over_runs(values: ArrayLike) -> Estimate:
    """Return the mean of (runs, episodes) `values`, with an error that covers both."""
    table = np.asarray(values, dtype=float)
    if len(table) == 1:
        return Estimate.of(table[0])
    stderr = math.sqrt(sum(variance.value for variance in _variances(table)))
    by_episode, by_run = table.mean(axis=0).tolist(), tuple(map(tuple, table.tolist()))
    return RunsEstimate(float(table.mean()), stderr, tuple(by_episode), by_run)


def samples_by_run(estimate: Estimate) -> np.ndarray:
    """Return an estimate's values as (runs, episodes)."""
    return np.array(estimate.by_run if isinstance(estimate, RunsEstimate) else [estimate.samples])


def on_episodes_of(estimate: Estimate, longer: Estimate) -> Estimate:
    """Return `longer` over only the episodes that `estimate` has, which are its first."""
    return over_runs(samples_by_run(longer)[:, : len(estimate.samples)])


def _variances(table: np.ndarray) -> list[Variance]:
    """Those of the episodes' means and of the runs' means.

    Noise that belongs to one run in one episode is in both, so their sum is a little high.
    """
    return [
        Variance(Estimate.of(means).stderr ** 2, len(means) - 1)
        for means in (table.mean(axis=0), table.mean(axis=1))
    ]


def rounded_down(limit: float, digits: int) -> str:
    """Return a proven lower limit as text. Rounding it to the nearest could claim too much."""
    return f"{float(Context(digits, ROUND_FLOOR).create_decimal(repr(float(limit)))):.{digits}g}"


def spread_seed(seed: int, purpose: str) -> int:
    """Return a seed for one purpose, far from all others.

    Replica i gets seed + i, so two seeds that are close would share most of their traffic.
    """
    sequence = np.random.SeedSequence([zlib.crc32(purpose.encode()), whole_number("seed", seed, 0)])
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(2))
