"""The constraints that every offline program shares: who can be shown where, and how often.

The variables are mean placements per cycle, one for each (pair, slot). For each keyword, no slot
and no client can be used more often than the keyword comes. By Birkhoff's theorem these are
exactly the means of lotteries over matchings, so no list of matchings is needed. Rates that
change by period enter through their mean: averaging a plan over the periods keeps it feasible.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ads_gym.errors import TooLargeError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import cycle_queries, first_pairs
from ads_gym.theory.offline.solver import maximise

MOST_PLACEMENTS = 300_000


@dataclass(frozen=True)
class Placements:
    pair: np.ndarray
    slot: np.ndarray
    client: np.ndarray
    ctr: np.ndarray
    bid: np.ndarray
    capacity_rows: sparse.csr_array
    capacity: np.ndarray
    num_clients: int

    def by_client(self, values: Any = 1.0) -> sparse.csr_array:
        """The matrix that sums `values` x placements for each client."""
        return _summing(self.client, self.num_clients, values)


def require_solvable(scenario: Scenario) -> None:
    _require_few(int(np.count_nonzero(scenario.pairs.ctr)))


def placements(
    scenario: Scenario, queries: np.ndarray | None = None, *, any_slot: bool = False
) -> Placements:
    """`queries` is how often each keyword comes; by default, its mean in one cycle.

    `any_slot` is for programs that only count impressions. Where every ad may take every slot,
    the top slot then stands for all of them, which makes the program far easier.
    """
    require_solvable(scenario)
    pairs = scenario.pairs
    queries = cycle_queries(scenario) if queries is None else queries
    auction, entrant, auction_queries = _auctions(scenario, queries)
    pooled = any_slot and pairs.ctr.all()
    entry, slot = np.nonzero(pairs.ctr[entrant, : 1 if pooled else None])
    pair = entrant[entry]
    seats, seat = np.unique(auction[entry] * scenario.num_slots + slot, return_inverse=True)
    rows = [_summing(seat, len(seats))]
    capacity = [
        auction_queries[seats // scenario.num_slots] * (scenario.num_slots if pooled else 1)
    ]
    if scenario.num_slots > 1:
        rows.append(_summing(entry, len(entrant)))
        capacity.append(auction_queries[auction])
    return Placements(
        pair=pair,
        slot=slot,
        client=pairs.clients[pair],
        ctr=pairs.ctr[pair, slot],
        bid=pairs.bids[pair],
        capacity_rows=sparse.vstack(rows, format="csr"),
        capacity=np.concatenate(capacity),
        num_clients=scenario.num_clients,
    )


def least_shortfall(where: Placements, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most of `needed` that can be served, and a mask of those who together ask for more."""
    rows, limits = [where.by_client(), where.capacity_rows], [needed, where.capacity]
    shown, prices = maximise(np.ones(len(where.pair)), rows, limits)
    # A client is crowded out when asking for more would get it nothing.
    crowded = (prices[: len(needed)] < 0.5) & (needed > 0)
    return np.minimum(rows[0] @ shown, needed), crowded


def _auctions(scenario: Scenario, queries: np.ndarray) -> tuple[np.ndarray, ...]:
    """An auction is a keyword together with a choice of which of its bidders are present.

    Returns the auction and the pair of each entry, and how often each auction is held.
    """
    pairs = scenario.pairs
    away = np.zeros(scenario.num_clients)
    for kind in scenario.short_term:
        away[kind.client] = kind.count_probabilities[0]
    if not away.any():
        asked = np.flatnonzero(queries[pairs.keywords] > 0)
        return pairs.keywords[asked].astype(np.int64), asked, queries

    unsure = away[pairs.clients] > 0
    doublings = np.bincount(pairs.keywords, unsure, scenario.num_keywords).clip(max=60)
    _require_few(int(2 ** doublings[pairs.keywords] @ np.count_nonzero(pairs.ctr, axis=1)))
    first = first_pairs(scenario)
    auction, entrant, held = [], [], [0.0]
    for keyword in range(scenario.num_keywords):
        own = np.arange(first[keyword], first[keyword + 1])
        movers, stayers = own[unsure[own]], own[~unsure[own]]
        absence = away[pairs.clients[movers]]
        for pattern in range(2 ** len(movers)):
            present = (pattern >> np.arange(len(movers))) % 2 == 1
            entrant += [*stayers, *movers[present]]
            auction += [len(held)] * (len(stayers) + present.sum())
            held.append(queries[keyword] * np.where(present, 1 - absence, absence).prod())
    return np.array(auction, np.int64), np.array(entrant, np.int64), np.array(held)


def _require_few(count: int) -> None:
    if count > MOST_PLACEMENTS:
        raise TooLargeError(
            f"the offline optimum has {count:,} placements to solve for, "
            f"past the limit of {MOST_PLACEMENTS:,}"
        )


def _summing(groups: np.ndarray, num_groups: int, values: Any = 1.0) -> sparse.csr_array:
    entries = np.broadcast_to(values, groups.shape), (groups, np.arange(len(groups)))
    return sparse.csr_array(entries, shape=(num_groups, len(groups)))
