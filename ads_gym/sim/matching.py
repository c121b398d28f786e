"""Exact maximum-weight matching of one keyword's bidders to the page slots.

A placement's *gain* is a x its value + b x its usage, where a and b follow from its client's offer.
Only placements with a positive gain are used. With one slot, ties go to the lowest client.

Indexes are unsigned in the inner loops, which spares Numba's test for a negative index.
"""

from typing import Any

import numpy as np

from ads_gym.sim.compiling import inlined, subroutine
from ads_gym.sim.primitives import select
from ads_gym.sim.records import NOBODY, Bidders, Search, Workspace

_GAIN_SCALE = 2.0**600
"""Gains are multiplied by this, so that none underflows even at the least positive weight, which
would then show its client for some keywords and not for others. A power of 2 changes no rounding,
and so no other matching."""
LARGEST_OFFER = 1e90
"""Past this, a gain could overflow."""


@inlined
def set_offer(row: Any, is_bonus: bool, offer: float) -> None:
    """Fill in a `records.OFFER`. A weight multiplies the value, and a bonus the usage."""
    row.value_weight = (1.0 if is_bonus else offer) * _GAIN_SCALE
    row.usage_weight = (offer if is_bonus else 0.0) * _GAIN_SCALE


@inlined
def _gain(bidders: Bidders, offers: np.ndarray, pair: int, slot: int, capped: bool) -> float:
    row, column = np.uint64(pair), np.uint64(slot)
    offer = offers[bidders.pairs[row].client]
    value, usage = bidders.values[row, column], bidders.usages[row, column]
    gain = offer.value_weight * value + offer.usage_weight * usage
    return 0.0 if capped and bidders.pairs[row].charge > offer.room else gain


@inlined
def match(bidders: Bidders, work: Workspace, keyword: np.uint64, page: int, capped: bool) -> None:
    """Write the best pair for each slot into `work.ads[:, page]`.

    If `capped`, a pair is left out when its client has no room for the charge of one more click.
    """
    first = np.int64(bidders.first_pair[keyword])
    stop = np.int64(bidders.first_pair[keyword + np.uint64(1)])
    slots, column = bidders.values.shape[1], np.uint64(page)
    if slots == 1:
        work.ads[0, column].pair = _best_for_one_slot(bidders, work.offers, first, stop, capped)
    elif slots == 2:
        upper, lower = _best_for_two_slots(bidders, work.offers, first, stop, capped)
        work.ads[0, column].pair, work.ads[1, column].pair = upper, lower
    else:
        _hungarian(bidders, work.offers, work.search, first, stop - first, capped)
        for slot in range(slots):
            candidate = work.search.slots[slot].candidate
            gains = work.search.costs[slot, np.uint64(candidate)] < 0
            work.ads[slot, column].pair = first + candidate if gains else NOBODY


@inlined
def _best_for_one_slot(
    bidders: Bidders, offers: np.ndarray, first: int, stop: int, capped: bool
) -> int:
    leaders = NOBODY, 0.0, NOBODY, 0.0
    for pair in range(first, stop):
        leaders = _enter(leaders, pair, _gain(bidders, offers, pair, 0, capped))
    return leaders[0]


@inlined
def _best_for_two_slots(
    bidders: Bidders, offers: np.ndarray, first: int, stop: int, capped: bool
) -> tuple[int, int]:
    upper_leaders = lower_leaders = NOBODY, 0.0, NOBODY, 0.0
    for pair in range(first, stop):
        upper_leaders = _enter(upper_leaders, pair, _gain(bidders, offers, pair, 0, capped))
        lower_leaders = _enter(lower_leaders, pair, _gain(bidders, offers, pair, 1, capped))
    upper, upper_gain, next_upper, next_upper_gain = upper_leaders
    lower, lower_gain, next_lower, next_lower_gain = lower_leaders
    # One bidder that is best in both slots leaves one of them to that slot's runner-up.
    clash = upper == lower
    keeps_upper = upper_gain + next_lower_gain >= next_upper_gain + lower_gain
    return (
        select(clash & (not keeps_upper), next_upper, upper),
        select(clash & keeps_upper, next_lower, lower),
    )


@inlined
def _enter(leaders: tuple, pair: int, gain: float) -> tuple[int, float, int, float]:
    """The best pair, its gain, the runner-up and its gain, once `pair` has competed with them."""
    best, best_gain, second, second_gain = leaders
    loser, loser_gain = (
        select(gain > best_gain, best, pair),
        select(gain < best_gain, gain, best_gain),
    )
    return (
        select(gain > best_gain, pair, best),
        select(gain > best_gain, gain, best_gain),
        select(loser_gain > second_gain, loser, second),
        select(loser_gain > second_gain, loser_gain, second_gain),
    )


@subroutine
def _hungarian(
    bidders: Bidders, offers: np.ndarray, search: Search, first: int, count: int, capped: bool
) -> None:
    """Give each of `search.slots` a candidate, by shortest augmenting paths: O(slots² x bidders).

    The candidates are the `count` pairs from `first` on, and dummies if there are more slots than
    that. A cost is minus a gain, and never above 0; a slot whose candidate costs 0 stays empty.
    """
    costs, slots, candidates = search
    size = max(count, len(slots))
    for index in range(size):
        candidates[index].price, candidates[index].slot = 0.0, NOBODY
        for slot in range(len(slots)):
            gain = _gain(bidders, offers, first + index, slot, capped) if index < count else 0.0
            costs[slot, index] = -select(gain > 0, gain, 0.0)

    for start in range(len(slots)):
        # Dijkstra's search, from the slot that is being added to the nearest free candidate.
        slots[start].price, slots[start].candidate = 0.0, NOBODY
        for index in range(size):
            candidates[index].distance, candidates[index].settled = np.inf, False
        slot, reach, nearest = start, 0.0, 0
        while slot != NOBODY:
            base, reach = reach - slots[slot].price, np.inf
            for index in range(size):
                candidate = candidates[index]
                if not candidate.settled:
                    length = base + costs[np.uint64(slot), index] - candidate.price
                    if length < candidate.distance:
                        candidate.distance, candidate.came_from = length, slot
                    if candidate.distance < reach:
                        nearest, reach = index, candidate.distance
            candidates[nearest].settled = True
            slot = candidates[nearest].slot

        # Move the prices, so that no reduced cost falls below 0.
        slots[start].price += reach
        for index in range(size):
            candidate = candidates[index]
            if candidate.settled and index != nearest:
                slots[candidate.slot].price += reach - candidate.distance
                candidate.price -= reach - candidate.distance

        # Back along the path, each slot takes the next candidate and gives up its own.
        while nearest != NOBODY:
            slot = candidates[nearest].slot = candidates[nearest].came_from
            slots[slot].candidate, nearest = nearest, slots[slot].candidate
