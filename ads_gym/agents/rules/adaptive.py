"""A variant of max-weight that learns each client's price from its queue alone."""

import math

import numpy as np

from ads_gym.agents.base import opening_queues
from ads_gym.agents.memory import Memory, MemoryAgent
from ads_gym.agents.spread import client_spreads, typical_pieces
from ads_gym.envs.interface import EnvLike
from ads_gym.errors import InputError

# These constants serve every market. They were chosen on `paper`, `tight`, `single`, `shock`,
# `daily`, `paper-impressions` and a few variants and generated markets, with seeds that the
# benchmark does not use. A slower rise of the base price helps on the published daily traffic, but
# costs as much on `shock`. Queue lengths are counted in spreads (see `agents.spread`).
# The price rises by this x √penalty for each spread of queue, which balances gap against overdraft.
_SLOPE = 0.35
# The base price averages over about a hundred visits to an empty queue.
_LEARNING_RATE = 0.01
# A queue longer than this is unlikely to be noise, so the base price then rises faster: by the gain
# times the square of the excess.
_USUAL_QUEUE, _CATCH_UP_GAIN = 2.35, 2.0
# A client with a shorter queue is shown whatever its base price, or a tight budget would go unused.
_ALWAYS_SHOWN_QUEUE = 1.0
# The share of its contract by which a client's service jumps when it wins or loses a keyword for a
# whole cycle.
_SWING = 0.45
_LEAST_PENALTY = 1e-6  # keeps the slope above 0


class Adaptive(MemoryAgent):
    """A rule that learns a base price for each client, and needs no query rates or tuning.

    Let κ be the penalty, and x the client's queue divided by its *spread*, which approximates the
    standard deviation of its spend in one cycle. The rule is:

        price = base + 0.35 √κ x
        after each cycle:
            base ← base + 0.01 κ (1 + 2 max(x - 2.35, 0)²)   if x > 0
            base ← 0.99 base                                 if x = 0

    The base settles at κ times the odds that the queue is not empty, which is the optimal price of
    an empty queue. The squared term speeds up recovery after a rise in traffic, although the rule
    then has more overdraft than max-weight for a while. For a budget b and a typical charge r per
    click, the spread is `√(r b + r²/4 + (0.45 b)²)`.

    In `AdAllocation-v0`, the base is capped so that a client with x below 1 keeps a positive
    weight. In `AdValue-v0`, prices are in units of `task.price_scale`. The rule overshoots if the
    optimal price is many times that scale, as in the `bidding` problem, and max-weight is then
    better.

    The base prices are kept in `predict`'s `state`, which you must pass back in.

    Args:
        env: The environment to act in. It must have `budget_rule="overdraft"`, and its actions must
            not include waiving short-term requirements.
    """

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        task, market = self.task, self.scenario
        if not task.rule.is_plain_overdraft:
            raise InputError(f"Adaptive needs budget_rule='overdraft', got {task.budget_rule!r}")
        if task.action_size > market.num_clients and not task.assigns:
            raise InputError("Adaptive does not waive short_term requirements; use MaxWeight")
        # It has no query rates, so it counts every keyword as equally busy.
        pieces = typical_pieces(task, market, np.ones(market.num_keywords))
        self._spreads = client_spreads(task, pieces, _SWING)
        penalty = max(task.penalty, _LEAST_PENALTY * task.price_scale)
        self._slope = _SLOPE * math.sqrt(penalty * task.price_scale)
        self._highest_base = max(task.model.stopping_price - self._slope * _ALWAYS_SHOWN_QUEUE, 0)

    def first_memory(self) -> Memory:
        """Return the initial memory: a base price of 0 for each client."""
        return (np.zeros(self.scenario.num_clients),)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Return the offers for `observations`, after updating `memory` if a cycle is starting."""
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
