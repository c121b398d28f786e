"""The paper's bounds, with their corrections. Gaps and revenues are per cycle."""

import math

import numpy as np

from ads_gym._checks import number
from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import as_believed
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scenario.money import to_units
from ads_gym.sim.model import IMPRESSIONS, Model
from ads_gym.theory.bounds.best_slots import BestSlots
from ads_gym.theory.bounds.moments import draw_moment, service_moment
from ads_gym.theory.bounds.underdraft import stopping_queues, worst_overspend
from ads_gym.theory.coverage import (
    ANY_TRAFFIC,
    MAX_WEIGHT_GAP,
    MISESTIMATED_GAP,
    RANDOM_TRAFFIC,
    covered_market,
    require_true_values,
)
from ads_gym.theory.offline.feasibility import firm_requirements, require_feasible
from ads_gym.theory.offline.impressions import most_clicks, widest_margin
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.valuation import ModelName, Valuation, budget_model


def gap_bound(scenario: ScenarioLike, epsilon: float, *, model: ModelName = None) -> float:
    """Return an upper bound on max-weight's gap per cycle (Theorem 1).

    The bound is `B1 × ε`, where the constant B1 bounds the Lyapunov drift of the queues.

    Args:
        scenario: A market with budgets, stationary traffic and correct estimates, and with no query
            log or short-term types whose members persist.
        epsilon: Max-weight's parameter ε.
        model: `"revenue"` or `"value"`, with the same default as in `offline_optimum`.
    """
    market = covered_market(scenario, MAX_WEIGHT_GAP)
    chosen = budget_model(market, model)
    require_true_values(market, chosen)
    # Values play no part in the drift, only what is charged.
    usages = chosen.placement_usages(market)
    square = (usages * market.pairs.bids[:, None]).max(initial=0)
    charges = service_moment(market, usages.max(initial=0), square)
    budgets = draw_moment(market, chosen.contracts(market), market.money_unit)
    return _checked(epsilon) * (charges + budgets) / 2


def queue_bound(scenario: ScenarioLike, epsilon: float, *, model: ModelName = None) -> np.ndarray:
    """Return an upper bound on each client's queue under max-weight.

    For revenue, the bound is `1 / ε` plus the largest overspend in one cycle. For value, the 1 is
    replaced by the client's highest estimated value per unit of charge.

    Args:
        scenario: A market with budgets.
        epsilon: Max-weight's parameter ε.
        model: `"revenue"` or `"value"`, with the same default as in `offline_optimum`.
    """
    market = covered_market(scenario, ANY_TRAFFIC)
    stopping = stopping_queues(market, budget_model(market, model), epsilon)
    return np.maximum(stopping + worst_overspend(market), 0)


def misestimated_revenue_bound(
    scenario: ScenarioLike, epsilon: float, error: float, *, model: ModelName = None
) -> float:
    """Return a lower bound on max-weight's revenue with inaccurate click rates (Corollary 1).

    The bound is `(1 - Δ) / (1 + Δ)` times the offline optimum, minus `gap_bound`. It holds for all
    estimates within a relative error Δ of the true click rates.

    Args:
        scenario: A market as for `gap_bound`, except that it may have an `estimated_ctr`.
        epsilon: Max-weight's parameter ε.
        error: The largest relative error Δ, from 0 to 1.
        model: `"revenue"` or `"value"`, with the same default as in `offline_optimum`.

    Raises:
        InputError: If the market's own `estimated_ctr` has a larger error than `error`.
    """
    market, error = covered_market(scenario, MISESTIMATED_GAP), number("error", error, 0, 1)
    truth, believed = market.pairs.ctr, market.pairs.estimated_ctr
    believed = truth if believed is None else believed
    largest = (abs(believed - truth)[truth > 0] / truth[truth > 0]).max(initial=0)
    if largest > error + 1e-9:
        raise InputError(
            f"the estimated_ctr of {market.name!r} is off by up to {largest:.9g} of the true "
            f"rates, which is more than error={error:g}"
        )
    theorem_1 = gap_bound(market.replace_pairs(estimated_ctr=None), epsilon, model=model)
    optimum = optimum_of(market, budget_model(market, model)).value
    return (1 - error) / (1 + error) * optimum - theorem_1


def one_client_lower_bound(gap: float, no_click: float, positive_budget: float = 1.0) -> float:
    """Return a lower bound on one client's mean overdraft at a given gap (Theorem 2).

    Args:
        gap: The revenue gap per cycle, in multiples of the market's `money_unit`.
        no_click: The probability φ that a cycle has no click.
        positive_budget: The probability P₊ that a cycle's budget is positive.

    Returns:
        The bound, in multiples of `money_unit`. It is negative, and therefore vacuous, unless the
            gap is small.
    """
    chance = number("no_click", no_click, 0, 1) * number("positive_budget", positive_budget, 0, 1)
    return _theorem_2(number("gap", gap), math.log(chance) if chance else -math.inf)


def overdraft_lower_bound(scenario: ScenarioLike, gap: float, *, model: ModelName = None) -> float:
    """Return the paper's lower bound on any stable policy's mean total overdraft at a given gap.

    The gap is at least a client's dual price times its unused budget, so Theorem 2 applies to each
    client with a positive dual price. The sum of the positive terms replaces the paper's Theorem 3,
    which fails when the supply of queries limits revenue. The bound holds for any number of steps
    per cycle, but `least_overdraft` is usually much tighter.

    Args:
        scenario: A market with budgets and stationary traffic, and with no query log or short-term
            types.
        gap: The offline optimum minus the mean billed revenue, per cycle.
        model: `"revenue"` or `"value"`, with the same default as in `offline_optimum`.

    Returns:
        The bound, or 0 if it is vacuous.
    """
    market, gap = covered_market(scenario, RANDOM_TRAFFIC), number("gap", gap)
    return papers_bound(market, budget_model(market, model), gap)


def papers_bound(market: Scenario, model: Model, gap: float) -> float:
    """Return `overdraft_lower_bound` in any model with budgets, for a market that is covered."""
    unit, prices = market.money_unit, optimum_of(market, model).prices
    with np.errstate(divide="ignore"):
        log_positive_budget = np.log(np.minimum(to_units(model.contracts(market), unit), 1))
    log_chances = BestSlots(market).log_no_click() + log_positive_budget
    priced = np.flatnonzero(Valuation(market, model).is_priced(prices))
    terms = [_theorem_2(gap / unit / prices[i], log_chances[i]) for i in priced]
    return unit * float(sum(term for term in terms if term > 0))


def click_gap_bound(scenario: ScenarioLike, epsilon: float) -> float:
    """Return an upper bound on max-weight's gap in clicks per cycle (Theorem 5).

    The bound is `D1 × ε`, where the constant D1 bounds the Lyapunov drift of the queues of
    impressions owed.

    Args:
        scenario: A market with feasible requirements, stationary traffic and correct estimates, and
            with no query log or short-term types whose members persist.
        epsilon: Max-weight's parameter ε.
    """
    market = covered_market(scenario, MAX_WEIGHT_GAP)
    require_feasible(market)
    return _checked(epsilon) * _impression_drift(market)


def credit_queue_bound(scenario: ScenarioLike, epsilon: float) -> float:
    """Return an upper bound on the mean total of impressions that max-weight owes (Theorem 4).

    The bound is `(D1 + D3 / ε) / D2*`. D1 is as in `click_gap_bound`, and D3 is the most clicks per
    cycle without requirements. `D2*` is the largest surplus of impressions over their requirements
    that all clients can get at once.

    Args:
        scenario: A market with feasible requirements and stationary traffic, and with no query log
            or short-term types.
        epsilon: Max-weight's parameter ε.

    Returns:
        The bound, which is infinite if no surplus is possible.
    """
    # Impressions, and so the queues, follow the ranking alone, whatever the true click rates are.
    market = as_believed(covered_market(scenario, RANDOM_TRAFFIC))
    require_feasible(market)
    margin = widest_margin(market, firm_requirements(market))
    drift = _impression_drift(market) + most_clicks(market) / _checked(epsilon)
    return drift / margin if margin > 1e-6 else math.inf


def _theorem_2(gap: float, log_chance: float) -> float:
    """`log_chance` is that of a cycle with a budget and no click, in which the queue must fall."""
    if log_chance == -math.inf:
        return -1.0
    return math.inf if gap == 0 else -math.log(gap) / (2 * (1 - log_chance)) - 1


def _impression_drift(scenario: Scenario) -> float:
    """The paper's D1."""
    requirements = IMPRESSIONS.contracts(scenario)
    return (service_moment(scenario) + draw_moment(scenario, requirements, 1)) / 2


def _checked(epsilon: float) -> float:
    return number("epsilon", epsilon, above=True)
