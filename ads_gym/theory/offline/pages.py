"""Each keyword's best page at some prices: the matching with the most value - price x usage.

A *page* is an array with the pair in each slot, or -1 where the slot is empty.
"""

from dataclasses import replace

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.matcher import Matcher
from ads_gym.sim.model import Model


class PageChooser:
    """The env's matcher, set to rank by the true values at given prices, whatever the model."""

    def __init__(self, scenario: Scenario, model: Model) -> None:
        # A bonus is added for each unit of usage, so a budget's price is a negative bonus.
        self._matcher = Matcher(scenario, ideal=True, model=replace(model, offers_are_bonuses=True))
        self._sign, self._all_keywords = model.sign, np.arange(scenario.num_keywords)

    def best_pages(
        self,
        prices: np.ndarray,
        keywords: np.ndarray | None = None,
        absent: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return a page for each of `keywords`, by default all, with shape (keywords, slots).

        `absent` has a row for each of them, which lists the clients who may use nothing.
        """
        keywords = self._all_keywords if keywords is None else keywords
        absent = np.zeros((len(keywords), 0), np.int64) if absent is None else absent
        return self._matcher.pairs_if(-self._sign * prices, keywords, absent, np.array(-np.inf))
