"""What each placement earns and what it uses, which is all that the theory takes from a model.

A *placement* is one (keyword, client) pair shown in one slot. Its *value* is what it earns on
average, and its *usage* is how much of its client's budget or requirement it takes up. A *price*
is in value per unit of usage. In the revenue model value and usage are both the mean charge; in
the impressions model they are the click rate and one impression.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ads_gym._checks import one_of
from ads_gym.scenario import Scenario
from ads_gym.sim.model import MODELS, REVENUE, Model, model_for

# Relative to the amounts that it comes from, a difference this small is floating-point error.
_ROUNDING = 1e-12
# Relative to the stopping price, a dual price this small is a solver's 0.
_ZERO_PRICE = 1e-9

ModelName = str | None
"""A model's name: "revenue", "impressions" or "value". None selects the market's default."""


def named_model(scenario: Scenario, name: ModelName) -> Model:
    """Return the model of this name, or with None the one that `scenario` is taken in."""
    named = {each.name: each for each in MODELS.values()}
    return model_for(scenario) if name is None else named[one_of("model", name, named)]


def budget_model(scenario: Scenario, name: ModelName = None) -> Model:
    """Return `named_model` for a result about budgets, which has no impressions model."""
    if name is not None:
        one_of("model", name, [each.name for each in MODELS.values() if not each.owes_service])
    model = named_model(scenario, name)
    return REVENUE if model.owes_service else model


def believing(model: Model) -> Model:
    """Return `model` with its estimated values in place of the true ones."""
    return replace(model, click_values=model.believed_click_values)


class Valuation:
    """A market's placements as one model values them, by the true click rates."""

    def __init__(self, scenario: Scenario, model: Model) -> None:
        self.scenario, self.model = scenario, model
        self.values = model.placement_values(scenario)
        self.usages = model.placement_usages(scenario)
        """With `values`, of shape (pairs, slots)."""

    @cached_property
    def break_even_prices(self) -> np.ndarray:
        """Under budgets, each pair's value per unit of charge; 0 if its clicks are free."""
        return _ratio(self.model.click_values(self.scenario), self.scenario.pairs.bids, otherwise=0)

    def net_values(self, prices: np.ndarray) -> np.ndarray:
        """Return value - price x usage for each (pair, slot); for requirements, value + that.

        The difference is taken between prices, so that it is exactly 0 for a pair that breaks even.
        """
        if self.model.owes_service:
            return self.values + prices[self.scenario.pairs.clients, None] * self.usages
        pairs, break_even = self.scenario.pairs, self.break_even_prices
        margins = break_even - prices[pairs.clients]
        margins[abs(margins) < _ROUNDING * break_even] = 0
        values = self.model.click_values(self.scenario)
        return pairs.ctr * np.where(pairs.bids > 0, pairs.bids * margins, values)[:, None]

    @cached_property
    def stopping_prices(self) -> np.ndarray:
        """Each client's least price at which no placement that uses its budget is worth showing.

        No dual price need be higher. It is 1 in the revenue model, and infinite for requirements.
        """
        if self.model.owes_service:
            return np.full(self.scenario.num_clients, np.inf)
        highest = np.zeros(self.scenario.num_clients)
        np.maximum.at(highest, self.scenario.pairs.clients, self.break_even_prices)
        return np.where(highest > 0, highest, self.typical_price)

    @cached_property
    def typical_prices(self) -> np.ndarray:
        """Each client's mean value per unit of usage. It sets the scale of searches for prices."""
        clients, count = self.scenario.pairs.clients, self.scenario.num_clients
        values, usages = (np.bincount(clients, each, count) for each in self._by_traffic)
        return np.minimum(_ratio(values, usages, self.typical_price), self.stopping_prices)

    @cached_property
    def typical_price(self) -> float:
        """The same for the whole market. It sets the scale of penalties."""
        values, usages = (each.sum() for each in self._by_traffic)
        return float(values / usages) if values > 0 else 1.0

    def is_priced(self, prices: np.ndarray) -> np.ndarray:
        """Return a mask of the clients whose budget has a dual price above 0."""
        return prices > _ZERO_PRICE * self.stopping_prices

    def rounded(self, prices: np.ndarray) -> np.ndarray:
        """Return `prices`, with those all but at 0 or at the stopping price put exactly there."""
        top = self.stopping_prices
        at_top = abs(prices - top) < _ROUNDING * top
        return np.select([prices < _ROUNDING * top, at_top], [0, top], prices)

    @cached_property
    def _by_traffic(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's value and usage in its best slot, times its rate; 0 if it uses nothing."""
        usages = self.usages.max(axis=1)
        rates = self.scenario.query_rates[self.scenario.pairs.keywords] * (usages > 0)
        return rates * self.values.max(axis=1), rates * usages


def _ratio(values: np.ndarray, usages: np.ndarray, otherwise: float) -> np.ndarray:
    known = (values > 0) & (usages > 0)
    return np.divide(values, usages, out=np.full(values.shape, float(otherwise)), where=known)
