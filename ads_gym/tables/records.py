"""Tables that are not delimited text or workbooks: DataFrames, Parquet files and JSON records."""

import io
import json
import re
from collections.abc import Iterable
from decimal import Decimal
from importlib.util import find_spec
from numbers import Real
from pathlib import Path
from typing import Any

from ads_gym.errors import InputError, MissingExtraError
from ads_gym.tables.decoding import unpacked
from ads_gym.tables.workbooks import StoredNumber

PARQUET_SIGNATURE = b"PAR1"
_JSON_START = re.compile(r'^\s*(?:\[\s*)?\{\s*"[^"]', re.MULTILINE)

Columns = list[tuple[Any, list[Any]]]
"""Each column's name and values."""


def frame_columns(frame: Any) -> Columns:
    """Return the columns of a pandas DataFrame, followed by the named levels of its index."""
    columns = list(frame.items())
    columns += [
        (name, frame.index.get_level_values(name).to_series())
        for name in frame.index.names
        if name is not None and name not in frame.columns
    ]
    return [
        (name, each.astype(object).where(each.notna(), None).tolist()) for name, each in columns
    ]


def parquet_columns(path: Path) -> Columns:
    """Return the columns of a Parquet file."""
    if find_spec("pyarrow") is None:
        raise MissingExtraError(f"{path} is a Parquet file, which needs: pip install pyarrow")
    from pyarrow import ArrowException, parquet

    try:
        with parquet.ParquetFile(path) as file:
            return list(file.read().to_pydict().items())
    except (ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}); export it again") from None


def json_columns(path: Path, encoding: str) -> Columns | None:
    """Return the columns of a file of JSON records, or None if the text is not JSON."""
    with unpacked(path) as raw, io.TextIOWrapper(raw, encoding) as file:
        if not _JSON_START.search(text := file.read(1024)):
            return None
        text = (text + file.read()).strip()
    cause = "each row needs a record of its own"
    try:
        lines = ",\n".join(filter(str.strip, text.split("\n")))
        records = json.loads(text if text.startswith("[") else f"[{lines}]")
    except ValueError as error:
        records, cause = [], str(error)
    if not records or not all(map(_is_row, records)):
        raise InputError(
            f"{path} is not a JSON list of records, or JSON Lines ({cause}); save it as one of "
            "those, or as CSV"
        )
    names = dict.fromkeys(name for record in records for name in record)
    return [(name, [record.get(name) for record in records]) for name in names]


def _is_row(record: Any) -> bool:
    return isinstance(record, dict) and not all(isinstance(x, dict | list) for x in record.values())


def text_rows(columns: Columns) -> Iterable[list[str]]:
    """Yield the header, and then each row as the cells that a workbook would give."""
    yield [str(name) for name, _ in columns]
    for values in zip(*(values for _, values in columns), strict=True):
        yield list(map(_cell_text, values))


def _cell_text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return "" if value is None else str(value)
    return "" if value != value else StoredNumber(str(value).removesuffix(".0"))
