"""Opening a text file, which may be compressed, and finding its encoding."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from ads_gym.errors import InputError, TooLargeError

ASSUMED_CODE_PAGE = "cp1252"
MOST_BYTES = 20 * 10**9
_GZIP = b"\x1f\x8b"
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


@contextmanager
def unpacked(path: Path, file: IO[bytes] | None = None) -> Iterator[IO[bytes]]:
    """Yield the bytes of `path` as a stream, decompressed if it is a gzip file.

    A caller that wants to follow the progress through the stored bytes passes them as `file`.
    """
    with file or path.open("rb") as stored:
        is_compressed = stored.read(len(_GZIP)) == _GZIP
        stored.seek(0)
        if not is_compressed:
            yield stored
            return
        try:
            yield cast(IO[bytes], gzip.GzipFile(fileobj=stored))
        except (gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}); export it again") from None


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
