"""Rents on seats, and what a client pays for them in the fluid model.

A *seat* is one slot of one keyword. Clients are coupled only by their contest for seats, so the
market is a weakly coupled dynamic program, and a seat's *rent* is the Lagrange multiplier of that
coupling. A rent can differ by *spell*: a period of the cycle, at one node of the traffic and one
group of its levels. Arrays of rents have shape (keywords, spells, slots), in value for each query.

In the *fluid model* each placement uses exactly its mean, so a client needs no queue.
"""

from typing import NamedTuple

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import on_average
from ads_gym.sim.model import Model
from ads_gym.theory.floors.traffic import Levels, Traffic
from ads_gym.theory.offline.pages import PageChooser
from ads_gym.theory.valuation import Valuation

_BISECTIONS = 24
# Operations of one bisection: for the calls, and for each placement in each spell.
_PER_BISECTION, _PER_PLACEMENT = 40_000, 14
# A budget this many standard deviations above what a client could spend plays no part.
_SLACK_DEVIATIONS = 4


class FluidSolution(NamedTuple):
    prices: np.ndarray
    """(nodes, clients): each client's price for its own contract, as a cycle opens."""
    least_costs: np.ndarray
    """A lower bound on each client's rent paid less value earned, in a cycle."""
    shown: np.ndarray
    """(pairs, spells, slots): impressions in a cycle, times the spell's chance."""


class Seats:
    """A market's pairs in the order of their clients, and the seats that they compete for.

    Args:
        traffic: the market and its nodes.
        model: says what a placement earns and uses.
        levels: the groups of levels that clients are told apart.
        prices: from `Traffic.prices`. Searches start there, and keep the differences among nodes.
    """

    def __init__(self, traffic: Traffic, model: Model, levels: Levels, prices: np.ndarray) -> None:
        self.traffic, self.levels, self.first_prices = traffic, levels, prices
        self.scenario = scenario = on_average(traffic.scenario)
        pairs, self.sign = scenario.pairs, model.sign
        self.valuation = valuation = Valuation(scenario, model)
        self.budgets = model.contracts(scenario)
        """Or requirements, in the impressions model."""
        matters = valuation.values.any(axis=1) | valuation.usages.any(axis=1)
        kept = np.flatnonzero(matters & (scenario.query_rates[pairs.keywords] > 0))
        self.pairs = kept[np.argsort(pairs.clients[kept], kind="stable")]
        self.keywords, self.clients = pairs.keywords[self.pairs], pairs.clients[self.pairs]
        self.values, self.usages = valuation.values[self.pairs], valuation.usages[self.pairs]
        self.first_pair = np.searchsorted(self.clients, np.arange(scenario.num_clients + 1))
        """Client i owns the pairs from entry i up to entry i + 1."""

        by_node = traffic.drift.rates_by_state(traffic.scenario.period_rates)[
            traffic.states.ravel()
        ]

        def by_spell(factors: np.ndarray) -> np.ndarray:
            rates = by_node[:, None] * factors[:, None, None]
            return np.ascontiguousarray(rates.reshape(-1, scenario.num_keywords).T)

        self.periods = len(scenario.period_rates)
        self.rates = by_spell(levels.tops)
        """(keywords, spells): the most that a query rate can be."""
        self.queries = by_spell(levels.means * levels.chances / traffic.nodes)
        """(keywords, spells): the mean number in a cycle, times the spell's chance."""
        self.queries *= scenario.cycle_length // self.periods * scenario.queries_per_arrival
        self.fluid_work = fluid_work(scenario, traffic.nodes * len(levels.tops), self.values.size)

    def first_rents(self) -> np.ndarray:
        """Return the offline program's rents, or at each node those that suit its prices."""
        chooser = PageChooser(self.scenario, self.valuation.model)
        by_node = np.stack([self._core_rents(chooser, each) for each in self.first_prices], axis=1)
        return by_node.repeat(self.queries.shape[1] // self.traffic.nodes, axis=1)

    def costs(self, rents: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """Return rent - net value, with shape (pairs, spells, slots).

        What a cycle uses is priced as the next one opens, at the mean of `prices` there.
        """
        nodes, slots = self.traffic.nodes, self.values.shape[1]
        signed = self.sign * (self.traffic.following(prices) if nodes > 1 else prices)
        net_values = self.values[:, None] - signed.T[self.clients, :, None] * self.usages[:, None]
        by_node = rents[self.keywords].reshape(
            len(self.pairs), nodes, rents.shape[1] // nodes, slots
        )
        return (by_node - net_values[:, :, None]).reshape(len(self.pairs), *rents.shape[1:])

    def fluid(self, rents: np.ndarray) -> FluidSolution:
        """Return each client's best response to `rents` in the fluid model.

        Mean usage keeps to the contract, so any price gives a lower bound on the cost. The best is
        the one at which the seats that are worth their rent just meet the contract.
        """
        offsets = self.first_prices - self.first_prices.max(axis=0)

        def by_node(highest: np.ndarray) -> np.ndarray:
            return np.maximum(highest + offsets, 0)

        def excess(shown: np.ndarray) -> np.ndarray:
            used = self.by_client(np.einsum("aps,as->a", shown, self.usages))
            return self.sign * (used - self.budgets)

        # A bonus above every rent takes every seat.
        stopping = self.valuation.stopping_prices if self.sign > 0 else rents.max()
        low, high = np.zeros(len(self.budgets)), stopping - offsets.min(axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            breaks = excess(self._shown(rents, by_node(middle))) > 0
            low, high = np.where(breaks, middle, low), np.where(breaks, high, middle)
        within, past = self._shown(rents, by_node(high)), self._shown(rents, by_node(low))
        under, over = excess(within), excess(past)
        with np.errstate(over="ignore"):  # where the two use alike, the clip decides
            mix = (-under / np.maximum(over - under, 1e-300)).clip(0, 1)
        prices = by_node(np.where(over <= 0, low, high))
        costs = self.costs(rents, prices).min(axis=2).clip(max=0) * self.queries[self.keywords]
        least_costs = self.by_client(costs.sum(axis=1)) - self.priced_contracts(prices)
        shown = within + mix[self.clients, None, None] * (past - within)
        return FluidSolution(prices, least_costs, shown)

    def priced_contracts(self, prices: np.ndarray) -> np.ndarray:
        """Return what each contract is worth in a cycle at `prices`; below 0 for a requirement."""
        return self.sign * prices.mean(axis=0) * self.budgets

    def constrained_clients(self) -> list[int]:
        """Return the clients whose contracts can matter, those with the highest price first."""
        scenario, matters = self.scenario, self.budgets > 0
        if self.sign > 0:
            cycles = self.rates.reshape(len(self.rates), -1, self.periods).mean(axis=2)
            queries = cycles.max(axis=1) * scenario.cycle_length * scenario.queries_per_arrival
            spend = queries[self.keywords] * self.usages.max(axis=1)
            arrival_charges = scenario.pairs.bids[self.pairs] * scenario.queries_per_arrival
            deviation = np.sqrt(self.by_client(spend * arrival_charges))
            matters &= self.budgets < self.by_client(spend) + _SLACK_DEVIATIONS * deviation
        constrained = np.flatnonzero(matters)
        prices = self.first_prices.mean(axis=0)[constrained] / self.valuation.typical_price
        return constrained[np.argsort(-prices.round(6), kind="stable")].tolist()

    def by_client(self, amounts: np.ndarray) -> np.ndarray:
        """Return each client's total of some `amounts`, of which there is one for each pair."""
        return np.bincount(self.clients, amounts, len(self.budgets))

    def _core_rents(self, chooser: PageChooser, prices: np.ndarray) -> np.ndarray:
        """(keywords, slots): rents at which every client chooses the seat that its best page has.

        They are halfway between the least and the most: the two ends of the assignment game's core.
        """
        scenario = self.scenario
        slots, pages = np.arange(scenario.num_slots), chooser.best_pages(prices)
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
        return np.maximum((least + most) / 2, 0) * is_contested[:, None]

    def _shown(self, rents: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """The impressions when each pair takes its cheapest slot, if that costs less than 0."""
        costs = self.costs(rents, prices)
        taken = (np.arange(costs.shape[2]) == costs.argmin(axis=2)[..., None]) & (costs < 0)
        return taken * self.queries[self.keywords, :, None]


def fluid_work(scenario: Scenario, cycles: int, placements: int) -> float:
    """Return the operations of `Seats.fluid`, where it tells so many kinds of cycle apart."""
    spells = cycles * len(scenario.period_rates)
    terms = (placements + scenario.num_keywords) * spells
    return (_BISECTIONS + 6) * (_PER_BISECTION + _PER_PLACEMENT * terms)
