"""Max-weight that finds its own prices, from nothing but the queues."""

import math

import numpy as np

from ads_gym.agents.base import opening_queues
from ads_gym.agents.memory import Memory, MemoryAgent
from ads_gym.agents.spread import client_spreads, typical_pieces
from ads_gym.envs.interface import EnvLike
from ads_gym.errors import InputError

# These constants serve every market, and were found by a search over a dozen of them. Queue lengths
# are counted in spreads (see `agents.spread`).
# The price rises by this x √penalty for each spread of queue, which balances gap against overdraft.
_SLOPE = 0.35
# The base price averages over about a hundred visits to an empty queue.
_LEARNING_RATE = 0.01
# A queue longer than this is no accident, so the base price then rises faster: by the gain times
# the square of the excess.
_USUAL_QUEUE, _CATCH_UP_GAIN = 2.35, 2.0
# A client with a shorter queue is shown whatever its base price, or a tight budget would go unused.
_ALWAYS_SHOWN_QUEUE = 1.0
# The share of its contract by which a client's service jumps when it wins or loses a keyword for a
# whole cycle.
_SWING = 0.45
_LEAST_PENALTY = 1e-6  # keeps the slope above 0


class Adaptive(MemoryAgent):
    """Price each client at a base price plus a slope x its queue, and learn the base as it goes.

    At the best policy, an empty queue's price is the penalty x the odds that the queue is not
    empty. So after each cycle the base rises a little if the queue is not empty, and shrinks if it
    is. It uses the budgets, bids and penalty of `env`, and no query rates, tuning or solver.
    """

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        task, market = self.task, self.scenario
        if not task.rule.is_plain_overdraft:
            raise InputError(f"Adaptive needs budget_rule='overdraft', got {task.budget_rule!r}")
        if task.action_size > market.num_clients and not task.assigns:
            raise InputError("Adaptive does not waive short_term requirements; use MaxWeight")
        # It is told no query rates, so it counts every keyword as equally busy.
        pieces = typical_pieces(task, market, np.ones(market.num_keywords))
        self._spreads = client_spreads(task, pieces, _SWING)
        penalty = max(task.penalty, _LEAST_PENALTY * task.price_scale)
        self._slope = _SLOPE * math.sqrt(penalty * task.price_scale)
        self._highest_base = max(task.model.stopping_price - self._slope * _ALWAYS_SHOWN_QUEUE, 0)

    def first_memory(self) -> Memory:
        """Return each client's base price, which starts at 0."""
        return (np.zeros(self.scenario.num_clients),)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Update the base prices where a cycle begins, and return the offers."""
        (base_prices,) = memory
        begins_cycle = self.step_in_cycle(observations) == 0
        if begins_cycle.any():
            changes = self._base_changes(opening_queues(self.task, observations), base_prices)
            base_prices += np.where(begins_cycle[:, None], changes, 0)
            np.minimum(base_prices, self._highest_base, out=base_prices)
        queues = self.task.read(observations, "queues")
        return self.task.model.offers(base_prices + self._slope / self._spreads * queues)

    def _base_changes(self, queues: np.ndarray, base_prices: np.ndarray) -> np.ndarray:
        """A rise in proportion to the penalty where there is a queue, and elsewhere a decay."""
        lengths = queues / self._spreads
        catch_up = 1 + _CATCH_UP_GAIN * np.maximum(lengths - _USUAL_QUEUE, 0) ** 2
        return _LEARNING_RATE * np.where(lengths > 0, self.task.penalty * catch_up, -base_prices)
