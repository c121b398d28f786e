"""The paper's bounds, corrected, as plain functions. Every amount is per cycle."""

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
    """Return the most that max-weight's gap can be in `scenario`, at a step size of `epsilon`.

    This is Theorem 1: B1 x `epsilon`, where B1 bounds the Lyapunov drift of the queues. `model`
    is as for `offline_optimum`.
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
    """Return the longest that each queue of `scenario` can get under max-weight at `epsilon`.

    `model` is as for `offline_optimum`.
    """
    market = covered_market(scenario, ANY_TRAFFIC)
    stopping = stopping_queues(market, budget_model(market, model), epsilon)
    return np.maximum(stopping + worst_overspend(market), 0)


def misestimated_revenue_bound(
    scenario: ScenarioLike, epsilon: float, error: float, *, model: ModelName = None
) -> float:
    """Return max-weight's least revenue in `scenario`, at a step size of `epsilon`: Corollary 1.

    It holds for any believed click rates within a relative `error` (Δ) of the true ones. A market
    whose own `estimated_ctr` is further off is refused. `model` is as for `offline_optimum`.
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
    """Return one client's least mean overdraft at a revenue `gap`: Theorem 2. It may be negative.

    Both are counted in money units.

    `no_click` (φ) and `positive_budget` (P₊) are the chances of a cycle with no click and of a
    budget draw above 0.
    """
    chance = number("no_click", no_click, 0, 1) * number("positive_budget", positive_budget, 0, 1)
    return _theorem_2(number("gap", gap), math.log(chance) if chance else -math.inf)


def overdraft_lower_bound(scenario: ScenarioLike, gap: float, *, model: ModelName = None) -> float:
    """Return the least mean total overdraft of any stable policy with this `gap`; 0 if vacuous.

    The gap is at least δ_i times client i's unused budget, so Theorem 2 applies to each client of
    `scenario` whose budget has a price. This replaces the paper's Theorem 3, which fails where
    supply binds. `model` is as for `offline_optimum`.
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
    """Return the most that max-weight's gap in clicks can be in `scenario`, at `epsilon`.

    This is Theorem 5: D1 x `epsilon`, where D1 bounds the Lyapunov drift of the credit queues.
    """
    market = covered_market(scenario, MAX_WEIGHT_GAP)
    require_feasible(market)
    return _checked(epsilon) * _impression_drift(market)


def credit_queue_bound(scenario: ScenarioLike, epsilon: float) -> float:
    """Return the most that max-weight's mean total credit queue can be in `scenario`.

    This is Theorem 4: (D1 + D3 / `epsilon`) / D2*. D1 is as in `click_gap_bound`, D3 is the most
    clicks with no requirements, and D2* is the most impressions that every client could get beyond
    its requirement. The result is infinite if there are none to spare.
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
