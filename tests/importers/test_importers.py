import numpy as np
import pytest

import ads_gym
from ads_gym import InputError, import_scenario
from ads_gym.agents import MaxWeight
from tests.markets import make_vec

BIDS = "Advertiser,Keyword,Bid Value,Budget\n10,a,0.2,6\n10,b c,0.7,\n9,a,0.5,3\n"


@pytest.fixture
def write(tmp_path):
    def saved(content, name="table.csv"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return saved


@pytest.mark.parametrize(
    "log",
    [
        "a\nB  C\n\nzzz\na\n",
        "query\na\nb c\nzzz\na",
        'time,keyword\n1,a\n2,"b c"\n3,zzz\n4,a\n',
        '"a"\r\n"b c"\r\n"zzz"\r\n"a"',
    ],
)
def test_a_bid_table_replays_its_log(write, log):
    imported = import_scenario(write(BIDS), queries=write(log, "log.txt"))
    market = imported.scenario
    assert (market.client_names, market.budgets.tolist()) == (("9", "10"), [3, 6])
    assert market.bids.tolist() == [[0.5, 0.2], [0, 0.7]]
    assert (market.query_log.tolist(), market.cycle_length) == ([0, 1, -1, 0], 4)
    assert any("1 queries with no bidder" in note for note in imported.notes)


def test_a_shorter_cycle_gets_budgets_in_proportion(write):
    market = import_scenario(
        write(BIDS), queries=write("a\n" * 12, "log.txt"), cycle_length=4
    ).scenario
    assert market.budgets.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (BIDS + "9,b c,0.1,4\n", {}, "row 5, column 'Budget': '4' differs from an earlier budget"),
        (BIDS + "9,a,0.6,\n", {}, "row 5, column 'Bid Value': '0.6' differs"),
        (BIDS, {"budgets": {"11": 1}}, "'11', which is no client"),
        (BIDS, {"columns": {"clint": "x"}}, "did you mean 'client'"),
        (
            BIDS,
            {"columns": {"client": "Advertizer"}},
            "no column 'Advertizer'.*did you mean 'Advertiser'",
        ),
        (BIDS, {"slots": 0}, "slots.*0"),
        (
            "keyword,client,position,click\na,b,1,7\n",
            {},
            "row 2, column 'click': '7' is not 0 or 1",
        ),
        (
            "keyword,client,position,click\na,b,9999,0\n",
            {},
            "row 2, column 'position'.*past the limit",
        ),
        (
            "keyword,impressions,clicks\na,5,1\n",
            {"queries": "log.txt"},
            "--queries goes with a bid table",
        ),
    ],
)
def test_contradictions_are_refused(write, table, options, message):
    with pytest.raises(InputError, match=message):
        import_scenario(write(table), **options)


def test_campaigns_come_before_ad_groups_and_cost_per_click_stands_in_for_a_bid(write):
    table = "Ad group,Campaign,Keyword,Bid,Impr.,Clicks,Cost\ng,C,a,--,99,40,30\nh,C,b,2,99,10,5\n"
    market = import_scenario(write(table)).scenario
    assert (market.client_names, market.bids.tolist()) == (("C",), [[0.75], [2]])
    assert import_scenario(write(table.replace("Campaign", "x"))).scenario.client_names == (
        "g",
        "h",
    )


def test_more_clicks_than_impressions_is_reported_and_capped(write):
    imported = import_scenario(write("keyword,impressions,clicks\na,100,150\nb,1000,10\n"))
    assert any("capped" in note and "row 2" in note for note in imported.notes)
    assert (
        imported.scenario
        == import_scenario(write("keyword,impressions,clicks\na,100,100\nb,1000,10\n")).scenario
    )


def test_daily_budgets_and_flags(write):
    path = write("campaign,keyword,budget,impressions,clicks\nA,a,5,600,6\nB,a,7,100,1\n")
    market = import_scenario(path, days=7, slots=2, bid=0.5, budgets={"b": 1}).scenario
    assert (market.cycle_length, market.budgets.tolist(), market.num_slots) == (86, [5, 1], 2)
    assert market.bids.tolist() == [[0.5, 0.5]]


@pytest.mark.slow
def test_a_log_recovers_dense_rates_and_shrinks_sparse_ones(write):
    rng, rows = np.random.default_rng(0), 60_000
    truth = np.array([[0.3, 0.1], [0.06, 0.02]])
    client, slot = rng.integers(2, size=(2, rows))
    clicks = rng.random(rows) < truth[client, slot]
    lines = [f"common,{c},{s + 1},{k}" for c, s, k in zip(client, slot, clicks, strict=True)]
    sparse = ["rare,0,1,False"] * 3 + ["rare,1,2,True"]
    shares = []
    imported = import_scenario(
        write("\n".join(["query,item,position,clicked", *lines, *sparse])),
        on_progress=shares.append,
    )
    assert (imported.kind, imported.impressions, imported.clicks) == (
        "impression log",
        rows + 4,
        clicks.sum() + 1,
    )
    common, rare = imported.scenario.ctr
    assert (np.abs(common - truth) < 4 * np.sqrt(truth / (rows / 4))).all()
    assert (rare > truth / 2).all() and (rare < truth * 2).all()
    assert shares and 0 < shares[0] < 1


def test_the_four_sample_reports_agree(outside_data):
    imports = [import_scenario(path, days=31) for path in (outside_data / "reports").iterdir()]
    assert len(imports) == 4 and len({each.scenario for each in imports}) == 1
    for summary in (each.to_dict() for each in imports):
        assert [summary[key] for key in ("clients", "keywords", "impressions", "clicks")] == [
            3,
            6,
            61840,
            1089,
        ]


@pytest.mark.slow
def test_max_weight_comes_within_two_percent_on_the_adwords_market(outside_data):
    folder = outside_data / "adwords"
    market = import_scenario(
        folder / "bidder_dataset.csv", queries=folder / "queries.txt", cycle_length=100
    ).scenario
    env = make_vec(16, market, traffic="rates", cycles=3000)
    report = ads_gym.evaluate(MaxWeight(env, 0.03), env, warmup=1000)
    assert report.optimum == pytest.approx(17843.83 * 100 / 23945)
    assert report.gap.mean + 4 * report.gap.stderr < 0.02 * report.optimum
