"""The inequalities in "Logarithmic overdraft", in docs/appendix/proofs.md, checked numerically."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import multinomial

from ads_gym import load_scenario
from ads_gym.agents import MaxWeight, PlaceHolder, Threshold
from ads_gym.evaluation import evaluate_exactly
from ads_gym.scenario.derived import cycle_queries
from ads_gym.sim.matcher import Matcher
from ads_gym.theory import has_unique_prices, offline_optimum
from tests.markets import make

CRITICAL = load_scenario("single").replace(query_rates=[0.5])


def dual_function(market, prices):
    """g at each row of `prices`, and the mean charges of its best matchings."""
    charges = Matcher(market, ideal=True).expected(1 - prices)[0]
    return prices @ market.budgets + ((1 - prices) * charges).sum(axis=1), charges


def sharpness(market):
    """A lower bound on L: the least slope of g from δ, over the faces of a small cube.

    The net value of each keyword's best matching is bounded by a price for each slot and client.
    """
    delta, radius = offline_optimum(market).prices, 1e-4
    worth = market.ctr * market.bids[:, :, None]
    keywords, clients, slots = worth.shape
    rows = np.zeros((*worth.shape, clients + keywords * (clients + slots)))
    for q, i, s in np.ndindex(worth.shape):
        first = clients + q * (clients + slots)
        rows[q, i, s, [i, first + i, first + clients + s]] = worth[q, i, s], 1, 1
    costs = np.r_[market.budgets, np.repeat(cycle_queries(market), clients + slots)]
    least = np.inf
    for client, step in itertools.product(range(clients), (-radius, radius)):
        if delta[client] + step >= 0:
            bounds = [(max(each - radius, 0), each + radius) for each in delta]
            bounds[client] = (delta[client] + step,) * 2
            bounds += [(0, None)] * (len(costs) - clients)
            least = min(
                least,
                linprog(costs, -rows.reshape(worth.size, -1), -worth.ravel(), bounds=bounds).fun,
            )
    return (least - offline_optimum(market).value) / (radius * np.sqrt(clients))


@pytest.mark.parametrize("name", ["duo", "paper"])
def test_the_minimum_is_sharp_and_the_queues_drift_towards_the_margins(name):
    market, rng = load_scenario(name), np.random.default_rng(0)
    optimum, least_slope = offline_optimum(market), sharpness(market)
    delta, agent = optimum.prices, PlaceHolder(make(name), 1e-5, 100)
    assert least_slope > 0.01
    queues = rng.integers(0, 200, (3000, len(delta))) * rng.integers(1, 3000, (3000, 1)) ** (
        rng.random((3000, 1)) < 0.5
    )
    prices = 1 - agent.offers(queues / agent.task.scale)
    offsets = queues - 100 * (delta > 0)
    distances = np.linalg.norm(offsets, axis=1)
    assert prices - delta == pytest.approx(1e-5 * offsets)
    dual, charges = dual_function(market, prices)
    assert (dual - optimum.value >= least_slope * 1e-5 * distances - 1e-9).all()
    assert (((market.budgets - charges) * offsets).sum(axis=1) >= least_slope * distances).all()
    losses = optimum.value - delta @ market.budgets - charges @ (1 - delta)
    assert abs(losses[distances < 300]).max() < 1e-9 < losses.max()


def test_the_exponential_moment_contracts_on_duo():
    market, margins = load_scenario("duo"), np.array([3000.0, 0])
    least_slope, delta = sharpness(market), offline_optimum(market).prices
    clicks = np.array([(i, j) for i in range(6) for j in range(6 - i)])
    changes = clicks * market.bids[0] - market.budgets
    most = np.linalg.norm(changes, axis=1).max()
    eta, rho = least_slope / (2 * most**2), np.exp(-(least_slope**2) / (8 * most**2))
    far_states = 0
    for queues in itertools.product([0, 1, 1500, 2990, 3000, 3005, 9000], [0, 1, 30, 2000]):
        charges = dual_function(market, delta + 1e-5 * (queues - margins)[None])[1][0]
        chances = charges / market.bids[0] / market.cycle_length
        law = multinomial.pmf(
            np.c_[clicks, 5 - clicks.sum(axis=1)], 5, [*chances, 1 - chances.sum()]
        )
        before = np.linalg.norm(queues - margins)
        after = np.linalg.norm(np.maximum(queues + changes, 0) - margins, axis=1)
        assert abs(after - before).max() <= most + 1e-9
        assert law @ after**2 <= before**2 - 2 * least_slope * before + most**2
        assert law @ np.exp(eta * after) <= rho * np.exp(eta * before) + np.e
        if before >= most**2 / least_slope:
            far_states += 1
            assert law @ after <= before - least_slope / 2
            assert law @ np.exp(eta * (after - before)) <= rho
    assert far_states > 10


@pytest.mark.parametrize("limit", [1, 5, 40])
def test_with_several_dual_prices_overdraft_grows_like_one_over_the_gap(limit):
    env = make(CRITICAL)
    steady = evaluate_exactly(Threshold(env, limit), env)
    assert steady.gap == pytest.approx(1 / (2 * limit + 1))
    assert steady.overdraft == pytest.approx(limit**2 / (2 * limit + 1))
    for each in (steady, evaluate_exactly(MaxWeight(env, 0.7 / limit), env)):
        assert each.overdraft >= 1 / (16 * each.gap) - 1


def test_which_markets_have_unique_prices():
    assert all(map(has_unique_prices, ["single", "duo", "paper"]))
    assert not has_unique_prices(CRITICAL)
    # Two budgets that together just pay for every query.
    shared = load_scenario("duo").replace(ctr=np.ones((3, 2, 1)), bids=[1, 1], budgets=[2.5, 2])
    assert not has_unique_prices(shared) and has_unique_prices(shared.replace(budgets=[2.4, 2]))
