"""A leaderboard's row, and the forms in which it is printed as JSON and stored."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np

from ads_gym.adapters.entry import Division
from ads_gym.benchmark.problems import VERSION
from ads_gym.scoring.statistics import Estimate, over_runs, samples_by_run

FORMAT_VERSION = 2
"""Of a stored row. Version 1 has no division, and is from version 1 of the benchmark."""
REFERENCE = "max-weight"
"""The agent that runs, tuned, on every problem, and with which all others are compared."""
BEST_RULE = "best-rule"
"""Stands for each problem's frozen reference rule, which is the best that we ship for it."""
DIVISIONS = get_args(Division)
TRAINED_ON = {
    "none": "on made-up traffic",
    "forecast": "on the believed market",
    "simulator": "on the true simulator",
}
_VERSION_1: dict[str, Any] = {"benchmark_version": 1}
_ESTIMATES = ("regret", "versus_max_weight")


@dataclass(frozen=True)
class Standing:
    """One agent's result on one problem, which is one row of the leaderboard.

    Attributes:
        scenario: The problem's name.
        agent: The agent's name.
        knows_rates: Whether the agent is given the query rates or their forecast, or None if this
            was not declared.
        settings: A rule's tuned settings, or a built-in learner's training steps and seconds.
        regret: The mean regret. With several runs, its error covers both the runs and the traffic.
        versus_max_weight: The agent's regret minus tuned max-weight's, paired by episode.
        floor: The problem's regret floor, if it has one.
        verdict: The verdict of the lower-bound check. With several runs, it is the worst one.
        floor_name: The name of the floor's proof.
        told: Any other prior information, such as tuning or training on this market.
        calling: How the agent was called, as in its report.
        by_episode: The regret, reward, gap and overdraft, each indexed by run and then by episode.
        verified: False if the score of any run is unverified.
        division: The agent's prior information, which is "none", "forecast" or "simulator".
        benchmark_version: The benchmark's version. Rows of different versions are not comparable.
    """

    scenario: str
    agent: str
    knows_rates: bool | None
    settings: dict[str, Any]
    regret: Estimate
    versus_max_weight: Estimate
    floor: float | None
    verdict: str
    floor_name: str = ""
    told: str = ""
    calling: str = ""
    by_episode: dict[str, list[list[float]]] = field(default_factory=dict, repr=False)
    verified: bool = True
    division: Division = "simulator"
    benchmark_version: int = VERSION

    @property
    def runs(self) -> int:
        """How many runs of the method the row covers."""
        return len(samples_by_run(self.regret))

    def to_dict(self) -> dict[str, Any]:
        """Return the row for `--json`."""
        estimates = {
            name: estimate.to_dict() | {"interval": estimate.interval()}
            for name, estimate in self._estimates().items()
        }
        return vars(self) | estimates | {"runs": self.runs}

    def to_stored(self) -> dict[str, Any]:
        """Return the row for a file. An estimate is its episodes, listed by run if need be."""
        episodes = {
            name: estimate.samples if self.runs == 1 else samples_by_run(estimate).tolist()
            for name, estimate in self._estimates().items()
        }
        return vars(self) | episodes

    @classmethod
    def from_stored(cls, row: dict[str, Any]) -> "Standing":
        """Return the row that `to_stored` was given, in this release or an earlier one."""
        estimates: dict[str, Any] = {
            name: over_runs(np.atleast_2d(row[name])) for name in _ESTIMATES
        }
        return cls(**_VERSION_1 | row | estimates)

    def _estimates(self) -> dict[str, Estimate]:
        return {name: getattr(self, name) for name in _ESTIMATES}


def division_of(rows: Iterable[Standing]) -> str:
    """Return the division of a score over these rows: the most prior information that any had."""
    return max((row.division for row in rows), key=DIVISIONS.index, default="")
