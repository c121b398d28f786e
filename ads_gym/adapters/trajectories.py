"""A record of what an agent saw and did in a few replicas, to replay to a fresh agent."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ads_gym.adapters.calling import AgentGroup
from ads_gym.scoring.arrays import each_array, rows_of, to_numpy


class Trajectory(NamedTuple):
    """One replica's episode. Each array has a row for each step."""

    replica: int
    observations: Any
    masks: np.ndarray | None
    actions: np.ndarray


class TrajectoryRecorder:
    """Records the trajectories of some `replicas` through one batch of episodes."""

    def __init__(self, replicas: np.ndarray) -> None:
        self._replicas = replicas
        self._observations: list[Any] = []
        self._masks: list[Any] = []
        self._actions: list[np.ndarray] = []
        self._running: list[np.ndarray] = []

    def record_inputs(self, observations: Any, masks: Any, running: np.ndarray) -> None:
        """Call it before the agent has them, since it may write to them."""
        self._observations.append(rows_of(each_array(to_numpy, observations), self._replicas))
        self._masks.append(rows_of(masks, self._replicas))
        self._running.append(running[self._replicas])

    def record_actions(self, actions: np.ndarray) -> None:
        self._actions.append(actions[self._replicas])

    def trajectories(self) -> list[Trajectory]:
        columns = [_stacked(each) for each in (self._observations, self._masks, self._actions)]
        lengths = np.sum(self._running, axis=0)
        return [
            Trajectory(replica, *(rows_of(each, (slice(length), place)) for each in columns))
            for place, (replica, length) in enumerate(zip(self._replicas, lengths, strict=True))
        ]


def replay(group: AgentGroup, trajectory: Trajectory, size: int = 1, place: int = 0) -> np.ndarray:
    """The actions of `group` for a trajectory's observations, in turn.

    With a `size` above 1, the trajectory is row `place` of a batch. The other rows hold the same
    observations in reverse order, so that an agent which mixes rows shows it.
    """
    forward = np.arange(len(trajectory.actions))
    steps = np.where(np.arange(size) == place, forward[:, None], forward[::-1, None])
    actions, starts = [], np.ones(size, bool)
    for rows in steps:
        given = rows_of(trajectory.observations, rows), rows_of(trajectory.masks, rows)
        actions.append(group.act(*given, starts)[place])
        starts = np.zeros(size, bool)
    return np.array(actions)


def _stacked(steps: list[Any]) -> Any:
    if isinstance(steps[0], Mapping):
        return {key: _stacked([step[key] for step in steps]) for key in steps[0]}
    return None if steps[0] is None else np.array(steps)
