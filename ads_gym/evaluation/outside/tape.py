"""A record of what an agent saw and did in a few replicas, to play back to a fresh agent."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ads_gym.evaluation.outside.arrays import each_array, rows_of, to_numpy
from ads_gym.evaluation.outside.players import Players

# A network's float32 sums differ by about this share between a batch and one of its rows.
_ROUNDING = 1e-5


class Episode(NamedTuple):
    """One replica's. Each array has a row for each step."""

    replica: int
    observations: Any
    masks: np.ndarray | None
    actions: np.ndarray


class Tape:
    def __init__(self, replicas: np.ndarray) -> None:
        self._replicas = replicas
        self._observations: list[Any] = []
        self._masks: list[Any] = []
        self._actions: list[np.ndarray] = []
        self._running: list[np.ndarray] = []

    def note_question(self, observations: Any, masks: Any, running: np.ndarray) -> None:
        """Call it before the agent has them, since it may write to them."""
        self._observations.append(rows_of(each_array(to_numpy, observations), self._replicas))
        self._masks.append(rows_of(masks, self._replicas))
        self._running.append(running[self._replicas])

    def note_answer(self, actions: np.ndarray) -> None:
        self._actions.append(actions[self._replicas])

    def episodes(self) -> list[Episode]:
        columns = [_stacked(each) for each in (self._observations, self._masks, self._actions)]
        lengths = np.sum(self._running, axis=0)
        return [
            Episode(replica, *(rows_of(each, (slice(length), place)) for each in columns))
            for place, (replica, length) in enumerate(zip(self._replicas, lengths, strict=True))
        ]


def play_back(players: Players, episode: Episode, size: int = 1, place: int = 0) -> np.ndarray:
    """The actions of `players` for an episode's observations, in turn.

    With a `size` above 1, the episode is row `place` of a batch. The other rows hold the same
    observations in reverse order, so that an agent which mixes rows shows it.
    """
    forward = np.arange(len(episode.actions))
    steps = np.where(np.arange(size) == place, forward[:, None], forward[::-1, None])
    actions, starts = [], np.ones(size, bool)
    for rows in steps:
        given = rows_of(episode.observations, rows), rows_of(episode.masks, rows)
        actions.append(players.act(*given, starts)[place])
        starts = np.zeros(size, bool)
    return np.array(actions)


def same_actions(left: Any, right: Any) -> bool:
    """Equal but for rounding. Only the ratios of weights matter, so their own size is the scale."""
    left, right = np.asarray(left, float), np.asarray(right, float)
    scale = min(np.abs(right).max(initial=0), 1)
    return bool(np.allclose(left, right, rtol=_ROUNDING, atol=_ROUNDING * scale))


def _stacked(steps: list[Any]) -> Any:
    if isinstance(steps[0], Mapping):
        return {key: _stacked([step[key] for step in steps]) for key in steps[0]}
    return None if steps[0] is None else np.array(steps)
