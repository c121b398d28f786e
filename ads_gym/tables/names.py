"""Normalise names, and recognise blank cells and the labels of total rows."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from ads_gym._text import from_csv_text

# A row's total mark: how strongly its words suggest that it is a total. The order matters.
NO_TOTAL = 0
MENTIONS_A_TOTAL = 1
"""The word stands among others, as in the campaign "Total Fitness"."""
LABELLED_AS_TOTAL = 2
"""A whole cell is a total's label, such as "Grand total" or "Total: Search"."""

# The words for a total in many languages, each under a stem that it contains. A stem is far
# quicker to search for than the whole pattern, so most rows are ruled out by it.
_TOTAL_WORDS_BY_STEM = {
    "tota": "totals?|totale|totali|totalt|totaal|totais|totales|totaux|eindtotaal",
    "gesamt": "gesamt(?:ergebnis|summe)?|insgesamt",
    "sum": "summe|zwischensumme|summa|suma",
    "toplam": "toplam",
    "razem": "razem",
    "łącznie": "łącznie",
    "celkem": "celkem",
    "yhteensä": "yhteensä",
    "összesen": "összesen",
    "σύνολο": "σύνολο",
    "итог": "итого?",
    "сього": "всього|усього",
    "всего": "всего",
    "tổng": "tổng cộng",
    "جمالي": "الإجمالي|إجمالي",
    "計": "合計|総計|小計|總計",
    "计": "合计|总计|小计",
    "계": "합계|총계|소계",
}
_TOTAL = (
    rf"(?:grand |sub-?|sous-|genel |ara |общий )?(?:{'|'.join(_TOTAL_WORDS_BY_STEM.values())})"
    r"(?: g[eé]n[eé]ral| geral)?"
)
_TOTAL_WORD = re.compile(rf"\b{_TOTAL}\b", re.IGNORECASE)
_TOTAL_LABEL = re.compile(rf"\s*{_TOTAL}\s*(?:[:(：（].*|[-–—] .*)?", re.IGNORECASE)
_MOST_NAMES_LISTED = 5
_BLANK = re.compile(r"\s*(?:[-–—]+|n/a|\0)?\s*", re.IGNORECASE)
# What R, NumPy, pandas and databases write for a missing number. As a name, each is a real word.
_MISSING_NUMBERS = frozenset({"na", "nan", "<na>", "null", "none", "\\n"})


def is_missing(text: str) -> bool:
    """Whether a cell that should hold a number is blank, or says `NA`, `nan` or the like."""
    return text.strip().lower() in _MISSING_NUMBERS or is_blank(text)


def is_blank(text: str) -> bool:
    """Whether a cell is empty, or holds a placeholder such as `--` or `n/a`."""
    return _BLANK.fullmatch(text) is not None


def is_total_label(text: str) -> bool:
    """Whether a whole cell is a total's label, such as "Total: Search"."""
    return _TOTAL_LABEL.fullmatch(text) is not None


def mentions_total(text: str) -> bool:
    """Whether a word for a total stands anywhere in the text."""
    return _TOTAL_WORD.search(text) is not None


def find_total_marks(rows: list[list[str]], lines: list[str]) -> bytes:
    """Return each row's total mark. `lines` holds each row's cells joined into one text."""
    everything = "\n".join(lines).lower()
    marks = bytearray(len(rows))
    for stem in _TOTAL_WORDS_BY_STEM:
        if stem in everything:
            for index, line in enumerate(lines):
                if stem in line.lower() and mentions_total(line):
                    labelled = any(map(is_total_label, rows[index]))
                    marks[index] = LABELLED_AS_TOTAL if labelled else MENTIONS_A_TOTAL
    return bytes(marks)


def tidy_name(text: str) -> str:
    """Return a name with single spaces, composed accents and no spreadsheet escape."""
    return " ".join(unicodedata.normalize("NFC", from_csv_text(text.strip().strip("\0"))).split())


def name_key(text: str) -> str:
    """Return a key that is equal for spellings that differ in case, spacing or Unicode form."""
    return tidy_name(text).casefold()


def listed(names: Iterable[str], chosen: Iterable[Any]) -> str:
    """Return the `chosen` names as they are listed in a sentence, or "" if there are none."""
    quoted = [repr(name) for name, yes in zip(names, chosen, strict=True) if yes]
    text = ", ".join(quoted[:_MOST_NAMES_LISTED])
    if len(quoted) > _MOST_NAMES_LISTED:
        text += f" and {len(quoted) - _MOST_NAMES_LISTED:,} more"
    return text
