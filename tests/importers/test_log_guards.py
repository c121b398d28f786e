"""Ordinary ways of saving an auction log or a table of values, none of which may be misread."""

import io
import json

import numpy as np
import pytest

from ads_gym import InputError, import_scenario

ROWS = [(0, 60, 0.004), (1, 110, 0.011), (0, 14, 0.002), (0, 40, 0.006)]
LOG = "click,price,pctr\n" + "".join(f"{click},{price},{p}\n" for click, price, p in ROWS)
SHARES = "client,share\nTents,0.5\nBoots,0.25\n"


def warned(imported, words):
    return any(note.startswith("warning") and words in note for note in imported.notes)


def prices_of(imported):
    """Each auction's price in the log's order, with None for an empty time slot."""
    market = imported.scenario
    return [None if k < 0 else market.pairs.bids[k] for k in market.query_log[: imported.rows]]


def test_importing_prints_the_sums_to_check(cli, tmp_path):
    (tmp_path / "log.csv").write_text(LOG.replace("price", "price (EUR)"))
    line = cli("import", "log.csv", "--rows", "2-")[1].splitlines()[0]
    assert line.endswith("3 auctions, a total price of 164 EUR, outcomes that sum to 1")


def test_a_small_price_is_printed_with_its_digits(cli, tmp_path):
    (tmp_path / "log.csv").write_text("price,value\n" + "300,0.00037\n" * 2)
    cli("import", "log.csv", "--budget", 100, "--out", "m.toml")
    row = cli("describe", "--scenario", "m.toml")[1].splitlines()[3]
    assert row.split() == ["advertiser", "100.0000", "100.0000", "1.23e-06", "yes", "1.23e-06"]


@pytest.mark.parametrize(
    "content",
    [
        LOG + "1,224,0.023\n",
        LOG + ",224,\n",
        LOG + "1,224,0.00575\n",
        LOG + "1,224,0.023\n0.25,56,0.00575\n",
        LOG + "Total,224,0.023\nAverage,56,0.00575\n",
        LOG.replace("pctr\n", "pctr\n1,224,0.023\n"),
        LOG.replace("0,14", "Subtotal,170,0.015\n0,14") + "Subtotal,54,0.008\nTotal,224,0.023\n",
    ],
)
def test_sums_are_no_auctions(read, content):
    imported = read(content)
    assert (imported.rows, imported.cost, imported.outcomes) == (4, 224, 1)


@pytest.mark.parametrize("row", ["0,224,0.5", "0.25,56,0.00575"])
def test_a_doubtful_summary_is_kept_with_a_warning(read, row):
    imported = read(f"{LOG}{row}\n")
    assert imported.rows == 5 and warned(imported, "row 6")


@pytest.mark.parametrize(
    "content",
    ["price,pctr,cur\n5,0.1,usd\n6,0.1,eur\n", "price,pctr,x\n5,0.1,USD\n6,0.1,EUR\n"],
)
def test_two_currencies_in_a_log_are_refused(read, content):
    with pytest.raises(InputError, match=r"(?i)eur.*another currency than USD"):
        read(content)


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("price (cents),pctr", "250,0.02", {}),
        ("winning_price_micros,pctr", "2500000,0.02", {}),
        ("price,pctr", "2500000,0.02", {"micros": True}),
        ("Price in USD,pCTR (%)", "2.5,2", {}),
        ("price [cents],value [cents]", "250,2", {}),
        ("price,ctr", "2.5,2%", {}),
    ],
)
def test_a_logs_units_are_converted(read, header, row, options):
    pairs = read(f"{header}\n{row}\n", **options).scenario.pairs
    assert (pairs.bids.tolist(), pairs.values.tolist()) == ([2.5], [0.02])


@pytest.mark.parametrize(
    ("header", "won", "lost"),
    [
        ("won", "1", "0,0"),
        ("is_win", "True", "False,"),
        ("win", "1.0", ",NA"),
        ("lost", "no", "yes,-1"),
        ("result", "WON", "LOST,0"),
        ("outcome", "win", "loss,null"),
        ("impression", "1", "0,0.00"),
        ("won", "1", "0,35"),  # its own bid
        ("remark", "a", "b,0"),  # nothing but the zeros tells
    ],
)
def test_lost_auctions_are_never_free_wins(read, header, won, lost):
    rows = [f"{won},13", lost, lost, f"{won},21"]
    content = f"pctr,bid,{header},price\n" + "".join(f"0.01,35,{row}\n" for row in rows)
    imported = read(content)
    assert prices_of(imported) == [13, None, None, 21] and warned(imported, "2 of 4 auctions")
    assert prices_of(read(content, rows=(3, 4))) == [None, 21]


def test_a_lost_auction_keeps_a_price_that_is_known(read):
    imported = read("pctr,bid,won,price\n0.01,35,1,0\n0.01,35,0,80\n")
    assert prices_of(imported) == [0, 80] and not warned(imported, "")
    zeros = "pctr,price\n0.01,0\n0.01,9\n"
    assert prices_of(read(zeros, columns={"won": "none"})) == [0, 9]
    assert warned(read(zeros + "0.01,7\n" * 3), "free wins: 1 (row 2)")
    with pytest.raises(InputError, match="row 3"):
        read("pctr,won,price\n0.01,1,5\nexported today\n")


def test_each_named_advertiser_has_its_own_budget(read):
    content = "account,price,pctr\nTents,40,0.1\nBoots,40,0.1\ntents,80,0.2\n"
    market = read(content, columns={"client": "account"}, budgets={"Boots": 9}).scenario
    assert (market.client_names, market.budgets.tolist()) == (("Boots", "Tents"), [9, 15])
    assert market.pairs.clients[market.query_log[:3]].tolist() == [1, 0, 1]
    assert warned(read(content.replace("account", "campaign")), "share one budget")


@pytest.mark.parametrize(
    "options", [{"columns": {"keyword": "click", "price": "price"}}, {"keep_match_types": True}]
)
def test_no_flag_is_ignored(read, options):
    with pytest.raises(InputError, match="is an auction log"):
        read(LOG, **options)


@pytest.mark.parametrize(
    "header", ["click,price,x", "conversion,market_price,x", "outcome price x"]
)
def test_a_log_with_no_prediction_gets_the_mean_outcome(read, header):
    body = LOG.partition("\n")[2]
    content = f"{header}\n{body if ',' in header else body.replace(',', ' ')}"
    if " " in header:
        content = content.replace("outcome", "click")
    imported = read(content, true_value="outcome")
    pairs = imported.scenario.pairs
    assert (pairs.estimated_values.tolist(), pairs.values.tolist()) == ([0.25] * 4, [0, 1, 0, 0])
    assert any("mean outcome, 0.25" in note for note in imported.notes)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (LOG, {"value": "click"}),
        ("price,value\n5,0\n6,1\n", None),
        ("price,revenue\n5,0\n6,17.5\n", {"value": "revenue"}),
        ("price,value,outcome\n5,0,0\n6,3,3\n", None),
    ],
)
def test_an_outcome_as_the_prediction_warns_that_it_leaks(read, content, columns):
    assert warned(read(content, columns=columns), "leaks") and not warned(read(LOG), "")


def test_a_report_with_a_price_is_no_auction_log(read):
    with pytest.raises(InputError, match="no value column"):
        read("Campaign,Impressions,Clicks,Price\nTents,900,12,30\n")


RECORDS = [{"click": bool(click), "price": price, "pctr": p, "x": {}} for click, price, p in ROWS]


@pytest.mark.parametrize(
    "content", ["\n".join(map(json.dumps, RECORDS)) + "\n\n", json.dumps(RECORDS, indent=1)]
)
def test_json_records_are_read(read, content):
    assert read(content, true_value="outcome").scenario == read(LOG, true_value="outcome").scenario


@pytest.mark.parametrize("content", ['{"price": {"0": 5}, "pctr": {"0": 1}}', '{"price": 5,'])
def test_other_json_is_named(read, content):
    with pytest.raises(InputError, match="JSON"):
        read(content)


def test_numpys_header_mark_shifts_no_column(read):
    text = io.StringIO()
    np.savetxt(text, [(price, p, click) for click, price, p in ROWS], header="price pctr id")
    assert read(text.getvalue()).scenario == read(LOG).scenario


@pytest.mark.slow
def test_dataframes_and_parquet_give_what_their_csv_does(read, tmp_path, monkeypatch):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    frame = pandas.read_csv(io.StringIO(LOG))
    frame.to_parquet(path := tmp_path / "log.parquet")
    typed = frame.astype({"click": bool, "price": "Int64"}).set_index("price")
    for table in (frame, typed, path):
        imported = import_scenario(table, true_value="outcome")
        assert imported.scenario == read(LOG, true_value="outcome").scenario
    assert import_scenario(frame.assign(price=1.234)).cost == 4.936
    with pytest.raises(InputError, match=r"DataFrame, row 3, column 'price': '' is no price"):
        import_scenario(frame.assign(price=[1, np.nan, 2, 3]))

    report = pandas.DataFrame({"Campaign": ["A", "A"], "Impr.": [700, 900], "Clicks": [7.0, 9.0]})
    report["Day"] = pandas.to_datetime(["2026-05-01", "2026-05-02"])
    budgets = pandas.DataFrame({"Campaign": ["A"], "Budget": [5]})
    imported = import_scenario(report.assign(Keyword="k"), campaigns=budgets)
    assert (imported.days, imported.clicks, imported.scenario.budgets.tolist()) == (2, 16, [5])

    values = pandas.DataFrame([[4, np.nan], [np.nan, np.nan], [2, 3]])
    market = import_scenario(values, capacities=pandas.read_csv(io.StringIO(SHARES))).scenario
    assert market.values.tolist() == [[4, 0], [0, 0], [2, 3]]

    with pytest.raises(InputError, match="damaged Parquet"):
        read(path.read_bytes()[:-9])
    monkeypatch.setattr("ads_gym.tables.records.find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install pyarrow"):
        import_scenario(path)


def test_what_is_no_table_is_refused():
    with pytest.raises(InputError, match="path or a pandas DataFrame"):
        import_scenario({"price": [1]})


@pytest.fixture
def read_values(read, tmp_path):
    def with_capacities(values, shares=SHARES):
        (tmp_path / "caps.csv").write_text(shares)
        return read(values, capacities=tmp_path / "caps.csv")

    return with_capacities


@pytest.mark.parametrize(
    "content",
    [
        "Tents,Boots\n4,\n,\n2,3\n5,1\n",
        "Tents\tBoots\n\t\n4\t\n2\t3\n\n5\t1\n\n",
        "Tents,Boots\n4,\n2,3\n5,1\n,\n",
        ",\n4,\n2,3\n5,1\n",
        '"","Tents","Boots"\n"1",4,NA\n"2",NA,NA\n"3",2,3\n"4",5,1\n',
        "nan nan\n4 nan\n2 3\n5 1\n",
        "Tents,Boots\n4,NULL\nNone,\\N\n2,3\n5,1\n",
        "Tents,Boots\n4,-\n-,-\n2,3\n5,1\n",
        "Tents,Boots\n-,-\n4,0\n0,0\n,\n2,3\n5,1\n,\n",  # these empty rows are not impressions
        "Tents,Boots\n4,\n,\n2,3\n5,1\n,\n,\n,\n",
        "Tents,Boots\n4,\n,\n2,3\n5,1\n11,4\n",
    ],
)
def test_a_table_of_values_keeps_just_its_impressions(read_values, content):
    imported = read_values(content)
    assert (imported.impressions, imported.scenario.budgets.tolist()) == (4, [2, 1])
    assert imported.scenario.pairs.values.tolist() == [4, 2, 3, 5, 1]


def test_an_empty_line_is_an_impression_in_a_table_of_one_client(read_values):
    assert read_values('Tents\n4\n\n""\n7\n', "client,share\nTents,0.5\n").impressions == 4


def test_a_row_that_may_number_the_columns_is_pointed_out(read_values):
    assert warned(read_values("0,1\n4.5,2\n"), "if it is a header")


@pytest.mark.parametrize("content", ["Tents,Boots\n$4,€1\n", "Tents,Boots,x\n4,1,USD\n2,3,EUR\n"])
def test_two_currencies_in_a_table_of_values_are_refused(read_values, content):
    with pytest.raises(InputError, match="another currency"):
        read_values(content)
