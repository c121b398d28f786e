"""A file as numbered rows of text cells, read as a stream."""

import csv
import io
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

from ads_gym._checks import brief
from ads_gym.errors import InputError, TooLargeError
from ads_gym.tables import records
from ads_gym.tables.decoding import MOST_BYTES, ZIP_SIGNATURE, find_encoding, unpacked
from ads_gym.tables.workbooks import OLD_SIGNATURE, Workbook

OnProgress = Callable[[float], None]
Rows = Iterator[tuple[int, list[str]]]
DELIMITERS = ",\t;|"
_FIRST_ROWS = 30
_ROWS_BETWEEN_REPORTS = 1 << 15


@dataclass(frozen=True)
class Source:
    """One way to read a file: as delimited text, as one sheet of a workbook, or by column."""

    path: Path
    encoding: str | None = None
    delimiter: str | None = None
    """None for text reads each line as one cell."""
    sheet: str | None = None
    book: Workbook | None = None
    columns: records.Columns | None = None
    """The whole table, if it came as a DataFrame, as Parquet or as JSON."""

    def __str__(self) -> str:
        return str(self.path)

    @property
    def is_text(self) -> bool:
        """Whether its cells have to be split from lines of text."""
        return self.encoding is not None

    @property
    def name(self) -> str:
        """The file's name without its suffixes: "report" for report.csv.gz."""
        return Path(re.sub(r"\.(?:gz|bz2|xz|zip)$", "", self.path.name)).stem

    def rows(
        self, on_progress: OnProgress | None = None, fill_merged: Collection[int] = ()
    ) -> Rows:
        """Yield each row's number, from 1, and its cells.

        In the columns of `fill_merged`, a workbook's merged cell fills every row that it covers.
        """
        if self.columns is not None:
            return enumerate(records.text_rows(self.columns), 1)
        return (
            self._sheet_rows(on_progress, fill_merged)
            if self.book
            else self._text_rows(on_progress)
        )

    def _text_rows(self, on_progress: OnProgress | None) -> Rows:
        size = self.path.stat().st_size
        with (
            self.path.open("rb") as stored,
            unpacked(self.path, stored) as raw,
            io.TextIOWrapper(raw, self.encoding, newline="") as text,
        ):
            if self.delimiter is None:
                rows: Rows = (
                    (number, [line.rstrip("\r\n")]) for number, line in enumerate(text, 1)
                )
            else:
                rows = self._delimited_rows(text, self.delimiter)
            for number, cells in rows:
                if on_progress and number % _ROWS_BETWEEN_REPORTS == 0:
                    on_progress(stored.tell() / size)
                yield number, cells

    def _delimited_rows(self, text: io.TextIOWrapper, delimiter: str) -> Rows:
        reader, lines_read = csv.reader(text, delimiter=delimiter, skipinitialspace=True), 0
        try:
            for cells in reader:
                if reader.line_num > lines_read + 1 and _has_unclosed_quote(cells, delimiter):
                    raise csv.Error("a quote is opened and not closed in this row")
                # NumPy's savetxt starts its header with "# ", which is no column.
                is_marked = delimiter == " " and cells[:1] == ["#"]
                yield lines_read + 1, cells[1:] if is_marked else cells
                lines_read = reader.line_num
        except csv.Error as error:
            raise InputError(f"{self.path}, row {lines_read + 1}: {error}") from None

    def _sheet_rows(self, on_progress: OnProgress | None, fill_merged: Collection[int]) -> Rows:
        assert self.book is not None and self.sheet is not None
        for number, cells in enumerate(self.book.rows(self.sheet, fill_merged), 1):
            if on_progress and number % 1024 == 0:
                on_progress(number / self.book.height(self.sheet))
            yield number, cells


def path_or_frame(given: Any) -> Path | Source:
    """Return a file's path, or the source that reads a pandas DataFrame."""
    if isinstance(given, str | os.PathLike):
        return Path(given).expanduser()
    if not (hasattr(given, "iloc") and hasattr(given, "columns")):
        raise InputError(f"a table must be a file's path or a pandas DataFrame, got {brief(given)}")
    return Source(Path("DataFrame"), columns=records.frame_columns(given))


def sources(
    path: Path | Source, encoding: str | None = None, sheet: str | None = None
) -> list[Source]:
    """Return the ways in which `path` might be a table: one for each delimiter or sheet."""
    if isinstance(path, Source):
        return [path]
    if not path.is_file():
        raise InputError(f"{path} is not a file")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise TooLargeError(f"{path} has {size:,} bytes, past the limit of {MOST_BYTES:,}")
    with unpacked(path) as file:
        start = file.read(4)
    if not size:
        raise InputError(f"{path} is empty")
    if start == records.PARQUET_SIGNATURE:
        return [Source(path, columns=records.parquet_columns(path))]
    if start not in (ZIP_SIGNATURE, OLD_SIGNATURE):
        found = find_encoding(path, encoding)
        if columns := records.json_columns(path, found):
            return [Source(path, columns=columns)]
        return [Source(path, found, delimiter) for delimiter in DELIMITERS]
    book = Workbook(path)
    names = book.sheets
    if not names:
        raise InputError(f"{path} has no sheet of cells")
    if sheet is not None and sheet not in names:
        raise InputError(f"{path} has no sheet {sheet!r}; it has {', '.join(map(repr, names))}")
    return [Source(path, sheet=name, book=book) for name in names if sheet in (None, name)]


def with_spaces(candidates: list[Source]) -> list[Source]:
    """Return the ways to read a file, and for text one more: with spaces between its cells."""
    first = candidates[0]
    return [*candidates, replace(first, delimiter=" ")] if first.is_text else candidates


def first_rows(source: Source) -> list[tuple[int, list[str]]]:
    """Return the first rows with their numbers, as far as they can be read."""
    rows: list[tuple[int, list[str]]] = []
    with suppress(InputError):  # a wrong delimiter
        rows.extend(islice(source.rows(), _FIRST_ROWS))
    return rows


def _has_unclosed_quote(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines has run on into what look like whole rows."""
    later_lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(line.count(delimiter) >= max(len(cells) - 1, 2) for line in later_lines)
