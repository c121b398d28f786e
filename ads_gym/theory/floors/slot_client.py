"""One client who rents seats and chooses again at every query, on a grid of balances.

A *balance* is the queue, plus the cycle's charges so far, minus the cycle's budget. The client's
problem is an average-cost Markov decision process, which relative value iteration bounds from
below. Time is uniformised: a time slot is an *opportunity* with the client's greatest chance of a
click, and only opportunities are stepped through, in *blocks* of time slots. Where traffic
moves, the client is told each cycle's node and group of levels, and has a cost to go at each node.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from ads_gym.scenario.money import to_units
from ads_gym.theory.floors import slot_passes
from ads_gym.theory.floors.rents import Seats
from ads_gym.theory.floors.slot_passes import Blocks, ClientAds

# A block's counts of opportunities end where the mean number beyond is this small.
_LEFT_OVER = 1e-5
# Operations for the calls around a pass, and for those around one ad's turn in it.
_PER_PASS, _PER_TURN = 40_000, 40
_FORWARD_COST = 3
LEAST_ROUND_WORK, PLANNING_WORK = _PER_PASS * (1 + _FORWARD_COST), 400_000
_MOST_SWEEPS = 16
_MOST_HISTORY = 20_000_000


class Resolution(NamedTuple):
    """How fine the grid of balances is, and how often in a cycle the opportunities are counted."""

    points_per_bid: float
    blocks_per_cycle: int


def rounding_allowance(fraction: np.ndarray) -> np.ndarray:
    """Return how far a piecewise linear function can sink below its chord between two points.

    That is once it is shifted by `fraction` of a grid step, and per unit of second difference.
    """
    return fraction * (1 - fraction)


class SlotClient:
    """One client's problem.

    Making one only plans the grid and the blocks, and `work` then says what a pass will cost.
    Call `start` before `improve`.
    """

    def __init__(
        self, seats: Seats, client: int, penalty: float, hard: bool, resolution: Resolution
    ) -> None:
        scenario, self.penalty, self.hard = seats.scenario, penalty, hard
        self.own = slice(seats.first_pair[client], seats.first_pair[client + 1])
        pairs, unit, burst = (
            seats.pairs[self.own],
            scenario.money_unit,
            scenario.queries_per_arrival,
        )
        ctr = scenario.pairs.ctr[pairs]
        rates, self._traffic = seats.rates[seats.keywords[self.own]], seats.traffic
        self._level_chances = seats.levels.chances
        bids = np.rint(to_units(scenario.pairs.bids[pairs], unit))
        budget = float(to_units(seats.budgets[client], unit))
        draws = np.array([math.floor(budget), math.ceil(budget)])

        spend = rates.sum(axis=1) * ctr.max(axis=1) * bids
        usual_bid = spend @ bids / spend.sum()
        # Every balance that can occur is a multiple of this.
        lattice = np.gcd.reduce(np.append(bids, draws).astype(np.int64))
        step = usual_bid / resolution.points_per_bid
        step = lattice if step < 1.5 * lattice else step  # on the lattice nothing is rounded
        self.step = step * unit
        self.zero = max(math.ceil(draws[1] / step), 1)
        """The point of the grid at which the balance is 0."""
        by_cycle = (ctr.max(axis=1) * bids @ rates).reshape(-1, seats.periods).sum(axis=1)
        swing = budget * by_cycle.std() / by_cycle.mean()
        spread = math.sqrt(burst * usual_bid * (budget + usual_bid) + swing**2)
        # The longest queue on the grid. A shorter one only lowers the floor.
        relative_penalty = max(penalty / seats.valuation.typical_prices[client], 1e-12)
        reach = 1.5 * math.log1p(1 / relative_penalty) * spread + 2 * burst * usual_bid
        self.size = self.zero + 1 + (0 if hard else math.ceil(reach / step))
        # A queue that is small beside a click takes many cycles to show what the click cost.
        self.sweeps = 1 if hard else int(min(1 + usual_bid / max(budget, 1), _MOST_SWEEPS))

        steps = np.minimum(bids / step, self.size)
        allowance = rounding_allowance(steps % 1)
        self._ads = ClientAds(
            steps.astype(int), steps % 1, allowance, ctr, rates, burst, hard, self.size
        )
        # For each budget draw: the point at which an empty queue opens the cycle, and its chance.
        self._opening_points = self.zero - draws / step
        self._draw_chances = 1 - budget % 1, budget % 1
        self._width = self.size + int(max(steps.max(), self._opening_points.max())) + 4

        opportunity = (1 - (1 - ctr.max(axis=1)) ** burst) @ rates * (1 + 1e-12)
        self._block_plans = [
            _plan_blocks(own, kind * len(own), scenario.cycle_length, resolution.blocks_per_cycle)
            for kind, own in enumerate(opportunity.reshape(-1, seats.periods))
        ]
        """One for each node and group of levels."""
        self._rows = max(int((plan.counts + 1).sum()) for plan in self._block_plans)
        turns = sum(float(plan.counts.sum()) for plan in self._block_plans) * (
            len(bids) * burst + 2
        )
        self.work: float = _PER_PASS * len(self._block_plans)
        self.work += turns * (_PER_TURN + self.size * (0.5 + 0.12 * ctr.shape[1]))
        if self._rows * self._width > _MOST_HISTORY:
            self.work = math.inf

    @property
    def round_work(self) -> float:
        """The operations of one call of `improve`."""
        return self.work * self.sweeps * (1 + _FORWARD_COST)

    def start(self) -> None:
        """Build the tables that `improve` needs."""
        self._blocks = [tuple(_blocks(plan)) for plan in self._block_plans]
        self._queues = np.arange(self.size - self.zero) * self.step
        # The long-run cost of opening a cycle with each queue, relative to an empty one. It is kept
        # as it would be at a price of 0, so that it is still a good start when the price moves.
        self._relative_costs: np.ndarray | None = None
        # How often a cycle at each node opens with each queue.
        self._laws = np.eye(1, len(self._queues)).repeat(self._traffic.nodes, axis=0)

    def improve(
        self, costs: np.ndarray, prices: np.ndarray, shown: np.ndarray, count_shown: bool
    ) -> float:
        """Run sweeps of value iteration, and return a proven lower bound. See `Renter`."""
        traffic, chain = self._traffic, self._traffic.drift.regime_chain
        nodes = np.arange(traffic.nodes).reshape(traffic.states.shape)
        closing = traffic.following(prices)
        # Past the top of the grid a queue is valued at the price alone, so these are flat there.
        relative = np.zeros((traffic.nodes, len(self._queues)))
        if self._relative_costs is not None:
            relative = self._relative_costs - prices[:, None] * self._queues
        checked = np.arange(1 if self.hard else self.size)
        on_grid = np.minimum(checked, len(self._queues) - 1)
        for _ in range(self.sweeps):
            counts, least, magnitude = np.zeros_like(shown) if count_shown else None, 0.0, 0.0
            # Going back through the lap, each place is valued by the newest costs of the next.
            for place in reversed(range(len(nodes))):
                ahead = chain @ relative[nodes[(place + 1) % len(nodes)]]
                for node, own in zip(nodes[place], ahead, strict=True):
                    opening, largest = self._cycle(node, costs, closing[node], own, counts)
                    opening += (closing[node] - prices[node]) * self.step * checked
                    newer = opening[: len(own)] - opening[0]
                    # Odoni's bound: the mean cost is at least the least change in a cycle. The
                    # last place looked ahead to the first one's older costs, so those count there.
                    least += (opening - (newer if place else relative[node])[on_grid]).min()
                    relative[node] = newer
                    magnitude = max(magnitude, largest + np.abs(opening).max())
            if counts is not None:
                shown[:], self._laws = counts, traffic.preceding(self._laws)
        self._relative_costs = relative + prices[:, None] * self._queues
        # Every addition may have rounded up, by a few parts in 1e16 of the largest value.
        additions = (self._rows + len(self._level_chances)) * (
            len(costs) * self._ads.queries_per_arrival + 10
        )
        return float(least / traffic.nodes - 1e-15 * additions * magnitude)

    def _cycle(
        self,
        node: int,
        costs: np.ndarray,
        price: float,
        ahead: np.ndarray,
        shown: np.ndarray | None,
    ) -> tuple[np.ndarray, float]:
        """A lower bound on the cost to go from each opening queue, and the largest closing one.

        With `shown`, it adds the impressions, and moves the node's law on to the cycle's end.
        """
        ads, zero, size = tuple(self._ads), self.zero, self.size
        history = np.empty((self._rows, self._width))
        scratch = np.zeros((slot_passes.SCRATCH_ROWS, self._width))
        closing = np.zeros(self._width)
        closing[:zero] = price * self.step * np.arange(zero, 0, -1)
        closing[zero:size] = self.penalty * self._queues + ahead
        openings, laws, groups = [], [], len(self._level_chances)
        for group, chance in enumerate(self._level_chances):
            blocks, to_go = self._blocks[node * groups + group], closing.copy()
            slot_passes.backward(ads, blocks, costs, to_go, history, scratch)
            openings.append(self._at_opening(to_go))
            if shown is not None:
                laws.append(self._opening_law(self._laws[node] * (chance / len(self._laws))))
                slot_passes.forward(ads, blocks, costs, laws[-1], history, scratch, shown)
        if laws:
            law = np.sum(laws, axis=0) * len(self._laws)
            self._laws[node] = np.append(law[: zero + 1].sum(), law[zero + 1 : size])
        return self._level_chances @ np.array(openings), float(np.abs(closing).max())

    def _at_opening(self, values: np.ndarray) -> np.ndarray:
        """A lower bound on `values` at each queue less the budget, whose draw the client sees."""
        size = self.size
        values[size:] = values[size - 1]
        bends = np.append(0, np.diff(values, 2).clip(0))
        # The queue is always 0 under hard budgets, so there is nothing between points to cover.
        count = 1 if self.hard else size
        bends = np.maximum(bends[:-1], bends[1:]) * (not self.hard)
        total = np.zeros(count)
        for offset, chance in zip(self._opening_points, self._draw_chances, strict=True):
            whole, fraction = int(offset), offset % 1
            below, above = values[whole : whole + count], values[whole + 1 : whole + count + 1]
            sag = rounding_allowance(fraction) * bends[whole : whole + count]
            total += chance * (below + fraction * (above - below) - sag)
        return total

    def _opening_law(self, queues: np.ndarray) -> np.ndarray:
        """The distribution of the balance at a cycle's start, from that of the queue."""
        law = np.zeros(self._width)
        for offset, chance in zip(self._opening_points, self._draw_chances, strict=True):
            whole, fraction = int(offset), offset % 1
            law[whole : whole + len(queues)] += chance * (1 - fraction) * queues
            law[whole + 1 : whole + 1 + len(queues)] += chance * fraction * queues
        law[self.size - 1] += law[self.size :].sum()
        return law


class _BlockPlan(NamedTuple):
    """For each block: its spell, time slots, chance of an opportunity and most opportunities."""

    period: np.ndarray
    length: np.ndarray
    opportunity: np.ndarray
    counts: np.ndarray


def _plan_blocks(
    opportunity: np.ndarray, first_spell: int, cycle_length: int, blocks: int
) -> _BlockPlan:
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
    return _BlockPlan(
        first_spell + period, length, np.where(plain, 1.0, chance), np.where(plain, length, counts)
    )


def _excess(counts: np.ndarray, length: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The mean of what a binomial draw has beyond `counts`."""
    beyond = length * chance * bdtrc(counts - 1, length - 1, chance)
    return np.maximum(beyond - counts * bdtrc(counts, length, chance), 0) * (counts < length)


def _blocks(plan: _BlockPlan) -> Blocks:
    """The planned blocks, with the binomial chances of each count of opportunities."""
    starts = np.append(0, np.cumsum(plan.counts + 1))
    block = np.arange(len(plan.period)).repeat(plan.counts + 1)
    at_least = bdtrc(
        np.arange(len(block)) - starts[block] - 1, plan.length[block], plan.opportunity[block]
    )
    more = np.append(at_least[1:], 0)
    more[starts[1:] - 1] = 0
    excess = _excess(plan.counts, plan.length, plan.opportunity)
    return Blocks(plan.period, plan.opportunity, starts, at_least - more, excess)
