"""The gap as a sum of terms that are never negative, so that a tiny one keeps its digits.

By duality, a stable policy's gap is Σ δ_i x (unused budget of client i), plus what its pages lose
against the best ones in *net value*: value - δ x usage, with δ the dual prices.
"""

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.offline.pages import PageChooser
from ads_gym.theory.valuation import Valuation

_ROUNDING = 1e-12


class Shortfall:
    """The terms of the gap in a market with budgets."""

    def __init__(self, scenario: Scenario, model: Model = REVENUE) -> None:
        self.valuation = Valuation(scenario, model)
        self.prices = self.valuation.rounded(optimum_of(scenario, model).prices)
        """What a unit of each client's unused budget adds to the gap."""
        empty_slot = np.zeros(scenario.num_slots)
        self._net_values = np.vstack([self.valuation.net_values(self.prices), empty_slot])
        keywords = np.arange(scenario.num_keywords + 1)
        self.best = self.worth(PageChooser(scenario, model).best_pages(self.prices, keywords))
        """The net value of the best page for each keyword, and last for no query."""

    def worth(self, pages: np.ndarray) -> np.ndarray:
        """Return the net value of each page, for one query."""
        return self._net_values[pages, np.arange(pages.shape[-1])].sum(axis=-1)

    def loss(self, pages: np.ndarray, keywords: np.ndarray) -> np.ndarray:
        """Return what each page loses on one query for its keyword; exactly 0 if it ties."""
        best = self.best[keywords]
        loss = best - self.worth(pages)
        return np.where(loss > _ROUNDING * best, loss, 0)
