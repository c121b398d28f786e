"""Overdraft grows like log(1 / gap), with the true slope. docs/theory.md has the proof."""

import math

import numpy as np

from ads_gym._checks import number
from ads_gym.scenario.derived import budgets_of
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scenario.money import to_units
from ads_gym.theory.bounds.best_slots import BestSlots
from ads_gym.theory.coverage import RANDOM_TRAFFIC, covered_market
from ads_gym.theory.offline.optimum import optimum_of

_GOLDEN, _SECTIONS = (math.sqrt(5) - 1) / 2, 36
# θ is sought between these, over the budget and over the money unit. Any θ gives a bound.
_FLATTEST, _STEEPEST = 1e-5, 40
# Taken off log M, which is a difference of two terms of about θ x the budget.
_ROUNDING = 1e-12


def sharp_overdraft_bound(scenario: ScenarioLike, gap: float) -> float:
    """The least mean total overdraft of any stable policy with this gap; 0 where it is vacuous.

    It holds wherever `overdraft_lower_bound` does, and is weak where a budget is many clicks.

    Args:
        scenario: a market with budgets and no short-term clients.
        gap: the offline optimum less mean billed revenue, per cycle.
    """
    market, gap = covered_market(scenario, RANDOM_TRAFFIC), number("gap", gap)
    unit, prices, slots = market.money_unit, optimum_of(market).prices, BestSlots(market)
    budgets, bids = to_units(budgets_of(market), unit), to_units(market.pairs.bids, unit)
    # Prices at the solver's tolerance are zeros.
    priced = (prices > 1e-9) & (budgets > 0)
    largest = np.maximum(np.ceil(budgets), 1)
    unused = max(gap, 1e-300) / unit / np.where(priced, prices, 1)

    def bound(log_theta: np.ndarray) -> np.ndarray:
        """For each client, in money units; minus infinity where M(θ) is not above 1."""
        theta = np.exp(log_theta)
        log_budget = theta * np.floor(budgets) + np.log1p(budgets % 1 * np.expm1(theta))
        log_charges = slots.log_unmarked(-np.expm1(-theta[market.pairs.clients] * bids))
        log_m = (log_budget * (1 - _ROUNDING) + log_charges).clip(0)
        return (np.log(largest / unused) + _log_expm1(log_m) - _log_expm1(theta * largest)) / theta

    low, high = np.log(_FLATTEST / largest), np.full(len(budgets), math.log(_STEEPEST))
    best = np.zeros(len(budgets))
    for _ in range(_SECTIONS):
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        at_left, at_right = bound(left), bound(right)
        low, high = np.where(at_left > at_right, (low, right), (left, high))
        best = np.maximum(best, np.maximum(at_left, at_right))
    total = unit * float(best[priced].sum())
    return math.inf if gap == 0 and total > 0 else total


def _log_expm1(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return values + np.log(-np.expm1(-values))
