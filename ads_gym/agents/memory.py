"""Agents with memory. It is passed in `predict`'s `state`, so the agent itself never changes."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ads_gym.agents.base import OfferAgent

Memory = tuple[np.ndarray, ...]
"""The arrays that an agent remembers. In `state`, each has a leading axis for the replicas."""


class MemoryAgent(OfferAgent):
    """An agent whose offers depend on the episode so far, as a recurrent policy's do."""

    stationary = False

    @abstractmethod
    def first_memory(self) -> Memory:
        """Return the memory of one replica, before its episode's first observation."""

    @abstractmethod
    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Update `memory` in place from `observations`, and return the (batch, clients) offers."""

    def offers(self, observations: np.ndarray) -> np.ndarray:
        """Return the offers as if each of the `observations` were its episode's first."""
        return self.decide(observations, *self._first_memories(len(observations)))

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Return the action, or a batch of them, and the `state` to pass to the next call.

        The replicas that are marked in `episode_start` begin with a fresh memory. The `state` that
        was passed in is left as it was.
        """
        observations = self._batch(observation)
        if state is None:
            memory = self._first_memories(len(observations))
        else:
            memory = tuple(np.copy(array) for array in state)
        if episode_start is not None and np.any(episode_start):
            for array, first in zip(memory, self.first_memory(), strict=True):
                array[np.asarray(episode_start, bool).reshape(len(array))] = first
        actions = self.actions_for(observations, self.decide(observations, *memory))
        return actions if np.ndim(observation) == 2 else actions[0], memory

    def step_in_cycle(self, observations: np.ndarray) -> np.ndarray:
        """Return the step's index within its cycle, from 0, for each observation."""
        if "phase" not in self.task.blocks:
            return np.zeros(len(observations), int)
        phase = observations[:, self.task.blocks["phase"].start].astype(float)
        return np.rint(phase * self.task.steps_per_cycle).astype(int)

    def _first_memories(self, replicas: int) -> Memory:
        return tuple(np.repeat([array], replicas, axis=0) for array in self.first_memory())
