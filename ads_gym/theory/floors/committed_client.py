"""One client who rents seats for a whole cycle, bounded without each plan's distribution.

A *plan* is a slot, or none, for each of the client's keywords. Its cost, its mean usage and its
mean number of *hits*, which are arrivals that use some of the contract, are all sums over keywords.
If the cost to go is convex, a plan costs no less than it would with every hit of the same size,
and with more hits to share the same mean. So it is enough to search over the mean usage, and over
how much more than the least it costs. docs/appendix/proofs.md has the proof.
"""

import math
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ads_gym.theory.floors.rents import Seats

# In standard deviations of a cycle's usage: the step of the queues, and that of the mean usage near
# the contract.
_QUEUE_STEP, _USAGE_STEP = 0.12, 0.15
_MOST_QUEUES, _MOST_CORNERS, _PARTS = 160, 48, 3
# In units of the penalty on one standard deviation: what plans may pay beyond the least for their
# mean usage, and the rewards on a usual cycle's hits with which their hits are bounded.
_EXTRA_COSTS = np.array([0, 0.03, 0.09, 0.2, 0.45])
_LISTED_EXTRA_COSTS = np.array([0.04, 0.12, 0.3, 0.8, 2])
_HIT_REWARDS = np.geomspace(0.1, 30, 9)
# Up to this many plans, each one's three sums are worked out. That finds the gaps between them.
_MOST_LISTED, _PER_PLAN = 1_100_000, 150
_TRIAL_SWEEPS, _LAW_STEPS, _PROVING_SWEEPS = 3, 6, 10
# Operations: for the calls of a trial, for a count of hits, and for a keyword's choice at a price.
_PER_TRIAL, _PER_COUNT, _PER_CHOICE = 2_000_000, 40, 10
_DENSE_SPEED = 8
# Far more than the error of the binomial chances, as a share of the largest cost to go.
_ROUNDING = 1e-9
HITS_ROUNDED_UP = 1 + 1e-9
"""A factor on each cell's hits. More hits mean less noise, so up is the safe way."""


class _Lines(NamedTuple):
    """Each is below the cost of every plan, as a function of its mean usage."""

    intercepts: np.ndarray
    slopes: np.ndarray

    def at(self, usages: np.ndarray) -> np.ndarray:
        return self.intercepts + self.slopes * usages


class _Cells(NamedTuple):
    """Sets of plans that together hold them all. Each is an action in the proof."""

    middles: np.ndarray
    widths: np.ndarray
    """With `middles`, the range of the plans' mean usages."""
    slopes: np.ndarray
    paid: np.ndarray
    """With `slopes`, a line below their costs: its value at the middle."""
    hits: np.ndarray
    """The most mean hits."""


class _Landings(NamedTuple):
    """Sums over the outcomes of each action, by the whole steps that they add to the queue."""

    chances: np.ndarray
    fractions: np.ndarray
    """Of the chance times the part of a step that is left over."""
    shares: np.ndarray
    """Of the chance times the usage, as a share of its mean."""


class CommittedClient:
    """One client's problem under steady traffic. Making one is cheap, and says what work is."""

    def __init__(self, seats: Seats, client: int, penalty: float) -> None:
        scenario, self._penalty, self._sign = seats.scenario, penalty, seats.sign
        self.own = slice(seats.first_pair[client], seats.first_pair[client + 1])
        keywords, burst = seats.keywords[self.own], scenario.queries_per_arrival
        self._queries, self._contract = seats.queries[keywords], float(seats.budgets[client])
        queries, usages = self._queries.sum(axis=1, keepdims=True), seats.usages[self.own]
        ctr = (
            1.0
            if seats.valuation.model.counts_impressions
            else scenario.pairs.ctr[seats.pairs[self.own]]
        )
        self._usages = _with_no_slot(queries * usages)
        self._hits = _with_no_slot(queries / burst * (1 - (1 - ctr) ** burst) * (usages > 0))
        """With `_usages`, (keywords, 1 + slots): a cycle's mean."""
        rates = seats.rates[keywords]
        peak = (rates.max(axis=1) / rates.mean(axis=1)).max()
        self._trials = max(math.floor(scenario.cycle_length / peak), 1)
        """No time slot has more than one part in so many of a plan's hits."""

        most, most_hits = self._usages.max(axis=1).sum(), self._hits.max(axis=1).sum()
        usual_hit = most / most_hits
        self._spread = spread = math.sqrt(usual_hit * (min(self._contract, most) + usual_hit))
        self._usual_hits = (spread / usual_hit) ** 2
        relative_penalty = penalty / seats.valuation.typical_prices[client]
        reach = (1 + 1.2 * math.log1p(1 / relative_penalty)) * spread
        longest = reach + (self._contract if self._sign > 0 else max(most - self._contract, 0))
        self._step = max(_QUEUE_STEP * spread, longest / _MOST_QUEUES)
        self._cut, self._size = math.ceil(reach / self._step), math.ceil(longest / self._step)
        """In steps: the cost to go is linear past the cut, and is checked up to the size."""
        # The mean usages lie closer together near the contract.
        low, high = np.arcsinh((np.array([0, most]) - self._contract) / (1.5 * spread))
        points = np.sinh(np.arange(low, high, _USAGE_STEP / 1.5)) * 1.5 * spread + self._contract
        self._edges = np.unique([0, *points[1:].clip(0, most), most])
        self._most_hits = min(math.ceil(most_hits + 7 * math.sqrt(most_hits)) + 7, self._trials)
        self._to_go, self._law = np.zeros(0), np.eye(1, self._size + 1)[0]

        actions, choices = len(self._edges) + min(usages.size, _MOST_CORNERS), self._usages.size
        listing = _PER_CHOICE * choices**2 * usages.shape[1] / 2
        laws, product = _PER_COUNT * actions * self._most_hits, actions * 2 * self._size**2
        self.trial_work = _PER_TRIAL + listing + laws + _TRIAL_SWEEPS * product / _DENSE_SPEED
        sweeps = _PROVING_SWEEPS * product * (4 / _DENSE_SPEED + 5 / self._size)
        log_plans = len(usages) * math.log(usages.shape[1] + 1)
        self._is_listed = log_plans <= math.log(_MOST_LISTED)
        self.proof_work = _PARTS * len(_EXTRA_COSTS) * (laws + sweeps) + (len(_HIT_REWARDS) + 2) * (
            listing + _PER_TRIAL / 4
        )
        self.proof_work += _PER_PLAN * math.exp(log_plans) if self._is_listed else 0

    def improve(
        self, costs: np.ndarray, prices: np.ndarray, shown: np.ndarray, count_shown: bool
    ) -> float:
        """See `Renter`. While it counts impressions it tries only the cheapest plans.

        That guides the rents but proves nothing, so the bound is then minus infinity.
        """
        price = self._sign * prices[0]
        # Here the cost to go carries the price, so the costs are taken without it.
        costs = _with_no_slot(np.einsum("kp,kps->ks", self._queries, costs)) - price * self._usages
        if not len(self._to_go):
            self._to_go = prices[0] * self._step * np.arange(self._size + 1)
        if count_shown:
            shown[:] = self._queries[:, :, None] * self._try_cheapest(costs)[:, None, 1:]
            return -math.inf
        return self._prove(costs) + price * self._contract

    def _try_cheapest(self, costs: np.ndarray) -> np.ndarray:
        """Run value iteration over mixes of the cheapest plans; return each slot's share of use."""
        plans = self._cheapest_plans(costs)
        corners, plan_costs, hits = (
            np.einsum("aks,ks->a", plans, table) for table in (self._usages, costs, self._hits)
        )
        # A few keywords leave gaps between the corners, which only mixing over cycles can fill.
        usages = corners if self._is_listed else self._with_corners(corners)
        landings = self._landings(usages, np.interp(usages, corners, hits), 0)
        chances = landings.chances - landings.fractions
        chances[:, 1:] += landings.fractions[:, :-1]
        chances[:, -1] += landings.fractions[:, -1]
        for _ in range(_TRIAL_SWEEPS):
            totals = np.interp(usages, corners, plan_costs)[:, None] + chances @ self._windows()[0]
            self._keep(totals.min(axis=0))

        policy, size = totals.argmin(axis=0), self._size
        queues = np.arange(size + 1)[:, None]
        entries = queues * (size + 1) + (queues + np.arange(-size - 1, size + 2)).clip(0, size)
        chain = np.bincount(entries.ravel(), chances[policy].ravel(), (size + 1) ** 2)
        law = self._law
        for _ in range(_LAW_STEPS):
            law = (law + law @ chain.reshape(size + 1, -1)) / 2
        self._law = law = law / law.sum()
        places = np.interp(usages[policy], corners, np.arange(len(corners)))
        weights = np.maximum(1 - abs(places - np.arange(len(corners))[:, None]), 0) @ law
        return np.tensordot(weights, plans, 1)

    def _prove(self, costs: np.ndarray) -> float:
        """Run value iteration over bounds on all plans; return the best of Odoni's bounds."""
        corners = np.einsum("aks,ks->a", self._cheapest_plans(costs), self._usages)
        edges = self._with_corners(corners)
        # A cell's plans all get the hits of its busiest, so a proof needs finer cells.
        places = np.arange(_PARTS * (len(edges) - 1) + 1) / _PARTS
        edges = np.interp(places, range(len(edges)), edges)
        magnitude = np.abs(costs).max(axis=1).sum()
        least = self._lines(costs, (edges[:-1] + edges[1:]) / 2)
        cells = (self._listed if self._is_listed else self._bounded)(costs, edges, least)
        landings = self._landings(cells.middles, cells.hits * HITS_ROUNDED_UP, 0.5)
        paid, slopes, widths = cells.paid[:, None], cells.slopes[:, None], cells.widths[:, None]

        best, queues = -math.inf, self._step * np.arange(self._size + 1)
        for _ in range(_PROVING_SWEEPS):
            # The mean cost to go is convex in the queue and the mean usage together, so it is above
            # its tangent plane at the middle of each cell.
            values, rises = (window[:, :-1] for window in self._windows())
            by_usage = slopes + self._sign * landings.shares @ rises / self._step
            middle = paid + landings.chances @ values + landings.fractions @ rises
            middle -= abs(by_usage) * widths / 2
            by_queue = landings.chances @ rises / 2
            lower, upper = (middle - by_queue).min(axis=0), (middle + by_queue).min(axis=0)
            opening = np.minimum(np.append(lower, np.inf), np.append(np.inf, upper))
            # Past the grid the cost to go is one line, which is below it everywhere else.
            price = self._sign * (self._to_go[-1] - self._to_go[-2]) / self._step
            far = (costs + price * self._usages).min(axis=1).sum() - price * self._contract
            changes = opening + self._penalty * queues - self._to_go
            rounding = _ROUNDING * (magnitude + self._to_go[-1] + abs(price) * edges[-1])
            best = max(best, min(changes.min(), far + self._penalty * queues[-1]) - rounding)
            self._keep(opening)
        return float(best)

    def _bounded(self, costs: np.ndarray, edges: np.ndarray, least: _Lines) -> _Cells:
        """Cells for all plans, whose hits are bounded by Lagrangian duality.

        Each is for the plans between two `edges` that cost between two extras more than `least`.
        """
        lows, highs, unit = edges[:-1], edges[1:], self._penalty * self._spread
        middles, extras = (lows + highs) / 2, unit * _EXTRA_COSTS[:, None]
        fewest = self._lines(-self._hits, middles)
        hits = np.tile(-np.minimum(fewest.at(lows), fewest.at(highs)), (len(extras), 1))
        for reward in _HIT_REWARDS * unit / self._usual_hits:
            rewarded = self._lines(costs - reward * self._hits, middles)
            margin = np.maximum(*(least.at(end) - rewarded.at(end) for end in (lows, highs)))
            margin += 1e-12 * np.abs(costs).sum()
            hits[:-1] = np.minimum(hits[:-1], (margin + extras[1:]) / reward)
        paid = (least.at(middles) + extras).ravel()
        middles, widths, slopes = np.tile([middles, highs - lows, least.slopes], len(extras))
        return _Cells(middles, widths, slopes, paid, hits.ravel())

    def _listed(self, costs: np.ndarray, edges: np.ndarray, least: _Lines) -> _Cells:
        """As `_bounded`, but each cell is drawn tight around the plans that are in it."""
        usages, paid, hits = (
            reduce(np.add.outer, table).ravel() for table in (self._usages, costs, self._hits)
        )
        between = np.searchsorted(edges[1:-1], usages)
        extras = paid - least.intercepts[between] - least.slopes[between] * usages
        bands = np.searchsorted(self._penalty * self._spread * _LISTED_EXTRA_COSTS, extras)
        count = len(edges) - 1
        cell = bands * count + between

        def lowest(amounts: np.ndarray) -> np.ndarray:
            found = np.full(count * (len(_LISTED_EXTRA_COSTS) + 1), np.inf)
            np.minimum.at(found, cell, amounts)
            return found

        lows = lowest(usages)
        used = np.flatnonzero(np.isfinite(lows))
        lows, highs = lows[used], -lowest(-usages)[used]
        lines, middles = _Lines(*(each[used % count] for each in least)), (lows + highs) / 2
        at_middles = lines.at(middles) + lowest(extras)[used]
        return _Cells(middles, highs - lows, lines.slopes, at_middles, -lowest(-hits)[used])

    def _keep(self, opening: np.ndarray) -> None:
        """Make the next cost to go: rising from 0, convex, and linear past the cut."""
        # The greatest convex function below some points has, on each step, the steepest of the
        # least slopes from a point before that step to the points after it.
        points = np.arange(self._size + 1)
        totals, apart = opening + self._penalty * self._step * points, points - points[:, None]
        chords = (totals - totals[:, None]) / np.maximum(apart, 1)
        least = np.minimum.accumulate(chords[:, :0:-1], axis=1)[:, ::-1]
        rises = np.where(apart[:, 1:] > 0, least, 0).max(axis=0).clip(0)
        self._to_go = np.append(0, np.cumsum(np.minimum(rises, rises[self._cut - 1])))

    def _windows(self) -> tuple[np.ndarray, np.ndarray]:
        """(changes, queues): the cost to go at their sum, and its rise over the next step."""
        to_go, size = self._to_go, self._size
        beyond = to_go[-1] + (to_go[-1] - to_go[-2]) * np.arange(1, size + 3)
        line = np.concatenate([np.zeros(size + 1), to_go, beyond])
        values, rises = (sliding_window_view(each, size + 1) for each in (line[:-1], np.diff(line)))
        return values.copy(), rises.copy()

    def _landings(self, usages: np.ndarray, hits: np.ndarray, start: float) -> _Landings:
        """The outcomes of equal hits in a binomial number, from `start` steps past a queue."""
        counts, trials = np.arange(self._most_hits + 1), self._trials
        chance = (hits / trials).clip(1e-30, 1 - 1e-13)[:, None]
        log_ways = np.append(0, np.cumsum(np.log((trials - counts[:-1]) / counts[1:])))
        # Larger counts are dropped. The cost to go is never below 0, so that only lowers it.
        chances = np.exp(log_ways + counts * np.log(chance) + (trials - counts) * np.log1p(-chance))
        shares = counts / (trials * chance)
        steps = start + self._sign * (usages[:, None] * shares - self._contract) / self._step
        # Further out the cost to go is linear, so a fraction above 1 is still exact.
        reach = self._size + 1
        whole = np.floor(steps).clip(-reach, reach)
        bins = (
            whole.astype(int) + reach + (2 * reach + 1) * np.arange(len(usages))[:, None]
        ).ravel()
        return _Landings(
            *(
                np.bincount(bins, (chances * each).ravel(), len(usages) * (2 * reach + 1)).reshape(
                    len(usages), -1
                )
                for each in (1, (steps - whole).clip(0), shares)
            )
        )

    def _switching_prices(self, costs: np.ndarray) -> np.ndarray:
        """The rewards for a unit of usage at which two choices for a keyword tie, rising."""
        first, second = np.array(list(combinations(range(costs.shape[1]), 2))).T
        rises, more = (table[:, first] - table[:, second] for table in (costs, self._usages))
        return np.unique(rises[more != 0] / more[more != 0])

    def _lines(self, costs: np.ndarray, usages: np.ndarray) -> _Lines:
        """The highest line at each of `usages`. Any slope gives a Lagrangian bound."""
        slopes = self._switching_prices(costs)
        intercepts = (costs - slopes[:, None, None] * self._usages).min(axis=2).sum(axis=1)
        intercepts -= 1e-14 * abs(slopes) * self._edges[-1]  # steep lines round badly
        best = (intercepts + slopes * usages[:, None]).argmax(axis=1)
        return _Lines(intercepts[best], slopes[best])

    def _cheapest_plans(self, costs: np.ndarray) -> np.ndarray:
        """(plans, keywords, 1 + slots): the corners of the least cost, by rising mean usage."""
        ties = self._switching_prices(costs)
        margin = np.abs(ties).max() or 1.0
        prices = np.concatenate([ties[:1] - margin, (ties[:-1] + ties[1:]) / 2, ties[-1:] + margin])
        chosen = (costs - prices[:, None, None] * self._usages).argmin(axis=2)
        usages = self._usages[np.arange(len(costs)), chosen].sum(axis=1)
        return np.eye(costs.shape[1])[chosen[np.unique(usages, return_index=True)[1]]]

    def _with_corners(self, corners: np.ndarray) -> np.ndarray:
        return np.union1d(self._edges, corners[:: math.ceil(len(corners) / _MOST_CORNERS)])


def _with_no_slot(table: np.ndarray) -> np.ndarray:
    """A (keywords, slots) table with a first column of zeros, for showing no ad."""
    return np.hstack([np.zeros((len(table), 1)), table])
