"""Finding a table's header and reading the wanted columns.

A column is kept as codes into its distinct texts, so a long log takes four bytes a cell and each
distinct text is parsed once. A column's *role* is what it means to the caller, such as "clicks",
whatever its header says.
"""

from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ads_gym._limits import require_within
from ads_gym.errors import InputError
from ads_gym.tables.decoding import AmbiguousError
from ads_gym.tables.names import find_total_marks, is_blank
from ads_gym.tables.sources import OnProgress, Source, sources
from ads_gym.tables.workbooks import UNSAVED

MISSING = "\0"
"""The text of a cell beyond the end of a short row."""

FindColumns = Callable[[list[str]], dict[str, list[int]]]
"""From a row that may be the header to the columns that could play each role."""

_HEADER_SEARCH_ROWS = 200
_BATCH_ROWS = 4096
_SAMPLE_ROWS = 50


@dataclass(frozen=True)
class Header:
    """A table's header row, and the role of each column that was recognised."""

    source: Source
    row: int
    cells: list[str]
    column_of: dict[str, int]
    """The index of the column that plays each role."""
    is_absent: bool = False
    """Whether the table has no header. `row` is then its first, and `cells` number its columns."""
    repeats: dict[str, list[int]] = field(default_factory=dict)
    """By role, further columns under the same name. Their cells must agree with the first's."""

    @property
    def first_data_row(self) -> int:
        return self.row if self.is_absent else self.row + 1

    def titles_and_sample(self) -> tuple[list[list[str]], list[list[str]]]:
        """Return the title rows above the header, and the first rows under it at full width."""
        titles, sample = [], []
        with suppress(InputError):  # reading the body will raise it again
            for number, cells in islice(self.source.rows(), self.row + _SAMPLE_ROWS):
                if number < self.row and "".join(cells).strip():
                    titles.append(cells)
                elif number >= self.first_data_row and cells != self.cells:
                    sample.append(cells + [""] * (len(self.cells) - len(cells)))
        return titles, sample


@dataclass(frozen=True)
class Column:
    """One column of a table, dictionary-encoded."""

    header: str
    texts: list[str]
    """The distinct texts of its cells."""
    codes: np.ndarray
    """For each row, the index of its cell in `texts`."""

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """Return a mask of the rows whose cell passes `test`."""
        return np.array([bool(test(text)) for text in self.texts], bool)[self.codes]

    @property
    def blank(self) -> np.ndarray:
        """A mask of the rows whose cell is empty, or says `--` or the like."""
        return self.where(is_blank)

    def text(self, row: int) -> str:
        """Return the cell of one row."""
        return self.texts[self.codes[row]]

    def with_cells(self, rows: np.ndarray, texts: list[str], codes: np.ndarray) -> "Column":
        """Return a copy in which the chosen `rows` hold `texts[codes]`."""
        index_of = {text: code for code, text in enumerate(dict.fromkeys([*self.texts, *texts]))}
        changed = self.codes.copy()
        changed[rows] = np.array([index_of[text] for text in texts], np.int32)[codes]
        return Column(self.header, list(index_of), changed).select(slice(None))

    def mapped(self, change: Callable[[str], str]) -> "Column":
        """Return a copy in which each cell is replaced by what `change` gives for it."""
        return self.with_cells(
            np.ones(len(self.codes), bool), [*map(change, self.texts)], self.codes
        )

    def select(self, keep: np.ndarray | slice) -> "Column":
        """Return a copy with the rows of `keep`, and only the texts that they use."""
        codes = self.codes[keep]
        used = np.zeros(len(self.texts), bool)
        used[codes] = True
        texts = [text for text, wanted in zip(self.texts, used, strict=True) if wanted]
        return Column(self.header, texts, (used.cumsum(dtype=np.int32) - 1)[codes])


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file, still as text."""

    source: Source
    columns: dict[str, Column]
    """By role."""
    row_numbers: np.ndarray
    """Each row's number in the file, from 1."""
    total_marks: np.ndarray
    """For each row, whether a cell in any column mentions a total, or is a label for one."""
    title_rows: int
    """How many rows with text stand above the header."""
    notes: list[str] = field(default_factory=list)
    """What was skipped and assumed, for the user. Tables derived from this one share the list."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    def select(self, keep: np.ndarray) -> "Table":
        """Return a copy with the rows of the mask `keep`."""
        columns = {role: column.select(keep) for role, column in self.columns.items()}
        return replace(
            self,
            columns=columns,
            row_numbers=self.row_numbers[keep],
            total_marks=self.total_marks[keep],
        )

    def with_column(self, role: str, column: Column) -> "Table":
        """Return a copy in which `column` plays `role`."""
        return replace(self, columns=self.columns | {role: column})

    def without_columns(self, *roles: str) -> "Table":
        """Return a copy in which no column plays any of `roles`."""
        kept = {role: column for role, column in self.columns.items() if role not in roles}
        return replace(self, columns=kept)

    def blank(self, role: str) -> np.ndarray:
        """Return a mask of the rows with nothing for `role`: all, if no column plays it."""
        return self.columns[role].blank if role in self.columns else np.ones(len(self), bool)

    def refuse(self, role: str, wrong: np.ndarray, cause: str) -> None:
        """Raise for the first wrong row, if any, naming the file, row, column and cell."""
        if wrong.any():
            row, column = int(np.argmax(wrong)), self.columns[role]
            text = column.text(row)
            cell = "the row ends before this column" if text == MISSING else f"{text!r} {cause}"
            if text.startswith(UNSAVED):
                cell = (
                    f"the cell {text.removeprefix(UNSAVED)} holds a formula with no saved value; "
                    "open the workbook in a spreadsheet and save it"
                )
            raise InputError(f"{self.place(role, row)}: {cell}")

    def place(self, role: str, row: int) -> str:
        """Return the file, row and column of a cell, for a message."""
        header = self.columns[role].header
        return f"{self.source.path}, row {self.row_numbers[row]}, column {header!r}"

    def require_saved_values(self, except_in: Collection[str] = ()) -> None:
        """Refuse a workbook's formula whose result was never saved, except in some roles."""
        if not self.source.book:
            return
        for role, column in self.columns.items():
            if role not in except_in:
                self.refuse(role, column.where(lambda text: text.startswith(UNSAVED)), "")

    def describe_rows(self, rows: np.ndarray) -> str:
        """Return a mask's count and first row numbers for a note, such as "2 (row 7, 9)"."""
        numbers = self.row_numbers[rows]
        listed = ", ".join(map(str, numbers[:5]))
        if len(numbers) > 5:
            listed += ", ..."
        return f"{len(numbers):,} (row {listed})"


class _HeaderMatch(NamedTuple):
    """The row of a source that looks most like a header."""

    source: Source
    row: int
    cells: list[str]
    columns_by_role: dict[str, list[int]]


def read_table(
    path: Path,
    find_columns: FindColumns,
    *,
    encoding: str | None = None,
    on_progress: OnProgress | None = None,
) -> Table:
    """Return the columns of a file that `find_columns` recognises."""
    header = find_header(sources(path, encoding), find_columns)
    table = read_body(header, on_progress)
    table.require_saved_values()
    return table


def find_header(candidates: list[Source], find_columns: FindColumns) -> Header:
    """Return the first row with the most known columns, under the best delimiter or sheet."""
    matches = [_best_header(source, find_columns) for source in candidates]
    # A bulk workbook has a sheet for every kind of campaign, even if it has only a header.
    matches = [match for match in matches if not _is_empty_sheet(match)] or matches
    source, row, cells, roles = max(matches, key=lambda match: len(match.columns_by_role))
    tied_sheets = [
        match.source.sheet
        for match in matches
        if match.source.sheet and len(match.columns_by_role) == len(roles) > 1
    ]
    if len(tied_sheets) > 1:
        raise AmbiguousError(
            f"{source.path} has tables in the sheets {tied_sheets}",
            "choose one with --sheet",
            "keep only one",
        )
    return header_with(source, row, cells, roles)


def _is_empty_sheet(match: _HeaderMatch) -> bool:
    if not match.source.book or len(match.columns_by_role) < 2:
        return False
    return not any(
        "".join(cells).strip() for _, cells in islice(match.source.rows(), match.row, None)
    )


def header_with(source: Source, row: int, cells: list[str], roles: dict[str, list[int]]) -> Header:
    """Return the header in which each role is played by the first of its columns."""
    column_of = {role: indexes[0] for role, indexes in roles.items()}
    repeats = {role: indexes[1:] for role, indexes in roles.items() if len(indexes) > 1}
    return Header(source, row, cells, column_of, repeats=repeats)


def read_body(
    header: Header,
    on_progress: OnProgress | None = None,
    additive: Collection[str] = (),
    shorten: Mapping[str, Callable[[list[str]], list[str]]] | None = None,
    keep_blank_rows: bool = False,
) -> Table:
    """Return the rows under a header, without blank rows and repeats of the header.

    Args:
        header: where the table starts, and which columns to read.
        on_progress: called now and then with the share of the file that has been read.
        additive: the roles whose cells are summed. A workbook's merged cell counts once in these,
            and holds for all its rows in the others.
        shorten: by role, a function that cuts cells down to what is needed of them, such as a
            time to its day, so that few are distinct.
        keep_blank_rows: keep a row whose cells are all there, but empty.
    """
    source, column_of = header.source, header.column_of
    first_data_row = header.first_data_row
    repeated_header = None if header.is_absent else header.cells
    named_columns = [index for index, name in enumerate(header.cells) if name.strip()]
    width = max([*named_columns, *column_of.values()], default=0) + 1
    # A workbook leaves out trailing empty cells; in text, a short row may have been cut off.
    padding = [MISSING if source.sheet is None else ""] * width
    # Looking up a new text gives it the next code.
    code_of: dict[str, dict[str, int]] = {role: defaultdict(count().__next__) for role in column_of}
    codes = {role: array("i") for role in column_of}
    row_numbers, total_marks, title_rows = array("i"), bytearray(), 0
    rows = source.rows(on_progress, {column_of[role] for role in column_of if role not in additive})
    while column_of and (batch := list(islice(rows, _BATCH_ROWS))):
        kept, lines = [], []
        for number, cells in batch:
            line = " ".join(cells)
            if not line.strip():
                cells = cells or [""]  # an empty line, which is a row of a table with one column
                if not (keep_blank_rows and number >= first_data_row and len(cells) >= width):
                    continue
            elif cells == repeated_header:
                continue
            if number < first_data_row:
                title_rows += 1
                continue
            if len(cells) < width:
                cells += padding[len(cells) :]
            elif len(cells) > len(header.cells):
                _require_no_extra_cells(header, number, cells)
            kept.append(cells)
            lines.append(line)
            row_numbers.append(number)
        total_marks += find_total_marks(kept, lines)
        for role, index in column_of.items():
            texts = [cells[index] for cells in kept]
            for other in header.repeats.get(role, ()):
                texts = _agreed(header, role, other, texts, kept)
            if shorten and role in shorten:
                texts = shorten[role](texts)
            codes[role].extend(map(code_of[role].__getitem__, texts))
        require_within("table rows", len(row_numbers))
    columns = {
        role: Column(
            header.cells[index].strip(), list(code_of[role]), np.asarray(codes[role], np.int32)
        )
        for role, index in column_of.items()
    }
    return Table(source, columns, np.asarray(row_numbers), np.asarray(total_marks), title_rows)


def _agreed(
    header: Header, role: str, other: int, texts: list[str], rows: list[list[str]]
) -> list[str]:
    """Return a role's `texts`, with gaps filled from a repeat of its column, which must agree."""
    agreed = []
    for text, cells in zip(texts, rows, strict=True):
        repeat = cells[other]
        if text.strip() != repeat.strip() and not (is_blank(text) or is_blank(repeat)):
            first = header.column_of[role]
            raise InputError(
                f"{header.source.path}, row {header.row}: columns {first + 1} and {other + 1} are "
                f"both named {header.cells[first]!r}, and differ ({text!r} and {repeat!r}), so "
                f"either could be the {role}; rename one"
            )
        agreed.append(repeat if text != repeat and is_blank(text) else text)
    return agreed


def _require_no_extra_cells(header: Header, number: int, cells: list[str]) -> None:
    """Refuse text beyond the last header: a delimiter inside a cell has shifted the row."""
    source, width = header.source, len(header.cells)
    if not source.book and "".join(cells[width:]).strip():
        raise InputError(
            f"{source.path}, row {number}: {len(cells)} cells under {width} "
            f"headers; a cell that holds {source.delimiter!r} needs quotes"
        )


def _best_header(source: Source, find_columns: FindColumns) -> _HeaderMatch:
    best = _HeaderMatch(source, 0, [], {})
    try:
        for number, cells in islice(source.rows(), _HEADER_SEARCH_ROWS):
            columns_by_role = find_columns(cells)
            if len(columns_by_role) > len(best.columns_by_role):
                best = _HeaderMatch(source, number, cells, columns_by_role)
    except InputError:
        # A wrong delimiter causes such errors. Under the right one, `read_body` raises it again.
        if source.book:
            raise
    return best
