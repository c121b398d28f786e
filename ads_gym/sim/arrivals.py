"""Which keyword each query is for."""

import numpy as np

from ads_gym.sim import draws
from ads_gym.sim.compiling import inlined, kernel, subroutine
from ads_gym.sim.records import RATES, SHUFFLE, Arrivals, Rules


@inlined
def fill_keywords(
    arrivals: Arrivals, rules: Rules, key: np.uint64, first: int, stop: int, batch: np.ndarray
) -> int:
    """Write the keywords of the queries from `first` on into `batch`; return how many.

    Queries are numbered through the episode, `queries_per_arrival` to every time slot.
    """
    count = min(stop - first, len(batch))
    if rules.traffic != RATES:
        _read_log(arrivals, rules, key, first, count, batch)
        return count
    period, periods = 0, arrivals.keep.shape[0]
    if periods > 1:
        span = rules.cycle_length // periods * rules.queries_per_arrival
        period = first // span % periods
        count = min(count, span - first % span)
    stream = draws.bits(key, draws.ARRIVALS)
    if rules.queries_per_arrival == 1:  # kept apart because it vectorises without the division
        for index in range(count):
            batch[index] = _draw(arrivals, period, stream, first + index)
    else:
        for index in range(count):
            time = (first + index) // rules.queries_per_arrival
            batch[index] = _draw(arrivals, period, stream, time)
    return count


@inlined
def _draw(arrivals: Arrivals, period: int, stream: np.uint64, time: int) -> np.uint32:
    point = draws.uniform(stream, time) * arrivals.keep.shape[1]
    cell = np.uint32(point)
    other = arrivals.alias[np.uint64(period), cell]
    return cell if point - cell < arrivals.keep[np.uint64(period), cell] else other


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


@kernel
def list_keywords(
    arrival_fields: tuple, rule_fields: tuple, key: np.uint64, first: int, keywords: np.ndarray
) -> None:
    """Fill `keywords` with those of the queries from `first` on."""
    arrivals, rules = Arrivals(*arrival_fields), Rules(*rule_fields)
    done, stop = 0, first + len(keywords)
    while done < len(keywords):
        done += fill_keywords(arrivals, rules, key, first + done, stop, keywords[done:])
