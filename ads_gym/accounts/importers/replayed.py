"""What auction logs and tables of values share: rows that are replayed in their order."""

from typing import NamedTuple

import numpy as np

from ads_gym._limits import require_within
from ads_gym.accounts.importers.common import ImportOptions
from ads_gym.errors import InputError
from ads_gym.tables.figures import is_figure
from ads_gym.tables.names import LABELLED_AS_TOTAL
from ads_gym.tables.reader import Table


class Replay(NamedTuple):
    """Rows as a query log, in which equal rows are one keyword."""

    query_log: np.ndarray
    """The keyword of each time slot, in whole cycles."""
    first_rows: np.ndarray
    """For each keyword, the index of its first row. Keywords are numbered in that order."""


def logged_rows(table: Table, titles: list[list[str]]) -> Table:
    """Return the table without its total rows, or refuse one that has lost a row or has none."""
    for cells in titles:
        filled = [cell for cell in cells if cell.strip()]
        if all(map(is_figure, filled)):
            raise InputError(
                f"{table.source.path}: the row {filled}, before row {table.row_numbers[:1].sum()}, "
                "has too few cells; complete it or delete it"
            )
    totals = table.total_marks == LABELLED_AS_TOTAL
    totals[1:-1] = False  # among the rows, the word is more likely the name of a site or a user
    if totals.any() and (table.total_marks == LABELLED_AS_TOTAL).sum() == totals.sum():
        table.notes.append(f"skipped total rows: {table.describe_rows(totals)}")
        table = table.select(~totals)
    if not len(table):
        raise InputError(f"{table.source.path} has no rows of data")
    table.require_saved_values()
    return table


def chosen_rows(table: Table, options: ImportOptions) -> slice:
    """Return the part of the table that the user asked for; by default all of it."""
    if options.rows is None:
        return slice(len(table))
    first, last = options.rows
    if max(first, last or 0) > len(table):
        raise InputError(
            f"--rows asks for row {max(first, last or 0):,}, and {table.source.path} has "
            f"{len(table):,} rows of data"
        )
    last = last or len(table)
    table.notes.append(f"kept rows {first:,} to {last:,} of the {len(table):,} rows of data")
    return slice(int(first) - 1, int(last))


def market_name(table: Table, options: ImportOptions) -> str:
    """Return the file's name, with the rows that were chosen, so that its parts are told apart."""
    if options.rows is None:
        return table.source.name
    first, last = options.rows
    return f"{table.source.name}, rows {first}-{last or len(table)}"


def replay_of(table: Table, figures: np.ndarray, cycle_length: int) -> Replay:
    """Return the log that replays the rows of `figures`, with a last partial cycle filled up."""
    _, first_rows, kinds = np.unique(figures, return_index=True, return_inverse=True, axis=0)
    in_order = np.argsort(first_rows)
    keywords = np.argsort(in_order)[kinds.ravel()]
    require_within("logged queries", cycle_length)
    if empty := -len(keywords) % cycle_length:
        table.notes.append(f"filled the last cycle with {empty:,} empty time slots")
    return Replay(np.pad(keywords, (0, empty), constant_values=-1), first_rows[in_order])
