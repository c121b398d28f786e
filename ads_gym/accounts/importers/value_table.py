"""A publisher's table of impressions' values by client, with a file of the clients' capacities.

Each row is an impression, and each column its value to one client: 0 or nothing where the client
may not have it. In the market, an impression is a query whose ads are surely clicked and cost 1,
so that a budget is a cap on impressions.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ads_gym._checks import one_of
from ads_gym.accounts.importers.common import (
    Imported,
    ImportOptions,
    given_budgets,
    given_or_assumed,
)
from ads_gym.accounts.importers.layout import (
    VALUE_TABLE,
    header_by_numbers,
    note_how_it_was_read,
    require_options_of,
    with_currency_column,
)
from ads_gym.accounts.importers.replayed import (
    chosen_rows,
    logged_rows,
    market_name,
    replay_of,
    without_sums,
)
from ads_gym.accounts.importers.roles import CAPACITIES, column_finder, unit_of
from ads_gym.accounts.importers.units import one_currency
from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.tables.figures import is_figure, is_percentage, read_figures
from ads_gym.tables.names import is_blank, is_missing, is_total_label, name_key, tidy_name
from ads_gym.tables.reader import MISSING, Header, Table, find_header, header_with, read_body
from ads_gym.tables.sources import OnProgress, Source, first_rows, sources, with_spaces


class _Capacities(NamedTuple):
    names: list[str]
    """The clients, numbered from 1 if the file does not name them."""
    amounts: np.ndarray
    are_shares: bool
    """Whether an amount is a share of all impressions, and not a number of them."""
    headers: dict[str, str]


def import_value_table(
    path: Path | Source,
    capacities_path: Path | Source,
    overrides: Mapping[str, str],
    sheet: str | None,
    options: ImportOptions,
    on_progress: OnProgress | None,
) -> Imported:
    """Return the market that replays a table's impressions in their order.

    `overrides` names the columns of the file of capacities.
    """
    require_options_of(VALUE_TABLE, path, options)
    capacities = _read_capacities(capacities_path, overrides, options)
    names, candidates = capacities.names, sources(path, options.encoding, sheet)
    header = _header_of_values(candidates, names, capacities_path)
    # Here a column's role is its client's name.
    titles, sample = header.titles_and_sample()
    header = with_currency_column(header, sample)
    # Where other columns label the impressions, a row with nothing at all in it is none.
    has_only_values = sum(bool(cell.strip()) for cell in header.cells) == len(names)
    table = logged_rows(read_body(header, on_progress, keep_blank_rows=has_only_values), titles)
    note_how_it_was_read(table, header, candidates, options)
    used = set(header.column_of.values())
    if unused := [cell for i, cell in enumerate(header.cells) if i not in used and cell.strip()]:
        table.notes.append(f"did not use the columns {unused}, which have no capacity")
    for name in names:
        table.refuse(name, table.columns[name].where(MISSING.__eq__), "")
        cells = table.columns[name].mapped(
            lambda text: "n/a" if is_missing(text) and not is_blank(text) else text
        )
        table = table.with_column(name, cells)
    if has_only_values:
        table = _without_spacer_rows(table, names)
    table = without_sums(table, names, options.decimal, blank_is_zero=True)
    one_currency(table, names)
    by_client = read_figures(table, names, (), options.decimal)
    values = np.nan_to_num(np.column_stack([by_client[name] for name in names]))
    if not values.any():
        raise InputError(f"{path} has no value above 0")
    if header.is_absent and len(names) > 1 and np.array_equal(values[0], range(len(names))):
        table.notes.append("warning: took the first row for values; if it is a header, delete it")
    if (unwanted := ~values.any(axis=1)).any():
        table.notes.append(f"kept impressions that suit no client: {table.describe_rows(unwanted)}")
    if options.normalise:  # by the whole file's largest, so that its parts share one scale
        table.notes.append(f"divided the values by the largest, {values.max():g}")
        values /= values.max()
    values = values[chosen_rows(table, options)]

    assumption = "one cycle of all {:,} impressions (--cycle-length)"
    cycle_length = given_or_assumed(table, options.cycle_length, len(values), assumption)
    replay = replay_of(table, values, cycle_length)
    caps = capacities.amounts * (cycle_length / (1 if capacities.are_shares else len(table)))
    if not capacities.are_shares and cycle_length != len(table):
        table.notes.append(
            f"assumed that capacities cover the whole table: a cycle gets "
            f"{cycle_length}/{len(table)} (--budget)"
        )
    kinds = values[replay.first_rows]
    keywords, clients = np.nonzero(kinds)
    market = Scenario.from_pairs(
        name=market_name(table, options),
        keywords=keywords,
        clients=clients,
        ctr=np.ones((len(keywords), 1)),
        bids=np.ones(len(keywords)),
        values=kinds[keywords, clients],
        budgets=given_budgets(options, names, caps),
        cycle_length=cycle_length,
        query_log=replay.query_log,
        keyword_names=[f"impression {row + 1}" for row in replay.first_rows.tolist()],
        client_names=names,
    )
    rows = len(values)
    return Imported(market, VALUE_TABLE, rows, rows, 0, capacities.headers, tuple(table.notes))


def _without_spacer_rows(table: Table, names: list[str]) -> Table:
    """Return the table without the rows of dashes or empty cells that are not impressions.

    Such a row is an impression that suits no client, unless the other rows write that in another
    way, or it is in a run at the table's end that is longer than any before it.
    """
    columns = [table.columns[name] for name in names]

    def cells(pattern: str) -> np.ndarray:
        return np.array([column.where(re.compile(pattern).fullmatch) for column in columns])

    spacers, nothing = np.zeros(len(table), bool), cells(r"\s*(?:0[.,]?0*|n/a|[-–—]*)\s*")
    for spelling in (cells(r"\s*"), cells(r"\s*[-–—]+\s*")):
        rows = np.asarray(spelling.all(axis=0))
        if nothing[:, ~rows].any() and not spelling[:, ~rows].any():
            spacers |= rows
        runs = np.bincount(np.cumsum(~rows), rows).astype(int)
        if runs[-1] > runs[:-1].max(initial=1):
            spacers[-runs[-1] :] = True
        elif rows[-1] and not spacers[-1]:
            table.notes.append("warning: kept the empty last row; delete it if it is no impression")
    if spacers.any():
        table.notes.append(
            f"warning: skipped empty rows: {table.describe_rows(spacers)}; if they are impressions "
            "that suit no client, fill them with 0"
        )
    return table.select(~spacers)


def _read_capacities(
    path: Path | Source, overrides: Mapping[str, str], options: ImportOptions
) -> _Capacities:
    for role in overrides:
        one_of("the role of a column of capacities", role, ("client", *CAPACITIES))
    header = _header_of_capacities(sources(path, options.encoding), overrides)
    given = [role for role in CAPACITIES if role in header.column_of]
    if len(given) != 1:
        raise InputError(
            f"{path} needs one column of either a capacity, in impressions, or a share of all "
            f"impressions, and has {'both' if given else 'neither'}; name it with --column "
            "capacity=N or --column share=N, and the clients with --column client=N"
        )
    (role,) = given
    wanted = {each: header.column_of[each] for each in ("client", role) if each in header.column_of}
    table = read_body(replace(header, column_of=wanted))
    if "client" in wanted:
        table = table.select(~table.columns["client"].where(is_total_label))
    table = logged_rows(table, [])
    amounts, column = read_figures(table, [role], (), options.decimal)[role], table.columns[role]
    table.refuse(role, np.isnan(amounts), f"is no {role}")
    if not amounts.any():
        raise InputError(f"{path} has no {role} above 0 in its column {column.header!r}")
    if role == "share":
        if unit_of(column.header).scale == "percent":
            amounts = np.where(column.where(is_percentage), amounts, amounts / 100)
        table.refuse(role, amounts > 1, "is not a share from 0 to 1, or 0% to 100%")
    else:
        is_share = column.where(is_percentage) | ((amounts > 0) & (amounts.max() < 1))
        table.refuse(
            role, is_share, "is no number of impressions; for shares, use --column share=N"
        )
    names = [str(row + 1) for row in range(len(table))]
    if client := table.columns.get("client"):
        table.refuse("client", client.blank, "names no client")
        names = [tidy_name(client.text(row)) for row in range(len(table))]
        _, first = np.unique(list(map(name_key, names)), return_index=True)
        table.refuse("client", ~np.isin(np.arange(len(table)), first), "is listed twice")
    headers = {each: table.columns[each].header for each in wanted}
    return _Capacities(names, amounts, role == "share", headers)


def _header_of_capacities(candidates: list[Source], overrides: Mapping[str, str]) -> Header:
    """Return the header of a table, or of lines that label their cells: "client: 1 rho: 0.2"."""
    if header := header_by_numbers(candidates, overrides):
        return header
    header = find_header(with_spaces(candidates), column_finder(overrides))
    labels = [header.cells[place] for place in header.column_of.values()]
    if not (labels and all(label.endswith(":") for label in labels)):
        return header
    # Each label stands before its cell, and serves as that cell's header.
    cells = ["", *(cell.removesuffix(":") for cell in header.cells[:-1])]
    column_of = {role: place + 1 for role, place in header.column_of.items()}
    if max(column_of.values()) == len(cells):
        return header
    return Header(header.source, header.row, cells, column_of, is_absent=True)


def _header_of_values(
    candidates: list[Source], names: list[str], capacities_path: Path | Source
) -> Header:
    """Return the row that names every client, or else the first row of values.

    With no header, clients numbered from 1 take those columns, and others go in their order.
    """
    source = max(with_spaces(candidates), key=_figures_found)
    # A narrower row above the figures is a title.
    rows = [
        (number, cells)
        for number, cells in first_rows(source)
        if _holds_only_figures(cells) or sum(map(bool, cells)) >= len(names)
    ]
    for number, cells in rows:
        keys = list(map(name_key, cells))
        places = {
            name: [i for i, key in enumerate(keys) if key == name_key(name)] for name in names
        }
        if all(places.values()):
            return header_with(source, number, cells, places)
        if _holds_only_figures(cells):
            break
    number, cells = next((row for row in rows if not all(map(is_missing, row[1]))), (1, []))
    if _holds_only_figures(cells) and len(cells) >= len(names) and not any(cells[len(names) :]):
        numbers = [str(place + 1) for place in range(len(names))]
        order = numbers if set(names) == set(numbers) else names
        column_of = {name: place for place, name in enumerate(order)}
        if source.columns is not None:  # a DataFrame's first row is always its header
            return Header(source, number, cells, column_of)
        above = [row for _, row in first_rows(source)[: number - 1]]
        if all(len(row) == len(cells) and all(map(is_missing, row)) for row in above):
            number = 1  # the table starts with impressions that suit no client
        return Header(source, number, numbers, column_of, is_absent=True)
    raise InputError(
        f"{source.path}, row {number}: {cells} is neither a header that names the clients of "
        f"{capacities_path}, {names}, nor a value for each of those {len(names)}"
    )


def _figures_found(source: Source) -> tuple[int, int]:
    """Return a key that is highest for the delimiter that gives most figures, in fewest cells."""
    cells = [cell for _, row in first_rows(source) for cell in row]
    return sum(map(is_figure, cells)), -len(cells)


def _holds_only_figures(cells: list[str]) -> bool:
    return any(map(is_figure, cells)) and all(is_figure(cell) or is_missing(cell) for cell in cells)
