"""Cleaning a table: every row gets its names, none counts twice, and the skipped are reported."""

from typing import NamedTuple

import numpy as np

from ads_gym.accounts.importers.roles import FIGURES, OUTCOMES, VOCABULARY
from ads_gym.accounts.importers.totals import find_totals, labelled_totals
from ads_gym.accounts.importers.units import Figures
from ads_gym.accounts.importers.unlisted import Unlisted, find_unlisted, is_unlisted_row
from ads_gym.errors import InputError
from ads_gym.tables.figures import read_figures
from ads_gym.tables.names import is_blank, name_key, tidy_name
from ads_gym.tables.reader import MISSING, Table

# What platforms write in place of a keyword, for traffic that they targeted automatically.
_AUTOMATIC = frozenset(VOCABULARY["rows"]["automatic"])


class _Remark(NamedTuple):
    what: str
    rows: np.ndarray
    advice: str


class _RowFilter:
    """A mask of the rows that are still `kept`, and remarks on the others for the user."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table, self.decimal = table, decimal
        self.kept = np.ones(len(table), bool)
        # The skipped rows that only repeat the figures of others, as totals do.
        self.repeats = np.zeros(len(table), bool)
        # Those among them that also hold figures which no other row has.
        self.holds_more = np.zeros(len(table), bool)
        self.remarks: list[_Remark] = []
        self._figures: Figures | None = None

    @property
    def figures(self) -> Figures:
        """Impressions, clicks and cost, with NaN for a cell that is not a number.

        A total's cells may hold anything, and those of the rows that are kept are checked later.
        """
        if self._figures is None:
            counts = ("impressions", "clicks") if "impressions" in self.table.columns else ()
            self._figures = read_figures(
                self.table, (*counts, "cost"), counts, self.decimal, lenient=True
            )
        return self._figures

    def note(self, what: str, rows: np.ndarray, advice: str = "") -> None:
        """Remark on the rows of a mask, without skipping them."""
        if rows.any():
            self.remarks.append(_Remark(what, rows, advice))

    def skip(self, what: str, rows: np.ndarray, advice: str = "", repeats: bool = False) -> None:
        """Stop keeping the rows of a mask. `repeats` says that other rows hold their figures."""
        rows = rows & self.kept
        self.note(f"skipped {what}", rows, advice)
        self.kept = self.kept & ~rows
        if repeats:
            self.repeats |= rows

    def write_notes(self) -> None:
        """Add the remarks to the table's notes, once the file's true sums are known."""
        for what, rows, advice in self.remarks:
            self.table.notes.append(
                f"{what}: {self.table.describe_rows(rows)}{self._describe_shares(rows)}{advice}"
            )

    def _describe_shares(self, rows: np.ndarray) -> str:
        """Return a phrase with the rows' shares of the file's impressions and cost.

        Figures that total rows repeat are counted once.
        """
        figures: Figures = {
            role: self.figures[role] for role in ("impressions", "cost") if role in self.figures
        }
        if "impressions" not in figures and "clicks" in self.table.columns:
            # In a log, each row with a clicks cell is one impression.
            figures = {"impressions": (~self.table.blank("clicks")).astype(np.int8)} | figures
        holds_more, shares = self.holds_more[rows].any(), []
        for role, values in figures.items():
            part = np.nan_to_num(values[rows]).max() if holds_more else np.nansum(values[rows])
            whole = np.nansum(values[~self.repeats])
            if whole and role == "impressions":
                shares.append(f"{part:,.0f} impressions ({_percent(part / whole)})")
            elif whole:
                shares.append(f"{_percent(part / whole)} of the cost")
        if not any(np.nansum(values[rows]) for values in figures.values()):
            return ""
        verb = "repeating" if self.repeats[rows].all() else "with"
        if holds_more:
            verb = "with up to"
        return f", {verb} {' and '.join(shares)}" if shares else ""


def _percent(share: float) -> str:
    return "under 1%" if 0 < share < 0.01 else f"{share:.0%}"


def without_rows(table: Table, unwanted: np.ndarray, what: str, decimal: str | None) -> Table:
    """Return the table without the `unwanted` rows, which a note calls `what`."""
    row_filter = _RowFilter(table, decimal)
    row_filter.skip(what, unwanted)
    row_filter.write_notes()
    return table.select(row_filter.kept) if unwanted.any() else table


def data_rows(
    table: Table, decimal: str | None, bare_keywords: bool = False
) -> tuple[Table, Unlisted | None]:
    """Return the rows that hold data, and what a report's totals hold beyond its rows.

    Each of the rows has a keyword and a client. Notes list the others. With `bare_keywords`, a
    row that has both needs no figure, as in a bid table whose bids the user gives.
    """
    row_filter = _RowFilter(table, decimal)
    table = _with_clients_filled_down(table)
    row_filter.skip("total rows", labelled_totals(table) | is_unlisted_row(table), repeats=True)
    _skip_footers_and_negative_keywords(table, row_filter, bare_keywords)
    table, from_search_term = _with_search_terms(table)
    if "impressions" in table.columns and row_filter.kept.any():
        _skip_sums(table, row_filter)
    _skip_nameless_rows(table, row_filter)

    kept = row_filter.kept
    row_filter.note("kept rows with no keyword, under their search terms", from_search_term & kept)
    no_keyword = table.blank("keyword")
    if "clicks" in table.columns or "impressions" in table.columns:
        no_keyword |= table.columns["keyword"].where(_is_automatic)
    no_keyword &= kept
    row_filter.note("kept rows with no keyword, as one keyword for each client", no_keyword)
    unlisted = None
    if "impressions" in table.columns and kept.any():
        unlisted = find_unlisted(table, kept, row_filter.repeats, decimal)
        row_filter.holds_more = unlisted.rows
    row_filter.write_notes()

    if not kept.any():
        skipped = "".join(f"; {note}" for note in table.notes if note.startswith("skipped"))
        raise InputError(f"{table.source.path} has no rows of data{skipped}")
    table = _with_own_keywords(table, no_keyword)
    if not kept.all():
        table = _with_budgets_from(table, ~kept).select(kept)
    table.require_saved_values(except_in=OUTCOMES)
    return table, unlisted


def _skip_footers_and_negative_keywords(
    table: Table, row_filter: _RowFilter, bare_keywords: bool
) -> None:
    no_figures = row_filter.kept.copy()
    if bare_keywords:
        no_figures &= table.blank("keyword") | table.blank("client")
    for role in set(FIGURES) & set(table.columns):
        no_figures &= table.columns[role].where(lambda text: text == MISSING or not text.strip())
    row_filter.skip("rows with no figures, such as footers", no_figures)
    for role in {"entity", "match_type"} & set(table.columns):
        negative = table.columns[role].where(lambda text: "negative" in text.lower())
        row_filter.skip("negative keywords", negative)


def _skip_sums(table: Table, row_filter: _RowFilter) -> None:
    """Skip the totals that it takes a report's figures to recognise."""
    totals = find_totals(table, row_filter.figures, row_filter.kept)
    row_filter.skip("total rows", totals.labelled, repeats=True)
    advice = "; they have no total's label, so check that they are totals"
    row_filter.skip("rows that sum up others", totals.summed, advice, repeats=True)
    advice = "; if they are totals, delete them"
    row_filter.note("warning: kept rows that equal the sum of others", totals.doubtful, advice)


def _skip_nameless_rows(table: Table, row_filter: _RowFilter) -> None:
    """Skip the rows with no keyword, unless they hold a client's traffic."""
    no_keyword = table.blank("keyword")
    if "client" in table.columns:
        no_client = table.blank("client")
        row_filter.skip("rows with no keyword and no client", no_keyword & no_client)
        table.refuse("client", no_client & row_filter.kept, "names no client; fill it in")
    if "impressions" in table.columns:
        no_traffic = ~np.any([values > 0 for values in row_filter.figures.values()], axis=0)
        # A cell that cannot be read is kept here, to be refused later with its place.
        no_traffic &= table.blank("impressions") | (row_filter.figures["impressions"] == 0)
        row_filter.skip("rows with no keyword and no traffic", no_keyword & no_traffic)
    elif "clicks" in table.columns:
        row_filter.skip("rows with no keyword and no traffic", no_keyword & table.blank("clicks"))
    else:
        row_filter.skip("rows with no keyword", no_keyword)


def _is_automatic(keyword: str) -> bool:
    return keyword.strip().lstrip("'").lower() in _AUTOMATIC


def _with_clients_filled_down(table: Table) -> Table:
    """Return the table with a client in each row, if it is laid out as an outline.

    An outline names each campaign once, on a row of its own above its keywords.
    """
    if "client" not in table.columns or not (no_client := table.blank("client")).any():
        return table
    client, has_keyword = table.columns["client"], ~table.blank("keyword")
    if (has_keyword & ~no_client).any():
        return table
    is_heading = ~no_client & ~labelled_totals(table)
    heading_above = np.maximum.accumulate(np.where(is_heading, np.arange(len(table)), -1))
    rows = has_keyword & (heading_above >= 0) & ~labelled_totals(table)
    if not rows.any():
        return table
    table.notes.append("assumed that each keyword belongs to the client named above it")
    return table.with_column(
        "client", client.with_cells(rows, client.texts, client.codes[heading_above[rows]])
    )


def _with_search_terms(table: Table) -> tuple[Table, np.ndarray]:
    """Return the table with search terms in place of missing keywords, and a mask of those."""
    keyword, term = table.columns["keyword"], table.columns.get("search_term")
    if term is None:
        return table, np.zeros(len(table), bool)
    rows = keyword.where(lambda text: is_blank(text) or _is_automatic(text)) & ~term.blank
    if rows.any():
        table = table.with_column("keyword", keyword.with_cells(rows, term.texts, term.codes[rows]))
    return table, rows


def _with_own_keywords(table: Table, rows: np.ndarray) -> Table:
    """Return the table with one placeholder keyword for each client in the masked `rows`.

    Nothing says that two campaigns' automatic traffic is the same, so they do not compete.
    """
    if not rows.any():
        return table
    keyword, client = table.columns["keyword"], table.columns.get("client")
    names = (
        [f"(no keyword) {tidy_name(text)}" for text in client.texts] if client else ["(no keyword)"]
    )
    codes = client.codes[rows] if client else np.zeros(rows.sum(), int)
    return table.with_column("keyword", keyword.with_cells(rows, names, codes))


def _with_budgets_from(table: Table, skipped: np.ndarray) -> Table:
    """Return the table with budgets copied from the `skipped` rows to their clients' rows.

    Some exports give a budget only on the campaign's own row, which is skipped as a total.
    """
    budget, client = table.columns.get("budget"), table.columns.get("client")
    if budget is None:
        return table
    keys = [name_key(text) for text in client.texts] if client else [""]
    client_of_row = np.unique(keys, return_inverse=True)[1][
        client.codes if client else [0] * len(table)
    ]
    has_budget = ~budget.blank
    needs_budget = np.isin(client_of_row, client_of_row[~skipped]) & ~np.isin(
        client_of_row, client_of_row[has_budget & ~skipped]
    )
    # With no clients, a total's budget may be the sum of many.
    budget_rows = skipped & has_budget & needs_budget & (bool(client) | (table.total_marks == 0))
    if not budget_rows.any():
        return table
    first_budget_row = np.full(client_of_row.max() + 1, -1)
    # In reverse, because the last assignment to an index is the one that stays.
    first_budget_row[client_of_row[budget_rows][::-1]] = np.flatnonzero(budget_rows)[::-1]
    budget_row = first_budget_row[client_of_row]
    differs = budget_rows & (budget.codes != budget.codes[budget_row])
    table.refuse("budget", differs, "differs from an earlier budget for the same client")
    rows = ~skipped & (budget_row >= 0)
    table.notes.append(f"read budgets from clients' own rows: {table.describe_rows(budget_rows)}")
    for role in {"budget", "budget_type", "shared_budget"} & set(table.columns):
        column = table.columns[role]
        table = table.with_column(
            role, column.with_cells(rows, column.texts, column.codes[budget_row[rows]])
        )
    return table
