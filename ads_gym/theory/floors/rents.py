"""Rents on seats, which are (keyword, slot) pairs, and what a client pays if it meets no chance.

Arrays of rents are (keywords, periods, slots), in money for each query.
"""

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import budgets_of
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.offline.shortfall import best_pages

_BISECTIONS = 24
# Operations of one bisection: for the calls, and for each placement in each period.
_PER_BISECTION, _PER_PLACEMENT = 40_000, 14


class Seats:
    """A market's pairs in the order of their clients, and the seats that they compete for."""

    def __init__(self, scenario: Scenario) -> None:
        pairs, self.scenario = scenario.pairs, scenario
        rates = scenario.period_rates.T
        useful = np.flatnonzero((pairs.bids > 0) & (scenario.query_rates[pairs.keywords] > 0))
        self.pairs = useful[np.argsort(pairs.clients[useful], kind="stable")]
        self.keywords, self.clients = pairs.keywords[self.pairs], pairs.clients[self.pairs]
        self.first = np.searchsorted(self.clients, np.arange(scenario.num_clients + 1))
        self.worth = (pairs.ctr * pairs.bids[:, None])[self.pairs]
        self.queries = rates * (scenario.cycle_length // rates.shape[1])
        self.queries *= scenario.queries_per_arrival
        """(keywords, periods), in a cycle."""
        self.budgets = budgets_of(scenario)
        placements = (self.worth.size + scenario.num_keywords) * rates.shape[1]
        self.fluid_work = (_BISECTIONS + 6) * (_PER_BISECTION + _PER_PLACEMENT * placements)

    def first_rents(self) -> np.ndarray:
        """The offline program's: halfway between the least and the most that clear each page."""
        scenario, pairs = self.scenario, self.scenario.pairs
        keywords, slots = np.arange(scenario.num_keywords), np.arange(scenario.num_slots)
        weights = 1 - optimum_of(scenario).prices
        pages = best_pages(scenario, weights)[:-1]
        worth = pairs.ctr * (pairs.bids * weights[pairs.clients])[:, None]
        held = np.vstack([worth, np.zeros(len(slots))])[pages]  # keyword, holder's slot, slot
        own = held[:, slots, slots]
        worth[pages[pages >= 0]] = 0
        least, most = np.zeros((len(keywords), len(slots))), own
        np.maximum.at(least, pairs.keywords, worth)
        for _ in slots:  # no holder may prefer another slot
            least = np.maximum(least, (held - (own - least)[:, :, None]).max(axis=1))
            most = np.minimum(most, own - (held - most[:, None]).max(axis=2))
        return np.repeat(np.maximum((least + most) / 2, 0)[:, None], self.queries.shape[1], axis=1)

    def costs(self, rents: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(pairs, periods, slots): a seat's rent, less the mean charge at its client's weight."""
        return rents[self.keywords] - (weights[self.clients, None] * self.worth)[:, None]

    def fluid(self, rents: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each client's best weight and least cost, and each pair's impressions, at mean charges.

        Unused budget is at least any weight up to 1 times the budget less the charges. The best
        weight is the one at which the seats that are worth their rent use the budget up.
        """
        low, high = np.zeros(len(self.budgets)), np.ones(len(self.budgets))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            over = self._spend(self._shown(rents, middle)) > self.budgets
            low, high = np.where(over, low, middle), np.where(over, middle, high)
        fewer, more = self._shown(rents, low), self._shown(rents, high)
        under, over = self._spend(fewer), self._spend(more)
        with np.errstate(over="ignore"):  # where the two spend alike, the clip decides
            mix = ((self.budgets - under) / np.maximum(over - under, 1e-300)).clip(0, 1)
        weights = np.where(over <= self.budgets, high, low)
        gains = self.costs(rents, weights).min(axis=2).clip(max=0) * self.queries[self.keywords]
        least = weights * self.budgets + self.by_client(gains.sum(axis=1))
        return weights, least, fewer + mix[self.clients, None, None] * (more - fewer)

    def by_client(self, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self.clients, amounts, len(self.budgets))

    def _shown(self, rents: np.ndarray, weights: np.ndarray) -> np.ndarray:
        costs = self.costs(rents, weights)
        taken = (np.arange(costs.shape[2]) == costs.argmin(axis=2)[..., None]) & (costs < 0)
        return taken * self.queries[self.keywords, :, None]

    def _spend(self, shown: np.ndarray) -> np.ndarray:
        return self.by_client(np.einsum("aps,as->a", shown, self.worth))
