"""One market as a learner meets it: features in, corrections out, and a shaped reward."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ads_gym.agents.learned.features import Profile
from ads_gym.agents.learned.network import LearnedAgent
from ads_gym.envs.vector import vector_env
from ads_gym.sim.task import Task
from ads_gym.wrappers.rewards import ShapedReward


class ResidualEnv:
    """Replicas of one task, stepped by corrections to the profile's starting rule.

    The reward is `ShapedReward` at the profile's dual prices, in units of the price scale.
    """

    def __init__(self, task: Task, profile: Profile, replicas: int) -> None:
        self.task, self.profile = task, profile
        self.env, self.num_envs = vector_env(task, replicas), replicas
        self._agent = LearnedAgent(task, profile, [])
        self._shaped = ShapedReward(self.env, task, profile.prices)

    def reset(self, seed: int | Sequence[int] | None = None, queues: Any = None) -> np.ndarray:
        """Start new episodes from `queues`; return the (replicas, clients, FEATURES) features."""
        self._observations, info = self.env.reset(seed=seed, options={"queues": queues})
        self.queues = info["queues"]
        return self._observe()

    def step(self, corrections: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return the next features, the shaped rewards, and whether the episodes are over."""
        observations = self._observations
        offers = self._agent.corrected(self._start_prices, corrections)
        actions = self._agent.actions_for(observations, offers)
        self._observations, _, _, truncated, info = self.env.step(actions)
        self.queues = info["queues"]
        rewards = self._shaped(observations, actions, info) / self.task.price_scale
        return self._observe(), rewards, bool(truncated[0])

    def _observe(self) -> np.ndarray:
        """Return the features, and keep the starting rule's prices for the next step."""
        features, self._start_prices = self.profile.features(self.task, self._observations)
        return features
