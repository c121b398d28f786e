"""A table of bids and budgets, with the log of the queries that they compete for."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from ads_gym.accounts.importers import common
from ads_gym.accounts.importers.common import (
    Ads,
    FileFacts,
    ImportOptions,
    given_or_assumed,
    value_by_group,
)
from ads_gym.accounts.importers.naming import AS_WRITTEN, without_match_marks
from ads_gym.accounts.importers.roles import column_finder
from ads_gym.accounts.importers.units import click_rates, in_whole_units
from ads_gym.errors import InputError
from ads_gym.scenario.generator import position_ctr
from ads_gym.scenario.market import Scenario
from ads_gym.scenario.provenance import Provenance
from ads_gym.tables.figures import read_figures
from ads_gym.tables.names import is_blank, name_key
from ads_gym.tables.reader import Header, Table, read_body, read_table
from ads_gym.tables.sources import OnProgress, sources


def from_bid_table(
    table: Table, options: ImportOptions, facts: FileFacts, on_progress: OnProgress | None
) -> Scenario:
    """Return the market of a table with a bid in each row, and notes on what it assumed."""
    figures = read_figures(table, ("bid", "budget", "ctr"), (), options.decimal)
    figures = in_whole_units(table, figures, facts.currency, options.micros)
    ads, bids = Ads(table), figures["bid"]
    if options.bid is not None:
        bids = np.where(np.isnan(bids), options.bid, bids)
    table.refuse("bid", np.isnan(bids), "is no bid; fill it in, or give one with --bid")
    bids = _value_by_ad(table, "bid", bids, ads)
    if "ctr" in figures:
        ctr = click_rates(table, figures)
        table.refuse("ctr", ~(ctr <= 1), "is not a click rate from 0 to 1, or 0% to 100%")
        top_ctr = _value_by_ad(table, "ctr", ctr, ads)
    else:
        top_ctr = np.ones(len(bids))
        table.notes.append("assumed that every ad in the top slot is clicked (add a ctr column)")
    by_position = position_ctr(given_or_assumed(table, options.slots, 1, "{} page slot (--slots)"))

    keywords = len(ads.keyword_names)
    if options.queries is None:
        table.notes.append("assumed that all keywords are equally common (--queries)")
        log, rates = None, np.full(keywords, 1 / keywords)
        default = common.DEFAULT_CYCLE_LENGTH
        budget_period = length = given_or_assumed(
            table, options.cycle_length, default, "{} queries a cycle"
        )
    else:
        log = _read_log(options.queries, ads.keyword_names, options, table.notes, on_progress)
        budget_period, rates = len(log), np.bincount(log[log >= 0], minlength=keywords) / len(log)
        length = given_or_assumed(
            table, options.cycle_length, budget_period, "one cycle of all {:,} queries"
        )
    stated = None
    if "budget" in figures:
        stated = value_by_group(table, "budget", figures["budget"], ads.client_of_row, "client")
        if length != budget_period:
            stated = stated * length / budget_period
            table.notes.append(
                f"assumed that budgets cover the whole log: a cycle gets {length}/{budget_period}"
            )
    # Usual spend, with each keyword's queries shared equally among its bidders.
    share_of_time_slots = rates[ads.keywords] / np.bincount(ads.keywords)[ads.keywords]
    clicks = length * share_of_time_slots * top_ctr
    budgets, assumed_budget = common.settle_budgets(table, ads, options, stated, clicks, bids)
    assumed = {
        "cycle_length": options.cycle_length is None and log is None,
        "slots": options.slots is None,
        "ctr": "ctr" not in figures,
        "query_rates": log is None,
    }
    return ads.scenario(
        table,
        ctr=top_ctr[:, None] * (by_position / by_position[0]),
        bids=bids,
        budgets=budgets,
        cycle_length=length,
        query_rates=rates if log is None else None,
        query_log=log,
        provenance=Provenance(
            facts.currency,
            assumed=[name for name in assumed if assumed[name]],
            assumed_budget=assumed_budget,
        ),
    )


def with_default_bids(table: Table, options: ImportOptions) -> Table:
    """Return the table with a bid for each keyword that leaves its own to its ad group or campaign.

    It is the default on the keyword's row, or else the one default that its client has, whether in
    a column of defaults or as the bid of a row with no keyword.
    """
    bid, no_keyword = table.columns["bid"], table.blank("keyword")
    lacking = bid.blank & ~no_keyword & ~table.blank("client")
    if not lacking.any():
        return table
    client = table.columns["client"]
    stated = [(bid, no_keyword & ~bid.blank)]
    if default := table.columns.get("default_bid"):
        stated.append((default, ~default.blank))
    defaults: dict[str, set[str]] = {}
    for column, rows in stated:
        found = defaultdict(set)
        for row in np.flatnonzero(rows).tolist():
            found[name_key(client.text(row))].add(column.text(row))
        defaults |= found
    texts = {}
    for row in np.flatnonzero(lacking).tolist():
        of_client = defaults.get(name_key(client.text(row)), set())
        if default and not is_blank(default.text(row)):
            texts[row] = default.text(row)
        elif len(of_client) == 1:
            texts[row] = next(iter(of_client))
    filled = np.isin(np.arange(len(table)), list(texts))
    if options.bid is None and not (filled | (~bid.blank & ~no_keyword)).any():
        raise InputError(
            f"{table.source.path}: the keywords have no bids of their own and no traffic, and no "
            "one default holds for their campaign; give a bid with --bid"
        )
    if not texts:
        return table
    table.notes.append(
        f"assumed the default bid for keywords with none: {table.describe_rows(filled)}"
    )
    return table.with_column(
        "bid", bid.with_cells(filled, list(texts.values()), np.arange(len(texts)))
    )


def _value_by_ad(table: Table, role: str, values: np.ndarray, ads: Ads) -> np.ndarray:
    """Return each ad's one value. An ad that merges several match types takes the highest."""
    groups = ads.of_row
    if written := table.columns.get(AS_WRITTEN):
        # Rows must agree only where they also spell the keyword alike.
        groups = np.unique(groups.astype(np.int64) << 32 | written.codes, return_inverse=True)[1]
    by_row = value_by_group(table, role, values, groups, "keyword and client")[groups]
    highest = np.zeros(len(ads.keywords))
    np.maximum.at(highest, ads.of_row, by_row)
    return highest


def _read_log(
    path: Path,
    keywords: list[str],
    options: ImportOptions,
    notes: list[str],
    on_progress: OnProgress | None,
) -> np.ndarray:
    """Return each query's keyword index, or -1 where nobody bids on it.

    The file is a table with a keyword column, or else has one query a line.
    """
    index_of = {name_key(name): place for place, name in enumerate(keywords)}
    index_of = {
        name_key(without_match_marks(name)): place for name, place in index_of.items()
    } | index_of
    find_usual_columns = column_finder({})

    def keyword_index(*spellings: str) -> int:
        """Return the first keyword that matches, as written or without match marks; else -1."""
        keys = (name_key(form(text)) for form in (str, without_match_marks) for text in spellings)
        return next((index_of[key] for key in keys if key in index_of), -1)

    def find_columns(cells: list[str]) -> dict[str, list[int]]:
        places = find_usual_columns(cells).get("keyword")
        if not places or name_key(cells[places[0]]) in index_of:
            return {}
        return {"keyword": places}

    # First as one query a line. It is read again as a table only if it may have a header.
    source = sources(path, options.encoding)[0]
    lines = replace(source, delimiter=None)
    log = read_body(Header(lines, 0, ["query"], {"keyword": 0}, is_absent=True), on_progress)
    column = log.columns["keyword"]
    indexes = [keyword_index(text, _unquoted(text)) for text in column.texts]
    # A header can only stand above the first line that is a keyword.
    first_known = np.argmax(np.append(np.array(indexes, int)[column.codes] >= 0, True))
    if first_known > 0:
        table = read_table(path, find_columns, encoding=options.encoding, on_progress=on_progress)
        if table.columns and table.title_rows < first_known:
            column = table.columns["keyword"]
            indexes = [keyword_index(text) for text in column.texts]
    query_log = np.array(indexes, np.int32)[column.codes]
    if not (query_log >= 0).any():
        raise InputError(f"{path} holds none of the bid table's keywords, such as {keywords[0]!r}")
    notes.append(f"read {len(query_log):,} queries from {path.name}")
    if unknown := int((query_log < 0).sum()):
        example = column.texts[column.codes[np.argmax(query_log < 0)]]
        notes.append(f"kept {unknown:,} queries with no bidder as idle time, such as {example!r}")
    return query_log


def _unquoted(line: str) -> str:
    """Return the text of a line that a spreadsheet saved as a one-column CSV."""
    text = line.strip().rstrip(",;\t")
    if len(text) > 1 and text[0] == text[-1] == '"':
        text = text[1:-1].replace('""', '"')
    return text
