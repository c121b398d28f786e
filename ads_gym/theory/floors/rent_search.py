"""The search for rents: each round proves a floor, and then updates the rents."""

import math
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from ads_gym.theory.floors.rents import Seats

# The rents follow Adam, in steps that are shares of a seat's value. They have to move by about the
# square root of the penalty.
_STEP, _LARGEST_STEP = 0.1, 0.025
_ADAM_BETA_1, _ADAM_BETA_2, _ADAM_EPSILON = 0.8, 0.9, 0.02


class Renter(Protocol):
    """One client's own problem, once it pays rents."""

    own: slice
    """Its rows among the pairs of `Seats`."""

    def improve(
        self, costs: np.ndarray, prices: np.ndarray, shown: np.ndarray, count_shown: bool
    ) -> float:
        """Return a proven lower bound on a cycle's mean cost, after some value iteration.

        The cost is `costs` for each ad that is shown, the penalty on the queue, and `prices`, by
        node, for what a cycle loses of its contract. If `count_shown`, `shown` gets impressions.
        """


def prove(
    seats: Seats, clients: Mapping[int, Renter], rents: np.ndarray, count_shown: bool
) -> tuple[float, np.ndarray]:
    """Return a ceiling on every policy's mean reward, and if `count_shown`, the impressions.

    Clients that are not in `clients` are taken in the fluid model, which can only cost them less.
    """
    prices, least_costs, shown = seats.fluid(rents)
    costs, contracts = seats.costs(rents, prices), seats.priced_contracts(prices)
    for index, client in clients.items():
        priced = client.improve(costs[client.own], prices[:, index], shown[client.own], count_shown)
        least_costs[index] = max(least_costs[index], priced - contracts[index])
    all_rent = (rents * seats.queries[:, :, None]).sum()
    rounding = 1e-12 * (np.abs(least_costs).sum() + np.abs(contracts).sum() + 2 * all_rent)
    return float(all_rent - least_costs.sum() + rounding), shown


class RentSearch:
    """Raises the rent of a seat that is overbooked, and lowers that of one that stands empty.

    Give it an infinite `penalty` under hard budgets.
    """

    def __init__(self, seats: Seats, penalty: float) -> None:
        self._seats, self.rents = seats, seats.first_rents()
        seat_values = np.zeros_like(self.rents[:, 0])
        np.maximum.at(seat_values, seats.keywords, seats.values)
        step = min(_STEP * math.sqrt(penalty / seats.valuation.typical_price), _LARGEST_STEP)
        self._steps = step * seat_values[:, None]
        self._trend, self._square = np.zeros((2, *self.rents.shape))
        self._moves = 0

    def move(self, shown: np.ndarray, share: float) -> bool:
        """Take `share` of a full step, and return whether any rent changed."""
        booked, queries = np.zeros_like(self.rents), self._seats.queries[:, :, None]
        np.add.at(booked, self._seats.keywords, shown)
        excess = ((booked - queries) / np.maximum(queries, 1e-300)).clip(-1, 1)
        self._moves += 1
        self._trend += (1 - _ADAM_BETA_1) * (excess - self._trend)
        self._square += (1 - _ADAM_BETA_2) * (excess**2 - self._square)
        spread = np.sqrt(self._square / (1 - _ADAM_BETA_2**self._moves)) + _ADAM_EPSILON
        before = self.rents
        self.rents = np.maximum(before + share * self._steps * self._trend / spread, 0)
        return not np.allclose(self.rents, before, 0, 1e-6 * self._steps.max())
