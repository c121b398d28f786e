"""The Lagrangian relaxation of the offline program: contracts are priced, and not enforced.

At any prices the keywords no longer compete, and each takes the matching with the most
value - price x usage. By weak duality, what they earn there, minus the price of breaking the
contracts, is at least the optimum.
"""

from typing import NamedTuple

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.model import Model
from ads_gym.sim.records import NOBODY
from ads_gym.theory.offline.pages import PageChooser
from ads_gym.theory.offline.program import absence_chances
from ads_gym.theory.offline.waivers import waivers_of
from ads_gym.theory.valuation import Valuation

# Short-term clients' absences are followed, likeliest first, for this many cases and two for each
# keyword, or until the rest hold this share of the queries. The rest count as present, which can
# only raise the bound.
_MOST_CASES, _NEGLIGIBLE_SHARE = 50_000, 1e-6


class Play(NamedTuple):
    """A cycle's means when every keyword takes its best matching at some prices."""

    bound: float
    """The Lagrangian: an upper bound on the optimum."""
    earned: float
    """The value of all that is shown, less the unhappiness of requirements that are waived."""
    excess: np.ndarray
    """By how much each contract is broken: spend past a budget, or impressions still owed."""
    pages: np.ndarray
    """(keywords, slots): the pair in each slot while every client is present."""
    client_values: np.ndarray
    client_usages: np.ndarray
    """With `client_values`, the totals of each client's placements."""


class Relaxation:
    """A market whose contracts are priced.

    Args:
        scenario: the market.
        model: says what a placement earns and uses.
        queries: how often each keyword comes.
        contracts: each client's budget or requirement, for all of its members together.
    """

    def __init__(
        self, scenario: Scenario, model: Model, queries: np.ndarray, contracts: np.ndarray
    ) -> None:
        self.scenario, self.model = scenario, model
        self.queries, self.contracts = queries, contracts
        self.valuation = Valuation(scenario, model)
        # An empty slot holds pair -1, so these tables end with a row for it. That row earns and
        # uses nothing, and belongs to one more client.
        nothing = np.zeros(scenario.num_slots)
        self.values = np.vstack([self.valuation.values, nothing])
        self.usages = np.vstack([self.valuation.usages, nothing])
        self.client = np.append(scenario.pairs.clients, scenario.num_clients).astype(np.int64)
        self.work = 0
        """About how many placements have been looked at so far."""
        self._chooser = PageChooser(scenario, model)
        self._absence = np.append(absence_chances(scenario), 0)
        self._waivers = waivers_of(scenario) if model.owes_service else []

    def play(self, prices: np.ndarray) -> Play:
        """Return what happens at `prices`, and the upper bound that they prove."""
        all_present = self._chooser.best_pages(prices)
        pages, queries = all_present, self.queries
        if self._absence.any():
            pages, queries = self._with_absences(prices, all_present)
        owners = self.client[pages].ravel()
        placed = pages * pages.shape[1] + np.arange(pages.shape[1])
        values, usages = (
            np.bincount(
                owners, (table.take(placed) * queries[:, None]).ravel(), len(self._absence)
            )[:-1]
            for table in (self.values, self.usages)
        )
        owed, earned = self.contracts.copy(), float(values.sum())
        for waiver in self._waivers:
            waived = waiver.best_shares(prices[waiver.client])
            owed[waiver.client] = waiver.owed(waived)
            earned -= waiver.unhappiness(waived)
        excess = self.model.sign * (usages - owed)
        self.work += self.values.size * len(pages) // len(all_present)
        return Play(earned - float(prices @ excess), earned, excess, all_present, values, usages)

    def _with_absences(
        self, prices: np.ndarray, pages: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every page that is shown, and on how many queries.

        Only a winner's absence changes a page. So each page is split into cases, by the first of
        its winners who is absent, and each case is matched again and split in its turn.
        """
        keywords, queries = np.arange(len(pages)), self.queries
        absent = present = np.zeros((len(pages), 0), np.int64)
        all_pages, all_queries, cases_left = [], [], _MOST_CASES + 2 * len(pages)
        while True:
            winners = self.client[pages]
            known_present = (winners[:, :, None] == present[:, None, :]).any(axis=2)
            away = self._absence[winners] * ~known_present
            # Case s: the winners above slot s are present, and its own is not.
            stayed = queries[:, None] * np.cumprod(np.insert(1 - away, 0, 1, axis=1), axis=1)
            cases = stayed[:, :-1] * away
            followed = _largest(cases, _NEGLIGIBLE_SHARE * self.queries.sum(), cases_left // 2)
            cases_left -= int(followed.sum())
            all_pages.append(pages)
            all_queries.append(stayed[:, -1] + (cases * ~followed).sum(axis=1))
            row, slot = np.nonzero(followed)
            if not len(row):
                return np.vstack(all_pages), np.hstack(all_queries)
            above = np.where(np.arange(pages.shape[1]) < slot[:, None], winners[row], NOBODY)
            present = np.hstack([present[row], above])
            absent = np.column_stack([absent[row], winners[row, slot]])
            keywords, queries = keywords[row], cases[row, slot]
            pages = self._chooser.best_pages(prices, keywords, absent)


def _largest(amounts: np.ndarray, negligible: float, most: int) -> np.ndarray:
    """A mask of the largest amounts: at most `most`, and none that together are negligible."""
    rising = np.argsort(amounts, axis=None)
    small = np.searchsorted(np.cumsum(amounts.flat[rising]), negligible, side="right")
    marks = np.zeros(amounts.shape, bool)
    marks.flat[rising[max(int(small), len(rising) - most) :]] = True
    return marks
