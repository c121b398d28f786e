"""The sharp bound, a lower bound on overdraft that grows like `log(1 / gap)`.

It is a Chernoff-style bound on each client's queue. M(θ) is the smallest mean of
`exp(θ × (budget - charges))` in a cycle. docs/appendix/proofs.md has the proof.
"""

import math

import numpy as np

from ads_gym._checks import number
from ads_gym.scenario import Scenario
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scenario.money import to_units
from ads_gym.sim.model import Model
from ads_gym.theory.bounds.best_slots import BestSlots
from ads_gym.theory.coverage import RANDOM_TRAFFIC, covered_market
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.valuation import ModelName, Valuation, budget_model

_GOLDEN, _SECTIONS = (math.sqrt(5) - 1) / 2, 36
# A golden-section search seeks θ between _FLATTEST / budget and _STEEPEST / money unit. Any θ gives
# a bound, so the search need not be exact.
_FLATTEST, _STEEPEST = 1e-5, 40
# Taken off log M, which is a difference of two terms of about θ x the budget.
_ROUNDING = 1e-12


def sharp_overdraft_bound(scenario: ScenarioLike, gap: float, *, model: ModelName = None) -> float:
    """Return the sharp lower bound on any stable policy's mean total overdraft at a given gap.

    It holds wherever `overdraft_lower_bound` does. It is weak if a budget pays for many clicks per
    cycle.

    Args:
        scenario: A market with budgets and stationary traffic, and with no query log or short-term
            types.
        gap: The offline optimum minus the mean billed revenue, per cycle.
        model: `"revenue"` or `"value"`, with the same default as in `offline_optimum`.

    Returns:
        The bound, or 0 if it is vacuous.
    """
    market, gap = covered_market(scenario, RANDOM_TRAFFIC), number("gap", gap)
    return sharp_bound(market, budget_model(market, model), gap)


def sharp_bound(market: Scenario, model: Model, gap: float) -> float:
    """Return `sharp_overdraft_bound` in any model with budgets, for a market that is covered."""
    unit, prices, slots = market.money_unit, optimum_of(market, model).prices, BestSlots(market)
    budgets, bids = to_units(model.contracts(market), unit), to_units(market.pairs.bids, unit)
    priced = Valuation(market, model).is_priced(prices) & (budgets > 0)
    largest_draw = np.maximum(np.ceil(budgets), 1)
    most_unused = max(gap, 1e-300) / unit / np.where(priced, prices, 1)

    def bound(log_theta: np.ndarray) -> np.ndarray:
        """For each client, in money units; minus infinity where M(θ) is not above 1."""
        theta = np.exp(log_theta)
        log_budget = theta * np.floor(budgets) + np.log1p(budgets % 1 * np.expm1(theta))
        log_charges = slots.log_no_click(-np.expm1(-theta[market.pairs.clients] * bids))
        log_m = (log_budget * (1 - _ROUNDING) + log_charges).clip(0)
        return (
            np.log(largest_draw / most_unused)
            + _log_expm1(log_m)
            - _log_expm1(theta * largest_draw)
        ) / theta

    low, high = np.log(_FLATTEST / largest_draw), np.full(len(budgets), math.log(_STEEPEST))
    best = np.zeros(len(budgets))
    for _ in range(_SECTIONS):
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        at_left, at_right = bound(left), bound(right)
        low, high = np.where(at_left > at_right, (low, right), (left, high))
        best = np.maximum(best, np.maximum(at_left, at_right))
    total = unit * float(best[priced].sum())
    return math.inf if gap == 0 and total > 0 else total


def _log_expm1(values: np.ndarray) -> np.ndarray:
    """log(exp(x) - 1), with no overflow."""
    with np.errstate(divide="ignore"):
        return values + np.log(-np.expm1(-values))
