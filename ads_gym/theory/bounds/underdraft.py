"""The thresholds and credit limits under which max-weight never overdraws."""

import numpy as np

from ads_gym._checks import number
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import budgets_of
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scenario.money import to_units, units_per_money
from ads_gym.theory.coverage import ANY_TRAFFIC, covered_market


def worst_overspend(scenario: Scenario) -> np.ndarray:
    """The most by which each client's charges can pass its budget in a cycle; may be negative.

    Every query can bring a click, and a click costs the whole bid. The paper prints the bid times
    the click rate here, which is the mean and not the worst case.
    """
    unit, pairs = scenario.money_unit, scenario.pairs
    top_bid = np.zeros(scenario.num_clients)
    np.maximum.at(top_bid, pairs.clients, np.rint(to_units(pairs.bids, unit)))
    queries = scenario.cycle_length * scenario.queries_per_arrival
    least_budget = np.floor(to_units(budgets_of(scenario), unit))
    return (queries * top_bid - least_budget) / units_per_money(unit)


def underdraft_thresholds(scenario: ScenarioLike) -> np.ndarray:
    """Γ: in `scenario`, a client shown only while its queue is below this never overdraws."""
    return np.minimum(-worst_overspend(covered_market(scenario, ANY_TRAFFIC)), 0)


def paper_credit_limits(scenario: ScenarioLike, epsilon: float) -> np.ndarray:
    """C = 1/ε - Γ: these make underdraft in `scenario` a shifted max-weight at `epsilon`."""
    return 1 / number("epsilon", epsilon, above=True) - underdraft_thresholds(scenario)
