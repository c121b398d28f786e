"""Parse numbers with currency and percent signs, thousands separators and decimal commas."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ads_gym.tables import currencies
from ads_gym.tables.decoding import AmbiguousError
from ads_gym.tables.names import is_blank
from ads_gym.tables.reader import Table
from ads_gym.tables.workbooks import StoredNumber, StoredShare

YES, NO = ("true", "yes", "y", "t"), ("false", "no", "n", "f")
"""The words that a log may have for 1 and 0."""
# A number with all that exports put around it, as in "-$1,234.50", "3,5 %" or "auto: €0.40".
_WRITTEN_NUMBER = re.compile(
    rf"'?(?:auto:\s*)?(?P<sign>[-+−]?)\s*(?:(?P<before>{currencies.PATTERN})|(?P<share>%))?"
    r"\s*(?P<inner_sign>[-−]?)(?P<digits>[.,]?\d(?:[\d.,'’ ]*\d)?\.?)(?P<exponent>e[-+]?\d+)?"
    rf"\s*(?P<percent>%)?\s*(?P<after>{currencies.PATTERN})?"
    r"(?:\s*\((?:enhanced|auto)\)|\s*/\s*day)?",
    re.IGNORECASE | re.ASCII,
)
# Most cells of a long log, which need none of that: a point that cannot be a thousands mark.
_PLAIN_DECIMAL = re.compile(r"0\.\d+|\d+\.\d{4,}", re.ASCII)
# Invisible characters that right-to-left exports put beside numbers.
_DIRECTION_MARKS = dict.fromkeys(map(ord, "\u200e\u200f"))
# For each decimal mark, the digits that are valid with it. The other mark then groups thousands.
_DIGITS_BY_DECIMAL_MARK = {
    point: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{mark}'’ ]\d{{2,3}})*[{mark}'’ ]\d{{3}})(?:[{point}]\d*)?"
    )
    for point, mark in ((".", ","), (",", "."))
}


class _Figure(NamedTuple):
    """One cell, parsed. It has no readings if it is not a number."""

    readings: dict[str, float]
    """The value under each decimal mark that makes sense of the text."""
    currency: str | None = None
    is_percent: bool = False


def is_figure(text: str) -> bool:
    """Whether a cell holds a number, under either decimal mark."""
    return not is_blank(text) and bool(_parse(text).readings)


def is_percentage(text: str) -> bool:
    """Whether a cell has a percent sign or format. It is then read as a share of 1."""
    return _parse(text).is_percent


def currency_of(text: str) -> str | None:
    """Return the currency's code or sign that a cell holds, if any."""
    if text[:1].isdigit() and text[-1:].isdigit():  # most cells; far quicker than parsing
        return None
    return _parse(text).currency


def read_figures(
    table: Table,
    roles: Iterable[str],
    counts: Iterable[str] = (),
    decimal: str | None = None,
    *,
    lenient: bool = False,
) -> dict[str, np.ndarray]:
    """Return the values of each of `roles` that the table has, with NaN for blank cells.

    `1,234` and `1.234` are settled by `decimal`, else by the other cells of the column, else by
    the other columns. In `counts`, which are whole, such a mark can only group thousands.
    With `lenient`, nothing is refused: a cell that is no number is NaN.
    """
    counts = set(counts)
    parsed = {
        role: {text: _parse(text) for text in table.columns[role].texts}
        for role in roles
        if role in table.columns
    }
    if not lenient:
        for role, figures in parsed.items():
            _require_numbers_in_one_currency(table, role, figures)
    marks = _decimal_marks(parsed, counts, decimal)
    columns = {}
    for role, figures in parsed.items():
        mark, whole = marks[role], role in counts
        if lenient:
            values = [_lenient_value(figure, mark, whole) for figure in figures.values()]
        else:
            values = _strict_values(table, role, figures, mark, whole)
        columns[role] = np.array(values)[table.columns[role].codes]
    return columns


def _require_numbers_in_one_currency(table: Table, role: str, figures: dict[str, _Figure]) -> None:
    unreadable = [text for text, figure in figures.items() if not figure.readings]
    _refuse(table, role, unreadable, "is not a number")
    example_of = {figure.currency: text for text, figure in figures.items() if figure.currency}
    if len(example_of) > 1:
        first = next(iter(example_of))
        others = [text for sign, text in example_of.items() if not currencies.agree(first, sign)]
        _refuse(table, role, others, f"is in another currency than {first}")


def _decimal_marks(
    parsed: dict[str, dict[str, _Figure]], counts: set[str], decimal: str | None
) -> dict[str, str | None]:
    """Return each column's decimal mark, or None where nothing settles it."""
    own_marks = {
        role: decimal or _evident_mark(figures.values(), whole=False)
        for role, figures in parsed.items()
    }
    in_file = set(own_marks.values()) - {None}
    if not in_file:  # a count of "1.234" shows that the point groups thousands
        count_columns = [parsed[role].values() for role in counts & set(parsed)]
        in_file = {_evident_mark(figures, whole=True) for figures in count_columns} - {None}
    file_mark = in_file.pop() if len(in_file) == 1 else None
    return {role: mark or file_mark for role, mark in own_marks.items()}


def _strict_values(
    table: Table, role: str, figures: dict[str, _Figure], mark: str | None, whole: bool
) -> list[float]:
    """Return the value of each distinct text, or refuse the first that is ambiguous or wrong."""
    values = []
    for text, figure in figures.items():
        readings = figure.readings
        # By repr, since the NaN of a blank cell does not equal itself.
        is_ambiguous = len(readings) > 1 and repr(readings["."]) != repr(readings[","])
        if is_ambiguous and mark is None:
            # In a comma-separated file, a lone point is a decimal point.
            if table.source.delimiter != "," or "," in text:
                place = table.place(role, int(np.argmax(table.columns[role].where(text.__eq__))))
                raise AmbiguousError(
                    f"{place}: {text!r} could be {readings['.']:g} or {readings[',']:g}",
                    "say which with --decimal",
                    "write it with no thousands mark, or with one more decimal place",
                )
        elif mark is not None and mark not in readings:
            _refuse(table, role, [text], f"does not fit {mark!r} as the file's decimal mark")
        value = readings.get(mark or ".", next(iter(readings.values())))
        if value < 0 or value == np.inf:
            _refuse(table, role, [text], "is negative or too large")
        if whole and value % 1 > 0:
            _refuse(table, role, [text], "is not a whole number")
        values.append(value)
    return values


def _lenient_value(figure: _Figure, mark: str | None, whole: bool) -> float:
    """Return the first valid reading, trying `mark` first, or NaN if there is none."""
    values = [figure.readings[each] for each in (mark, *".,") if each in figure.readings]
    return next((x for x in values if 0 <= x < np.inf and not (whole and x % 1 > 0)), np.nan)


def _evident_mark(figures: Iterable[_Figure], whole: bool) -> str | None:
    """Return the decimal mark of the first cell that can be read in one way only, if any."""
    for figure in figures:
        marks = [mark for mark, value in figure.readings.items() if not (whole and value % 1 > 0)]
        if len(marks) == 1:
            return marks[0]
    return None


def _parse(text: str) -> _Figure:
    if is_blank(text):
        return _Figure(dict.fromkeys(".,", np.nan))
    if isinstance(text, StoredNumber):
        readings = {} if text == "nan" else dict.fromkeys(".,", float(text))
        return _Figure(readings, None, isinstance(text, StoredShare))
    if _PLAIN_DECIMAL.fullmatch(text):
        return _Figure({".": float(text)})
    # NFKC turns no-break spaces and full-width digits into plain ones.
    found = _WRITTEN_NUMBER.fullmatch(
        unicodedata.normalize("NFKC", text.translate(_DIRECTION_MARKS)).strip()
    )
    if found is None:
        return _Figure({})
    sign = "-" if {found["sign"], found["inner_sign"]} & {"-", "−"} else ""
    is_percent = bool(found["percent"] or found["share"])
    power = int((found["exponent"] or "e0")[1:])
    if is_percent:
        power -= 2
    readings = {}
    for mark, pattern in _DIGITS_BY_DECIMAL_MARK.items():
        if pattern.fullmatch(found["digits"]):
            digits = re.sub(rf"[^\d{mark}]", "", found["digits"]).replace(",", ".")
            readings[mark] = float(f"{sign}{digits}e{power}")
    currency = found["before"] or found["after"]
    return _Figure(readings, currency, is_percent)


def _refuse(table: Table, role: str, texts: list[str], cause: str) -> None:
    """Raise for the first row whose cell is one of `texts`, if there are any."""
    if texts:
        table.refuse(role, table.columns[role].where(set(texts).__contains__), cause)
