"""Dual descent: finding prices that make the relaxation's bound low, with no solver.

This is subgradient descent with AdaGrad's scaling and momentum, in stages that grow longer as the
steps shrink. It moves each price's *position* on a logarithmic scale, since matchings turn on
ratios. The bound holds at any prices, so nothing here can make it wrong, only loose.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ads_gym.theory.offline.relaxation import Play, Relaxation

_FIRST_STAGE_STEPS, _STAGE_GROWTH = 10, 1.25
_FIRST_STEP_SIZE, _STEP_DECAY = 0.3, 0.6
_MOMENTUM = 0.7
# A price that went this share of its stage's steps one way is still far off, so its steps grow.
_STILL_TRAVELLING, _STEP_GROWTH = 0.1, 1.2
# A subgradient is divided by its root mean square, but by no less than this share of the contract.
_LEAST_SCALE = 0.1
# Under budgets a position sets a weight, which falls from 1 at a price of 0 to 0 at the stopping
# price: exponentially at first, and linearly below _SMALL_WEIGHT. It stops short of 0, where a
# client is never shown and its subgradient would say nothing of what it could be served.
_SMALL_WEIGHT, _LEAST_WEIGHT = 1e-2, 1e-5
# Under requirements a position is about the logarithm of the price, up to this.
_MOST_LOG_BONUS = 20.0


class Stage(NamedTuple):
    steps: int
    """How many times every keyword has been matched so far."""
    bound: float
    """The least upper bound so far, which `prices` gave."""
    prices: np.ndarray
    reached: float
    """What the stage's mean play earned, less the cost of mending the contracts that it broke.

    Under budgets that is a feasible plan's value, and so at most the optimum. Under requirements
    it is an estimate, and only a good one once the prices have settled.
    """


def descend(relaxed: Relaxation) -> Iterator[Stage]:
    """Yield stages without end, each with a bound no higher than the last."""
    search, clients = _Search(relaxed), len(relaxed.contracts)
    position, squares, velocity = np.zeros((3, clients))
    step_sizes, length, taken = np.full(clients, _FIRST_STEP_SIZE), float(_FIRST_STAGE_STEPS), 0
    while True:
        start, steps, earned = position, int(length), 0.0
        positions, excesses, values, usages = np.zeros((4, clients))
        for _ in range(steps):
            play = search.visit(position)
            squares, taken = squares + play.excess**2, taken + 1
            scale = np.maximum(np.sqrt(squares / taken), _LEAST_SCALE * relaxed.contracts)
            velocity = _MOMENTUM * velocity + (1 - _MOMENTUM) * play.excess / (scale + 1e-300)
            position = search.clipped(position + step_sizes * velocity)
            positions += position
            earned += play.earned
            excesses += play.excess
            values += play.client_values
            usages += play.client_usages
        travelling = abs(position - start) > _STILL_TRAVELLING * steps * step_sizes
        step_sizes *= np.where(travelling, _STEP_GROWTH, _STEP_DECAY)
        middle, length = positions / steps, length * _STAGE_GROWTH
        mending = np.maximum(excesses, 0) @ search.mending_costs(middle, values, usages)
        position = search.clipped(
            position + search.common_move(middle, float(np.median(step_sizes)))
        )
        search.try_stopping(middle)
        yield Stage(search.visits, search.bound, search.best_prices, (earned - mending) / steps)


class _Search:
    """Maps positions to prices, plays them, and keeps the best that it saw."""

    def __init__(self, relaxed: Relaxation) -> None:
        self._relaxed, self._has_budgets = relaxed, not relaxed.model.owes_service
        self._mean_value = relaxed.values.sum() / max(np.count_nonzero(relaxed.values), 1) or 1.0
        least = _SMALL_WEIGHT + _LEAST_WEIGHT
        self._last_position = -np.log(least) if self._has_budgets else _MOST_LOG_BONUS
        self.visits, self.bound, self.best_prices = 0, np.inf, np.zeros(0)

    def clipped(self, position: np.ndarray) -> np.ndarray:
        return np.clip(position, 0, self._last_position)

    def prices(self, position: np.ndarray) -> np.ndarray:
        if not self._has_budgets:
            return self._mean_value * np.expm1(position)
        # The price is (1 - weight) x the stopping price, bent so that a few placements of very
        # high value do not squeeze the typical prices into the first steps of the scale.
        valuation, weights = self._relaxed.valuation, _weights(position)
        top, typical = valuation.stopping_prices, valuation.typical_prices
        return top * (1 - weights) / (1 + weights * (top / typical - 1))

    def mending_costs(
        self, position: np.ndarray, values: np.ndarray, usages: np.ndarray
    ) -> np.ndarray:
        """The value that is lost in mending each client's broken contract by one unit.

        Overspend is mended by showing all of the client's ads less often, in proportion.
        """
        if self._has_budgets:
            return np.divide(values, usages, out=0 * values, where=usages > 0)
        return self.prices(position) + self._mean_value

    def visit(self, position: np.ndarray) -> Play:
        return self._play(self.prices(position))

    def try_stopping(self, position: np.ndarray) -> None:
        """Try the stopping price for clients near it, which matters where budgets are tiny."""
        if self._has_budgets and (near := _weights(position) < _SMALL_WEIGHT).any():
            top = self._relaxed.valuation.stopping_prices
            self._play(np.where(near, top, self.prices(position)))

    def common_move(self, position: np.ndarray, first_length: float) -> np.ndarray:
        """A line search for a move of all prices together, which their own steps are slow to find.

        All may be too high; or too low, for clients with spent budgets who only outbid each other.
        """
        directions = [-np.ones(len(position))]
        if self._has_budgets:
            directions.append(np.minimum(position, 1))
        lowest = self.visit(position).bound
        for direction in directions:
            length, further = 0.0, first_length
            while True:
                bound = self.visit(self.clipped(position + further * direction)).bound
                if bound >= lowest:
                    break
                length, lowest, further = further, bound, 2 * further
            if length:
                return length * direction
        return np.zeros(len(position))

    def _play(self, prices: np.ndarray) -> Play:
        play = self._relaxed.play(prices)
        self.visits += 1
        if play.bound < self.bound:
            self.bound, self.best_prices = play.bound, prices
        return play


def _weights(position: np.ndarray) -> np.ndarray:
    return 1 + np.expm1(-position) / (1 - _SMALL_WEIGHT)
