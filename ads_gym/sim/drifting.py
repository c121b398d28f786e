"""The hidden state of moving traffic, found for any cycle from the episode's key alone."""

import math

import numpy as np

from ads_gym.sim import draws
from ads_gym.sim.compiling import inlined, subroutine
from ads_gym.sim.records import Arrivals, Rules

ENTRIES, LASTS, REPEATS, REGIMES, REDRAW, FIRST_LEVEL = range(6)
"""Entries of `Arrivals.drift`. REDRAW is the chance, in each cycle, of drawing the regime anew.
Each level is a share of the highest, for which the alias tables are made."""
_REDRAWS, _REGIMES, _LEVELS, _THINNING = range(draws.DRIFT, draws.DRIFT + 4)


@subroutine
def traffic_state(drift: np.ndarray, key: np.uint64, cycle: int) -> int:
    """The cycle's hidden state: the schedule's entry x the number of regimes + the regime."""
    entries, regimes, entry = int(drift[ENTRIES]), int(drift[REGIMES]), cycle // int(drift[LASTS])
    entry = entry % entries if drift[REPEATS] else min(entry, entries - 1)
    if regimes == 1:
        return entry
    drawn_at = _last_redraw(draws.bits(key, _REDRAWS), drift[REDRAW], cycle)
    return entry * regimes + int(draws.uniform(draws.bits(key, _REGIMES), drawn_at) * regimes)


@inlined
def level_index(drift: np.ndarray, key: np.uint64, cycle: int) -> int:
    """The cycle's level of traffic, as an index into `Drift.levels`."""
    return int(draws.uniform(draws.bits(key, _LEVELS), cycle) * (len(drift) - FIRST_LEVEL))


@subroutine
def thin(arrivals: Arrivals, rules: Rules, key: np.uint64, first: int, batch: np.ndarray) -> None:
    """Turn some of a batch's arrivals into no query, to bring it down to its cycle's level."""
    levels, per_arrival = arrivals.drift[FIRST_LEVEL:], rules.queries_per_arrival
    cycle, stream = first // (rules.cycle_length * per_arrival), draws.bits(key, _THINNING)
    level = levels[level_index(arrivals.drift, key, cycle)]
    for index in range(len(batch) if level < 1 else 0):
        kept = draws.uniform(stream, (first + index) // per_arrival) < level
        batch[index] = batch[index] if kept else np.uint32(arrivals.keep.shape[1] - 1)


@subroutine
def _last_redraw(stream: np.uint64, chance: float, cycle: int) -> int:
    """The last cycle up to this one with a redraw, or 0, in a few steps however long ago it was.

    Time is cut into blocks with about one redraw each, and a block is walked back from its end by
    geometric jumps.
    """
    if chance >= 1:
        return cycle
    length, per_cycle = int(1 / chance), math.log1p(-chance)
    for block in range(cycle // length, -1, -1):
        jumps, place, count = draws.bits(stream, block), (block + 1) * length, 0
        while place >= block * length:
            place -= 1 + int(math.log1p(-draws.uniform(jumps, count)) / per_cycle)
            count += 1
            if block * length <= place <= cycle:
                return place
    return 0
