"""The newsvendor floor, in closed form, for policies that decide once a cycle.

Such a policy commits before it knows how many chances of a click the cycle will bring, so it
leaves budget unused in quiet cycles unless it holds overdraft. docs/theory.md has the proof.
"""

import numpy as np
from scipy.special import betainc

from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import budgets_of
from ads_gym.theory.bounds.best_slots import BestSlots
from ads_gym.theory.offline.optimum import optimum_of

# Far more than the error of the binomial tails, whose difference the floor is.
_ROUNDING = 1e-6


def newsvendor_floor(scenario: Scenario, penalty: float) -> float:
    prices, slots = optimum_of(scenario).prices, scenario.cycle_length
    priced = np.flatnonzero(prices > 1e-9)
    prices, budgets = prices[priced], budgets_of(scenario)[priced]
    chance = BestSlots(scenario).marked().max(axis=1)[priced]

    def quiet(most: np.ndarray) -> np.ndarray:
        """The share of cycles with at most this many chances, and their share of the charges."""
        return np.array([_at_most(most, slots, chance), _at_most(most - 1, slots - 1, chance)])

    def excess(shares: np.ndarray) -> np.ndarray:
        return prices * shares[0] - penalty * (1 - shares[1])

    # Any count gives a floor. The best is where the excess passes 0, between two whole ones.
    low, high = np.full(len(priced), -1), np.full(len(priced), slots)
    for _ in range(slots.bit_length() + 1):
        middle = (low + high) // 2
        past = excess(quiet(middle)) > 0
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    below, above = quiet(low), quiet(high)
    cycles, charges = below + (above - below) * excess(below) / (excess(below) - excess(above))
    rate = 1 / np.maximum(cycles / penalty, (1 - charges) / prices)
    return float(budgets @ (np.maximum(cycles - charges, 0) * rate)) * (1 - _ROUNDING)


def _at_most(count: np.ndarray, trials: int, chance: np.ndarray) -> np.ndarray:
    """The binomial distribution function."""
    inside = betainc(np.maximum(trials - count, 1), np.maximum(count + 1, 1), 1 - chance)
    return np.where(count < 0, 0, np.where(count >= trials, 1, inside))
