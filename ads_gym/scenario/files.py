"""Reading scenario files: versioned TOML, with CSV tables beside it when the market is large."""

import io
import tomllib
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from ads_gym._checks import suggestion
from ads_gym._limits import require_within
from ads_gym._stored import require_version
from ads_gym.errors import InputError, TooLargeError
from ads_gym.scenario.drift import Drift
from ads_gym.scenario.file_tables import Columns, columns_of
from ads_gym.scenario.logged import FILE_COLUMNS, LoggedAds
from ads_gym.scenario.market import Scenario
from ads_gym.scenario.provenance import BY_CLIENT, Provenance
from ads_gym.scenario.schema import FORMAT_VERSION, ScenarioFile, validated
from ads_gym.scenario.short_term import ShortTermType
from ads_gym.scenario.spreadsheet_cleanup import with_matching_names, without_totals
from ads_gym.tables.decoding import AmbiguousError, find_encoding, unpacked

MOST_TOML_BYTES = 100_000_000


def read_scenario(path: Path) -> Scenario:
    """Return the market in a scenario file."""
    if (size := path.stat().st_size) > MOST_TOML_BYTES:
        raise TooLargeError(
            f"{path} has {size:,} bytes, past the limit of {MOST_TOML_BYTES:,}; "
            "move its tables to CSV files"
        )
    try:
        with unpacked(path) as file, io.TextIOWrapper(file, find_encoding(path)) as text:
            content = tomllib.loads(text.read(MOST_TOML_BYTES))
    except AmbiguousError as error:
        raise error.without_flags() from None
    except tomllib.TOMLDecodeError as error:
        hint = "" if path.suffix == ".toml" else "; to read a report or a log, use ads-gym import"
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    return from_content(content, path)


def from_content(content: dict[str, Any], path: Path) -> Scenario:
    """Return the market in a file's content. Errors name `path`, and CSV tables lie beside it."""
    if "format_version" in content:  # first, since a newer file may have keys unknown here
        require_version(path, content["format_version"], FORMAT_VERSION)
    file = validated(path, content)
    tables = {
        table: columns_of(path, table, getattr(file, table), file.format_version)
        for table in ("keywords", "clients", "ads", "query_log")
        if getattr(file, table) is not None
    }
    try:
        tables = without_totals(file, with_matching_names(file, tables))
        return _assemble(file, tables, default_name=path.stem)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _assemble(file: ScenarioFile, tables: dict[str, Columns], default_name: str) -> Scenario:
    keywords, clients, ads = tables["keywords"], tables["clients"], tables["ads"]
    client_of_ad = _indexes(ads["client"], clients["name"], "ads", "client")
    bids = _bids(ads, clients, client_of_ad)
    ctr = ads.get("ctr", np.zeros((0, 1)))
    slots = file.slots or ctr.shape[1]
    require_within("page slots", slots)
    rates = keywords.get("rate")
    if rates is not None:
        # A keyword that gives one rate has it in every period.
        has_one_rate = np.isnan(rates[:, 1:]).all(axis=1, keepdims=True)
        rates = np.where(has_one_rate, rates[:, :1], rates)
    log = None
    if "query_log" in tables:
        # The empty name means no query, and gets the index -1.
        names = np.append("", keywords["name"])
        log = _indexes(tables["query_log"]["keyword"], names, "query_log", "keyword") - 1
    short_term_types = [kind.model_dump() for kind in file.short_term]
    short_term_clients = _indexes(
        [kind["client"] for kind in short_term_types], clients["name"], "short_term", "client"
    )
    estimates = ads.get("estimated_ctr")
    keyword_of_ad = _indexes(ads["keyword"], keywords["name"], "ads", "keyword")
    return Scenario.from_pairs(
        name=default_name if file.name is None else file.name,
        keywords=keyword_of_ad,
        clients=client_of_ad,
        ctr=_by_slot(ctr, "ctr", slots),
        bids=_without_gaps(bids, "ads", "bid"),
        estimated_ctr=None if estimates is None else _by_slot(estimates, "estimated_ctr", slots),
        values=_without_gaps(ads.get("value"), "ads", "value"),
        estimated_values=_without_gaps(ads.get("estimated_value"), "ads", "estimated_value"),
        query_rates=None if rates is None else _without_gaps(rates, "keywords", "rate").T,
        query_log=log,
        budgets=_without_gaps(clients.get("budget"), "clients", "budget"),
        requirements=_without_gaps(clients.get("requirement"), "clients", "requirement"),
        cycle_length=file.cycle_length,
        queries_per_arrival=file.queries_per_arrival,
        money_unit=file.money_unit,
        keyword_names=keywords["name"].tolist(),
        client_names=clients["name"].tolist(),
        drift=file.drift and Drift(**file.drift.model_dump(exclude_none=True)),
        provenance=Provenance(
            file.currency,
            file.cycles_per_day,
            file.assumed,
            **{field: clients[field].tolist() for field in BY_CLIENT if field in clients},
            unlisted_spend=file.unlisted_spend,
            outcome=file.outcome,
            ads=_logged_ads(ads, keyword_of_ad, client_of_ad),
        ),
        short_term=[
            ShortTermType(**(kind | {"client": index}))
            for kind, index in zip(short_term_types, short_term_clients, strict=True)
        ],
    )


def _bids(ads: Columns, clients: Columns, client_of_ad: np.ndarray) -> np.ndarray | None:
    """Return each ad's own bid, or else its client's. None if the market has and needs no bids."""
    bids = ads.get("bid", np.full(len(client_of_ad), np.nan))
    if "bid" in clients:
        bids = np.where(np.isnan(bids), clients["bid"][client_of_ad], bids)
    if "budget" in clients or not np.isnan(bids).all():
        return bids
    return ads.get("bid")


def _logged_ads(ads: Columns, keywords: np.ndarray, clients: np.ndarray) -> LoggedAds | None:
    """Return what the file records of its source's ads. One that it leaves out was never shown."""
    shares, clicks, conversions, sales = map(ads.get, FILE_COLUMNS.values())
    if shares is None or clicks is None:
        return None
    shares, clicks = np.nan_to_num(shares), np.nan_to_num(clicks)
    return LoggedAds(keywords, clients, shares, clicks, conversions, sales)


def _indexes(used: Any, names: np.ndarray, table: str, field: str) -> np.ndarray:
    """Return the index in `names` of each name that a column of `table` has `used`."""
    index_of = {name: index for index, name in enumerate(names.tolist())}
    # An accent may be one character or two, and the two look alike.
    for form in ("NFC", "NFD"):
        index_of = {normalize(form, name): index for name, index in index_of.items()} | index_of
    try:
        return np.fromiter(map(index_of.__getitem__, used), np.int64, len(used))
    except KeyError as error:
        name = error.args[0]
        raise InputError(
            f"{table} entry {list(used).index(name) + 1} names the {field} {name!r}, which is "
            f"not in {field}s{suggestion(name, list(index_of)[:10_000])}"
        ) from None


def _without_gaps(values: Any, table: str, field: str) -> Any:
    """Return `values`, or refuse the first entry that left its `field` out."""
    if values is not None and np.isnan(values).any():
        entry = np.argwhere(np.isnan(values))[0][0] + 1
        raise InputError(f"{table} entry {entry} lacks its {field}, or part of it")
    return values


def _by_slot(rates: np.ndarray, field: str, slots: int) -> np.ndarray:
    """Return (ads, slots) click rates. An ad that lists too few is not shown in the other slots."""
    if rates.shape[1] > slots:
        raise InputError(f"ads give {field} for {rates.shape[1]} slots, but slots is {slots}")
    _without_gaps(rates[:, 0], "ads", field)
    return np.pad(np.nan_to_num(rates), ((0, 0), (0, slots - rates.shape[1])))
