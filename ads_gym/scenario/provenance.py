"""A record of the data that a market was imported from. It does not affect the simulation."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ads_gym._checks import brief, number, one_of
from ads_gym.errors import InputError
from ads_gym.scenario.logged import LoggedAds

# What an importer may have to assume about a whole market.
ASSUMABLE = ("days", "cycle_length", "slots", "ctr", "query_rates", "cost_per_click")
# The fields of `Provenance` that have an entry for each client.
BY_CLIENT = (
    "logged_spend",
    "assumed_budget",
    "assumed_bids",
    "logged_impressions",
    "logged_cycles",
    "limited_by_budget",
)
OUTCOMES = ("conversions", "sales")
# A change to one of these gives a cycle other traffic than the data had.
_CYCLE_FIELDS = {"cycle_length", "queries_per_arrival"}
# Without these, the market cannot be compared with its log.
_NO_LOG = {"logged_impressions": (), "logged_cycles": (), "unlisted_spend": None, "ads": None}


@dataclass(frozen=True)
class Provenance:
    """The units, logged figures and assumptions of an imported market.

    Each field holds the scenario file's key of the same name, which `load_scenario` describes. A
    field in `BY_CLIENT` is empty, or has an entry for each client with None for a missing figure.
    `ads` holds the keys that are recorded for each ad.
    """

    currency: str | None = None
    cycles_per_day: float | None = None
    assumed: Sequence[str] = ()
    logged_spend: Sequence[float | None] = ()
    assumed_budget: Sequence[float | None] = ()
    assumed_bids: Sequence[float | None] = ()
    logged_impressions: Sequence[float | None] = ()
    logged_cycles: Sequence[float | None] = ()
    unlisted_spend: float | None = None
    outcome: str | None = None
    ads: LoggedAds | None = None
    limited_by_budget: Sequence[float | None] = ()

    def __post_init__(self) -> None:
        if self.currency is not None and not (isinstance(self.currency, str) and self.currency):
            raise InputError(f"currency must be a code or a sign, got {brief(self.currency)}")
        checked: dict[str, Any] = {
            "assumed": tuple(one_of("assumed", each, ASSUMABLE) for each in self.assumed)
        }
        if self.cycles_per_day is not None:
            checked["cycles_per_day"] = number("cycles_per_day", self.cycles_per_day, above=True)
        if self.unlisted_spend is not None:
            checked["unlisted_spend"] = number("unlisted_spend", self.unlisted_spend)
        if self.outcome is not None:
            one_of("outcome", self.outcome, OUTCOMES)
        for field in BY_CLIENT:
            entries = tuple(
                None if each is None or each != each else number(field, each)  # NaN is None
                for each in getattr(self, field)
            )
            checked[field] = entries if any(each is not None for each in entries) else ()
        self.__dict__.update(checked)

    def column(self, field: str, clients: int) -> np.ndarray:
        """Return one of the fields by client as an array, with NaN for None."""
        return np.array(getattr(self, field) or [None] * clients, float)

    def after(self, changed: Collection[str], same_clients: bool) -> "Provenance":
        """Return what still holds once the scenario's `changed` fields are replaced."""
        updates: dict[str, Any] = {
            "assumed": [each for each in self.assumed if each not in changed]
        }
        if not same_clients:
            updates |= dict.fromkeys(BY_CLIENT, ()) | _NO_LOG
        if "keyword_names" in changed:
            updates |= _NO_LOG
        if "values" in changed:
            updates["outcome"] = None
        if "bids" in changed:
            updates["assumed_bids"] = ()
        if not _CYCLE_FIELDS.isdisjoint(changed):
            updates |= {"cycles_per_day": None, "logged_spend": ()} | _NO_LOG
        return replace(self, **updates)


def checked_provenance(given: Any, clients: int) -> Provenance:
    """Return `given` if it fits this many clients, or an empty `Provenance` for None."""
    if given is None:
        return Provenance()
    if not isinstance(given, Provenance):
        raise InputError(f"provenance must be a Provenance, got {brief(given)}")
    for field in BY_CLIENT:
        if (count := len(getattr(given, field))) not in (0, clients):
            raise InputError(
                f"{field} must have an entry for each of {clients} clients, got {count}"
            )
    return given
