"""Solvers' answers are verified, whatever the scales of a market and whatever a solver claims."""

from fractions import Fraction

import cvxpy
import numpy as np
import pytest
from scipy.optimize import linprog

from ads_gym import InputError, Scenario, ShortTermType, load_scenario, offline_optimum, theory
from ads_gym.scenario.derived import cycle_queries
from tests.markets import BOTH, PAPER, SHORT_TERM

LINPROG = "ads_gym.theory.offline.solver.linprog"


def test_a_tiny_bid_beside_a_large_one_keeps_to_its_budget():
    market = Scenario(
        query_rates=[1e-3, 0.9],
        ctr=[[[1.0], [0]], [[0], [1e-3]]],
        bids=[1e4, 0.01],
        budgets=[1, 0.5],
        cycle_length=100_000,
    )
    best = offline_optimum(market)
    assert best.value == pytest.approx(1.5, rel=1e-9)
    np.testing.assert_allclose([best.allocation, best.prices], [[1, 0.5], [1, 1]], rtol=1e-9)


def exact_maximum(gains, rows, limits):
    """The simplex method in fractions, with Bland's rule, from x = 0. Nothing is rounded."""
    table = np.block(
        [[rows, np.eye(len(rows)), limits[:, None]], [-gains, np.zeros(len(rows) + 1)]]
    )
    table = np.vectorize(Fraction, otypes=[object])(table)
    basis = list(range(len(gains), len(gains) + len(rows)))
    while (improving := np.flatnonzero(table[-1, :-1] < 0)).size:
        column = improving[0]
        limiting = np.flatnonzero(table[:-1, column] > 0)
        row = min(limiting, key=lambda r: (table[r, -1] / table[r, column], basis[r]))
        pivot = table[row] / table[row, column]
        for other in np.flatnonzero(table[:, column] != 0):
            table[other] -= table[other, column] * pivot
        table[row], basis[row] = pivot, column
    return float(table[-1, -1])


def wide_market(seed):
    """Rates over 8 orders of magnitude, click rates over 5, bids over 9 and budgets over 12."""
    rng = np.random.default_rng(seed)
    keywords, clients, slots = rng.integers([1, 2, 1], [4, 5, 3])
    ctr = 10 ** rng.uniform(-5, 0, (keywords, clients, slots))
    return Scenario(
        query_rates=10 ** rng.uniform(-8, 0, keywords) / keywords,
        ctr=ctr * (rng.random((keywords, clients, 1)) < 0.8),
        bids=10 ** rng.uniform(-4, 5, (keywords, clients)),
        budgets=10 ** rng.uniform(-6, 6, clients) * (rng.random(clients) < 0.9),
        cycle_length=int(10 ** rng.uniform(0, 8)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", [0, 50])
def test_the_optimum_over_many_orders_of_magnitude(first_seed):
    for seed in range(first_seed, first_seed + 50):
        market = wide_market(seed)
        queries, worth = cycle_queries(market), market.ctr * market.bids[:, :, None]
        keyword, client, slot = np.indices(worth.shape).reshape(3, -1)
        rows = [(client == i) * worth.ravel() for i in range(market.num_clients)]
        limits = list(market.budgets)
        for taker in (client, slot):
            for k, each in np.ndindex(len(queries), taker.max() + 1):
                rows.append(1.0 * (keyword == k) * (taker == each))
                limits.append(queries[k])
        truth = exact_maximum(worth.ravel(), np.array(rows), np.array(limits))

        best = offline_optimum(market)
        assert best.value == pytest.approx(truth, rel=1e-8, abs=0), seed
        assert (best.allocation <= market.budgets * (1 + 1e-12)).all(), seed
        # The floors rest on the prices, so these must prove the optimum with no budget enforced.
        weighted = (worth * (1 - best.prices)[:, None]).ravel()
        seats = slice(market.num_clients, None)
        relaxed = exact_maximum(weighted, np.array(rows[seats]), np.array(limits[seats]))
        rounding = 1e-11 * queries @ worth.sum(axis=(1, 2))
        bound = relaxed + best.prices @ market.budgets
        assert bound == pytest.approx(truth, rel=1e-8, abs=rounding), seed


@pytest.mark.parametrize("seed", [*range(8), 11, 37])
def test_fair_requirements_and_their_optimum_over_many_orders_of_magnitude(seed):
    """Two clients share each keyword's one slot, so everything is known in closed form."""
    rng = np.random.default_rng(seed)
    ctr = np.sort(10 ** rng.uniform(-6, 0, (3, 2)))
    market = Scenario.from_pairs(
        keywords=np.arange(6) // 2,
        clients=np.arange(6),
        ctr=ctr.reshape(6, 1),
        query_rates=10 ** rng.uniform(-12, 0, 3) / 3,
        requirements=np.zeros(6),
        cycle_length=int(10 ** rng.uniform(0, 8)),
    )
    queries = cycle_queries(market)
    fair = theory.fair_requirements(market, margin=0)
    np.testing.assert_allclose(fair, queries.repeat(2) / 2, rtol=1e-8)
    best = offline_optimum(market.replace(requirements=fair / 2))
    assert best.value == pytest.approx(queries @ ctr @ [0.25, 0.75], rel=1e-8, abs=0)
    assert (best.allocation >= fair / 2 * (1 - 1e-8)).all()


@pytest.mark.parametrize("cycle_length", [1, 10**4, 10**8])
@pytest.mark.parametrize("rate", [1e-9, 1e-4, 1])
def test_the_optimum_with_a_visitor_over_many_orders_of_magnitude(rate, cycle_length):
    # Waiving α of the queries earns 0.4 α and costs α², for each query, so α is 0.2.
    queries = rate * cycle_length
    market = Scenario(
        query_rates=[rate],
        ctr=[[[0.5], [0.1]]],
        requirements=[0, queries],
        cycle_length=cycle_length,
        short_term=[ShortTermType(1, (0, 1), unhappiness_weight=rate)],
    )
    assert offline_optimum(market).value == pytest.approx(0.14 * queries, rel=1e-5, abs=0)


def test_the_per_cycle_floor_follows_the_currency():
    duo = load_scenario("duo")
    tiny = duo.replace(bids=duo.bids * 1e-10, budgets=duo.budgets * 1e-10, money_unit=1e-10)
    floor = theory.regret_floor(duo, cut=40)
    assert theory.regret_floor(tiny, cut=40) * 1e10 == pytest.approx(floor, rel=1e-4)


@pytest.mark.parametrize(
    ("plan_factor", "price_factor"), [(0.999, 1), (1, 1.001), (np.nan, 1), (1, np.nan)]
)
def test_a_wrong_answer_is_replaced_or_refused(plan_factor, price_factor, monkeypatch):
    lies = 1

    def lying(*program, **options):
        nonlocal lies
        result = linprog(*program, **options)
        if lies > 0:
            result.x *= plan_factor
            result.ineqlin.marginals *= price_factor
        lies -= 1
        return result

    monkeypatch.setattr(LINPROG, lying)
    totals = cycle_queries(PAPER), PAPER.budgets
    best = theory.hindsight_optimum(PAPER, *totals)
    assert best.value == pytest.approx(41.216862, abs=1e-6)
    assert best.prices[5] == pytest.approx(0.7394, abs=5e-5)
    lies = np.inf
    with pytest.raises(InputError, match="could not solve for the offline program"):
        theory.hindsight_optimum(PAPER, *totals)


def test_a_wrong_answer_of_the_convex_solver_is_refused(monkeypatch):
    honest = cvxpy.Problem.solve

    def lying(problem, **options):
        honest(problem, **options)
        for variable in problem.variables():
            variable.value = variable.value.clip(0) * 0.99

    monkeypatch.setattr(cvxpy.Problem, "solve", lying)
    with pytest.raises(InputError, match="could not solve for the optimum with short-term"):
        offline_optimum(BOTH.replace(short_term=SHORT_TERM, cycle_length=22), "impressions")
