"""A leaderboard's rows, as a table and as stored data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ads_gym._text import markdown_text
from ads_gym.evaluation.statistics import Estimate, rounded_down
from ads_gym.experiments import benchmark

FORMAT_VERSION = 1
REFERENCE = "max-weight"
_HEADER = (
    *("Scenario", "Agent", "Knows rates", "Also told"),
    *("Regret", "Less max-weight's", "Floor", "Verdict"),
)


@dataclass(frozen=True)
class Standing:
    scenario: str
    agent: str
    knows_rates: bool | None
    """Whether it is given the query rates, or their forecast; None if it does not say."""
    settings: dict[str, Any]
    regret: Estimate
    versus_max_weight: Estimate
    """The paired difference in regret; below 0 is better."""
    floor: float | None
    verdict: str
    floor_name: str = ""
    told: str = ""
    """What else it was given, such as tuning or training on this market."""
    calling: str = ""
    """How it was called, as in its report."""

    def to_dict(self) -> dict[str, Any]:
        return {k: v.to_dict() if isinstance(v, Estimate) else v for k, v in vars(self).items()}

    def to_stored(self) -> dict[str, Any]:
        """With each episode's figures, which paired differences need."""
        return {k: v.samples if isinstance(v, Estimate) else v for k, v in vars(self).items()}

    @classmethod
    def from_stored(cls, row: dict[str, Any]) -> "Standing":
        figures: dict[str, Any] = {
            k: Estimate.of(np.array(row[k])) for k in ("regret", "versus_max_weight")
        }
        return cls(**row | figures)


@dataclass(frozen=True)
class Leaderboard:
    standings: list[Standing]
    left_out: dict[tuple[str, str], str]
    """Why an agent does not fit a scenario."""
    version: int = benchmark.VERSION
    """The benchmark's."""

    def __str__(self) -> str:
        """A Markdown table. An agent that was left out has the reason in place of a verdict."""
        rows = [
            (
                each.scenario,
                each.agent,
                {True: "yes", False: "no", None: "not stated"}[each.knows_rates],
                each.told,
                _with_interval(each.regret),
                "" if each.agent == REFERENCE else _with_interval(each.versus_max_weight),
                "none"
                if each.floor is None
                else f"{rounded_down(each.floor, 3)} ({each.floor_name})",
                each.verdict,
            )
            for each in self.standings
        ]
        rows += [
            (*who, "", "", "", "", "", f"left out: {why}") for who, why in self.left_out.items()
        ]
        order = list(dict.fromkeys(row[0] for row in rows))
        lines = [
            _HEADER,
            ["---"] * len(_HEADER),
            *sorted(rows, key=lambda row: order.index(row[0])),
        ]
        return "\n".join(f"| {' | '.join(map(markdown_text, cells))} |" for cells in lines)

    def to_dict(self) -> dict[str, Any]:
        left_out = [{"scenario": s, "agent": a, "reason": r} for (s, a), r in self.left_out.items()]
        versions = {"format_version": FORMAT_VERSION, "benchmark_version": self.version}
        return versions | {"standings": [s.to_dict() for s in self.standings], "left_out": left_out}


def _with_interval(estimate: Estimate) -> str:
    """The mean, and half the width of its 95% interval."""
    return str(Estimate(estimate.mean, estimate.interval()[1] - estimate.mean))
