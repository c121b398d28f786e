"""The newsvendor floor, in closed form, for policies that decide once a cycle.

Such a policy commits before it knows how many opportunities for a click the cycle will bring. It
therefore leaves budget unused in quiet cycles, unless it holds overdraft. The proof is in
docs/appendix/proofs.md.
"""

import numpy as np
from scipy.special import betainc

from ads_gym.scenario import Scenario
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.bounds.best_slots import BestSlots
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.valuation import Valuation

# Far more than the error of the binomial tails, whose difference the floor is.
_ROUNDING = 1e-6


def newsvendor_floor(scenario: Scenario, penalty: float, model: Model = REVENUE) -> float:
    """Return a floor under the regret of every policy that decides once a cycle."""
    prices, time_slots = optimum_of(scenario, model).prices, scenario.cycle_length
    priced = np.flatnonzero(Valuation(scenario, model).is_priced(prices))
    prices, budgets = prices[priced], model.contracts(scenario)[priced]
    chance = BestSlots(scenario).click_chances().max(axis=1)[priced]

    def quiet_shares(most: np.ndarray) -> np.ndarray:
        """The share of cycles with at most this many chances of a click, and of all charges."""
        return np.array(
            [_at_most(most, time_slots, chance), _at_most(most - 1, time_slots - 1, chance)]
        )

    def imbalance(shares: np.ndarray) -> np.ndarray:
        """The cost of too little less that of too much; 0 at the newsvendor's critical fractile."""
        of_cycles, of_charges = shares
        return prices * of_cycles - penalty * (1 - of_charges)

    # Any count gives a floor. The best is where the imbalance passes 0, between two whole ones.
    low, high = np.full(len(priced), -1), np.full(len(priced), time_slots)
    for _ in range(time_slots.bit_length() + 1):
        middle = (low + high) // 2
        past = imbalance(quiet_shares(middle)) > 0
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    below, above = quiet_shares(low), quiet_shares(high)
    mix = imbalance(below) / (imbalance(below) - imbalance(above))
    of_cycles, of_charges = below + (above - below) * mix
    unit_cost = 1 / np.maximum(of_cycles / penalty, (1 - of_charges) / prices)
    return float(budgets @ (np.maximum(of_cycles - of_charges, 0) * unit_cost)) * (1 - _ROUNDING)


def _at_most(count: np.ndarray, trials: int, chance: np.ndarray) -> np.ndarray:
    """The binomial distribution function."""
    inside = betainc(np.maximum(trials - count, 1), np.maximum(count + 1, 1), 1 - chance)
    return np.where(count < 0, 0, np.where(count >= trials, 1, inside))
