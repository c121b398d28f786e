"""Checking a round of play against the plain loop: one episode at a time, with a fresh agent."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ads_gym.evaluation.outside.entry import UndeclaredError
from ads_gym.evaluation.outside.generators import Bookmark
from ads_gym.evaluation.outside.players import Contract, Form, Players, Way
from ads_gym.evaluation.outside.tape import Episode, play_back, same_actions


class Audit:
    """Plays recorded `episodes` back to agents from `fresh`, and leaves `generators` unmoved."""

    def __init__(
        self,
        episodes: list[Episode],
        fresh: Callable[[], Any],
        contract: Contract,
        way: Way,
        batch: int,
        generators: list[Any],
    ) -> None:
        self.episodes, self._fresh, self._contract = episodes, fresh, contract
        self._way, self._batch, self._generators = way, batch, generators
        self.drew = False
        """Whether the agent has drawn a random number in any playback."""
        self.working_form: Form | None = None
        """The plainest form in which a playback has run to its end."""

    def batch_is_faithful(self, round_start: Bookmark) -> bool:
        """Whether the batch gave the actions that each replica would have had on its own."""
        first = self.episodes[0]
        for form in (Form.PLAIN, Form.BATCH_OF_ONE):
            if (alone := self.replay(first, form)) is None:
                continue
            self.working_form = form
            if self._is_faithful_to(form, alone):
                return True
            if form is Form.BATCH_OF_ONE or not self._has_two_meanings(alone):
                return False
            if not self._contract.is_network:  # which the contract says takes batches
                raise UndeclaredError(
                    "the agent runs on one observation and on a batch, and acts differently on "
                    "each; say which it was written for with ads_gym.Entry(agent, batches=True), "
                    "or batches=False"
                )
        # It takes only batches of this size. With the round's own draws, chance is no excuse.
        round_start.rewind()
        return all(self.repeats(episode) for episode in self.episodes)

    def repeats(self, episode: Episode, agent: Any = None) -> bool:
        """Whether a fresh agent, or `agent`, acts as recorded when it is called in the same way."""
        form = self._way.form
        size, place = (self._batch, episode.replica) if form is Form.BATCH else (1, 0)
        actions = self.replay(episode, form, size, place, agent)
        return actions is not None and same_actions(actions, episode.actions)

    def replay(
        self, episode: Episode, form: Form, size: int = 1, place: int = 0, agent: Any = None
    ) -> np.ndarray | None:
        """The actions in this form, or None if the agent cannot be called in it."""
        before = Bookmark(self._generators)
        try:
            agents = [self._fresh() if agent is None else agent]
            players = Players(agents, self._contract, self._way._replace(form=form))
            return play_back(players, episode, size, place)
        except Exception:  # how an agent says that this form is not its own
            return None
        finally:
            self.drew |= bool(before.passed())
            before.rewind()

    def _is_faithful_to(self, form: Form, first_alone: np.ndarray) -> bool:
        first, *others = self.episodes
        if not same_actions(first_alone, first.actions):
            return False
        for episode in others:
            alone = self.replay(episode, form)
            if alone is None or not same_actions(alone, episode.actions):
                return False
        # One draw may have served the whole batch, where each episode should have its own.
        return not self.drew or self._batch == 1

    def _has_two_meanings(self, plain: np.ndarray) -> bool:
        """Whether it is also a sound policy for batches, and a different one."""
        episode = self.episodes[0]
        of_one = self.replay(episode, Form.BATCH_OF_ONE)
        if of_one is None or same_actions(of_one, plain):
            return False
        again = self.replay(episode, Form.PLAIN)
        if again is None or not same_actions(again, plain):
            return False  # the difference comes from something other than the form
        among_others = self.replay(episode, Form.BATCH, size=3, place=1)
        return among_others is not None and (self.drew or same_actions(among_others, of_one))
