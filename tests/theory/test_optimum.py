from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import ads_gym
from ads_gym import (
    InputError,
    Scenario,
    ShortTermType,
    TooLargeError,
    load_scenario,
    offline_optimum,
    theory,
)
from ads_gym.agents import Greedy
from ads_gym.scenario.derived import cycle_queries
from ads_gym.sim.model import REVENUE
from ads_gym.theory.offline.birkhoff import decompose
from ads_gym.theory.offline.impressions import most_clicks, widest_margin
from ads_gym.theory.offline.optimum import prices_for_each
from ads_gym.theory.offline.program import placements
from ads_gym.theory.offline.short_term import solve_short_term
from tests.markets import (
    BOTH,
    BUSY_THEN_QUIET,
    IMPRESSIONS,
    PAPER,
    SHORT_TERM,
    assert_near,
    make,
    make_vec,
    random_market,
)


def test_the_papers_market():
    best = offline_optimum("paper")
    assert best.value == pytest.approx(41.216862, abs=1e-6)
    np.testing.assert_allclose(
        best.prices, [0.2245, 0.1033, 0.0434, 0, 0.4758, 0.7394, 0, 0.1463, 0, 0], atol=5e-5
    )


@given(st.integers(0, 2**32))
@pytest.mark.slow
def test_marginals_match_the_papers_program_over_matchings(seed):
    rng = np.random.default_rng(seed)
    market = random_market(rng, clients=rng.integers(1, 4), slots=rng.integers(1, 4))
    market = market.replace(query_rates=market.query_rates * rng.random((2, market.num_keywords)))
    clients, slots = market.num_clients, market.num_slots
    worth = np.pad(market.ctr * market.bids[:, :, None], ((0, 0), (0, 0), (0, clients)))
    seatings = np.array(list(permutations(range(slots + clients), clients)))
    # One lottery over whole matchings for each period and keyword.
    spends = [
        2 * rate * worth[keyword, np.arange(clients), seatings]
        for (_, keyword), rate in np.ndenumerate(market.period_rates)
    ]
    columns = np.vstack(spends).T
    one_each = np.kron(np.eye(len(spends)), np.ones(len(seatings)))
    listed = linprog(
        -columns.sum(axis=0), np.vstack([columns, one_each]), [*market.budgets, *[1] * len(spends)]
    )
    assert offline_optimum(market).value == pytest.approx(-listed.fun, abs=1e-6)


@given(st.integers(0, 2**32))
def test_birkhoff_lotteries_have_the_right_mean(seed):
    rng = np.random.default_rng(seed)
    shares = rng.random(rng.integers(1, 6, 2))
    shares /= max(shares.sum(axis=0).max(), shares.sum(axis=1).max())
    matchings, chances = decompose(shares)
    used = matchings[:, None, :] == np.arange(len(shares))[:, None]
    assert used.sum(axis=2).max() <= 1
    np.testing.assert_allclose(np.tensordot(chances, used, 1), shares, atol=1e-9)


@pytest.mark.parametrize("factor", [1e-4, 1e6])
def test_the_optimum_follows_the_currency(factor):
    best = offline_optimum(PAPER.replace(bids=PAPER.bids * factor, budgets=PAPER.budgets * factor))
    assert best.value / factor == pytest.approx(41.216862)
    np.testing.assert_allclose(best.prices, offline_optimum(PAPER).prices, atol=1e-9)


def test_clients_who_come_and_go_cannot_fill_in_for_each_other_when_both_are_away():
    half = [ShortTermType(client, (0.5, 0.5)) for client in range(2)]
    market = Scenario(
        query_rates=[1],
        ctr=[[[1], [1]]],
        bids=[1, 1],
        budgets=[9, 9],
        cycle_length=1,
        short_term=half,
    )
    assert offline_optimum(market).value == pytest.approx(0.75)
    env = make_vec(64, market)
    assert_near(ads_gym.evaluate(Greedy(env), env).revenue, 0.75)


def test_fair_requirements_and_the_impressions_optimum():
    stored = load_scenario("paper-impressions")
    expected = [
        105.534,
        105.534,
        105.534,
        237.129,
        105.534,
        151.593,
        105.534,
        105.534,
        105.534,
        15.513,
    ]
    assert stored.requirements.tolist() == expected
    assert most_clicks(stored) == pytest.approx(1331.476, abs=1e-3)
    np.testing.assert_allclose(
        theory.fair_requirements(stored, max_queue=20 / 1e-4), expected, atol=1e-3
    )
    np.testing.assert_allclose(theory.fair_requirements(stored, margin=87.303), expected, atol=2e-3)
    assert offline_optimum(stored).value == pytest.approx(1311.918, abs=1e-3)


def test_too_small_a_queue_names_the_smallest_that_works():
    with pytest.raises(InputError, match=r"max_queue=1000 .* must be above 169823"):
        theory.fair_requirements("paper-impressions", max_queue=1000)
    assert 0 < theory.fair_requirements("paper-impressions", max_queue=169_900).min() < 0.1


def test_impossible_requirements_name_the_clients_and_the_shortfall():
    # Clients 5 and 9 are eligible for one keyword each, which come 3.318 and 1.428 times a cycle.
    market = PAPER.replace(requirements=[0.1, 0, 0, 0, 0, 5, 0, 0, 0, 2])
    message = "'client 5', 'client 9' ask for 7 .* at most 4.746, a shortfall of 2.254"
    for attempt in (
        lambda: make(market, IMPRESSIONS),
        lambda: offline_optimum(market, "impressions"),
    ):
        with pytest.raises(InputError, match=message):
            attempt()


def test_requirements_that_use_every_slot_are_feasible():
    market = Scenario(query_rates=[0.7], ctr=[[[0.5], [0.2]]], requirements=[3, 4], cycle_length=10)
    assert offline_optimum(market).value == pytest.approx(3 * 0.5 + 4 * 0.2)


BARELY_TOO_MUCH = Scenario(
    query_rates=[1 / 3], ctr=[[[0.5]]], requirements=[33333.334], cycle_length=100_000
)


def test_requirements_that_the_env_accepts_have_an_optimum():
    make(BARELY_TOO_MUCH, IMPRESSIONS)
    assert offline_optimum(BARELY_TOO_MUCH).value == pytest.approx(100_000 / 6)
    assert widest_margin(BARELY_TOO_MUCH, BARELY_TOO_MUCH.requirements) < 1e-3
    with_a_visitor = BARELY_TOO_MUCH.replace(
        ctr=[[[0.5], [0.9]]],
        bids=[1, 1],
        client_names=["firm", "visitor"],
        requirements=[33333.334, 10],
        short_term=[ShortTermType(1, (0, 1), unhappiness_weight=0.01)],
    )
    assert offline_optimum(with_a_visitor).value == pytest.approx(100_000 / 6 - 1000, rel=1e-5)


@pytest.mark.parametrize(("keywords", "clients", "seed"), [(100, 30, 6), (6, 12, 0), (20, 25, 1)])
def test_fair_requirements_are_proportionally_fair(keywords, clients, seed):
    market = ads_gym.generate_scenario(keywords=keywords, clients=clients, bidders=8, seed=seed)
    if seed % 2:  # a slot that some ads may not take
        market = market.replace(ctr=market.ctr * (market.ctr > 0.02))
    fair, where = theory.fair_requirements(market, margin=1), placements(market)
    make(market.replace(requirements=fair + 1), IMPRESSIONS)
    # The definition: no other plan's proportional changes add up to more than 0.
    best = linprog(-1 / fair[where.client], where.capacity_rows, where.capacity)
    assert -best.fun == pytest.approx(((fair + 1) / fair).sum(), rel=1e-7)


def test_solvers_that_give_up_are_a_clear_error(monkeypatch):
    import cvxpy

    def failing(*program, **options):
        raise cvxpy.SolverError

    def stalling(*program, method, options):
        return linprog(*program, method=method, options={"maxiter": 0, "presolve": False})

    monkeypatch.setattr(cvxpy.Problem, "solve", failing)
    with pytest.raises(InputError, match="could not solve for the optimum with short-term"):
        offline_optimum(BOTH.replace(short_term=SHORT_TERM, cycle_length=21), "impressions")
    monkeypatch.setattr("ads_gym.theory.offline.solver.linprog", stalling)
    with pytest.raises(InputError, match="could not solve for the offline program"):
        offline_optimum(PAPER.replace(cycle_length=21))


def test_a_solver_that_stalls_is_replaced(monkeypatch):
    def stalling_simplex(*program, method, options):
        stalled = {"maxiter": 0, "presolve": False} if method == "highs-ds" else {}
        return linprog(*program, method=method, options=options | stalled)

    monkeypatch.setattr("ads_gym.theory.offline.solver.linprog", stalling_simplex)
    best = theory.hindsight_optimum(PAPER, PAPER.query_rates * 20, PAPER.budgets)
    assert best.value == pytest.approx(41.216862)


def test_rates_by_period_enter_through_their_mean():
    assert offline_optimum(
        BOTH.replace(query_rates=BUSY_THEN_QUIET), "impressions"
    ).value == pytest.approx(offline_optimum(BOTH, "impressions").value)


def test_one_unfulfilled_rate_for_all_counts_is_not_the_best():
    market = BOTH.replace(requirements=[5, 1, 1, 1, 8, 1, 1, 1, 1, 0], short_term=SHORT_TERM)
    one_rate = solve_short_term(market, placements(market), one_rate=True)[0]
    assert offline_optimum(market, "impressions").value > one_rate + 1e-3


@pytest.mark.slow
def test_past_its_limit_evaluation_goes_on_with_an_upper_bound():
    market = ads_gym.generate_scenario(
        keywords=4000, clients=100, bidders=20, slots=4, cycle_length=50
    )
    with pytest.raises(TooLargeError, match="320,000 placements"):
        offline_optimum(market)
    env = make_vec(2, market, cycles=5)
    report = ads_gym.evaluate(Greedy(env), env)
    assert report.regret.mean > 0 and report.revenue.mean > 0
    assert "past the limit" in str(report) and "upper bound" in str(report)


@pytest.mark.parametrize("name", ["single", "duo", "paper"])
def test_programs_that_are_solved_side_by_side_get_their_own_prices(name):
    market = load_scenario(name)
    # Whole numbers of queries often make a budget just run out, where many prices are optimal.
    queries = np.random.default_rng(0).poisson(cycle_queries(market), (40, market.num_keywords))
    together = prices_for_each(market, REVENUE, 1.0 * queries)
    for counts, prices in zip(queries[-8:], together[-8:], strict=True):
        alone = prices_for_each(market, REVENUE, 1.0 * counts[None])[0]
        np.testing.assert_allclose(prices, alone, atol=1e-9)
        # A dual price is the rate at which more budget earns more.
        base, raised = (
            theory.hindsight_optimum(market, counts, market.budgets + extra).value
            for extra in (0, 1e-3)
        )
        assert prices.sum() == pytest.approx((raised - base) / 1e-3, abs=1e-3)
