"""A report's or log's figures by row: its counts, its money, and what its clicks led to."""

import numpy as np

from ads_gym.accounts.importers.common import ImportOptions
from ads_gym.accounts.importers.roles import MONEY, OUTCOMES
from ads_gym.accounts.importers.units import Figures, click_rates, in_whole_units
from ads_gym.errors import InputError
from ads_gym.tables.figures import NO, YES, read_figures
from ads_gym.tables.reader import MISSING, Table

_COUNTS = ("impressions", "clicks")


def report_figures(table: Table, options: ImportOptions, currency: str | None) -> Figures:
    """Return a report's figures. Clicks come from the click rate if they have no column."""
    ctr_role = ("ctr",) if "clicks" not in table.columns and "ctr" in table.columns else ()
    figures = read_figures(table, (*_COUNTS, *ctr_role, *MONEY), _COUNTS, options.decimal)
    for role in set(figures) & {*_COUNTS, *ctr_role}:
        column = table.columns[role]
        table.refuse(role, column.where(MISSING.__eq__), "")
        if empty := int(column.where(lambda text: not text.strip()).sum()):
            table.notes.append(f"assumed 0 for {empty:,} empty cells of {column.header!r}")
        figures[role] = np.nan_to_num(figures[role])
    if "cost" in figures and "clicks" in figures:
        no_cost = np.isnan(figures["cost"]) & (figures["clicks"] > 0)
        if no_cost.any():
            rows = table.describe_rows(no_cost)
            table.notes.append(f"the cost leaves out rows with clicks and no cost: {rows}")
    if ctr_role and "impressions" in figures:
        figures["ctr"] = click_rates(table, figures)
        table.refuse("ctr", figures["ctr"] > 1, "is not a click rate from 0 to 1, or 0% to 100%")
        figures["clicks"] = np.rint(figures["ctr"] * figures["impressions"])
    return _completed(table, figures, options, currency, _COUNTS)


def log_figures(table: Table, options: ImportOptions, currency: str | None) -> Figures:
    """Return a log's figures, with one impression for each row."""
    figures = read_figures(table, MONEY, (), options.decimal)
    figures |= {"impressions": np.ones(len(table), np.int8), "clicks": _clicked(table)}
    return _completed(table, figures, options, currency, ())


def _completed(
    table: Table,
    figures: Figures,
    options: ImportOptions,
    currency: str | None,
    counts: tuple[str, ...],
) -> Figures:
    """Return the figures in whole units of money, with the cost and the outcomes."""
    figures = in_whole_units(table, figures, currency, options.micros)
    if "cost" not in figures and {"cpc", "clicks"} <= set(figures):
        figures["cost"] = figures["cpc"] * figures["clicks"]
    for role in OUTCOMES:
        if role not in table.columns or table.blank(role).all():
            continue
        # The market does without outcomes, so a column that cannot be read does not stop it.
        try:
            # With the other columns, whose cells may settle the decimal mark.
            read = read_figures(table, (*counts, "cost", "cpc", role), counts, options.decimal)
        except InputError as error:
            table.notes.append(f"warning: did not use the {role}: {error}")
        else:
            figures[role] = np.nan_to_num(read[role])
    return figures


def _clicked(table: Table) -> np.ndarray:
    """Return a mask of the rows of a log that were clicked."""
    column = table.columns["clicks"]

    def says(words: tuple[str, ...], digit: str) -> np.ndarray:
        spellings = {*words, digit, *(digit + mark + "0" * n for mark in ".," for n in (1, 2))}
        return column.where(lambda text: text.strip().lower() in spellings)

    clicked = says(YES, "1")
    cause = (
        "is not 0 or 1, as a log's clicks are; if this is a report, name its impressions with "
        "--column impressions=NAME"
    )
    table.refuse("clicks", ~clicked & ~says(NO, "0"), cause)
    return clicked
