"""Reading an export: finding its header and its kind, or explaining which columns it lacks."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain, product
from pathlib import Path
from statistics import mode

from ads_gym._checks import suggestion
from ads_gym._text import shell_argument
from ads_gym.accounts.importers import dates
from ads_gym.accounts.importers.common import ImportOptions
from ads_gym.accounts.importers.roles import (
    AUCTION_FIGURES,
    CAPACITIES,
    NO_COLUMN,
    NUMERIC,
    OUTCOMES,
    column_finder,
    header_key,
    is_header_of,
    row_words,
)
from ads_gym.errors import InputError
from ads_gym.tables import currencies
from ads_gym.tables.decoding import ASSUMED_CODE_PAGE, unpacked
from ads_gym.tables.figures import NO, YES, is_figure
from ads_gym.tables.names import is_blank
from ads_gym.tables.reader import Header, Table, find_header, header_with, read_body
from ads_gym.tables.sources import DELIMITERS, OnProgress, Source, first_rows, sources, with_spaces

BID_TABLE, REPORT, LOG = "bid table", "keyword report", "impression log"
CAMPAIGNS, AUCTIONS, VALUE_TABLE = "campaign report", "auction log", "table of values"
_OF_AN_ACCOUNT = (REPORT, CAMPAIGNS, LOG)
_KINDS_BY_OPTION = {
    "queries": (BID_TABLE,),
    "campaigns": (REPORT, LOG),
    "days": _OF_AN_ACCOUNT,
    "daily_traffic": _OF_AN_ACCOUNT,
    "slots": (BID_TABLE, *_OF_AN_ACCOUNT),
    "bid": (BID_TABLE, *_OF_AN_ACCOUNT),
    "keep_match_types": (BID_TABLE, *_OF_AN_ACCOUNT),
    "micros": (BID_TABLE, *_OF_AN_ACCOUNT, AUCTIONS),
    "rows": (AUCTIONS, VALUE_TABLE),
    "true_value": (AUCTIONS,),
    "normalise": (VALUE_TABLE,),
}
_AUCTION_ROLES = (*AUCTION_FIGURES, "won", "bid", "client", "currency")
# What plays a role in an auction log that has no column under the role's own name.
_STAND_INS = {"clicks": "outcome", "conversions": "outcome", "ctr": "value"}
# The figures that are summed over rows.
_ADDITIVE = ("impressions", "clicks", "cost", *OUTCOMES)
_FIRST_ROWS = 30
_START_BYTES = 1 << 16
# What Russian, Turkish and Japanese spreadsheets save text in.
_CODE_PAGES = ("cp1251", "cp1254", "cp932")


def read_export(
    path: Path | Source,
    overrides: Mapping[str, str],
    sheet: str | None,
    options: ImportOptions,
    on_progress: OnProgress | None,
    for_budgets: bool = False,
) -> tuple[Table, str, list[list[str]]]:
    """Return the table, its kind, and the title rows above it.

    `overrides` maps a role to the column that the user named for it. With `for_budgets`,
    the table need only name campaigns and their budgets.
    """
    code_page = None if options.encoding else _code_page_by_headers(path)
    candidates = sources(path, options.encoding or code_page, sheet)
    header = header_by_numbers(candidates, overrides) or _header_by_names(candidates, overrides)
    if _has_campaigns_as_keywords(header, overrides):
        column_of = dict(header.column_of)
        column_of["client"] = column_of.pop("keyword")
        header, overrides = (
            replace(header, column_of=column_of),
            {**overrides, "keyword": NO_COLUMN},
        )
    titles, sample = header.titles_and_sample()
    header = _without_targeting_types(header, sample, overrides)
    if for_budgets and not {"client", "budget"} <= set(header.column_of):
        raise InputError(
            f"--campaigns needs a column of campaigns and one of budgets, and {path} has "
            f"{_likely_header(candidates)[0]}; head them Campaign and Budget"
        )
    kind = CAMPAIGNS if for_budgets else _kind_of(header, sample, candidates, overrides, options)
    header = replace(header, column_of=_columns_checked_by_cells(header, sample, kind, overrides))
    if "currency" not in overrides:
        header = with_currency_column(header, sample)
    shorten = dict.fromkeys(dates.ROLES, dates.without_times)
    table = read_body(header, on_progress, _ADDITIVE, shorten)

    note_how_it_was_read(table, header, candidates, options)
    if code_page:
        table.notes.append(
            f"assumed {code_page} text, in which the headers make sense (--encoding)"
        )
    if "client" not in table.columns and kind != AUCTIONS:
        table.notes.append("assumed one client, as there is no campaign column (--column client=)")
    table.notes.extend(_notes_on_unused_columns(header, sample, kind))
    return table, kind, titles


def note_how_it_was_read(
    table: Table, header: Header, candidates: list[Source], options: ImportOptions
) -> None:
    """Add notes on the encoding, the sheet, the header and the title rows."""
    notes = table.notes
    if header.source.encoding == ASSUMED_CODE_PAGE and options.encoding is None:
        notes.append("assumed Windows-1252 text, as the file is not UTF-8 (--encoding)")
    if header.source.book and len(candidates) > 1:
        others = [way.sheet for way in candidates if way.sheet != header.source.sheet]
        notes.append(f"read the sheet {header.source.sheet!r} and not {others} (--sheet)")
    if header.source.book and header.source.book.is_old:
        notes.append(
            "read an old .xls workbook, in which an error looks like an empty cell and a "
            "percentage like its share of 1; if it has either, save it as .xlsx"
        )
    if header.is_absent:
        notes.append(f"assumed that there is no header, as row {header.row} holds figures")
    if table.title_rows:
        notes.append(f"skipped title rows: {table.title_rows}")


def _code_page_by_headers(path: Path | Source) -> str | None:
    """Return the legacy code page in which a file has known non-ASCII headers, if there is one."""
    if isinstance(path, Source) or not path.is_file():
        return None
    with unpacked(path) as file:
        lines = file.read(_START_BYTES).splitlines()[:_FIRST_ROWS]
    if any(b"\0" in line for line in lines):  # UTF-16, or a workbook
        return None
    find_columns = column_finder({})
    headers_found = dict.fromkeys(("utf-8", ASSUMED_CODE_PAGE, *_CODE_PAGES), 0)
    for line, code_page in product([line for line in lines if not line.isascii()], headers_found):
        with suppress(UnicodeError):
            cells = re.split(f"[{DELIMITERS}]", line.decode(code_page))
            roles = find_columns([cell.strip('"') for cell in cells if not cell.isascii()])
            headers_found[code_page] = max(headers_found[code_page], len(roles))
    best = max(headers_found, key=headers_found.__getitem__)
    return best if best in _CODE_PAGES and headers_found[best] > 1 else None


def _header_by_names(candidates: list[Source], overrides: Mapping[str, str]) -> Header:
    """Return the row with the most known headers. Only an auction log's may be split by spaces."""
    find_columns = column_finder(overrides)
    header = find_header(candidates, find_columns)
    if len(header.column_of) < 2 and header.source.is_text:
        spaced = find_header(with_spaces(candidates)[-1:], find_columns)
        if _is_auction_log(spaced, overrides) or {"price", "clicks"} <= set(spaced.column_of):
            return spaced
    return header


def _is_auction_log(header: Header, overrides: Mapping[str, str]) -> bool:
    """Whether the user named one of its columns, or it has them and nothing of a report's."""
    if any(overrides.get(role, NO_COLUMN) != NO_COLUMN for role in AUCTION_FIGURES):
        return True
    roles = set(header.column_of)
    return {"price", "value"} <= roles and roles.isdisjoint({"keyword", "impressions"})


def header_by_numbers(candidates: list[Source], overrides: Mapping[str, str]) -> Header | None:
    """Return the header if the user gave columns by number, and else None.

    Where the first full row holds figures, the table is taken to have no header.
    """
    numbered = {role: int(name) - 1 for role, name in overrides.items() if name.isdecimal()}
    if not numbered or min(numbered.values()) < 0:
        return None
    find_named_columns = column_finder(
        {role: overrides[role] for role in overrides if role not in numbered}
    )
    column_finder(overrides)  # checks the roles
    best, most_evidence = None, (-1, -1)
    for source in with_spaces(candidates):
        rows = first_rows(source)
        must_split = source.is_text and max(numbered.values()) > 0
        if must_split and 2 * sum(len(cells) > 1 for _, cells in rows) < len(rows):
            continue  # this delimiter leaves most rows whole
        full_rows = [(n, cells) for n, cells in rows if _reaches_columns(cells, numbered)]
        if not full_rows or (best and source.delimiter == " "):
            continue
        if source.delimiter == " ":  # which splits a title into its words
            usual_width = mode(sum(map(bool, cells)) for _, cells in full_rows)
            full_rows = [row for row in full_rows if sum(map(bool, row[1])) == usual_width]
        # A title may reach the numbered columns too, but it has no two known headers.
        headed = (row for row in full_rows if len(find_named_columns(row[1])) > 1)
        number, cells = next(
            (row for row in headed if not any(map(is_figure, row[1]))), full_rows[0]
        )
        column_numbers = [str(index) for index in range(len(cells) + 1)]
        if cells in (column_numbers[:-1], column_numbers[1:]):
            return None  # the numbers are the columns' names
        by_name = {
            role: free
            for role, places in find_named_columns(cells).items()
            if (free := [place for place in places if place not in numbered.values()])
        }
        figures = [cells[place] for role, place in numbered.items() if role in NUMERIC]
        if any(
            is_figure(cell) or cell.lower() in ("true", "false", "yes", "no") for cell in figures
        ):
            header = Header(source, number, column_numbers[1:], numbered, is_absent=True)
        else:
            places = by_name | {role: [place] for role, place in numbered.items()}
            header = header_with(source, number, cells, places)
        # A comma inside figures or names splits rows too, but into fewer headers and figures.
        evidence = len(header.column_of), sum(is_figure(cell) for _, row in rows for cell in row)
        if evidence > most_evidence:
            best, most_evidence = header, evidence
    return best


def _reaches_columns(cells: list[str], numbered: dict[str, int]) -> bool:
    """Whether a row has cells as far as the `numbered` columns, and so is no title."""
    return len(cells) > max(numbered.values()) and sum(map(bool, cells)) >= min(len(numbered), 2)


def _has_campaigns_as_keywords(header: Header, overrides: Mapping[str, str]) -> bool:
    """Whether the user named a report's campaigns as its keywords, making it a campaign report."""
    column_of = header.column_of
    if not {"keyword", "impressions"} <= set(column_of):
        return False
    if "client" in overrides:
        return column_of.get("client") == column_of["keyword"]
    return _is_headed(header, "keyword", "client", "campaign", "campaign_id")


def _without_targeting_types(
    header: Header, sample: list[list[str]], overrides: Mapping[str, str]
) -> Header:
    """Return the header without a "Targeting" column that only says manual or automatic."""
    column_of = dict(header.column_of)
    for role in {"keyword", "search_term"} - set(overrides):
        if _is_headed(header, role, "search_term", "targeting") and _holds_only(
            sample, column_of[role], row_words("targeting_types")
        ):
            del column_of[role]
    return replace(header, column_of=column_of)


def _holds_only(sample: list[list[str]], place: int, words: Collection[str]) -> bool:
    """Whether a column has some of these `words`, and otherwise only blanks."""
    keys = [header_key(row[place]) for row in sample if not is_blank(row[place])]
    return bool(keys) and all(key in words for key in keys)


def _is_headed(header: Header, role: str, like_role: str, *groups: str) -> bool:
    """Whether the column of `role` has a header from the vocabulary's groups for `like_role`."""
    place = header.column_of.get(role)
    return place is not None and is_header_of(like_role, header.cells[place], *groups)


def _counts_many_impressions(header: Header, sample: list[list[str]]) -> bool:
    """Whether a table is a report: it gives impressions, or they follow from clicks and CTR.

    A log may have a click rate too, as a prediction. That is above 0 on rows with no click.
    """
    column_of = header.column_of
    if "impressions" in column_of or not {"clicks", "ctr"} <= set(column_of):
        return "impressions" in column_of

    def is_zero(text: str) -> bool:
        has_amount = any(int(digit) for digit in re.findall(r"\d", text))
        return not has_amount and text.strip().lower() not in YES

    clicks, ctr = column_of["clicks"], column_of["ctr"]
    return not any(is_zero(row[clicks]) and not is_zero(row[ctr]) for row in sample)


def _has_counts(header: Header, sample: list[list[str]]) -> bool:
    """Whether the clicks are counts, as in a report, and not the 0 or 1 of a log."""
    cells = [row[header.column_of["clicks"]].strip() for row in sample]
    return any(is_figure(cell) and not re.fullmatch(r"[01](?:[.,]00?)?", cell) for cell in cells)


def _marks_wins(header: Header, sample: list[list[str]]) -> bool:
    """Whether a column of impressions only says yes or no, as it does in a bidder's log."""
    place = header.column_of.get("impressions")
    return place is not None and _holds_only(sample, place, ("0", "1", *YES, *NO))


def _kind_of(
    header: Header,
    sample: list[list[str]],
    candidates: list[Source],
    overrides: Mapping[str, str],
    options: ImportOptions,
) -> str:
    """Return the table's kind, or refuse a table that lacks the columns of its kind."""
    roles = set(header.column_of)
    not_found = {
        role: name for role, name in overrides.items() if role not in roles and name != NO_COLUMN
    }
    has_budgets = "budget" in roles or options.queries or options.budgets is not None
    if _is_auction_log(header, overrides) or ("price" in roles and "keyword" not in roles):
        # Without a prediction, only its price tells an auction log from a report.
        is_report = "impressions" in roles and not _marks_wins(header, sample)
        has_value = not is_report and not roles.isdisjoint({"outcome", *_STAND_INS})
        kind, needed = AUCTIONS, ["price"] if has_value else ["price", "value"]
    elif _counts_many_impressions(header, sample):
        # A bid or a match type is a keyword's, so with either the keywords' header is unknown.
        has_keywords = roles & {"keyword", "bid", "match_type"} or "keyword" in not_found
        is_by_campaign = not has_keywords or overrides.get("keyword") == NO_COLUMN
        kind = CAMPAIGNS if is_by_campaign and "client" in roles else REPORT
        needed = ["keyword"] * (kind == REPORT) + ["clicks"] * ("ctr" not in roles)
    elif "clicks" in roles and "keyword" not in roles and _has_counts(header, sample):
        kind, needed = REPORT, ["impressions"] if "client" in roles else ["keyword", "impressions"]
    elif "clicks" in roles:
        kind, needed = LOG, ["keyword"]
    elif "bid" in roles and has_budgets:
        kind, needed = BID_TABLE, ["keyword"]
    else:
        kind, needed = REPORT, ["keyword", "impressions", "clicks"]
    missing = [role for role in needed if role not in roles and role not in not_found]
    if missing or not_found:
        raise _missing_columns_error(header, candidates, missing, not_found)
    require_options_of(kind, header.source.path, options)
    return kind


def require_options_of(kind: str, path: Path | Source, options: ImportOptions) -> None:
    """Refuse an option that a table of this kind has no use for."""
    for option, kinds in _KINDS_BY_OPTION.items():
        given = getattr(options, option)
        if given is not None and given is not False and kind not in kinds:
            raise InputError(
                f"--{option.replace('_', '-')} goes with {' or '.join(map(_with_article, kinds))}, "
                f"and {path} is {_with_article(kind)}"
            )


def _with_article(kind: str) -> str:
    return f"an {kind}" if kind[0] in "aeiou" else f"a {kind}"


def _missing_columns_error(
    header: Header, candidates: list[Source], missing: list[str], not_found: dict[str, str]
) -> InputError:
    """Return an error that lists the file's header, and every column that it lacks.

    `missing` are roles that no column plays, and `not_found` the user's names that match none.
    """
    cells, is_absent = (
        (header.cells, False) if len(header.column_of) > 1 else _likely_header(candidates)
    )
    lacks = [f"no column {name!r}" for name in not_found.values()]
    lacks += [f"no {role} column" for role in missing]
    start = f"{header.source.path} has {', '.join(lacks)}"
    if is_absent:
        other_kinds = ""
        if "keyword" in missing and all(is_figure(cell) or is_blank(cell) for cell in cells):
            other_kinds = (
                ". An auction log takes --column price=N --column value=N instead, and a table of "
                "values by client takes --capacities FILE"
            )
        flags = " ".join(f"--column {role}=N" for role in (*not_found, *missing))
        return InputError(
            f"{start}, and seems to have no header row: it starts {cells}. Add one, or give the "
            f"columns by number, from 1: {flags}{other_kinds}"
        )
    message = f"{start} among {cells}"
    for name in not_found.values():
        message += suggestion(name, cells)
    if missing:
        message += "; add " + " ".join(f"--column {role}=NAME" for role in missing)
    if "impressions" in missing:
        message += " (a log needs no impressions, and a bid table needs bid and budget instead)"
    if absent := [
        role
        for role in ("client", "cost")
        if role not in {*header.column_of, *not_found} and missing and "value" not in missing
    ]:
        message += f"; {' and '.join(absent)} may be named too"
    return InputError(message)


def _likely_header(candidates: list[Source]) -> tuple[list[str], bool]:
    """Return the cells to show as the header, and whether they are data and not a header.

    It is the widest of the first rows that hold no figure, or failing that the widest row.
    """
    rows = [cells for source in candidates for _, cells in first_rows(source)]
    spaced = [cells for _, cells in first_rows(with_spaces(candidates)[-1])]
    if spaced and all(is_figure(cell) or not cell for cells in spaced for cell in cells):
        return spaced[0], True

    def filled(cells: list[str]) -> int:
        return sum(bool(cell.strip()) for cell in cells)

    widest = max(rows, key=filled, default=[])
    widest_in_words = max(
        (row for row in rows if not any(map(is_figure, row))), key=filled, default=[]
    )
    # A narrow row of words is a title.
    return (
        (widest_in_words, False) if 2 * filled(widest_in_words) > filled(widest) else (widest, True)
    )


def _columns_checked_by_cells(
    header: Header, sample: list[list[str]], kind: str, overrides: Mapping[str, str]
) -> dict[str, int]:
    """Return each role's column, except date columns that hold no dates."""
    if kind == AUCTIONS:
        return _columns_of_auctions(header, sample, overrides)
    of_accounts = {*OUTCOMES, "status", "delivery", "shared_budget"}
    of_other_kinds = {*AUCTION_FIGURES, *CAPACITIES, "won"}
    of_other_kinds |= of_accounts if kind == BID_TABLE else {"default_bid"}
    if kind == CAMPAIGNS:
        of_other_kinds |= {"keyword", "search_term"}
    elif "status" not in overrides and _is_headed(header, "status", "status", "plain"):
        of_other_kinds.add("status")
    column_of = {role: i for role, i in header.column_of.items() if role not in of_other_kinds}

    def cells(place: int) -> list[str]:
        return [row[place].strip() for row in sample if not is_blank(row[place])]

    for role in set(dates.ROLES) & set(column_of) - set(overrides):
        if kind == BID_TABLE or not dates.any_dates(cells(column_of[role])):
            del column_of[role]
    if kind == LOG:
        column_of.pop("entity", None)
    # Beside a campaign's state, a plain "Status" says how it is being delivered.
    for place, name in enumerate(header.cells) if kind == CAMPAIGNS else ():
        is_free = place not in column_of.values() and "delivery" not in overrides
        if is_free and is_header_of("status", name, "plain"):
            column_of.setdefault("delivery", place)
    return column_of


def _columns_of_auctions(
    header: Header, sample: list[list[str]], overrides: Mapping[str, str]
) -> dict[str, int]:
    """Return the columns that an auction log uses, or refuse a role that it has no use for."""
    for role, name in overrides.items():
        if role not in (*_AUCTION_ROLES, *_STAND_INS) and name != NO_COLUMN:
            raise InputError(
                f"--column {role}= has no use in {header.source.path}, which is an auction log; "
                f"its roles are {', '.join(_AUCTION_ROLES)}"
            )
    found = dict(header.column_of)
    if "won" not in overrides:
        results = row_words("won") | row_words("lost")
        places = [i for i in range(len(header.cells)) if _holds_only(sample, i, results)]
        if places and "won" not in found:  # whatever its header, which may be "outcome"
            found = {role: i for role, i in found.items() if i != places[0]} | {"won": places[0]}
        elif _marks_wins(header, sample):
            found.setdefault("won", found["impressions"])
    for stand_in, role in _STAND_INS.items():
        if stand_in in found and role not in overrides:
            found[role] = (
                found[stand_in] if stand_in in overrides else found.get(role, found[stand_in])
            )
    # The bid only serves to tell whether a lost auction's price is known.
    return {r: found[r] for r in _AUCTION_ROLES if r in found and (r != "bid" or "won" in found)}


def with_currency_column(header: Header, sample: list[list[str]]) -> Header:
    """Return the header with an unused column of currency codes, whatever that is called."""
    unused = set(range(len(header.cells))) - set(header.column_of.values())
    for place in sorted(unused) if "currency" not in header.column_of else ():
        codes = {row[place].strip() for row in sample if not is_blank(row[place])}
        # ALL and TOP are currencies, but more often words.
        if codes - {"ALL", "TOP"} and codes <= currencies.CODES:
            return replace(header, column_of=header.column_of | {"currency": place})
    return header


def _notes_on_unused_columns(header: Header, sample: list[list[str]], kind: str) -> list[str]:
    """Return notes that name the unused columns, and any that may be the missing cost."""
    used = {*header.column_of.values(), *chain(*header.repeats.values())}
    unused = {
        i: name.strip() for i, name in enumerate(header.cells) if i not in used and name.strip()
    }
    if not unused:
        return []
    notes = [f"did not use the columns {list(unused.values())} (--column ROLE=NAME)"]
    amounts = [name for i, name in unused.items() if any(is_figure(row[i]) for row in sample)]
    if kind in _OF_AN_ACCOUNT and amounts and not {"cost", "cpc"} & set(header.column_of):
        argument = shell_argument(f"cost={amounts[0] if len(amounts) == 1 else 'NAME'}")
        if argument.startswith("cost"):  # quoted all the same, as the user may fill in another name
            argument = f'"{argument}"'
        severity = "" if "bid" in header.column_of else "warning: "
        notes.append(
            f"{severity}found no cost column; if it is among {amounts}, add --column {argument}"
        )
    return notes
