"""`Scenario`: one market, validated and immutable.

The constructor's signature is the one list of a market's fields. `from_pairs`, `replace` and the
fingerprint read it, so a new argument reaches them all. Give it None as its default: None stays out
of the fingerprint, so that older markets keep theirs. A table by keyword and client is kept in
`Pairs`, where one annotation gives its shape and range.
"""

import hashlib
import inspect
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ads_gym._checks import brief, indexes, numbers, require_shape, suggestion, whole_number
from ads_gym._limits import require_within
from ads_gym.errors import InputError
from ads_gym.scenario import money
from ads_gym.scenario.drift import Drift, checked_drift
from ads_gym.scenario.pairs import TABLES, Pairs, from_dense, from_rows
from ads_gym.scenario.provenance import Provenance, checked_provenance
from ads_gym.scenario.short_term import ShortTermType

# These do not affect how a market behaves, so they stay out of its fingerprint.
_LABELS = ("name", "provenance")


class Scenario:
    """An immutable market of keywords, clients, page slots and traffic.

    Time advances in time slots. Each brings at most one arrival of queries for a keyword, and each
    query has page slots to fill with clients' ads. Budgets renew after every cycle of
    `cycle_length` time slots. A market needs `query_rates` or a `query_log`, and `budgets`,
    `requirements` or both.

    Each argument can be read as an attribute. Only eligible (keyword, client) pairs are stored, so
    use `from_pairs` to build a large market without a full table.

    Args:
        query_rates: The probability ν that a time slot brings each keyword. The rates sum to at
            most 1. The shape is `(keywords,)`, or `(periods, keywords)` to divide the cycle into
            equal periods with different rates.
        ctr: The click rates c, with shape `(keywords, clients, page slots)`. A rate of 0 means that
            the ad cannot be placed there.
        bids: The charge r for a click, with shape `(keywords, clients)` or `(clients,)`. A market
            without budgets may omit them.
        budgets: Each client's mean budget b per cycle. A budget between two multiples of
            `money_unit` is rounded at random in each cycle, which preserves its mean.
        cycle_length: The number N of time slots in a cycle.
        requirements: The mean number m of impressions that each client must get per cycle, for
            `AdImpressions-v0`.
        queries_per_arrival: The number of queries in each arrival, all for the same keyword.
        estimated_ctr: The click rates that are used to rank ads, shaped like `ctr`. Clicks still
            follow `ctr`.
        money_unit: The unit in which money is counted exactly. It must divide every bid. By
            default, the largest of 1, 0.1, ..., 1e-6 that does. If none does, bids are rounded to
            multiples of 1e-6.
        query_log: The keyword index of each time slot, or -1 for no query. It determines
            `query_rates`. An environment that reaches the end of the log starts it again.
        short_term: A `ShortTermType` for each client that represents a random number of
            advertisers.
        name: A label for the market.
        keyword_names: A distinct name for each keyword. By default, they are numbered.
        client_names: A distinct name for each client. By default, they are numbered.
        provenance: The currency, logged figures and assumptions of an imported market. It does not
            affect the simulation. `load_scenario` describes its fields.
        drift: How the true query rates vary between cycles. `query_rates` is then the forecast. It
            cannot be combined with a `query_log`.
        values: The value v of a click, shaped like `bids`, for `AdValue-v0`. The bid is still the
            charge, so values need `bids` and `budgets`.
        estimated_values: The values that are used to rank ads. Rewards still follow `values`, which
            may be 0 where the estimate is not.

    Raises:
        InputError: If an argument is invalid, or the market exceeds a size limit.
    """

    pairs: Pairs
    """The tables in sparse form, with one row for each eligible (keyword, client) pair."""
    period_rates: np.ndarray
    """The query rates with shape `(periods, keywords)`, even if there is only one period."""
    # For type checkers: what the arguments of the same names are, once they have been checked.
    name: str
    budgets: np.ndarray | None
    requirements: np.ndarray | None
    query_log: np.ndarray | None
    short_term: tuple[ShortTermType, ...]
    keyword_names: tuple[str, ...]
    client_names: tuple[str, ...]
    cycle_length: int
    queries_per_arrival: int
    money_unit: float
    provenance: Provenance = Provenance()
    drift: Drift | None = None

    def __init__(
        self,
        *,
        query_rates: ArrayLike | None = None,
        ctr: ArrayLike,
        bids: ArrayLike | None = None,
        budgets: ArrayLike | None = None,
        cycle_length: int,
        requirements: ArrayLike | None = None,
        queries_per_arrival: int = 1,
        estimated_ctr: ArrayLike | None = None,
        money_unit: float | None = None,
        query_log: ArrayLike | None = None,
        short_term: Sequence[ShortTermType] = (),
        name: str = "custom",
        keyword_names: Sequence[str] | None = None,
        client_names: Sequence[str] | None = None,
        provenance: Provenance | None = None,
        drift: Drift | None = None,
        values: ArrayLike | None = None,
        estimated_values: ArrayLike | None = None,
    ) -> None:
        arguments = {field: value for field, value in locals().items() if field != "self"}
        _require_contracts(arguments)
        self._check_and_store(arguments, *from_dense(arguments))

    @classmethod
    def from_pairs(
        cls,
        *,
        keywords: ArrayLike,
        clients: ArrayLike,
        ctr: ArrayLike,
        bids: ArrayLike | None = None,
        estimated_ctr: ArrayLike | None = None,
        **rest: Any,
    ) -> Self:
        """Build a sparse market from one row for each eligible (keyword, client) pair.

        Args:
            keywords: The keyword index of each pair.
            clients: The client index of each pair.
            ctr: The click rates, with shape `(pairs, page slots)`.
            bids: The charge for a click, with shape `(pairs,)`.
            estimated_ctr: The click rates that are used to rank ads, shaped like `ctr`.
            **rest: The other arguments of `Scenario`. `values` and `estimated_values` have shape
                `(pairs,)`.

        Returns:
            The market.
        """
        bound = _SIGNATURE.bind(ctr=ctr, bids=bids, estimated_ctr=estimated_ctr, **rest)
        bound.apply_defaults()
        arguments = bound.arguments
        _require_contracts(arguments)
        contracts = "requirements" if arguments["budgets"] is None else "budgets"
        num_clients = numbers(contracts, arguments[contracts]).size
        pairs = from_rows(keywords, clients, arguments, num_clients)
        num_keywords = None  # the query rates say how many there are
        if arguments["query_rates"] is None:
            names = arguments["keyword_names"]
            num_keywords = int(np.max(keywords, initial=0)) + 1 if names is None else len(names)
        scenario = cls.__new__(cls)
        scenario._check_and_store(arguments, pairs, num_keywords, num_clients)
        return scenario

    def replace(self, **changes: Any) -> Self:
        """Return a copy of the market with some fields changed.

        New `query_rates` remove the `query_log`, and a new `query_log` sets the rates. New `bids`
        cause `money_unit` to be inferred again.

        Args:
            **changes: New values for any arguments of `Scenario`.
        """
        known = _SIGNATURE.parameters
        for field in changes:
            if field not in known:
                raise InputError(f"a scenario has no field {field!r}{suggestion(field, known)}")
        arguments = self._arguments()
        # What was derived from a changed field is derived again.
        if "query_log" in changes and changes["query_log"] is not None:
            arguments["query_rates"] = None
        elif "query_rates" in changes:
            arguments["query_log"] = None
        if "bids" in changes:
            arguments["money_unit"] = None
        if self.provenance != Provenance():
            same_clients = changes.get("client_names", self.client_names) is self.client_names
            arguments["provenance"] = self.provenance.after(changes, same_clients)
        if TABLES.keys().isdisjoint(changes):
            return self.from_pairs(**self.pairs._asdict(), **(arguments | changes))
        for field in TABLES:
            if (rows := getattr(self.pairs, field)) is not None:
                arguments[field] = self._dense(rows)
        return type(self)(**(arguments | changes))

    def replace_pairs(self, **columns: Any) -> Self:
        """Return a copy with some columns of `pairs` changed, without building a full table.

        Args:
            **columns: New values for any fields of `pairs`, with one row for each pair.
        """
        return self.from_pairs(**(self.pairs._asdict() | columns), **self._arguments())

    @property
    def num_keywords(self) -> int:
        """The number of keywords."""
        return self.period_rates.shape[1]

    @property
    def num_clients(self) -> int:
        """The number of clients."""
        return len(self.client_names)

    @property
    def num_slots(self) -> int:
        """The number of page slots."""
        return self.pairs.ctr.shape[1]

    @cached_property
    def query_rates(self) -> np.ndarray:
        """Each keyword's query rate, averaged over the periods of a cycle."""
        return _frozen(self.period_rates.mean(axis=0))

    @cached_property
    def mean_counts(self) -> np.ndarray:
        """The mean number of members of each client: 1, except for short-term types."""
        counts = np.ones(self.num_clients)
        for kind in self.short_term:
            counts[kind.client] = kind.mean_count
        return _frozen(counts)

    @property
    def ctr(self) -> np.ndarray:
        """The click rates by keyword, client and page slot. Each access builds the full table."""
        return self._dense(self.pairs.ctr)

    @property
    def bids(self) -> np.ndarray:
        """The bids by keyword and client, with 0 where a client is not eligible."""
        return self._dense(self.pairs.bids)

    @property
    def estimated_ctr(self) -> np.ndarray | None:
        """The estimated click rates, shaped like `ctr`, or None if the true rates rank ads."""
        estimates = self.pairs.estimated_ctr
        return None if estimates is None else self._dense(estimates)

    @property
    def values(self) -> np.ndarray | None:
        """The value of a click by keyword and client, or None if the market has no values."""
        values = self.pairs.values
        return None if values is None else self._dense(values)

    @property
    def estimated_values(self) -> np.ndarray | None:
        """The estimated values, shaped like `values`, or None if the true values rank ads."""
        estimates = self.pairs.estimated_values
        return None if estimates is None else self._dense(estimates)

    @cached_property
    def fingerprint(self) -> str:
        """A machine-independent digest of every field except `name` and `provenance`.

        Two markets compare equal if their fingerprints are equal.
        """
        digest = hashlib.sha256()
        fields = [*self.pairs._asdict().items(), *self._arguments().items()]
        for field, value in fields:
            if isinstance(value, np.ndarray):
                digest.update(f"{field}{value.shape}".encode())
                # Adding 0.0 turns -0.0 into 0.0, so that equal arrays have equal bytes.
                digest.update((value + 0.0).astype("<f8").tobytes())
            elif field not in _LABELS and value is not None:
                digest.update(f"{field}={value!a}".encode())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return (
            f"Scenario({self.name!r}: {self.num_keywords} keywords, {self.num_clients} clients, "
            f"{self.num_slots} slots, {self.cycle_length} time slots a cycle)"
        )

    def __setattr__(self, field: str, value: Any) -> None:
        raise AttributeError(f"a Scenario is immutable; use scenario.replace({field}=...)")

    def __delattr__(self, field: str) -> None:
        raise AttributeError(f"a Scenario is immutable, so {field} cannot be deleted")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickling makes arrays writeable again.
        for value in (*state.values(), *state["pairs"]):
            if isinstance(value, np.ndarray):
                _frozen(value)
        self.__dict__.update(state)

    def _check_and_store(
        self, arguments: dict[str, Any], pairs: Pairs, num_keywords: int | None, num_clients: int
    ) -> None:
        """Set the attributes from the constructor's `arguments`, whose tables are in `pairs`."""
        given = SimpleNamespace(**arguments)
        require_within("clients", whole_number("the number of clients", num_clients))
        cycle_length = whole_number("cycle_length", given.cycle_length)
        queries_per_arrival = whole_number("queries_per_arrival", given.queries_per_arrival)
        require_within("queries in a cycle", cycle_length * queries_per_arrival)
        rates, log = _checked_traffic(
            given.query_rates, given.query_log, cycle_length, num_keywords
        )
        num_keywords = rates.shape[1]
        if pairs.keywords.max(initial=0) >= num_keywords:
            raise InputError(
                f"keywords holds the index {pairs.keywords.max()}, "
                f"but there are {num_keywords} keywords"
            )
        unit = money.choose_unit(pairs.bids, given.money_unit)
        money.require_countable("bids", pairs.bids, unit)
        rounded_bids = np.rint(money.to_units(pairs.bids, unit)) / money.units_per_money(unit)
        checked = {
            "name": str(given.name),
            "pairs": pairs._replace(bids=rounded_bids),
            "period_rates": rates,
            "budgets": _checked_contracts("budgets", given.budgets, num_clients, unit),
            "requirements": _checked_contracts("requirements", given.requirements, num_clients, 1),
            "query_log": log,
            "short_term": _checked_short_term(given.short_term, num_clients),
            "keyword_names": _checked_names("keyword", given.keyword_names, num_keywords),
            "client_names": _checked_names("client", given.client_names, num_clients),
            "cycle_length": cycle_length,
            "queries_per_arrival": queries_per_arrival,
            "money_unit": unit,
            "drift": checked_drift(given.drift, rates, has_log=log is not None),
            "provenance": checked_provenance(given.provenance, num_clients),
        }
        as_given = {attribute: arguments[field] for field, attribute in _ATTRIBUTES.items()}
        self.__setstate__(as_given | checked)

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments that rebuild this scenario, apart from its tables."""
        return {field: getattr(self, attribute) for field, attribute in _ATTRIBUTES.items()}

    def _dense(self, rows: np.ndarray) -> np.ndarray:
        """Return the full (keywords, clients, ...) table of a column of `pairs`."""
        require_within("click rates", self.num_keywords * self.num_clients * self.num_slots)
        table = np.zeros((self.num_keywords, self.num_clients, *rows.shape[1:]))
        table[self.pairs.keywords, self.pairs.clients] = rows
        return _frozen(table)


_SIGNATURE = inspect.signature(Scenario)
# The attribute that holds each argument, apart from the tables. The order is the signature's, and
# fingerprints depend on it.
_ATTRIBUTES = {
    field: "period_rates" if field == "query_rates" else field
    for field in _SIGNATURE.parameters
    if field not in TABLES
}


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _require_contracts(arguments: dict[str, Any]) -> None:
    if arguments["budgets"] is None and arguments["requirements"] is None:
        raise InputError("a scenario needs budgets or requirements, got neither")
    if arguments["budgets"] is not None and arguments["bids"] is None:
        raise InputError("a scenario with budgets needs bids, got None")
    if arguments["values"] is not None and arguments["budgets"] is None:
        raise InputError("a scenario with values needs bids and budgets, got no budgets")
    if arguments["estimated_values"] is not None and arguments["values"] is None:
        raise InputError("a scenario with estimated_values needs values, got None")


def _checked_contracts(field: str, values: Any, clients: int, unit: float) -> np.ndarray | None:
    """Return each client's budget or requirement as an array, or None if none were given."""
    if values is None:
        return None
    amounts = numbers(field, values)
    require_shape(field, amounts, (clients,), "clients,")
    money.require_countable(field, amounts, unit)
    return amounts


def _checked_names(kind: str, names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """Return `count` distinct names, numbered ones if none were given."""
    if names is None:
        return tuple(f"{kind} {index}" for index in range(count))
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != count:
        raise InputError(f"{kind}_names must list {count} names, got {brief(names)}")
    texts = tuple(map(str, names))
    if not all(map(str.strip, texts)):
        raise InputError(f"{kind}_names holds a blank name: {brief(names)}")
    if len(set(texts)) < count:
        raise InputError(f"{kind}_names repeats {Counter(texts).most_common(1)[0][0]!r}")
    return texts


def _checked_short_term(kinds: Any, clients: int) -> tuple[ShortTermType, ...]:
    """Return the short-term types in the order of their clients."""
    if not isinstance(kinds, Sequence) or not all(isinstance(k, ShortTermType) for k in kinds):
        raise InputError(f"short_term must be a list of ShortTermType, got {brief(kinds)}")
    chosen = [kind.client for kind in kinds]
    if len(set(chosen)) < len(chosen) or max(chosen, default=0) >= clients:
        raise InputError(
            f"short_term must name distinct clients below {clients}, got {brief(chosen)}"
        )
    return tuple(sorted(kinds, key=lambda kind: kind.client))


def _checked_traffic(
    query_rates: Any, query_log: Any, cycle_length: int, num_keywords: int | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the query rates, shaped (periods, keywords), and the query log if there is one.

    With a log, the rates are each keyword's share of its time slots.
    """
    rates = None if query_rates is None else _checked_rates(query_rates, cycle_length, num_keywords)
    if query_log is None:
        if rates is None:
            raise InputError("a scenario needs query_rates or a query_log, got neither")
        return rates, None

    if rates is not None:
        num_keywords = rates.shape[1]
    require_within("logged queries", len(query_log) if hasattr(query_log, "__len__") else 1)
    log = indexes("query_log", query_log, -1, np.inf if num_keywords is None else num_keywords - 1)
    if len(log) == 0:
        raise InputError("query_log is empty")
    num_keywords = num_keywords or max(int(log.max()) + 1, 1)
    require_within("keywords", num_keywords)
    shares = np.bincount(log[log >= 0], minlength=num_keywords)[None] / len(log)
    if rates is not None and (len(rates) > 1 or not np.allclose(rates, shares, 0, 1e-9)):
        raise InputError(
            f"query_rates {brief(query_rates)} differ from the shares in query_log; "
            "leave them out and the log sets them"
        )
    return shares, log


def _checked_rates(query_rates: Any, cycle_length: int, num_keywords: int | None) -> np.ndarray:
    """Return the rates with shape (periods, keywords)."""
    given = numbers("query_rates", query_rates, 0, 1)
    if given.ndim not in (1, 2) or given.size == 0 or num_keywords not in (None, given.shape[-1]):
        expected = "" if num_keywords is None else f" with {num_keywords} keywords"
        raise InputError(
            f"query_rates must have shape (keywords,) or (periods, keywords){expected}, "
            f"got {given.shape}"
        )
    rates = np.atleast_2d(given)
    require_within("keywords", rates.shape[1])
    require_within("query rates", rates.size)
    totals = rates.sum(axis=1)
    # The slack lets shares that were normalised in float32 through.
    if totals.max() > 1 + 1e-7:
        period = f" in period {totals.argmax()}" if given.ndim == 2 else ""
        raise InputError(
            f"query_rates sum to {totals.max():.9g}{period}; a time slot brings at most one "
            "arrival, so the sum is at most 1"
        )
    if cycle_length % len(rates):
        raise InputError(
            f"query_rates has {len(rates)} periods, which must divide cycle_length {cycle_length}"
        )
    return rates
