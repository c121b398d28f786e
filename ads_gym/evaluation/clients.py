"""What an evaluation measured for each client."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ads_gym.envs.tally import ClientTally
from ads_gym.evaluation.statistics import Estimate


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
    spend_path: np.ndarray = field(repr=False)
    """(times, clients): spend so far, at these shares of a cycle."""

    @classmethod
    def of(cls, tallies: Sequence[ClientTally]) -> "ClientResults":
        first, cycles = tallies[0], np.concatenate([each.cycles for each in tallies])

        def mean(name: str) -> np.ndarray:
            return sum(getattr(each, name) for each in tallies) / cycles.sum()

        spend = np.vstack([each.spend for each in tallies])[cycles > 0] / cycles[cycles > 0, None]
        spread = spend.std(axis=0, ddof=1) if len(spend) > 1 else spend[0] * np.nan
        path, broke = mean("spend_by_then"), mean("ran_out_by_then")
        ran_out = broke[-1] if first.is_hard else None
        timed = (
            first.times @ np.diff(broke, axis=0, prepend=0) / np.where(broke[-1], broke[-1], np.nan)
        )
        return cls(
            names=first.names,
            budget=mean("contracts"),
            spend=spend.mean(axis=0),
            spend_stderr=spread / np.sqrt(len(spend)),
            over_budget=mean("cycles_over"),
            ran_out=ran_out,
            ran_out_at=timed if first.is_hard and len(first.times) > 1 else None,
            times=first.times,
            spend_path=path,
        )

    def rows(self) -> list[dict[str, Any]]:
        """One for each client, with the figures that apply."""
        names = "budget", "spend", "spend_stderr", "over_budget", "ran_out", "ran_out_at"
        columns = {k: v.tolist() for k in names if (v := getattr(self, k)) is not None}
        rows = zip(self.names, *columns.values(), strict=True)
        return [dict(zip(("client", *columns), row, strict=True)) for row in rows]

    def estimate(self, client: int) -> Estimate:
        """One client's spend, with its error."""
        return Estimate(self.spend[client], self.spend_stderr[client])
