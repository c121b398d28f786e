"""Summary scores, which are geometric means of regret relative to a reference agent's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ads_gym.benchmark.standings import Standing
from ads_gym.scoring.statistics import (
    Estimate,
    Variance,
    half_width,
    on_episodes_of,
    rounded_down,
    samples_by_run,
)


@dataclass(frozen=True)
class Score:
    """One agent's score over several problems. The reference agent scores 1, and lower is better.

    Attributes:
        value: The geometric mean of the ratios of regret. It is None if any problem was skipped, so
            omitting a hard problem can never help.
        interval: A 95% interval that covers the traffic and, if there are several, the training
            runs. It is computed on the log of the score, paired with the reference by episode. It
            allows for problems that share random numbers, and is never narrower than it would be
            for independent problems.
        floor: The same score for the problems' regret floors, if all of them have one.
        problems: The names of the problems that the score covers.
        skipped: The problems on which the agent has no row, or on which a measured regret is not
            positive and so has no logarithm.
    """

    value: float | None
    interval: tuple[float, float] | None
    floor: float | None
    problems: tuple[str, ...]
    skipped: tuple[str, ...]

    def __str__(self) -> str:
        if self.value is None or self.interval is None:
            return f"no score, since it skipped {', '.join(self.skipped)}"
        floor = "" if self.floor is None else f"; the floor is {rounded_down(self.floor, 3)}"
        low, high = self.interval
        return f"{self.value:.3f} (95% interval {low:.3f} to {high:.3f}){floor}"


def score_of(rows: Sequence[Standing], references: Sequence[Standing]) -> Score:
    """Return the score of one agent's `rows`, over the problems of the `references`."""
    regrets = {row.scenario: row.regret for row in rows}
    pairs = {
        row.scenario: (regrets[row.scenario], on_episodes_of(regrets[row.scenario], row.regret))
        for row in references
        if row.scenario in regrets
    }
    scored = {name for name, (own, reference) in pairs.items() if min(own.mean, reference.mean) > 0}
    problems = tuple(row.scenario for row in references)
    floor = floor_score(references)
    if skipped := tuple(name for name in problems if name not in scored):
        return Score(None, None, floor, problems, skipped)
    value = _geometric_mean([own.mean / reference.mean for own, reference in pairs.values()])
    factor = math.exp(half_width(_variances_of_log_score(list(pairs.values()))))
    return Score(value, (value / factor, value * factor), floor, problems, ())


def floor_score(references: Sequence[Standing]) -> float | None:
    """Return the score of the floors in the `references`, or None if one has none."""
    ratios = [
        row.floor / row.regret.mean
        for row in references
        if row.floor is not None and row.regret.mean > 0
    ]
    return _geometric_mean(ratios) if len(ratios) == len(references) else None


def _geometric_mean(ratios: list[float]) -> float:
    return math.prod(ratio ** (1 / len(ratios)) for ratio in ratios)


def _variances_of_log_score(pairs: list[tuple[Estimate, Estimate]]) -> list[Variance]:
    """The variances that the traffic and the runs bring, by the delta method.

    To first order, the log of a ratio of two means moves as the difference of their relative
    changes. Both agents meet the same traffic, so that difference is taken episode by episode.
    """
    relative_differences = [
        samples_by_run(own) / own.mean - samples_by_run(reference) / reference.mean
        for own, reference in pairs
    ]
    by_episode = [differences.mean(axis=0) for differences in relative_differences]
    by_run = [each.mean(axis=1) for each in relative_differences if len(each) > 1]
    sources = [by_episode, by_run] if by_run else [by_episode]
    return [_variance_of_average(samples, len(pairs)) for samples in sources]


def _variance_of_average(samples_by_problem: list[np.ndarray], problems: int) -> Variance:
    """The variance that these samples' means bring to an average over `problems`.

    Problems are not independent: episode j has the same seed in all of them, and run j may be one
    agent throughout. So the deviations of each j are added up across problems before squaring.
    Those of a few runs can cancel by chance, so the problems are never taken to vary less than
    independent ones would.
    """
    counts = [len(samples) for samples in samples_by_problem]
    deviations = np.zeros((len(counts), max(counts)))
    for row, samples, count in zip(deviations, samples_by_problem, counts, strict=True):
        row[:count] = (samples - samples.mean()) / math.sqrt(count * (count - 1))
    paired, independent = np.sum(deviations.sum(axis=0) ** 2), np.sum(deviations**2)
    return Variance(float(max(paired, independent)) / problems**2, min(counts) - 1)
