"""What the importers share: the user's options, the ads that a table names, and budgets."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ads_gym._checks import number, one_of, suggestion, whole_number
from ads_gym._limits import require_within
from ads_gym.accounts.importers.dates import Span
from ads_gym.accounts.importers.naming import names_and_indexes
from ads_gym.errors import InputError
from ads_gym.scenario.market import Scenario
from ads_gym.tables.names import listed, name_key
from ads_gym.tables.reader import Table
from ads_gym.tables.sources import Source

DEFAULT_CYCLE_LENGTH = 1000
"""Queries in a cycle, where the file does not say how long a day is."""
DEFAULT_BUDGET_SHARE = 0.8
"""An assumed budget as a share of the client's usual spend: below 1, so that it binds."""


@dataclass(frozen=True)
class ImportOptions:
    """The arguments of `import_scenario` that the importers need; None where none was given."""

    queries: Path | None
    slots: int | None
    cycle_length: int | None
    bid: float | None
    budgets: float | Mapping[str, float] | None
    days: float | None
    decimal: str | None
    encoding: str | None
    micros: bool | None
    rows: tuple[int, int | None] | None
    true_value: str | None
    normalise: bool
    campaigns: Path | Source | None
    daily_traffic: bool
    keep_match_types: bool

    def __post_init__(self) -> None:
        if self.slots is not None:
            require_within("page slots", whole_number("slots", self.slots))
        if self.cycle_length is not None:
            whole_number("cycle_length", self.cycle_length)
        for field in ("bid", "days"):
            if getattr(self, field) is not None:
                number(field, getattr(self, field), above=True)
        if self.decimal is not None:
            one_of("decimal", self.decimal, ".,")
        if self.micros not in (None, True, False):
            raise InputError(f"micros must be True, False or None, got {self.micros!r}")
        if self.true_value is not None:
            one_of("true_value", self.true_value, ("prediction", "outcome"))
        if self.rows is not None:
            if not isinstance(self.rows, tuple | list) or len(self.rows) != 2:
                raise InputError(f"rows must be a pair (first, last), got {self.rows!r}")
            first = whole_number("the first of rows", self.rows[0])
            if self.rows[1] is not None:
                whole_number("the last of rows", self.rows[1], first)


class FileFacts(NamedTuple):
    """What holds for a file as a whole: its currency, and which days it covers."""

    currency: str | None
    days: float | None = None
    days_are_a_guess: bool = False
    span: Span | None = None
    """The first and last day, where the file's dates give them."""


class MarketAndSums(NamedTuple):
    """A market, and the sums of the rows that it was built from."""

    scenario: Scenario
    impressions: int = 0
    clicks: int = 0
    cost: float | None = None
    conversions: float | None = None
    sales: float | None = None
    keywords_set_apart: int = 0


@dataclass(frozen=True)
class Imported:
    """A market, with a record of what was read, skipped and assumed."""

    scenario: Scenario
    """The imported market."""
    kind: str
    """The kind of table, such as "bid table", "keyword report" or "auction log"."""
    rows: int
    """The number of data rows, excluding total rows and other skipped rows.

    `impressions`, `clicks`, `cost`, `conversions` and `sales` are sums over these rows. They
    include paused campaigns, and any unlisted traffic that total rows add to the market.
    """
    impressions: int
    clicks: int
    columns: dict[str, str]
    """The header of the column that was used for each role."""
    notes: tuple[str, ...]
    """Messages that describe everything that was skipped or assumed."""
    cost: float | None = None
    days: float | None = None
    """The number of days that the file covers, if known."""
    conversions: float | None = None
    sales: float | None = None
    keywords_set_apart: int = 0
    """The number of keywords that were added to limit rarely shown ads to their own queries."""
    outcomes: float | None = None
    """The sum of an auction log's outcomes. Its `cost` is the sum of its prices."""

    def to_dict(self) -> dict[str, Any]:
        """Return the record under the keys of `ads-gym import --json`."""
        return {
            "kind": self.kind,
            "rows": self.rows,
            "clients": self.scenario.num_clients,
            "keywords": self.scenario.num_keywords - self.keywords_set_apart,
            "impressions": self.impressions,
            "clicks": self.clicks,
            "cost": self.cost,
            "conversions": self.conversions,
            "sales": self.sales,
            "outcomes": self.outcomes,
            "currency": self.scenario.provenance.currency,
            "days": self.days,
            "slots": self.scenario.num_slots,
            "cycle_length": self.scenario.cycle_length,
            "columns": self.columns,
            "notes": list(self.notes),
        }


class Ads:
    """The ads of a table: its distinct (keyword, client) pairs. Several rows may be one ad's.

    `keywords` and `clients` hold each ad's indexes into `keyword_names` and `client_names`.
    `of_row` holds each row's ad, and `client_of_row` its client.
    """

    def __init__(self, table: Table) -> None:
        self.keyword_names, keywords = names_and_indexes(table, "keyword")
        self.client_names, self.client_of_row = names_and_indexes(table, "client")
        require_within("keywords", len(self.keyword_names))
        require_within("clients", len(self.client_names))
        codes = keywords.astype(np.int64) * len(self.client_names) + self.client_of_row
        distinct = np.unique(codes)
        self.of_row = np.searchsorted(distinct, codes).astype(np.int32)
        self.keywords, self.clients = np.divmod(distinct, len(self.client_names))

    def sum_rows(self, values: np.ndarray) -> np.ndarray:
        """Return each ad's sum of a figure that is given by row."""
        return np.bincount(self.of_row, values, len(self.keywords))

    def sum_ads(self, values: np.ndarray) -> np.ndarray:
        """Return each client's sum of a figure that is given by ad."""
        return np.bincount(self.clients, values, len(self.client_names))

    def add(self, clients: list[int], names: list[str]) -> None:
        """Add an ad with no rows for each of `clients`, on a new keyword."""
        self.keywords = np.append(self.keywords, self._new_keywords(names))
        self.clients = np.append(self.clients, np.array(clients, int))

    def set_apart(self, chosen: np.ndarray) -> None:
        """Move each ad of a mask to a new keyword, named after its old one and its client."""
        names = [
            f"{self.keyword_names[keyword]} ({self.client_names[client]})"
            for keyword, client in zip(self.keywords[chosen], self.clients[chosen], strict=True)
        ]
        self.keywords[chosen] = self._new_keywords(names)

    def _new_keywords(self, names: list[str]) -> np.ndarray:
        """Return the indexes of new keywords. A name that is taken gets a mark."""
        first, taken = len(self.keyword_names), set(self.keyword_names)
        for name in names:
            unique = name
            while unique in taken:
                unique += "*"
            taken.add(unique)
            self.keyword_names.append(unique)
        return np.arange(first, len(self.keyword_names))

    def scenario(self, table: Table, **arguments: Any) -> Scenario:
        """Return the market of these ads, with the other `arguments` of `Scenario.from_pairs`."""
        return Scenario.from_pairs(
            name=table.source.name,
            keywords=self.keywords,
            clients=self.clients,
            keyword_names=self.keyword_names,
            client_names=self.client_names,
            **arguments,
        )


def value_by_group(
    table: Table, role: str, values: np.ndarray, groups: np.ndarray, group_name: str
) -> np.ndarray:
    """Return each group's one value, such as a client's budget, or NaN if it has none.

    The value may stand on any of the group's rows. Rows that disagree are refused.
    """
    # In reverse, because the last assignment to an index is the one that stays.
    stated = np.flatnonzero(~np.isnan(values))[::-1]
    first = np.full(groups.max() + 1, np.nan)
    first[groups[stated]] = values[stated]
    differs = ~np.isnan(values) & (values != first[groups])
    table.refuse(role, differs, f"differs from an earlier {role} for the same {group_name}")
    return first


def given_budgets(
    options: ImportOptions, client_names: list[str], stated: np.ndarray | None
) -> np.ndarray:
    """Return each client's budget: the user's, else the one `stated` in the file, else NaN."""
    budgets = np.full(len(client_names), np.nan) if stated is None else stated.copy()
    if isinstance(options.budgets, Mapping):
        index_of = {name_key(name): index for index, name in enumerate(client_names)}
        for name, amount in options.budgets.items():
            if name_key(name) not in index_of:
                hint = suggestion(name, client_names)
                raise InputError(f"a budget is given for {name!r}, which is no client{hint}")
            budgets[index_of[name_key(name)]] = number(f"the budget of {name!r}", amount)
    elif options.budgets is not None:
        budgets[:] = number("budgets", options.budgets)
    return budgets


def settle_budgets(
    table: Table,
    ads: Ads,
    options: ImportOptions,
    stated: np.ndarray | None,
    clicks: np.ndarray,
    bids: np.ndarray,
) -> tuple[np.ndarray, list[float]]:
    """Return each client's budget for a cycle, and a list of the assumed ones (else NaN).

    A budget is the user's, else the one `stated` in the file, else a share of the client's usual
    spend: each ad's usual `clicks` in a cycle, at its bid.
    """
    budgets = given_budgets(options, ads.client_names, stated)
    if (unknown := np.isnan(budgets)).any():
        table.notes.append(
            f"assumed budgets of {DEFAULT_BUDGET_SHARE:.0%} of usual spend for "
            f"{unknown.sum():,} clients (--budget)"
        )
        budgets[unknown] = rounded_money(DEFAULT_BUDGET_SHARE * ads.sum_ads(clicks * bids)[unknown])
        # Under hard budgets, a smaller one could never pay for the click.
        dearest_click = np.zeros(len(budgets))
        np.maximum.at(dearest_click, ads.clients, bids * (clicks > 0))
        if (too_small := unknown & (budgets < dearest_click)).any():
            budgets[too_small] = dearest_click[too_small]
            table.notes.append(
                f"warning: raised the assumed budget of {listed(ads.client_names, too_small)} to "
                "one click a cycle (--budget)"
            )
    return budgets, np.where(unknown, budgets, np.nan).tolist()


def given_or_assumed(table: Table, given: Any, default: Any, assumption: str) -> Any:
    """Return the user's value, or else the default with a note that says so."""
    if given is None:
        table.notes.append(f"assumed {assumption.format(default)}")
    return default if given is None else given


def rounded_money(amounts: np.ndarray) -> np.ndarray:
    """Return computed amounts to the cent, and small ones to two significant digits."""
    # Rounded first, so that the order in which rows were summed cannot tip a half cent.
    near = np.round(amounts, 9).tolist()
    return np.array([round(x, 2) if x >= 0.1 else round(float(f"{x:.2g}"), 6) for x in near])
