"""What an evaluation measured for each client."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ads_gym.envs.episode_statistics import ClientStatistics
from ads_gym.scoring.statistics import Estimate


@dataclass(frozen=True, eq=False)
class ClientResults:
    """Means per cycle after the warm-up, with an entry for each client.

    In the impressions model, read requirement for budget and impressions for spend.
    """

    names: tuple[str, ...]
    budget: np.ndarray
    spend: np.ndarray
    """What was charged, whether or not it has been billed yet."""
    spend_stderr: np.ndarray
    over_budget: np.ndarray
    """The share of cycles in which spend passed that cycle's budget."""
    ran_out: np.ndarray | None
    """Under hard budgets, the share of cycles that left less than the client's cheapest click."""
    ran_out_at: np.ndarray | None
    """In those cycles, the mean share of the cycle gone by then. It needs several steps a cycle."""
    times: np.ndarray = field(repr=False)
    """The shares of a cycle at which spend was noted."""
    spend_path: np.ndarray = field(repr=False)
    """(times, clients): the mean spend so far, at each of those times."""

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
