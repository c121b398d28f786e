"""Markets from the tables that people have: bids, reports, and logs of impressions or auctions."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ads_gym._checks import whole_number
from ads_gym.accounts.importers.auctions import import_auctions
from ads_gym.accounts.importers.bid_table import from_bid_table, with_default_bids
from ads_gym.accounts.importers.campaigns import with_a_keyword_each
from ads_gym.accounts.importers.cleaning import data_rows
from ads_gym.accounts.importers.common import FileFacts, Imported, ImportOptions
from ads_gym.accounts.importers.dates import days_covered, days_of_rows
from ads_gym.accounts.importers.layout import AUCTIONS, BID_TABLE, CAMPAIGNS, LOG, read_export
from ads_gym.accounts.importers.naming import merge_match_types, separate_match_types
from ads_gym.accounts.importers.performance import from_log, from_report
from ads_gym.accounts.importers.units import one_currency, with_impressions
from ads_gym.accounts.importers.value_table import import_value_table
from ads_gym.errors import InputError
from ads_gym.tables.reader import Table
from ads_gym.tables.sources import OnProgress, path_or_frame

__all__ = ["import_scenario"]

# Columns that serve to clean and date the rows, and are not needed to build the market.
_ROLES_USED_EARLY = (
    "date",
    "start_date",
    "end_date",
    "currency",
    "search_term",
    "match_type",
    "entity",
)


def import_scenario(
    path: str | os.PathLike[str] | Any,
    *,
    queries: str | os.PathLike[str] | None = None,
    columns: Mapping[str, str] | None = None,
    slots: int | None = None,
    cycle_length: int | None = None,
    steps_per_cycle: int = 1,
    bid: float | None = None,
    budgets: float | Mapping[str, float] | None = None,
    days: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    keep_match_types: bool = False,
    micros: bool | None = None,
    on_progress: OnProgress | None = None,
    campaigns: str | os.PathLike[str] | Any | None = None,
    daily_traffic: bool = False,
    capacities: str | os.PathLike[str] | Any | None = None,
    normalise: bool = False,
    true_value: str | None = None,
    rows: tuple[int, int | None] | None = None,
) -> Imported:
    """Build a market from a report, a log or a table of bids or values, as its columns decide.

    Args:
        path: a text table or JSON records, which may be compressed; an .xlsx or .xls workbook; a
            Parquet file, which needs pyarrow; or a pandas DataFrame. The same goes for `campaigns`
            and `capacities`.
        queries: for a bid table, the log of queries to replay.
        columns: from a role, such as "client", to the column that plays it: its header, its
            number from 1, or "none".
        slots: page slots. By default a log's positions, else 1.
        cycle_length: queries in a cycle. By default a day's, where the days are known.
        steps_per_cycle: add empty time slots, until a cycle splits into this many steps.
        bid: the bid of ads for which the file gives neither a bid nor a cost per click.
        budgets: per cycle, one for every client or some by name; they override the file's.
        days: how many days a report or log covers, if not what its dates say.
        decimal: "." or ",", where the file alone cannot settle it.
        encoding: the code page of text that is not Unicode.
        sheet: the workbook's sheet, where several hold tables.
        keep_match_types: keep `[x]`, `"x"` and `+x` as different keywords.
        micros: whether money is in millionths. By default each column's header and size decide.
        on_progress: called now and then with the share of the file that has been read.
        campaigns: for a keyword report or log, a campaign report that gives the budgets.
        daily_traffic: keep the traffic of each day in the file, as the schedule of the market's
            `drift`. By default every day is an average one.
        capacities: a file of each client's cap on impressions. With it, `path` is a table with a
            row for each impression, and a column for its value to each client.
        normalise: divide such a table's values by the largest in the file.
        true_value: what winning an auction of an auction log earns. By default its "prediction";
            with "outcome", the prediction is only what the ranking believes.
        rows: the first and last row of data to keep, counted from 1, of an auction log or a table
            of values. None as the last keeps all the rest.

    Returns:
        The market, as `scenario`, with what was read: the table's `kind`, its `rows`,
            `impressions`, `clicks`, `cost`, `conversions`, `sales`, `outcomes` and `days`, the
            header of each role in `columns`, and `notes` on all that was skipped or assumed.
    """
    steps = whole_number("steps_per_cycle", steps_per_cycle)
    file = path_or_frame(path)
    overrides = {role: str(name) for role, name in (columns or {}).items()}
    log = None if queries is None else Path(queries).expanduser()
    options = ImportOptions(
        queries=log,
        slots=slots,
        cycle_length=cycle_length,
        bid=bid,
        budgets=budgets,
        days=days,
        decimal=decimal,
        encoding=encoding,
        micros=micros,
        rows=rows,
        true_value=true_value,
        normalise=normalise,
        campaigns=None if campaigns is None else path_or_frame(campaigns),
        daily_traffic=daily_traffic,
        keep_match_types=keep_match_types,
    )
    if capacities is not None:
        caps = path_or_frame(capacities)
        imported = import_value_table(file, caps, overrides, sheet, options, on_progress)
    else:
        table, kind, titles = read_export(file, overrides, sheet, options, on_progress)
        if kind == AUCTIONS:
            imported = import_auctions(table, titles, options, overrides)
        else:
            imported = _import_ads(table, kind, titles, options, on_progress)
    return _padded_for_steps(imported, steps)


def _import_ads(
    table: Table,
    kind: str,
    titles: list[list[str]],
    options: ImportOptions,
    on_progress: OnProgress | None,
) -> Imported:
    """Return the import of a table whose rows name keywords and clients."""
    headers = {role: column.header for role, column in table.columns.items()}
    if kind == CAMPAIGNS:
        table = with_a_keyword_each(table)
    if kind == BID_TABLE:
        table = with_default_bids(table, options)
    elif kind != LOG and "impressions" not in table.columns:
        table = with_impressions(table, options.decimal)
    bare_keywords = kind == BID_TABLE and options.bid is not None
    table, unlisted = data_rows(table, options.decimal, bare_keywords)
    table = separate_match_types(table) if options.keep_match_types else merge_match_types(table)
    facts = FileFacts(one_currency(table), options.days)
    if kind == BID_TABLE:
        market = from_bid_table(table, options, facts, on_progress)
        return Imported(market, kind, len(table), 0, 0, headers, tuple(table.notes))

    # Where the user gives the days, the dates still say in which part of them a campaign ran.
    span = days_covered(table if options.days is None else replace(table, notes=[]), titles)
    if span and options.days is None:
        facts = FileFacts(facts.currency, span.days, span.is_guess)
    facts, row_days = facts._replace(span=span), span and days_of_rows(table, span)
    # Free them now, since building the market is what takes a long log the most memory.
    table = table.without_columns(*_ROLES_USED_EARLY)
    if kind == LOG:
        built = from_log(table, options, facts, row_days)
    else:
        unlisted = unlisted and unlisted._replace(lists_whole_campaigns=kind == CAMPAIGNS)
        built = from_report(table, options, facts, row_days, unlisted)
    return Imported(
        kind=kind,
        rows=built.impressions if kind == LOG else len(table),
        columns=headers,
        notes=tuple(table.notes),
        days=facts.days,
        **built._asdict(),
    )


def _padded_for_steps(imported: Imported, steps: int) -> Imported:
    """Return the import with a cycle that `steps` divides, and the same mean traffic and money."""
    market = imported.scenario
    if not (extra := -market.cycle_length % steps):
        return imported
    if market.query_log is not None:
        raise InputError(
            f"a query log is replayed as it is, so {steps} steps must divide its cycle of "
            f"{market.cycle_length:,} queries; choose another with --cycle-length"
        )
    length = market.cycle_length + extra
    rates = market.query_rates * market.cycle_length / length
    padded = market.replace(cycle_length=length, query_rates=rates, provenance=market.provenance)
    note = f"added {extra:,} empty time slots, to split a cycle into {steps} steps"
    return replace(imported, scenario=padded, notes=(*imported.notes, note))
