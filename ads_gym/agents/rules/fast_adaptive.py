"""A rule for a market's first cycles: `adaptive`'s prices, learned with a falling step size."""

import math
from typing import Any, NamedTuple

import numpy as np

from ads_gym.agents.cold_start import USUAL_PENALTY, ClientPolicy, ClientPolicyAgent, Clients
from ads_gym.agents.memory import Memory
from ads_gym.envs.interface import EnvLike, task_of

_LEAST_PENALTY = 1e-6  # keeps the slope above 0
# Limits on the two error signals, in spreads, so that one wild cycle cannot undo what was learned.
_OVERSPEND_RANGE, _QUEUE_ERROR_RANGE = (-2, 2), (-2, 3)


class Constants(NamedTuple):
    """The rule's constants, as `train/fast_adaptive.py` tuned them. Amounts are in spreads."""

    slope: Any = 0.072
    """The rise in price for each spread of queue, at the usual penalty."""
    step_size: Any = 0.48
    """The base price's first step."""
    step_decay: Any = 0.809
    """The step size falls with this power of the number of cycles."""
    overspend_share: Any = 0.714
    """The share of a step that follows the last cycle's overspend. The rest follows the queue."""
    target_queue: Any = 1.509
    highest_base: Any = 0.985
    swing: Any = 0.61
    """See `agents.spread.client_spreads`."""


class FastAdaptivePolicy(ClientPolicy):
    """Price each client at a base price plus a slope x its queue.

    After each cycle the base rises if the client overspent or its queue is above a target, and
    falls otherwise. Early steps are large, so the base is near the dual price within a few cycles.
    """

    def __init__(self, penalty: float = USUAL_PENALTY, constants: Constants | None = None) -> None:
        self._constants = constants or Constants()
        # The slope that balances gap against overdraft grows with the root of the penalty.
        relative_penalty = max(penalty, _LEAST_PENALTY) / USUAL_PENALTY
        self._slope = self._constants.slope * math.sqrt(relative_penalty)

    def first_memory(self, clients: int) -> Memory:
        """Return each client's base price, which starts at 0."""
        return (np.zeros(clients),)

    def decide(self, clients: Clients, memory: Memory) -> tuple[np.ndarray, Memory]:
        """Move the base prices, and return the weights with them."""
        constants, (base_prices,) = self._constants, memory
        spreads = clients.spreads(constants.swing)
        lengths = clients.queues / spreads
        overspend = (clients.overspend / spreads).clip(*_OVERSPEND_RANGE)
        queue_error = (lengths - constants.target_queue).clip(*_QUEUE_ERROR_RANGE)
        error = queue_error + constants.overspend_share * (overspend - queue_error)
        step_size = constants.step_size / np.maximum(clients.cycle, 1) ** constants.step_decay
        base_prices = (base_prices + step_size * error).clip(0, constants.highest_base)
        return 1 - base_prices - self._slope * lengths, (base_prices,)


class FastAdaptive(ClientPolicyAgent):
    """`adaptive` with large early steps, tuned for the first 100 cycles of unknown markets."""

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env, FastAdaptivePolicy(task_of(env).penalty))
