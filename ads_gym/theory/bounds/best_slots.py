"""Upper bounds on a client's charged clicks, from always giving its ad the best page slot."""

import numpy as np
from scipy import sparse

from ads_gym.scenario import Scenario

# Above this many terms in one sum, each keyword's highest rate is used for every period.
_MOST_TERMS = 10_000_000


class BestSlots:
    """Click probabilities that no policy can exceed. Clicks that cost nothing are excluded."""

    def __init__(self, scenario: Scenario) -> None:
        pairs, rates = scenario.pairs, scenario.period_rates
        self._scenario, self._ctr = scenario, pairs.ctr.max(axis=1) * (pairs.bids > 0)
        if len(rates) * (len(pairs.bids) + scenario.num_clients) > _MOST_TERMS:
            rates = rates.max(axis=0, keepdims=True)
        self._rates = np.ascontiguousarray(rates.T)

    def click_chances(self, counted: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the chance that a time slot brings a click, with shape (clients, periods).

        Each of a pair's clicks is `counted` with some chance, independently. With a chance of
        1 - exp(-θ x bid), the chance that none is counted is the mean of exp(-θ x charges).
        """
        scenario, pairs = self._scenario, self._scenario.pairs
        with np.errstate(divide="ignore"):
            chances = -np.expm1(scenario.queries_per_arrival * np.log1p(-self._ctr * counted))
        shape = scenario.num_clients, scenario.num_keywords
        by_keyword = sparse.coo_array((chances, (pairs.clients, pairs.keywords)), shape)
        return np.minimum(by_keyword @ self._rates, 1)

    def log_no_click(self, counted: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the log of each client's least chance of a cycle in which no click is counted."""
        with np.errstate(divide="ignore"):
            return np.log1p(-self.click_chances(counted)).mean(axis=1) * self._scenario.cycle_length
