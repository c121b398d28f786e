"""Showing ads to one step's queries, and drawing the clicks. Results go to `work.deliveries`."""

import numpy as np

from ads_gym.sim import draws
from ads_gym.sim.arrivals import fill_keywords, keyword_of
from ads_gym.sim.compiling import inlined, subroutine
from ads_gym.sim.matching import match
from ads_gym.sim.records import NOBODY, Arrivals, Bidders, Rules, Workspace

NO_PAGE = 2**32 - 1
"""In `Workspace.page_of`: the keyword has not come up in this step."""
_NEITHER, _UPPER_ONLY, _LOWER_ONLY, _BOTH = range(4)
"""The order of a page's entries in `Workspace.click_patterns`."""


@inlined
def serve_by_offers(
    bidders: Bidders, arrivals: Arrivals, rules: Rules, work: Workspace, key: np.uint64, step: int
) -> int:
    """Show each of the step's queries its best matching; return the number of pages."""
    first, slots = step * rules.queries_per_step, bidders.values.shape[1]
    if rules.caps_spend:
        return _serve_within_budgets(bidders, arrivals, rules, work, key, first)
    if slots == 2:  # as a constant, so that the loops over the usual page's slots are unrolled
        return _serve_in_bulk(bidders, arrivals, rules, work, key, first, 2)
    return _serve_in_bulk(bidders, arrivals, rules, work, key, first, slots)


@inlined
def _serve_in_bulk(
    bidders: Bidders,
    arrivals: Arrivals,
    rules: Rules,
    work: Workspace,
    key: np.uint64,
    query: int,
    slots: int,
) -> int:
    """Offers are fixed within a step, so each keyword that comes up is matched once.

    Its queries and their clicks are then only counted, and are booked together at the end.
    """
    stop, keywords, pages = query + rules.queries_per_step, len(work.page_of), 0
    # With so few keywords nearly all come up, and page k can be keyword k's without a look-up.
    pages_are_keywords = 2 * keywords <= rules.queries_per_step
    while query < stop:
        count, first_new_page = fill_keywords(arrivals, rules, work, key, query, stop), pages
        pages = keywords if pages_are_keywords else _find_pages(work, count, pages)
        for page in range(first_new_page, pages):
            if pages_are_keywords:
                work.pages[np.uint64(page)].keyword = page
            _prepare_page(bidders, work, np.uint64(page), slots)
        _count_clicks(work, key, query, count, slots)
        query += count
    for page in range(pages):
        _book_page(bidders, work, page, slots)
    if not pages_are_keywords:
        _forget_pages(work, pages)
    return pages


@inlined
def _find_pages(work: Workspace, count: int, pages: int) -> int:
    """Turn the batch's keywords into pages, adding one for each new keyword; return the total."""
    for index in range(count):
        keyword = work.batch[index]
        page = work.page_of[keyword]
        if page == NO_PAGE:
            page = work.page_of[keyword] = np.uint32(pages)
            work.pages[page].keyword, work.pages[page].queries = keyword, 0
            pages += 1
        work.batch[index] = page
    return pages


@inlined
def _forget_pages(work: Workspace, pages: int) -> None:
    for page in range(pages):
        work.page_of[work.pages[page].keyword] = NO_PAGE


@inlined
def _prepare_page(bidders: Bidders, work: Workspace, page: np.uint64, slots: int) -> None:
    """Choose the page's ads, and clear its counts of clicks."""
    match(bidders, work, work.pages[page].keyword, np.int64(page), False)
    for slot in range(slots):
        ad = work.ads[slot, page]
        ad.click_below = 0 if ad.pair == NOBODY else bidders.click_below[np.uint64(ad.pair), slot]
    for couple in range((slots + 1) >> 1):
        for pattern in range(4):
            work.click_patterns[couple, _entry(np.int64(page), pattern)] = 0


@inlined
def _count_clicks(
    work: Workspace, key: np.uint64, first_query: int, count: int, slots: int
) -> None:
    """Draw the batch's clicks. Two slots share one draw, and one increment counts them both."""
    for couple in range((slots + 1) >> 1):
        uppers, lowers = work.ads[2 * couple], work.ads[2 * couple + 1]
        patterns = work.click_patterns[couple]
        draws.fill(work.draws, draws.bits(key, draws.CLICKS + couple), first_query, count)
        for index in range(count):
            page = work.batch[index]
            upper_draw, lower_draw = draws.halves(work.draws[index])
            upper_click = upper_draw < uppers[page].click_below
            lower_click = lower_draw < lowers[page].click_below
            pattern = _UPPER_ONLY * upper_click + _LOWER_ONLY * lower_click
            patterns[_entry(np.int64(page), pattern)] += 1


@inlined
def _book_page(bidders: Bidders, work: Workspace, page: int, slots: int) -> None:
    patterns, queries = work.click_patterns, 0
    for pattern in range(4):
        queries += patterns[0, _entry(page, pattern)]
    work.pages[page].queries = queries
    for slot in range(slots):
        pair, couple = work.ads[slot, page].pair, slot >> 1
        if pair != NOBODY:
            alone = _LOWER_ONLY if slot & 1 else _UPPER_ONLY
            clicks = patterns[couple, _entry(page, alone)] + patterns[couple, _entry(page, _BOTH)]
            _deliver(bidders, work, pair, slot, queries, clicks)


@inlined
def _entry(page: int, pattern: int) -> np.uint64:
    return np.uint64(4 * page + pattern)


@inlined
def _deliver(
    bidders: Bidders, work: Workspace, pair: int, slot: int, impressions: int, clicks: int
) -> None:
    """Book some impressions of one placement, and their clicks."""
    row = np.uint64(pair)
    terms = bidders.pairs[row]
    delivery = work.deliveries[terms.client]
    delivery.impressions += impressions
    delivery.clicks += clicks
    delivery.charges += clicks * terms.charge
    if len(bidders.click_values):
        delivery.value += clicks * bidders.click_values[row]
    if len(bidders.luck_weights):
        chance = bidders.click_below[row, slot] / draws.CLICK_RESOLUTION
        delivery.luck += bidders.luck_weights[row] * (clicks - impressions * chance)


@subroutine
def _serve_within_budgets(
    bidders: Bidders, arrivals: Arrivals, rules: Rules, work: Workspace, key: np.uint64, query: int
) -> int:
    """Serve query by query, since a budget can run out at any click.

    A page stays the best until one of its own ads can no longer be paid for, and is then matched
    again.
    """
    stop, slots, pages = query + rules.queries_per_step, bidders.values.shape[1], 0
    while query < stop:
        count, next_new_page = fill_keywords(arrivals, rules, work, key, query, stop), pages
        pages = _find_pages(work, count, pages)
        for index in range(count):
            page = work.batch[index]
            work.pages[page].queries += 1
            is_new = page == next_new_page  # pages are numbered as they first come up
            next_new_page += is_new
            if is_new or not _can_be_paid_for(bidders, work, page, slots):
                match(bidders, work, work.pages[page].keyword, np.int64(page), True)
            for slot in range(slots):
                pair = work.ads[slot, page].pair
                if pair != NOBODY:
                    _show(bidders, work, key, query + index, slot, pair)
        query += count
    _forget_pages(work, pages)
    return pages


@inlined
def _can_be_paid_for(bidders: Bidders, work: Workspace, page: int, slots: int) -> bool:
    for slot in range(slots):
        pair = work.ads[slot, page].pair
        if pair != NOBODY:
            terms = bidders.pairs[np.uint64(pair)]
            if terms.charge > work.offers[terms.client].room:
                return False
    return True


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
    keyword = keyword_of(arrivals, rules, work, key, query)
    work.pages[0].keyword, work.pages[0].queries = keyword, 1
    nobody, rejected = len(work.offers), 0
    for slot in range(len(action)):
        client = int(action[slot])
        if client == nobody:
            continue
        pair = _find_pair(bidders, keyword, client)
        if (
            pair != NOBODY
            and not work.deliveries[client].impressions
            and may_show(bidders, pair, slot, work.offers[client].room)
        ):
            _show(bidders, work, key, query, slot, pair)
        else:
            rejected += 1
    return rejected


@inlined
def may_show(bidders: Bidders, pair: int, slot: int, room: int) -> bool:
    """Whether the pair is eligible for the slot, and its client has `room` for a click."""
    return bidders.click_below[pair, slot] > 0 and bidders.pairs[pair].charge <= room


@inlined
def _find_pair(bidders: Bidders, keyword: int, client: int) -> int:
    for pair in range(np.int64(bidders.first_pair[keyword]), bidders.first_pair[keyword + 1]):
        if np.int64(bidders.pairs[pair].client) == client:
            return pair
    return NOBODY


@inlined
def _show(
    bidders: Bidders, work: Workspace, key: np.uint64, query: int, slot: int, pair: int
) -> None:
    """Show one ad to one query. Its click is the one that `_count_clicks` would draw."""
    upper, lower = draws.halves(draws.bits(draws.bits(key, draws.CLICKS + (slot >> 1)), query))
    clicks = np.int64((lower if slot & 1 else upper) < bidders.click_below[np.uint64(pair), slot])
    _deliver(bidders, work, pair, slot, 1, clicks)
    terms = bidders.pairs[np.uint64(pair)]
    work.offers[terms.client].room -= clicks * terms.charge


@inlined
def step_luck(bidders: Bidders, work: Workspace, pages: int) -> float:
    """Return the noise term of the step just served, which `Simulator.measure_luck` defines."""
    keyword_weights, luck = bidders.luck_weights[len(bidders.pairs) :], 0.0
    for page in range(pages):
        luck += keyword_weights[work.pages[page].keyword] * work.pages[page].queries
    for client in range(len(work.deliveries)):
        luck += work.deliveries[client].luck
    return luck
