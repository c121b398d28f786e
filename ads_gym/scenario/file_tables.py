"""A scenario file's tables as columns, whether they stand in the TOML or in CSV files beside it."""

import csv
import difflib
import hashlib
import io
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ads_gym._atomic import write_text
from ads_gym._text import csv_text, from_csv_text
from ads_gym.errors import InputError
from ads_gym.scenario.schema import ENTRIES, FIRST_FORMAT
from ads_gym.tables.decoding import AmbiguousError
from ads_gym.tables.figures import read_figures
from ads_gym.tables.names import is_blank
from ads_gym.tables.reader import MISSING, Header, Table, find_header, read_body
from ads_gym.tables.sources import sources

Columns = dict[str, np.ndarray]
"""Names are object arrays; numbers are floats, NaN where left out; lists have a second axis."""

TOTAL_MARKS = "total marks"
"""An extra column of a table from a CSV file: whether each row has a word or label for a total."""

# How alike an unknown header and a missing one must be for the first to count as a misspelling.
_MISSPELLING_SIMILARITY = 0.7
_NAME_FIELDS = ("name", "keyword", "client")
_LIST_FIELDS = ("rate", "ctr", "estimated_ctr", "logged_share")
# Whether each column of a query log is required.
_LOG_FIELDS = {"time_slot": False, "keyword": True}


def columns_of(path: Path, table: str, given: Any, version: int) -> Columns:
    """Return a table as columns. `given` is its entries, or a CSV file's name beside `path`."""
    if isinstance(given, str):
        try:
            return _read_csv(path.parent / given.replace("\\", "/"), table, version)
        except AmbiguousError as error:
            raise error.without_flags() from None
    if table == "query_log":
        return {"keyword": np.array(given, object)}
    columns = {}
    for field in ENTRIES[table].model_fields:
        values = [getattr(entry, field) for entry in given]
        if field in _NAME_FIELDS:
            columns[field] = np.array(values, object)
        elif any(value is not None for value in values):
            rows = [np.atleast_1d(np.nan if value is None else value) for value in values]
            width = max(*map(len, rows), 1)
            block = np.array([np.pad(r, (0, width - len(r)), constant_values=np.nan) for r in rows])
            columns[field] = block if field in _LIST_FIELDS else block[:, 0]
    return columns


def entries_of(columns: Columns) -> list[dict[str, Any]]:
    """Return columns as the entries of a TOML table, in which a NaN is left out."""
    values = [column.tolist() for column in columns.values()]
    return [
        {field: value for field, value in zip(columns, row, strict=True) if not _is_nan(value)}
        for row in zip(*values, strict=True)
    ]


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


def write_csv(path: Path, table: str, columns: Columns) -> str:
    """Write a table beside `path` and return its name.

    The name holds a digest of the content, so saving again never changes a table that the old
    file, or a copy of it, still points to.
    """
    flat: dict[str, list[Any]] = {}
    for field, column in columns.items():
        if field in _NAME_FIELDS:
            safe = {text: csv_text(text) for text in set(column)}
            flat[field] = [safe[text] for text in column]
        elif column.ndim == 1:
            flat[field] = ["" if _is_nan(value) else value for value in column.tolist()]
        else:
            flat |= {f"{field}_{n}": part.tolist() for n, part in enumerate(column.T, 1)}
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(flat)
    writer.writerows(zip(*flat.values(), strict=True))
    content = text.getvalue()
    name = f"{path.stem}.{table}.{hashlib.sha256(content.encode()).hexdigest()[:8]}.csv"
    write_text(
        path.with_name(name), "\ufeff" + content
    )  # the byte-order mark makes Excel read UTF-8
    return name


def is_saved_table(name: str) -> bool:
    """Whether `write_csv` chose this name."""
    return re.search(r"\.[a-z_]+\.[0-9a-f]{8}\.csv$", name) is not None


def _read_rows(path: Path, is_required: dict[str, bool]) -> Table:
    """Return the columns of the known fields, by header, without unnamed total rows."""

    def find_columns(cells: list[str]) -> dict[str, list[int]]:
        headers = [cell.strip().lower() for cell in cells]
        known = [header for header in headers if _field_of(header) in is_required]
        return {h: [i for i, other in enumerate(headers) if other == h] for h in known}

    found = find_header(sources(path), find_columns)
    absent = set(is_required) - set(map(_field_of, found.column_of))
    _check_other_columns(found, absent - set(FIRST_FORMAT))
    rows = read_body(found)
    names = [column for header, column in rows.columns.items() if header in _NAME_FIELDS]
    if names:
        # A total's label may stand in any column, a column of figures too.
        nameless = np.all([column.where(is_blank) for column in names], axis=0)
        rows = rows.select(~(nameless & (rows.total_marks > 0)))
    rows.require_saved_values()
    return rows


def _field_of(header: str) -> str:
    """Return the field that a column holds: "ctr" for the header "ctr_2"."""
    stem = re.sub(r"_\d+$", "", header)
    return stem if stem in _LIST_FIELDS else header


def _read_csv(path: Path, table: str, version: int) -> Columns:
    is_required = _LOG_FIELDS
    if table in ENTRIES:
        # Older files may have a column of the user's own under a name as common as "value".
        is_required = {
            name: info.is_required()
            for name, info in ENTRIES[table].model_fields.items()
            if FIRST_FORMAT.get(name, 1) <= max(version, 2)
        }
    rows = _read_rows(path, is_required)
    figures = read_figures(rows, set(rows.columns) - {*_NAME_FIELDS, "time_slot"})
    columns = {TOTAL_MARKS: rows.total_marks}
    for field, needed in is_required.items():
        headers = [header for header in rows.columns if _field_of(header) == field]
        if needed and not headers:
            raise InputError(f"{path}: the column {field!r} is missing")
        if headers and field in _NAME_FIELDS:
            column = rows.columns[field]
            texts = ["" if text == MISSING else from_csv_text(text) for text in column.texts]
            columns[field] = np.array(texts, object)[column.codes]
        elif headers and field in _LIST_FIELDS:
            ordered = [f"{field}_{number}" for number in range(1, len(headers) + 1)]
            if headers != [field] and set(headers) != set(ordered):
                raise InputError(f"{path}: expected the columns {ordered}, got {headers}")
            parts = headers if len(headers) == 1 else ordered
            columns[field] = np.column_stack([figures[header] for header in parts])
        elif field in figures:
            columns[field] = figures[field]
    return columns


def _check_other_columns(header: Header, absent: set[str]) -> None:
    """Extra columns are passed over, unless one looks like a misspelling of an `absent` one."""
    path, used = header.source.path, set(header.column_of.values())
    others = [cell.strip() for i, cell in enumerate(header.cells) if i not in used and cell.strip()]
    for name in map(str.lower, others):
        close = difflib.get_close_matches(name, absent, 1, _MISSPELLING_SIMILARITY)
        if close and name != "id":
            raise InputError(f"{path}: unknown column {name!r}; did you mean {close[0]!r}?")
    if others:
        needed = max(FIRST_FORMAT.get(name.lower(), 1) for name in others)
        hint = f"; format_version = {needed} has such a column" if needed > 2 else ""
        warnings.warn(f"{path}: did not use the columns {others}{hint}", stacklevel=2)
