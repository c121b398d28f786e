"""`Report`, the result of an evaluation."""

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
    """The results of `evaluate`.

    Each figure is an `Estimate` of a mean per cycle after the warm-up, with its standard error
    across episodes. A figure that does not apply is None. With control variates, the revenue (or
    the value, or the clicks for impressions), the reward, the gap and the regret are adjusted.

    Attributes:
        revenue: The billed revenue, in `AdAllocation-v0`.
        value: The value of the clicks whose charges were billed, in `AdValue-v0`.
        clicks: The number of clicks.
        overdraft: The total overdraft, or the total impressions owed, at the end of a cycle.
        reward: The environment's reward, before any wrapper.
        gap: The optimum minus the billed revenue or value. For impressions, it is the optimum minus
            the clicks net of unhappiness.
        regret: The gap plus the penalty on `overdraft`. This equals the optimum minus the reward,
            unless the reward counts charges before they are billed.
        over_service: The charges or impressions above a cycle's budgets or requirements, as a
            fraction of their mean total.
        under_service: The corresponding shortfall below the budgets or requirements.
        over_service_sd: The standard deviation of over-service across cycles.
        under_service_sd: The standard deviation of under-service across cycles.
        clicks_sd: The standard deviation of the clicks across cycles.
        overdraft_growth: The overdraft in the second half of the measured cycles minus that in the
            first half. It is near 0 in a steady state.
        carried_over: The value to the agent of the change in the queues over the measured cycles.
            At a dual price δ, a unit of overdraft is worth 1 - δ, and a unit of credit or an
            impression is worth δ. The figure is near 0 in a steady state, and positive if overdraft
            was paid off or impressions were left undelivered.
        hindsight: If requested, the optimum for each episode's own queries and budgets. It covers
            the whole episode, including the warm-up.
        ratio: If requested, the whole episode's revenue or value as a fraction of `hindsight`.
        optimum: The offline optimum per cycle.
        optimum_label: "optimum", or "upper bound" if the market is too large to solve, and
            `optimum` is only a bound.
        episodes: The number of episodes.
        cycles: The number of cycles in an episode, including the warm-up.
        shortest_episode: The number of cycles in the shortest episode. It is below `cycles` only if
            a wrapper ends some episodes early.
        warmup: The number of cycles excluded from the start of each episode.
        seed: The seed of the traffic.
        control_variates: Whether the traffic's noise and `carried_over` were subtracted.
        by_client: Each client's results, as arrays. `help(report.by_client)` lists them.
        overdraft_path: The mean overdraft at the end of each cycle, including the warm-up.
        paths: For non-stationary traffic, the arrays "reward", "overdraft" and "traffic_state", of
            shape `(cycles, episodes)`.
        task: The market and the environment's settings.
        calling: A sentence that says how the agent was called.
        verified: False if the audit found a difference that it could not explain.
        notes: Caveats about the figures, such as queues that had not reached a steady state.
    """

    revenue: Estimate | None
    clicks: Estimate
    overdraft: Estimate
    reward: Estimate
    gap: Estimate | None
    regret: Estimate | None
    over_service: Estimate
    over_service_sd: Estimate
    under_service: Estimate
    under_service_sd: Estimate
    clicks_sd: Estimate
    overdraft_growth: Estimate
    hindsight: Estimate | None
    ratio: Estimate | None
    optimum: float | None
    episodes: int
    cycles: int
    warmup: int
    seed: int
    notes: tuple[str, ...]
    overdraft_path: np.ndarray = field(repr=False)
    task: Task = field(repr=False)
    by_client: ClientResults = field(default=None, repr=False)  # type: ignore[assignment]
    paths: dict[str, np.ndarray] | None = field(default=None, repr=False)
    optimum_label: str = "optimum"
    calling: str = ""
    shortest_episode: int = 0
    carried_over: Estimate | None = None
    control_variates: bool = False
    value: Estimate | None = None
    verified: bool = True

    def estimates(self) -> dict[str, Estimate]:
        """Return every figure that applies, by name."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Estimate)}

    def minus(self, other: "Report") -> dict[str, Estimate]:
        """Return the paired differences between this report and another on the same traffic.

        Args:
            other: The report to subtract.

        Returns:
            The difference in each figure that both reports have, by name.

        Raises:
            InputError: If the reports differ in their market, traffic, reward, seed or lengths.
        """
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
        """Return the figures and the evaluation's settings as JSON-compatible data."""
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
        """Return the main figures, by the labels that they have in tables."""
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
