"""One client who rents seats and chooses again at every query, on a grid of balances.

A balance is the queue, plus the cycle's charges so far, less the cycle's budget.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from ads_gym.scenario.money import to_units
from ads_gym.theory.floors import slot_passes
from ads_gym.theory.floors.rents import Seats
from ads_gym.theory.floors.slot_passes import Ads, Blocks

# A block's counts of opportunities end where the mean number beyond is this small.
_LEFT_OVER = 1e-5
# Operations for the calls around a pass, and for those around one ad's turn in it.
_PER_PASS, _PER_TURN = 40_000, 40
_FORWARD_COST = 3
LEAST_ROUND_WORK, PLANNING_WORK = _PER_PASS * (1 + _FORWARD_COST), 400_000
_MOST_SWEEPS = 16
_MOST_HISTORY = 20_000_000


class Resolution(NamedTuple):
    points_per_bid: float
    blocks_per_cycle: int


def rounding_allowance(fraction: np.ndarray) -> np.ndarray:
    """How far a function with a unit bend, moved by `fraction` of a step, sinks below its chord."""
    return fraction * (1 - fraction)


class SlotClient:
    """Making one only plans the grid and the blocks; `work` then says what a pass will cost."""

    def __init__(
        self, seats: Seats, client: int, penalty: float, hard: bool, resolution: Resolution
    ) -> None:
        scenario, self.penalty, self.hard = seats.scenario, penalty, hard
        self.own = slice(seats.first[client], seats.first[client + 1])
        pairs, unit, burst = (
            seats.pairs[self.own],
            scenario.money_unit,
            scenario.queries_per_arrival,
        )
        ctr = scenario.pairs.ctr[pairs]
        rates = np.ascontiguousarray(scenario.period_rates.T[seats.keywords[self.own]])
        bids = np.rint(to_units(scenario.pairs.bids[pairs], unit))
        budget = float(to_units(seats.budgets[client], unit))
        draws = np.array([math.floor(budget), math.ceil(budget)])

        spend = rates.sum(axis=1) * ctr.max(axis=1) * bids
        usual_bid = spend @ bids / spend.sum()
        lattice = np.gcd.reduce(np.append(bids, draws).astype(np.int64))
        step = usual_bid / resolution.points_per_bid
        step = lattice if step < 1.5 * lattice else step  # on the lattice nothing is rounded
        self.step = step * unit
        self.zero = max(math.ceil(draws[1] / step), 1)
        """The point of the grid at which the balance is 0."""
        spread = math.sqrt(burst * usual_bid * (budget + usual_bid))
        reach = 1.5 * math.log1p(1 / max(penalty, 1e-12)) * spread + 2 * burst * usual_bid
        self.size = self.zero + 1 + (0 if hard else math.ceil(reach / step))
        # A queue that is small beside a click takes many cycles to show what the click cost.
        self.sweeps = 1 if hard else int(min(1 + usual_bid / max(budget, 1), _MOST_SWEEPS))

        steps = np.minimum(bids / step, self.size)
        allowance = rounding_allowance(steps % 1)
        self._ads = Ads(steps.astype(int), steps % 1, allowance, ctr, rates, burst, hard, self.size)
        self._openings = self.zero - draws / step, (1 - budget % 1, budget % 1)
        self._width = self.size + int(max(steps.max(), self._openings[0].max())) + 4

        opportunity = (1 - (1 - ctr.max(axis=1)) ** burst) @ rates * (1 + 1e-12)
        self._cut = _cut_cycle(opportunity, scenario.cycle_length, resolution.blocks_per_cycle)
        rows = int((self._cut.counts + 1).sum())
        turns = float(self._cut.counts.sum()) * (len(bids) * burst + 2)
        self.work = _PER_PASS + turns * (_PER_TURN + self.size * (0.5 + 0.12 * ctr.shape[1]))
        if rows * self._width > _MOST_HISTORY:
            self.work = math.inf

    @property
    def round_work(self) -> float:
        return self.work * self.sweeps * (1 + _FORWARD_COST)

    def start(self) -> None:
        self._blocks = tuple(_blocks(self._cut))
        self._queues = np.arange(self.size - self.zero) * self.step
        # What each queue costs in the long run, and how often a cycle opens with it.
        self._values: np.ndarray | None = None
        self._law = np.eye(1, len(self._queues))[0]

    def improve(self, costs: np.ndarray, weight: float, shown: np.ndarray, follow: bool) -> float:
        """Sweeps of value iteration; the result is a proven bound on the mean of the cost.

        The cost is `costs` for each ad that is shown, 1 - `weight` for each unit of unused budget,
        and the penalty. If `follow`, `shown` gets the impressions of a cycle.
        """
        ads, zero, size = tuple(self._ads), self.zero, self.size
        history = np.empty((len(self._blocks[3]), self._width))
        scratch = np.zeros((slot_passes.SCRATCH_ROWS, self._width))
        # Beyond the top a queue is valued at the weight alone, so these values are flat there.
        values = 0 * self._queues if self._values is None else self._values + weight * self._queues
        for _ in range(self.sweeps):
            closing = np.empty(self._width)
            closing[:zero] = (1 - weight) * self.step * np.arange(zero, 0, -1)
            closing[zero:size] = self.penalty * self._queues + values
            magnitude = np.abs(closing[:size]).max()
            slot_passes.backward(ads, self._blocks, costs, closing, history, scratch)
            opening = self._at_opening(closing)
            least = (opening - values[np.minimum(np.arange(len(opening)), len(values) - 1)]).min()
            values = opening[: len(values)] - opening[0]
            if follow:
                shown[:] = 0
                law = self._opening_law()
                slot_passes.forward(ads, self._blocks, costs, law, history, scratch, shown)
                self._law = np.append(law[: zero + 1].sum(), law[zero + 1 : size])
        self._values = values - weight * self._queues
        # Every addition may have rounded up, by a few parts in 1e16 of the largest value.
        additions = len(history) * (len(costs) * self._ads.queries_per_arrival + 10)
        return float(least - 1e-15 * additions * (magnitude + np.abs(opening).max()))

    def _at_opening(self, values: np.ndarray) -> np.ndarray:
        """A lower bound on `values` at each queue less the budget, whose draw the client sees."""
        size = self.size
        values[size:] = values[size - 1]
        bends = np.append(0, np.diff(values, 2).clip(0))
        # The queue is always 0 under hard budgets, so there is nothing between points to cover.
        count = 1 if self.hard else size
        bends = np.maximum(bends[:-1], bends[1:]) * (not self.hard)
        total = np.zeros(count)
        for offset, chance in zip(*self._openings, strict=True):
            whole, fraction = int(offset), offset % 1
            below, above = values[whole : whole + count], values[whole + 1 : whole + count + 1]
            sag = rounding_allowance(fraction) * bends[whole : whole + count]
            total += chance * (below + fraction * (above - below) - sag)
        return total

    def _opening_law(self) -> np.ndarray:
        law = np.zeros(self._width)
        for offset, chance in zip(*self._openings, strict=True):
            whole, fraction = int(offset), offset % 1
            law[whole : whole + len(self._law)] += chance * (1 - fraction) * self._law
            law[whole + 1 : whole + 1 + len(self._law)] += chance * fraction * self._law
        law[self.size - 1] += law[self.size :].sum()
        return law


class _Cut(NamedTuple):
    """For each block: its period, time slots, chance of an opportunity and last count."""

    period: np.ndarray
    length: np.ndarray
    opportunity: np.ndarray
    counts: np.ndarray


def _cut_cycle(opportunity: np.ndarray, cycle_length: int, blocks: int) -> _Cut:
    """Blocks within the periods. Where counting saves little, every time slot is an opportunity."""
    period_length = cycle_length // len(opportunity)
    each = min(math.ceil(blocks / len(opportunity)), period_length)
    period = np.flatnonzero(opportunity).repeat(each)
    length = np.resize(np.diff(np.arange(each + 1) * period_length // each), len(period))
    chance = np.minimum(opportunity[period], 1)
    mean = length * chance
    counts = np.minimum(np.ceil(mean + 2 * np.sqrt(mean)).astype(int), length)
    while (short := _excess(counts, length, chance) > _LEFT_OVER).any():
        counts = np.minimum(counts + short * (1 + np.sqrt(mean).astype(int) // 4), length)
    plain = length <= 1.25 * counts
    return _Cut(period, length, np.where(plain, 1.0, chance), np.where(plain, length, counts))


def _excess(counts: np.ndarray, length: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The mean of what a binomial draw has beyond `counts`."""
    beyond = length * chance * bdtrc(counts - 1, length - 1, chance)
    return np.maximum(beyond - counts * bdtrc(counts, length, chance), 0) * (counts < length)


def _blocks(cut: _Cut) -> Blocks:
    starts = np.append(0, np.cumsum(cut.counts + 1))
    block = np.arange(len(cut.period)).repeat(cut.counts + 1)
    at_least = bdtrc(
        np.arange(len(block)) - starts[block] - 1, cut.length[block], cut.opportunity[block]
    )
    more = np.append(at_least[1:], 0)
    more[starts[1:] - 1] = 0
    excess = _excess(cut.counts, cut.length, cut.opportunity)
    return Blocks(cut.period, cut.opportunity, starts, at_least - more, excess)
