"""From mean placements to a lottery over matchings: the Birkhoff-von Neumann decomposition."""

from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import first_pairs

_NEGLIGIBLE = 1e-12


def matching_lotteries(
    scenario: Scenario, shares: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return assignment actions and their chances, for each keyword and last for no query.

    `shares` is an optimum's. The lottery uses each placement on that share of the queries.
    """
    lotteries = []
    for start, stop in pairwise(first_pairs(scenario)):
        used = start + np.flatnonzero(shares[start:stop].any(axis=1))
        rows, chances = decompose(shares[used])
        clients = np.append(scenario.pairs.clients[used], scenario.num_clients).astype(np.int64)
        lotteries.append((clients[rows], chances))
    return lotteries


def decompose(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return matchings, and chances under which their mean is `shares`.

    `shares` is (bidders, slots), and no row or column sums to more than 1. A matching gives each
    slot's bidder, or -1.
    """
    bidders, slots = shares.shape
    # Padded with idle slots and absent bidders, the matrix becomes doubly stochastic.
    rest = np.block(
        [[shares, np.diag(1 - shares.sum(axis=1))], [np.diag(1 - shares.sum(axis=0)), shares.T]]
    )
    matchings: list[np.ndarray] = []
    chances: list[float] = []
    while True:  # take out a perfect matching of what is left, as often as it fits
        costs = np.where(rest > _NEGLIGIBLE, -rest, len(rest) + 1)
        columns, rows = linear_sum_assignment(costs.T)
        chance = rest[rows, columns].min()
        if chance <= _NEGLIGIBLE:
            return np.array(matchings), np.array(chances) / sum(chances)
        rest[rows, columns] -= chance
        matchings.append(np.where(rows[:slots] < bidders, rows[:slots], -1))
        chances.append(chance)
