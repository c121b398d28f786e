"""Rents on seats, and what a client pays for them in the fluid model.

A *seat* is one slot of one keyword. Clients are coupled only by their contest for seats, so the
market is a weakly coupled dynamic program, and a seat's *rent* is the Lagrange multiplier of that
coupling. Arrays of rents have shape (keywords, periods, slots), in value for each query.

In the *fluid model* each placement uses exactly its mean, so a client needs no queue.
"""

from typing import NamedTuple

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.model import Model
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.offline.pages import PageChooser
from ads_gym.theory.valuation import Valuation

_BISECTIONS = 24
# Operations of one bisection: for the calls, and for each placement in each period.
_PER_BISECTION, _PER_PLACEMENT = 40_000, 14


class FluidSolution(NamedTuple):
    prices: np.ndarray
    """Each client's price for its own budget."""
    least_costs: np.ndarray
    """A lower bound on each client's rent paid less value earned, in a cycle."""
    shown: np.ndarray
    """(pairs, periods, slots): impressions in a cycle."""


class Seats:
    """A market's pairs in the order of their clients, and the seats that they compete for."""

    def __init__(self, scenario: Scenario, model: Model) -> None:
        pairs, self.scenario = scenario.pairs, scenario
        self.valuation = valuation = Valuation(scenario, model)
        self.optimum, self.budgets = optimum_of(scenario, model), model.contracts(scenario)
        matters = valuation.values.any(axis=1) | valuation.usages.any(axis=1)
        kept = np.flatnonzero(matters & (scenario.query_rates[pairs.keywords] > 0))
        self.pairs = kept[np.argsort(pairs.clients[kept], kind="stable")]
        self.keywords, self.clients = pairs.keywords[self.pairs], pairs.clients[self.pairs]
        self.values, self.usages = valuation.values[self.pairs], valuation.usages[self.pairs]
        self._break_even = valuation.break_even_prices[self.pairs]
        self._free_values = self.values * (self.usages == 0)
        self.first_pair = np.searchsorted(self.clients, np.arange(scenario.num_clients + 1))
        """Client i owns the pairs from entry i up to entry i + 1."""
        periods = len(scenario.period_rates)
        self.queries = scenario.period_rates.T * (scenario.cycle_length // periods)
        """(keywords, periods): the mean number in a cycle."""
        self.queries *= scenario.queries_per_arrival
        placements = (self.values.size + scenario.num_keywords) * periods
        self.fluid_work = (_BISECTIONS + 6) * (_PER_BISECTION + _PER_PLACEMENT * placements)

    def first_rents(self) -> np.ndarray:
        """Return the offline program's rents.

        They are halfway between the least and the most at which every client would choose the seat
        that the best page gives it: the two ends of the assignment game's core.
        """
        scenario, prices = self.scenario, self.optimum.prices
        slots = np.arange(scenario.num_slots)
        pages = PageChooser(scenario, self.valuation.model).best_pages(prices)
        net = self.valuation.net_values(prices)
        # For each keyword, the net value of each slot's winner in each slot.
        winners = np.vstack([net, np.zeros(len(slots))])[pages]
        in_own_slot = winners[:, slots, slots]
        net[pages[pages >= 0]] = 0
        least, most = np.zeros(pages.shape), in_own_slot
        np.maximum.at(least, scenario.pairs.keywords, net)  # no loser may want a slot
        for _ in slots:  # and no winner may prefer another
            least = np.maximum(least, (winners - (in_own_slot - least)[:, :, None]).max(axis=1))
            most = np.minimum(most, in_own_slot - (winners - most[:, None]).max(axis=2))
        # A client with no rival can never overbook a seat, so a rent would only lower the floor.
        is_contested = np.bincount(self.keywords, minlength=len(pages)) > 1
        rents = np.maximum((least + most) / 2, 0) * is_contested[:, None]
        return np.repeat(rents[:, None], self.queries.shape[1], axis=1)

    def costs(self, rents: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """Return rent - (value - price x usage), with shape (pairs, periods, slots)."""
        margins = self._break_even - prices[self.clients]
        net_values = margins[:, None] * self.usages + self._free_values
        return rents[self.keywords] - net_values[:, None]

    def fluid(self, rents: np.ndarray) -> FluidSolution:
        """Return each client's best response to `rents` in the fluid model.

        Mean usage is at most the budget, so any price gives a lower bound on the cost. The best is
        the one at which the seats that are worth their rent just use the budget up.
        """
        low, high = np.zeros(len(self.budgets)), self.valuation.stopping_prices
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            overspends = self._spend(self._shown(rents, middle)) > self.budgets
            low, high = np.where(overspends, middle, low), np.where(overspends, high, middle)
        fewer, more = self._shown(rents, high), self._shown(rents, low)
        under, over = self._spend(fewer), self._spend(more)
        with np.errstate(over="ignore"):  # where the two spend alike, the clip decides
            mix = ((self.budgets - under) / np.maximum(over - under, 1e-300)).clip(0, 1)
        prices = np.where(over <= self.budgets, low, high)
        costs = self.costs(rents, prices).min(axis=2).clip(max=0) * self.queries[self.keywords]
        least_costs = self.by_client(costs.sum(axis=1)) - prices * self.budgets
        shown = fewer + mix[self.clients, None, None] * (more - fewer)
        return FluidSolution(prices, least_costs, shown)

    def by_client(self, amounts: np.ndarray) -> np.ndarray:
        """Return each client's total of some `amounts`, of which there is one for each pair."""
        return np.bincount(self.clients, amounts, len(self.budgets))

    def _shown(self, rents: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """The impressions when each pair takes its cheapest slot, if that costs less than 0."""
        costs = self.costs(rents, prices)
        taken = (np.arange(costs.shape[2]) == costs.argmin(axis=2)[..., None]) & (costs < 0)
        return taken * self.queries[self.keywords, :, None]

    def _spend(self, shown: np.ndarray) -> np.ndarray:
        return self.by_client(np.einsum("aps,as->a", shown, self.usages))
