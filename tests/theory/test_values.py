"""The theory keeps a placement's value apart from its usage, as the value model does."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog

from ads_gym import InputError, Scenario, check, evaluate, generate_scenario, load_scenario, theory
from ads_gym.agents import OfferAgent
from ads_gym.evaluation import check_figures, evaluate_exactly
from ads_gym.scenario.derived import cycle_queries
from ads_gym.sim.model import REVENUE, VALUE
from ads_gym.theory.bounds.paper import papers_bound
from ads_gym.theory.bounds.sharp import sharp_bound
from ads_gym.theory.bounds.underdraft import stopping_queues
from ads_gym.theory.exact import trade_off
from ads_gym.theory.exact.actions import distinct_actions
from ads_gym.theory.floors.cycle_floor import cycle_floor
from ads_gym.theory.floors.newsvendor import newsvendor_floor
from ads_gym.theory.floors.overdraft_limits import OverdraftLimits
from ads_gym.theory.floors.slot_floor import slot_floor
from ads_gym.theory.offline.ceiling import dual_bound
from ads_gym.theory.offline.optimum import optimum_of, solve_in_parts
from ads_gym.theory.offline.pages import PageChooser
from ads_gym.theory.offline.program import placements
from ads_gym.theory.work import Work
from tests.markets import PAPER, assert_near, make, make_vec, one_client
from tests.theory.brute_force import best_policy
from tests.theory.one_bidder import best_value


def valued(market, factor):
    """The market with each click worth `factor` times its bid."""
    return market.replace_pairs(values=factor * market.pairs.bids)


def test_scaling_the_values_scales_the_optimum_and_its_prices():
    plain, scaled = optimum_of(PAPER), optimum_of(valued(PAPER, 1000), VALUE)
    assert scaled.value == pytest.approx(1000 * plain.value)
    np.testing.assert_allclose(scaled.prices, 1000 * plain.prices, atol=1e-8)
    bound = dual_bound(valued(PAPER, 1000), VALUE)
    assert bound.value == pytest.approx(1000 * dual_bound(PAPER).value)
    np.testing.assert_allclose(stopping_queues(valued(PAPER, 1000), VALUE, 30), 1 / 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["single", "duo"])
def test_scaling_the_values_and_the_penalty_scales_every_floor(name):
    def figures(model, scale):
        market = valued(load_scenario(name), scale)
        penalty, gap = 0.1 * scale, 1e-6 * scale
        limits = OverdraftLimits(market, False, 0.02, model)
        limits.explore(0.01 * scale)
        best = trade_off.solve(market, penalty, Work(), model)
        return [
            newsvendor_floor(market, penalty, model) / scale,
            cycle_floor(market, penalty, Work(), 40, model)[0] / scale,
            best.gap / scale,
            best.overdraft,
            papers_bound(market, model, gap),
            sharp_bound(market, model, gap),
            slot_floor(market, penalty, False, Work(1e8), model=model) / scale,
            slot_floor(market, 0, True, Work(1e8), model=model) / scale,
            limits.from_floors(0.01 * scale).value,
        ]

    # A power of 2 changes no rounding, which would break ties and so steer the search for rents.
    scaled = figures(VALUE, 1024)
    assert scaled == pytest.approx(figures(REVENUE, 1), rel=1e-5) and min(scaled[-3:]) > 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_offline_programs_with_values_far_from_charges(seed):
    rng = np.random.default_rng(seed)
    market = generate_scenario(keywords=80, clients=20, slots=seed + 1, seed=seed)
    count = len(market.pairs.bids)
    values = rng.lognormal(2, 1.5, count) * (rng.random(count) < 0.9)
    market = market.replace_pairs(bids=market.pairs.bids * (rng.random(count) < 0.95))
    market = market.replace_pairs(values=values)
    model, where = VALUE, placements(market)
    charges = where.by_client(where.ctr * market.pairs.bids[where.pair]).toarray()
    rows = np.vstack([charges, where.capacity_rows.toarray()])
    plain = linprog(-where.ctr * values[where.pair], rows, [*market.budgets, *where.capacity])

    whole = optimum_of(market, model)
    in_parts = solve_in_parts(market, model, cycle_queries(market), market.budgets)
    for best in (whole, in_parts):
        assert best.value == pytest.approx(-plain.fun, rel=1e-8)
        assert (best.allocation <= market.budgets * (1 + 1e-9)).all() and best.prices.max() > 1
    assert 1 <= dual_bound(market, model).value / whole.value <= 1.005


@cache
def small_market(seed):
    """One client or two, with unequal values. In half of the markets one pair's clicks are free."""
    rng = np.random.default_rng(seed)
    clients = 1 + seed % 2
    keywords, slots = (3, 2) if clients == 1 else (2, 1)
    bids = rng.integers(1, 3, (keywords, clients))
    bids[0, 0] *= seed % 4 < 2
    values = rng.lognormal(1.5, 0.8, bids.shape)
    rates = rng.dirichlet(np.full(keywords + 1, 4))[:-1]
    ctr = rng.uniform(0.4, 1, (keywords, clients, slots))
    most = 2 * rates @ (ctr.max(axis=2) * bids)
    budgets = (most * rng.uniform(0.4, 0.8, clients) / clients).round(1).clip(0.2)
    market = Scenario(query_rates=rates, ctr=ctr, bids=bids, budgets=budgets, cycle_length=2)
    return market.replace(values=values), values, VALUE


@pytest.mark.slow
def test_no_floor_or_bound_is_above_the_exact_optimum_with_unequal_values():
    shares = {}
    for seed in range(8):
        market, values, model = small_market(seed)
        penalty, optimum = 0.5, optimum_of(market, model).value
        room = 14 if market.num_clients == 1 else 7
        once, always, hard = (
            best_policy(market, penalty, steps, hard, room, values=values, optimum=optimum)
            for steps, hard in ((1, False), (None, False), (None, True))
        )
        limits = OverdraftLimits(market, False, 0.02, model)
        limits.explore(always.gap)
        claims = {
            "newsvendor": (newsvendor_floor(market, penalty, model), once.regret),
            "per-cycle": (cycle_floor(market, penalty, Work(), 60, model)[0], once.regret),
            "per-slot": (slot_floor(market, penalty, False, Work(1e8), model=model), always.regret),
            "hard": (slot_floor(market, 0, True, Work(1e8), model=model), hard.regret),
            "overdraft": (limits.at(always.gap).value, always.overdraft),
        }
        for name, (claim, truth) in claims.items():
            assert claim <= truth + 1e-9, (seed, name)
            shares.setdefault(name, []).append(claim / truth)
        # Prices cannot give every choice of pages, but here they give one that is all but as good.
        by_prices = trade_off.solve(market, penalty, Work(), model)
        assert once.regret - 1e-5 <= by_prices.regret <= 1.1 * once.regret, seed
    # A limit that never came near the truth would pass whatever its errors.
    needed = {"newsvendor": 0.2, "per-cycle": 0.99, "per-slot": 0.9, "hard": 0.99, "overdraft": 0.7}
    assert all(sorted(shares[name])[-2] > share for name, share in needed.items()), shares


@pytest.mark.parametrize("seed", range(4))
def test_no_prices_give_a_plan_that_the_exact_best_has_not_tried(seed):
    rng = np.random.default_rng(seed)
    clients = 1 + (seed > 0)
    market = one_client(
        query_rates=[0.3] * 3,
        ctr=rng.random((3, clients, seed + 1)),
        bids=rng.integers(0, 4, (3, clients)),
        budgets=[1] * clients,
    )
    market, model = market.replace_pairs(values=rng.lognormal(0, 1, 3 * clients)), VALUE
    known = {plan.tobytes() for plan in distinct_actions(market, model).plans}
    chooser = PageChooser(market, model)
    for prices in rng.lognormal(-1, 1.5, (1000, clients)):
        assert chooser.best_pages(prices).tobytes() in known


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"steps_per_cycle": 5}, {"budget_rule": "hard"}])
@pytest.mark.parametrize("name", ["single", "duo"])
def test_the_penalty_is_the_envs_setting_and_the_model_can_be_named(name, settings):
    settings = settings | {"effort": 0.05}
    plain, scaled = theory.regret_floor(name, **settings), valued(load_scenario(name), 1024)
    assert theory.regret_floor(valued(scaled, 1), **settings) == pytest.approx(plain, rel=1e-5)
    assert theory.regret_floor(scaled, **settings) == pytest.approx(1024 * plain, rel=1e-5)
    assert theory.regret_floor(scaled, **settings, model="revenue") == pytest.approx(plain)


class PriceByQueue(OfferAgent):
    def offers(self, observations):
        queues = self.task.read(observations, "queues")
        return self.task.model.offers(0.23 * self.task.price_scale * queues)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "bids"), [(0, False), (1, True), (2, True), (3, False)])
def test_simulation_agrees_with_the_chain_and_the_check_holds(seed, bids):
    env = make_vec(256, small_market(seed)[0], VALUE.env_id, bid_actions=bids)
    steady = evaluate_exactly(PriceByQueue(env), env)
    report = evaluate(PriceByQueue(env), env, warmup=200, control_variates=True)
    for name in ("gap", "overdraft", "regret"):
        assert_near(getattr(report, name), getattr(steady, name))
    assert_near(report.value, steady.revenue)
    if seed == 0:
        result = check(PriceByQueue(env), env)
        assert (result.method, result.verdict) == ("exact", "consistent")
        assert 0 < result.floor < steady.regret


@pytest.mark.parametrize(("env_id", "unit"), [(VALUE.env_id, 2**-30), (REVENUE.env_id, 1)])
def test_verdicts_are_in_the_unit_of_the_envs_own_model(env_id, unit):
    env = make(valued(load_scenario("single"), 2**-30), env_id)
    plain, own = check_figures(make("single"), 0.01, 3), check_figures(env, 0.01 * unit, 3)
    assert (own.verdict, own.least_overdraft_source) == ("consistent", plain.least_overdraft_source)
    assert own.floor / unit == pytest.approx(plain.floor)
    assert own.sharp_bound == pytest.approx(plain.sharp_bound)
    assert "above the offline optimum" in check_figures(env, -0.01 * unit, 3).reason


def test_max_weights_bounds_follow_what_the_ranking_believes():
    market = valued(PAPER, 1).replace_pairs(estimated_values=3 * PAPER.pairs.bids)
    with pytest.raises(InputError, match="estimated_values"):
        theory.gap_bound(market, 0.1)
    assert theory.gap_bound(market, 0.1, model="revenue") == theory.gap_bound(PAPER, 0.1)
    np.testing.assert_allclose(theory.queue_bound(market, 0.3), theory.queue_bound(PAPER, 0.1))
    limits = theory.paper_credit_limits(market, 0.1)
    np.testing.assert_array_equal(limits, theory.paper_credit_limits(PAPER, 0.1))


@pytest.mark.slow
def test_one_bidders_floor_is_within_a_hundredth_of_its_dynamic_program():
    market = load_scenario("bidding").replace(drift=None, cycle_length=144, budgets=[200])
    best = best_value(market)
    floor = theory.regret_floor(market, budget_rule="hard", effort=0.1)
    most = theory.offline_optimum(market).value - floor
    assert best <= most <= 1.01 * best
