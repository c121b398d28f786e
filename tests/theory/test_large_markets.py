"""The bound from dual prices, and the optimum by column generation, against the whole program."""

import json

import numpy as np
import pytest

from ads_gym import InputError, ShortTermType, generate_scenario, misestimate_ctr, save_scenario
from ads_gym.scenario.derived import cycle_queries
from ads_gym.sim.matcher import Matcher
from ads_gym.sim.model import IMPRESSIONS, REVENUE
from ads_gym.theory.offline import optimum, program
from ads_gym.theory.offline.ceiling import dual_bound, optimum_or_bound
from ads_gym.theory.offline.optimum import optimum_of
from tests.markets import BOTH, PAPER, SHORT_TERM, make

MEDIUM = generate_scenario(keywords=120, clients=30, seed=3)
FICKLE = [ShortTermType(client, (0.4, 0.3, 0.3)) for client in range(10)]
CASES = {
    "paper": (PAPER, REVENUE),
    "impressions": (BOTH, IMPRESSIONS),
    "generated": (MEDIUM, REVENUE),
    "wrong click rates": (misestimate_ctr(PAPER, 0.9, unfavourable=True), REVENUE),
    "bids finer than the ledger": (
        PAPER.replace(bids=PAPER.bids * 3.3e-7, budgets=PAPER.budgets * 3.3e-7),
        REVENUE,
    ),
    "tiny budgets": (MEDIUM.replace(budgets=MEDIUM.budgets / 1e5), REVENUE),
    "everyone comes and goes": (PAPER.replace(short_term=FICKLE), REVENUE),
    "waived requirements": (
        BOTH.replace(requirements=[5, 1, 1, 1, 8, 1, 1, 1, 1, 0], short_term=SHORT_TERM),
        IMPRESSIONS,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_bound_is_above_the_optimum_by_at_most_half_a_percent(name):
    assert 1 - 1e-9 <= dual_bound(*CASES[name]).value / optimum_of(*CASES[name]).value <= 1.005


def test_a_bound_stands_in_past_the_limit_and_is_called_one(monkeypatch, cli):
    exact = optimum_or_bound(MEDIUM)
    assert (exact.exact, exact.label, exact.value) == (True, "optimum", optimum_of(MEDIUM).value)
    monkeypatch.setattr(program, "MOST_PLACEMENTS", 100)
    bound = optimum_or_bound(MEDIUM)
    assert not bound.exact and bound.value > exact.value

    env = make(MEDIUM, render_mode="ansi")
    env.reset(seed=0)
    assert f"upper bound {bound.value:.2f}" in env.render()
    save_scenario(MEDIUM, "m.toml")
    _, out, err = cli("describe", "--scenario", "m.toml")
    assert f"Upper bound on the optimum: revenue of {bound.value:.6f}" in out
    assert "past the limit" in err
    summary = json.loads(cli("describe", "--scenario", "m.toml", "--json")[1])
    assert summary["optimum"] is None and summary["upper_bound"] == bound.value


def test_the_bound_refuses_requirements_that_cannot_be_met():
    with pytest.raises(InputError, match="cannot be met"):
        dual_bound(BOTH.replace(requirements=BOTH.requirements * 3), IMPRESSIONS)


@pytest.mark.slow
@pytest.mark.parametrize(("tight_share", "slots"), [(0, 3), (0.5, 1), (0.5, 4), (0.8, 2), (1, 3)])
def test_generating_columns_solves_the_whole_program(tight_share, slots):
    market = generate_scenario(keywords=150, clients=40, slots=slots, tight_share=tight_share)
    queries, pairs = cycle_queries(market) * (np.arange(150) != 2), market.pairs
    whole = optimum.solve_whole(market, REVENUE, queries, market.budgets)
    best = optimum.solve_in_parts(market, REVENUE, queries, market.budgets)

    assert best.value == pytest.approx(whole.value, rel=1e-9)
    np.testing.assert_allclose(best.prices, whole.prices, atol=1e-8)
    worth = queries[pairs.keywords] * pairs.bids * (best.shares * pairs.ctr).sum(axis=1)
    np.testing.assert_allclose(np.bincount(pairs.clients, worth), best.allocation)
    used = [np.bincount(pairs.keywords, slot) for slot in best.shares.T]
    assert max(np.max(used), best.shares.sum(axis=1).max()) <= 1 + 1e-9
    assert (best.allocation <= market.budgets * (1 + 1e-9)).all() and best.shares.min() >= 0


@pytest.mark.slow
def test_solve_generates_columns_only_for_a_large_market_with_budgets(monkeypatch):
    def solve(market, model=REVENUE):
        return optimum.solve(market, model, cycle_queries(market), model.contracts(market))

    whole, size = solve(MEDIUM), np.count_nonzero(MEDIUM.pairs.ctr)
    monkeypatch.setattr(optimum, "_MOST_AT_ONCE", size - 1)
    with monkeypatch.context() as patches:
        patches.setattr(optimum, "solve_whole", None)
        assert solve(MEDIUM).value == pytest.approx(whole.value, rel=1e-9)
    with monkeypatch.context() as patches:  # where generating columns fails
        patches.setattr(optimum, "solve_by_columns", lambda relaxed: None)
        assert solve(MEDIUM).value == whole.value

    monkeypatch.setattr(optimum, "solve_in_parts", None)
    monkeypatch.setattr(optimum, "_MOST_AT_ONCE", size)
    assert solve(MEDIUM).value == whole.value
    monkeypatch.setattr(optimum, "_MOST_AT_ONCE", 0)
    assert solve(BOTH, IMPRESSIONS).value > 0 and solve(PAPER.replace(short_term=FICKLE)).value > 0


@pytest.mark.parametrize("impressions", [False, True])
def test_one_clients_move_is_worked_out_from_its_own_keywords(impressions):
    matcher, rng = Matcher(misestimate_ctr(MEDIUM, 0.3), impressions), np.random.default_rng(0)
    offers, moved = rng.uniform(-0.05, 0.3, (2, 30))
    each_alone = np.where(np.eye(30, dtype=bool), moved, offers)
    expected = matcher.expected(each_alone)[0].diagonal()
    np.testing.assert_array_equal(matcher.served_if(offers, moved), expected)
    with pytest.raises(ValueError, match="expected clients"):
        matcher.pairs_if(offers, [0], [[30]], [[1.0]])
