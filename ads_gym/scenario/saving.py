"""Writing scenario files."""

import os
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ads_gym._atomic import write_text
from ads_gym._stored import plain
from ads_gym.errors import InputError
from ads_gym.scenario.file_tables import entries_of, write_csv
from ads_gym.scenario.loading import ScenarioLike, load_scenario
from ads_gym.scenario.logged import FILE_COLUMNS
from ads_gym.scenario.market import Scenario
from ads_gym.scenario.provenance import BY_CLIENT
from ads_gym.scenario.schema import FIRST_FORMAT

_MOST_INLINE_ROWS = 200


def save_scenario(scenario: ScenarioLike, path: str | os.PathLike[str]) -> None:
    """Write a market to a scenario file, from which `load_scenario` reads an equal market.

    The file uses the oldest format version that can hold the market. A table with more than 200
    rows goes in a CSV file beside it. Each CSV file is named after a digest of its content and is
    never deleted, so older copies of the TOML file still load. In a CSV file, a name that a
    spreadsheet would run as a formula gets a leading apostrophe, which loading removes.

    Args:
        scenario: A `Scenario`, the name of a built-in market, or the path of a scenario file.
        path: The TOML file to write. An existing file is replaced atomically.
    """
    market, path = load_scenario(scenario), Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file, such as market.toml")
    write_text(path, tomli_w.dumps(scenario_content(market, path)))


def scenario_content(market: Scenario, path: Path | None = None) -> dict[str, Any]:
    """Return what a scenario file holds, as plain data.

    With the file's `path`, each long table is written beside it as CSV, and is only named here.
    """

    def csv_name(table: str, columns: dict[str, Any]) -> str | None:
        """Write a long table to its own file and return the name; None for one that is inline."""
        is_long = len(next(iter(columns.values()))) > _MOST_INLINE_ROWS
        return write_csv(path, table, columns) if path and is_long else None

    content, tables = _top_level_keys(market), _tables(market)
    keys = chain(content, *tables.values())
    content["format_version"] = max(FIRST_FORMAT.get(key, 1) for key in keys)
    if (log := market.query_log) is not None:
        # The index -1, for no query, finds the empty name at the end.
        queries = np.array([*market.keyword_names, ""], object)[log]
        columns = {"time_slot": np.arange(len(log)), "keyword": queries}
        content["query_log"] = csv_name("query_log", columns) or queries.tolist()
    for table, columns in tables.items():
        content[table] = csv_name(table, columns) or entries_of(columns)
    if market.short_term:
        content["short_term"] = [
            asdict(kind) | {"client": market.client_names[kind.client]}
            for kind in market.short_term
        ]
    return plain(content)


def _top_level_keys(market: Scenario) -> dict[str, Any]:
    required = {
        "format_version": 1,
        "name": market.name,
        "cycle_length": market.cycle_length,
        "slots": market.num_slots,
        "queries_per_arrival": market.queries_per_arrival,
        "money_unit": market.money_unit,
    }
    optional = {
        "currency": market.provenance.currency,
        "cycles_per_day": market.provenance.cycles_per_day,
        "assumed": market.provenance.assumed,
        "unlisted_spend": market.provenance.unlisted_spend,
        "outcome": market.provenance.outcome,
        "drift": market.drift and asdict(market.drift),
    }
    return required | {key: value for key, value in optional.items() if value}


def _tables(market: Scenario) -> dict[str, dict[str, Any]]:
    """Return the tables of keywords, clients and ads, each with the columns that the market has."""
    keywords = np.array(market.keyword_names, object)
    clients = np.array(market.client_names, object)
    pairs, rates = market.pairs, market.period_rates
    tables: dict[str, dict[str, Any]] = {
        "keywords": {"name": keywords},
        "clients": {"name": clients, "budget": market.budgets, "requirement": market.requirements},
        "ads": {
            "keyword": keywords[pairs.keywords],
            "client": clients[pairs.clients],
            "bid": pairs.bids,
            "ctr": pairs.ctr,
            "estimated_ctr": pairs.estimated_ctr,
            "value": pairs.values,
            "estimated_value": pairs.estimated_values,
        },
    }
    if market.query_log is None:  # a log sets the rates itself
        tables["keywords"]["rate"] = rates[0] if len(rates) == 1 else rates.T
    if market.provenance.ads is not None:
        log = market.provenance.ads.by_pair(pairs)
        tables["ads"] |= {column: getattr(log, field) for field, column in FILE_COLUMNS.items()}
    for field in BY_CLIENT:
        if getattr(market.provenance, field):
            tables["clients"][field] = market.provenance.column(field, market.num_clients)
    return {
        table: {field: column for field, column in columns.items() if column is not None}
        for table, columns in tables.items()
    }
