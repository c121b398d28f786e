"""The simulator's matching on its own, for agents and for analysis."""

from collections.abc import Callable

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import cycle_queries
from ads_gym.sim import tables
from ads_gym.sim.compiling import inlined, kernel
from ads_gym.sim.matching import LARGEST_OFFER, PAIR, ROOM, WEIGHT_SCALE, column, match
from ads_gym.sim.records import NOBODY, Bidders, Workspace


class Matcher:
    """Matches by weights, or with `impressions` by bonuses; both have shape (batch, clients).

    A client whose bonus is minus infinity is never shown. An `ideal` matcher goes by the true click
    rates and by unrounded bids, as the offline programs do.
    """

    def __init__(self, scenario: Scenario, impressions: bool = False, ideal: bool = False) -> None:
        self._scenario, self._impressions = scenario, impressions
        self._idle: list[tuple] = []
        self._pair_clients = np.append(scenario.pairs.clients, scenario.num_clients)
        values = scenario.pairs.ctr * (1 if impressions else scenario.pairs.bids[:, None])
        self._values = np.ascontiguousarray(values)
        self._queries = cycle_queries(scenario)
        bidders = tables.bidder_tables(scenario, impressions)
        self._bidders = tuple(bidders._replace(worth=self._values) if ideal else bidders)

    def pairs(
        self, offers: np.ndarray, keywords: np.ndarray, room: np.ndarray | None = None
    ) -> np.ndarray:
        """(batch, slots): the pair in each slot, or -1. `room` caps the bids, in money units."""
        offers, keywords = self._checked(offers), np.array(keywords, np.int64)
        if (
            keywords.shape != offers.shape[:1]
            or ((keywords < 0) | (keywords > self._scenario.num_keywords)).any()
        ):
            raise ValueError(f"expected one keyword for each row of offers, got {keywords}")
        chosen = np.empty((len(offers), self._scenario.num_slots), np.int64)
        limits = np.zeros((0, 0)) if room is None else self._checked(room).reshape(offers.shape)
        self._run(_choose, offers, keywords, limits, chosen)
        return chosen

    def clients(
        self, offers: np.ndarray, keywords: np.ndarray, room: np.ndarray | None = None
    ) -> np.ndarray:
        """As `pairs`, but as an assignment action."""
        return self._pair_clients[self.pairs(offers, keywords, room)].astype(np.int64)

    def expected(self, offers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each client's mean service, and the mean that it earns, in a cycle of `offers`."""
        offers = self._checked(offers)
        shown, earned = np.zeros_like(offers), np.zeros_like(offers)
        self._run(_expect, offers, self._queries, self._values, shown, earned)
        return shown if self._impressions else earned, earned

    def pairs_if(
        self, offers: np.ndarray, keywords: np.ndarray, movers: np.ndarray, moved: np.ndarray
    ) -> np.ndarray:
        """As `pairs`, for one row of `offers` from which a few clients depart at each keyword.

        `movers` and `moved` have shape (keywords, few): those clients, and what they offer instead.
        """
        offers = self._checked(offers[None])[0]
        keywords, movers = (np.array(each, np.int64, order="C") for each in (keywords, movers))
        moved = np.array(np.broadcast_to(moved, movers.shape), np.float64, order="C")
        if (
            movers.ndim != 2
            or keywords.shape != movers.shape[:1]
            or ((keywords < 0) | (keywords > self._scenario.num_keywords)).any()
            or ((movers < 0) | (movers >= len(offers)) | ~(moved < LARGEST_OFFER)).any()
        ):
            raise ValueError(f"expected clients and finite offers for each keyword, got {movers}")
        chosen = np.empty((len(keywords), self._scenario.num_slots), np.int64)
        self._run(_choose_if, offers, keywords, movers, moved, chosen)
        return chosen

    def served_if(self, offers: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """Each client's mean service in a cycle of `offers`, if it alone offered `moved` instead.

        Only its own keywords are matched again, so the cost grows with the pairs alone.
        """
        pairs = self._scenario.pairs
        movers = pairs.clients[:, None]
        chosen = self.pairs_if(offers, pairs.keywords, movers, moved[movers])
        pair, slot = np.nonzero(chosen == np.arange(len(chosen))[:, None])
        each = 1.0 if self._impressions else self._values[pair, slot]
        service = self._queries[pairs.keywords[pair]] * each
        return np.bincount(pairs.clients[pair], service, len(offers))

    def _run(self, function: Callable[..., None], *arguments: np.ndarray) -> None:
        """Kernels release the GIL, so each call in progress takes a workspace of its own."""
        try:
            work = self._idle.pop()
        except IndexError:
            work = tuple(tables.workspace(Bidders(*self._bidders), self._scenario.num_clients, 1))
        function(self._bidders, work, self._impressions, arguments)
        self._idle.append(work)

    def _checked(self, rows: np.ndarray) -> np.ndarray:
        """Kernels do not check their indexes, and a NaN would derail the matching."""
        rows = np.array(rows, np.float64, order="C")
        if rows.shape[1:] != (self._scenario.num_clients,) or not (rows < LARGEST_OFFER).all():
            raise ValueError(f"expected a finite number for each client, got {rows}")
        return rows


@inlined
def _offer(work: Workspace, impressions: bool, offers: np.ndarray) -> None:
    for client in range(len(offers)):
        _offer_one(work, impressions, client, offers[client])


@inlined
def _offer_one(work: Workspace, impressions: bool, client: int, offer: float) -> None:
    work.offers[0, client] = 1.0 if impressions else offer * WEIGHT_SCALE
    work.offers[1, client] = offer if impressions else 0.0


@kernel
def _choose(bidder_fields: tuple, work_fields: tuple, impressions: bool, arrays: tuple) -> None:
    bidders, work = Bidders(*bidder_fields), Workspace(*work_fields)
    offers, keywords, room, chosen = arrays
    for row in range(len(offers)):
        _offer(work, impressions, offers[row])
        for client in range(room.shape[1]):
            work.flows[ROOM, client] = room[row, client]
        match(bidders, work, keywords[row], 0, len(room) > 0)
        for slot in range(chosen.shape[1]):
            chosen[row, slot] = work.pages[0, column(slot, PAIR)]


@kernel
def _choose_if(bidder_fields: tuple, work_fields: tuple, impressions: bool, arrays: tuple) -> None:
    bidders, work = Bidders(*bidder_fields), Workspace(*work_fields)
    offers, keywords, movers, moved, chosen = arrays
    _offer(work, impressions, offers)
    for row in range(len(keywords)):
        for index in range(movers.shape[1]):
            _offer_one(work, impressions, movers[row, index], moved[row, index])
        match(bidders, work, keywords[row], 0, False)
        for slot in range(chosen.shape[1]):
            chosen[row, slot] = work.pages[0, column(slot, PAIR)]
        for index in range(movers.shape[1]):
            _offer_one(work, impressions, movers[row, index], offers[movers[row, index]])


@kernel
def _expect(bidder_fields: tuple, work_fields: tuple, impressions: bool, arrays: tuple) -> None:
    bidders, work = Bidders(*bidder_fields), Workspace(*work_fields)
    offers, queries, values, shown, earned = arrays
    for row in range(len(offers)):
        _offer(work, impressions, offers[row])
        for keyword in range(len(queries)):
            match(bidders, work, keyword, 0, False)
            for slot in range(values.shape[1]):
                pair = work.pages[0, column(slot, PAIR)]
                if pair != NOBODY:
                    shown[row, bidders.client[pair]] += queries[keyword]
                    earned[row, bidders.client[pair]] += queries[keyword] * values[pair, slot]
