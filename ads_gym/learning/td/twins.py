"""Replicas in pairs that meet the same traffic, so that two decisions can be compared.

The second of a pair is the first one's *twin*. This is the method of common random numbers.
"""

from typing import NamedTuple

import numpy as np

from ads_gym.sim import records
from ads_gym.sim.simulator import Simulator
from ads_gym.sim.task import Task


class Step(NamedTuple):
    """One step's results. Each has a row for every replica, and then one for every twin."""

    rewards: np.ndarray
    queues: np.ndarray
    service: np.ndarray
    """How much of its contract each client used: its charges, or its impressions."""
    contracts: np.ndarray
    """Each client's budget or requirement for the cycle."""
    unbilled_value: np.ndarray
    """The step's value minus the value that was billed in it; 0 except in the value model."""


class Twins(Simulator):
    """A replica and a twin for each of `seeds`, in endless episodes that start at `queues`."""

    def __init__(self, task: Task, seeds: list[int], queues: np.ndarray | None = None) -> None:
        super().__init__(task, 2 * len(seeds))
        self.pairs = len(seeds)
        both = None if queues is None else np.vstack([queues, queues])
        self.observations = self.reset(2 * seeds, both).observations

    @property
    def queues(self) -> np.ndarray:
        """(pairs, clients): the replicas' queues, without the twins'."""
        return self.snapshot().ledgers["queue"][: self.pairs] / self.task.units_per_money

    @property
    def cycles(self) -> np.ndarray:
        """(pairs,): the cycle that each pair has reached."""
        return self.steps[: self.pairs] // self.task.steps_per_cycle

    def skip_to(self, cycles: np.ndarray) -> None:
        """Move each pair to the start of its own entry of `cycles`, and so along a log."""
        self.steps[:] = np.tile(cycles, 2) * self.task.steps_per_cycle

    def play(self, actions: np.ndarray) -> Step:
        """Take the replicas' `actions` and then the twins', and return the step's results."""
        self.observations, amounts, tallies, totals = self.step(actions, actions.shape)
        service = self.task.model.served(amounts, tallies)
        queues, contracts = amounts[records.QUEUES], amounts[records.CONTRACT]
        unbilled_value = np.zeros(len(queues))
        if self.task.model.bills_value:
            unbilled_value = (amounts[records.VALUE] - amounts[records.BILLED]).sum(axis=1)
        return Step(totals[records.REWARD], queues, service, contracts, unbilled_value)

    def rejoin(self) -> None:
        """Give each twin its replica's state.

        Traffic depends on the seed and the time alone, so the two go on meeting the same.
        """
        self.restore(self.snapshot(), np.tile(np.arange(self.pairs), 2))
        self.observations[self.pairs :] = self.observations[: self.pairs]
