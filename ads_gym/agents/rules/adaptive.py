"""Max-weight that finds its own prices, from nothing but the queues."""

import math

import numpy as np

from ads_gym.agents.base import opening_queues
from ads_gym.agents.memory import Memory, MemoryAgent
from ads_gym.envs.adapter import EnvLike
from ads_gym.errors import InputError
from ads_gym.scenario.derived import as_believed

# One set for every market, found by search over a dozen of them. Queues count in spreads.
_SLOPE = 0.35  # x √penalty, which balances the gap against the overdraft
_RATE = 0.01  # the base price averages over about a hundred visits to an empty queue
_USUAL_QUEUE, _CATCH_UP = 2.35, 2.0  # a longer queue is no accident, so the price must hurry
_ALWAYS_SHOWN = 1.0  # however high the base price, or a tight budget would go unused
_SWING = 0.45  # of a contract: how far service jumps when a keyword changes hands for a cycle
_LEAST_PENALTY = 1e-6  # keeps the slope above 0


class Adaptive(MemoryAgent):
    """Price each client at a base price plus a slope x its queue, and learn the base as it goes.

    At the best policy, an empty queue's price is the penalty x the odds that the queue is not
    empty. So after each cycle the base rises a little if the queue is not empty, and shrinks if it
    is. It uses the budgets, bids and penalty of `env`, and no query rates, tuning or solver.
    """

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        task, market = self.task, as_believed(self.scenario)
        if not task.rule.is_plain_overdraft:
            raise InputError(f"Adaptive needs budget_rule='overdraft', got {task.budget_rule!r}")
        if task.action_size > market.num_clients and not task.assigns:
            raise InputError("Adaptive does not waive short_term requirements; use MaxWeight")
        pairs, charges = market.pairs, task.model.click_values(market)
        worth, squares = (
            np.bincount(pairs.clients, pairs.ctr.max(axis=1) * charges**power, market.num_clients)
            for power in (1, 2)
        )
        click = np.divide(squares, worth, out=np.full(len(worth), task.unit), where=worth > 0)
        contracts = task.contracts * market.mean_counts
        self._spread = np.sqrt(click * (contracts + click / 4) + (_SWING * contracts) ** 2)
        """About the deviation of one cycle's service."""
        self._slope = _SLOPE * math.sqrt(max(task.penalty, _LEAST_PENALTY))
        self._most = max(task.model.stopping_price - self._slope * _ALWAYS_SHOWN, 0)

    def first_memory(self) -> Memory:
        return (np.zeros(self.scenario.num_clients),)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        task, (base,) = self.task, memory
        if (opens := self.step_in_cycle(observations) == 0).any():
            length = opening_queues(task, observations) / self._spread
            hurry = 1 + _CATCH_UP * np.maximum(length - _USUAL_QUEUE, 0) ** 2
            base += _RATE * opens[:, None] * np.where(length > 0, task.penalty * hurry, -base)
            np.minimum(base, self._most, out=base)
        queues = task.read(observations, "queues")
        return task.model.offers(base + self._slope / self._spread * queues)
