"""The value that is lost when a client's hard budget runs out, per unit of charge turned away.

This is the budget's price at the end of a cycle: the value of the clicks that are turned away,
minus the value that other clients get from the freed page slots.
"""

from collections.abc import Callable

import numpy as np

from ads_gym.agents.learned.price_inputs import paces_value
from ads_gym.agents.price_levels import PriceLevels
from ads_gym.sim.task import Task
from ads_gym.theory.valuation import Valuation

LostValue = Callable[[np.ndarray], np.ndarray]
"""From the (replicas, clients) offers at which budgets ran out, to the losses."""

# In the revenue model, a freed page slot is worth between 0 and the weight that won it, so it is
# valued at this share of that weight.
_FREED_SLOT_SHARE = 0.5
_PRICES = 96  # at which a client's usage is found


def lost_value(task: Task, usual_prices: np.ndarray) -> LostValue:
    """Return the losses in the forecast `task`, while other clients have their `usual_prices`."""
    if paces_value(task):
        return _from_demand(task, usual_prices)
    return lambda weights: 1 - _FREED_SLOT_SHARE * np.minimum(weights, 1)


def _from_demand(task: Task, usual_prices: np.ndarray) -> LostValue:
    """Let u(p) be a client's mean usage at the price p.

    By the envelope theorem, its ads add the integral of u from p upwards to the market's value net
    of prices. So the loss is p, plus that integral over u(p).
    """
    model, matcher = task.model, task.matcher()
    resolutions = PriceLevels(task).units(np.zeros_like(usual_prices))
    # A little past the stopping price, so that no price on the grid ties with the best click.
    highest = 1.001 * Valuation(task.scenario, model).stopping_prices
    prices = resolutions * np.sinh(np.linspace(0, np.arcsinh(highest / resolutions), _PRICES))
    offers = model.offers(usual_prices)
    usages = np.array([matcher.served_if(offers, model.offers(each)) for each in prices])
    areas = np.diff(prices, axis=0) * (usages[:-1] + usages[1:]) / 2
    gains = np.zeros_like(prices)
    gains[:-1] = np.cumsum(areas[::-1], axis=0)[::-1]
    losses = prices + np.divide(gains, usages, out=np.zeros_like(gains), where=usages > 0)

    def at(last_offers: np.ndarray) -> np.ndarray:
        by_client = zip(model.prices(last_offers).T, prices.T, losses.T, strict=True)
        return np.column_stack([np.interp(*each) for each in by_client])

    return at
