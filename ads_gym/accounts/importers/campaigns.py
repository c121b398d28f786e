"""Campaign reports, which have a row for each campaign and are where budgets are found."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ads_gym.accounts.importers.cleaning import data_rows
from ads_gym.accounts.importers.common import FileFacts, ImportOptions, value_by_group
from ads_gym.accounts.importers.dates import Span, days_covered, days_of_rows
from ads_gym.accounts.importers.figures import report_figures
from ads_gym.accounts.importers.layout import read_export
from ads_gym.accounts.importers.naming import names_and_indexes
from ads_gym.accounts.importers.running import is_limited, is_paused
from ads_gym.accounts.importers.units import daily_budgets, one_currency
from ads_gym.accounts.importers.unlisted import amounts_of
from ads_gym.errors import InputError
from ads_gym.tables import currencies
from ads_gym.tables.names import is_blank, is_missing, is_total_label, listed, name_key, tidy_name
from ads_gym.tables.reader import Column, Table
from ads_gym.tables.sources import Source


class ReportedCampaign(NamedTuple):
    """What a campaign report says of one campaign."""

    daily_budget: float
    is_paused: bool
    amounts: np.ndarray | None
    """Its totals, as `unlisted.SUMMED` lists them, if they are for the keyword report's days."""
    is_limited: bool
    shared_budget: str
    """The name of the budget that it draws on, or nothing."""
    days_run: np.ndarray | None
    """A mask of the keyword report's days on which it was shown, if its rows have dates."""


def with_a_keyword_each(table: Table) -> Table:
    """Return a campaign report in which each campaign has one keyword, for all of its traffic.

    A row that names no campaign has none, and so is taken for a total.
    """

    def keyword_of(campaign: str) -> str:
        # A campaign may be called "Total - Brand"; it is then a total only if its figures say so.
        is_label = is_total_label(campaign) and (":" in campaign or " - " not in campaign)
        return "" if is_blank(campaign) or is_label else f"(no keyword) {tidy_name(campaign)}"

    client = table.columns["client"]
    keywords = [keyword_of(text) for text in client.texts]
    return table.with_column("keyword", Column(client.header, keywords, client.codes))


def read_campaigns(
    path: Path | Source, table: Table, options: ImportOptions, facts: FileFacts
) -> dict[str, ReportedCampaign]:
    """Return the campaigns of the report at `path` by `name_key`, to go with those of `table`."""
    if "client" not in table.columns:
        raise InputError(
            f"--campaigns needs {table.source.path} to name each row's campaign; export that "
            "column too, or name it with --column client=NAME"
        )
    report, _, titles = read_export(path, {}, None, options, None, for_budgets=True)
    report, _ = data_rows(with_a_keyword_each(report), options.decimal)
    currency = one_currency(report)
    if currency and facts.currency and not currencies.agree(currency, facts.currency):
        raise InputError(
            f"{path} is in {currency}, another currency than the {facts.currency} of "
            f"{table.source.path}; convert it first"
        )
    figures = report_figures(report, options, currency or facts.currency)
    names, client_of_row = names_and_indexes(report, "client")
    keys = list(map(name_key, names))
    wanted = {name_key(text): tidy_name(text) for text in table.columns["client"].texts}
    if wanted.keys().isdisjoint(keys):
        raise InputError(
            f"{path} names none of the campaigns of {table.source.path}: it has {names[0]!r}, and "
            f"that has {next(iter(wanted.values()))!r}"
        )
    daily = daily_budgets(report, figures["budget"])
    budgets = value_by_group(report, "budget", daily, client_of_row, "client")
    still_runs = np.bincount(client_of_row, ~is_paused(report)) > 0
    amounts = [np.bincount(client_of_row, each) for each in amounts_of(figures, len(report)).T]

    span = days_covered(replace(report, notes=[]), titles)
    # A log of impressions is taken as it is; only a report's rows are filled up to their totals.
    has_totals = {"impressions", "clicks"} <= set(figures) and "impressions" in table.columns
    same_days = has_totals and span and facts.span and span[:2] == facts.span[:2]
    notes = [note for note in report.notes if note.startswith(("warning", "assumed", "converted"))]
    notes.append("read the budgets" + (", and the campaigns' totals" if same_days else ""))
    if has_totals and not same_days:
        notes.append("did not use its traffic, as the two files' dates do not show the same days")
    if others := listed(names, [key not in wanted for key in keys]):
        notes.append(f"left out {others}, with no rows in {table.source.path.name}")
    if missing := listed(wanted.values(), [key not in keys for key in wanted]):
        notes.append(f"warning: found no row for {missing}")
    table.notes.extend(f"{path.name}: {note}" for note in notes)
    limited = np.bincount(client_of_row, is_limited(report)) > 0
    budget_names, days_run = shared_budget_names(report), None
    if span and facts.span and "impressions" in figures:
        days_run = _days_run(report, client_of_row, figures["impressions"] > 0, span, facts.span)
    return {
        key: ReportedCampaign(
            budgets[index],
            not still_runs[index],
            totals if same_days else None,
            limited[index],
            budget_names.get(key, ""),
            None if days_run is None else days_run[index],
        )
        for index, (key, totals) in enumerate(zip(keys, np.transpose(amounts), strict=True))
    }


def shared_budget_names(table: Table) -> dict[str, str]:
    """Return the name of each campaign's budget by `name_key`, where the table gives one."""
    client, budget = table.columns.get("client"), table.columns.get("shared_budget")
    if client is None or budget is None:
        return {}
    rows = np.flatnonzero(~budget.where(lambda text: is_missing(text) or text.strip() == "0"))
    rows = rows[np.unique(client.codes[rows], return_index=True)[1]]
    return {name_key(client.text(row)): tidy_name(budget.text(row)) for row in rows.tolist()}


def _days_run(
    report: Table, client_of_row: np.ndarray, was_shown: np.ndarray, span: Span, wanted: Span
) -> np.ndarray | None:
    """Return (campaigns, days of `wanted`): when each was shown. None if the rows have no dates."""
    if (row_days := days_of_rows(report, span)) is None:
        return None
    ran, shift = (
        np.zeros((client_of_row.max() + 1, wanted.days), bool),
        (span.first - wanted.first).days,
    )
    for row in np.flatnonzero(was_shown):
        first, stop = row_days.first[row] + shift, row_days.last[row] + shift + 1
        ran[client_of_row[row], max(first, 0) : max(stop, 0)] = True
    return ran
