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
    """One agent's result on one problem."""

    scenario: str
    """The problem's name."""
    agent: str
    knows_rates: bool | None
    """Whether it is given the query rates, or their forecast; None if it does not say."""
    settings: dict[str, Any]
    regret: Estimate
    """With several runs it is their mean, and its error covers the runs as well as the traffic."""
    versus_max_weight: Estimate
    """The paired difference in regret; below 0 is better."""
    floor: float | None
    verdict: str
    """The lower-bound check's; with several runs, the worst of theirs."""
    floor_name: str = ""
    told: str = ""
    """What else it was given, such as tuning or training on this market."""
    calling: str = ""
    """How it was called, as in its report."""
    by_episode: dict[str, list[list[float]]] = field(default_factory=dict, repr=False)
    """Regret, reward, gap and overdraft, each as a list of episodes for each run."""
    verified: bool = True
    """False if the report of any run says that its score is unverified."""
    division: Division = "simulator"
    """Its prior information: "none" about the traffic, the "forecast", or the true "simulator"."""
    benchmark_version: int = VERSION
    """Rows of different versions were scored differently, and cannot be compared."""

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
