"""What each client's clicks can be at most, whatever the policy: its ad in its best slot always."""

import numpy as np
from scipy import sparse

from ads_gym.scenario import Scenario

# Past this many terms in one sum, the periods give way to each keyword's busiest one.
_MOST_TERMS = 10_000_000


class BestSlots:
    def __init__(self, scenario: Scenario) -> None:
        pairs, rates = scenario.pairs, scenario.period_rates
        self._scenario, self._ctr = scenario, pairs.ctr.max(axis=1) * (pairs.bids > 0)
        if len(rates) * (len(pairs.bids) + scenario.num_clients) > _MOST_TERMS:
            rates = rates.max(axis=0, keepdims=True)
        self._rates = np.ascontiguousarray(rates.T)

    def marked(self, marks: np.ndarray | float = 1.0) -> np.ndarray:
        """(clients, periods): the chance that a time slot brings a marked click.

        `marks` is the chance that a click is marked, for each pair.
        """
        scenario, pairs = self._scenario, self._scenario.pairs
        with np.errstate(divide="ignore"):
            chances = -np.expm1(scenario.queries_per_arrival * np.log1p(-self._ctr * marks))
        shape = scenario.num_clients, scenario.num_keywords
        by_keyword = sparse.coo_array((chances, (pairs.clients, pairs.keywords)), shape)
        return np.minimum(by_keyword @ self._rates, 1)

    def log_unmarked(self, marks: np.ndarray | float = 1.0) -> np.ndarray:
        """The log of each client's least chance of a whole cycle with no marked click."""
        with np.errstate(divide="ignore"):
            return np.log1p(-self.marked(marks)).mean(axis=1) * self._scenario.cycle_length
