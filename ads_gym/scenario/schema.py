"""The schema of a scenario file. A new key also belongs in the docstring of `load_scenario`."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, ValidationError

from ads_gym._checks import brief, suggestion
from ads_gym.errors import InputError
from ads_gym.scenario.logged import FILE_COLUMNS

FORMAT_VERSION = 4
FIRST_FORMAT = {
    **dict.fromkeys(("currency", "cycles_per_day", "assumed", "drift"), 2),
    **dict.fromkeys(("logged_spend", "assumed_budget", "assumed_bids"), 2),
    **dict.fromkeys(("value", "estimated_value", "outcome", "unlisted_spend"), 3),
    **dict.fromkeys(("logged_impressions", "logged_cycles", *FILE_COLUMNS.values()), 3),
    "limited_by_budget": 4,
}
"""For each key or column that format 1 lacks, the format that added it.

A file is written in the oldest format that holds its market.
"""

Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Probability = Annotated[Amount, Field(le=1)]
_ONE, _LIST = _UNION_TAGS = "<one>", "<list>"


def _one_or_list(one: Any, item: Any) -> Any:
    """Return the type `one | list[item]`, whose errors speak only of the form that was given."""
    return Annotated[
        Annotated[one, Tag(_ONE)] | Annotated[list[item], Tag(_LIST)],
        Discriminator(lambda value: _LIST if isinstance(value, list) else _ONE),
    ]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


Probabilities: Any = _one_or_list(Probability, Probability)


class Keyword(_Strict):
    name: str
    rate: Probabilities = None


class Client(_Strict):
    name: str
    budget: Amount | None = None
    requirement: Amount | None = None
    bid: Amount | None = None
    logged_spend: Amount | None = None
    assumed_budget: Amount | None = None
    assumed_bids: Amount | None = None
    logged_impressions: Amount | None = None
    logged_cycles: Amount | None = None
    limited_by_budget: Amount | None = None


class Ad(_Strict):
    keyword: str
    client: str
    ctr: Probabilities
    bid: Amount | None = None
    estimated_ctr: Probabilities = None
    value: Amount | None = None
    estimated_value: Amount | None = None
    logged_share: Probabilities = None
    total_clicks: Amount | None = None
    total_conversions: Amount | None = None
    total_sales: Amount | None = None


class ShortTerm(_Strict):
    client: str
    count_probabilities: list[Probability]
    persistence: Probability = 0.0
    unhappiness_weight: Amount = 1.0
    unhappiness_power: Amount = 2.0


Factor: Any = _one_or_list(Amount, Amount)


class DriftEntry(_Strict):
    schedule: list[Factor] | None = None
    lasts: int | None = None
    repeats: bool | None = None
    regimes: list[Factor] | None = None
    mean_stay: Amount | None = None
    noise: Amount | None = None


Keywords: Any = _one_or_list(str, Keyword)
Clients: Any = _one_or_list(str, Client)
Ads: Any = _one_or_list(str, Ad)
Log: Any = _one_or_list(str, str)


class ScenarioFile(_Strict):
    """Each table is a list of entries, or the path of a CSV file that holds them."""

    format_version: int
    name: str | None = None
    cycle_length: int
    slots: Annotated[int, Field(ge=1)] | None = None
    queries_per_arrival: int = 1
    money_unit: float | None = None
    currency: str | None = None
    cycles_per_day: float | None = None
    assumed: list[str] = []
    unlisted_spend: Amount | None = None
    outcome: str | None = None
    query_log: Log = None
    keywords: Keywords
    clients: Clients
    ads: Ads
    short_term: list[ShortTerm] = []
    drift: DriftEntry | None = None


ENTRIES: dict[str, type[_Strict]] = {
    "keywords": Keyword,
    "clients": Client,
    "ads": Ad,
    "short_term": ShortTerm,
    "drift": DriftEntry,
}
"""The model of one entry of each of a file's tables."""


def validated(path: Path, content: dict[str, Any]) -> ScenarioFile:
    """Return a file's content as a `ScenarioFile`, or raise an InputError that names the key."""
    try:
        return ScenarioFile.model_validate(content)
    except ValidationError as invalid:
        # A misspelt key also leaves the right one missing; the misspelling is the cause.
        error = min(invalid.errors(), key=lambda each: each["type"] != "extra_forbidden")
    *parents, key = [part for part in error["loc"] if part not in _UNION_TAGS]
    place = "".join(
        f" entry {part + 1}" if isinstance(part, int) else f", {part}" for part in parents
    )
    if error["type"] == "extra_forbidden":
        known = (ENTRIES[str(parents[0])] if parents else ScenarioFile).model_fields
        hint = suggestion(str(key).lower(), known) or f"; the keys are {', '.join(known)}"
        raise InputError(f"{path}{place}: unknown key {key!r}{hint}")
    if error["type"] == "missing":
        raise InputError(f"{path}{place}: the key {key!r} is missing")
    what = f"entry {key + 1}" if isinstance(key, int) else key
    raise InputError(f"{path}{place}: {what}: {error['msg'].lower()}, got {brief(error['input'])}")
