"""What one step of play says about the prices.

A price is the cost of one more unit of queue. By the envelope theorem, at the best policy,

    price(Q) = E[ 1{y > 0} x (penalty + price(Q')) ],   y = Q + charged - budget,  Q' = max(y, 0)

and within a cycle the price is a martingale. That gives a temporal-difference target for each
client. Service comes in lumps, though, so the price to act on is the mean one over the lump that
a decision wins or loses. A twin that made slightly different offers shows what those lumps are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ads_gym.learning.td.twins import Step
from ads_gym.sim.task import Task

# A hard budget counts as spent once what is left is below this many usual bids, give or take half.
_SPENT = 0.75
# A click that a spent budget turns away frees its slot. The slot was worth anything from nothing
# to the offer that won it, so about this share of that offer.
_RENT = 0.5


class Targets(NamedTuple):
    """Each is (clients, replicas)."""

    price: np.ndarray
    """The one-step target for the price before the step."""
    carried: np.ndarray
    """The share of the price after the step that is in that target."""
    lump_price: np.ndarray
    """The mean price of the service that the twin had more or less of."""
    lump: np.ndarray
    """The size of that service."""


class TargetMaker:
    """Follows replicas that start a cycle at `queues`; `lump` is each client's usual bid."""

    def __init__(self, task: Task, queues: np.ndarray, lump: np.ndarray) -> None:
        self._task, self._lump, self._steps = task, lump, 0
        self._opening, self._used = queues, np.zeros_like(queues)
        self._winning_offers = np.zeros_like(queues)

    def after(
        self,
        step: Step,
        offers: np.ndarray,
        prices: np.ndarray,
        prices_at: Callable[[np.ndarray], np.ndarray],
    ) -> Targets:
        """`prices` are those after the step, and `prices_at` moves the positions to find more."""
        task, pairs = self._task, len(self._used)
        service, hard = step.service[:pairs], task.rule.caps_spend
        extra = task.model.sign * (step.service[pairs:] - service)
        self._used += service
        self._steps += 1
        if hard:
            np.copyto(self._winning_offers, offers[:pairs], where=service > 0)
        lump = _by_client(np.abs(extra))
        if self._steps % task.steps_per_cycle:
            # A hard budget's price is already that of a whole click: the next one.
            midway = extra / 2 - hard * self._lump / 2
            return Targets(prices, np.ones_like(prices), prices_at(midway), lump)

        excess, self._used = task.model.sign * (self._used - step.contracts[:pairs]), 0 * self._used
        if hard:
            spent = self._spent(excess), self._spent(excess + (extra - self._lump) / 2)
            return Targets(spent[0], np.zeros_like(prices), spent[1], lump)
        unfloored, self._opening = self._opening + excess, step.queues[:pairs]
        carried = self._above(unfloored + task.credit_limits)
        price = task.penalty * self._above(unfloored) + carried * prices
        longer, owed = step.queues[pairs:] - self._opening, np.maximum(step.queues, 0)
        cost = task.penalty * _by_client(np.abs(owed[pairs:] - owed[:pairs]))
        cost += _by_client(np.abs(longer)) * prices_at(longer / 2)
        return Targets(
            price, carried, np.divide(cost, lump, out=price.copy(), where=lump > 0), lump
        )

    def _above(self, amounts: np.ndarray) -> np.ndarray:
        """1 above 0 and 0 below. At 0 the two one-sided slopes differ, so it takes their mean."""
        return (_by_client(amounts / self._task.unit) + 0.5).clip(0, 1)

    def _spent(self, excess: np.ndarray) -> np.ndarray:
        """The price as a hard budget's cycle ends."""
        spent = (0.5 + _SPENT + excess / self._lump).clip(0, 1)
        return _by_client(spent * (1 - _RENT * np.minimum(self._winning_offers, 1)))


def _by_client(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows.T, np.float32)
