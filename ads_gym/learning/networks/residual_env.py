"""One market as a learner meets it: features in, corrections out, and a shaped reward."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ads_gym.agents.learned.features import Profile
from ads_gym.agents.learned.network import LearnedAgent
from ads_gym.envs.vector import vector_env
from ads_gym.sim.offers import to_offers
from ads_gym.sim.task import Task


class ResidualEnv:
    """Replicas of one task, stepped by corrections to the profile's starting rule.

    The shaped reward has the env reward's long-run mean, with far less noise. Two things are added,
    each with a long-run mean of zero: the change in the queues, valued at the dual prices; and a
    control variate, expected less sampled service at the same prices.
    """

    def __init__(self, task: Task, profile: Profile, replicas: int) -> None:
        self.task, self.profile = task, profile
        self.env, self.num_envs = vector_env(task, replicas), replicas
        self._agent = LearnedAgent(task, profile, [])
        self._ones = np.ones(task.scenario.num_clients)
        self._matcher = task.matcher() if _has_known_means(task) else None
        self._mean_contracts = task.contracts * task.scenario.mean_counts

    def reset(self, seed: int | Sequence[int] | None = None, queues: Any = None) -> np.ndarray:
        self._observations, info = self.env.reset(seed=seed, options={"queues": queues})
        self.queues, self._steps = info["queues"], 0
        return self._features()

    def step(self, corrections: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """The next features, the training signal, and whether the episode is over."""
        before, offers = self._observations, self._agent.corrected(self._prices, corrections)
        actions = self._agent.actions_for(before, offers)
        self._observations, _, _, truncated, info = self.env.step(actions)
        self._steps += 1
        signal = self._signal(before, actions, info)
        self.queues = info["queues"]
        return self._features(), signal, bool(truncated[0])

    def _features(self) -> np.ndarray:
        features, self._prices = self.profile.features(self.task, self._observations)
        return features

    def _signal(self, before: np.ndarray, actions: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        task, prices = self.task, self.profile.prices
        growth, losses = info["queues"] - self.queues, task.penalty * info["cost"]
        shown, earned = self._service(before, actions, info)
        if task.impressions:
            surplus = shown - info["impressions"] - growth
            return earned @ self._ones + surplus @ prices - info["unhappiness"] - losses
        paid = info["charged"] - growth
        if self._steps % task.steps_per_cycle == 0:
            paid -= info["budget"] - self._mean_contracts
        return earned @ (1 - prices) + paid @ prices - losses

    def _service(
        self, before: np.ndarray, actions: np.ndarray, info: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Service and earnings: expected where that is known, else as sampled."""
        task = self.task
        if self._matcher is None:
            return info[task.model.service], info.get("charged", info["clicks"])
        offers = to_offers(task, actions)
        if task.scenario.short_term:
            offers[task.members(before) == 0] = -np.inf
        shown, earned = self._matcher.expected(offers)
        return shown / task.steps_per_cycle, earned / task.steps_per_cycle


def _has_known_means(task: Task) -> bool:
    """Whether a step's mean service follows from its offers alone, and is cheap to find."""
    scenario = task.scenario
    steady = len(scenario.period_rates) == 1 or task.steps_per_cycle == 1
    return (
        steady
        and not scenario.drift
        and task.traffic == "rates"
        and not task.rule.caps_spend
        and not task.assigns
        and scenario.num_keywords <= 8 * task.queries_per_step
    )
