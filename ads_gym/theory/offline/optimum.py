"""The best long-run mean that any policy can reach, with its dual prices."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from ads_gym._checks import numbers, one_of, require_shape
from ads_gym.scenario import Scenario, load_scenario
from ads_gym.scenario.derived import budgets_of, cycle_queries, on_average
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.sim.model import IMPRESSIONS, MODELS, REVENUE, Model, model_for
from ads_gym.theory.coverage import ANY_TRAFFIC, covered_market
from ads_gym.theory.offline.columns import solve_by_columns
from ads_gym.theory.offline.feasibility import feasible_requirements
from ads_gym.theory.offline.program import Placements, placements, require_solvable
from ads_gym.theory.offline.relaxation import Relaxation
from ads_gym.theory.offline.solver import maximise

# Past this many placements, generating columns is quicker than solving for all of them at once.
_MOST_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Optimum:
    """The solution of an offline program. All amounts are per cycle."""

    value: float
    """Revenue; or clicks, less any short-term clients' unhappiness."""
    prices: np.ndarray
    """δ: what one more unit of each budget would earn, or of each requirement would cost."""
    allocation: np.ndarray
    """Each client's spend, or impressions."""
    shares: np.ndarray
    """(pairs, slots): the share of its keyword's queries on which a pair fills a slot."""

    def __post_init__(self) -> None:
        for array in (self.prices, self.allocation, self.shares):
            array.flags.writeable = False  # results are cached and shared


def offline_optimum(
    scenario: ScenarioLike, model: Literal["revenue", "impressions"] | None = None
) -> Optimum:
    """The best long-run mean of any policy. Raises `TooLargeError` past the limit on its size.

    Args:
        scenario: the market. If its traffic moves, the true long-run mean rates are used.
        model: which program to solve; by default "revenue", if the market has budgets.
    """
    market, named = load_scenario(scenario), {each.name: each for each in MODELS.values()}
    chosen = model_for(market) if model is None else named[one_of("model", model, named)]
    return optimum_of(market, chosen)


def hindsight_optimum(
    scenario: ScenarioLike, query_counts: np.ndarray, budgets: np.ndarray
) -> Optimum:
    """The most revenue to be expected in `scenario` from the queries that came.

    `query_counts` has each keyword's total, and `budgets` each client's.
    """
    market = covered_market(scenario, ANY_TRAFFIC).replace(short_term=())
    counts, budgets = numbers("query_counts", query_counts), numbers("budgets", budgets)
    require_shape("query_counts", counts, (market.num_keywords,), "keywords,")
    require_shape("budgets", budgets, (market.num_clients,), "clients,")
    return solve(market, REVENUE, counts, budgets)


def optimum_of(scenario: Scenario, model: Model = REVENUE) -> Optimum:
    covered_market(scenario, ANY_TRAFFIC)
    require_solvable(scenario)  # before the cache, which would hash a huge market
    return _cached_optimum(on_average(scenario), model)


@lru_cache(maxsize=128)
def _cached_optimum(scenario: Scenario, model: Model) -> Optimum:
    queries = cycle_queries(scenario)
    if model == REVENUE:
        return solve(scenario, model, queries, budgets_of(scenario) * scenario.mean_counts)
    if scenario.short_term:
        from ads_gym.theory.offline.short_term import solve_short_term

        where = placements(scenario)
        value, prices, shown = solve_short_term(scenario, where)
        shares = _shares(scenario, where, shown, queries)
        return Optimum(value, prices, where.by_client() @ shown, shares)
    return solve(scenario, model, queries, feasible_requirements(scenario))


def solve(scenario: Scenario, model: Model, queries: np.ndarray, contracts: np.ndarray) -> Optimum:
    """The linear program for given query counts, and budgets or (feasible) requirements."""
    where = placements(scenario, queries)
    if model == IMPRESSIONS:
        gains, usage = where.ctr, where.by_client()
        # The slack keeps requirements that use up every slot feasible despite rounding.
        rows, limits = -usage, -contracts * (1 - 1e-10)
        unit, most_price = 1.0, np.inf
    else:
        gains = where.ctr * where.bid
        if len(gains) > _MOST_AT_ONCE and (best := _by_columns(scenario, queries, contracts)):
            return best
        usage = where.by_client(gains)
        unit = gains.max(initial=0) or 1.0  # so that the solver's tolerances ignore the currency
        rows, limits, most_price = usage / unit, contracts / unit, 1
    shown, prices = maximise(gains / unit, [rows, where.capacity_rows], [limits, where.capacity])
    prices = prices[: scenario.num_clients].clip(max=most_price)
    shares = _shares(scenario, where, shown, queries)
    return Optimum(float(gains @ shown), prices, usage @ shown, shares)


def _by_columns(scenario: Scenario, queries: np.ndarray, budgets: np.ndarray) -> Optimum | None:
    if scenario.short_term:
        return None
    if (found := solve_by_columns(Relaxation(scenario, REVENUE, queries, budgets))) is None:
        return None
    pairs, (prices, shown) = scenario.pairs, found
    spend = np.bincount(pairs.clients, (shown * pairs.ctr).sum(axis=1) * pairs.bids, len(budgets))
    shares = shown / np.maximum(queries[pairs.keywords, None], 1e-300)
    return Optimum(float(spend.sum()), prices, spend, shares)


def _shares(
    scenario: Scenario, where: Placements, shown: np.ndarray, queries: np.ndarray
) -> np.ndarray:
    shares = np.zeros_like(scenario.pairs.ctr)
    np.add.at(shares, (where.pair, where.slot), shown)
    return shares / np.maximum(queries[scenario.pairs.keywords, None], 1e-300)
