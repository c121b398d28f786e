"""The floors and bounds against exactly solved optima, and the work that they take."""

from collections import defaultdict
from functools import cache

import numpy as np
import pytest

from ads_gym import (
    InputError,
    Scenario,
    TooLargeError,
    generate_scenario,
    load_scenario,
    misestimate_ctr,
    theory,
)
from ads_gym.sim.model import REVENUE
from ads_gym.theory.exact import threshold
from ads_gym.theory.exact.laws import Grid, Law
from ads_gym.theory.floors import floor, slot_client
from ads_gym.theory.floors.newsvendor import newsvendor_floor
from ads_gym.theory.floors.slot_floor import slot_floor
from ads_gym.theory.offline.pages import PageChooser
from ads_gym.theory.work import Work
from tests.markets import PAPER, SHORT_TERM, one_client
from tests.theory.brute_force import best_policy

CASES = 40
ONE_CAMPAIGN = Scenario(
    query_rates=[0.3, 0.2, 0.15, 0.12, 0.09, 0.08, 0.06],
    ctr=np.full((7, 1, 1), 0.015),
    bids=[[70.87], [113.73], [38.81], [94.47], [131.03], [58.29], [102.11]],
    budgets=[1013.13],
    cycle_length=1000,
)


@cache
def case(seed):
    """A small market, its settings, and its best policy."""
    rng = np.random.default_rng(seed)
    steps, hard = [(None, False), (1, False), (None, True), (2, False), (1, False)][seed % 5]
    clients = 1 + (seed % 3 == 0)
    cents = hard or (clients == 1 and rng.random() < 0.7)
    keywords, slots = rng.integers(1, 3), rng.integers(1, 3) if clients == 1 or not steps else 1
    # Long cycles of rare clicks are the ones whose time slots get merged.
    rare = steps is None and (clients == 1 or hard) and rng.random() < 0.5
    length = 96 if rare else int(rng.choice([2, 4]))
    burst = 1 + (rng.random() < 0.3)
    rates = rng.dirichlet(np.full(keywords + 1, 3), rng.integers(1, 3))[:, :-1]
    ctr = rng.uniform(0.3, 1, (keywords, clients, slots)) * min(4 / length, 1)
    shape = keywords, clients
    bids = rng.integers(20, 70, shape) / 100 if cents else rng.integers(1, 3, shape)
    most = length * burst * rates.mean(axis=0) @ (ctr.max(axis=2) * bids)
    budgets = (most * rng.uniform(0.4, 1, clients) / clients**0.5).round(rng.integers(1, 4))
    market = Scenario(
        query_rates=rates,
        ctr=ctr,
        bids=bids,
        budgets=np.maximum(budgets, 0.3),
        cycle_length=length,
        queries_per_arrival=burst,
    )
    if rng.random() < 0.3:
        market = misestimate_ctr(market, 0.5, seed=seed)
    penalty = float(rng.choice([0.3, 0.05, 0.01] if clients == 1 else [0.3, 0.1]))
    best = best_policy(market, penalty, steps, hard, 9 if clients == 1 else 5)
    return market, penalty, steps, hard, best


def per_slot(seed):
    market, penalty, _, hard, _ = case(seed)
    return slot_floor(market, penalty * (not hard), hard, Work(1e8))


def claims(seed):
    """Each floor on the regret, and each limit on the overdraft, that holds in this case."""
    market, penalty, steps, hard, best = case(seed)
    floors, limits = {"per-slot": per_slot(seed)}, {}
    if steps == 1:
        floors["newsvendor"] = newsvendor_floor(market, penalty)
        floors["per-cycle"] = theory.regret_floor(market, penalty, cut=200)
    if not hard:
        limits["sharp"] = theory.sharp_overdraft_bound(market, best.gap)
        limits["paper's"] = theory.overdraft_lower_bound(market, best.gap)
    if not hard and steps != 1 and seed % 2:
        limit = theory.least_overdraft(market, best.gap, steps_per_cycle=2, effort=0.02)
        limits["across penalties"] = limit.value
    return (floors, best.regret), (limits, best.overdraft)


def test_no_floor_or_bound_is_above_the_exact_optimum():
    closest = defaultdict(list)
    for seed in range(CASES):
        for claimed, truth in claims(seed):
            for name, claim in claimed.items():
                assert claim <= truth + 1e-9, (seed, name)
                closest[name].append(claim / truth if truth > 1e-6 else 0)
    # A limit that never came near the truth would pass whatever its errors.
    needed = {"per-slot": 0.97, "per-cycle": 0.97, "across penalties": 0.7, "sharp": 0.3}
    for name, share in (needed | {"newsvendor": 0.4}).items():
        assert sorted(closest[name])[-3] > share, name


@pytest.mark.slow
def test_a_certificate_that_rounds_the_wrong_way_is_caught(monkeypatch):
    monkeypatch.setattr(slot_client, "rounding_allowance", lambda fraction: 0 * fraction)
    assert any(per_slot(seed) > case(seed)[-1].regret + 1e-9 for seed in range(CASES))


@pytest.mark.parametrize("penalty", [1, 0.01, 1e-4])
def test_the_newsvendor_floor_is_close_where_a_budget_is_many_clicks(penalty):
    # Five keywords of halving rates let the client spend almost any amount that it likes.
    rates, ctr = 0.5 ** np.arange(1, 6), np.full((5, 1, 1), 0.1)
    market = one_client(query_rates=rates, ctr=ctr, bids=[1], budgets=[40], cycle_length=500)
    best = theory.regret_floor(market, penalty, cut=100)
    assert 0.7 * best < newsvendor_floor(market, penalty) < best


@pytest.mark.parametrize(
    ("gap", "bound"), [(9.876844e-3, 1.849), (3.254400e-4, 4.890), (3.700870e-7, 11.906)]
)
def test_the_sharp_bound_on_single(gap, bound):
    assert theory.sharp_overdraft_bound("single", gap) == pytest.approx(bound, abs=5e-4)
    in_cents = load_scenario("single").replace(bids=[0.01], budgets=[0.01], money_unit=1e-4)
    assert theory.sharp_overdraft_bound(in_cents, gap / 100) == pytest.approx(bound / 100, abs=5e-6)


def test_the_sharp_bound_has_the_true_slope():
    near, far = (theory.sharp_overdraft_bound("single", gap) for gap in (1e-200, 1e-250))
    assert (far - near) / np.log(1e50) == pytest.approx(1 / np.log(7 / 3), rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "settings", "least", "most"),
    [
        # The ceilings are the regrets of good policies.
        ("daily", {"effort": 0.1, "steps_per_cycle": 2}, 0.5, 1.1),
        ("paper", {"steps_per_cycle": 20}, 0.49, 0.96),
        ("daily", {"budget_rule": "hard", "effort": 0.1}, 3.5, 7.5),
        (ONE_CAMPAIGN, {"steps_per_cycle": 2}, 7, 10.6),
    ],
)
def test_the_per_slot_floor_reaches_large_markets(market, settings, least, most):
    shares = []
    # A floor that is known already shows no progress, and no other test uses this effort.
    settings = settings | {"effort": settings.get("effort", 1) * 1.0001}
    value, name = theory.best_floor(market, **settings, on_progress=shares.append)
    assert least < value < most and name == "per-slot"
    assert len(shares) > 10 and shares == sorted(shares) and 0 <= shares[0] < shares[-1] <= 1


@pytest.mark.slow
def test_less_work_gives_a_cheaper_floor_and_keeps_to_its_limit():
    market = generate_scenario(keywords=100, clients=100, seed=100)
    found = [floor.floor_within(market, 0.01, True, False, Work(limit)) for limit in (1e6, 1.2e9)]
    assert [each.name for each, _ in found] == ["newsvendor", "per-slot"]
    assert 0 < found[0][0].value < found[1][0].value
    assert found[0][1] <= 1e6 and 6e8 < found[1][1] <= 1.2e9


def test_even_a_large_gap_forces_some_overdraft_on_a_policy_that_decides_once():
    value, name = theory.least_overdraft("daily", 10, effort=0.01)
    assert value > 0.1 and "newsvendor" in name


def test_a_cycle_of_a_million_clicks_has_a_floor():
    market = ONE_CAMPAIGN.replace(cycle_length=10**8, budgets=[1e8])
    value, name = theory.best_floor(market)
    assert value > 1000 and name == "newsvendor"


@pytest.mark.parametrize(
    "call",
    [
        lambda: theory.best_trade_off(ONE_CAMPAIGN, 0.01),
        lambda: theory.trade_off_curve(ONE_CAMPAIGN),
        lambda: theory.regret_floor(ONE_CAMPAIGN, cut=500),
        lambda: theory.best_trade_off(generate_scenario(clients=2, keywords=5), 0.01),
        lambda: theory.best_trade_off(generate_scenario(clients=2, keywords=500), 0.01),
        lambda: theory.solve_threshold(1e-100, 0.500001),
        lambda: theory.threshold_performance(theory.ThresholdRule(10**9)),
    ],
)
def test_too_much_work_is_refused_before_it_starts(call, monkeypatch):
    monkeypatch.setattr(Law, "plus", None)
    monkeypatch.setattr(threshold, "stationary_law", None)
    with pytest.raises(TooLargeError, match="limit"):
        call()


def test_a_law_is_no_larger_than_its_estimate():
    for seed in range(0, CASES, 3):
        market = case(seed)[0].replace(cycle_length=12)
        chooser = PageChooser(market, REVENUE)
        grid, plan = Grid(market), chooser.best_pages(np.zeros(market.num_clients))
        outcomes = len(grid.span_law(plan, np.array([1, 2**30]), 0, 12).values)
        assert outcomes <= grid.extent(plan, 12).outcomes + 1e-6 < 30 * outcomes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget_rule": "underdraft"}, "budget_rule"),
        ({"steps_per_cycle": 0}, "steps_per_cycle"),
        ({"effort": 0}, "effort"),
        ({"penalty": -1}, "penalty"),
        ({"cut": 30, "steps_per_cycle": 2}, "per-cycle floor"),
        ({"scenario": "paper-impressions", "model": "revenue"}, "no budgets"),
        ({"scenario": "paper-impressions", "budget_rule": "hard"}, "needs budgets"),
        ({"scenario": PAPER.replace(short_term=SHORT_TERM)}, "short_term"),
    ],
)
def test_a_floor_is_refused_where_it_is_not_proved(arguments, message):
    with pytest.raises(InputError, match=message):
        theory.regret_floor(**({"scenario": "paper"} | arguments))


@pytest.mark.parametrize(
    "changes",
    [{"budgets": [0]}, {"budgets": [50]}, {"bids": [0]}, {"query_rates": [0]}],
)
def test_a_market_with_nothing_at_stake_has_no_limits(changes):
    market = one_client(**changes)
    for settings in ({}, {"steps_per_cycle": 2}, {"budget_rule": "hard"}):
        assert theory.regret_floor(market, **settings) == pytest.approx(0, abs=1e-12)
    assert theory.least_overdraft(market, 1e-6) == (0, "")
