"""A client's spread, against the service that the simulator really gives it."""

import numpy as np
import pytest

from ads_gym import Scenario
from ads_gym.agents.spread import client_spreads, market_variance, typical_pieces, value_per_usage
from tests.markets import IMPRESSIONS, make, make_vec

# A cycle brings 8 clicks at 1 and 2 clicks at 6, on average, which just spend the budget.
MARKET = Scenario(
    query_rates=[0.008, 0.004],
    ctr=[[[0.5]], [[0.25]]],
    bids=[[1], [6]],
    budgets=[20],
    requirements=[5],
    cycle_length=2000,
)


def test_the_spread_is_the_deviation_of_a_cycles_charges():
    env = make_vec(2000, MARKET)
    env.reset(seed=0)
    squared_errors = np.square(env.step(np.ones((2000, 1)))[4]["charged"] - 20)
    variance = market_variance(env.task)
    assert variance == pytest.approx(8 * 1**2 + 2 * 6**2)
    assert abs(squared_errors.mean() - variance) < 4 * squared_errors.std() / np.sqrt(2000)
    pieces = typical_pieces(env.task, MARKET, MARKET.query_rates)
    assert client_spreads(env.task, pieces) == pytest.approx(np.sqrt(variance + (4 / 2) ** 2))


def test_an_impression_uses_one_unit_and_is_worth_its_click_rate():
    revenue, impressions = make(MARKET).unwrapped.task, make(MARKET, IMPRESSIONS).unwrapped.task
    assert typical_pieces(impressions, MARKET, MARKET.query_rates) == [1]
    assert value_per_usage(impressions.model, MARKET) == pytest.approx((8 * 0.5 + 2 * 0.25) / 10)
    assert value_per_usage(revenue.model, MARKET) == 1
