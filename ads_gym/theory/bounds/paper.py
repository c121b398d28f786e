"""The paper's bounds, corrected, as plain functions. Every amount is per cycle."""

import math

import numpy as np

from ads_gym._checks import number
from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import as_believed, budgets_of
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scenario.money import to_units
from ads_gym.theory.bounds.best_slots import BestSlots
from ads_gym.theory.bounds.underdraft import worst_overspend
from ads_gym.theory.coverage import (
    ANY_TRAFFIC,
    MAX_WEIGHT_GAP,
    MISESTIMATED_GAP,
    RANDOM_TRAFFIC,
    covered_market,
)
from ads_gym.theory.offline.convex import most_clicks, service_moment, widest_margin
from ads_gym.theory.offline.feasibility import firm_requirements, require_feasible
from ads_gym.theory.offline.optimum import optimum_of


def gap_bound(scenario: ScenarioLike, epsilon: float) -> float:
    """Theorem 1: in `scenario`, max-weight's revenue is within B1 x `epsilon` of the optimum."""
    market = covered_market(scenario, MAX_WEIGHT_GAP)
    worth = market.pairs.ctr * market.pairs.bids[:, None]
    square = (worth * market.pairs.bids[:, None]).max(initial=0)
    charges = service_moment(market, worth.max(initial=0), square)
    budgets = _draw_moment(market, budgets_of(market), market.money_unit)
    return _checked(epsilon) * (charges + budgets) / 2


def queue_bound(scenario: ScenarioLike, epsilon: float) -> np.ndarray:
    """The longest that each queue of `scenario` can get under max-weight with this `epsilon`."""
    market = covered_market(scenario, ANY_TRAFFIC)
    return np.maximum(1 / _checked(epsilon) + worst_overspend(market), 0)


def misestimated_revenue_bound(scenario: ScenarioLike, epsilon: float, error: float) -> float:
    """Corollary 1: max-weight's least revenue in `scenario`, with a step size of `epsilon`.

    Click rates are believed within a relative `error` (Δ).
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
    theorem_1 = gap_bound(market.replace_pairs(estimated_ctr=None), epsilon)
    return (1 - error) / (1 + error) * optimum_of(market).value - theorem_1


def one_client_lower_bound(gap: float, no_click: float, positive_budget: float = 1.0) -> float:
    """Theorem 2, in money units: the least mean overdraft at a revenue `gap`; may be negative.

    `no_click` (φ) and `positive_budget` (P₊) are the chances of a cycle with no click and of a
    budget draw above 0.
    """
    chance = number("no_click", no_click, 0, 1) * number("positive_budget", positive_budget, 0, 1)
    return _theorem_2(number("gap", gap), math.log(chance) if chance else -math.inf)


def overdraft_lower_bound(scenario: ScenarioLike, gap: float) -> float:
    """The least mean total overdraft of any stable policy with this `gap`; 0 where it is vacuous.

    The gap is at least δ_i times client i's unused budget, so Theorem 2 applies to each client of
    `scenario` whose budget has a price. This replaces the paper's Theorem 3, which fails where
    supply binds.
    """
    market, gap = covered_market(scenario, RANDOM_TRAFFIC), number("gap", gap)
    unit, prices = market.money_unit, optimum_of(market).prices
    with np.errstate(divide="ignore"):
        positive_budget = np.log(np.minimum(to_units(budgets_of(market), unit), 1))
    log_chances = BestSlots(market).log_unmarked() + positive_budget
    # Prices at the solver's tolerance are zeros.
    priced = np.flatnonzero(prices > 1e-9)
    terms = [_theorem_2(gap / unit / prices[i], log_chances[i]) for i in priced]
    return unit * float(sum(term for term in terms if term > 0))


def click_gap_bound(scenario: ScenarioLike, epsilon: float) -> float:
    """Theorem 5: in `scenario`, max-weight's clicks are within D1 x `epsilon` of the optimum."""
    market = covered_market(scenario, MAX_WEIGHT_GAP)
    require_feasible(market)
    return _checked(epsilon) * _impression_drift(market)


def credit_queue_bound(scenario: ScenarioLike, epsilon: float) -> float:
    """Theorem 4: (D1 + D3 / `epsilon`) / D2*, on max-weight's mean credit queue in `scenario`."""
    # Impressions, and so the queues, follow the ranking alone, whatever the true click rates are.
    market = as_believed(covered_market(scenario, RANDOM_TRAFFIC))
    require_feasible(market)
    margin = widest_margin(market, firm_requirements(market))
    drift = _impression_drift(market) + most_clicks(market) / _checked(epsilon)
    return drift / margin if margin > 1e-6 else math.inf


def _theorem_2(gap: float, log_chance: float) -> float:
    if log_chance == -math.inf:
        return -1.0
    return math.inf if gap == 0 else -math.log(gap) / (2 * (1 - log_chance)) - 1


def _impression_drift(scenario: Scenario) -> float:
    """D1."""
    firm_requirements(scenario)
    assert scenario.requirements is not None
    return (service_moment(scenario) + _draw_moment(scenario, scenario.requirements, 1)) / 2


def _draw_moment(scenario: Scenario, contracts: np.ndarray, unit: float) -> float:
    """The sum over clients of the mean square of a cycle's budget or requirement draw."""
    chances = {kind.client: kind.count_probabilities for kind in scenario.short_term}
    total = 0.0
    for client, amount in enumerate(contracts):
        counts = chances.get(client, (0, 1))
        means = to_units(amount * np.arange(len(counts)), unit)
        total += np.dot(counts, means**2 + means % 1 * (1 - means % 1))
    return float(total) * unit**2


def _checked(epsilon: float) -> float:
    return number("epsilon", epsilon, above=True)
