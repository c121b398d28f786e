"""An imported account reproduces its log, and its findings are right or withheld."""

import json
import tomllib

import numpy as np
import pytest

from ads_gym import InputError, describe_scenario, load_scenario, offline_optimum, save_scenario
from ads_gym.scenario.derived import cycle_queries
from tests.markets import ROOT, without_days

ACCOUNTS = ROOT / "tests" / "data" / "accounts"
EXPECTED = json.loads((ACCOUNTS / "expected.json").read_text(encoding="utf-8"))
# What `describe` must find, where `expected.json` says it in words: logged spend, and `binds`.
FINDINGS = {
    "other_search_terms.csv": {"Shelves": (50, True)},
    "thin_rival.csv": {"Kettle Auto": (1.2, False), "Kettle Manual": (16.2, False)},
    "late_start.csv": {"Jugs": (33, True), "Mugs": (20, False)},
    "campaign_as_keyword.csv": {"Lamps": (15, False), "Rugs": (12, False), "Vases": (4, False)},
    "paused_campaign.csv": {"Live trays": (10.8, True)},
    "clicked_terms_only.csv": {"Spoons Auto": (8, True)},
}
JUNE = '"June 1, 2026 - June 10, 2026"\n'
HEAD = "Campaign,Keyword,Budget,Impr.,Clicks,Cost,Conversions\n"
# Over ten days. Lamps and Rugs share a keyword and want more budget; Vases is alone, with plenty.
SHOP = (
    JUNE
    + HEAD
    + "Lamps,lamp,40,9000,500,500,100\nLamps,decor,40,3000,150,150,30\n"
    + "Rugs,rug,30,8000,400,400,8\nRugs,decor,30,4000,100,100,2\n"
    + "Vases,vase,50,5000,200,100,10\n"
)


def sample(name):
    return (ACCOUNTS / name).read_text(encoding="utf-8")


def campaigns_of(market):
    return {each.name: each for each in describe_scenario(market).campaigns}


def noted(imported, *words):
    return any(all(word in note for word in words) for note in imported.notes)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_each_account_gives_its_right_values(cli, name):
    right, path = EXPECTED[name]["right"], ACCOUNTS / name
    if "refused" in right:
        status, _, error = cli("describe", "--scenario", path)
        assert status == 2 and "save it as UTF-8" in error and "--" not in error
        return
    summary = json.loads(
        cli("import", path, *EXPECTED[name]["flags"], "--out", "m.toml", "--json")[1]
    )
    market = load_scenario("m.toml")
    summary |= {"bids": sorted(market.pairs.bids), "budgets": sorted(market.budgets)}
    for key in right.keys() - {"then"}:
        if isinstance(right[key], str) and key == "budgets":
            assert (market.budgets >= market.bids.max(axis=0)).all()
            assert any("warning" in note and "Баннер" in note for note in summary["notes"])
        else:
            assert summary[key] == right[key], key
    described = json.loads(cli("describe", "--scenario", "m.toml", "--json")[1])
    found = {each["name"]: (each["logged_spend"], each["binds"]) for each in described["campaigns"]}
    assert ("then" in right) == (name in FINDINGS) and found == FINDINGS.get(name, found)
    if name == "thin_rival.csv":
        assert described["optimum"] == pytest.approx(17.4, rel=0.005)
    for fit in (each["fit"] for each in described["campaigns"] if summary["impressions"]):
        for figure in ("impressions", "clicks", "spend"):
            assert fit[f"modelled_{figure}"] == pytest.approx(fit[f"logged_{figure}"], rel=0.01)


@pytest.mark.parametrize("options", [{}, {"slots": 3}, {"cycle_length": 500}, {"days": 9000}])
def test_the_market_itself_reproduces_a_sparse_log(read, options):
    """By the market's own tables and the report's rows, and not by the product's check."""
    rng = np.random.default_rng(0)
    shown = rng.geometric(0.02, 300)
    clicks, prices = rng.binomial(shown, rng.beta(1, 20, 300)), rng.lognormal(-2.5, 0.6, 300)
    clients, cost = np.arange(300) % 3, (clicks * prices).round(2)
    rows = [f"{c},k{k},{shown[k]},{clicks[k]},{cost[k]}" for k, c in enumerate(clients)]
    market = read(
        "\n".join(["campaign,keyword,impressions,clicks,cost", *rows]), **options
    ).scenario
    pairs = market.pairs
    modelled = cycle_queries(market) * market.provenance.logged_cycles[0]
    for factor, logged in (
        (1, shown),
        (pairs.ctr[:, 0], clicks),
        (pairs.ctr[:, 0] * pairs.bids, cost),
    ):
        sums = np.bincount(clients, modelled * factor)
        assert sums == pytest.approx(np.bincount(clients, logged), rel=0.012)
    # Rates are still shrunk: ads with no click keep most of their campaign's rate.
    assert np.median(pairs.ctr[clicks == 0, 0]) > 0.5 * clicks.sum() / shown.sum()


def test_a_shared_page_and_a_log_of_impressions_fit(read):
    rng = np.random.default_rng(0)
    rows = [
        f"k{rng.integers(4)},{client},{slot},{clicked},{clicked * (1 + client)}"
        for client, slot, clicked in rng.integers([3, 2, 2], size=(400, 3))
    ]
    log = "\n".join(["keyword,campaign,position,click,cost", *rows])
    for market in (read(SHOP, slots=2).scenario, read(log).scenario, read(log, slots=3).scenario):
        for each in campaigns_of(market).values():
            assert each.fit.modelled_spend == pytest.approx(each.fit.logged_spend, rel=0.005)


TERMS = sample("other_search_terms.csv")
OF_TERMS, OF_OTHERS, OF_ALL = TERMS.splitlines(keepends=True)[-3:]
ROWS = TERMS.removesuffix(OF_TERMS + OF_OTHERS + OF_ALL)
HIDDEN = {
    "no grand total": ROWS + OF_TERMS + OF_OTHERS,
    "its own row alone": ROWS + OF_OTHERS,
    "the grand total alone": ROWS + OF_ALL,
    "the same total thrice": TERMS + OF_ALL + OF_ALL.replace("Account", "Search"),
    "German": TERMS.replace("Total: Other search terms", "Gesamt: Sonstige Suchbegriffe"),
    "an unknown label": TERMS.replace("Other search terms", "Muut hakutermit"),
    "with its campaign": ROWS + OF_OTHERS.replace(",,,", ",,Shelves,"),
    "the campaign's total": ROWS + OF_ALL.replace(": Account,,,", ": Campaign,,Shelves,"),
    "a larger account": ROWS + OF_OTHERS + 'Total: Account,,,900,"50,000",USD,800.00\n',
    "micros": TERMS.replace("Cost", "cost_micros").replace(".00", "000000"),
}


@pytest.mark.parametrize("form", HIDDEN)
def test_what_a_total_holds_beyond_its_rows_is_kept(read, form):
    imported = read(HIDDEN[form], budgets=45)
    assert (imported.rows, imported.impressions, imported.clicks) == (3, 10_000, 500)
    assert imported.cost == 500 and noted(imported, "kept", "6,000 impressions", "300.00")
    assert imported.scenario == read(TERMS, budgets=45).scenario
    assert campaigns_of(imported.scenario)["Shelves"].binds


def test_hidden_terms_of_each_day_add_up(read):
    rows = [
        f"2026-03-0{day},{term}"
        for term in ("shelf,100,10,5", "Total: Other search terms,300,20,15")
        for day in (1, 2)
    ]
    assert read("\n".join(["Day,Search term,Impr.,Clicks,Cost", *rows])).cost == 40


CAMPAIGN_REPORT = (
    JUNE
    + "Campaign status,Campaign,Budget,Impr.,Clicks,Cost\n"
    + "Enabled,LAMPS,45,14000,750,760\nEnabled,Rugs,70,12000,500,500\n"
    + "Enabled,Vases,50,5000,200,100\nEnabled,Video,9,7000,10,90\nTotal: Account,,,38000,1460,1450"
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "label", ["Total: Other search terms,,,2000,100,110", "Total,,,31000,1450,1360"]
)
def test_spend_of_no_known_campaign_withholds_advice_until_a_campaign_report_places_it(
    read, tmp_path, label
):
    imported = read(SHOP + label + ",\n")
    assert noted(imported, "2,000 impressions", "110.00")
    assert imported.cost == (1360 if "Other" in label else 1250)
    described = describe_scenario(imported.scenario)
    lamps, vases = (campaigns_of(imported.scenario)[name] for name in ("Lamps", "Vases"))
    assert described.to_dict()["unlisted_spend"] == 11 and not described.moves
    assert (lamps.binds, lamps.advice.one_more_buys) == (None, None) and "totals" in lamps.withheld
    assert vases.binds is False  # even with all of it

    (tmp_path / "campaigns.csv").write_text(CAMPAIGN_REPORT)
    placed = read(SHOP + label + ",\n", campaigns=tmp_path / "campaigns.csv")
    found = campaigns_of(placed.scenario).values()
    assert [(each.logged_spend, each.binds) for each in found] == [
        (76, True),
        (50, False),
        (10, False),
    ]
    # That report has no conversions, and its added clicks must not count as failures to convert.
    assert next(iter(found)).advice.average_buys.estimate == pytest.approx(0.2, rel=0.25)
    assert next(iter(found)).advice.measured_return == pytest.approx(130 / 650, rel=0.01)


@pytest.mark.parametrize(
    "campaigns",
    [
        CAMPAIGN_REPORT.replace("June 1,", "May 1,"),
        "Campaign;Daily budget\nlamps;45\nRugs;70\nVases;50\n",
    ],
)
def test_a_campaign_report_for_other_days_supplies_only_budgets(cli, tmp_path, campaigns):
    (tmp_path / "campaigns.csv").write_text(campaigns)
    (tmp_path / "report.csv").write_text(SHOP.replace("Budget", "x"))
    line = "import", "report.csv", "--campaigns", "campaigns.csv"
    assert json.loads(cli(*line, "--out", "m.toml", "--json")[1])["cost"] == 1250
    market = load_scenario("m.toml")
    assert (market.budgets.tolist(), market.provenance.assumed_budget) == ([45, 70, 50], ())
    assert cli(*line, "--out", "campaigns.csv")[0] == 2


@pytest.mark.parametrize(
    ("report", "campaigns", "message"),
    [
        (SHOP, "Campaign,Cost\nLamps,4\n", "one of budgets"),
        (SHOP, "Campaign,Budget\nSofas,4\n", "names none of the campaigns"),
        (SHOP.replace("Cost", "Cost (USD)"), "Campaign,Budget\nLamps,€4\n", "another currency"),
        (SHOP.replace("Campaign", "x"), "Campaign,Budget\nLamps,4\n", "name each row's campaign"),
    ],
)
def test_a_campaign_report_that_does_not_go_with_it(read, tmp_path, report, campaigns, message):
    (tmp_path / "campaigns.csv").write_text(campaigns, "utf-8")
    with pytest.raises(InputError, match=message):
        read(report, campaigns=tmp_path / "campaigns.csv")


ALONE = sample("campaign_as_keyword.csv")


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (ALONE + 'Total: Account,60.00,,"15,000",USD,310.00,550\n', None),
        (ALONE + 'Total: Search,,,"13,000",USD,270.00,450\nTotal,,,"90,000",USD,999,999\n', None),
        (ALONE + "Old,5.00,Daily,0,USD,0.00,0\n", None),
        (ALONE.replace("Campaign,", "Kampagne,"), {"keyword": "Kampagne"}),
        (ALONE, {"keyword": "1"}),
        (ALONE, {"keyword": "Campaign", "client": "Campaign"}),
        (ALONE.replace("Campaign,", "Name,"), {"client": "Name"}),
        (
            ALONE.replace('"2,000",USD,40.00,100', "1000,USD,20,50\nVases,20,Daily,1000,USD,20,50"),
            None,
        ),
    ],
)
def test_spellings_of_a_campaign_report(read, content, columns):
    imported = read(content, columns=columns)
    assert (imported.kind, imported.scenario) == ("campaign report", read(ALONE).scenario)
    assert [each.binds for each in campaigns_of(imported.scenario).values()] == [False] * 3


def test_a_paused_campaign_is_left_out_of_the_market_but_not_of_the_sums(read):
    report = sample("campaign_report.csv").replace("Enabled,Rugs", "Paused,Rugs")
    imported = read(report)
    assert (imported.scenario.client_names, imported.cost) == (("Lamps", "Vases"), 370)
    assert noted(imported, "'Rugs'", "32% of the cost", "status=none")
    assert read(report, columns={"status": "none"}).scenario.num_clients == 3
    assert read(report.replace("Enabled", "Paused")).scenario.num_clients == 3
    of_keywords = "Campaign,Keyword,Status,Impr.,Clicks\nA,x,Paused,900,9\nB,y,Enabled,900,9\n"
    assert read(of_keywords).scenario.num_clients == 2


LATE = sample("late_start.csv")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (LATE.replace("05,Jugs", "01,Jugs").replace("06,Jugs", "02,Jugs"), {}),
        (LATE.replace("05,Jugs", "01,Jugs"), {}),
        (LATE.replace("2026-02-0", "2/1").replace(",M", "/2026,M").replace(",J", "/2026,J"), {}),
        (LATE, {"days": 6}),
        (
            "Start Date,End Date,Campaign,Budget,Keyword,Impressions,Clicks,Spend\n"
            "2026-02-01,2026-02-06,Mugs,50,tea mug,6000,120,120\n"
            "2026-02-05,2026-02-06,Jugs,30,milk jug,3200,66,66\n",
            {},
        ),
        (
            "Week,Campaign,Budget,Impressions,Clicks,Spend\n2026-02-02,Mugs,50,7000,140,140\n"
            "2026-02-09,Mugs,50,7000,140,140\n2026-02-09,Jugs,30,11200,231,231\n",
            {},
        ),
    ],
)
def test_a_campaign_counts_over_the_days_that_it_ran(read, content, options):
    found = campaigns_of(read(content, **options).scenario)
    assert [(each.logged_spend, each.binds) for each in found.values()] == [(33, True), (20, False)]


def test_a_quiet_campaigns_empty_days_are_chance(read):
    found = campaigns_of(read(LATE + "2026-02-03,Cups,9,USD,cup,2,1,3.00\n").scenario)
    assert found["Cups"].logged_spend == 0.5


def test_queries_that_one_campaign_took_over_from_another_count_once(read):
    rows = [f"2026-02-0{day},{'AB'[day > 3]},mug,1000,20,20" for day in range(1, 7)]
    market = read("\n".join(["Date,Campaign,Keyword,Impr.,Clicks,Cost", *rows])).scenario
    assert cycle_queries(market).tolist() == [1000]
    assert all(each.fit.holds for each in campaigns_of(market).values())


def test_a_flag_keeps_each_days_traffic(read, cli):
    daily = [500, 1500, 700, 1300]
    rows = [f"2026-02-0{day},A,mug,{count},20,20" for day, count in enumerate(daily, 1)]
    report = "\n".join(["Date,Campaign,Keyword,Impr.,Clicks,Cost", *rows])
    market = read(report, daily_traffic=True, steps_per_cycle=24).scenario
    assert np.multiply(market.drift.schedule, cycle_queries(market)) == pytest.approx(daily)
    assert market.cycle_length % 24 == 0 and campaigns_of(market)["A"].fit.holds
    assert offline_optimum(market).value == pytest.approx(
        offline_optimum(read(report).scenario).value
    )
    # A campaign's start is no rise in the traffic of the others.
    assert read(LATE, daily_traffic=True).scenario.drift.schedule == (1,) * 6
    assert (
        "single day on each row" in cli("import", ACCOUNTS / "thin_rival.csv", "--daily-traffic")[2]
    )
    with pytest.raises(InputError, match="leave out --cycle-length"):
        read(report, daily_traffic=True, cycle_length=100)


def test_impressions_follow_from_clicks_and_their_rate(read):
    card = sample("no_impressions.csv")
    for report in (
        card.replace("CTR", "CTR (%)").replace("0%", "0"),
        card.replace("%", ""),
        card + "Total,,,US$73.00,37,8.2%\n",
        card + "Total,,,US$73.00,37,8.22%\npiano hire,Exact match,Enabled,US$0.00,0,0.00%\n",
    ):
        assert read(report).impressions == 450
    log = "keyword,click,ctr\na,0,0.02\na,1,0.03\n"
    assert (read(log).kind, read(log).impressions) == ("impression log", 2)
    with pytest.raises(InputError, match=r"row 3, column 'CTR'.*export the impressions"):
        read(card.replace("8.00%", "0.00%"))


def test_thousands_that_were_read_as_decimals_are_refused(read):
    with pytest.raises(InputError, match=r"row 2.*'8,000' is fewer than the row's clicks"):
        read('Campaign,Impr.,Clicks,Cost\nLamps,"8,000",300,"210,00"\n')


def test_keywords_take_their_campaigns_default_bid_only_if_it_has_one(read):
    plan = sample("editor_plan.csv")
    assert (
        read(plan.replace("Kayaks,1.80", "Kayaks,2.50")).scenario.pairs.bids.tolist() == [2.5] * 2
    )
    two_defaults = plan + "Boats,,,Rafts,0.70,,\n"
    with pytest.raises(InputError, match=r"no bids of their own and no traffic.*--bid"):
        read(two_defaults)
    assert read(two_defaults, bid=3).scenario.pairs.bids.tolist() == [3, 3]


@pytest.mark.slow
def test_advice_in_conversions(read, cli):
    market = read(SHOP).scenario
    described = describe_scenario(market)
    lamps, rugs, vases = (each.advice for each in described.campaigns)
    assert (lamps.logged, rugs.logged, vases.logged) == (13, 1, 1)
    assert lamps.one_more_buys.low < 0.2 < lamps.one_more_buys.high < 0.25
    assert rugs.one_more_buys.high < 0.04 and vases.one_more_buys.high == 0
    for advice, price in zip((lamps, rugs), described.value.optimum.prices, strict=False):
        assert advice.one_more_buys.low < price < advice.one_more_buys.high
    moves = [(move.source, move.target, move.is_sure) for move in described.moves]
    assert moves == [("Vases", "Lamps", False), ("Rugs", "Lamps", False)]
    assert all(move.gain.low > 0 for move in described.moves)
    save_scenario(market, "m.toml")
    text = cli("describe", "--scenario", "m.toml")[1]
    assert "sampling noise only" in text and "overdraft model" in text
    assert "mov" not in text.lower() and "+1 buys" not in text
    stored = json.loads(cli("describe", "--scenario", "m.toml", "--json")[1])["moves"]
    assert [(move["source"], move["target"], move["is_sure"]) for move in stored] == moves


def test_campaigns_that_spent_their_budgets_are_told_apart_by_their_sales(read):
    head = "Campaign,Budget,Impr.,Clicks,Cost,7 Day Total Orders (#),7 Day Total Sales \n"
    imported = read(JUNE + head + "Poor,54,9000,500,540,10,205\nRich,54,9000,500,540,200,7884\n")
    described = describe_scenario(imported.scenario)
    assert (imported.conversions, imported.sales) == (210, 8089)
    for campaign, logged in zip(described.campaigns, (0.38, 14.6), strict=True):
        gain = campaign.advice.one_more_buys
        assert gain.low < logged < gain.high and campaign.advice.assumes_missed_queries
        assert campaign.binds is None  # and not False: the missed queries are not in the file
    assert [(move.source, move.gain.low > 0) for move in described.moves] == [("Poor", True)]


def test_a_move_between_alike_campaigns_may_lose(read):
    market = read(JUNE + HEAD + "A,a,5,900,80,80,2\nB,b,5,900,80,80,3\n").scenario
    assert [move.gain.low < 0 for move in describe_scenario(market).moves] == [True]


def test_a_lucky_conversion_moves_a_value_little(read):
    rows = "".join(f"A,k{index},9,9000,400,400,{18 + index}\n" for index in range(5))
    values = read(
        HEAD + rows + "A,x lucky,9,20,1,1,1\nA,y unlucky,9,20,3,3,0\n"
    ).scenario.pairs.values
    assert (values[-2:] > 0.04).all() and (values[-2:] < 0.07).all()


def scaled(market, field, client, factor):
    column = getattr(market.pairs, field).copy()
    column[market.pairs.clients == client] *= factor
    return market.replace_pairs(**{field: column})


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [
        lambda market: scaled(market, "ctr", 0, 1.5),
        lambda market: scaled(market, "ctr", 0, 0.8),
        lambda market: scaled(market, "bids", 0, 2),
        lambda market: market.replace(query_rates=market.query_rates * [1, 0.5, 1, 1]),
        lambda market: market.replace(ctr=market.ctr * np.reshape([1, 0, 1, 1], (4, 1, 1))),
    ],
    ids=["more clicks", "fewer clicks", "dearer", "less traffic", "an ad removed"],
)
def test_a_broken_fit_withholds_advice_from_the_campaign_and_its_rivals(read, cli, spoil):
    save_scenario(spoil(read(SHOP).scenario), "m.toml")
    described = describe_scenario("m.toml")
    lamps, rugs, vases = described.campaigns
    assert [each.fit.holds for each in described.campaigns] == [False, True, True]
    for each, reason in ((lamps, "does not reproduce"), (rugs, "rests on a rival")):
        assert each.binds is each.advice.one_more_buys is None and np.isnan(each.one_more_earns)
        assert reason in each.withheld and reason in each.advice.withheld
    assert (vases.binds, vases.withheld, described.moves) == (False, None, ())
    assert (
        "'Lamps' binds is not shown: the model does not"
        in cli("describe", "--scenario", "m.toml")[1]
    )


def test_bids_above_the_cost_break_the_fit_until_the_cost_is_taken(read):
    report = "Campaign,Keyword,Budget,Max CPC,Impr.,Clicks,Cost\nA,x,20,2,9000,150,150\n"
    assert campaigns_of(read(JUNE + report).scenario)["A"].binds is None
    assert campaigns_of(read(JUNE + report, columns={"bid": "none"}).scenario)["A"].binds is False


@pytest.mark.parametrize(
    ("rival", "reason"),
    [
        ("B,x,5,1000,4,30,1", "a few clicks, carried to a rival"),
        ("B,x,50,1000,150,150,9", "did not win"),
    ],
)
def test_a_rate_carried_to_a_rivals_queries_gives_no_advice(read, rival, reason):
    found = campaigns_of(read(JUNE + HEAD + "A,x,5,8000,80,80,1\n" + rival).scenario)
    assert found["B"].fit.holds and found["B"].modelled_spend > 1.5 * found["B"].logged_spend
    assert found["B"].binds is found["A"].binds is None and reason in found["B"].withheld


def test_no_advice_in_conversions_rests_on_an_assumption(read):
    for report, reason in (
        (SHOP.replace("Budget", "x"), "budget was assumed"),
        (SHOP.replace("Cost", "x"), "no cost"),
    ):
        described = describe_scenario(read(report).scenario)
        assert all(reason in each.advice.withheld for each in described.campaigns)
        assert not described.moves
    leads = JUNE + HEAD.replace("\n", ",Sales\n") + "A,a,5,900,80,80,9,500\nB,b,5,900,80,80,9,0\n"
    assert "no value" in campaigns_of(read(leads).scenario)["B"].advice.withheld


def test_conversions_leave_a_released_pipeline_as_it_was(read, cli):
    with_values, plain = read(SHOP).scenario, read(SHOP.replace("Conversions", "x")).scenario
    assert with_values.replace(values=None) == plain
    results = []
    for market, env in ((plain, ()), (with_values, ()), (with_values, ("--env", "AdValue-v0"))):
        save_scenario(market, "m.toml")
        line = "evaluate", "--scenario", "m.toml", "--agent", "greedy", "--cycles", 2, "--json"
        results.append(json.loads(cli(*line, "--episodes", 2, *env)[1]))
    assert results[0] == results[1]
    assert (
        results[2]["optimum"] == offline_optimum(with_values, "value").value < results[0]["optimum"]
    )
    unreadable = read(SHOP.replace(",30\n", ",<5\n"))
    assert unreadable.scenario == plain and noted(unreadable, "warning", "row 4", "'<5'")


@pytest.mark.parametrize("keywords", [0, 250], ids=["inline", "csv"])
def test_the_log_is_saved_with_the_market(read, tmp_path, keywords):
    more = "".join(f"Vases,k{index},50,{index + 1},1,0.5,0\n" for index in range(keywords))
    market = read(SHOP + more, slots=2).scenario
    save_scenario(market, path := tmp_path / "m.toml")
    assert tomllib.loads(path.read_text())["format_version"] == 3
    loaded = load_scenario(path)
    assert loaded == market and loaded.provenance == market.provenance


def test_the_stored_sample_keeps_its_log():
    described = describe_scenario(ROOT / "tests" / "data" / "format-3" / "account.toml")
    assert [each.fit.logged_clicks for each in described.campaigns] == [65, 50, 20]
    assert all(each.fit.holds for each in described.campaigns) and described.moves[0].gain.low > 0


def test_a_market_that_is_about_value_is_described_in_value(cli):
    described = describe_scenario("display")
    market, first = described.scenario, described.campaigns[1]
    raised = market.replace(budgets=market.budgets + np.eye(8)[1])
    rise = offline_optimum(raised).value - described.value.optimum.value
    assert first.one_more_earns == pytest.approx(rise) and rise < first.one_more_earns_at_most
    assert "Offline optimum: value of 113.43" in cli("describe", "--scenario", "display")[1]


@pytest.mark.parametrize("slots", [1, 2])
@pytest.mark.slow
def test_with_ample_data_the_gain_is_the_value_optimums_dual_price(read, slots):
    """The draws' reduced programs against the whole one, with own keywords and shared ones."""
    rng = np.random.default_rng(slots)
    rows = []
    for client, budget in enumerate([3e6, 5e6, 8e6, 9e7, 0]):
        for keyword in [*(f"own {client} {each}" for each in range(6)), "shared", "shared too"]:
            clicks = rng.integers(1e6, 2e6)
            cost, conversions = (clicks * rng.uniform([0.5, 0.02], [1.5, 0.2])).round()
            rows.append(f"c{client},{keyword},{budget},{10 * clicks},{clicks},{cost},{conversions}")
    market = read(HEAD + "\n".join(rows), days=1, slots=slots).scenario
    described = describe_scenario(without_days(market))
    market, prices = described.scenario, described.value.optimum.prices
    best_of_last = (market.pairs.values / market.pairs.bids)[market.pairs.clients == 4]
    *gains, first_unit = (each.advice.one_more_buys.estimate for each in described.campaigns)
    assert gains == pytest.approx(prices[:4], rel=0.01) and gains[0] > 0
    assert 0 < first_unit < 1.01 * best_of_last.max()
