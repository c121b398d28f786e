"""The simulator's matching on its own, for agents and for analysis."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import cycle_queries
from ads_gym.sim import tables
from ads_gym.sim.compiling import bound, inlined, kernel
from ads_gym.sim.matching import LARGEST_OFFER, match, set_offer
from ads_gym.sim.model import IMPRESSIONS, REVENUE, Model
from ads_gym.sim.records import NOBODY, Bidders, Workspace


class Matcher:
    """Matches ads to slots by a `model`'s offers, which have shape (batch, clients).

    Without a `model`, `impressions` chooses between the paper's two. A client whose offer is minus
    infinity is never shown. An `ideal` matcher goes by the true click rates and values, and by
    unrounded bids, as the offline programs do.
    """

    def __init__(
        self,
        scenario: Scenario,
        impressions: bool = False,
        ideal: bool = False,
        *,
        model: Model | None = None,
    ) -> None:
        model = model or (IMPRESSIONS if impressions else REVENUE)
        self._scenario, self._offers_are_bonuses = scenario, model.offers_are_bonuses
        self._idle_workspaces: list[Workspace] = []
        self._pair_clients = np.append(scenario.pairs.clients, scenario.num_clients)
        self._values = self._usages = np.ascontiguousarray(model.placement_values(scenario))
        if not model.value_is_charge:
            self._usages = np.ascontiguousarray(model.placement_usages(scenario))
        self._queries = np.array(cycle_queries(scenario), np.float64)
        self._bidders = tables.bidder_tables(scenario, model)
        if ideal:
            self._bidders = self._bidders._replace(values=self._values, usages=self._usages)

    def __getstate__(self) -> dict[str, Any]:
        # A workspace could come back from a pickle read-only.
        return vars(self) | {"_idle_workspaces": []}

    def pairs(
        self, offers: np.ndarray, keywords: np.ndarray, room: np.ndarray | None = None
    ) -> np.ndarray:
        """(batch, slots): the pair in each slot, or -1. `room` caps the charges, in money units."""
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
        served, earned = np.zeros_like(offers), np.zeros_like(offers)
        self._run(_expect, offers, self._queries, self._values, self._usages, served, earned)
        return served, earned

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
        service = self._queries[pairs.keywords[pair]] * self._usages[pair, slot]
        return np.bincount(pairs.clients[pair], service, len(offers))

    def _run(self, function: Callable[..., None], *arguments: np.ndarray) -> None:
        """Kernels release the GIL, so each call in progress takes a workspace of its own."""
        try:
            work = self._idle_workspaces.pop()
        except IndexError:
            work = tables.workspace(self._bidders, self._scenario.num_clients, 1)
        function(self._bidders, work, self._offers_are_bonuses, *arguments)
        self._idle_workspaces.append(work)

    def _checked(self, rows: np.ndarray) -> np.ndarray:
        """Kernels do not check their indexes, and a NaN would derail the matching."""
        rows = np.array(rows, np.float64, order="C")
        if rows.shape[1:] != (self._scenario.num_clients,) or not (rows < LARGEST_OFFER).all():
            raise ValueError(f"expected a finite number for each client, got {rows}")
        return rows


@inlined
def _set_offer(work: Workspace, bonuses: bool, client: int, offer: float) -> None:
    # Minus infinity times a usage of 0 would be NaN.
    set_offer(work.offers[client], bonuses, max(offer, -LARGEST_OFFER))


@bound
@kernel
def _choose(
    bidders: Bidders,
    work: Workspace,
    bonuses: bool,
    offers: np.ndarray,
    keywords: np.ndarray,
    room: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """The kernel of `Matcher.pairs`. `room` is empty where nothing caps the charges."""
    for row in range(len(offers)):
        for client in range(offers.shape[1]):
            _set_offer(work, bonuses, client, offers[row, client])
        for client in range(room.shape[1]):
            work.offers[client].room = room[row, client]
        match(bidders, work, np.uint64(keywords[row]), 0, len(room) > 0)
        for slot in range(chosen.shape[1]):
            chosen[row, slot] = work.ads[slot, 0].pair


@bound
@kernel
def _choose_if(
    bidders: Bidders,
    work: Workspace,
    bonuses: bool,
    offers: np.ndarray,
    keywords: np.ndarray,
    movers: np.ndarray,
    moved: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """The kernel of `Matcher.pairs_if`."""
    for client in range(len(offers)):
        _set_offer(work, bonuses, client, offers[client])
    for row in range(len(keywords)):
        for index in range(movers.shape[1]):
            _set_offer(work, bonuses, movers[row, index], moved[row, index])
        match(bidders, work, np.uint64(keywords[row]), 0, False)
        for slot in range(chosen.shape[1]):
            chosen[row, slot] = work.ads[slot, 0].pair
        for index in range(movers.shape[1]):
            _set_offer(work, bonuses, movers[row, index], offers[movers[row, index]])


@bound
@kernel
def _expect(
    bidders: Bidders,
    work: Workspace,
    bonuses: bool,
    offers: np.ndarray,
    queries: np.ndarray,
    true_values: np.ndarray,
    true_usages: np.ndarray,
    served: np.ndarray,
    earned: np.ndarray,
) -> None:
    """The kernel of `Matcher.expected`. `queries` is each keyword's mean number in a cycle."""
    for row in range(len(offers)):
        for client in range(offers.shape[1]):
            _set_offer(work, bonuses, client, offers[row, client])
        for keyword in range(len(queries)):
            match(bidders, work, np.uint64(keyword), 0, False)
            for slot in range(true_values.shape[1]):
                pair = work.ads[slot, 0].pair
                if pair != NOBODY:
                    owner = bidders.pairs[pair].client
                    served[row, owner] += queries[keyword] * true_usages[pair, slot]
                    earned[row, owner] += queries[keyword] * true_values[pair, slot]
