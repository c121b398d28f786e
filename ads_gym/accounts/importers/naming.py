"""Keywords and clients as indexes, with the spellings of one name brought together."""

import re
from collections import defaultdict

import numpy as np

from ads_gym.tables.names import name_key, tidy_name
from ads_gym.tables.reader import Column, Table

ONE_ACCOUNT = "account"
"""The name of the one client of a table with no campaign column."""
AS_WRITTEN = "keyword as written"
"""The column that keeps the keywords' own spellings, once match types are merged."""

# [exact match] and "phrase match".
_ENCLOSED = re.compile(r'\[(?P<exact>.+)\]|["“„«](?P<phrase>.+)["”“»]')
# Google's broad match modifier, and Yandex's mark for a word's exact form.
_WORD_MARK = re.compile(r"(?<!\S)[+!](?=\w)")


def without_match_marks(keyword: str) -> str:
    """Return a keyword without the brackets, quotes or plus signs of its match type."""
    text = tidy_name(keyword)
    while found := _ENCLOSED.fullmatch(text):
        text = (found["exact"] or found["phrase"]).strip()
    return _WORD_MARK.sub("", text) or tidy_name(keyword)


def merge_match_types(table: Table) -> Table:
    """Return the table with `[x]`, `"x"` and `+x` as one keyword, since they bid on the same
    queries.

    A keyword that has only one spelling keeps it.
    """
    keyword = table.columns["keyword"]
    bare = [without_match_marks(text) for text in keyword.texts]
    spellings = defaultdict(set)
    for text, name in zip(keyword.texts, bare, strict=True):
        spellings[name.casefold()].add(name_key(text))
    merged = {key for key, texts in spellings.items() if len(texts) > 1}
    if not merged:
        return table
    texts = [
        name if name.casefold() in merged else text
        for text, name in zip(keyword.texts, bare, strict=True)
    ]
    table.notes.append(
        f"merged the match types of {len(merged):,} keywords, such as {min(merged)!r} "
        "(--keep-match-types)"
    )
    changed = keyword.with_cells(np.ones(len(table), bool), texts, keyword.codes)
    return table.with_column("keyword", changed).with_column(AS_WRITTEN, keyword)


def separate_match_types(table: Table) -> Table:
    """Return the table with the match type in a keyword's name, where a column gives several."""
    keyword, match_type = table.columns["keyword"], table.columns.get("match_type")
    if match_type is None:
        return table
    # Each distinct (keyword, match type), packed into one integer.
    pairs, codes = np.unique(
        keyword.codes.astype(np.int64) << 32 | match_type.codes, return_inverse=True
    )
    named = [
        (keyword.texts[pair >> 32], match_type.texts[pair & 0xFFFFFFFF]) for pair in pairs.tolist()
    ]
    match_types_of = defaultdict(set)
    for text, match in named:
        match_types_of[name_key(text)].add(name_key(match))
    texts = [
        f"{tidy_name(text)} ({tidy_name(match)})"
        if len(match_types_of[name_key(text)]) > 1
        else text
        for text, match in named
    ]
    return table.with_column("keyword", Column(keyword.header, texts, codes.astype(np.int32)))


def names_and_indexes(table: Table, role: str) -> tuple[list[str], np.ndarray]:
    """Return a column's distinct names, and each row's index into them.

    The names are sorted, so that the order of the rows does not change the market.
    """
    if role not in table.columns:
        return [ONE_ACCOUNT], np.zeros(len(table), np.int32)
    column = table.columns[role]
    keys = [name_key(text) for text in column.texts]
    # In reverse, so that a name keeps the first of its spellings.
    spelling = dict(zip(reversed(keys), map(tidy_name, reversed(column.texts)), strict=True))
    if merged := len(set(map(tidy_name, column.texts))) - len(spelling):
        table.notes.append(f"assumed that {role}s differing only in case are one ({merged} merged)")
    order = sorted(spelling, key=_natural_sort_key)
    index_of = {key: index for index, key in enumerate(order)}
    indexes = np.array([index_of[key] for key in keys], np.int32)
    return [spelling[key] for key in order], indexes[column.codes]


def _natural_sort_key(key: str) -> tuple[str, str]:
    """Return a key that sorts "ad 2" before "ad 10"."""
    return re.sub(r"\d+", lambda digits: digits.group().zfill(24), key), key
