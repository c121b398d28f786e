"""The core takes values and usages from a `Model`, and knows no model by name."""

from dataclasses import replace

import numpy as np
import pytest

from ads_gym import Scenario
from ads_gym.sim import records
from ads_gym.sim.model import REVENUE
from ads_gym.sim.simulator import Simulator
from tests.markets import make


@pytest.mark.parametrize(
    ("price", "winner", "earned"), [(0.0, 0, 0.25), (0.75, 1, 1.75), (2.5, None, 0.0)]
)
def test_ads_are_ranked_by_believed_value_less_priced_usage_and_earn_their_true_value(
    price, winner, earned
):
    bids, believed, true = np.array([3, 1]), np.array([3.0, 2.0]), np.array([0.25, 1.75])
    model = replace(
        REVENUE,
        click_values=lambda market: true,
        believed_click_values=lambda market: believed,
        value_is_charge=False,
        offers_are_bonuses=True,
    )
    market = Scenario(
        query_rates=[1], ctr=np.ones((1, 2, 1)), bids=bids, budgets=[3, 3], cycle_length=1
    )
    task = replace(make(market).unwrapped.task, model=model)
    simulator, offers = Simulator(task), np.full((1, 2), -price)
    simulator.reset([0])
    outcome = simulator.step(np.arcsinh(offers) / task.bonus_sharpness, (1, 2))
    shown = np.arange(2) == winner
    assert outcome.totals[records.REWARD].tolist() == [earned]
    assert outcome.amounts[records.CHARGED].tolist() == [(shown * bids).tolist()]
    served, values = task.matcher().expected(offers)
    assert (served.tolist(), values.tolist()) == ([list(shown * bids)], [list(shown * true)])
