"""The eligible (keyword, client) pairs: the only part of a market's tables that is stored.

Most clients bid on few keywords, so a table such as `ctr` is kept sparse, with one row a pair.
"""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, get_type_hints

import numpy as np

from ads_gym._checks import first_entry, indexes, numbers, require_shape
from ads_gym._limits import require_within
from ads_gym.errors import InputError


class TableKind(NamedTuple):
    """The shape and the range of one of a market's tables."""

    by_slot: bool
    """Whether a pair has an entry for each page slot, as in `ctr`, or only one, as in `bids`."""
    highest: float = np.inf


_CLICK_RATES = TableKind(by_slot=True, highest=1)
_AMOUNTS = TableKind(by_slot=False)


class Pairs(NamedTuple):
    """One row for each eligible pair, sorted by keyword and then by client.

    A field that is annotated with a `TableKind` holds the `Scenario` argument of the same name.
    Its checks, its sparse form, `replace` and the fingerprint all follow from that annotation.
    """

    keywords: np.ndarray
    """Each pair's keyword, as an index."""
    clients: np.ndarray
    """Each pair's client, as an index."""
    ctr: Annotated[np.ndarray, _CLICK_RATES]
    """Shape (pairs, slots)."""
    bids: Annotated[np.ndarray, _AMOUNTS]
    """Shape (pairs,). All 1 in a market that was given no bids."""
    estimated_ctr: Annotated[np.ndarray | None, _CLICK_RATES]
    values: Annotated[np.ndarray | None, _AMOUNTS] = None
    """Shape (pairs,). None in a market where a click is worth what it costs."""
    estimated_values: Annotated[np.ndarray | None, _AMOUNTS] = None


TABLES: dict[str, TableKind] = {
    field: hint.__metadata__[0]
    for field, hint in get_type_hints(Pairs, include_extras=True).items()
    if hasattr(hint, "__metadata__")
}
"""The arguments of `Scenario` that are stored by pair."""


def from_dense(arguments: Mapping[str, Any]) -> tuple[Pairs, int, int]:
    """Return the pairs of the full tables in `arguments`, and the numbers of keywords and clients.

    A pair is eligible if it has a click rate above 0 in any slot.
    """
    ctr = numbers("ctr", arguments["ctr"], 0, 1)
    if ctr.ndim != 3 or ctr.size == 0:
        raise InputError(
            f"ctr must have shape (keywords, clients, slots), none of them 0, got {ctr.shape}"
        )
    num_keywords, num_clients, num_slots = ctr.shape
    require_within("page slots", num_slots)
    tables = _checked_tables(arguments, ctr, "keywords, clients, slots")
    eligible = np.asarray(ctr.any(axis=2))
    keywords, clients = np.nonzero(eligible)
    pairs = Pairs(keywords.astype(np.int32), clients.astype(np.int32), **_rows(tables, eligible))
    return pairs, num_keywords, num_clients


def from_rows(keywords: Any, clients: Any, arguments: Mapping[str, Any], num_clients: int) -> Pairs:
    """Return the pairs of tables that have one row a pair, in any order.

    Rows that can never be clicked are dropped.
    """
    keywords = indexes("keywords", keywords, 0, np.inf)
    clients = indexes("clients", clients, 0, num_clients - 1)
    require_shape("clients", clients, keywords.shape, "pairs,")
    ctr = numbers("ctr", arguments["ctr"], 0, 1)
    if ctr.ndim != 2 or len(ctr) != len(keywords) or ctr.shape[1] == 0:
        raise InputError(
            f"ctr must have shape (pairs, slots) with {len(keywords)} pairs, got {ctr.shape}"
        )
    require_within("page slots", ctr.shape[1])
    require_within("click rates", ctr.size)
    tables = _checked_tables(arguments, ctr, "pairs, slots")

    sort_keys = keywords.astype(np.int64) * num_clients + clients
    order = np.argsort(sort_keys, kind="stable")
    repeats = order[1:][np.diff(sort_keys[order]) == 0]
    if len(repeats):
        row = repeats[0]
        raise InputError(f"keyword {keywords[row]} and client {clients[row]} are paired twice")
    order = order[np.asarray(ctr.any(axis=1))[order]]
    return Pairs(keywords[order], clients[order], **_rows(tables, order))


def _checked_tables(
    arguments: Mapping[str, Any], ctr: np.ndarray, axes: str
) -> dict[str, np.ndarray]:
    """Return each table that was given, shaped like `ctr` with or without its axis of slots.

    `axes` names the axes of `ctr`, for error messages.
    """
    pair_shape = ctr.shape[:-1]
    tables = {"ctr": ctr, "bids": np.broadcast_to(1.0, pair_shape)}
    for field, kind in TABLES.items():
        if field == "ctr" or arguments[field] is None:
            continue
        table = numbers(field, arguments[field], 0, kind.highest)
        if kind.by_slot:
            require_shape(field, table, ctr.shape, axes)
            _require_zero_where_forbidden(field, table, ctr)
        elif len(pair_shape) == 1:
            require_shape(field, table, pair_shape, "pairs,")
        elif table.shape == pair_shape[1:]:  # one entry for each client, on all its keywords
            table = np.broadcast_to(table, pair_shape)
        else:
            require_shape(field, table, pair_shape, "clients,) or (keywords, clients")
        tables[field] = table
    return tables


def _require_zero_where_forbidden(field: str, table: np.ndarray, ctr: np.ndarray) -> None:
    forbidden = (table > 0) & (ctr == 0)
    if forbidden.any():
        place, value = first_entry(field, table, forbidden)
        raise InputError(f"{place} is {value} where ctr is 0, which forbids showing the ad")


def _rows(tables: dict[str, np.ndarray], chosen: np.ndarray) -> dict[str, Any]:
    """Return the `chosen` rows of each table, and None for a table that was not given."""
    return {field: tables[field][chosen] if field in tables else None for field in TABLES}
