"""One report, saved in every way that people save it."""

import csv
import gzip
import io

import openpyxl
import pytest

from ads_gym import InputError, import_scenario

HEADER = ["Campaign", "Keyword", "Max. CPC", "Impr.", "Clicks", "Cost"]
ROWS = [
    ["Fit Hall", "total gym", 1.25, 12400, 1372, 1401.76],
    ["Fit Hall", "rowing, indoor", 0.95, 3100, 155, 131.75],
    ["Fit Hall", "mats", 0.4, 0, 0, 0],
    ["Bäckerei Öz", "total gym", 0.8, 5200, 208, 145.6],
    ["Bäckerei Öz", "rye bread", 2.1, 1021000, 210, 63],
]
SUMS = [sum(row[column] for row in ROWS) for column in (3, 4, 5)]


def text(rows, delimiter=",", ending="\n"):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator=ending).writerows(rows)
    return out.getvalue()


def dressed(money, count):
    return [HEADER, *([c, k, money(b), count(i), count(n), money(s)] for c, k, b, i, n, s in ROWS)]


def european(value, places):
    return f"{value:,.{places}f}".translate(str.maketrans(",.", ".,"))


def workbook(*sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"tab {index}")
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


TABLE, PLAIN = [HEADER, *ROWS], text([HEADER, *ROWS])
HALVES = [
    [device, c, k, b, share(i), share(n), s / 2]
    for c, k, b, i, n, s in ROWS
    for device, share in (("Mobile", lambda x: x // 2), ("Desktop", lambda x: x - x // 2))
]
SAME = {
    **{
        code: PLAIN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(PLAIN.encode()),
    "gzip of UTF-16 with tabs": gzip.compress(text(TABLE, "\t").encode("utf-16")),
    "gzip of Windows-1252": gzip.compress(PLAIN.encode("cp1252")),
    "columns repeated": text([[*row, row[0], row[4]] for row in TABLE]),
    "a repeat with gaps": text([["Cost", *HEADER], *(["", *row] for row in ROWS)]),
    "tabs": text(TABLE, "\t", "\r\n"),
    "old Mac line ends": text(TABLE, ",", "\r"),
    "Excel's sep line": "sep=;\n" + text(TABLE, ";"),
    "dollars and thousands": text(dressed("${:,.2f}".format, "{:,}".format)),
    "currency codes": text(dressed("{:.2f} USD".format, "{:.1f}".format)),
    "decimal commas": text(
        dressed(lambda x: european(x, 2) + "\xa0€", lambda x: european(x, 0)), ";"
    ),
    "spaced thousands": text(dressed(str, lambda x: f"{x:,}".replace(",", "\u202f"))),
    "dashes for nothing": text(dressed(lambda x: x or " --", lambda x: x or " --")),
    "shouted headers": text([[f" {name.upper()} " for name in HEADER], *ROWS]),
    "rows reversed": text([HEADER, *ROWS[::-1]]),
    "columns reversed": text([row[::-1] for row in TABLE]),
    "titles, gaps, footer": text(
        [["Keyword report"], ["May 1", "2026"], [], *TABLE[:3], [""] * 6, *TABLE[3:], [], ["© Ads"]]
    ),
    "header repeated": text([*TABLE[:3], HEADER, *TABLE[3:]]),
    "total first": text([HEADER, ["Total", "", "", *SUMS], *ROWS]),
    "total under keyword": text([*TABLE, ["--", "Total: Account", "--", 9, 9, 9]]),
    "total under bid": text([*TABLE, ["", "", "TOTAL", *SUMS]]),
    "subtotals": text(
        [
            *TABLE[:4],
            ["Fit Hall", "Total", "", 15500, 1527, 1533.51],
            *TABLE[4:],
            ["Bäckerei Öz Total", "", "", 1026200, 418, 208.6],
        ]
    ),
    "split by device": text([["Device", *HEADER], *HALVES]),
    "totals by device": text([["Device", *HEADER], *HALVES, *(["Total", *row] for row in ROWS)]),
    "workbook": workbook([["Notes"]], [["Report"], [], *TABLE, ["Total", None, None, *SUMS]]),
}
REFUSED = {
    "not a number": (
        PLAIN.replace("3100", "lots"),
        "row 3, column 'Impr.': 'lots' is not a number",
    ),
    "a bid turned into a date": (
        PLAIN.replace("0.95", "Jan 20"),
        "row 3, column 'Max. CPC': 'Jan 20' is not a number",
    ),
    "a word for millions": (
        PLAIN.replace("3100", "3 Mio"),
        "row 3, column 'Impr.': '3 Mio' is not a number",
    ),
    "negative": (PLAIN.replace("155", "-155"), "row 3, column 'Clicks': '-155' is negative"),
    "half a click": (PLAIN.replace("155", "15.5"), "row 3, column 'Clicks': '15.5' is not a whole"),
    "unquoted comma": (PLAIN.replace("12400", "12,400"), "row 2: 7 cells under 6 headers"),
    "cut off": (PLAIN[:-12], "row 6, column 'Clicks': the row ends before"),
    "open quote": (PLAIN.replace("mats", '"mats'), "row 4: a quote is opened"),
    "no client": (
        PLAIN.replace("Fit Hall,mats", ",mats"),
        "row 4, column 'Campaign'.*names no client",
    ),
    "two decimal marks": (
        PLAIN.replace("0.95", '"0,95"'),
        "row 3, column 'Max. CPC': '0,95' does not fit",
    ),
    "two currencies": (
        PLAIN.replace("0.95", "€0.95").replace("1.25", "$1.25"),
        "row 3, column 'Max. CPC'.*currency",
    ),
    "ambiguous": (
        "keyword;bid;impressions;clicks\na;1,250;10;1\n",
        "row 2, column 'bid': '1,250' could be 1250 or 1.25",
    ),
    "column twice": (
        PLAIN.replace("Cost", "Clicks"),
        "row 1: columns 5 and 6 are both named 'Clicks'",
    ),
    "no keyword column": (
        PLAIN.replace("Keyword", "Word"),
        "no keyword column.*--column keyword=NAME",
    ),
    "no rows": (text([HEADER]), "no rows of data"),
    "empty": ("", "is empty"),
    "Cyrillic": (PLAIN.replace("Bäckerei Öz", "Пекарня").encode("cp1251"), "row 5.*--encoding"),
    "Mac Roman": (PLAIN.encode("mac_roman"), "row 5.*--encoding"),
    "two sheets": (workbook(TABLE, TABLE), "--sheet"),
    "broken workbook": (workbook(TABLE)[:900], "not a readable .xlsx"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(100), "old .xls"),
    "gzip cut off": (gzip.compress(PLAIN.encode())[:-20], "damaged gzip file"),
    "gzip of nothing": (gzip.compress(b""), "no keyword column"),
    "binary": (bytes(range(256)) + bytes(99), "not text"),
}


@pytest.fixture
def read(tmp_path):
    def write_and_import(content, **options):
        path = tmp_path / "report.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return import_scenario(path, **options)

    return write_and_import


@pytest.mark.parametrize("form", SAME)
@pytest.mark.slow
def test_every_form_gives_the_same_scenario(read, form):
    imported = read(SAME[form])
    assert (imported.impressions, imported.clicks) == tuple(SUMS[:2])
    assert "total gym" in imported.scenario.keyword_names
    assert imported.scenario == read(PLAIN).scenario


@pytest.mark.parametrize("form", REFUSED)
def test_what_is_ambiguous_or_broken_is_refused_with_its_place(read, form):
    content, message = REFUSED[form]
    with pytest.raises(InputError, match=f"report.csv.*{message}"):
        read(content)


def test_the_user_can_settle_what_the_file_cannot(read):
    assert read(REFUSED["ambiguous"][0], decimal=",").scenario.bids.tolist() == [[1.25]]
    assert "Пекарня" in read(REFUSED["Cyrillic"][0], encoding="cp1251").scenario.client_names
    assert read(REFUSED["two sheets"][0], sheet="tab 1").impressions == SUMS[0]
    assert read(REFUSED["no keyword column"][0], columns={"keyword": "word"}).impressions == SUMS[0]


def test_a_workbooks_numbers_are_never_ambiguous(read):
    assert read(workbook([HEADER, ["a", "b", 1.234, 10, 1, 1]])).scenario.bids.tolist() == [[1.234]]


def test_a_client_or_keyword_called_total_is_kept(read):
    market = read(
        text([*TABLE, ["Total", "fuel", 1, 50, 5, 5], ["Fit Hall", "total", 1, 70, 7, 7]])
    ).scenario
    assert "Total" in market.client_names and "total" in market.keyword_names


def test_totals_in_a_report_with_no_campaigns(read):
    rows = [row[1:] for row in TABLE]
    for total in (["Total", "", *SUMS], ["Total: Account", "--", 2_000_000, 5000, 9000]):
        imported = read(text([*rows, total]))
        assert (imported.impressions, imported.scenario.client_names) == (total[2], ("account",))
    with pytest.raises(InputError, match=r"row 7.*could be a keyword or a total"):
        read(text([*rows, ["Total", "", 5, 1, 1]]))


@pytest.mark.parametrize("delimiter", ["\t", ";", "|"])
@pytest.mark.parametrize("has_header", [True, False])
def test_commas_in_figures_do_not_mislead_a_column_given_by_number(read, delimiter, has_header):
    rows = dressed("{:,.2f}".format, lambda count: f"{count:,}")
    numbers = {"client": 1, "keyword": 2}
    if not has_header:
        numbers |= {"bid": 3, "impressions": 4, "clicks": 5, "cost": 6}
    imported = read(text(rows[not has_header :], delimiter), columns=numbers)
    assert imported.scenario == read(PLAIN).scenario


@pytest.mark.parametrize(
    ("table", "remedy"),
    [
        (b"name;budget\nAnn;1,250\n", "no thousands mark"),
        ("name,budget\nПекарня,1\n".encode("cp1251"), "save it as UTF-8"),
        (workbook(*[[["name", "budget"], ["Ann", 1]]] * 2), "keep only one"),
    ],
)
def test_a_scenario_files_errors_name_no_flag_of_import(cli, tmp_path, table, remedy):
    (tmp_path / "clients.csv").write_bytes(table)
    (tmp_path / "m.toml").write_text(
        'format_version = 1\ncycle_length = 1\nclients = "clients.csv"\nkeywords = []\nads = []'
    )
    status, _, error = cli("describe", "--scenario", "m.toml")
    assert status == 2 and remedy in error and " --" not in error and "(--" not in error
