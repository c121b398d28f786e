"""Checking recorded episodes against the plain loop: one at a time, each with a fresh agent."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ads_gym.adapters.calling import AgentGroup, Batching, CallSignature, InputFormat
from ads_gym.adapters.entry import UndeclaredError
from ads_gym.adapters.rng_state import RNGState
from ads_gym.adapters.trajectories import Trajectory, replay
from ads_gym.scoring.arrays import same_actions


class Audit:
    """Replays recorded `episodes` to agents from `fresh`, and leaves `generators` as they were."""

    def __init__(
        self,
        episodes: list[Trajectory],
        fresh: Callable[[], Any],
        signature: CallSignature,
        input_format: InputFormat,
        num_envs: int,
        generators: list[Any],
    ) -> None:
        self.episodes, self._fresh, self._signature = episodes, fresh, signature
        self._input_format, self._num_envs, self._generators = input_format, num_envs, generators
        self.drew_random_numbers = False
        """Whether the agent has drawn a random number in any replay."""
        self.working_batching: Batching | None = None
        """The plainest batching under which a replay has run to its end."""

    def batch_matches_plain_loop(self, rng_at_start: RNGState) -> bool:
        """Whether the batch gave the actions that each replica would have had on its own."""
        first = self.episodes[0]
        for batching in (Batching.PLAIN, Batching.BATCH_OF_ONE):
            if (alone := self.replay(first, batching)) is None:
                continue
            self.working_batching = batching
            if self._matches(batching, alone):
                return True
            if batching is Batching.BATCH_OF_ONE or not self._has_two_meanings(alone):
                return False
            if not self._signature.is_network:  # a network is known to take batches
                raise UndeclaredError(
                    "the agent runs on one observation and on a batch, and acts differently on "
                    "each; say which it was written for with ads_gym.Entry(agent, batches=True), "
                    "or batches=False"
                )
        # It takes only batches of this size. With the same random draws, it must repeat itself.
        rng_at_start.restore()
        return all(self.repeats(episode) for episode in self.episodes)

    def repeats(self, episode: Trajectory, agent: Any = None) -> bool:
        """Whether a fresh agent, or `agent`, acts as recorded when it is called in the same way."""
        batching = self._input_format.batching
        size, place = (self._num_envs, episode.replica) if batching is Batching.BATCH else (1, 0)
        actions = self.replay(episode, batching, size, place, agent)
        return actions is not None and same_actions(actions, episode.actions)

    def is_reproducible(self) -> bool:
        """Whether two fresh agents act alike, given the same observations and random draws."""
        first = self.episodes[0]
        actions = self.replay(first, self._input_format.batching)
        return actions is not None and self.repeats(first._replace(actions=actions))

    def replay(
        self,
        episode: Trajectory,
        batching: Batching,
        size: int = 1,
        place: int = 0,
        agent: Any = None,
    ) -> np.ndarray | None:
        """Return the actions under this `batching`, or None if the agent fails under it."""
        before = RNGState(self._generators)
        try:
            agents = [self._fresh() if agent is None else agent]
            input_format = self._input_format._replace(batching=batching)
            group = AgentGroup(agents, self._signature, input_format)
            return replay(group, episode, size, place)
        except Exception:  # how an agent says that it does not take this format
            return None
        finally:
            self.drew_random_numbers |= bool(before.advanced())
            before.restore()

    def _matches(self, batching: Batching, first_alone: np.ndarray) -> bool:
        first, *others = self.episodes
        if not same_actions(first_alone, first.actions):
            return False
        for episode in others:
            alone = self.replay(episode, batching)
            if alone is None or not same_actions(alone, episode.actions):
                return False
        if self.drew_random_numbers:
            # Another thread may have drawn from a global generator. The agent's own draws recur.
            self.drew_random_numbers = False
            for episode in self.episodes:
                self.replay(episode, batching)
        # One draw may have served the whole batch, where each episode should have its own.
        return not self.drew_random_numbers or self._num_envs == 1

    def _has_two_meanings(self, plain: np.ndarray) -> bool:
        """Whether the agent also works on batches, but then acts differently."""
        episode = self.episodes[0]
        of_one = self.replay(episode, Batching.BATCH_OF_ONE)
        if of_one is None or same_actions(of_one, plain):
            return False
        again = self.replay(episode, Batching.PLAIN)
        if again is None or not same_actions(again, plain):
            return False  # the difference comes from something other than the batching
        among_others = self.replay(episode, Batching.BATCH, size=3, place=1)
        if among_others is None:
            return False
        return self.drew_random_numbers or same_actions(among_others, of_one)
