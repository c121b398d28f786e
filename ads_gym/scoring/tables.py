"""Results as CSV that a spreadsheet cannot mistake for formulas."""

import csv
import io
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

from ads_gym._atomic import write_text
from ads_gym._text import csv_text
from ads_gym.scoring.report import Report


def report_row(report: Report) -> dict[str, Any]:
    """Return a report as one row of a table, with each figure beside its `_stderr`."""
    row: dict[str, Any] = {}
    for name, estimate in report.estimates().items():
        row |= {name: estimate.mean, f"{name}_stderr": estimate.stderr}
    return row | {"optimum": report.optimum, "episodes": report.episodes}


def write_csv(path: str | os.PathLike[str], rows: Sequence[Mapping[str, Any]]) -> None:
    """Write `csv_table(rows)` to a file."""
    write_text(path, csv_table(rows))


def csv_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return the rows under all the keys that any has. A missing value or a NaN is left empty."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return None
    return csv_text(value) if isinstance(value, str) else value
