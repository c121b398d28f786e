"""`ClientResults`, the results of an evaluation for each client."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ads_gym.envs.episode_statistics import ClientStatistics
from ads_gym.scoring.statistics import Estimate


@dataclass(frozen=True, eq=False)
class ClientResults:
    """Means per cycle after the warm-up, as arrays with one entry for each client.

    For impressions, `budget` is the requirement and `spend` is the number of impressions.

    Attributes:
        names: The clients' names.
        budget: The mean budget.
        spend: The mean charges, whether or not they have been billed yet.
        spend_stderr: The standard error of `spend` across episodes.
        over_budget: The fraction of cycles in which spend exceeded that cycle's budget.
        ran_out: Under hard budgets, the fraction of cycles in which the remaining budget fell below
            the client's cheapest click. Otherwise None.
        ran_out_at: In those cycles, the mean fraction of the cycle that had elapsed when this was
            first seen. It is None unless budgets are hard and a cycle has several steps.
        times: The fractions of a cycle at which spend was recorded.
        spend_path: The mean cumulative spend at those times, of shape `(times, clients)`.
    """

    names: tuple[str, ...]
    budget: np.ndarray
    spend: np.ndarray
    spend_stderr: np.ndarray
    over_budget: np.ndarray
    ran_out: np.ndarray | None
    ran_out_at: np.ndarray | None
    times: np.ndarray = field(repr=False)
    spend_path: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, recorded: Sequence[ClientStatistics]) -> "ClientResults":
        """Return the results of all the episodes that were `recorded`."""
        first = recorded[0]
        cycles = np.concatenate([each.cycles for each in recorded])

        def per_cycle(name: str) -> np.ndarray:
            return sum(getattr(each, name) for each in recorded) / cycles.sum()

        # (episodes, clients), without the replicas that were not counted.
        counted = cycles > 0
        spend = np.vstack([each.spend for each in recorded])[counted] / cycles[counted, None]
        deviation = spend.std(axis=0, ddof=1) if len(spend) > 1 else np.full_like(spend[0], np.nan)
        ran_out_by_then = per_cycle("ran_out_by_then")
        can_time = first.is_hard and len(first.times) > 1
        return cls(
            names=first.names,
            budget=per_cycle("contracts"),
            spend=spend.mean(axis=0),
            spend_stderr=deviation / np.sqrt(len(spend)),
            over_budget=per_cycle("cycles_over"),
            ran_out=ran_out_by_then[-1] if first.is_hard else None,
            ran_out_at=_mean_time(first.times, ran_out_by_then) if can_time else None,
            times=first.times,
            spend_path=per_cycle("spend_by_then"),
        )

    def rows(self) -> list[dict[str, Any]]:
        """Return a dict for each client, with the figures that apply."""
        names = "budget", "spend", "spend_stderr", "over_budget", "ran_out", "ran_out_at"
        figures = {name: getattr(self, name) for name in names}
        columns = {name: values.tolist() for name, values in figures.items() if values is not None}
        rows = zip(self.names, *columns.values(), strict=True)
        return [dict(zip(("client", *columns), row, strict=True)) for row in rows]

    def estimate(self, client: int) -> Estimate:
        """Return one client's spend, with its standard error."""
        return Estimate(self.spend[client], self.spend_stderr[client])


def _mean_time(times: np.ndarray, chance_by_then: np.ndarray) -> np.ndarray:
    """Each client's mean time of an event, given that it happens; NaN if it never does.

    `chance_by_then` is (times, clients): the chance that it has happened by each time.
    """
    chance_at_each_time = np.diff(chance_by_then, axis=0, prepend=0)
    chance_at_all = chance_by_then[-1]
    return times @ chance_at_each_time / np.where(chance_at_all > 0, chance_at_all, np.nan)
