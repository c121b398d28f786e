"""Import a market from a report, a log of impressions or auctions, or a table of bids or values."""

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
    """Build a market from an ad platform's report, a log, or a table of bids or values.

    This is the function behind `ads-gym import`. The result's `notes` list everything that was
    skipped or assumed. Always compare its totals with those of the source.

    Args:
        path: The path of the table, or a pandas DataFrame.
        queries: For a bid table, the path of a query log to replay. The log has one query per line,
            or a keyword column. A query with no bidder becomes an empty time slot.
        columns: A mapping from a role, such as `"client"`, to its column's header or its number,
            counted from 1. `"none"` leaves the role without a column. If a DataFrame's columns are
            labelled 0, 1, 2 and so on, numbers refer to those labels.
        slots: The number of page slots. The default is the number of positions in a log, or 1.
            Added page slots get typical position effects.
        cycle_length: The number of queries in a cycle.
        steps_per_cycle: Add empty time slots until this number divides the cycle, keeping the mean
            traffic. A replayed log cannot be padded.
        bid: The bid of ads for which the file gives neither a bid nor a cost per click.
        budgets: The budget per cycle, as one number for all clients or a mapping from client names.
            It overrides the file's budgets.
        days: The number of days that a report or impression log covers. It overrides the file's
            dates.
        decimal: The decimal mark, `"."` or `","`, if the file is ambiguous.
        encoding: The code page of text that is not Unicode, such as `"cp1251"`.
        sheet: The workbook sheet to read, if several contain tables.
        keep_match_types: Whether to keep `[x]`, `"x"` and `+x` as different keywords.
        micros: Whether money is in millionths. By default this is inferred for each column.
        on_progress: A function that is called periodically with the fraction of the file read.
        campaigns: For a keyword report or impression log, a campaign report as a path or DataFrame.
            It supplies the budgets and the days on which each campaign ran. Its totals are also
            used if both files cover the same days.
        daily_traffic: Whether to keep each day's traffic level, as one `drift` schedule for all
            keywords. Each row needs a date. The start of a campaign does not count as a rise in
            traffic. By default every day is average.
        capacities: The path or DataFrame of the clients' caps on impressions. With it, `path` is
            read as a table of values.
        normalise: Whether to divide a table of values by the largest value in the file.
        true_value: What a won auction earns: its `"prediction"`, by default, or its `"outcome"`.
        rows: The first and last data rows to keep from an auction log or a table of values, counted
            from 1. A last row of `None` keeps all the remaining rows.

    Returns:
        An `Imported` record, with the market in `scenario`. It also has the table's `kind`, each
            role's header in `columns`, the `notes`, and the totals `rows`, `impressions`, `clicks`,
            `cost`, `conversions`, `sales`, `outcomes` and `days`. Its method `to_dict()` returns
            the record as `ads-gym import --json` prints it.

    Raises:
        InputError: If the file is invalid or ambiguous, or an argument does not apply to its kind
            of table. The message gives the location and the cause.
        TooLargeError: If the file or the market exceeds a size limit.

    **Columns and roles**

    A column's *role* is its meaning, whatever its header says. The recognised headers are listed in
    `ads_gym/accounts/importers/vocabulary.toml`. They are those of Google Ads (web, Editor, API and
    data warehouses), Microsoft, Amazon, Apple Search Ads and Yandex Direct, and Google's in German,
    French, Spanish, Portuguese, Russian, Turkish and Japanese. The roles determine the kind of
    table.

    - A *keyword report* needs `keyword`, and two of `impressions`, `clicks` and `ctr`. It may have
      `client`, `bid`, `cost`, `cpc`, `budget`, `budget_type`, `shared_budget`, `conversions`,
      `sales`, `status`, `delivery`, `currency`, `date`, `start_date`, `end_date`, `search_term`,
      `match_type` and `entity`.
    - A *campaign report* has `client` instead of `keyword`. Each campaign gets one keyword, and so
      has no competitor. `columns={"keyword": "none"}` reads a keyword report in this way.
    - An *impression log* has one row for each ad shown. It needs `keyword`, and `clicks` as 0 or 1.
      It may have `position`, and most of a report's optional roles.
    - A *bid table* needs `keyword` and `bid`, with a `budget` column, `budgets` or `queries`. It
      may have `client`, `ctr`, `default_bid` and `currency`.
    - An *auction log* needs `price`, and `value` or `outcome`. It may have `won`, `bid`, `client`
      and `currency`.
    - A *table of values* needs one column for each client, and `capacities`.

    **Clients, keywords and ads**

    - The client is the first that exists of the advertiser, campaign, ad group and item. Without
      any of them, there is one client. Campaigns that name the same shared budget become one
      client. A budget may be given on the campaign's own row.
    - An *ad* is one keyword of one client, and its rows are summed. Case, spacing and row order do
      not matter. Bids that differ between its rows are averaged by impressions. In a bid table, the
      highest bid among merged match types counts.
    - A row with no keyword, as from automatic targeting, is kept under its search term, or else as
      a keyword that only its client has.
    - A campaign is averaged over the days on which it ran. A gap in its dates counts as a pause if
      it is too long to be due to chance.
    - Campaigns that are paused or were never shown are left out of the market, but stay in the
      returned totals. `columns={"status": "none"}` keeps the paused ones.
    - In a report, an ad with under 100 clicks and under a tenth of a competitor's impressions is
      limited to the queries that it had. It gets its own keyword, such as `kettle (Kettle Auto)`.

    **Estimates and defaults**

    - In a report, a keyword's queries are its impressions divided by the page slots, and at least
      any one client's impressions. Pages are assumed to fill from the top. In a log, they are the
      keyword's rows in its busiest position.
    - Click rates are posterior means, shrunk towards a pooled rate for the position and the client.
      An ad with no clicks therefore stays eligible, while each campaign keeps about its logged
      clicks and spend. Values per click are posterior means too, from `sales` or else
      `conversions`. They are used by `AdValue-v0`, but the default objective stays revenue.
    - Missing impressions are the clicks divided by the click rate, or 0 for a row with no click.
      Clicks are capped at impressions, and the file is refused if that removes most of them.
    - A missing bid is the first that exists of the ad's cost per click, `bid`, the client's mean
      bid, the overall mean bid and 1. In a bid table, it is the campaign's single default bid, or
      else `bid`. The model charges the whole bid for a click, so maximum bids overstate spend.
      `columns={"bid": "none"}` uses the cost per click instead.
    - A missing budget is 80% of the client's usual spend, so that it binds, and at least the cost
      of its most expensive click.
    - The days come from a date range in the title, or else from the rows' dates, taking the shorter
      span if day and month could be swapped. Without dates, a file with daily budgets is assumed to
      cover 30 days.
    - A cycle is a day if the days are known or assumed, and otherwise 1,000 queries. For a bid
      table with `queries` it is the whole log, and a shorter cycle scales the file's budgets in
      proportion.
    - In a bid table without `ctr`, the ad in the top page slot is always clicked. Without
      `queries`, all keywords are equally common.

    **Units**

    - Money is in whole units, unless the header says micros, cents or thousands. Money with no unit
      is read as micros if a click would otherwise cost at least 50,000 (50 million in currencies
      such as VND), or far more than another column implies.
    - Budgets in a report or impression log are daily, unless `budget_type` says otherwise. A
      monthly budget is spread over 30.4 days, and a lifetime budget is ignored.
    - A click rate is a percentage if its cell or header says so. In a report, it is also one if a
      rate exceeds 1, or if the cost and the cost per click imply it. Otherwise it is a fraction.
    - The currency comes from a column of currency codes, or from signs in headers and cells.

    **Total rows**

    Totals are skipped, as are titles, footers, empty rows, repeated headers and negative keywords.
    A total is recognised by a label such as "Total", by being a campaign's or ad group's own row in
    a bulk file, or by being the sum of other rows. A keyword such as "total gym" is kept. A
    doubtful row is kept with a warning, so delete it if it is a total.

    A total can exceed the sum of its rows, as when Google hides rare search terms.

    - The excess in a campaign's total becomes a keyword that only that campaign has, such as
      `(unlisted) Shelves`.
    - The excess in a total of search terms, or in a report that names no campaigns, is treated in
      the same way if there is one client. With several, it becomes a client named `(unlisted)`.
    - The excess in any other grand total may belong to other campaigns, so it is not modelled.

    **Auction logs**

    Each row is one second-price auction, and the market replays the rows in order. Identical rows
    share a keyword, and empty time slots fill the last cycle. By default a cycle is 1,000 auctions,
    and the budget is an eighth of its mean total price. There is one client, unless `columns`
    names the `client` column.

    - With `true_value="outcome"`, ads are still ranked by the prediction. The offline and hindsight
      optima then know every outcome, so no bidder comes close to them.
    - Without a `value` column, every prediction is the whole file's mean outcome. Using the outcome
      as the `value` gives a warning, because it leaks the result to the bidder.
    - Lost auctions are marked by the `won` column. Without one, a price of 0 marks them if over a
      quarter of the rows have it, unless you pass `columns={"won": "none"}`. A lost auction becomes
      an empty time slot, unless its price exceeds both 0 and any logged `bid`. The market therefore
      understates what higher bids would buy.
    - A header such as `price (cents)` or `pctr (%)` converts its column, and `budgets` is then in
      whole units. A price per thousand impressions is not converted.
    - A row of sums is skipped if it is at either end or is labelled as a total. This also applies
      to tables of values.

    **Tables of values**

    Each row is one impression, and each column is its value to one client. A cell that is empty, 0,
    `NA` or `nan` means that the client cannot take the impression. Budgets are caps on impressions.
    By default a cycle is the whole table, and caps are scaled in proportion for a shorter cycle or
    a range of `rows`.

    - The header must name the clients. Without a header, clients that are numbered from 1 take
      those columns, and other clients take the columns in order.
    - `capacities` gives each `client` a `capacity` in impressions for the whole table, or a `share`
      of all impressions. It can be a table with those headers, lines such as
      `advertiser: 1 rho: 0.02`, or bare columns that are numbered in `columns`.
    - An empty row is an impression that no client can take. It is skipped with a warning if the
      other rows write a missing value differently, or if it is in a long run at the end.

    **File formats**

    - Text can be separated by commas, tabs, semicolons or vertical bars. It can be compressed with
      gzip, bzip2 or xz, or be the only file in a zip archive.
    - UTF-8, UTF-16, UTF-32 and Windows-1252 are detected, as are Russian, Turkish and Japanese code
      pages if the headers reveal them. Another Latin code page can be mistaken for Windows-1252,
      which garbles some accents.
    - JSON Lines, a JSON list of records and Parquet are accepted. Parquet needs `pyarrow`. For
      these and for DataFrames, messages count the column names as row 1.
    - In an `.xlsx` or `.xls` workbook, a merged name, bid or budget applies to all its rows, and a
      merged count or cost is counted once. In `.xls`, an error looks like an empty cell, and a
      percentage looks like a fraction.
    - Numbers may have percent signs, currency signs or codes, thousands separators and decimal
      commas. `--` and `n/a` count as empty.

    **What is refused**

    - An ambiguous number such as `1,250`, an undetectable code page, or equally good tables in
      several sheets. Pass `decimal`, `encoding` or `sheet`.
    - A formula with no saved value. Open the workbook in a spreadsheet program and save it.
    - Two currencies, two budgets for one client, an error in a cell, a truncated row or an unclosed
      quote. Correct the file.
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
