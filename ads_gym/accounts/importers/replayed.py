"""What auction logs and tables of values share: rows that are replayed in their order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ads_gym._limits import require_within
from ads_gym.accounts.importers.common import ImportOptions
from ads_gym.errors import InputError
from ads_gym.tables.figures import is_figure, read_figures
from ads_gym.tables.names import LABELLED_AS_TOTAL
from ads_gym.tables.reader import Table

# A sum may be rounded. In a long log it is still far above any real row.
_SUM_TOLERANCE = 0.01
# A row equals the sum of fewer rows by chance too often to be dropped.
_FEWEST_ROWS_SUMMED = 3
# A total may be followed by other summaries, such as a mean.
_MOST_FOOTER_ROWS = 3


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


def without_sums(
    table: Table, roles: Sequence[str], decimal: str | None, blank_is_zero: bool = False
) -> Table:
    """Return the table without the rows whose figures for `roles` only sum up other rows.

    Such a row has a total's label, or is the first row, or starts a footer. One that is in doubt is
    kept, with a warning.
    """
    by_role = read_figures(table, roles, (), decimal, lenient=True)
    figures, rows = np.column_stack(list(by_role.values())), np.arange(len(table))
    if blank_is_zero:
        figures = np.nan_to_num(figures)
    is_labelled = table.total_marks == LABELLED_AS_TOTAL
    addends = np.where(is_labelled[:, None], 0, np.nan_to_num(figures))
    before = addends.cumsum(axis=0) - addends
    last_label = np.append(0, np.maximum.accumulate(rows * is_labelled)[:-1])
    counts = np.where(rows == 0, len(rows) - 1, rows)[:, None]
    is_addend = addends.any(axis=1)
    rows_summed = np.where(rows == 0, is_addend.sum(), is_addend.cumsum()) - is_addend
    others = np.vstack([addends[1:].sum(axis=0), before[1:]])

    def equals(amounts: np.ndarray) -> np.ndarray:
        return np.isclose(figures, amounts, _SUM_TOLERANCE, 0)

    is_sum = equals(others) | (equals(before - before[last_label]) & is_labelled[:, None])
    is_mean = equals(others / np.maximum(counts, 1))
    at_an_end = (rows == 0) | (rows >= len(rows) - _MOST_FOOTER_ROWS)
    sums_a_column = (is_sum & (figures > 0)).any(axis=1)
    # A column that cannot be summed, such as a rate, is left blank or holds its mean.
    sums_all = sums_a_column & (is_sum | is_mean | np.isnan(figures)).all(axis=1)
    is_beyond_chance = is_labelled | (at_an_end & (rows_summed >= _FEWEST_ROWS_SUMMED))
    totals = sums_all & is_beyond_chance
    suspects = (sums_a_column & is_beyond_chance) | (sums_all & at_an_end & (rows_summed > 1))
    if (last_total := rows[totals].max(initial=0)) and at_an_end[last_total]:
        totals[last_total:] = True

    holds_means = at_an_end & is_mean.all(axis=1) & (np.ptp(addends, axis=0) > 0).all()
    if (doubtful := (suspects | holds_means) & ~totals).any():
        table.notes.append(
            "warning: kept rows that equal the sum or the mean of others: "
            f"{table.describe_rows(doubtful)}; if they are totals, delete them"
        )
    if not totals.any():
        return table
    table.notes.append(f"skipped rows that sum up others: {table.describe_rows(totals)}")
    return table.select(~totals)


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


def replay_of(
    table: Table, figures: np.ndarray, cycle_length: int, has_query: np.ndarray | None = None
) -> Replay:
    """Return the log that replays the rows of `figures`, with a last partial cycle filled up.

    With the mask `has_query`, the rows go to the time slots that it marks. The others are empty.
    """
    _, first_rows, kinds = np.unique(figures, return_index=True, return_inverse=True, axis=0)
    in_order = np.argsort(first_rows)
    keywords = np.argsort(in_order)[kinds.ravel()]
    if has_query is not None:
        keywords = np.where(has_query, keywords[has_query.cumsum() - 1], -1)
    require_within("logged queries", cycle_length)
    if empty := -len(keywords) % cycle_length:
        table.notes.append(f"filled the last cycle with {empty:,} empty time slots")
    return Replay(np.pad(keywords, (0, empty), constant_values=-1), first_rows[in_order])
