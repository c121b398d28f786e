"""The thresholds and credit limits under which max-weight never overdraws."""

import numpy as np

from ads_gym._checks import number
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import budgets_of
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scenario.money import to_units, units_per_money
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.coverage import ANY_TRAFFIC, covered_market
from ads_gym.theory.valuation import Valuation, believing


def worst_overspend(scenario: Scenario) -> np.ndarray:
    """Return how far each client's charges can exceed a cycle's budget. This may be negative.

    Every query can bring a click, and a click costs the whole bid. The paper prints the bid times
    the click rate here, which is the mean and not the worst case.
    """
    unit, pairs = scenario.money_unit, scenario.pairs
    top_bid = np.zeros(scenario.num_clients)
    np.maximum.at(top_bid, pairs.clients, np.rint(to_units(pairs.bids, unit)))
    queries = scenario.cycle_length * scenario.queries_per_arrival
    least_budget = np.floor(to_units(budgets_of(scenario), unit))
    return (queries * top_bid - least_budget) / units_per_money(unit)


def stopping_queues(scenario: Scenario, model: Model, epsilon: float) -> np.ndarray:
    """Return the queue at which max-weight's price, ε x queue, stops each client's charges."""
    return Valuation(scenario, believing(model)).stopping_prices / number(
        "epsilon", epsilon, above=True
    )


def underdraft_thresholds(scenario: ScenarioLike) -> np.ndarray:
    """Return the paper's underdraft threshold Γ for each client.

    Γ is the negative of the largest overspend in one cycle, and is never above 0. A client that is
    shown only while its queue is below Γ never has overdraft.

    Args:
        scenario: A market with budgets.
    """
    return np.minimum(-worst_overspend(covered_market(scenario, ANY_TRAFFIC)), 0)


def paper_credit_limits(scenario: ScenarioLike, epsilon: float) -> np.ndarray:
    """Return the paper's credit limit `1 / ε - Γ` for each client.

    Γ is the result of `underdraft_thresholds`. With these limits, max-weight acts under underdraft
    as it does under overdraft, with its queues shifted below 0. Only `AdAllocation-v0` has
    underdraft.

    Args:
        scenario: A market with budgets.
        epsilon: Max-weight's parameter ε.
    """
    market = covered_market(scenario, ANY_TRAFFIC)
    return stopping_queues(market, REVENUE, epsilon) - underdraft_thresholds(market)
