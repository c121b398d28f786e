"""Showing ads to one step's queries and drawing the clicks."""

import numpy as np

from ads_gym.sim import draws
from ads_gym.sim.arrivals import fill_keywords
from ads_gym.sim.compiling import inlined, subroutine
from ads_gym.sim.matching import (
    CHARGES,
    CLICKED,
    KEYWORD,
    OUTCOMES,
    PAIR,
    QUERIES,
    ROOM,
    SHOWN,
    THRESHOLD,
    column,
    match,
)
from ads_gym.sim.records import NOBODY, Arrivals, Bidders, Rules, Workspace

UNSEEN = 2**32 - 1
"""In `Workspace.page_of`: the keyword has no page in this step."""


@inlined
def serve_by_offers(
    bidders: Bidders, arrivals: Arrivals, rules: Rules, work: Workspace, key: np.uint64, step: int
) -> int:
    """Add the step's impressions, clicks and charges to `work.flows`; return its page count.

    Offers are fixed within a step, so each keyword that comes up is matched once.
    """
    query, stop = step * rules.queries_per_step, (step + 1) * rules.queries_per_step
    keywords, pages = len(work.page_of), 0
    # With so few keywords nearly all come up, and each can be its own page without a look-up.
    direct = 2 * keywords <= rules.queries_per_step and not rules.hard
    if direct:
        pages = keywords
        for page in range(pages):
            work.pages[page, KEYWORD] = page
            _lay_out(bidders, work, page)
    while query < stop:
        count, opened = fill_keywords(arrivals, rules, work, key, query, stop), pages
        if not direct:
            pages = _find_pages(work, count, pages)
        if rules.hard:
            _serve_within_budgets(bidders, work, key, query, count, opened, pages)
        else:
            for page in range(opened, pages):
                _lay_out(bidders, work, page)
            _count_clicks(bidders.worth.shape[1], work, key, query, count)
        query += count
    for page in range(pages):
        work.page_of[np.uint64(work.pages[page, KEYWORD])] = UNSEEN
        if not rules.hard:
            _book_page(bidders, work, page)
    return pages


@subroutine
def serve_by_assignment(
    bidders: Bidders,
    arrivals: Arrivals,
    rules: Rules,
    work: Workspace,
    key: np.uint64,
    query: int,
    action: np.ndarray,
) -> int:
    """Show one query the clients that `action` names; return how many had to be left out."""
    fill_keywords(arrivals, rules, work, key, query, query + 1)
    keyword = work.batch[0]
    work.pages[0, KEYWORD], work.pages[0, QUERIES] = keyword, 1
    rejected = 0
    for slot in range(len(action)):
        client = int(action[slot])
        if client == work.flows.shape[1]:
            continue
        pair = _find_pair(bidders, keyword, client)
        if (
            pair != NOBODY
            and not work.flows[SHOWN, client]
            and may_show(bidders, pair, slot, work.flows[ROOM, client])
        ):
            _show(bidders, work, key, query, slot, pair)
        else:
            rejected += 1
    return rejected


@subroutine
def step_luck(bidders: Bidders, rules: Rules, work: Workspace, pages: int) -> float:
    """The luck of the step that has just been served; see `Simulator.measure_luck`."""
    luck, weights = work.luck[0], bidders.luck_weights
    work.luck[0] = 0.0
    for page in range(pages):
        row = work.pages[page]
        luck += weights[len(bidders.bid) + row[KEYWORD]] * row[QUERIES]
        for slot in range(0 if rules.hard or rules.assigns else bidders.worth.shape[1]):
            pair = row[column(slot, PAIR)]
            if pair != NOBODY:
                clicks = row[column(slot, OUTCOMES + 1)] + row[column(slot & ~1, OUTCOMES + 3)]
                chance = bidders.click_below[pair, slot] / draws.CLICK_RESOLUTION
                luck += weights[pair] * (clicks - row[QUERIES] * chance)
    return luck


@inlined
def may_show(bidders: Bidders, pair: int, slot: int, room: int) -> bool:
    return bidders.click_below[pair, slot] > 0 and bidders.bid[pair] <= room


@inlined
def _find_pair(bidders: Bidders, keyword: int, client: int) -> int:
    for pair in range(np.int64(bidders.first_pair[keyword]), bidders.first_pair[keyword + 1]):
        if bidders.client[pair] == client:
            return pair
    return NOBODY


@inlined
def _find_pages(work: Workspace, count: int, pages: int) -> int:
    """Turn the batch's keywords into pages, opening one for each that is new in this step."""
    for index in range(count):
        keyword = work.batch[index]
        page = work.page_of[keyword]
        if page == UNSEEN:
            page = work.page_of[keyword] = np.uint32(pages)
            work.pages[page, KEYWORD], work.pages[page, QUERIES] = keyword, 0
            pages += 1
        work.batch[index] = page
    return pages


@inlined
def _lay_out(bidders: Bidders, work: Workspace, page: int) -> None:
    match(bidders, work, work.pages[page, KEYWORD], page, False)
    for slot in range(bidders.worth.shape[1]):
        pair = work.pages[page, column(slot, PAIR)]
        threshold = 0 if pair == NOBODY else bidders.click_below[np.uint64(pair), slot]
        work.pages[page, column(slot, THRESHOLD)] = threshold
        for outcome in range(4):
            work.pages[page, column(slot & ~1, OUTCOMES + outcome)] = 0


@inlined
def _count_clicks(slots: int, work: Workspace, key: np.uint64, first: int, count: int) -> None:
    """A couple of slots at a time; with an odd number, the spare one has a threshold of 0."""
    pages = work.pages
    for couple in range((slots + 1) >> 1):
        slot = 2 * couple
        draws.fill(work.bits, draws.bits(key, draws.CLICKS + couple), first, count)
        for index in range(count):
            page = work.batch[index]
            upper, lower = draws.halves(work.bits[index])
            upper_click = upper < pages[page, column(slot, THRESHOLD)]
            lower_click = lower < pages[page, column(slot + 1, THRESHOLD)]
            pages[page, column(slot, OUTCOMES + upper_click + 2 * lower_click)] += 1


@inlined
def _book_page(bidders: Bidders, work: Workspace, page: int) -> None:
    row, queries = work.pages[page], 0
    for outcome in range(4):
        queries += row[column(0, OUTCOMES + outcome)]
    row[QUERIES] = queries
    for slot in range(bidders.worth.shape[1]):
        pair = row[column(slot, PAIR)]
        if pair != NOBODY:
            client = bidders.client[np.uint64(pair)]
            clicks = row[column(slot, OUTCOMES + 1)] + row[column(slot & ~1, OUTCOMES + 3)]
            work.flows[SHOWN, client] += queries
            work.flows[CLICKED, client] += clicks
            work.flows[CHARGES, client] += clicks * bidders.bid[np.uint64(pair)]


@subroutine
def _serve_within_budgets(
    bidders: Bidders,
    work: Workspace,
    key: np.uint64,
    first: int,
    count: int,
    opened: int,
    pages: int,
) -> None:
    """Query by query. A page stays the best until one of its own ads can no longer be paid for."""
    slots = bidders.worth.shape[1]
    for index in range(count):
        page = np.int64(work.batch[index])
        work.pages[page, QUERIES] += 1
        stale = opened < pages and page == opened
        if stale:
            opened += 1
        else:
            for slot in range(slots):
                pair = work.pages[page, column(slot, PAIR)]
                if pair != NOBODY and bidders.bid[pair] > work.flows[ROOM, bidders.client[pair]]:
                    stale = True
        if stale:
            match(bidders, work, work.pages[page, KEYWORD], page, True)
        for slot in range(slots):
            pair = work.pages[page, column(slot, PAIR)]
            if pair != NOBODY:
                _show(bidders, work, key, first + index, slot, pair)


@inlined
def _show(
    bidders: Bidders, work: Workspace, key: np.uint64, query: int, slot: int, pair: int
) -> None:
    client = bidders.client[pair]
    upper, lower = draws.halves(draws.bits(draws.bits(key, draws.CLICKS + slot // 2), query))
    work.flows[SHOWN, client] += 1
    clicked = (lower if slot % 2 else upper) < bidders.click_below[pair, slot]
    if len(bidders.luck_weights):
        chance = bidders.click_below[pair, slot] / draws.CLICK_RESOLUTION
        work.luck[0] += bidders.luck_weights[pair] * (clicked - chance)
    if clicked:
        work.flows[CLICKED, client] += 1
        work.flows[CHARGES, client] += bidders.bid[pair]
        work.flows[ROOM, client] -= bidders.bid[pair]
