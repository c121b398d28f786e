"""The offline optimum, which is the highest long-run mean of any policy, and its dual prices."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ads_gym._checks import numbers, require_shape
from ads_gym.scenario import Scenario, load_scenario
from ads_gym.scenario.derived import cycle_queries, on_average
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.coverage import ANY_TRAFFIC, covered_market
from ads_gym.theory.offline.columns import solve_by_columns
from ads_gym.theory.offline.feasibility import ROUNDING_SLACK, feasible_requirements
from ads_gym.theory.offline.program import Placements, placements, require_solvable
from ads_gym.theory.offline.relaxation import Relaxation
from ads_gym.theory.offline.solver import maximise
from ads_gym.theory.valuation import ModelName, Valuation, budget_model, named_model

# Above this many placements, column generation is faster than one linear program over all of them.
_MOST_AT_ONCE = 20_000
# The same for one client's placements. The whole program's time grows as their square.
_MOST_AT_ONCE_FOR_A_CLIENT = 1000

_MOST_JOINT_PLACEMENTS, _MOST_COPIES = 1500, 128  # in one program of `prices_for_each`
# Where a budget just runs out, many prices are optimal, and the solver's choice could depend on the
# other copies. Raising each budget by a different share, of about this size, leaves one.
_TIE_BREAK = 1e-6


@dataclass(frozen=True, eq=False)
class Optimum:
    """The solution of an offline program. Amounts are per cycle, or totals in hindsight."""

    value: float
    """The optimal revenue or value, or the clicks minus any short-term clients' unhappiness."""
    prices: np.ndarray
    """The dual prices δ: the marginal gain from each budget, or cost of each requirement."""
    allocation: np.ndarray
    """Each client's spend or impressions. If several plans are optimal, this is one of them."""
    shares: np.ndarray
    """The fraction of its keyword's queries on which each pair fills each page slot."""

    def __post_init__(self) -> None:
        for array in (self.prices, self.allocation, self.shares):
            array.flags.writeable = False  # results are cached and shared


def offline_optimum(scenario: ScenarioLike, model: ModelName = None) -> Optimum:
    """Return the highest long-run mean that any policy can earn, with its plan and dual prices.

    This solves the paper's linear program, in which traffic is at its mean and every budget or
    requirement holds on average. Real traffic is random, so a policy generally needs more and more
    overdraft to approach the optimum. Large markets with budgets are solved by column generation,
    or by sorting if no keyword has two bidders, as in an auction log. Both methods are exact.

    A solver's answer is verified to a relative error of 1e-9, or 1e-6 if short-term requirements
    can be waived. A client whose share of the optimum is below that tolerance may be allocated too
    little.

    Args:
        scenario: The market. For non-stationary traffic, the true long-run mean rates are used.
        model: The objective: `"revenue"`, `"value"` or `"impressions"`. A market without budgets
            defaults to `"impressions"`. One with budgets defaults to `"value"` if it has values
            that did not come from an account's report, and otherwise to `"revenue"`.

    Returns:
        An `Optimum` with the optimal `value` per cycle, the dual `prices`, each client's spend or
            impressions in `allocation`, and the plan in `shares`. The plan gives the fraction of a
            keyword's queries on which each (keyword, client) pair fills each page slot.

    Raises:
        TooLargeError: If the program exceeds the size limit.
        InputError: If the requirements cannot be met, or no solution passes verification.
    """
    market = load_scenario(scenario)
    return optimum_of(market, named_model(market, model))


def hindsight_optimum(
    scenario: ScenarioLike,
    query_counts: np.ndarray,
    budgets: np.ndarray,
    *,
    model: ModelName = None,
) -> Optimum:
    """Return the offline optimum for the queries that actually arrived.

    Clicks are still taken at their means, so this is the highest expected revenue for those
    queries.

    Args:
        scenario: The market.
        query_counts: The total number of queries for each keyword.
        budgets: Each client's total budget over the same period.
        model: `"revenue"` or `"value"`, with the same default as in `offline_optimum`.

    Returns:
        An `Optimum` as from `offline_optimum`, whose amounts are totals over the period.
    """
    market = covered_market(scenario, ANY_TRAFFIC).replace(short_term=())
    counts, budgets = numbers("query_counts", query_counts), numbers("budgets", budgets)
    require_shape("query_counts", counts, (market.num_keywords,), "keywords,")
    require_shape("budgets", budgets, (market.num_clients,), "clients,")
    return solve(market, budget_model(market, model), counts, budgets)


def optimum_of(scenario: Scenario, model: Model = REVENUE) -> Optimum:
    """Return the offline optimum in `model`, at the true mean traffic. Results are cached."""
    covered_market(scenario, ANY_TRAFFIC)
    require_solvable(scenario)  # before the cache, which would hash a huge market
    return _cached_optimum(on_average(scenario), model)


@lru_cache(maxsize=128)
def _cached_optimum(scenario: Scenario, model: Model) -> Optimum:
    queries = cycle_queries(scenario)
    if not model.owes_service:
        return solve(scenario, model, queries, model.contracts(scenario) * scenario.mean_counts)
    if scenario.short_term:
        from ads_gym.theory.offline.short_term import solve_short_term

        where = placements(scenario)
        value, prices, shown = solve_short_term(scenario, where)
        shares = _shares(scenario, _as_table(scenario, where, shown), queries)
        return Optimum(value, prices, where.by_client() @ shown, shares)
    return solve(scenario, model, queries, feasible_requirements(scenario))


def solve(scenario: Scenario, model: Model, queries: np.ndarray, contracts: np.ndarray) -> Optimum:
    """Return the optimum for given query counts, and budgets or (feasible) requirements."""
    require_solvable(scenario)
    pairs = scenario.pairs
    by_pair = np.count_nonzero(pairs.ctr, axis=1) * (queries[pairs.keywords] > 0)
    most_for_a_client = np.bincount(pairs.clients, by_pair).max(initial=0)
    is_large = by_pair.sum() > _MOST_AT_ONCE or most_for_a_client > _MOST_AT_ONCE_FOR_A_CLIENT
    in_parts = is_large and not model.owes_service and not scenario.short_term
    if in_parts and np.bincount(pairs.keywords).max() == 1:
        return solve_without_rivals(scenario, model, queries, contracts)
    if in_parts and (best := solve_in_parts(scenario, model, queries, contracts)):
        return best
    return solve_whole(scenario, model, queries, contracts)


def solve_whole(
    scenario: Scenario, model: Model, queries: np.ndarray, contracts: np.ndarray
) -> Optimum:
    """Return `solve`'s result from one linear program, with a variable for every placement."""
    where, valuation = placements(scenario, queries), Valuation(scenario, model)
    values, usages = (
        table[where.pair, where.slot] for table in (valuation.values, valuation.usages)
    )
    # In these units the program is the same in any currency.
    value_unit, usage_unit = values.max(initial=0) or 1.0, usages.max(initial=0) or 1.0
    usage_rows = where.by_client(usages)
    limits = contracts * (1 - ROUNDING_SLACK) if model.owes_service else contracts
    # The sign turns a requirement, which is a lower limit, into an upper one.
    shown, prices = maximise(
        values / value_unit,
        [model.sign * usage_rows / usage_unit, where.capacity_rows],
        [model.sign * limits / usage_unit, where.capacity],
    )
    prices = prices[: scenario.num_clients] * (value_unit / usage_unit)
    return Optimum(
        value=float(values @ shown),
        prices=np.minimum(prices, valuation.stopping_prices),
        allocation=usage_rows @ shown,
        shares=_shares(scenario, _as_table(scenario, where, shown), queries),
    )


def solve_in_parts(
    scenario: Scenario, model: Model, queries: np.ndarray, budgets: np.ndarray
) -> Optimum | None:
    """Return `solve`'s result by column generation, or None if that fails.

    It is for long-term clients with budgets.
    """
    relaxed = Relaxation(scenario, model, queries, budgets)
    if (plan := solve_by_columns(relaxed)) is None:
        return None
    valuation, clients = relaxed.valuation, scenario.pairs.clients
    return Optimum(
        value=float((plan.shown * valuation.values).sum()),
        prices=plan.prices,
        allocation=np.bincount(clients, (plan.shown * valuation.usages).sum(axis=1), len(budgets)),
        shares=_shares(scenario, plan.shown, queries),
    )


def solve_without_rivals(
    scenario: Scenario, model: Model, queries: np.ndarray, budgets: np.ndarray
) -> Optimum:
    """Return `solve`'s result where no keyword has two bidders, as in an auction log.

    Each client then has a fractional knapsack problem. It buys its ads, in their best slots, in
    order of value per unit of charge, and its price is that of the first which it cannot afford.
    """
    pairs, valuation = scenario.pairs, Valuation(scenario, model)
    best_slots = np.arange(len(pairs.bids)), pairs.ctr.argmax(axis=1)
    values, usages = (
        table[best_slots] * queries[pairs.keywords]
        for table in (valuation.values, valuation.usages)
    )
    bought, prices = 1.0 * (values > 0), np.zeros(len(budgets))
    paid = np.flatnonzero((values > 0) & (usages > 0))
    paid = paid[np.lexsort((-valuation.break_even_prices[paid], pairs.clients[paid]))]
    starts = np.searchsorted(pairs.clients[paid], np.arange(1, len(budgets)))
    for client, ads in enumerate(np.split(paid, starts)):
        left = budgets[client] - np.append(0, usages[ads].cumsum())[:-1]
        bought[ads] = np.clip(left / usages[ads], 0, 1)
        prices[client] = valuation.break_even_prices[ads[bought[ads] < 1]].max(initial=0)
    shares = np.zeros_like(pairs.ctr)
    shares[best_slots] = bought
    spend = np.bincount(pairs.clients, bought * usages, len(budgets))
    return Optimum(float(bought @ values), prices, spend, shares)


def _as_table(scenario: Scenario, where: Placements, shown: np.ndarray) -> np.ndarray:
    """(pairs, slots): a program's variables, summed over the presence patterns."""
    table = np.zeros_like(scenario.pairs.ctr)
    np.add.at(table, (where.pair, where.slot), shown)
    return table


def _shares(scenario: Scenario, shown: np.ndarray, queries: np.ndarray) -> np.ndarray:
    return shown / np.maximum(queries[scenario.pairs.keywords, None], 1e-300)


def prices_for_each(market: Scenario, model: Model, queries: np.ndarray) -> np.ndarray:
    """Return the budgets' dual prices, (traffics, clients), for (traffics, keywords) `queries`.

    Setting up a small linear program takes far longer than solving it. So copies of the market are
    put side by side, each with a traffic of its own, and are solved as one.
    """
    clients = market.num_clients
    budgets = model.contracts(market) * market.mean_counts
    shares = _TIE_BREAK * np.sqrt(2 + np.arange(clients) / clients)
    budgets = budgets + shares * np.maximum(budgets, market.money_unit)
    at_once = min(max(_MOST_JOINT_PLACEMENTS // max(market.pairs.ctr.size, 1), 1), _MOST_COPIES)
    if market.short_term:  # whose absences multiply the placements
        at_once = 1
    prices = []
    for some in np.split(queries, range(at_once, len(queries), at_once)):
        copies = _side_by_side(market, len(some))
        prices.append(solve(copies, model, some.ravel(), np.tile(budgets, len(some))).prices)
    return np.concatenate(prices).reshape(len(queries), clients)


@lru_cache(maxsize=8)
def _side_by_side(market: Scenario, copies: int) -> Scenario:
    """`copies` of `market` in one, with keywords and clients of their own."""
    if copies == 1:
        return market
    copy, clients = np.arange(copies)[:, None], market.num_clients
    pairs = market.pairs._asdict()
    columns = {name: np.concatenate([c] * copies) for name, c in pairs.items() if c is not None}
    columns["keywords"] = (market.pairs.keywords + copy * market.num_keywords).ravel()
    columns["clients"] = (market.pairs.clients + copy * clients).ravel()
    return Scenario.from_pairs(
        **columns,
        query_rates=np.tile(market.query_rates / copies, copies),
        budgets=np.tile(np.asarray(market.budgets), copies),
        cycle_length=market.cycle_length,
        money_unit=market.money_unit,
    )
