"""The offline program with its contracts priced in place of being enforced.

At any prices the keywords no longer compete, and each takes its best matching. By weak duality,
what they earn there, less the price of serving beyond the contracts, is at least the optimum.
"""

from typing import NamedTuple

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.matcher import Matcher
from ads_gym.sim.model import IMPRESSIONS, Model
from ads_gym.sim.records import NOBODY

# Absences are followed, likeliest first, for this many cases and two for each keyword, or until
# they hold this share of the queries. The rest count as present, which can only raise the bound.
_MOST_CASES, _NEGLIGIBLE_SHARE = 50_000, 1e-6


class Play(NamedTuple):
    """What happens in a cycle when every keyword takes its best matching at some prices."""

    bound: float
    earned: float
    """Revenue charged; or clicks, less the unhappiness of what is waived."""
    excess: np.ndarray
    """By how much each contract is broken: spend past a budget, or impressions still owed."""
    pages: np.ndarray
    """(keywords, slots): the pair in each slot while every client is present."""


class Relaxation:
    """`queries` is how often each keyword comes, and `contracts` are for all members together."""

    def __init__(
        self, scenario: Scenario, model: Model, queries: np.ndarray, contracts: np.ndarray
    ) -> None:
        self.scenario, self.model = scenario, model
        self.queries, self.contracts = queries, contracts
        self.priced_in_bonuses = model.sign < 0
        self._matcher = Matcher(scenario, self.priced_in_bonuses, ideal=True)
        # An empty slot holds pair -1: a last row, which earns nothing for one more client.
        worth = scenario.pairs.ctr * model.click_values(scenario)[:, None]
        self.worth = np.vstack([worth, np.zeros(scenario.num_slots)])
        self.client = np.append(scenario.pairs.clients, scenario.num_clients).astype(np.int64)
        self.work = 0
        """About how many placements have been looked at so far."""
        self._away = np.zeros(scenario.num_clients + 1)
        for kind in scenario.short_term:
            self._away[kind.client] = kind.count_probabilities[0]

    def play(self, prices: np.ndarray) -> Play:
        offers, keywords = self.model.offers(prices), np.arange(len(self.queries))
        nobody = np.zeros((len(keywords), 0), np.int64)
        first = self._matcher.pairs_if(offers, keywords, nobody, np.zeros(0))
        pages, held = (
            self._with_absences(offers, first) if self._away.any() else (first, self.queries)
        )
        worth = self.worth[pages, np.arange(pages.shape[1])] * held[:, None]
        amounts = np.broadcast_to(held[:, None], pages.shape) if self.priced_in_bonuses else worth
        service = np.bincount(self.client[pages].ravel(), amounts.ravel(), len(self._away))
        owed, unhappiness = self.contracts, 0.0
        if self.priced_in_bonuses:
            owed, unhappiness = after_waiving(self.scenario, self.contracts, prices)
        earned, excess = float(worth.sum() - unhappiness), self.model.sign * (service[:-1] - owed)
        self.work += self.worth.size * len(pages) // len(first)
        return Play(earned - float(prices @ excess), earned, excess, first)

    def _with_absences(
        self, offers: np.ndarray, pages: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every page that is shown, and how often. Only a winner's absence changes a page."""
        keywords, held = np.arange(len(pages)), self.queries
        absent = present = np.zeros((len(pages), 0), np.int64)
        never = -np.inf if self.priced_in_bonuses else 0.0
        shown, room = [], _MOST_CASES + 2 * len(pages)
        while True:
            winners = self.client[pages]
            known = (winners[:, :, None] == present[:, None, :]).any(axis=2)
            away = self._away[winners] * ~known
            # Case s: the winners above slot s are present, and its own is not.
            stayed = held[:, None] * np.cumprod(np.insert(1 - away, 0, 1, axis=1), axis=1)
            cases = stayed[:, :-1] * away
            followed = _largest(cases, _NEGLIGIBLE_SHARE * self.queries.sum(), room // 2)
            room -= int(followed.sum())
            shown.append((pages, stayed[:, -1] + (cases * ~followed).sum(axis=1)))
            row, slot = np.nonzero(followed)
            if not len(row):
                return np.vstack([page for page, _ in shown]), np.hstack([n for _, n in shown])
            above = np.where(np.arange(pages.shape[1]) < slot[:, None], winners[row], NOBODY)
            present = np.hstack([present[row], above])
            absent = np.column_stack([absent[row], winners[row, slot]])
            keywords, held = keywords[row], cases[row, slot]
            pages = self._matcher.pairs_if(offers, keywords, absent, np.array(never))


def after_waiving(
    scenario: Scenario, requirements: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return `requirements` less what it pays to waive at these prices, and that unhappiness."""
    owed, unhappiness = requirements.copy(), 0.0
    for kind in scenario.short_term:
        chances, power = np.array(kind.count_probabilities), kind.unhappiness_power
        asked = np.arange(len(chances)) * IMPRESSIONS.contracts(scenario)[kind.client]
        weight = scenario.cycle_length * kind.unhappiness_weight
        waived = np.minimum(prices[kind.client] * asked / (weight * power), 1) ** (1 / (power - 1))
        owed[kind.client] = chances @ (asked * (1 - waived))
        unhappiness += weight * chances @ waived**power
    return owed, unhappiness


def _largest(amounts: np.ndarray, negligible: float, most: int) -> np.ndarray:
    """Marks the largest amounts: at most `most`, and none of those that together are negligible."""
    rising = np.argsort(amounts, axis=None)
    small = np.searchsorted(np.cumsum(amounts.flat[rising]), negligible, side="right")
    marks = np.zeros(amounts.shape, bool)
    marks.flat[rising[max(int(small), len(rising) - most) :]] = True
    return marks
