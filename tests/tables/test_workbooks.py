"""What a workbook holds besides plain values."""

import io
import re
import zipfile
from datetime import date, datetime

import openpyxl
import pytest

from ads_gym import InputError, TooLargeError, import_scenario
from tests.markets import ROOT

SAMPLES = ROOT / "tests" / "data" / "workbooks"
ROWS = [
    ["Campaign", "Keyword", "Impressions", "Clicks", "Bid"],
    ["A", "x", 1000, 10, 2],
    ["A", "y", 3000, 90, 2],
]


@pytest.fixture
def read(tmp_path):
    def save_and_import(rows=ROWS, change=None, edit=None, recalculate=False):
        book, saved = openpyxl.Workbook(), io.BytesIO()
        book.calculation.fullCalcOnLoad = recalculate
        for row in rows:
            book.active.append(row)
        if change:
            change(book.active)
        book.save(saved)
        with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
            for name in old.namelist():
                xml = old.read(name).decode()
                new.writestr(name, re.sub(*edit, xml) if edit and "sheet1" in name else xml)
        return import_scenario(tmp_path / "a.xlsx")

    return save_and_import


def bid_cell(xml):
    return r'<c r="E2".*?</c>', f'<c r="E2"{xml}</c>'


@pytest.mark.parametrize(
    ("xml", "message"),
    [
        ("><f>1+1</f>", "cell E2 holds a formula with no saved value"),
        ('><f t="shared" si="0"/><v></v>', "cell E2 holds a formula"),
        ("><f>1+1</f><v>0</v>", "cell E2 holds a formula"),
        (' t="e"><f>1/0</f><v>#DIV/0!</v>', "row 2, column 'Bid': '#DIV/0!' is not a number"),
        ("><v>INF</v>", "row 2, column 'Bid'"),
    ],
)
def test_a_cell_with_no_value_is_refused(read, xml, message):
    with pytest.raises(InputError, match=message):
        read(edit=bid_cell(xml), recalculate=True)


def test_formulas_that_do_no_harm(read):
    plain = read().scenario
    assert read(edit=bid_cell("><f>1+1</f><v>2</v>")).scenario == plain
    assert read(edit=bid_cell(' t="str"><f>""</f><v></v>')).scenario == plain
    assert read([*ROWS, ["Total", None, "=SUM(C2:C3)", "=SUM(D2:D3)"]]).scenario == plain
    assert read([[*row, "=1"] for row in ROWS]).scenario == plain


@pytest.mark.parametrize("row", [["=A2", "z", 5, 1, 1], ["A", "=B2", 5, 1, 1], ["A", None, "=C2"]])
def test_an_unsaved_formula_never_becomes_a_name_or_an_empty_row(read, row):
    with pytest.raises(InputError, match="formula with no saved value"):
        read([*ROWS, row])


def test_a_merged_name_or_bid_holds_for_all_its_rows_and_a_count_once(read):
    def merge(*ranges):
        return lambda sheet: [sheet.merge_cells(cells) for cells in ranges]

    assert read(change=merge("A2:A3", "E2:E3")).scenario == read().scenario
    assert read(change=merge("D2:D3")).clicks == 10


def test_a_table_may_start_anywhere(read):
    def move(sheet):
        sheet.move_range("A1:E3", rows=3, cols=2)

    assert read(change=move).scenario == read().scenario
    with pytest.raises(InputError, match="row 6, column 'Bid': the cell G6"):
        read([*ROWS[:2], [*ROWS[2][:4], "=1"]], change=move)


def test_a_percent_format_is_not_divided_again(read):
    def as_percent(sheet):
        sheet["C2"].number_format = "0.00%"

    header = ["Keyword", "Impressions", "CTR (%)"]
    assert read([header, ["x", 20000, 0.0045]], as_percent).clicks == 90
    assert read([header, ["x", 20000, 0.45]]).clicks == 90


def test_dates_stored_as_dates(read):
    days = ["Date", date(2026, 3, 1), datetime(2026, 3, 3, 12)]
    assert read([[day, *row] for day, row in zip(days, ROWS, strict=True)]).days == 3


def test_damage_and_stray_cells_are_refused(read):
    for edit in (('<row r="3".*', ""), ("<v>90</v>", "<v>90</c>")):
        with pytest.raises(InputError, match="damaged"):
            read(edit=edit)
    with pytest.raises(TooLargeError, match="stray cell"):
        read(change=lambda sheet: sheet.cell(1_000_000, 16_000, 1))
    with pytest.raises(InputError, match="no keyword column"):
        read([])


@pytest.mark.parametrize("time_format", ["[h]:mm:ss", "[mm]:ss", "h:mm", "yyyy-mm-dd"])
def test_a_large_number_formatted_as_a_time_is_that_number(read, time_format):
    def as_times(sheet):
        sheet["C3"].number_format = sheet["F2"].number_format = time_format

    rows = [[*ROWS[0], "Id"], [*ROWS[1], -(10**12)], ["A", "y", 3 * 10**9, 90, 2]]
    assert read(rows, as_times).impressions == 3 * 10**9 + 1000


def test_an_old_workbook(read):
    imported = import_scenario(SAMPLES / "report.xls")
    assert imported.scenario == read().scenario
    assert any("old .xls" in note for note in imported.notes)
    with pytest.raises(InputError, match="row 4: a number is too large for its format"):
        import_scenario(SAMPLES / "endless_time.xls")
