import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ads_gym import (
    InputError,
    TooLargeError,
    generate_scenario,
    load_scenario,
    misestimate_ctr,
    theory,
)
from ads_gym.agents import ExactBest, MaxWeight, Threshold
from ads_gym.evaluation import evaluate_exactly
from ads_gym.sim.matcher import Matcher
from ads_gym.theory.exact.actions import distinct_actions
from ads_gym.theory.exact.chains import stationary_law
from tests.markets import make, one_client, random_market
from tests.theory.brute_force import best_policy


@pytest.mark.parametrize(
    ("penalty", "reward"), [(0.1, 0.760307), (0.01, 0.942741), (0.001, 0.990011)]
)
def test_the_one_client_optima(penalty, reward):
    env = make(one_client(), overdraft_penalty=penalty)
    for regret in (
        theory.best_trade_off(one_client(), penalty).regret,
        theory.regret_floor(one_client(), penalty),
        theory.regret_floor(one_client(), penalty, cut=60),
        evaluate_exactly(ExactBest(env), env).regret,
    ):
        assert 1 - regret == pytest.approx(reward, abs=5e-7)


@pytest.mark.parametrize(("penalty", "floor"), [(0.01, 0.684), (0.05, 2.336)])
@pytest.mark.slow
def test_the_papers_floors(penalty, floor):
    assert theory.regret_floor("paper", penalty) == pytest.approx(floor, abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("cut", [1, 3, 10, 30])
def test_a_short_cut_only_lowers_the_floor(cut):
    assert theory.regret_floor("paper", 0.01, cut=cut) < 0.684
    assert theory.regret_floor(one_client(), 0.001, cut=cut) <= 1 - 0.990011 + 1e-6


def test_a_cut_asks_for_the_per_cycle_floor_alone():
    with pytest.raises(TooLargeError, match="ways to choose slots"):
        theory.regret_floor(generate_scenario(clients=100), cut=50)


def test_the_best_curve_of_single_is_the_threshold_policies():
    curve, env = theory.trade_off_curve("single"), make("single")
    assert curve[-1].gap < 1e-9
    for point in curve[::5]:
        steady = evaluate_exactly(Threshold(env, int(point.shows.sum())), env)
        assert (point.gap, point.overdraft) == pytest.approx(
            (steady.gap, steady.overdraft), rel=1e-9, abs=0
        )
    slope = (curve[-1].overdraft - curve[-2].overdraft) / np.log(curve[-2].gap / curve[-1].gap)
    assert slope == pytest.approx(1 / np.log(7 / 3))


@pytest.mark.parametrize("budget", [0, 5])
def test_the_best_policy_with_no_budget_or_a_slack_one(budget):
    best = theory.best_trade_off(one_client(budgets=[budget]), 0.01)
    assert (best.regret, best.shows[0]) == (0, budget > 0)


@pytest.mark.slow
def test_duo_is_solved_exactly():
    env, best = make("duo"), theory.best_trade_off("duo", 0.01)
    steady = evaluate_exactly(ExactBest(env), env)
    assert (steady.gap, steady.overdraft) == pytest.approx((best.gap, best.overdraft), rel=1e-8)
    assert best.floor == pytest.approx(best.regret) == pytest.approx(0.093376, abs=1e-6)
    # Nor would it help to choose any page for each keyword, in place of weights.
    any_pages = best_policy(load_scenario("duo"), 0.01, steps=1, clicks_of_room=20)
    assert any_pages.regret == pytest.approx(best.regret, abs=1e-6)
    every_query = best_policy(load_scenario("duo"), 0.01, clicks_of_room=12)
    assert every_query.regret == pytest.approx(0.0814, abs=1e-4)
    assert evaluate_exactly(MaxWeight(env, 0.1), env).regret > 1.5 * best.regret
    floors = [theory.regret_floor("duo", steps_per_cycle=steps) for steps in (1, 5)]
    assert floors == pytest.approx([0.0921, 0.0740], abs=5e-4)


@pytest.mark.parametrize("seed", range(4))
def test_no_weights_give_two_clients_a_plan_that_the_exact_best_has_not_tried(seed):
    rng = np.random.default_rng(seed)
    market = misestimate_ctr(random_market(rng, clients=2, slots=seed + 1), 0.5, seed=seed)
    known = {plan.tobytes() for plan in distinct_actions(market)[1]}
    keywords, matcher = np.arange(market.num_keywords), Matcher(market)
    for weights in rng.uniform(-0.2, 1, (500, 2)) ** 3:
        assert matcher.pairs(np.tile(weights, (len(keywords), 1)), keywords).tobytes() in known


def test_the_exact_best_drains_queues_that_it_would_never_reach():
    best = theory.best_trade_off("duo", 0.01)
    weights = best.weights_at(np.array([[500, 0], [0, 500], [500, 500]]))
    assert (weights > 0).tolist() == [[False, True], [True, False], [False, False]]


@given(
    seed=st.integers(0, 2**32),
    size=st.integers(1, 120),
    up=st.integers(1, 60),
    down=st.integers(1, 60),
)
def test_banded_elimination_solves_any_chain(seed, size, up, down):
    moves = np.triu(np.tril(np.random.default_rng(seed).random((size, size)), up), -down)
    moves /= moves.sum(axis=1, keepdims=True)
    law = stationary_law(sparse.csr_array(moves))
    assert law.sum() == pytest.approx(1)
    np.testing.assert_allclose(law @ moves, law, rtol=1e-10)


def test_several_steady_states_are_refused():
    with pytest.raises(InputError, match="several steady states"):
        stationary_law(sparse.csr_array([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]))
