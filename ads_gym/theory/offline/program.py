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
    """A program's variables, with an entry for each in the first four arrays, and their capacity.

    Where short-term clients may be away, a placement has a variable for each presence pattern.
    """

    pair: np.ndarray
    slot: np.ndarray
    client: np.ndarray
    ctr: np.ndarray
    capacity_rows: sparse.csr_array
    capacity: np.ndarray
    """A plan x must keep to `capacity_rows` @ x ≤ `capacity`."""
    num_clients: int

    def by_client(self, amounts: Any = 1.0) -> sparse.csr_array:
        """Return the matrix that sums `amounts` x placements for each client."""
        return _summing(self.client, self.num_clients, amounts)


def require_solvable(scenario: Scenario) -> None:
    """Raise `TooLargeError` if the market has too many placements for a linear program."""
    _require_few(int(np.count_nonzero(scenario.pairs.ctr)))


def placements(
    scenario: Scenario, queries: np.ndarray | None = None, *, any_slot: bool = False
) -> Placements:
    """Return the variables and capacity constraints of a market's programs.

    `queries` is how often each keyword comes; by default, its mean in one cycle.

    `any_slot` is for programs that only count impressions. Where every ad may take every slot,
    the top slot then stands for all of them, which makes the program far easier.
    """
    require_solvable(scenario)
    pairs = scenario.pairs
    queries = cycle_queries(scenario) if queries is None else queries
    entry_pattern, entry_pair, pattern_queries = _presence_patterns(scenario, queries)
    pooled = any_slot and pairs.ctr.all()
    entry, slot = np.nonzero(pairs.ctr[entry_pair, : 1 if pooled else None])
    pair, slots = entry_pair[entry], scenario.num_slots
    # Each slot of each pattern is filled at most once a query.
    seats, seat = np.unique(entry_pattern[entry] * slots + slot, return_inverse=True)
    rows = [_summing(seat, len(seats))]
    capacity = [pattern_queries[seats // slots] * (slots if pooled else 1)]
    if slots > 1:  # and each client is on a page at most once
        rows.append(_summing(entry, len(entry_pair)))
        capacity.append(pattern_queries[entry_pattern])
    return Placements(
        pair=pair,
        slot=slot,
        client=pairs.clients[pair],
        ctr=pairs.ctr[pair, slot],
        capacity_rows=sparse.vstack(rows, format="csr"),
        capacity=np.concatenate(capacity),
        num_clients=scenario.num_clients,
    )


def least_shortfall(where: Placements, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the most of `needed` that can be served, and a mask of the clients crowded out."""
    rows, limits = [where.by_client(), where.capacity_rows], [needed, where.capacity]
    shown, prices = maximise(np.ones(len(where.pair)), rows, limits)
    # A client is crowded out when asking for more would get it nothing.
    crowded = (prices[: len(needed)] < 0.5) & (needed > 0)
    return np.minimum(rows[0] @ shown, needed), crowded


def absence_chances(scenario: Scenario) -> np.ndarray:
    """Return each client's chance of having no member in a cycle; 0 for a long-term client."""
    chances = np.zeros(scenario.num_clients)
    for kind in scenario.short_term:
        chances[kind.client] = kind.count_probabilities[0]
    return chances


def _presence_patterns(scenario: Scenario, queries: np.ndarray) -> tuple[np.ndarray, ...]:
    """A presence pattern is a keyword together with the set of its bidders who are present.

    It has an entry for each of them. Returns the pattern and the pair of each entry, and the
    number of queries that each pattern gets.
    """
    pairs, absence = scenario.pairs, absence_chances(scenario)
    if not absence.any():
        asked = np.flatnonzero(queries[pairs.keywords] > 0)
        return pairs.keywords[asked].astype(np.int64), asked, queries

    may_be_away = absence[pairs.clients] > 0
    doublings = np.bincount(pairs.keywords, may_be_away, scenario.num_keywords).clip(max=60)
    _require_few(int(2 ** doublings[pairs.keywords] @ np.count_nonzero(pairs.ctr, axis=1)))
    first = first_pairs(scenario)
    entry_pattern, entry_pair, pattern_queries = [], [], [0.0]
    for keyword in range(scenario.num_keywords):
        own = np.arange(first[keyword], first[keyword + 1])
        visitors, regulars = own[may_be_away[own]], own[~may_be_away[own]]
        away = absence[pairs.clients[visitors]]
        for bits in range(2 ** len(visitors)):
            present = (bits >> np.arange(len(visitors))) % 2 == 1
            entry_pair += [*regulars, *visitors[present]]
            entry_pattern += [len(pattern_queries)] * (len(regulars) + present.sum())
            pattern_queries.append(queries[keyword] * np.where(present, 1 - away, away).prod())
    return (
        np.array(entry_pattern, np.int64),
        np.array(entry_pair, np.int64),
        np.array(pattern_queries),
    )


def _require_few(count: int) -> None:
    if count > MOST_PLACEMENTS:
        raise TooLargeError(
            f"the offline optimum has {count:,} placements to solve for, "
            f"past the limit of {MOST_PLACEMENTS:,}"
        )


def _summing(groups: np.ndarray, num_groups: int, amounts: Any = 1.0) -> sparse.csr_array:
    """The matrix that sums `amounts` x variables within each group."""
    entries = np.broadcast_to(amounts, groups.shape), (groups, np.arange(len(groups)))
    return sparse.csr_array(entries, shape=(num_groups, len(groups)))
