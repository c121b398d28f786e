"""The paper's algorithm: max-weight, also known as drift-plus-penalty."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ads_gym._checks import number, per_client
from ads_gym.agents.base import OfferAgent, opening_queues
from ads_gym.agents.model_constants import agent_constants
from ads_gym.agents.rules.step_size import has_effect
from ads_gym.agents.spread import market_variance
from ads_gym.envs.interface import EnvLike
from ads_gym.errors import InputError, no_effect
from ads_gym.sim.task import Task
from ads_gym.theory.bounds.underdraft import underdraft_thresholds

_LEAST_PENALTY = 1e-8  # keeps the first guess at ε above 0


class MaxWeight(OfferAgent):
    """The paper's max-weight algorithm, also known as drift-plus-penalty.

    Each client's price is εQ. This gives a weight of `1 - εQ` in `AdAllocation-v0`, and a bonus of
    εQ in `AdImpressions-v0`. Under hard budgets there are no queues, so it acts as `Greedy`.

    With `budget_rule="underdraft"`, the weight is proportional to `Γ - Q` for a threshold Γ, and
    the environment's credit limits take the place of ε. To apply an ε there, make the environment
    with `credit_limits=theory.paper_credit_limits(scenario, epsilon)`, as `--epsilon` does.

    Args:
        env: The environment to act in.
        epsilon: The step size ε. A smaller one gives more revenue and longer queues. The default is
            0.03 in `AdAllocation-v0` and 1e-4 in `AdImpressions-v0`. In `AdValue-v0`, ε depends on
            the unit of the values, and the default is a rough estimate from the market.
        scale_free: Whether to divide the queues by the largest budget, so that ε does not depend on
            the currency unit.
        thresholds: Each client's Γ under underdraft. The default is low enough that no client is
            ever overdrawn.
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
        default = agent_constants(task.model).epsilon or first_guess(task)
        self.epsilon = number("epsilon", default if epsilon is None else epsilon, above=True)
        if epsilon is not None and not has_effect(self.epsilon, task):
            no_effect("epsilon", str(task.rule.why_no_epsilon))
        elif scale_free and task.rule.why_no_epsilon:
            no_effect("scale_free", task.rule.why_no_epsilon)
        # An offer is slope x (threshold - Q), or slope x (threshold + Q) for impressions.
        self._slope = self.epsilon
        if scale_free:
            self._require_budgets()
            self._slope = self.epsilon / (task.contracts.max() or 1)
        self._threshold: Any = task.model.offer_at_zero_price / self._slope
        if task.rule.keeps_credit:
            if thresholds is None:
                thresholds = underdraft_thresholds(self.scenario)
            self._threshold = per_client("thresholds", thresholds, len(task.contracts), -np.inf)
            # Only ratios of weights matter. This slope makes the largest possible weight 1.
            self._slope = 1 / max((self._threshold + task.credit_limits).max(), task.unit)
        elif thresholds is not None:
            raise InputError(f"thresholds needs budget_rule='underdraft', got {task.budget_rule!r}")

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        """Return an initial ε for `task`, or nothing if ε has no effect under its budget rule."""
        return {} if task.rule.why_no_epsilon else {"epsilon": first_guess(task)}

    def offers(self, observations: np.ndarray) -> np.ndarray:
        """Return the offers for a batch of `observations`, with shape `(batch, clients)`."""
        queues = self.task.read(observations, "queues")
        # ε (1/ε - Q) for revenue, ε Q for impressions, and -ε Q for value.
        return self._slope * (self._threshold - self.task.model.sign * queues)

    def unfulfilled(self, observations: np.ndarray) -> np.ndarray:
        """Return the fraction of each short-term requirement to waive, given `observations`."""
        prices = self._slope * opening_queues(self.task, observations)
        return waived_shares(self.task, observations, prices)


def first_guess(task: Task) -> float:
    """Return an ε of about the right size for `task`, from which tuning starts.

    The gap is about ε x the variance of a cycle's service, and a queue is about price / ε long.
    So the gap and the penalty on the queue balance at √(penalty x price / variance).
    """
    price = task.price_scale
    penalty = max(task.penalty, _LEAST_PENALTY * price)
    return math.sqrt(penalty * price / (market_variance(task) or 1))


def waived_shares(task: Task, observations: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Return (batch, short-term types): the share α of each requirement to waive at `prices`.

    Waiving costs unhappiness, in proportion to φ(α) = α^power, and saves the price of the
    impressions that are no longer owed. The best α, up to 1, makes the two margins equal. In the
    paper's symbols, α = ψ(price x l X / (N w)), where ψ inverts the slope of φ.
    """
    types = task.scenario.short_term
    clients = [each.client for each in types]
    weight = np.array([each.unhappiness_weight for each in types])
    power = np.array([each.unhappiness_power for each in types])
    full_saving = np.maximum(prices, 0) * task.contracts * task.members(observations)
    marginal_unhappiness = full_saving[:, clients] / (task.scenario.cycle_length * weight)
    return np.minimum(marginal_unhappiness / power, 1) ** (1 / (power - 1))
