"""The paper's algorithm."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ads_gym._checks import number, per_client
from ads_gym.agents.base import OfferAgent, opening_queues
from ads_gym.agents.model_constants import agent_constants
from ads_gym.envs.adapter import EnvLike
from ads_gym.errors import InputError, no_effect
from ads_gym.sim.task import Task
from ads_gym.theory.bounds.underdraft import underdraft_thresholds


class MaxWeight(OfferAgent):
    """Weight each client by 1 - εQ; in the impressions model, give it a bonus of εQ.

    Args:
        env: gives the market and the settings.
        epsilon: the step size ε; by default 0.03, or 1e-4 for impressions. A smaller one earns
            more and has longer queues.
        scale_free: count queues in largest budgets, so that one ε serves cents and dollars.
        thresholds: Γ, for `budget_rule="underdraft"`, where the weight is proportional to Γ - Q
            and the env's credit limits take the place of ε. The default never overdraws.
    """

    def __init__(
        self,
        env: EnvLike,
        epsilon: float | None = None,
        *,
        scale_free: bool = False,
        thresholds: ArrayLike | None = None,
    ) -> None:
        super().__init__(env)
        task = self.task
        if task.rule.why_no_epsilon and (epsilon is not None or scale_free):
            no_effect("scale_free" if epsilon is None else "epsilon", task.rule.why_no_epsilon)
        epsilon = agent_constants(task.model).epsilon if epsilon is None else epsilon
        self.epsilon = number("epsilon", epsilon, above=True)
        if scale_free:
            self._require_revenue_model()
        self._step = self.epsilon / ((task.contracts.max() or 1) if scale_free else 1)
        self._threshold: Any = task.model.free_offer / self._step
        if task.rule.keeps_credit:
            if thresholds is None:
                thresholds = underdraft_thresholds(self.scenario)
            self._threshold = per_client("thresholds", thresholds, len(task.contracts), -np.inf)
            self._step = 1 / max((self._threshold + task.credit_limits).max(), task.unit)
        elif thresholds is not None:
            raise InputError(f"thresholds needs budget_rule='underdraft', got {task.budget_rule!r}")

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        return {} if task.rule.why_no_epsilon else {"epsilon": first_guess(task)}

    def offers(self, observations: np.ndarray) -> np.ndarray:
        queues = self.task.read(observations, "queues")
        # ε (1/ε - Q) for revenue, and ε Q for impressions.
        return self._step * (self._threshold - self.task.model.sign * queues)

    def unfulfilled(self, observations: np.ndarray) -> np.ndarray:
        prices = self._step * opening_queues(self.task, observations)
        return waived_shares(self.task, observations, prices)


def first_guess(task: Task) -> float:
    """The ε that balances a gap of about ε x variance against queues of about price / ε."""
    scenario, pairs = task.scenario, task.scenario.pairs
    bids = task.model.click_values(scenario)
    worth = scenario.query_rates[pairs.keywords] * pairs.ctr.max(axis=1) * bids
    variance = task.contracts.mean() * (worth @ bids / worth.sum() if worth.any() else 1.0)
    return float(math.sqrt(max(task.penalty, 1e-8) / (variance or 1)))


def waived_shares(task: Task, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """α = ψ(price x l X / (N w)), clipped to [0, 1], where ψ inverts the slope of φ."""
    kinds = task.scenario.short_term
    at_stake = np.maximum(prices, 0) * task.contracts * task.members(observations)
    weight = np.array([kind.unhappiness_weight for kind in kinds])
    power = np.array([kind.unhappiness_power for kind in kinds])
    slope = at_stake[:, [kind.client for kind in kinds]] / (task.scenario.cycle_length * weight)
    return np.minimum(slope / power, 1) ** (1 / (power - 1))
