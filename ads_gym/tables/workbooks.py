"""An .xlsx or .xls workbook as rows of text.

Calamine reads the values. It gives an empty cell for an error and for a formula that was never
worked out, and hides a percent format, so those three are looked up in the sheet's XML. An .xls
workbook has no XML, so there they stay as calamine gives them.
"""

import io
import posixpath
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ads_gym.errors import InputError, TooLargeError

# The first bytes of an .xls workbook. An .xlsx is a zip archive, unless it is encrypted.
OLD_SIGNATURE = b"\xd0\xcf\x11\xe0"
MOST_WORKBOOK_BYTES = 2 * 10**9
# Calamine holds the whole rectangle around a sheet's cells, at 32 bytes a cell.
MOST_SHEET_CELLS = 100_000_000
UNSAVED = "\0="
"""Starts the text of a formula with no saved value. The cell's address follows."""

_BUILT_IN_PERCENT_FORMATS = {"9", "10"}
_BUILT_IN_TIME_FORMATS = {str(code) for code in (*range(14, 23), 45, 46, 47)}
# Python's durations end here, and calamine fails on a larger number that is formatted as a time.
_MOST_DAYS = 999_999_999
# Patterns for a sheet's XML: <c> is a cell, <f> its formula, and <v> or <t> its saved value.
_TAG_START = rb"<(?:\w+:)?"
_CELL = re.compile(
    _TAG_START + rb"c\s(?P<attributes>[^>]*)(?<!/)>(?P<content>.*?)</(?:\w+:)?c>", re.DOTALL
)
_FILLED_CELL = re.compile(
    _TAG_START + rb"""c\s[^>]*?\br=["'](?P<column>[A-Z]+)(?P<row>\d+)[^>]*(?<!/)>"""
)
_FORMULA = re.compile(_TAG_START + rb"f[\s>/]")
_VALUE = re.compile(_TAG_START + rb"[vt](?:\s[^>]*)?(?<!/)>(?P<value>[^<]*)")
_ATTRIBUTE = re.compile(rb"""(\w+)=["']([^"']*)""")
_STYLE = re.compile(rb"""\bs=["'](?P<index>\d+)["']""")
_LONG_NUMBER = re.compile(rb"v>\s*-?(?:\d{10}|[\d.]+[eE]\+?\d)")
_ERROR_TYPE = re.compile(rb"""\bt=["']e["']""")
_SHEET_END = re.compile(rb"</(?:\w+:)?worksheet>|worksheet[^<>]*/>")


class StoredNumber(str):
    """A workbook cell that holds a number, so its point is a decimal point in any locale."""

    __slots__ = ()


class StoredShare(StoredNumber):
    """A number that is shown as a percentage: 0.05 for 5%."""

    __slots__ = ()


_SpecialCells = dict[int, dict[int, str | None]]
"""By row and column: the text of errors and unsaved formulas, and None for percentages."""


class _Sheet(NamedTuple):
    cells: Any
    """Calamine's sheet."""
    special: _SpecialCells
    height: int
    width: int


class Workbook:
    """An open workbook. `sheets` names those of its sheets that hold cells."""

    def __init__(self, path: Path) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum

        self.path = path
        self._loaded: dict[str, _Sheet] = {}
        # From memory, because calamine judges a path by its suffix.
        content = path.read_bytes()
        self.is_old = content.startswith(OLD_SIGNATURE)
        """Whether it is an .xls workbook, whose errors and percent formats cannot be seen."""
        with self._as_input_errors():
            if not self.is_old:
                self._open_archive(content)
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        kinds = self._book.sheets_metadata
        self.sheets = [each.name for each in kinds if each.typ == SheetTypeEnum.WorkSheet]

    def height(self, name: str) -> int:
        """Return the number of rows in a sheet."""
        return self._sheet(name).height

    def rows(self, name: str, fill_merged: Collection[int] = ()) -> Iterator[list[str]]:
        """Yield a sheet's rows. In the `fill_merged` columns, a merged cell fills all its rows."""
        sheet, special, _, width = self._sheet(name)
        merged = defaultdict(list)
        for (top, column), (bottom, _) in sheet.merged_cell_ranges or []:
            if column in fill_merged:
                merged[top].append((column, bottom))
        # By column, the last row and the text of the merged cell that was met last.
        repeating: dict[int, tuple[int, str]] = {}
        for row, values in enumerate(self._values(name, sheet)):
            cells = [""] * (width - len(values)) + [_cell_text(value) for value in values]
            for column, text in special.get(row, {}).items():
                cells += [""] * (column + 1 - len(cells))
                if text is not None:
                    cells[column] = text
                elif isinstance(cells[column], StoredNumber):
                    cells[column] = StoredShare(cells[column])
            for column, (bottom, text) in repeating.items():
                if row <= bottom:
                    cells[column] = text
            for column, bottom in merged.get(row, ()):
                if column < width:
                    repeating[column] = bottom, cells[column]
            yield cells

    def _values(self, name: str, sheet: Any) -> Iterator[list[Any]]:
        """Yield calamine's rows, or refuse the one that it fails on."""
        rows_read = 0
        try:
            for values in sheet.iter_rows() if sheet.end else ():
                rows_read += 1
                yield values
        except BaseException as error:
            if not (isinstance(error, OverflowError) or _is_panic(error)):
                raise
            raise InputError(
                f"{self.path}, sheet {name!r}, row {rows_read + 1}: a number is too large for "
                "its format of a date or time; give it the format General"
            ) from None

    @contextmanager
    def _as_input_errors(self) -> Iterator[None]:
        """Turn whatever a damaged file makes the libraries raise into an InputError."""
        from python_calamine import CalamineError

        kinds = (
            CalamineError,
            zipfile.BadZipFile,
            zlib.error,
            ElementTree.ParseError,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            ValueError,
        )
        try:
            yield
        except BaseException as error:
            if isinstance(error, InputError) or not (isinstance(error, kinds) or _is_panic(error)):
                raise
            fault = "damaged, or not a readable .xlsx workbook"
            if self.is_old:
                fault = "damaged, encrypted, or not a readable old .xls workbook"
            raise InputError(
                f"{self.path} is {fault} ({error}); export it again, or save it as CSV"
            ) from None

    def _open_archive(self, content: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        size = sum(member.file_size for member in self._archive.infolist())
        if size > MOST_WORKBOOK_BYTES:
            raise TooLargeError(
                f"{self.path} unpacks to {size:,} bytes, past the limit of {MOST_WORKBOOK_BYTES:,}"
            )
        self._read_index()
        self._percent_styles = self._styles(_BUILT_IN_PERCENT_FORMATS, "%")
        self._time_styles = self._styles(_BUILT_IN_TIME_FORMATS, "[dhmsyDHMSY]")

    def _read_index(self) -> None:
        """Find where each sheet is stored, and whether formulas are still to be worked out."""
        self._member_names = {
            name.replace("\\", "/").lower(): name for name in self._archive.namelist()
        }
        book = ElementTree.fromstring(self._read_member("xl/workbook.xml"))
        links = ElementTree.fromstring(self._read_member("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        self._sheet_paths = {
            sheet.get("name"): posixpath.normpath(posixpath.join("/xl", targets[value]))[1:]
            for sheet in book.iterfind(".//{*}sheet")
            for key, value in sheet.items()
            if key.endswith("}id") and value in targets
        }
        settings = book.iterfind("{*}calcPr")
        self._needs_recalculation = any(
            each.get("fullCalcOnLoad") in ("1", "true") for each in settings
        )

    def _styles(self, built_in_formats: set[str], sign: str) -> set[bytes]:
        """Return the indexes of the cell styles with one of these formats, or one with `sign`."""
        if "xl/styles.xml" not in self._member_names:
            return set()
        styles = ElementTree.fromstring(self._read_member("xl/styles.xml"))
        formats = built_in_formats | {
            each.get("numFmtId", "")
            for each in styles.iterfind("{*}numFmts/{*}numFmt")
            # In quotes or after a backslash, the sign is mere text.
            if re.search(sign, re.sub(r'"[^"]*"|\\.', "", each.get("formatCode", "")))
        }
        return {
            b"%d" % index
            for index, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
            if style.get("numFmtId") in formats
        }

    def _read_member(self, name: str) -> bytes:
        return self._archive.read(self._member_names[name.lower()])

    def _sheet(self, name: str) -> _Sheet:
        if name not in self._loaded:
            self._loaded.clear()  # one sheet in memory at a time
            with self._as_input_errors():
                book = self._book
                special: _SpecialCells = {}
                if not self.is_old:
                    xml = self._read_member(self._sheet_paths[name])
                    if not _SHEET_END.search(xml[-4096:]):
                        raise EOFError(f"the sheet {name!r} ends early")
                    self._require_small(name, xml)
                    book, special = self._without_endless_times(name, xml), self._special_cells(xml)
                cells = book.get_sheet_by_name(name)
                last_row, last_column = cells.end or (0, 0)
                self._loaded[name] = _Sheet(cells, special, last_row + 1, last_column + 1)
        return self._loaded[name]

    def _without_endless_times(self, name: str, xml: bytes) -> Any:
        """Return calamine's workbook, with no time format on a sheet's numbers too large for it."""

        def unformatted(cell: re.Match[bytes]) -> bytes:
            style, saved = _STYLE.search(cell["attributes"]), _VALUE.search(cell["content"])
            is_time = style and style["index"] in self._time_styles
            if is_time and saved and _LONG_NUMBER.search(cell["content"]):
                with suppress(ValueError):
                    if abs(float(saved["value"])) > _MOST_DAYS:
                        return _STYLE.sub(b"", cell.group(), 1)
            return cell.group()

        may_have_any = self._time_styles and _LONG_NUMBER.search(xml)
        if not may_have_any or (mended := _CELL.sub(unformatted, xml)) == xml:
            return self._book
        copy, sheet_member = io.BytesIO(), self._member_names[self._sheet_paths[name].lower()]
        with zipfile.ZipFile(copy, "w") as archive:
            for member in self._member_names.values():
                is_sheet = member == sheet_member
                archive.writestr(member, mended if is_sheet else self._archive.read(member))
        copy.seek(0)
        return type(self._book).from_filelike(copy)

    def _require_small(self, name: str, xml: bytes) -> None:
        """Refuse a sheet whose bounding rectangle would take too much memory to load."""
        columns, last_row = set(), b"0"
        for cell in _FILLED_CELL.finditer(xml):
            columns.add(cell["column"])
            last_row = cell["row"]
        size = int(last_row) * (max(map(_column_index, columns), default=0) + 1)
        if size > MOST_SHEET_CELLS:
            raise TooLargeError(
                f"{self.path}: the sheet {name!r} spans {size:,} cells, past the limit of "
                f"{MOST_SHEET_CELLS:,}; delete any stray cell far from the table, or save it as CSV"
            )

    def _special_cells(self, xml: bytes) -> _SpecialCells:
        """Return the cells that calamine would misreport, from a sheet's XML."""
        special: _SpecialCells = defaultdict(dict)
        if not (self._percent_styles or _FORMULA.search(xml) or _ERROR_TYPE.search(xml)):
            return special
        zero_formulas, any_formula_has_result = [], False
        for cell in _CELL.finditer(xml):
            attributes = dict(_ATTRIBUTE.findall(cell["attributes"]))
            cell_type, is_formula = attributes.get(b"t"), _FORMULA.search(cell["content"])
            is_error = cell_type == b"e"
            is_share = attributes.get(b"s") in self._percent_styles
            if not (is_formula or is_share or is_error):
                continue
            saved = _VALUE.search(cell["content"])
            value = saved["value"].strip() if saved else b""
            # A formula may rightly give empty text.
            unsaved = (
                is_formula and not value and (cell_type != b"str" or self._needs_recalculation)
            )
            address = re.fullmatch(rb"(?P<column>[A-Z]+)(?P<row>\d+)", attributes.get(b"r", b""))
            if address is None:
                if unsaved or is_error:
                    raise ValueError("a cell holds an error, or a formula with no saved value")
                continue
            row, column = special[int(address["row"]) - 1], _column_index(address["column"])
            if unsaved:
                row[column] = UNSAVED + address.group().decode()
            elif is_error:
                row[column] = value.decode()
            elif is_share:
                row[column] = None
            if is_formula and value == b"0":
                zero_formulas.append((row, column, UNSAVED + address.group().decode()))
            any_formula_has_result |= bool(is_formula and value not in (b"", b"0"))
        # Some writers save 0 for every formula, and ask the spreadsheet to work them out.
        if self._needs_recalculation and not any_formula_has_result:
            for row, column, text in zero_formulas:
                row[column] = text
        return special


def _is_panic(error: BaseException) -> bool:
    """Whether calamine's Rust code gave up. That error's class cannot be imported."""
    return type(error).__name__ == "PanicException"


def _column_index(letters: bytes) -> int:
    """Return the index of a column's letters: 0 for A, and 26 for AA."""
    index = 0
    for letter in letters:
        index = 26 * index + letter - ord("A") + 1
    return index - 1


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        return StoredNumber(int(value) if value.is_integer() else value)
    return str(value)
