"""Which column plays which role, and in what unit, by the names that ad platforms give them."""

import re
import tomllib
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from importlib.resources import files
from typing import NamedTuple

from ads_gym._checks import one_of
from ads_gym.tables import currencies
from ads_gym.tables.reader import FindColumns

VOCABULARY = tomllib.loads(files(__package__).joinpath("vocabulary.toml").read_text("utf-8"))
MONEY = ("bid", "budget", "cost", "cpc")
FIGURES = (*MONEY, "impressions", "clicks", "ctr", "position")
OUTCOMES = ("conversions", "sales")
AUCTION_FIGURES = ("price", "value", "outcome")
CAPACITIES = ("capacity", "share")
NUMERIC = (*FIGURES, *AUCTION_FIGURES, *CAPACITIES)
# Two columns that could play one of these must agree. For the other roles, the first will do.
_MUST_BE_UNIQUE = ("client", "keyword", *NUMERIC, "currency")
NO_COLUMN = "none"
"""Given as the name of a role's column, it says that no column plays that role."""

# A currency or a sign in brackets at the end of a header: "Cost (EUR)", "CTR [%]".
_SHORT_REMARK = re.compile(r"\s*[(\[](?:[A-Za-z]{3}|[^\w\s])[)\]]\s*$")
_TOKEN = re.compile(r"[^\W_]{0,2}\$|[^\W_]+|[%¢£¤¥\u20a0-\u20c0]")
# ALL and TOP are currency codes, but in a header they are the English words.
_NOT_CURRENCIES = ("all", "top")
# No header is longer, and cells of data may be very long.
_LONGEST_HEADER = 200


class Unit(NamedTuple):
    """What a header says of its column's unit, as in "Cost (EUR)" or "cost_micros"."""

    scale: str | None = None
    """One of the vocabulary's units, such as micros or percent."""
    currency: str | None = None


class _Spellings(NamedTuple):
    """The indexes of a row's cells by their `header_key`, in three forms, the most exact first."""

    as_written: dict[str, list[int]]
    without_prefix: dict[str, list[int]]
    without_unit: dict[str, list[int]]


def fold_case_and_accents(text: str) -> str:
    """Return the text in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ı", "i"))
    return unicodedata.normalize("NFC", re.sub(r"[\u0300-\u036f]", "", letters))


def header_key(header: str) -> str:
    """Return a header without case, accents, punctuation, spacing or a short bracketed remark."""
    text = fold_case_and_accents(header)
    if "top" not in text:  # "Impr. (Top)" is another column than "Impr."
        text = _SHORT_REMARK.sub("", text)
    return re.sub(r"[\W_]", "", text)


def _usual_names(role: str) -> list[str]:
    """Return the `header_key` of each header that can play a role, the preferred ones first."""
    groups = list(VOCABULARY["headers"][role].values())
    if role == "keyword":
        # A search term can stand for a keyword. It ranks before the last group, the ids.
        groups[-1:-1] = VOCABULARY["headers"]["search_term"].values()
    return [header_key(name) for group in groups for name in group]


USUAL_NAMES = {role: _usual_names(role) for role in VOCABULARY["headers"]}
_ALL_NAMES = {name for names in USUAL_NAMES.values() for name in names}
_UNIT_WORDS = {
    fold_case_and_accents(word): unit
    for unit, words in VOCABULARY["units"].items()
    for word in words
}
_PREFIXES = [header_key(prefix) for prefix in VOCABULARY["prefixes"]]


@lru_cache(maxsize=4096)
def _split_unit(header: str) -> tuple[tuple[str, ...], Unit]:
    """Return a header's stems, and the unit that its last words name.

    The stems are its keys with one, two and more of those words taken off.
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", header))
    tokens, stems, unit = _TOKEN.findall(spaced), [], Unit()
    if tokens[:1] == ["%"]:
        unit = Unit("percent")
    while len(tokens) > 1:
        word = fold_case_and_accents(tokens[-1])
        if word in _UNIT_WORDS:
            if _UNIT_WORDS[word] != "other":
                unit = unit._replace(scale=_UNIT_WORDS[word])
        elif currencies.codes_of(tokens[-1]) != currencies.CODES and word not in _NOT_CURRENCIES:
            unit = unit._replace(currency=tokens[-1])
        else:
            break
        tokens.pop()
        stems.append(header_key("".join(tokens)))
    return tuple(stems), unit


def is_header_of(role: str, header: str, *groups: str) -> bool:
    """Whether a header is in one of the vocabulary's `groups` for a role."""
    names = (name for group in groups for name in VOCABULARY["headers"][role][group])
    return header_key(header) in map(header_key, names)


def row_words(kind: str) -> frozenset[str]:
    """Return the `header_key` of each word in one of the vocabulary's lists for cells."""
    return frozenset(map(header_key, VOCABULARY["rows"][kind]))


def unit_of(header: str) -> Unit:
    """Return the unit that a header names."""
    _, unit = _split_unit(header)
    return unit


def column_finder(overrides: Mapping[str, str]) -> FindColumns:
    """Return a function that finds each role's columns in a row that may be the header.

    `overrides` maps a role to the header that the user named. Other roles go by their usual names.
    """
    for role in overrides:
        one_of("a column's role", role, USUAL_NAMES)

    def find_columns(cells: list[str]) -> dict[str, list[int]]:
        spellings = _spellings_of(cells)
        found = {}
        for role, name in overrides.items():
            exact = [index for index, cell in enumerate(cells) if cell.strip() == name]
            if chosen := exact or spellings.as_written.get(header_key(name)):
                found[role] = chosen
        taken = {index for chosen in found.values() for index in chosen}
        # Most rows are data, with no usual name at all.
        has_usual_name = not all(map(_ALL_NAMES.isdisjoint, spellings))
        for role in USUAL_NAMES if has_usual_name else ():
            if role not in overrides and (
                chosen := _columns_by_usual_name(role, cells, spellings, taken)
            ):
                found[role] = chosen
                taken.update(chosen)
        return {role: found[role] for role in USUAL_NAMES if role in found}

    return find_columns


def _spellings_of(cells: list[str]) -> _Spellings:
    spellings = _Spellings({}, {}, {})
    for index, cell in enumerate(cells):
        if len(cell) > _LONGEST_HEADER:
            continue
        key = header_key(cell)
        spellings.as_written.setdefault(key, []).append(index)
        for name in _unprefixed(key):
            spellings.without_prefix.setdefault(name, []).append(index)
        stems, _ = _split_unit(cell)
        for name in {*stems, *(name for stem in stems for name in _unprefixed(stem))}:
            spellings.without_unit.setdefault(name, []).append(index)
    return spellings


def _unprefixed(name: str) -> list[str]:
    """Return a key without each prefix that it has, such as the "metrics" of an API's field."""
    return [name.removeprefix(prefix) for prefix in _PREFIXES if name.startswith(prefix)]


def _allows_unit(role: str, scale: str | None) -> bool:
    """Whether a role can have this unit: "Impr. %" is a share of something, and no count."""
    if scale == "percent":
        return role in ("ctr", "share", "value")
    return scale is None or role in (*MONEY, *AUCTION_FIGURES)


def _columns_by_usual_name(
    role: str, cells: list[str], spellings: _Spellings, taken: set[int]
) -> list[int]:
    """Return the columns, not yet `taken`, that have the role's most preferred name."""
    forms = [spellings.as_written, spellings.without_prefix]
    if role in (*MONEY, *AUCTION_FIGURES, "ctr", "share", "sales"):  # only these have units
        forms.append(spellings.without_unit)
    for name in USUAL_NAMES[role]:
        for indexes_of in forms:
            free = [
                index
                for index in indexes_of.get(name, ())
                if index not in taken and _allows_unit(role, unit_of(cells[index]).scale)
            ]
            if free:
                return free if role in _MUST_BE_UNIQUE else free[:1]
    return []
