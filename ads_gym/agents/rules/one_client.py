"""Agents for markets with one or two clients, where the optimal policy can be computed."""

from typing import Any, Self

import numpy as np

from ads_gym.agents.base import OfferAgent, RandomisedAgent, opening_queues
from ads_gym.envs.interface import EnvLike
from ads_gym.errors import InputError
from ads_gym.theory.coverage import by_rates


class ExactBest(OfferAgent):
    """The policy with the lowest regret among those that choose the weights once per cycle.

    Args:
        env: The environment to act in. It must have overdraft budgets and one or two clients.

    Attributes:
        trade_off: The solved policy, as `theory.best_trade_off` returns it.

    Raises:
        TooLargeError: If there are too many possible queue lengths to solve the problem exactly.
    """

    knows_rates = True

    def __init__(self, env: EnvLike) -> None:
        from ads_gym.theory.exact.trade_off import best_trade_off

        super().__init__(env)
        self._require_budgets()
        if not self.task.rule.is_plain_overdraft:
            raise InputError(
                f"ExactBest needs budget_rule='overdraft', got {self.task.budget_rule!r}"
            )
        self.trade_off = best_trade_off(
            by_rates(self.scenario), self.task.overdraft_penalty, model=self.task.model.name
        )

    def offers(self, observations: np.ndarray) -> np.ndarray:
        """Return the optimal offers for `observations`, from the queues at the cycle's start."""
        return self.trade_off.weights_at(opening_queues(self.task, observations))


class Threshold(RandomisedAgent):
    """The paper's threshold policy for one client, whose queries arrive in pairs.

    The policy accepts both queries while the queue is below the threshold, and neither while it is
    above. At the threshold, it chooses at random.

    Args:
        env: The environment to act in. Its market must be `single`, at any arrival rate.
        threshold: The queue length at which the policy randomises.
        p1: The probability of accepting exactly one query at the threshold. A value above 0 needs
            `action_mode="assignment"`.
        p2: The probability of accepting both queries at the threshold.
        seed: The seed for sampling actions. `evaluate` replaces it with one of its own.
    """

    def __init__(
        self, env: EnvLike, threshold: int = 4, p1: float = 0.0, p2: float = 0.0, seed: int = 0
    ) -> None:
        from ads_gym.scenario import load_scenario
        from ads_gym.theory.exact.threshold import ThresholdRule

        super().__init__(env, seed)
        market, single = self.scenario, load_scenario("single")
        must_match = ("ctr", "bids", "budgets", "cycle_length", "queries_per_arrival")
        if not all(
            np.array_equal(getattr(market, each), getattr(single, each)) for each in must_match
        ):
            raise InputError(f"the threshold policy is for scenario 'single', got {market.name!r}")
        self.rule = ThresholdRule(threshold, p1, p2).checked()
        if p1 and not self.task.assigns:
            raise InputError(
                f"p1={p1} accepts one query of two, so it needs action_mode='assignment'"
            )

    @classmethod
    def for_gap(cls, env: EnvLike, gap: float, *, p1_share: float = 0.0, seed: int = 0) -> Self:
        """Return the threshold policy that has exactly the given gap.

        Unlike the constructor, this uses the market's query rate.

        Args:
            env: The environment to act in.
            gap: The offline optimum minus the mean revenue per cycle.
            p1_share: The preferred value of `p1 / (p1 + p2)`, which the gap does not determine.
            seed: The seed for sampling actions.
        """
        from ads_gym.theory.exact.threshold import solve_threshold

        rate = cls(env).scenario.query_rates[0]
        return cls(env, *solve_threshold(gap, rate, p1_share=p1_share), seed=seed)

    def choices(self, observation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the actions that accept and refuse, and their probabilities at `observation`."""
        chance = self._acceptance_chances(observation[None])[0]
        return self._actions(np.array([True, False])), np.array([chance, 1 - chance])

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Sample one action for each of the `observations`."""
        return self._actions(
            self.rng.random(len(observations)) < self._acceptance_chances(observations)
        )

    def _acceptance_chances(self, observations: np.ndarray) -> np.ndarray:
        """The chance of accepting, for each observation."""
        task, (threshold, p1, p2) = self.task, self.rule
        at_threshold: Any = p1 + p2
        if task.assigns:
            # The queries are decided one by one. The second is accepted only if the first was,
            # which shows in the spend, and then with the conditional chance p2 / (p1 + p2).
            is_second_query = observations[:, task.blocks["phase"].start] > 0
            accepted_first = task.read(observations, "spend")[:, 0] > 0
            second_chance = np.where(accepted_first, p2 / (p1 + p2 or 1), 0)
            at_threshold = np.where(is_second_query, second_chance, p1 + p2)
        queue = opening_queues(task, observations)[:, 0]
        return np.where(queue == threshold, at_threshold, queue < threshold)

    def _actions(self, accept: np.ndarray) -> np.ndarray:
        """Give the page slot to client 0 or to nobody; or give that client a weight of 1 or -1."""
        if self.task.assigns:
            return np.where(accept, 0, 1)[:, None]
        return np.where(accept, 1, -1).astype(np.float32)[:, None]
