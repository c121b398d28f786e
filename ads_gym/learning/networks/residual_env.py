"""One market as a learner meets it: features in, corrections out, and a shaped reward."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ads_gym.agents.learned.features import Profile
from ads_gym.agents.learned.network import LearnedAgent
from ads_gym.agents.spread import has_budgets
from ads_gym.envs.vector import vector_env
from ads_gym.sim.offers import to_offers
from ads_gym.sim.task import Task

# Expected service matches every keyword, which past this many for each query is too slow.
_MOST_KEYWORDS_PER_QUERY = 8


class ResidualEnv:
    """Replicas of one task, stepped by corrections to the profile's starting rule.

    The shaped reward has the env reward's long-run mean, with far less noise. Two things are added,
    each with a long-run mean of zero. One is potential-based shaping: the change in the queues,
    valued at the dual prices. The other is a control variate: expected less sampled service, at
    the same prices. It is in units of the price scale.
    """

    def __init__(self, task: Task, profile: Profile, replicas: int) -> None:
        self.task, self.profile = task, profile
        self.env, self.num_envs = vector_env(task, replicas), replicas
        self._agent = LearnedAgent(task, profile, [])
        self._ones = np.ones(task.scenario.num_clients)
        self._matcher = task.matcher() if _has_known_means(task) else None
        self._mean_contracts = task.contracts * task.scenario.mean_counts

    def reset(self, seed: int | Sequence[int] | None = None, queues: Any = None) -> np.ndarray:
        """Start new episodes from `queues`; return the (replicas, clients, FEATURES) features."""
        self._observations, info = self.env.reset(seed=seed, options={"queues": queues})
        self.queues, self._steps = info["queues"], 0
        return self._observe()

    def step(self, corrections: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return the next features, the shaped rewards, and whether the episodes are over."""
        observations = self._observations
        offers = self._agent.corrected(self._start_prices, corrections)
        actions = self._agent.actions_for(observations, offers)
        self._observations, _, _, truncated, info = self.env.step(actions)
        self._steps += 1
        usage, value = self._usage_and_value(observations, actions, info)
        if has_budgets(self.task.model):
            rewards = self._budget_rewards(usage, value, info)
        else:
            rewards = self._requirement_rewards(usage, value, info)
        self.queues = info["queues"]
        rewards = (rewards - self.task.penalty * info["cost"]) / self.task.price_scale
        return self._observe(), rewards, bool(truncated[0])

    def _observe(self) -> np.ndarray:
        """Return the features, and keep the starting rule's prices for the next step."""
        features, self._start_prices = self.profile.features(self.task, self._observations)
        return features

    def _budget_rewards(
        self, usage: np.ndarray, value: np.ndarray, info: dict[str, Any]
    ) -> np.ndarray:
        """Before the penalty: value - dual price x (usage - what the budgets paid)."""
        dual_prices = self.profile.prices
        paid = info["charged"] - (info["queues"] - self.queues)
        if self._steps % self.task.steps_per_cycle == 0:  # a budget's own draw is noise too
            paid -= info["budget"] - self._mean_contracts
        if self.task.model.bills_value:
            return value @ self._ones + (paid - usage) @ dual_prices
        return value @ (1 - dual_prices) + paid @ dual_prices  # the same, as value is usage

    def _requirement_rewards(
        self, usage: np.ndarray, value: np.ndarray, info: dict[str, Any]
    ) -> np.ndarray:
        """Before the penalty: value, the two added terms at the dual prices, and unhappiness."""
        added = usage - info["impressions"] - (info["queues"] - self.queues)
        return value @ self._ones + added @ self.profile.prices - info["unhappiness"]

    def _usage_and_value(
        self, observations: np.ndarray, actions: np.ndarray, info: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """How much of its contract each client used in the step, and the value that it earned.

        They are the expected amounts where those are known, and else the sampled ones.
        """
        task = self.task
        if self._matcher is None:
            usage = info[task.model.service]
            return usage, usage if task.model.value_is_charge else info[task.model.aim]
        offers = to_offers(task, actions)
        if task.scenario.short_term:
            offers[task.members(observations) == 0] = -np.inf  # an absent client is never shown
        cycle_usage, cycle_value = self._matcher.expected(offers)
        return cycle_usage / task.steps_per_cycle, cycle_value / task.steps_per_cycle


def _has_known_means(task: Task) -> bool:
    """Whether a step's mean service follows from its offers alone, and is cheap to find."""
    scenario = task.scenario
    steps_are_alike = len(scenario.period_rates) == 1 or task.steps_per_cycle == 1
    return (
        steps_are_alike
        and not scenario.drift
        and task.traffic == "rates"
        and not task.rule.caps_spend
        and not task.assigns
        and scenario.num_keywords <= _MOST_KEYWORDS_PER_QUERY * task.queries_per_step
    )
