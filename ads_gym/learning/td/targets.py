"""The regression targets of both models, from one step of a replica and its twin.

At the end of a cycle, the price model's target is the right-hand side of the equation in the
package's docstring. Within a cycle no penalty is due, so the price is a martingale, and the target
is the next price. The offer model's target is the *decision price*: the mean price over the service
in which the twin differed from its replica.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ads_gym.agents.learned.price_inputs import paces_value
from ads_gym.learning.td.lost_value import LostValue
from ads_gym.learning.td.twins import Step
from ads_gym.sim.task import Task

# A hard budget counts as spent once what is left is below this many typical clicks' charges. The
# change from unspent to spent is a ramp, from half a click above that to half a click below.
_SPENT_BELOW_CLICKS = 0.75

ShiftedPrices = Callable[[np.ndarray], np.ndarray]
"""From (replicas, clients) amounts to the (clients, replicas) prices at positions moved by them."""


class Targets(NamedTuple):
    """What the two models are fitted to after one step. Each is (clients, replicas)."""

    price: np.ndarray
    """The one-step target for the price before the step."""
    continuation: np.ndarray
    """The weight of the next price in that target, which plays the part of a discount."""
    decision_price: np.ndarray
    """The mean price of the service that the twin had more or less of."""
    service_difference: np.ndarray
    """The size of that service, by which the sample is weighted."""


class TargetMaker:
    """Makes the targets for consecutive steps of replicas that start a cycle at `queues`.

    `pieces` is the typical size of one piece of each client's service, such as a click's charge.
    """

    def __init__(
        self, task: Task, queues: np.ndarray, pieces: np.ndarray, lost_value: LostValue
    ) -> None:
        self._task, self._pieces, self._lost_value = task, pieces, lost_value
        self._steps = 0
        self._opening_queues = queues
        self._cycle_service = np.zeros_like(queues)
        self._last_winning_offers = np.zeros_like(queues)

    def after(
        self, step: Step, offers: np.ndarray, next_prices: np.ndarray, shifted_prices: ShiftedPrices
    ) -> Targets:
        """Return the targets from the next `step`, which was played with `offers`.

        `next_prices` and `shifted_prices` are the price model's, in the state after the step.
        """
        task, replicas = self._task, len(self._cycle_service)
        service, twin_service = step.service[:replicas], step.service[replicas:]
        # How much the twin's service lengthened its queue, beyond what the replica's did.
        twin_extra = task.model.sign * (twin_service - service)
        self._cycle_service += service
        self._steps += 1
        if task.rule.caps_spend:
            np.copyto(self._last_winning_offers, offers[:replicas], where=service > 0)
        if paces_value(task):
            return self._pacing_value(step, next_prices)
        if self._steps % task.steps_per_cycle:
            return self._within_cycle(twin_extra, next_prices, shifted_prices)

        excess = task.model.sign * (self._cycle_service - step.contracts[:replicas])
        self._cycle_service = np.zeros_like(self._cycle_service)
        if task.rule.caps_spend:
            return self._at_hard_cycle_end(excess, twin_extra)
        return self._at_cycle_end(step, excess, twin_extra, next_prices, shifted_prices)

    def _pacing_value(self, step: Step, next_prices: np.ndarray) -> Targets:
        """The targets for values under hard budgets, where the decision price is the price itself.

        The twin gives no information here. If a budget runs out, a lower price buys the same amount
        of service, made up of less valuable clicks. So a sample is weighted by the share of the
        step for which the budget lasted.
        """
        replicas, pieces = len(self._cycle_service), self._pieces
        left = step.contracts[:replicas] - self._cycle_service
        # Spent with under half a typical click's charge left, and unspent with a whole one.
        is_spent = (2 - 2 * left / pieces).clip(0, 1)
        # A budget that runs out after n clicks does so about √n clicks before the step's end.
        root_clicks = np.sqrt(step.service[:replicas] / pieces)
        at_stake = _by_client(pieces * (1 - is_spent / (1 + root_clicks)))
        if self._steps % self._task.steps_per_cycle:
            return Targets(next_prices, np.ones_like(next_prices), next_prices, at_stake)
        self._cycle_service = np.zeros_like(self._cycle_service)
        price = _by_client(is_spent * self._lost_value(self._last_winning_offers))
        return Targets(price, np.zeros_like(price), price, at_stake)

    def _within_cycle(
        self, twin_extra: np.ndarray, next_prices: np.ndarray, shifted_prices: ShiftedPrices
    ) -> Targets:
        """No penalty falls due, so the target is the next price."""
        midway = twin_extra / 2
        if self._task.rule.caps_spend:
            # A hard budget's price is already that of a whole click: the next one.
            midway = midway - self._pieces / 2
        return Targets(
            price=next_prices,
            continuation=np.ones_like(next_prices),
            decision_price=shifted_prices(midway),
            service_difference=_by_client(np.abs(twin_extra)),
        )

    def _at_hard_cycle_end(self, excess: np.ndarray, twin_extra: np.ndarray) -> Targets:
        """Nothing carries over to the next cycle, so the state is terminal."""
        price = self._final_hard_price(excess)
        return Targets(
            price=price,
            continuation=np.zeros_like(price),
            decision_price=self._final_hard_price(excess + (twin_extra - self._pieces) / 2),
            service_difference=_by_client(np.abs(twin_extra)),
        )

    def _at_cycle_end(
        self,
        step: Step,
        excess: np.ndarray,
        twin_extra: np.ndarray,
        next_prices: np.ndarray,
        shifted_prices: ShiftedPrices,
    ) -> Targets:
        """The price equation. Under underdraft a queue's floor is minus its credit limit."""
        task, replicas = self._task, len(excess)
        queues, twin_queues = step.queues[:replicas], step.queues[replicas:]
        unfloored_queues = self._opening_queues + excess
        self._opening_queues = queues
        continuation = self._is_positive(unfloored_queues + task.credit_limits)
        price = task.penalty * self._is_positive(unfloored_queues) + continuation * next_prices

        # The difference in service costs this cycle's extra penalty, and the extra queue's price.
        extra_overdraft = np.maximum(twin_queues, 0) - np.maximum(queues, 0)
        extra_queue = twin_queues - queues
        cost = task.penalty * _by_client(np.abs(extra_overdraft))
        cost += _by_client(np.abs(extra_queue)) * shifted_prices(extra_queue / 2)
        difference = _by_client(np.abs(twin_extra))
        decision_price = np.divide(cost, difference, out=price.copy(), where=difference > 0)
        return Targets(price, continuation, decision_price, difference)

    def _is_positive(self, amounts: np.ndarray) -> np.ndarray:
        """1 above 0 and 0 below. At 0 the two one-sided slopes differ, so it takes their mean."""
        return (_by_client(amounts / self._task.unit) + 0.5).clip(0, 1)

    def _final_hard_price(self, excess: np.ndarray) -> np.ndarray:
        """0 if money is left, and else what is lost with the clicks that are turned away."""
        is_spent = (0.5 + _SPENT_BELOW_CLICKS + excess / self._pieces).clip(0, 1)
        return _by_client(is_spent * self._lost_value(self._last_winning_offers))


def _by_client(by_replica: np.ndarray) -> np.ndarray:
    """From the simulator's (replicas, clients) to the models' (clients, replicas)."""
    return np.ascontiguousarray(by_replica.T, np.float32)
