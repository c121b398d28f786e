"""Agents for markets of one client or two, where the best that can be done is known."""

from typing import Any, Self

import numpy as np

from ads_gym.agents.base import OfferAgent, RandomisedAgent, opening_queues
from ads_gym.envs.interface import EnvLike
from ads_gym.errors import InputError
from ads_gym.theory.coverage import by_rates


class ExactBest(OfferAgent):
    """The policy with the least regret in `env` among those that choose weights once a cycle.

    It needs one client or two, with few enough queue lengths to solve.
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
        """Return the solved policy's offers, at the queues with which the cycle began."""
        return self.trade_off.weights_at(opening_queues(self.task, observations))


class Threshold(RandomisedAgent):
    """The paper's threshold policy, for `single` and its like at other arrival rates.

    While the queue is below `threshold`, it accepts both queries of an arrival. At the threshold,
    it accepts one with chance `p1` and both with chance `p2`. Accepting just one needs an `env`
    with assignments. `seed` starts its draws, and `evaluate` sets it anew.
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
        """Return the policy with exactly this `gap` in `env`. `p1_share` is p1 / (p1 + p2)."""
        from ads_gym.theory.exact.threshold import solve_threshold

        rate = cls(env).scenario.query_rates[0]
        return cls(env, *solve_threshold(gap, rate, p1_share=p1_share), seed=seed)

    def choices(self, observation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the actions that accept and refuse, and their chances at one `observation`."""
        chance = self._acceptance_chances(observation[None])[0]
        return self._actions(np.array([True, False])), np.array([chance, 1 - chance])

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return one drawn action for each of the `observations`."""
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
        """Give the slot to client 0 or to nobody; or give that client a weight of 1 or -1."""
        if self.task.assigns:
            return np.where(accept, 0, 1)[:, None]
        return np.where(accept, 1, -1).astype(np.float32)[:, None]
