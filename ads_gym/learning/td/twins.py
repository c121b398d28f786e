"""Replicas in pairs that meet the same traffic, so that two decisions can be compared."""

from typing import NamedTuple

import numpy as np

from ads_gym.sim import records
from ads_gym.sim.simulator import Simulator
from ads_gym.sim.task import Task


class Step(NamedTuple):
    """Each has a row for every replica, and then one for every twin."""

    rewards: np.ndarray
    queues: np.ndarray
    service: np.ndarray
    contracts: np.ndarray


class Twins(Simulator):
    """One endless episode for each of `seeds`, from `queues`, played twice over."""

    def __init__(self, task: Task, seeds: list[int], queues: np.ndarray | None = None) -> None:
        super().__init__(task, 2 * len(seeds))
        self.pairs = len(seeds)
        both = None if queues is None else np.vstack([queues, queues])
        self.observations = self.reset(2 * seeds, both)[0]

    @property
    def queues(self) -> np.ndarray:
        """Those of the first of each pair."""
        return self._ledgers[: self.pairs, records.QUEUE] / self.task.units_per_money

    def play(self, actions: np.ndarray) -> Step:
        self.observations, amounts, tallies, totals = self.step(actions, actions.shape)
        service = self.task.model.served(amounts, tallies)
        return Step(
            totals[records.REWARD], amounts[records.QUEUES], service, amounts[records.CONTRACT]
        )

    def rejoin(self) -> None:
        """Put each twin where its replica is. Traffic depends on the seed and the time alone."""
        self._ledgers[self.pairs :] = self._ledgers[: self.pairs]
        self.observations[self.pairs :] = self.observations[: self.pairs]
