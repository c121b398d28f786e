"""What a report's totals hold beyond its rows.

A report need not list all its traffic: Google hides rare search terms, and a campaign's own row in
a bulk file covers targets that have no row. Only the totals show that spend.
"""

from typing import NamedTuple

import numpy as np

from ads_gym.accounts.importers.dates import any_dates
from ads_gym.accounts.importers.roles import OUTCOMES, VOCABULARY, header_key, is_header_of
from ads_gym.accounts.importers.units import Figures
from ads_gym.tables.figures import read_figures
from ads_gym.tables.names import name_key
from ads_gym.tables.reader import Table

SUMMED = ("impressions", "clicks", "cost", *OUTCOMES)
"""The order of the *amounts* in this module's arrays. One that the file does not give is NaN."""

_LABELS = tuple(map(header_key, VOCABULARY["rows"]["unlisted"]))
# With no click among them, fewer impressions than this share of a total are taken for rounding.
_NEGLIGIBLE = 0.01


class Unlisted(NamedTuple):
    """Amounts beyond a report's rows, in the file's own units."""

    by_client: dict[str, np.ndarray]
    """What each campaign's own total adds, by `name_key`."""
    stated: np.ndarray
    """What is missing from the report's own campaigns, without saying from which."""
    rest: np.ndarray
    """What the account's total adds to all of those. It may be other campaigns'."""
    of_kept_rows: np.ndarray
    """The sums of the rows of data. Against their final sums, these give each figure's unit."""
    rows: np.ndarray
    """A mask of the totals that hold any of it."""
    lists_whole_campaigns: bool = False
    """Whether each row is all of a campaign, so that anything beyond them is other campaigns'."""


def excess(total: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Return the amounts by which `total` exceeds `parts`, or zeros if it does not."""
    beyond = total - np.nan_to_num(parts)
    impressions, clicks = beyond[:2]
    is_notable = clicks >= 1 or impressions > _NEGLIGIBLE * total[0]
    if impressions >= 1 and not clicks <= -1 and is_notable:
        return np.maximum(beyond, 0)
    return np.zeros(len(SUMMED))


def amounts_of(figures: Figures, rows: int) -> np.ndarray:
    """Return figures as an array of shape (rows, amounts)."""
    return np.column_stack([figures.get(role, np.full(rows, np.nan)) for role in SUMMED])


def find_unlisted(
    table: Table, kept: np.ndarray, totals: np.ndarray, decimal: str | None
) -> Unlisted:
    """Return what the rows of the mask `totals` hold beyond all the others."""
    nothing, holds_more = np.zeros(len(SUMMED)), np.zeros(len(table), bool)
    if not totals.any():
        return Unlisted({}, nothing, nothing, nothing, holds_more)
    amounts = _amounts(table, decimal)
    listed = np.where(totals[:, None], 0, np.nan_to_num(amounts))
    is_labelled = is_unlisted_row(table)

    by_client, of_account = {}, totals.copy()
    if client := table.columns.get("client"):
        keys, key_of_text = np.unique(list(map(name_key, client.texts)), return_inverse=True)
        owners = key_of_text[client.codes]
        sums = np.column_stack([np.bincount(owners, each, len(keys)) for each in listed.T])
        of_account &= ~np.isin(owners, owners[kept])
        for rows in _grouped(np.flatnonzero(totals & ~of_account), owners):
            owner = owners[rows[0]]
            whole = _largest(table, amounts, rows[~is_labelled[rows]])
            stated = _largest(table, amounts, rows[is_labelled[rows]])
            beyond = max(excess(whole, sums[owner]), stated, key=lambda each: each[0])
            if beyond[0] > 0:
                by_client[str(keys[owner])], holds_more[rows] = beyond, True

    of_clients = np.nansum([nothing, *by_client.values()], axis=0)
    whole = _largest(table, amounts, np.flatnonzero(of_account & ~is_labelled))
    beyond = excess(whole, listed.sum(axis=0) + of_clients)
    stated = excess(_largest(table, amounts, np.flatnonzero(of_account & is_labelled)), of_clients)
    if not stated[0] and (client is None or _lists_search_terms(table)):
        stated = beyond
    rest = excess(beyond, stated)
    if stated[0] or rest[0]:
        holds_more |= of_account
    return Unlisted(by_client, stated, rest, listed[kept].sum(axis=0), holds_more)


def _amounts(table: Table, decimal: str | None) -> np.ndarray:
    """Return each row's amounts. Where only a rate is given, they are in that rate's unit."""
    counts = ("impressions", "clicks")
    figures = read_figures(table, (*SUMMED, "ctr", "cpc"), counts, decimal, lenient=True)
    if "clicks" not in figures and "ctr" in figures:
        figures["clicks"] = figures["ctr"] * figures["impressions"]
    if "cost" not in figures and {"cpc", "clicks"} <= set(figures):
        figures["cost"] = figures["cpc"] * figures["clicks"]
    return amounts_of(figures, len(table))


def _lists_search_terms(table: Table) -> bool:
    """Whether it is a report of search terms, of which platforms hide the rare ones."""
    headers = [
        table.columns[role].header for role in ("keyword", "search_term") if role in table.columns
    ]
    return any(is_header_of("search_term", header, "search_term") for header in headers)


def is_unlisted_row(table: Table) -> np.ndarray:
    """Return a mask of the rows with a label such as "Total: Other search terms"."""
    labelled = np.zeros(len(table), bool)
    if not table.total_marks.any():
        return labelled
    for column in table.select(table.total_marks > 0).columns.values():
        labelled[table.total_marks > 0] |= column.where(
            lambda text: header_key(text).endswith(_LABELS)
        )
    return labelled


def _largest(table: Table, amounts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the amounts of the widest among some totals. Totals of different days are added up."""

    def widest(among: np.ndarray) -> np.ndarray:
        return amounts[among[np.argmax(amounts[among, 0])]] if len(among) else np.zeros(len(SUMMED))

    rows = rows[amounts[rows, 0] > 0]
    if (date := table.columns.get("date")) is None:
        return widest(rows)
    dated = rows[[any_dates([date.text(row)]) for row in rows]] if len(rows) else rows
    by_day = np.sum([np.zeros(len(SUMMED)), *map(widest, _grouped(dated, date.codes))], axis=0)
    return max(widest(rows), by_day, key=lambda each: each[0])


def _grouped(rows: np.ndarray, grouping: np.ndarray) -> list[np.ndarray]:
    """Return the indexes `rows`, split by their entries in `grouping`."""
    rows = rows[np.argsort(grouping[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(grouping[rows])) + 1) if len(rows) else []
