"""What an evaluation measured."""

from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any

import numpy as np

from ads_gym.errors import InputError
from ads_gym.scoring.clients import ClientResults
from ads_gym.scoring.statistics import Estimate
from ads_gym.sim.task import Task

FORMAT_VERSION = 1
UNVERIFIED = (
    "This score is unverified: a fresh copy of the agent acted differently on the same "
    "observations, and the audit could not find out why. If the agent keeps state outside itself, "
    "such as in a global of an installed module, the score is wrong; declare "
    "ads_gym.Entry(make=...) with a function that also resets that state. If it only draws random "
    "numbers from a source of its own, declare Entry(agent, memory=False)."
)


@dataclass(frozen=True, eq=False)
class Report:
    """Means per cycle after the warm-up, with errors across episodes.

    A figure that does not apply is None: `revenue` and `value` outside their own models, and
    `hindsight` and `ratio` unless they were asked for.
    """

    revenue: Estimate | None
    """Billed revenue. Control variates adjust it, and the reward, the gap and the regret."""
    clicks: Estimate
    overdraft: Estimate
    """Total overdraft at a cycle's end; in the impressions model, the total credit queue."""
    reward: Estimate
    gap: Estimate | None
    """The optimum less billed revenue or value, or less clicks net of unhappiness."""
    regret: Estimate | None
    """The gap, plus the penalty on `overdraft`."""
    over_service: Estimate
    """Service beyond a cycle's contracts, as a share of their mean total."""
    over_service_sd: Estimate
    under_service: Estimate
    under_service_sd: Estimate
    clicks_sd: Estimate
    overdraft_growth: Estimate
    """Overdraft in the second half of the measured cycles, less that in the first."""
    hindsight: Estimate | None
    ratio: Estimate | None
    optimum: float | None
    episodes: int
    cycles: int
    warmup: int
    seed: int
    notes: tuple[str, ...]
    overdraft_path: np.ndarray = field(repr=False)
    """The mean across episodes at each cycle's end, warm-up included."""
    task: Task = field(repr=False)
    by_client: ClientResults = field(default=None, repr=False)  # type: ignore[assignment]
    """Spend against budget, the cycles over budget, and when hard budgets ran out."""
    paths: dict[str, np.ndarray] | None = field(default=None, repr=False)
    """Where traffic moves: "reward", "overdraft" and "traffic_state", as (cycles, episodes)."""
    optimum_label: str = "optimum"
    """Or "upper bound", on a market where `optimum` is one because it is too large to solve."""
    calling: str = ""
    """How the agent was called, in a line."""
    shortest_episode: int = 0
    """In cycles. It is below `cycles` only where a wrapper ends some episodes early."""
    carried_over: Estimate | None = None
    """What the change in the queues over the measured cycles was worth to the agent, per cycle.

    It is near 0 once they have settled. Overdraft that is paid off makes it positive, and so do
    impressions that are left owing.
    """
    control_variates: bool = False
    """Whether the traffic's noise, and `carried_over`, are taken out of what was earned."""
    value: Estimate | None = None
    """In the value model, the value whose charges were billed."""
    verified: bool = True
    """False if the audit found a difference that it could not explain; `notes` then says more."""

    def estimates(self) -> dict[str, Estimate]:
        """Every figure that applies, by name."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Estimate)}

    def minus(self, other: "Report") -> dict[str, Estimate]:
        """Paired differences from another agent's report on the same traffic."""
        for what in (
            *("seed", "episodes", "cycles", "warmup"),
            *("task.traffic", "task.scenario", "task.model", "task.penalty", "task.revenue"),
        ):
            mine, theirs = map(attrgetter(what), (self, other))
            if mine != theirs:
                name = what.removeprefix("task.")
                raise InputError(f"paired reports need the same {name}, got {mine} and {theirs}")
        others = other.estimates()
        return {
            name: own - others[name] for name, own in self.estimates().items() if name in others
        }

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            **{name: estimate.to_dict() for name, estimate in self.estimates().items()},
            **{k: getattr(self, k) for k in ("optimum", "episodes", "cycles", "warmup", "seed")},
            "optimum_label": self.optimum_label,
            "control_variates": self.control_variates,
            "calling": self.calling,
            "verified": self.verified,
            "notes": list(self.notes),
        }

    def headline(self) -> dict[str, Estimate]:
        """The main figures, under the labels that tables give them."""
        model = self.task.model
        shown = {model.aim: getattr(self, model.aim), model.queue: self.overdraft}
        shown |= {k: getattr(self, k) for k in ("reward", "gap", "regret", "hindsight", "ratio")}
        return {label: estimate for label, estimate in shown.items() if estimate is not None}

    def __str__(self) -> str:
        rows = {label: str(estimate) for label, estimate in self.headline().items()}
        rows["over-service"] = f"{self.over_service} (sd {self.over_service_sd.mean:.3f})"
        rows["under-service"] = f"{self.under_service} (sd {self.under_service_sd.mean:.3f})"
        rows[self.optimum_label] = f"{self.optimum:.7g}"
        method = ", with control variates" if self.control_variates else ""
        title = (
            f"Per cycle, over {self.episodes} episodes of {self.cycles} cycles, "
            f"less {self.warmup} of warm-up{method}:"
        )
        lines = [f"  {label:<15}{text}" for label, text in rows.items()]
        return "\n".join([title, *lines, self.calling, *self.notes])
