"""Which keyword each query is for."""

import numpy as np

from ads_gym.sim import draws
from ads_gym.sim.compiling import inlined, subroutine
from ads_gym.sim.drifting import thin, traffic_state
from ads_gym.sim.records import RATES, SHUFFLE, Arrivals, Rules, Workspace

KEEP_BITS = 40
"""The alias tables' resolution. The other 24 bits of a product pick the cell."""


@inlined
def fill_keywords(
    arrivals: Arrivals, rules: Rules, work: Workspace, key: np.uint64, first: int, stop: int
) -> int:
    """Write the keywords of the queries from `first` on into `work.batch`; return how many.

    Queries are numbered through the episode, `queries_per_arrival` to every time slot. A batch
    ends at `stop`, when it is full, or where the query rates change.
    """
    count = min(stop - first, len(work.batch))
    if rules.traffic != RATES:
        _read_log(arrivals, rules, key, first, count, work.batch)
        return count
    table, moves = 0, len(arrivals.drift) > 0
    if rules.periods > 1 or moves:
        period_length = rules.cycle_length // rules.periods * rules.queries_per_arrival
        cycle, table = divmod(first // period_length, rules.periods)
        count = min(count, period_length - first % period_length)
        if moves:
            table += rules.periods * traffic_state(arrivals.drift, key, cycle)
    stream = draws.bits(key, draws.ARRIVALS)
    if rules.queries_per_arrival == 1:
        draws.fill(work.draws, stream, first, count)
    else:
        for index in range(count):
            work.draws[index] = draws.bits(stream, (first + index) // rules.queries_per_arrival)
    keep, keywords = arrivals.keep[table], arrivals.keywords[table]
    for index in range(count):
        point = (work.draws[index] >> np.uint64(64 - KEEP_BITS)) * np.uint64(len(keep))
        cell, within = point >> np.uint64(KEEP_BITS), point & np.uint64(2**KEEP_BITS - 1)
        # A look-up, because the compiler makes a choice here into an unpredictable branch.
        work.batch[index] = keywords[cell, np.uint64(within >= keep[cell])]
    if moves:
        thin(arrivals, rules, key, first, work.batch[:count])
    return count


@subroutine
def keyword_of(
    arrivals: Arrivals, rules: Rules, work: Workspace, key: np.uint64, query: int
) -> np.int64:
    """The keyword of one query."""
    fill_keywords(arrivals, rules, work, key, query, query + 1)
    return np.int64(work.batch[0])


@subroutine
def _read_log(
    arrivals: Arrivals, rules: Rules, key: np.uint64, first: int, count: int, batch: np.ndarray
) -> None:
    stream = draws.bits(key, draws.SHUFFLE)
    for index in range(count):
        lap, position = divmod((first + index) // rules.queries_per_arrival, len(arrivals.log))
        if rules.traffic == SHUFFLE:
            position = draws.shuffled(draws.bits(stream, lap), position, len(arrivals.log))
        batch[index] = arrivals.log[position]
