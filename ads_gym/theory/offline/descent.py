"""Finding prices that make the relaxation's bound low, with no solver.

This is subgradient descent with AdaGrad's scaling and momentum, in stages that grow longer as the
steps shrink. It moves the logarithm of a weight or a bonus, since matchings turn on their ratios.
The bound holds at any prices, so nothing here can make it wrong, only loose.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ads_gym.theory.offline.relaxation import Play, Relaxation

_FIRST_STEPS, _LONGER = 10, 1.25
_FIRST_STRIDE, _SHORTER = 0.3, 0.6
_MOMENTUM = 0.7
# A price that went this share of its stage's steps one way is still far off: its stride grows.
_DRIFT, _HASTE = 0.1, 1.2
# Service is measured against no less than this share of the contract.
_LEAST_SCALE = 0.1
# Weights go from 1 to nearly 0, linearly below _SMALL_WEIGHT. At 0 a client is never shown, and
# would tell nothing of what it could be served.
_SMALL_WEIGHT, _LEAST_WEIGHT = 1e-2, 1e-5
_MOST_LOG_BONUS = 20.0


class Stage(NamedTuple):
    steps: int
    """Matchings of every keyword so far."""
    bound: float
    """The least so far, which `prices` gave."""
    prices: np.ndarray
    reached: float
    """What the stage's mean play earned, less the cost of mending the contracts that it broke.

    Under budgets that is a plan's value, and so at most the optimum. Under requirements it is an
    estimate, and only a good one once the prices have settled.
    """


def descend(relaxed: Relaxation) -> Iterator[Stage]:
    """Endless stages, each with a bound no higher than the last."""
    search, clients = _Search(relaxed), len(relaxed.contracts)
    place, squares, velocity = np.zeros((3, clients))
    strides, length, taken = np.full(clients, _FIRST_STRIDE), float(_FIRST_STEPS), 0
    while True:
        start, steps, earnings = place, int(length), 0.0
        places, excesses = np.zeros((2, clients))
        for _ in range(steps):
            _, earned, excess, _ = search.visit(place)
            squares, taken = squares + excess**2, taken + 1
            scale = np.maximum(np.sqrt(squares / taken), _LEAST_SCALE * relaxed.contracts)
            velocity = _MOMENTUM * velocity + (1 - _MOMENTUM) * excess / (scale + 1e-300)
            place = np.clip(place + strides * velocity, 0, search.furthest)
            places, earnings, excesses = places + place, earnings + earned, excesses + excess
        strides *= np.where(abs(place - start) > _DRIFT * steps * strides, _HASTE, _SHORTER)
        middle, length = places / steps, length * _LONGER
        owing = np.maximum(excesses, 0) @ search.most_costs(middle)
        place = np.clip(
            place + search.common_move(middle, float(np.median(strides))), 0, search.furthest
        )
        search.round_off(middle)
        yield Stage(search.visits, search.bound, search.best_prices, (earnings - owing) / steps)


class _Search:
    """Maps places, which run from 0 to `furthest`, to prices; and keeps the best that it saw."""

    def __init__(self, relaxed: Relaxation) -> None:
        self._relaxed, self._bonuses = relaxed, relaxed.priced_in_bonuses
        self._usual_worth = relaxed.worth.sum() / max(np.count_nonzero(relaxed.worth), 1) or 1.0
        least = _SMALL_WEIGHT + _LEAST_WEIGHT
        self.furthest = _MOST_LOG_BONUS if self._bonuses else -np.log(least)
        self.visits, self.bound, self.best_prices = 0, np.inf, np.zeros(0)

    def prices(self, place: np.ndarray) -> np.ndarray:
        if self._bonuses:
            return self._usual_worth * np.expm1(place)
        return -np.expm1(-place) / (1 - _SMALL_WEIGHT)

    def most_costs(self, place: np.ndarray) -> np.ndarray:
        """Of mending each contract by a unit. Overspend is simply not billed."""
        return self.prices(place) + self._usual_worth if self._bonuses else np.ones(len(place))

    def visit(self, place: np.ndarray) -> Play:
        return self._try(self.prices(place))

    def round_off(self, place: np.ndarray) -> None:
        """Try weights of exactly 0 for those near it, which matters where budgets are tiny."""
        prices = self.prices(place)
        if not self._bonuses and (spent := 1 - prices < _SMALL_WEIGHT).any():
            self._try(np.where(spent, 1, prices))

    def _try(self, prices: np.ndarray) -> Play:
        play = self._relaxed.play(prices)
        self.visits += 1
        if play.bound < self.bound:
            self.bound, self.best_prices = play.bound, prices
        return play

    def common_move(self, place: np.ndarray, trial: float) -> np.ndarray:
        """How far prices gain by moving together, which their own steps are slow to find.

        All may be too high; or too low, for clients with spent budgets who only outbid each other.
        """
        ways = [-np.ones(len(place))] + [np.minimum(place, 1)] * (not self._bonuses)
        lowest = self.visit(place).bound
        for way in ways:
            length, further = 0.0, trial
            while True:
                bound = self.visit(np.clip(place + further * way, 0, self.furthest)).bound
                if bound >= lowest:
                    break
                length, lowest, further = further, bound, 2 * further
            if length:
                return length * way
        return np.zeros(len(place))
