"""Exact maximum-weight matching of one keyword's bidders to the page slots.

Only placements with a positive gain are used. With one slot, ties go to the lowest client.
"""

import numpy as np

from ads_gym.sim.compiling import inlined, subroutine
from ads_gym.sim.records import NOBODY, Bidders, Workspace

WEIGHT_SCALE = 2.0**600
"""Weights are multiplied by this, so that even the least of them gives no gain that underflows.
Such a weight would show its client for some keywords and not for others. A power of 2 changes no
rounding, and so no other matching."""
LARGEST_OFFER = 1e90
"""Past this, a gain could overflow."""

SHOWN, CLICKED, CHARGES, ROOM = range(4)
"""Rows of `Workspace.flows`."""
KEYWORD, QUERIES, FIRST_SLOT = range(3)
PAIR, THRESHOLD, OUTCOMES, COUPLE_WIDTH = 0, 2, 4, 8
"""A page has its keyword and its number of queries. Then, for each couple of slots: their pairs,
their click thresholds, and how many queries clicked neither, the first, the second and both."""


@inlined
def column(slot: int, field: int) -> np.uint64:
    return np.uint64(FIRST_SLOT + COUPLE_WIDTH * (slot >> 1) + field + (slot & 1))


@inlined
def gain(bidders: Bidders, work: Workspace, pair: int, slot: int, hard: bool) -> float:
    row = np.uint64(pair)
    client, worth = bidders.client[row], bidders.worth[row, np.uint64(slot)]
    if hard and bidders.bid[row] > work.flows[ROOM, client]:
        return 0.0
    offered = worth * work.offers[0, client] + work.offers[1, client]
    return offered if worth > 0 else 0.0


@inlined
def match(bidders: Bidders, work: Workspace, keyword: int, page: int, hard: bool) -> None:
    """Write the best pair for each slot into `page`."""
    first = np.int64(bidders.first_pair[np.uint64(keyword)])
    stop = np.int64(bidders.first_pair[np.uint64(keyword + 1)])
    slots = bidders.worth.shape[1]
    if slots == 1:
        work.pages[page, column(0, PAIR)] = _two_best(bidders, work, first, stop, 0, hard)[0]
    elif slots == 2:
        top, top_gain, next_top, next_top_gain = _two_best(bidders, work, first, stop, 0, hard)
        low, low_gain, next_low, next_low_gain = _two_best(bidders, work, first, stop, 1, hard)
        # One bidder that is best in both slots leaves one of them to that slot's runner-up.
        clash = top == low
        keeps_top = top_gain + next_low_gain >= next_top_gain + low_gain
        work.pages[page, column(0, PAIR)] = next_top if clash & (not keeps_top) else top
        work.pages[page, column(1, PAIR)] = next_low if clash & keeps_top else low
    else:
        _hungarian(bidders, work, first, stop - first, page, hard)


@inlined
def _two_best(
    bidders: Bidders, work: Workspace, first: int, stop: int, slot: int, hard: bool
) -> tuple[int, float, int, float]:
    best, best_gain, second, second_gain = NOBODY, 0.0, NOBODY, 0.0
    for pair in range(first, stop):
        # Written as selections: branches on random gains would be mispredicted.
        offered = gain(bidders, work, pair, slot, hard)
        leads = offered > best_gain
        loser, loser_gain = (best if leads else pair), min(offered, best_gain)
        second = loser if loser_gain > second_gain else second
        second_gain = max(second_gain, loser_gain)
        best = pair if leads else best
        best_gain = max(best_gain, offered)
    return best, best_gain, second, second_gain


@subroutine
def _hungarian(
    bidders: Bidders, work: Workspace, first: int, count: int, page: int, hard: bool
) -> None:
    """Shortest augmenting paths, one for each slot, in O(slots² x bidders).

    A loss is minus a gain, and never above 0. Spare seats make up for too few bidders, so every
    slot gets a seat; a seat with no gain means an empty slot.
    """
    slots = bidders.worth.shape[1]
    seats = max(count, slots)
    costs, links = work.costs, work.links
    seat_price, slot_price, distance = slots, slots + 1, slots + 2
    holder, came_from, settled, seat_of = 0, 1, 2, 3
    for seat in range(seats):
        for slot in range(slots):
            offered = gain(bidders, work, first + seat, slot, hard) if seat < count else 0.0
            costs[slot, seat] = -max(offered, 0.0)
        costs[seat_price, seat] = costs[slot_price, seat] = 0.0
        links[holder, seat] = links[seat_of, seat] = NOBODY

    for start in range(slots):
        for seat in range(seats):
            costs[distance, seat] = np.inf
            links[settled, seat] = 0
        slot, reach, nearest = start, 0.0, 0
        while slot != NOBODY:
            base, reach = reach - costs[slot_price, slot], np.inf
            for seat in range(seats):
                if not links[settled, seat]:
                    length = base + costs[slot, seat] - costs[seat_price, seat]
                    if length < costs[distance, seat]:
                        costs[distance, seat] = length
                        links[came_from, seat] = slot
                    if costs[distance, seat] < reach:
                        nearest, reach = seat, costs[distance, seat]
            links[settled, nearest] = 1
            slot = links[holder, nearest]

        costs[slot_price, start] += reach
        for seat in range(seats):
            if links[settled, seat] and seat != nearest:
                costs[slot_price, links[holder, seat]] += reach - costs[distance, seat]
                costs[seat_price, seat] -= reach - costs[distance, seat]
        while nearest != NOBODY:
            slot = links[came_from, nearest]
            links[holder, nearest] = slot
            links[seat_of, slot], nearest = nearest, links[seat_of, slot]

    for slot in range(slots):
        seat = links[seat_of, slot]
        work.pages[page, column(slot, PAIR)] = first + seat if costs[slot, seat] < 0 else NOBODY
