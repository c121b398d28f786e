"""How many days a table covers, from its title or its date column."""

import calendar
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ads_gym.accounts.importers.roles import VOCABULARY, fold_case_and_accents, header_key
from ads_gym.tables.names import is_blank
from ads_gym.tables.reader import Table

_RANGE_ROLES = ("start_date", "end_date")
ROLES = ("date", *_RANGE_ROLES)

_MONTHS = {
    fold_case_and_accents(stem): int(n)
    for n, stems in VOCABULARY["months"].items()
    for stem in stems
}
_PERIOD_OF_HEADER = {
    header_key(name): period
    for period, names in VOCABULARY["headers"]["date"].items()
    for name in names
}
# Parts of the patterns below. `_SEP` stands between a date's parts, and `_TO` between two dates.
_MONTH = rf"(?<![^\W\d])({'|'.join(_MONTHS)})[^\W\d]{{0,7}}\.?"
_DAY = r"(?<!\d)(\d\d?)(?:st|nd|rd|th|er|º|o)?\.?"
_YEAR = r"((?:19|20)\d\d)(?!\d)"
_SEP = r"(?:[\s,/-]|\bdel?\b)*"
_TO = r"\s*(?:[-–—~〜]|to|bis|au|al|a|по)\s*"
# Each pattern's groups, in order: year, month, day; or "?" where day and month may be swapped.
_DATE_FORMATS = [
    (re.compile(rf"(?<!\d){pattern}"), order)
    for pattern, order in (
        (rf"{_YEAR}\s*[-/.年년]\s*(\d\d?)\s*[-/.月월]\s*(\d\d?)(?!\d)", "ymd"),
        (r"(20\d\d)(\d\d)(\d\d)(?!\d)", "ymd"),
        (r"(\d\d?)\.\s?(\d\d?)\.\s?(\d{4}|\d\d)(?!\d)", "dmy"),
        (r"(\d\d?)[-/](\d\d?)[-/](\d{4}|\d\d)(?!\d)", "??y"),
        (rf"{_DAY}{_SEP}{_MONTH}{_SEP}{_YEAR}", "dmy"),
        (rf"{_MONTH}{_SEP}{_DAY}(?!\d){_SEP}{_YEAR}", "mdy"),
        (rf"(\d\d?)-{_MONTH}-(\d\d)(?!\d)", "dmy"),
    )
]
# Ranges that give the year, or the month too, only once; and how to spell them out.
_SHORT_RANGES = [
    (re.compile(rf"(?<![\d./-]){pattern}"), full)
    for pattern, full in (
        (rf"{_MONTH}\s*{_DAY}{_TO}{_MONTH}\s*{_DAY}(?!\d){_SEP}{_YEAR}", r"\2 \1 \5 - \4 \3 \5"),
        (rf"{_MONTH}\s*{_DAY}{_TO}{_DAY}(?!\d){_SEP}{_YEAR}", r"\2 \1 \4 - \3 \1 \4"),
        (rf"{_DAY}{_SEP}{_MONTH}{_TO}{_DAY}{_SEP}{_MONTH}{_SEP}{_YEAR}", r"\1 \2 \5 - \3 \4 \5"),
        (rf"{_DAY}{_TO}{_DAY}{_SEP}{_MONTH}{_SEP}{_YEAR}", r"\1 \3 \4 - \2 \3 \4"),
        (r"(\d\d?\.\d\d?)\.?\s*[-–—]\s*(\d\d?\.\d\d?)\.(\d{4})", r"\1.\3 - \2.\3"),
    )
]
_WHOLE_MONTHS = [
    (re.compile(rf"{_YEAR}\s*[-/.年]\s*(\d\d?)\s*月?"), "ym"),
    (re.compile(rf"(\d\d?)[-/.]{_YEAR}"), "my"),
    (re.compile(rf"{_MONTH}{_SEP}{_YEAR}(?:\s*г\.?)?"), "my"),
]
_TIME = re.compile(r"[T ,]\s*\d\d?:\d\d[\d:.]*(?: ?[AaPp][Mm])?")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_UNIX_TIME = re.compile(r"1\d{9}(?:\d{3}){0,3}(?:\.\d+)?")
# A spreadsheet's date that has lost its format: days since 1899, for the years 2009 to 2036.
_SERIAL_DATE, _SERIAL_EPOCH = re.compile(r"(4\d{4})(?:[.,]\d*)?"), date(1899, 12, 30)
_UNIX_EPOCH, _SECONDS_A_DAY = date(1970, 1, 1), 86_400
# What may stand between the two ends of a range: " г. - ", or ", end date: ".
_MOST_CHARACTERS_BETWEEN_ENDS = 16
_A_MONTH = timedelta(31)
# Start and end columns that span more than this are a campaign's schedule, not the report's.
_MOST_DAYS_BETWEEN_COLUMNS = 366


class Readings(NamedTuple):
    """A written date under both conventions, which differ for 1/2/26. None where it is invalid."""

    day_first: Any
    month_first: Any


class _DateInText(NamedTuple):
    start: int
    end: int
    readings: Readings


class Span(NamedTuple):
    """A range of days, with both ends included."""

    first: date
    last: date
    is_guess: bool = False
    """Whether swapping day and month would give another number of days."""

    @property
    def days(self) -> int:
        return (self.last - self.first).days + 1


class RowDays(NamedTuple):
    """The first and last day of each row, counted from 0 within a span of `days`."""

    first: np.ndarray
    last: np.ndarray
    days: int

    def select(self, keep: np.ndarray) -> "RowDays":
        """Return the rows of the mask `keep`."""
        return RowDays(self.first[keep], self.last[keep], self.days)


def without_times(cells: list[str]) -> list[str]:
    """Return a date column's cells cut down to the day. In a log, every row's time differs."""
    first = cells[0] if cells else ""
    if _ISO_TIME.match(first):
        return [cell[:10] for cell in cells]
    if _UNIX_TIME.fullmatch(first):
        with suppress(ValueError):
            days = [int(cell[:10]) // _SECONDS_A_DAY for cell in cells]
            names = {day: str(_UNIX_EPOCH + timedelta(day)) for day in set(days)}
            return [names[day] for day in days]
    if _SERIAL_DATE.fullmatch(first):
        return [cell[:5] if _SERIAL_DATE.fullmatch(cell) else cell for cell in cells]
    return [_TIME.split(cell, 1)[0] if ":" in cell else cell for cell in cells]


def any_dates(cells: list[str]) -> bool:
    """Whether any of the cells holds a date."""
    return any(_cell_dates(without_times([cell])[0]) for cell in cells)


def days_covered(table: Table, titles: list[list[str]]) -> Span | None:
    """Return the days that a table covers, if it says. A note tells where they came from."""
    title, column = _title_span(titles), _column_span(table)
    # The title is preferred if it roughly covers the rows' dates. It also counts the days on which
    # nothing was shown, and knows where a report by week or month was cut short.
    if title and (
        not column
        or (column.last - _A_MONTH <= title.last and title.first <= column.first + _A_MONTH)
    ):
        span, origin = title, "the title"
    elif column:
        span, origin = column, "the dates in the rows"
    else:
        return None
    verb, doubt = "read", ""
    if span.is_guess:
        verb, doubt = "assumed", "; day and month could be swapped, and this is the shorter reading"
    table.notes.append(
        f"{verb} {span.days:,} days, {span.first} to {span.last}, from {origin}{doubt} (--days)"
    )
    return span


def days_of_rows(table: Table, span: Span) -> RowDays | None:
    """Return the part of `span` that each row covers, or None if the rows have no dates.

    A row with a blank date covers all of it.
    """
    if _column_span(replace(table, notes=[])) is None:
        return None
    roles = ("date", "date") if "date" in table.columns else _RANGE_ROLES
    starts, ends = ([_cell_dates(text) for text in table.columns[role].texts] for role in roles)
    readings = [each for found in (*starts, *ends) for each in found]
    reading = _shorter_reading(readings)
    period = "day"
    if "date" in table.columns and all(len(found) < 2 for found in starts):
        period = _period(table, {each[reading] for each in readings})

    def by_row(role: str, days: list[date]) -> np.ndarray:
        counted = np.clip([(day - span.first).days for day in days], 0, span.days - 1)
        return counted.astype(np.int32)[table.columns[role].codes]

    firsts = [found[0][reading] if found else span.first for found in starts]
    lasts = [_period_end(found[-1][reading], period) if found else span.last for found in ends]
    first, last = by_row(roles[0], firsts), by_row(roles[1], lasts)
    return RowDays(first, np.maximum(first, last), span.days)


def _shorter_reading(readings: list[Readings]) -> int:
    """Return the index in `Readings` of the convention that `_span` chooses."""
    span = _span(readings)
    assert span is not None
    days = [each.day_first for each in readings]
    return 0 if all(day and span.first <= day <= span.last for day in days) else 1


def _title_span(titles: list[list[str]]) -> Span | None:
    """Return the first range of dates in the title rows, or their start date and end date."""
    ends: dict[str, Readings] = {}
    for cells in titles:
        line = fold_case_and_accents(_TIME.sub("", ", ".join(filter(None, cells))))
        found = list(_dates_in(line))
        if len(found) < 2:
            for pattern, full in _SHORT_RANGES:
                line = pattern.sub(full, line)
            found = list(_dates_in(line))
        for first, last in pairwise(found):
            are_adjacent = last.start - first.end <= _MOST_CHARACTERS_BETWEEN_ENDS
            if are_adjacent and (span := _span([first.readings, last.readings], ordered=True)):
                return span
        for role in _RANGE_ROLES:
            names = VOCABULARY["headers"][role]["all"]
            if len(found) == 1 and header_key(line).startswith(tuple(map(header_key, names))):
                ends[role] = found[0].readings
    return _span([ends[role] for role in _RANGE_ROLES], ordered=True) if len(ends) == 2 else None


def _column_span(table: Table) -> Span | None:
    """Return the range of the date column, or else of the start and end columns."""
    columns = table.columns
    roles = ("date",) if "date" in columns else _RANGE_ROLES
    if not set(roles) <= set(columns):
        return None
    if "date" not in columns and ("entity" in columns or any(table.blank(r).any() for r in roles)):
        return None
    readings = []
    for role in roles:
        for text in columns[role].texts:
            if not (found := _cell_dates(text)) and not is_blank(text):
                header = columns[role].header
                table.notes.append(f"did not use {header!r}, as {text!r} is no date (--days)")
                return None
            readings += found
    span = _span(readings)
    if span is None or "date" not in columns:
        return span if span and span.days <= _MOST_DAYS_BETWEEN_COLUMNS else None
    if len(readings) > len(columns["date"].texts):  # the cells are ranges or whole months
        return span
    return _to_end_of_last_period(table, span, readings)


def _to_end_of_last_period(table: Table, span: Span, readings: list[Readings]) -> Span:
    """Return `span` extended for a report by week or month, whose rows give the first day."""
    reading = _shorter_reading(readings)
    days = {each[reading] for each in readings}
    period = _period(table, days)
    if period == "day" and 2 * len(days) < span.days:
        table.notes.append(f"warning: only {len(days):,} of {span.days:,} days have rows (--days)")
    return span._replace(last=_period_end(span.last, period))


def _period(table: Table, days: set[date]) -> str:
    """Return "day", "week" or "month": what a row covers, by the date column's header or `days`."""
    header = header_key(table.columns["date"].header).removeprefix("segments")
    period = _PERIOD_OF_HEADER.get(header, "day")
    if period == "month" or (len(days) > 1 and all(day.day == 1 for day in days)):
        return "month"
    if len(days) > 2 and len({day.weekday() for day in days}) == 1:
        return "week"
    return period


def _period_end(first: date, period: str) -> date:
    return _month_end(first) if period == "month" else first + timedelta(6 * (period == "week"))


def _span(readings: list[Readings], ordered: bool = False) -> Span | None:
    """Return the range of some dates, under the convention that makes it shortest.

    With `ordered`, a convention that puts the first date after the last is ruled out.
    """
    spans = set()
    for dates in zip(*readings, strict=True):
        if None not in dates and not (ordered and dates[0] > dates[-1]):
            spans.add(Span(min(dates), max(dates)))
    if not spans:
        return None
    is_guess = len({span.days for span in spans}) > 1
    return min(spans, key=lambda span: (span.days, span.first))._replace(is_guess=is_guess)


def _cell_dates(text: str) -> list[Readings]:
    """Return the dates in a cell. A whole month gives its first day and its last."""
    line = fold_case_and_accents(text).strip()
    if found := [each.readings for each in _dates_in(line)]:
        return found
    if serial := _SERIAL_DATE.fullmatch(line):
        day = _SERIAL_EPOCH + timedelta(int(serial[1]))
        return [Readings(day, day)]
    for pattern, order in _WHOLE_MONTHS:
        if (match := pattern.fullmatch(line)) and (
            first := _date(order + "d", *match.groups(), "1")
        ):
            return [Readings(first, first), Readings(_month_end(first), _month_end(first))]
    return []


def _dates_in(line: str) -> Iterator[_DateInText]:
    """Yield each date in a line, from left to right."""
    position = 0
    while matches := [
        (m, order) for form, order in _DATE_FORMATS if (m := form.search(line, position))
    ]:
        match, order = min(matches, key=lambda each: each[0].start())
        day_first, month_first = (
            _date(order.replace("??", swap), *match.groups()) for swap in ("dm", "md")
        )
        if day_first or month_first:
            yield _DateInText(match.start(), match.end(), Readings(day_first, month_first))
        position = match.end()


def _date(order: str, *parts: str) -> date | None:
    """Return the date whose `parts` come in an `order` such as "dmy", or None if it is invalid."""
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) == 2:
        year = f"20{year}"
    try:
        return date(int(year), _MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return None


def _month_end(day: date) -> date:
    return day.replace(day=calendar.monthrange(day.year, day.month)[1])
