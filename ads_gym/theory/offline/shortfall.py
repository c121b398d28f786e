"""The gap as a sum of terms that are never negative, so that a tiny one keeps its digits.

By duality, a stable policy's gap is Σ δ_i x (unused budget of client i), plus what its matchings
lose against the best ones when charges are valued at 1 - δ.
"""

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.matcher import Matcher
from ads_gym.theory.offline.optimum import optimum_of

_ROUNDING = 1e-12
_WEIGHTS_AT_A_TIME = 1_000_000


class Shortfall:
    def __init__(self, scenario: Scenario) -> None:
        prices = optimum_of(scenario).prices
        whole = np.abs(prices - np.rint(prices)) < _ROUNDING
        self.prices = np.where(whole, np.rint(prices), prices)
        pairs = scenario.pairs
        worth = pairs.ctr * (pairs.bids * (1 - self.prices[pairs.clients]))[:, None]
        self._worth = np.vstack([worth, np.zeros(scenario.num_slots)])
        self.best = self.worth(best_pages(scenario, 1 - self.prices))
        """What a query for each keyword, and last for none, is worth at best."""

    def worth(self, pages: np.ndarray) -> np.ndarray:
        return self._worth[pages, np.arange(pages.shape[-1])].sum(axis=-1)

    def loss(self, pages: np.ndarray, keywords: np.ndarray) -> np.ndarray:
        """Per query. A page that ties with the best loses exactly nothing."""
        best = self.best[keywords]
        loss = best - self.worth(pages)
        return np.where(loss > _ROUNDING * best, loss, 0)


def best_pages(scenario: Scenario, weights: np.ndarray) -> np.ndarray:
    """The pair in each slot for each keyword, and last for none, by the true click rates."""
    matcher = Matcher(scenario.replace_pairs(estimated_ctr=None))
    keywords = np.arange(scenario.num_keywords + 1)
    batches = np.array_split(keywords, 1 + len(keywords) * len(weights) // _WEIGHTS_AT_A_TIME)
    return np.vstack([matcher.pairs(np.tile(weights, (len(own), 1)), own) for own in batches])
