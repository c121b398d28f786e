"""What a spreadsheet leaves in a scenario's CSV tables: padded names and total rows.

Any text is a valid name, so a name that the ads use exactly as written is never touched.
"""

import warnings
from collections import Counter

import numpy as np

from ads_gym.scenario.file_tables import TOTAL_MARKS, Columns, is_saved_table
from ads_gym.scenario.schema import ScenarioFile
from ads_gym.tables.names import LABELLED_AS_TOTAL, is_blank, name_key

# The tables that list names, and the field by which other tables refer to those.
_NAME_FIELD_OF = {"keywords": "keyword", "clients": "client"}
_ADDITIVE = ("budget", "requirement", "rate")
# A row equals the sum of one or two others by chance too often.
_FEWEST_ROWS_SUMMED = 3
_RELATIVE_TOLERANCE = 1e-6


def with_matching_names(file: ScenarioFile, tables: dict[str, Columns]) -> dict[str, Columns]:
    """Return the tables with one spelling of names that differ in padding, spacing or case."""
    tables = {table: dict(columns) for table, columns in tables.items()}
    for table, field in _NAME_FIELD_OF.items():
        referrers = [
            referrer for referrer in ("ads", "query_log") if field in tables.get(referrer, ())
        ]
        if not any(isinstance(getattr(file, each), str) for each in (table, *referrers)):
            continue
        names = tables[table]["name"].tolist()
        used = set().union(*(tables[referrer][field] for referrer in referrers))
        if not (unlisted := used - {*names, ""}):
            continue
        keys = Counter(map(name_key, names))
        listed_as = {name_key(name): name for name in names if keys[name_key(name)] == 1}
        spelling = {}
        for variant in unlisted:
            if name := listed_as.get(name_key(variant)):
                spelling[variant] = spelling[name] = name if name in used else name.strip()
        for holder, key in [(table, "name"), *((referrer, field) for referrer in referrers)]:
            texts = [spelling.get(text, text) for text in tables[holder][key]]
            tables[holder][key] = np.array(texts, object)
    return tables


def without_totals(file: ScenarioFile, tables: dict[str, Columns]) -> dict[str, Columns]:
    """Return the tables without total rows. A keyword or client that is referred to is kept."""
    ads = _ads_without_totals(tables)
    tables = tables | {"ads": ads}
    also_used = {
        "keywords": tables.get("query_log", {}).get("keyword", ()),
        "clients": [kind.client for kind in file.short_term],
    }
    for table, field in _NAME_FIELD_OF.items():
        if TOTAL_MARKS in (columns := tables[table]):
            unused = ~_among(columns["name"], {*ads[field], *also_used[table]})
            if unused.any():
                tables[table] = _select(
                    columns, ~_total_rows(getattr(file, table), columns, unused)
                )
    return tables


def _ads_without_totals(tables: dict[str, Columns]) -> Columns:
    ads = tables["ads"]
    if TOTAL_MARKS in ads and ads[TOTAL_MARKS].any():
        known = [
            _among(ads[field], set(tables[table]["name"]))
            for table, field in _NAME_FIELD_OF.items()
        ]
        # A total has a label and an unknown name, or a mention and a blank name. A mention beside
        # an unknown name may be a misspelt name, which is refused later.
        blank = [
            np.array(list(map(is_blank, ads[field])), bool) for field in _NAME_FIELD_OF.values()
        ]
        marks = ads[TOTAL_MARKS]
        labelled = (marks == LABELLED_AS_TOTAL) | ((marks > 0) & np.any(blank, axis=0))
        ads = _select(ads, ~labelled | np.all(known, axis=0))
    return ads


def _total_rows(path: str, columns: Columns, unused: np.ndarray) -> np.ndarray:
    """Return a mask of the totals among the `unused` rows, which nothing refers to.

    A total has a label, or is the first or last row and the sum of the others.
    """
    labelled = unused & (columns[TOTAL_MARKS] == LABELLED_AS_TOTAL)
    # `save_scenario` writes no totals, so in its tables a label alone is only a name.
    totals = np.zeros_like(labelled) if is_saved_table(path) else labelled
    additive = [columns[field] for field in _ADDITIVE if field in columns]
    if not additive:
        return totals
    figures = np.nan_to_num(np.column_stack(additive))
    for row in {0, len(unused) - 1}:
        others = ~totals & (np.arange(len(unused)) != row)
        adds_up = np.allclose(figures[others].sum(axis=0), figures[row], _RELATIVE_TOLERANCE, 0)
        if totals[row] or not (unused[row] and adds_up and figures[row].any()):
            continue
        name = columns["name"][row]
        bids = columns.get("bid", np.zeros(len(unused)))
        looks_different = is_blank(name) or (
            np.isnan(bids[row]) and not np.isnan(bids[others]).any()
        )
        sums_many_rows = figures[others].any(axis=1).sum() >= _FEWEST_ROWS_SUMMED
        totals[row] = columns[TOTAL_MARKS][row] > 0 or looks_different or sums_many_rows
        if not columns[TOTAL_MARKS][row]:
            verdict = (
                "skipped it as a total" if totals[row] else "kept it; delete it if it is a total"
            )
            message = f"{path}: {name!r} has no ads and is the sum of the other rows; {verdict}"
            warnings.warn(message, stacklevel=2)
    return totals


def _among(texts: np.ndarray, names: set[str]) -> np.ndarray:
    """Return a mask of the `texts` that are in `names`."""
    return np.fromiter(map(names.__contains__, texts), bool, len(texts))


def _select(columns: Columns, keep: np.ndarray) -> Columns:
    return {field: column[keep] for field, column in columns.items()}
