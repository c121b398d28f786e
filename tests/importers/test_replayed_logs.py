"""Auction logs, and tables of impressions' values by client."""

import json

import numpy as np
import pytest

from ads_gym import InputError, import_scenario, load_scenario, offline_optimum

# Outcome, market price and prediction. The last two differ only in their outcome.
AUCTIONS = [(0, 70, 0.002), (1, 0, 0.0031), (0, 70, 0.002), (0, 6, 0.25), (1, 6, 0.25)]
BY_NUMBER = {"outcome": 1, "price": 2, "value": 3}
VALUES = [(0, 3.5), (8, 2), (0, 3.5), (0, 0)]
SHARES = "advertiser: 1 rho: 0.125\nadvertiser: 2 rho: 0.5\n"


def lines(rows, header=(), delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [header, *rows] if row)


LOG = lines(AUCTIONS, ["click", "market price", "pCTR"])


def replayed(market, table):
    """The rows of a (keywords, clients) table in the log's order."""
    return table[market.query_log[market.query_log >= 0]].tolist()


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (LOG, None),
        (lines(AUCTIONS, delimiter=" "), BY_NUMBER),
        (lines(AUCTIONS, delimiter="\t"), BY_NUMBER),
        (lines(AUCTIONS, delimiter=";").replace(".", ","), BY_NUMBER),
        (lines(AUCTIONS, ["outcome", "payprice", "value"], " "), None),
        (lines(AUCTIONS, "abc"), {"outcome": "a", "price": "b", "value": "c"}),
        (LOG.replace("\n0,", "\nFalse,").replace("\n1,", "\nyes,"), None),
        ("Won auctions\n\n" + LOG + "Total,152,0.5\n", None),
    ],
)
def test_an_auction_log_is_replayed_in_order(read, content, columns):
    imported = read(content, columns=columns, cycle_length=2, budgets=9, true_value="outcome")
    market = imported.scenario
    assert (imported.kind, imported.rows, market.budgets.tolist()) == ("auction log", 5, [9])
    assert market.query_log.tolist() == [0, 1, 0, 2, 3, -1]
    columns = np.hstack([market.values, market.bids, market.estimated_values])
    assert replayed(market, columns) == list(map(list, AUCTIONS))
    assert (market.ctr == 1).all()


def test_by_default_a_win_earns_its_prediction_and_the_budget_is_marked_as_assumed(read):
    imported = read(LOG)
    market = imported.scenario
    assert market.values.ravel().tolist() == [0.002, 0.0031, 0.25]
    assert market.estimated_values is None and "--true-value" in " ".join(imported.notes)
    assert market.budgets.tolist() == list(market.provenance.assumed_budget) == [152 / 8]


def test_a_part_of_a_log_can_be_held_out(cli, tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    prices = []
    for rows in ("-3", "4-", "2-2"):
        line = "import", "log.csv", "--rows", rows, "--cycle-length", 2, "--out", "m.toml", "--json"
        summary, market = json.loads(cli(*line)[1]), load_scenario("m.toml")
        prices.append(replayed(market, market.bids[:, 0]))
        assert summary["rows"] == len(prices[-1])
    assert prices == [[70, 0, 70], [6, 6], [0]]
    assert "FIRST-LAST" in cli("import", "log.csv", "--rows", "3")[2]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LOG.replace("0,6,", "0,six,"), {}, "row 5, column 'market price': 'six' is not a number"),
        (LOG.replace("0,6,", "0,-6,"), {}, "row 5, column 'market price': '-6' is negative"),
        (LOG.replace("0.0031", ""), {}, "row 3, column 'pCTR': '' is no value"),
        (LOG.replace("0.0031", "nan"), {}, "row 3, column 'pCTR': 'nan' is not a number"),
        (LOG + "0,5\n", {}, "row 7, column 'pCTR': the row ends before"),
        (LOG + "0,5,1,1\n", {}, "row 7: 4 cells under 3 headers"),
        ("0,5\n" + lines(AUCTIONS), {"columns": BY_NUMBER}, "before row 2, has too few cells"),
        (lines(AUCTIONS, delimiter=" "), {}, "no header row.*--column price=N --column value=N"),
        (
            LOG.replace("pCTR", "score").replace("click", "x"),
            {},
            "no value column.*--column value=NAME",
        ),
        (LOG.replace("click", "x"), {"true_value": "outcome"}, "no outcome column"),
        (LOG, {"true_value": "click"}, "true_value must be one of"),
        (LOG, {"rows": (2, 6)}, "row 6, and .* has 5 rows"),
        (LOG, {"rows": (3, 2)}, "last of rows"),
        (LOG, {"slots": 2}, "--slots goes with .* is an auction log"),
        (LOG.splitlines()[0], {}, "no rows of data"),
        ("keyword,impressions,clicks\na,9,1", {"rows": (1, 1)}, "--rows goes with an auction log"),
    ],
)
def test_a_bad_auction_log_is_refused_with_its_place(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_a_reports_price_and_value_do_not_make_it_an_auction_log(read):
    imported = read("keyword,impressions,clicks,price,value,share\na,90,9,high,x,?\n")
    assert (imported.kind, imported.scenario.values) == ("keyword report", None)


@pytest.fixture
def read_values(read, tmp_path):
    def with_capacities(values, capacities=SHARES, **options):
        (tmp_path / "caps.txt").write_text(capacities)
        return read(values, capacities=tmp_path / "caps.txt", **options).scenario

    return with_capacities


@pytest.mark.parametrize(
    ("values", "capacities", "columns"),
    [
        (lines(VALUES), SHARES, None),
        (lines(VALUES, delimiter=" "), "client,capacity\n1,0.5\n2,2\nTotal,2.5\n", None),
        (lines(VALUES, delimiter=";").replace(".", ","), "share\n12.5%\n50%\n", None),
        ("Qualities\n" + lines(VALUES, [1, 2]), "client;share (%)\n1;12,5\n2;50\n", None),
        (lines(VALUES), "0.125\n0.5\n", {"share": 1}),
        (lines(VALUES), "a 0.5\nb 2\n", {"client": 1, "capacity": 2}),
        ("id,bo,ANN\nw,3.5,\nx,2,8\ny,3.5,--\nz,,\n", "client,rho\nAnn,0.125\nBo,0.5\n", None),
    ],
)
def test_a_table_of_values_is_replayed_in_order(read_values, values, capacities, columns):
    market = read_values(values, capacities, columns=columns)
    assert (market.cycle_length, market.budgets.tolist()) == (4, [0.5, 2])
    assert market.query_log.tolist() == [0, 1, 0, 2]
    assert replayed(market, market.values) == list(map(list, VALUES))
    assert (market.pairs.bids == 1).all() and (market.pairs.ctr == 1).all()


def test_numbered_clients_take_their_own_columns_in_any_order(read_values):
    market = read_values(lines(VALUES), "client,share\n2,0.5\n1,0.125\n")
    assert (market.client_names, market.values[1].tolist()) == (("2", "1"), [2, 8])


def test_a_held_out_part_keeps_the_whole_tables_scale_and_shares(read_values):
    for capacities in (SHARES, "capacity\n0.5\n2\n"):
        market = read_values(lines(VALUES), capacities, normalise=True, rows=(3, None))
        assert (market.values.max(), market.budgets.tolist()) == (3.5 / 8, [0.25, 1])


@pytest.mark.parametrize(
    ("values", "capacities", "message"),
    [
        ("1,5\n3,x\n", SHARES, "row 2, column '2': 'x' is not a number"),
        ("1,5\n3\n", SHARES, "row 2, column '2': the row ends before"),
        ("1,5\n3,4,5\n", SHARES, "row 2: 3 cells"),
        ("1,5\n3,-4\n", SHARES, "row 2, column '2': '-4' is negative"),
        ("1,5,3\n", SHARES, "row 1: .* nor a value for each of those 2"),
        ("1,x\n3,4\n", SHARES, "row 1: .* neither a header"),
        ("0,0\n", SHARES, "no value above 0"),
        ("1,5\n", "0.1\n0.2\n", "caps.txt needs one column.*--column share=N"),
        ("1,5\n", "share\n0.1\n20\n", "caps.txt, row 3.*not a share"),
        ("1,5\n", "capacity\n0.1\n0.2\n", "caps.txt, row 2.*no number of impressions"),
        ("1,5\n", "client,share\na,0.1\nA,0.2\n", "caps.txt, row 3.*listed twice"),
        ("1,5\n", SHARES.replace("0.5", "half"), "caps.txt, row 2, column 'rho'"),
    ],
)
def test_a_bad_table_of_values_is_refused_with_its_place(read_values, values, capacities, message):
    with pytest.raises(InputError, match=message):
        read_values(values, capacities)


@pytest.mark.slow
def test_the_real_auction_log_is_replayed_row_for_row(outside_data):
    path = outside_data / "ipinyou" / "2997.test.theta.txt"
    market = import_scenario(path, columns=BY_NUMBER, budgets=1969, true_value="outcome").scenario
    assert (market.cycle_length, len(market.query_log), market.money_unit) == (1000, 157_000, 1)
    columns = np.hstack([market.values, market.bids, market.estimated_values])
    assert replayed(market, columns) == np.loadtxt(path).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("publisher", "published"), [(1, 3544.686), (3, 1673.960)])
def test_the_real_publishers_optima(outside_data, publisher, published):
    values, caps = (outside_data / "adx" / f"pub{publisher}-{end}.txt" for end in ("sample", "ads"))
    market = import_scenario(values, capacities=caps, normalise=True).scenario
    assert market.cycle_length == 100_000
    assert offline_optimum(market).value == pytest.approx(published, abs=5e-4)
