"""Agents that ignore the queues."""

from typing import Any

import numpy as np

from ads_gym.agents.base import OfferAgent, RandomisedAgent
from ads_gym.errors import TooLargeError
from ads_gym.sim.offers import prices_of_actions, to_actions

_MOST_LISTED_ACTIONS = 4096


class Greedy(OfferAgent):
    """A rule that shows the ads with the highest immediate value, and ignores the queues.

    Every price is 0, so every weight is 1 and every bonus is 0.

    Args:
        env: The environment to act in.
    """

    def offers(self, observations: np.ndarray) -> np.ndarray:
        """Return the offers at a price of 0, for each of the `observations`."""
        return self.task.model.offers(np.zeros((len(observations), self.scenario.num_clients)))


class Random(RandomisedAgent):
    """A policy that samples its actions uniformly from the action space.

    With `bid_actions`, it samples the prices that the default action space would give.

    Args:
        env: The environment to act in.
        seed: The seed for sampling actions. `evaluate` replaces it with one of its own.
    """

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Sample one action for each of the `observations`."""
        shape = len(observations), self.task.action_size
        if self.task.assigns:
            return self.rng.integers(self.scenario.num_clients + 1, size=shape)
        actions = self.rng.uniform(-1, 1, shape).astype(np.float32)
        if self.task.bid_actions:  # bids have no useful bound, so the usual box's prices are drawn
            prices = prices_of_actions(actions.astype(float), self.task.price_scale, False)
            return to_actions(self.task, self.task.model.offers(prices))
        return actions

    def choices(self, observation: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return a finite list of actions that represents the policy, and their probabilities.

        Args:
            observation: Ignored.

        Raises:
            TooLargeError: If there are too many distinct actions to list.
        """
        if self.task.assigns:
            grid = (self.scenario.num_clients + 1,) * self.task.action_size
            if np.prod(grid, dtype=float) <= _MOST_LISTED_ACTIONS:
                actions = np.indices(grid).reshape(len(grid), -1).T
                return actions, np.full(len(actions), 1 / len(actions))
        elif self.task.action_size == 1 and not self.task.model.offers_are_bonuses:
            # All of a lone client's ads stop at one price, so only its weight's sign matters.
            return np.array([[-1], [1]], np.float32), np.full(2, 0.5)
        raise TooLargeError("the random agent has too many actions here to list")
