"""What a table of prices is indexed by: each client's position, and those of its rivals.

A client's position is the queue that it would end the cycle with, were the rest of the cycle to
bring its usual share of the contract. With one decision a cycle, that is the queue itself.

Saved tables depend on these definitions: a change here is a new agent format version.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ads_gym.agents.base import cycle_budget, opening_queues
from ads_gym.agents.learned.features import rivalry_matrix
from ads_gym.sim.task import Task

FINEST = 0.5
"""Positions are read on an arcsinh scale, which is even up to about this many spreads."""
# The doubt that is left as a cycle ends, as a share of a whole cycle's. A hard budget ends there.
_LAST_DOUBT, _LAST_HARD_DOUBT = 0.25, 0.02
_SUMMARIES = 3  # the rivals' mean level and mean emptiness, and the whole market's level
_MEMBER_INPUTS = 2  # how many a short-term client stands for, and how many its rivals do
# Under hard budgets, at each phase: how busy the day has been, the same for a client with money to
# spare, and its rivals' level. They tell a busy day from one client's luck.
_PACING_INPUTS = 3
# The usual share of all budgets that is spent; the share of a day that the forecast counts for, as
# a prior; and a scale at which a quarter more traffic is 1.
_USUAL_SPEND, _PRIOR_SHARE, _BUSY_SCALE = 0.9, 0.15, 4


@dataclass(frozen=True)
class PriceInputs:
    """Hat functions of a client's own position and the phase, then terms for other clients."""

    spread: np.ndarray
    """About the deviation of one cycle's service: each client's own unit of position."""
    knots: np.ndarray
    """The evenly spaced levels at which the hats peak; a level is arcsinh(spreads / FINEST)."""
    phases: np.ndarray
    """The same for the phase, from 0."""
    pace: np.ndarray
    """(periods + 1, clients): the share of a client's traffic that comes before each period."""
    rivals: np.ndarray
    rivalry: np.ndarray
    """With `rivals`, (clients, a few): who competes most for the same queries, and how much."""

    @property
    def hats(self) -> int:
        return len(self.knots) * len(self.phases)

    def size(self, task: Task) -> int:
        members = _MEMBER_INPUTS * bool(task.scenario.short_term)
        pacing = _PACING_INPUTS * len(self.phases) * self._paces(task)
        return self.hats + 2 * self.rivals.shape[1] + _SUMMARIES + members + pacing

    def encode(self, task: Task, observations: np.ndarray, moved: Any = 0.0) -> np.ndarray:
        """(clients, inputs, batch), with each position `moved` by an amount."""
        positions = opening_queues(task, observations) + moved
        doubt, phase = 1.0, np.zeros(1)
        if "phase" in task.blocks:
            phase = observations[:, task.blocks["phase"].start]
            to_come = 1 - self._elapsed(phase)
            usual = to_come * (task.contracts * task.scenario.mean_counts)
            expected = task.read(observations, "spend") + usual
            positions += task.model.sign * (expected - cycle_budget(task, observations))
            last = _LAST_HARD_DOUBT if task.rule.caps_spend else _LAST_DOUBT
            doubt = np.sqrt((to_come + last) / (1 + last))
        elif "budget" in task.blocks or task.scenario.short_term:
            usual = task.contracts * task.scenario.mean_counts
            positions += task.model.sign * (usual - cycle_budget(task, observations))
        # The batch goes last, so that NumPy's inner loops are long.
        lengths = np.ascontiguousarray((positions / (FINEST * self.spread * doubt)).T, np.float32)
        lowest, highest = np.sinh(self.knots[[0, -1]]).tolist()
        lengths.clip(lowest, highest, out=lengths)
        levels = np.log(lengths + np.sqrt(lengths * lengths + 1))  # np.arcsinh is far slower

        inputs = np.empty((len(levels), self.size(task), len(observations)), np.float32)
        own = _hats(levels[:, None], self.knots, inputs[:, : len(self.knots)])
        if len(self.phases) > 1:
            shares = _hats(np.minimum(phase, self.phases[-1]).astype(np.float32), self.phases)
            for index in reversed(range(len(shares))):
                place = slice(index * len(self.knots), (index + 1) * len(self.knots))
                np.multiply(own, shares[index], out=inputs[:, place])

        # Both are kept near 0 for a usual position, so that they leave the level to the hats.
        emptiness = 1 / (1 + np.exp(np.minimum(lengths, 60))) - 0.25
        levels = 0.5 * levels - 0.4
        others = inputs[:, self.hats :]
        count = self.rivals.shape[1]
        others[:, :count], others[:, count : 2 * count] = (
            levels[self.rivals],
            emptiness[self.rivals],
        )
        summaries = [self._rival_mean @ levels, self._rival_mean @ emptiness, levels.mean(axis=0)]
        if task.scenario.short_term:
            members = np.arcsinh(task.members(observations) - task.scenario.mean_counts).T
            summaries += [members, self._rival_mean @ members]
        if self._paces(task):
            busy = self._busyness(task, observations, 1 - to_come)
            terms = busy, 2 * busy * emptiness, summaries[0]
            summaries += [share * term for term in terms for share in shares]
        for index, summary in enumerate(summaries, 2 * count):
            others[:, index] = summary
        return inputs

    @cached_property
    def knot_positions(self) -> np.ndarray:
        """(clients, knots): the position at each knot, as a cycle begins."""
        return FINEST * self.spread[:, None] * np.sinh(self.knots)

    def _paces(self, task: Task) -> bool:
        return task.rule.caps_spend and len(self.phases) > 1

    def _busyness(self, task: Task, observations: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """How far the whole market's spend is ahead of the forecast."""
        budgets = task.contracts * task.scenario.mean_counts
        whole = max(budgets.sum(), task.unit)
        planned, spent = elapsed @ budgets / whole, task.read(observations, "spend").sum(1) / whole
        return _BUSY_SCALE * (spent - _USUAL_SPEND * planned) / (planned + _PRIOR_SHARE)

    def _elapsed(self, phase: np.ndarray) -> np.ndarray:
        periods = len(self.pace) - 1
        period = np.clip((phase * periods).astype(int), 0, periods - 1)
        within = (phase * periods - period)[:, None]
        return (1 - within) * self.pace[period] + within * self.pace[period + 1]

    @cached_property
    def _rival_mean(self) -> Any:
        return rivalry_matrix(self.rivals, self.rivalry).T


def _hats(values: np.ndarray, knots: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """The weights of linear interpolation between even `knots`, along the last axis but one."""
    gap = float(knots[1] - knots[0])
    out = np.subtract(values / gap, (knots / gap).astype(np.float32)[:, None], out=out)
    np.abs(out, out=out)
    np.minimum(out, 1, out=out)
    return np.subtract(1, out, out=out)
