"""Exact laws, or probability distributions, of a cycle's charges and budgets.

Amounts are whole numbers of steps on the coarsest grid that holds the queues. Several clients'
charges are packed into one number, as Σ strides[i] x charge[i], so that one convolution adds all.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import binom

from ads_gym.errors import TooLargeError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import budgets_of
from ads_gym.scenario.money import to_units

# Far too rare to show in a gap of 1e-12, and dropping them keeps long cycles affordable.
NEGLIGIBLE = 1e-32
_MOST_OUTCOMES = 5_000_000
_LONGEST_SQUARED = 2000
# Operations to sort one outcome into a law, and for the calls around one convolution.
_PER_OUTCOME, _PER_CONVOLUTION = 60, 40_000


class Law(NamedTuple):
    """A distribution over whole numbers."""

    values: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, chances: np.ndarray) -> "Law":
        """Return the law with equal values merged, and negligible ones dropped."""
        distinct, index = np.unique(values, return_inverse=True)
        merged = np.bincount(index.ravel(), np.ravel(chances))
        return cls(distinct[merged > NEGLIGIBLE], merged[merged > NEGLIGIBLE])

    @classmethod
    def zero(cls) -> "Law":
        """Return the law of the constant 0."""
        return cls(np.zeros(1, np.int64), np.ones(1))

    def plus(self, other: "Law") -> "Law":
        """Return the law of the sum, by direct convolution: an FFT would lose the tails."""
        if len(self.values) * len(other.values) > _MOST_OUTCOMES:
            raise TooLargeError("a cycle's charges have too many outcomes to list")
        return Law.of(
            np.add.outer(self.values, other.values), np.outer(self.chances, other.chances)
        )

    def repeated(self, times: int) -> "Law":
        """Return the law of the sum of `times` independent draws."""
        if times <= 1:
            return self if times else Law.zero()
        total = self.repeated(times // 2)
        if len(total.values) <= min(len(self.values) * times // 2, _LONGEST_SQUARED):
            return total.plus(total).plus(self.repeated(times % 2))
        for _ in range(times - times // 2):
            total = total.plus(self)
        return total


class Extent(NamedTuple):
    """What a law will be like, known before it is built."""

    outcomes: float
    """At most this many values."""
    variance: np.ndarray
    highest: np.ndarray
    """With `variance`, for each client's charges, in its grid steps."""
    work: float
    """The operations to build it."""


class Grid:
    """Each client's queue moves in multiples of the greatest divisor of its bids and budgets."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, pairs, unit = scenario, scenario.pairs, scenario.money_unit
        bids = np.rint(to_units(pairs.bids, unit)).astype(np.int64)
        budgets = to_units(budgets_of(scenario), unit)
        low, high = np.floor(budgets).astype(np.int64), np.ceil(budgets).astype(np.int64)
        units = np.gcd(low, high)
        np.gcd.at(units, pairs.clients, bids)
        self.units = np.maximum(units, 1)
        """Money units in one step of each client's grid."""
        self.money = self.units * unit
        """The same step, in money."""
        self.bids = bids // self.units[pairs.clients]
        self.budgets = [
            Law.of(np.array([below, above]) // step, np.array([1 - mean % 1, mean % 1]))
            for below, above, mean, step in zip(low, high, budgets, self.units, strict=True)
        ]
        """The law of each client's budget draw. Like `bids`, it is in grid steps."""

    def page_law(self, page: np.ndarray, strides: np.ndarray) -> Law:
        """Return the law of one query's packed charges, given the pair in each slot."""
        law, pairs = Law.zero(), self.scenario.pairs
        for slot, pair in enumerate(page):
            if pair >= 0:
                charge, ctr = self.bids[pair] * strides[pairs.clients[pair]], pairs.ctr[pair, slot]
                law = law.plus(Law.of(np.array([0, charge]), np.array([1 - ctr, ctr])))
        return law

    def span_law(self, pages: np.ndarray, strides: np.ndarray, first: int, stop: int) -> Law:
        """Return the law of the packed charges of time slots `first` to `stop`, given `pages`."""
        scenario, total = self.scenario, Law.zero()
        shown = np.flatnonzero((pages >= 0).any(axis=1))
        laws = [
            self.page_law(pages[k], strides).repeated(scenario.queries_per_arrival) for k in shown
        ]
        period_length = scenario.cycle_length // len(scenario.period_rates)
        for period, rates in enumerate(scenario.period_rates):
            overlap = min(stop, (period + 1) * period_length) - max(first, period * period_length)
            if overlap > 0:
                values = [np.zeros(1, np.int64), *(law.values for law in laws)]
                chances = [[max(1 - rates[shown].sum(), 0)]]
                chances += [
                    rate * law.chances for rate, law in zip(rates[shown], laws, strict=True)
                ]
                one_slot = Law.of(np.concatenate(values), np.concatenate(chances))
                total = total.plus(one_slot.repeated(overlap))
        return total

    def extent(self, pages: np.ndarray, time_slots: int) -> Extent:
        """Return the size and the cost of `span_law` over this many time slots."""
        scenario, pairs = self.scenario, self.scenario.pairs
        keywords, slots = np.nonzero(pages >= 0)
        shown, burst = pages[keywords, slots], scenario.queries_per_arrival
        rates = scenario.period_rates.max(axis=0)[keywords]
        variance, highest = np.zeros((2, scenario.num_clients))
        outcomes = in_one_slot = 1.0
        for client in np.unique(pairs.clients[shown]):
            own = pairs.clients[shown] == client
            ctr, bids = pairs.ctr[shown[own], slots[own]], self.bids[shown[own]].astype(float)
            clicks = time_slots * rates[own] * burst * ctr
            squares = clicks * (1 + (burst - 1) * ctr)
            mean, variance[client] = float(clicks @ bids), squares @ bids**2
            reach = _reach(float(variance[client]), burst * bids.max())
            highest[client] = min(mean + reach, time_slots * burst * bids.max())
            step = max(np.gcd.reduce(self.bids[shown[own]]), 1)
            on_grid = (float(highest[client]) - max(mean - reach, 0)) / step + 1
            most_clicks = min(clicks.sum() + _reach(squares.sum(), burst), time_slots * burst)
            kinds = len(np.unique(bids))
            outcomes *= min(on_grid, binom(most_clicks + kinds, kinds))
            in_one_slot *= kinds * burst + 1
        periods = min(len(scenario.period_rates), time_slots)
        doublings = math.log2(time_slots * burst + 1)
        sums = periods * doublings + 3 * len(shown)
        products = outcomes * min(outcomes, in_one_slot * time_slots) * periods
        return Extent(
            outcomes, variance, highest, _PER_OUTCOME * products + _PER_CONVOLUTION * sums
        )

    def budget_draws(self) -> list[tuple[np.ndarray, float]]:
        """Return every combination of the clients' budget draws, with its chance."""
        combinations = product(*(zip(*law, strict=True) for law in self.budgets))
        return [
            (np.array([draw for draw, _ in each]), float(np.prod([chance for _, chance in each])))
            for each in combinations
        ]


def _reach(variance: float, jump: float) -> float:
    """How far a sum can stray from its mean but for a negligible chance, by Bernstein's bound."""
    rarity = -math.log(NEGLIGIBLE)
    return rarity * jump / 3 + math.sqrt((rarity * jump / 3) ** 2 + 2 * rarity * variance)
