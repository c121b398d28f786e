"""Opening a text file, which may be compressed, and finding its encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ads_gym.errors import InputError, TooLargeError

ASSUMED_CODE_PAGE = "cp1252"
MOST_BYTES = 20 * 10**9
ZIP_SIGNATURE = b"PK\x03\x04"
_CHUNK_BYTES = 1 << 20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What other code pages turn into when read as Windows-1252, and Western text does not hold:
# runs outside ASCII, an accented capital inside a word, a symbol between letters.
_NOT_WESTERN = re.compile(
    r"""
    \ufffd | [ƒ‡ˆ‰˜¤¦¨¯¸] | [^\x00-\x7f\xa0]{4} | [ÃÂ][\x80-¿]
    | [a-z][À-ÞŠŽŸŒ‚¹¿] | [A-Z][ŠŽŸŒ][a-z]
    | [^\W\d_][‚†¢-©«-¬±¹¼-¿³÷][^\W\d_]
    """,
    re.VERBOSE,
)


class AmbiguousError(InputError):
    """A file can be read in several ways. The arguments: the cause, and two remedies.

    The first remedy names a flag of `ads-gym import`. The second is a change to the file, for the
    commands that have no such flag.
    """

    def __str__(self) -> str:
        return "; ".join(self.args[:2])

    def without_flags(self) -> InputError:
        """Return the error with the remedy that needs no flag."""
        cause, _, remedy = self.args
        return InputError(f"{cause}; {remedy}")


def zipped_text(stored: IO[bytes]) -> IO[bytes] | None:
    """Return the one file in a zip archive, or None if the archive is a workbook or is damaged."""
    try:
        archive = zipfile.ZipFile(stored)
    except (zipfile.BadZipFile, RuntimeError, ValueError, OSError):
        return None
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    if any(name.lower().endswith(".xml") for name in names):
        return None
    files = [name for name in names if not name.endswith(("/", ".DS_Store"))]
    if len(files) != 1 or files[0].lower().endswith((".xlsx", ".xls", ".parquet")):
        raise InputError(f"{stored.name} is a zip archive of {files}; unzip it, and give one file")
    try:
        return archive.open(files[0])
    except (RuntimeError, zipfile.BadZipFile) as error:  # such as for a password
        raise InputError(f"{stored.name} cannot be read ({error}); unzip it first") from None


# Each kind of compressed file, with the bytes that it starts with and the function that opens it.
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (b"\x1f\x8b", gzip.open),
    "bzip2": (b"BZh91AY", bz2.open),
    "xz": (b"\xfd7zXZ", lzma.open),
    "zip": (ZIP_SIGNATURE, zipped_text),
}


@contextmanager
def unpacked(path: Path, file: IO[bytes] | None = None) -> Iterator[IO[bytes]]:
    """Yield the bytes of `path` as a stream, decompressed if the file is compressed.

    A caller that wants to follow the progress through the stored bytes passes them as `file`.
    """
    with file or path.open("rb") as stored:
        start = stored.read(8)
        kind = next((k for k, (mark, _) in _COMPRESSIONS.items() if start.startswith(mark)), None)
        stored.seek(0)
        if kind is None or (stream := _COMPRESSIONS[kind][1](stored)) is None:
            stored.seek(0)
            yield stored
            return
        try:
            yield stream
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} is a damaged {kind} file ({error}); export it again"
            ) from None


def find_encoding(path: Path, given: str | None = None) -> str:
    """Return the name of a codec that decodes the whole file.

    A byte-order mark decides, and then the `given` name. With neither, the file is taken for UTF-16
    if it has many zero bytes, for UTF-8 if it is valid as that, and else for Windows-1252.
    """
    with unpacked(path) as file:
        start = file.read(4096)
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), given)
    if encoding is None:
        encoding = _unmarked_utf16(path, start)
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding {given!r} is unknown; try cp1250 or cp1251") from None
    bad_line = _first_undecodable_line(path, encoding or "utf-8")
    if bad_line is None:
        return encoding or "utf-8"
    if encoding is not None:
        raise InputError(f"{path}, row {bad_line}: the bytes are not valid {encoding}")
    _require_western(path)
    return ASSUMED_CODE_PAGE


def _unmarked_utf16(path: Path, start: bytes) -> str | None:
    """Return the UTF-16 codec that a file's first bytes call for, or None if they are not UTF-16.

    In UTF-16, every other byte of Latin text is zero. Zeros in both places mean a binary file.
    """
    if start.count(0) <= len(start) // 20:
        return None
    even_zeros, odd_zeros = start[::2].count(0), start[1::2].count(0)
    if abs(even_zeros - odd_zeros) < len(start) // 16 + 1:
        raise InputError(f"{path} is not text or a workbook; save it as CSV or .xlsx")
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _first_undecodable_line(path: Path, encoding: str) -> int | None:
    """Return that line's number, from 1, or None if the whole file decodes."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    with unpacked(path) as file:
        while True:
            chunk = file.read(_CHUNK_BYTES)
            if file.tell() > MOST_BYTES:
                raise TooLargeError(f"{path} unpacks to more than {MOST_BYTES:,} bytes, the limit")
            try:
                line += decoder.decode(chunk, final=not chunk).count("\n")
            except UnicodeError as error:
                return line + chunk[: getattr(error, "start", 0)].count(b"\n")
            if not chunk:
                return None


def _require_western(path: Path) -> None:
    """Refuse a file that would be garbled if it were read as Windows-1252."""
    with unpacked(path) as file, io.TextIOWrapper(file, ASSUMED_CODE_PAGE, "replace") as text:
        for number, line in enumerate(text, 1):
            if not line.isascii() and (garbled := _NOT_WESTERN.search(line)):
                sample = line[max(garbled.start() - 8, 0) : garbled.end() + 8].strip()
                raise AmbiguousError(
                    f"{path}, row {number}: the text is not UTF-8, and as Windows-1252 it reads "
                    f"{sample!r}",
                    "save it as UTF-8, or name its code page (--encoding cp1251)",
                    "save it as UTF-8",
                )
