"""The inner loops of the per-slot floor: two passes through one client's cycle.

`backward` is dynamic programming on `values`, the cost to go at each balance. `forward` carries
`law`, the distribution of the balance, under the choices that it found. Values lie on an even grid
of `size` balances, and are linear between its points; a *bend* is their second difference. Each row
goes on past the grid's top, far enough for the largest bid. docs/appendix/proofs.md proves that
`backward` never overstates a value; `forward` only guides the search.
"""

from typing import NamedTuple

import numpy as np

from ads_gym.sim.compiling import kernel, subroutine

# Rows of `scratch`, each with an entry for every balance.
BENDS = 0  # of the values before an opportunity
OWN, OWN_BENDS = 1, 2  # the values or the law partway through an arrival's queries, and its bends
RISE = 3  # the change in value that a click brings
BEST = 4  # the change in value that a query brings, in the best slot or none
OPENING = 5  # the law at a block's start
SERVED = 6  # the law before an opportunity
CLICKED = 7  # the chance of being at a balance and getting a click
WAITING, TAKEN = 8, 9  # the chance of being at a balance and taking a later slot, or this one
SCRATCH_ROWS = 10


class ClientAds(NamedTuple):
    """One client's keywords, with their bids in steps of its grid."""

    whole: np.ndarray
    fraction: np.ndarray
    """With `whole`, the two parts of each bid."""
    allowance: np.ndarray
    """What is taken off a value read between two points, for each unit of bend there."""
    ctr: np.ndarray
    """(ads, slots)."""
    rates: np.ndarray
    """(ads, spells)."""
    queries_per_arrival: int
    hard: bool
    """Whether budgets are hard, so that an ad needs a balance that can pay for its click."""
    size: int
    """The number of points on the grid."""


class Blocks(NamedTuple):
    """A cycle cut into runs of time slots. Only a time slot that is an opportunity can click."""

    period: np.ndarray
    opportunity: np.ndarray
    """The chance that a time slot is one."""
    starts: np.ndarray
    """Block k owns `chances` from entry k up to entry k + 1."""
    chances: np.ndarray
    """Of 0, 1, 2, ... opportunities in a block. The last count stands for all larger ones too."""
    excess: np.ndarray
    """The mean number of opportunities past the last count."""


@kernel
def backward(
    ad_fields: tuple,
    block_fields: tuple,
    costs: np.ndarray,
    values: np.ndarray,
    history: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Turn `values` at the cycle's end into lower bounds on those at its start.

    `costs` is (ads, spells, slots). `history` gets a row for each of the blocks' chances.
    """
    ads, blocks = ClientAds(*ad_fields), Blocks(*block_fields)
    size, own = ads.size, scratch[OWN]
    for block in range(len(blocks.period) - 1, -1, -1):
        period = blocks.period[block]
        first, last = blocks.starts[block], blocks.starts[block + 1] - 1
        _copy(history[first], values, 1.0, size)
        _copy(values, history[first], blocks.chances[first], size)
        for row in range(first, last):
            old, new = history[row], history[row + 1]
            _extend(ads, old, scratch[BENDS])
            _copy(new, old, 1.0, size)
            for ad in range(len(ads.whole)):
                share = ads.rates[ad, period] / blocks.opportunity[block]
                _choose(ads, ad, costs[ad, period], old, scratch[BENDS], scratch)
                _add(new, scratch[BEST], share, size)
                if ads.queries_per_arrival > 1:
                    _copy(own, old, 1.0, size)
                for _ in range(1, ads.queries_per_arrival):
                    _add(own, scratch[BEST], 1.0, size)
                    _extend(ads, own, scratch[OWN_BENDS])
                    _choose(ads, ad, costs[ad, period], own, scratch[OWN_BENDS], scratch)
                    _add(new, scratch[BEST], share, size)
            _add(values, new, blocks.chances[row + 1], size)
        # No further opportunity can take off more than the last one did.
        drop = 0.0
        for point in range(size):
            drop = max(drop, history[last - 1, point] - history[last, point])
        for point in range(size):
            values[point] -= drop * blocks.excess[block]


@kernel
def forward(
    ad_fields: tuple,
    block_fields: tuple,
    costs: np.ndarray,
    law: np.ndarray,
    history: np.ndarray,
    scratch: np.ndarray,
    shown: np.ndarray,
) -> None:
    """Move `law` through the cycle as `history` advises, adding mean impressions to `shown`."""
    ads, blocks = ClientAds(*ad_fields), Blocks(*block_fields)
    size, opening, own, served = ads.size, scratch[OPENING], scratch[OWN], scratch[SERVED]
    for block in range(len(blocks.period)):
        period = blocks.period[block]
        first, last = blocks.starts[block], blocks.starts[block + 1] - 1
        _copy(opening, law, 1.0, size)
        _copy(law, opening, blocks.chances[last], size)
        for row in range(last - 1, first - 1, -1):
            _extend(ads, history[row], scratch[BENDS])
            _copy(served, law, 1.0, size)
            for ad in range(len(ads.whole)):
                share = ads.rates[ad, period] / blocks.opportunity[block]
                _choose(ads, ad, costs[ad, period], history[row], scratch[BENDS], scratch)
                seen, own_costs = served, costs[ad, period]
                for query in range(ads.queries_per_arrival):
                    if query:  # an arrival's later queries are given the first one's choices
                        _copy(own, seen, 1.0, size)
                        _move(ads, ad, scratch[CLICKED], own, 1.0)
                        seen = own
                    _click(ads, ad, own_costs, seen, share, scratch, shown[ad, period])
                    _move(ads, ad, scratch[CLICKED], law, share)
            _add(law, opening, blocks.chances[row], size)


@subroutine
def _copy(target: np.ndarray, source: np.ndarray, factor: float, size: int) -> None:
    for point in range(size):
        target[point] = factor * source[point]


@subroutine
def _add(target: np.ndarray, source: np.ndarray, factor: float, size: int) -> None:
    for point in range(size):
        target[point] += factor * source[point]


@subroutine
def _extend(ads: ClientAds, values: np.ndarray, bends: np.ndarray) -> None:
    """Continue `values` past the top, and find the sharper upward bend at each cell's two ends."""
    top = ads.size - 1
    slope = values[top] - values[top - 1] if ads.hard else 0.0
    for point in range(ads.size, len(values)):
        values[point] = values[point - 1] + slope
    bends[0] = max(values[0] - 2 * values[1] + values[2], 0.0)
    inner, second, third, fourth = bends[1:], values[1:], values[2:], values[3:]
    for point in range(len(fourth)):
        lower = values[point] - 2 * second[point] + third[point]
        upper = second[point] - 2 * third[point] + fourth[point]
        inner[point] = max(max(lower, upper), 0.0)


@subroutine
def _choose(
    ads: ClientAds,
    ad: int,
    costs: np.ndarray,
    values: np.ndarray,
    bends: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Fill the rows RISE and BEST, for one query for this ad's keyword."""
    whole, fraction, allowance = ads.whole[ad], ads.fraction[ad], ads.allowance[ad]
    below, above, bend = values[whole:], values[whole + 1 :], bends[whole:]
    rise, best = scratch[RISE], scratch[BEST]
    for point in range(ads.size):
        landing = below[point] + fraction * (above[point] - below[point])
        rise[point] = landing - allowance * bend[point] - values[point]
        best[point] = 0.0
    for slot in range(len(costs)):
        ctr, cost = ads.ctr[ad, slot], costs[slot]
        for point in range(_payable(ads, ad) if ctr > 0 else 0):
            # Adding 0 keeps the compiler from a masked store, which is several times slower.
            best[point] = min(best[point], ctr * rise[point] + cost) + 0.0


@subroutine
def _click(
    ads: ClientAds,
    ad: int,
    costs: np.ndarray,
    law: np.ndarray,
    share: float,
    scratch: np.ndarray,
    shown: np.ndarray,
) -> None:
    """Fill the row CLICKED and add to `shown`, for the slots that `_choose` found best."""
    rise, best, clicked = scratch[RISE], scratch[BEST], scratch[CLICKED]
    waiting, taken = scratch[WAITING], scratch[TAKEN]
    for point in range(ads.size):
        clicked[point] = 0.0
        waiting[point] = law[point] * (best[point] < 0)
    for slot in range(len(costs)):
        ctr, cost = ads.ctr[ad, slot], costs[slot]
        for point in range(ads.size):
            taken[point] = waiting[point] * (ctr * rise[point] + cost <= best[point])
            waiting[point] -= taken[point]
            clicked[point] += ctr * taken[point]
        shown[slot] += share * _total(taken, ads.size)


@subroutine
def _total(terms: np.ndarray, size: int) -> float:
    """Four sums side by side, since a single one waits for each of its additions."""
    first = second = third = fourth = 0.0
    for group in range(size // 4):
        first, second = first + terms[4 * group], second + terms[4 * group + 1]
        third, fourth = third + terms[4 * group + 2], fourth + terms[4 * group + 3]
    for point in range(size - size % 4, size):
        first += terms[point]
    return first + second + third + fourth


@subroutine
def _move(ads: ClientAds, ad: int, clicked: np.ndarray, law: np.ndarray, share: float) -> None:
    """Carry `share` of what clicked up by the bid; what would pass the top stays there."""
    _add(law, clicked, -share, ads.size)
    for steps, part in ((0, 1 - ads.fraction[ad]), (1, ads.fraction[ad])):
        landing = min(ads.whole[ad] + steps, ads.size)
        _add(law[landing:], clicked, share * part, ads.size - landing)
        law[ads.size - 1] += share * part * _total(clicked[ads.size - landing :], landing)


@subroutine
def _payable(ads: ClientAds, ad: int) -> int:
    """How many points an ad may be shown at: those beside a balance that can pay for it."""
    return ads.size - ads.whole[ad] if ads.hard else ads.size
