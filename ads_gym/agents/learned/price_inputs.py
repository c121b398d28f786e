"""The inputs of `td`'s linear models: each client's position, and those of its rivals.

A client's *position* is the queue that it would end the cycle with, if the rest of the cycle
brought its usual share of the contract. With one decision a cycle, that is the queue itself.

A *level* is a position on a compressed scale, arcsinh(position / (LINEAR_RANGE x spread)), which is
linear near 0 and logarithmic far from it.

A model is piecewise linear in a client's own level and in the *phase*, the share of the cycle that
has gone. Its inputs for these are *hat functions*: the weights of linear interpolation between
evenly spaced *knots*.

Saved tables depend on these definitions: a change here is a new agent format version.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ads_gym.agents.base import cycle_budget, opening_queues
from ads_gym.agents.learned.rivals import rival_mean_matrix
from ads_gym.sim.task import Task

LINEAR_RANGE = 0.5
"""Levels are about linear in the position up to this many spreads."""
# A position is measured against the variance of the spend still to come, which shrinks through the
# cycle. This share of a whole cycle's variance is added, since an overdraft carries on into later
# cycles. A hard budget does not, so it gets little.
_FINAL_VARIANCE, _FINAL_HARD_VARIANCE = 0.25, 0.02
_MARKET_INPUTS = 3  # the rivals' mean level, their mean emptiness, and all clients' mean level
_MEMBER_INPUTS = 2  # how many clients a short-term type stands for, and the mean for its rivals
# Under hard budgets, for each phase knot: how busy the day has been, that times the client's
# emptiness, and its rivals' level. They distinguish a busy day from noise in one client's spend.
_PACING_INPUTS = 3
# In the value model there are two more: its past scores, and how scarce its budget has become.
_VALUE_PACING_INPUTS = 2
_MOST_SCARCITY = 3.0
# These three define how busy a day has been.
_USUAL_SPEND = 0.9  # the share of all budgets that is spent on a usual day
_PRIOR_SHARE = 0.15  # the forecast counts as much as this share of a day's evidence
_BUSYNESS_SCALE = 4  # so that a quarter more traffic gives about 1
# A client's past scores are measured from this one, about which a binding budget's starts. The
# result is scaled as busyness is, and kept within this limit.
_USUAL_SCORE, _MOST_PAST_SCORE = -3.0, 3.0


def paces_value(task: Task) -> bool:
    """Return whether `task` has hard budgets in the value model.

    There the best price varies more and more towards the end of the cycle. The phase is therefore
    measured as -log(share of the cycle that is left), which puts more knots near the end.
    """
    return task.model.bills_value and task.rule.caps_spend


@dataclass(frozen=True)
class PriceInputs:
    """Turns observations into each client's inputs.

    In order, these are the hat functions of its own level and the phase, its rivals' levels, its
    rivals' emptiness, and summaries of the market.

    The fields' names are the arrays' names in a saved agent.
    """

    spread: np.ndarray
    """About the standard deviation of a cycle's service: each client's unit of position."""
    knots: np.ndarray
    """The evenly spaced levels at which the hat functions peak."""
    phases: np.ndarray
    """The evenly spaced phases at which they peak, from 0; see also `paces_value`."""
    pace: np.ndarray
    """(periods + 1, clients): the share of a client's traffic that comes before each period."""
    rivals: np.ndarray
    """(clients, a few): the clients that compete most for the same queries."""
    rivalry: np.ndarray
    """(clients, a few): the weight of each of those rivals."""

    @property
    def num_hats(self) -> int:
        """How many inputs are hat functions. They come first, by phase and then by knot."""
        return len(self.knots) * len(self.phases)

    @cached_property
    def knot_positions(self) -> np.ndarray:
        """(clients, knots): the position at each knot, as a cycle begins."""
        return LINEAR_RANGE * self.spread[:, None] * np.sinh(self.knots)

    def size(self, task: Task) -> int:
        """Return the number of inputs that each client has in `task`."""
        size = self.num_hats + 2 * self.rivals.shape[1] + _MARKET_INPUTS
        if task.scenario.short_term:
            size += _MEMBER_INPUTS
        if self._has_pacing_inputs(task):
            size += (_PACING_INPUTS + _VALUE_PACING_INPUTS * self.remembers(task)) * len(
                self.phases
            )
        return size

    def remembers(self, task: Task) -> bool:
        """Return whether each client's inputs include its own past scores in this cycle.

        Spend that is on plan means high demand if it took a high price to keep it there, and low
        demand if it took a low one. The observation alone cannot distinguish the two.
        """
        return paces_value(task) and len(self.phases) > 1

    def past_after(self, task: Task, past: Any, scores: np.ndarray) -> Any:
        """Return the (clients, batch) `past` with a step's `scores` added; 0 if it is not read."""
        if not self.remembers(task):
            return 0.0
        return past + (_USUAL_SCORE - scores) / task.steps_per_cycle

    def encode(
        self, task: Task, observations: np.ndarray, shift: Any = 0.0, past: Any = 0.0
    ) -> np.ndarray:
        """Return the (clients, inputs, batch) inputs, with `shift` added to each position.

        `past` is as `past_after` gave it, and is 0 as a cycle begins.
        The batch goes last, so that NumPy's inner loops are long.
        """
        phase, traffic_to_come = np.zeros(1), None
        if "phase" in task.blocks:
            phase = observations[:, task.blocks["phase"].start]
            traffic_to_come = 1 - self._traffic_gone(phase)
            if paces_value(task):
                phase = -np.log(np.maximum(1 - phase, 1 / task.steps_per_cycle))
        positions = self._scaled_positions(task, observations, shift, traffic_to_come)
        levels = np.log(positions + np.sqrt(positions * positions + 1))  # np.arcsinh is far slower

        inputs = np.empty((len(levels), self.size(task), len(observations)), np.float32)
        phase_hats = self._write_hats(levels, phase, out=inputs[:, : self.num_hats])

        # Emptiness is a smooth sign that a queue is empty. Both it and the level are centred near 0
        # for a usual position, which leaves a price's constant term to the hat functions.
        emptiness = 1 / (1 + np.exp(np.minimum(positions, 60))) - 0.25
        levels = 0.5 * levels - 0.4
        others, count = inputs[:, self.num_hats :], self.rivals.shape[1]
        others[:, :count] = levels[self.rivals]
        others[:, count : 2 * count] = emptiness[self.rivals]

        rivals_level = self._rival_mean @ levels
        summaries = [rivals_level, self._rival_mean @ emptiness, levels.mean(axis=0)]
        if task.scenario.short_term:
            members = np.arcsinh(task.members(observations) - task.scenario.mean_counts).T
            summaries += [members, self._rival_mean @ members]
        if self._has_pacing_inputs(task):
            assert traffic_to_come is not None
            busyness = self._busyness(task, observations, 1 - traffic_to_come)
            terms = [busyness, 2 * busyness * emptiness, rivals_level]
            if self.remembers(task):
                mean_past = _BUSYNESS_SCALE * past / (1 - traffic_to_come.T + _PRIOR_SHARE)
                terms.append(mean_past.clip(-_MOST_PAST_SCORE, _MOST_PAST_SCORE))
                terms.append(self._scarcity(task, observations, traffic_to_come))
            for term in terms:
                summaries += [hat * term for hat in phase_hats]
        for index, summary in enumerate(summaries, 2 * count):
            others[:, index] = summary
        return inputs

    def _scaled_positions(
        self, task: Task, observations: np.ndarray, shift: Any, traffic_to_come: np.ndarray | None
    ) -> np.ndarray:
        """(clients, batch): the positions, scaled so that their arcsinh is the level.

        They are clipped to the knots. `traffic_to_come` is None with one decision a cycle.
        """
        positions = opening_queues(task, observations) + shift
        unit = LINEAR_RANGE * self.spread
        if traffic_to_come is not None:
            usual_service = traffic_to_come * (task.contracts * task.scenario.mean_counts)
            expected_service = task.read(observations, "spend") + usual_service
            positions += task.model.sign * (expected_service - cycle_budget(task, observations))
            final = _FINAL_HARD_VARIANCE if task.rule.caps_spend else _FINAL_VARIANCE
            unit = unit * np.sqrt((traffic_to_come + final) / (1 + final))
        elif "budget" in task.blocks or task.scenario.short_term:
            usual_service = task.contracts * task.scenario.mean_counts
            positions += task.model.sign * (usual_service - cycle_budget(task, observations))
        scaled = np.ascontiguousarray((positions / unit).T, np.float32)
        lowest, highest = np.sinh(self.knots[[0, -1]]).tolist()
        return scaled.clip(lowest, highest, out=scaled)

    def _write_hats(self, levels: np.ndarray, phase: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write each product of a phase's hat and a level's into `out`; return the phase's hats."""
        knots = len(self.knots)
        level_hats = _hats(levels[:, None], self.knots, out=out[:, :knots])
        if len(self.phases) == 1:
            return np.ones((1, 1), np.float32)
        phase_hats = _hats(np.minimum(phase, self.phases[-1]).astype(np.float32), self.phases)
        # The level's hats are held in the first phase's place, so that is overwritten last.
        for index in reversed(range(len(self.phases))):
            place = slice(index * knots, (index + 1) * knots)
            np.multiply(level_hats, phase_hats[index], out=out[:, place])
        return phase_hats

    def _has_pacing_inputs(self, task: Task) -> bool:
        return task.rule.caps_spend and len(self.phases) > 1

    def _busyness(
        self, task: Task, observations: np.ndarray, traffic_gone: np.ndarray
    ) -> np.ndarray:
        """How far the whole market's spend is ahead of the forecast, shrunk towards 0 early on."""
        budgets = task.contracts * task.scenario.mean_counts
        total_budget = max(budgets.sum(), task.unit)
        planned = traffic_gone @ budgets / total_budget
        spent = task.read(observations, "spend").sum(axis=1) / total_budget
        return _BUSYNESS_SCALE * (spent - _USUAL_SPEND * planned) / (planned + _PRIOR_SHARE)

    def _scarcity(
        self, task: Task, observations: np.ndarray, traffic_to_come: np.ndarray
    ) -> np.ndarray:
        """(clients, batch): the log of the budget that should be left, over the one that is.

        Where demand falls as a power of the price, the log of the best price is linear in this. So
        it goes on guiding a client that is past the last knot.
        """
        budgets = np.maximum(cycle_budget(task, observations), task.unit)
        left = np.maximum(budgets - task.read(observations, "spend"), 0)
        piece = self.spread**2 / budgets
        ratios = (traffic_to_come * budgets + piece) / (left + piece)
        return np.log(ratios.T).clip(-_MOST_SCARCITY, _MOST_SCARCITY)

    def _traffic_gone(self, phase: np.ndarray) -> np.ndarray:
        """(batch, clients): the share of each client's forecast traffic that is before `phase`."""
        periods = len(self.pace) - 1
        period = np.clip((phase * periods).astype(int), 0, periods - 1)
        within = (phase * periods - period)[:, None]
        return (1 - within) * self.pace[period] + within * self.pace[period + 1]

    @cached_property
    def _rival_mean(self) -> Any:
        """This times (clients, batch) figures is each client's mean over its rivals."""
        return rival_mean_matrix(self.rivals, self.rivalry).T


def _hats(values: np.ndarray, knots: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """max(1 - |value - knot| / spacing, 0) for each of the `knots`, along the last axis but one."""
    spacing = float(knots[1] - knots[0])
    out = np.subtract(values / spacing, (knots / spacing).astype(np.float32)[:, None], out=out)
    np.abs(out, out=out)
    np.minimum(out, 1, out=out)
    return np.subtract(1, out, out=out)
