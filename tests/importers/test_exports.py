"""One small export for each kind of fault, and other spellings of each kind."""

import json

import pytest

from ads_gym import InputError, load_scenario, offline_optimum
from ads_gym.accounts.importers.roles import USUAL_NAMES, VOCABULARY, column_finder
from tests.markets import ROOT, make

EXPORTS = ROOT / "tests" / "data" / "exports"
EXPECTED = json.loads((EXPORTS / "expected.json").read_text(encoding="utf-8"))
REFUSALS = {
    "two_currencies.csv": "'CZK' is another currency than EUR",
    "nan_cell.xlsx": "row 2, column 'Max. CPC'",
    "cut_off.xlsx": "is damaged",
    "formulas.xlsx": "cell E2 holds a formula with no saved value; open the workbook",
}
PLAIN = (
    "campaign,keyword,impressions,clicks,cost\nA,x,4000,100,45\nA,y,2000,40,24\nB,x,1000,20,16\n"
)
BODY = [line.split(",") for line in PLAIN.splitlines()[1:]]


def noted(imported, *words):
    return any(all(word in note for word in words) for note in imported.notes)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_each_export_gives_its_right_values(cli, name):
    right, flags, path = EXPECTED[name]["right"], EXPECTED[name]["flags"], EXPORTS / name
    if name.endswith(".toml"):
        market = load_scenario(path)
        assert market.client_names == ("Oak Desks", "Pine Shelves")
        assert (market.num_keywords, market.budgets.tolist()) == (1, right["budgets"])
        return
    flags = [*flags, *right.get("with_flags", "").split()]
    status, out, error = cli("import", path, *flags, "--out", "m.toml", "--json")
    if "refused" in right:
        assert status == 2 and REFUSALS[name] in error
        return
    summary, market = json.loads(out), load_scenario("m.toml")
    summary |= {"bids": sorted(set(market.pairs.bids)), "budgets": sorted(market.budgets)}
    for key in right.keys() & summary.keys():
        if isinstance(right[key], str):
            assert any("warning" in note and "--days" in note for note in summary["notes"])
        else:
            assert summary[key] == (sorted(set(right[key])) if key == "bids" else right[key]), key


@pytest.mark.parametrize(
    ("header", "scale", "currency"),
    [
        ("Campaign;Search keyword;Impr.;Interactions;Cost", 1, None),
        (
            "campaign.name;adGroupCriterion.keyword.text;metrics.impressions;metrics.clicks;metrics.costMicros",
            10**6,
            None,
        ),
        (
            "campaign_name;ad_group_criterion_keyword_text;metrics_impressions;metrics_clicks;metrics_cost_micros",
            10**6,
            None,
        ),
        ("CampaignName;Criterion;Impressions;Clicks;Cost", 10**6, None),
        ("Campaign name;Keyword;Impressions;Clicks;Cost (micros)", 10**6, None),
        ("Campaign Name;Targeting;Impressions;Clicks;Spend(USD)", 1, "USD"),
        ("Campaign Name;Keyword;Impressions;Taps;Local Spend", 1, None),
        ("Campaign;Keyword;Sum of Impressions;Sum of Clicks;cost_in_cents", 100, None),
        ("Campaign;Keyword;Impressions;Clicks;Amount spent (Rs.)", 1, "Rs"),
        ("Kampagne;Keyword;Impr.;Klicks;Kosten in €", 1, "EUR"),
        ("Campagne;Mot clé;Impr.;Clics;COUT", 1, None),
        ("Campaña;Palabra clave;Impresiones;Clics;Costo [MXN]", 1, "MXN"),
        ("Campanha;Palavra-chave;Impressões;Cliques;Custo (R$)", 1, "BRL"),
        ("Кампания;Условие показа;Показы;Клики;Расход (руб.)", 1, "руб"),
        ("Кампания;Ключевое слово;Показы;Клики;Расход, ₽, с НДС", 1, "RUB"),
        ("KAMPANYA;ANAHTAR KELİME;GÖSTR.;TIKLAMALAR;Maliyet (TL)", 1, "TRY"),
        ("キャンペーン;キーワード;表示回数;クリック数;費用（円）", 1, "JPY"),
    ],
)
def test_platforms_headers_and_their_units(read, header, scale, currency):
    rows = [";".join([*row[:4], str(int(row[4]) * scale)]) for row in BODY]
    imported = read("\n".join([header, *rows]))
    assert (imported.scenario, imported.cost) == (read(PLAIN).scenario, 85)
    assert imported.scenario.provenance.currency == currency


@pytest.mark.parametrize(
    ("header", "code_page"),
    [
        ("Кампания,Фраза,Показы,Клики,Расход", "cp1251"),
        ("Kampanya,Anahtar kelime,Gösterimler,Tıklamalar,Maliyet", "cp1254"),
        ("キャンペーン,キーワード,表示回数,クリック数,費用", "cp932"),
        ("Campaña,Palabra clave,Impressões,Clics,Coût", "cp1252"),
    ],
)
def test_headers_give_away_their_code_page(read, header, code_page):
    table = "\n".join([header, *PLAIN.splitlines()[1:]])
    assert read(table.encode(code_page)).scenario == read(PLAIN).scenario


def test_every_listed_header_plays_its_own_role():
    find = column_finder({})
    for role in USUAL_NAMES.keys() - {"search_term"}:
        for names in VOCABULARY["headers"][role].values():
            assert [name for name in names if find([name]) != {role: [0]}] == []


def test_lookalike_headers_play_no_role():
    cells = ["Impr. (Top) %", "Impr. %", "Cost / conv.", "Top of page CPC", "Clicks (000)", "Top"]
    assert column_finder({})(cells) == {}


def test_micros_without_a_label(read):
    api = "keyword,impressions,clicks,metrics.average_cpc,campaign_budget.amount_micros\n"
    market = read(api + "a,900,9,451234.5,20000000\n").scenario
    assert (market.pairs.bids.tolist(), market.budgets.tolist()) == ([0.45], [20])
    mixed = read(
        "keyword,impressions,clicks,cost_micros,bid,budget\na,90,9,4500000,0.6,25\n"
    ).scenario
    assert (mixed.pairs.bids.tolist(), mixed.budgets.tolist()) == ([0.6], [25])
    dong = "keyword,currency,impressions,clicks,cost\na,VND,90,2,140000\n"
    assert (read(dong).cost, read(dong, micros=True).cost) == (140000, 0.14)
    unnamed = "keyword,impressions,clicks,cost\na,90,2,140000\n"
    assert noted(read(unnamed), "--no-micros") and read(unnamed, micros=False).cost == 140000
    assert noted(read(unnamed.replace("140000", "140001")), "warning", "--micros")
    with pytest.raises(InputError, match="--no-micros"):
        read(PLAIN.replace("cost", "cost_micros"))


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("CTR (%)", "0.45"),
        ("CTR %", "0.45%"),
        ("ctr_pct", "0.45"),
        ("% CTR", "0.45"),
        ("TO", '"%0,45"'),
        ("CTR", "0.0045"),
        ("Ctr,Cost,AvgCpc", "0.45,45,0.5"),
        ("Ctr,Cost,AvgCpc", "0.0045,45,0.5"),
    ],
)
def test_click_rates_in_percent(read, header, cells):
    assert read(f"keyword,impressions,{header}\na,20000,{cells}\n").clicks == 90


def test_a_bare_click_rate_is_judged_by_its_size(read):
    assert read("keyword,impressions,ctr\na,1000,0.5\nb,1000,2.5\n").clicks == 30
    assert noted(read("keyword,impressions,ctr\na,1000,0.5\n"), "warning", "percent")


@pytest.mark.parametrize(
    "money", ["Rs.45.0", "Rs 45", "₹45", "45 руб.", "45 TL", "Rp45", "RM 45.00", "45円", "R$ 45"]
)
def test_currency_signs(read, money):
    imported = read(f"keyword,impressions,clicks,cost\na,900,90,{money}\n")
    assert imported.cost == 45 and imported.scenario.provenance.currency


@pytest.mark.parametrize(
    "table",
    [
        *(
            f"keyword,impressions,clicks,{name}\na,9,1,EUR\nb,9,1,CZK"
            for name in ("Код валюты", "Code de la devise", "通貨コード", "Pénznem")
        ),
        "keyword,impressions,clicks,Cost (EUR),Budget (CZK)\na,9,1,1,1",
        "keyword,impressions,clicks,cost,currency\na,9,1,€1,CZK",
        "keyword,impressions,clicks,cost\na,9,1,$1\nb,9,1,CA$1",
    ],
)
def test_two_currencies_are_refused(read, table):
    with pytest.raises(InputError, match="another currency"):
        read(table)


def test_an_unknown_cost_column_is_named_with_its_flag(read):
    table = PLAIN.replace("cost", "Outlay")
    assert noted(read(table), "warning", '--column "cost=Outlay"')
    assert read(table, columns={"cost": "Outlay"}).scenario == read(PLAIN).scenario


def test_a_stated_bid_can_give_way_to_the_cost_per_click(read):
    table = "keyword,bid,impressions,clicks,cost\na,2,900,10,15\n"
    assert noted(read(table), "33% more", "bid=none")
    assert read(table, columns={"bid": "none"}).scenario.pairs.bids.tolist() == [1.5]


def test_a_refusal_lists_the_whole_header_and_every_missing_role(read):
    header = [f"A rather long header {letter}" for letter in "abcdefgh"] + ["Hits"]
    with pytest.raises(InputError) as refusal:
        read(f"Campaign,summer\n{','.join(header)}\n{'x,' * 8}5\n")
    flags = "--column keyword=NAME --column impressions=NAME --column clicks=NAME"
    assert str(header) in str(refusal.value) and flags in str(refusal.value)
    with pytest.raises(InputError, match="'item_id', 'position', 'click', 'segment'"):
        read((EXPORTS / "header_hint.csv").read_bytes())


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_columns_by_number(read, delimiter):
    numbers = {"client": "1", "keyword": "2", "impressions": "3", "clicks": "4", "cost": "5"}
    table = "\n".join(map(delimiter.join, BODY))
    for top in ("", "Export\n", delimiter.join("abcde") + "\n"):
        assert read(top + table, columns=numbers).scenario == read(PLAIN).scenario
    with pytest.raises(InputError, match=r"no header row.*--column keyword=N"):
        read(table.replace(" ", ","))


def test_a_log_with_no_header_keeps_its_first_row_and_its_twins(read):
    imported = read("click,1\nclick,1\ncost,0\n", columns={"keyword": "1", "clicks": "2"})
    assert (imported.impressions, imported.clicks) == (3, 2)
    assert read("0,1\na,1\n", columns={"keyword": "0", "clicks": "1"}).impressions == 1


def test_match_types_are_merged_unless_kept(read):
    rows = [
        "A,[Roof fix],Exact",
        'B,"""roof fix""",Phrase',
        "C,'+roof +fix,Broad",
        "C,c++,Broad",
        "A,c++,Exact",
    ]
    table = "campaign,keyword,match type,impressions,clicks\n" + "".join(
        f"{row},90,9\n" for row in rows
    )
    assert read(table).scenario.keyword_names == ("c++", "Roof fix")
    assert read(table, keep_match_types=True).scenario.num_keywords == 5
    bids = read("keyword,bid,budget\n[a],2,9\n+a,1,9\n").scenario
    assert (bids.keyword_names, bids.pairs.bids.tolist()) == (("a",), [2])


def test_rows_with_no_keyword_are_kept(read):
    table = (
        "campaign,keyword,search term,impressions,clicks,cost\n"
        "A,x,x y,50,5,5\nA,,z,30,2,2\nA,--,,900,9,9\nB,*,,20,1,4\n"
    )
    imported = read(table)
    assert imported.scenario.keyword_names == ("(no keyword) A", "(no keyword) B", "x", "z")
    assert (imported.impressions, imported.cost) == (1000, 20)
    assert read("item,query,click\na,x,1\na,,0\n").impressions == 2


def test_what_is_skipped_is_reported_as_a_share(read):
    assert noted(
        read(PLAIN + ",,3000,5,15\n"), "skipped", "3,000 impressions (30%)", "15% of the cost"
    )
    log = "query,position,click,cost\na,1,1,3\na,2,1,1\na,1,0,0\na,1,0,0\n"
    assert noted(read(log, slots=1), "skipped", "(25%)", "25% of the cost")


@pytest.mark.parametrize(
    ("title", "days"),
    [
        ('"March 1, 2026 - March 31, 2026"', 31),
        ("March 1, 2026 - March 31, 2026", 31),
        ("1. März 2026 - 14. März 2026", 14),
        ("1 févr. 2026 - 28 février 2026", 28),
        ("1 de junio de 2026 - 2 de julio de 2026", 32),
        ("1 de outubro de 2026 - 7 de outubro de 2026", 7),
        ("1 мая 2026 г. - 10 мая 2026 г.", 10),
        ("1 Ağustos 2026 - 31 Ağustos 2026", 31),
        ("2026年11月1日～2026年11月14日", 14),
        ("Report Time: 3/1/2026,3/31/2026", 31),
        ("Клиент x (123), период 01.04.2026 - 07.04.2026", 7),
        ("Report (2026-01-01 - 2026-01-10)", 10),
        ("Mar 1 – 15, 2026", 15),
        ("1–15 March 2026", 15),
        ("Feb 20 - Mar 1, 2026", 10),
        ("Start Date: 2026-05-01\nEnd Date: 2026-05-09", 9),
        ("Made on 2026-05-01", None),
        ("All time", None),
    ],
)
def test_a_range_in_the_title_makes_a_cycle_a_day(read, title, days):
    imported = read(f"{title}\n{PLAIN}")
    assert imported.days == days
    assert imported.scenario == read(PLAIN, days=days).scenario
    assert read(f"{title}\n{PLAIN}", days=2).scenario.cycle_length == 3500


@pytest.mark.parametrize(
    ("header", "cells", "days"),
    [
        ("Day", "2026-03-01|2026-03-04|2026-03-02", 4),
        ("segments.date", "20260301|20260302|20260302", 2),
        ("Tag", "28.02.2026|01.03.2026|02.03.2026", 3),
        ("Date", "Mar 01, 2026|Mar 05, 2026|Mar 03, 2026", 5),
        ("Date", "13/03/2026|12/03/2026|11/03/2026", 3),
        ("timestamp", "2026-03-01 23:59:01.5+00:00|2026-03-02T00:00:00Z|2026-03-02 01:00", 2),
        ("time", "1772323200|1772323300|1772409700", 2),
        ("Date", "3/1/2026 9:00 AM|3/1/2026 1:00 PM|3/13/2026 1:00 PM", 13),
        ("Date", "46082|46083.5|46085", 4),
        ("Week", "2026-03-02|2026-03-09|2026-03-09", 14),
        ("TimePeriod", "2026-03-02|2026-03-09|2026-03-16", 21),
        ("Month", "January 2026|February 2026|February 2026", 59),
        ("segments.month", "2026-04-01|2026-04-01|2026-04-01", 30),
        ("Day", "Monday|Tuesday|Friday", None),
        ("time", "1|2|3", None),
    ],
)
def test_a_date_column_makes_a_cycle_a_day(read, header, cells, days):
    rows = zip([header, *cells.split("|")], PLAIN.splitlines(), strict=True)
    imported = read("".join(f'"{day}",{row}\n' for day, row in rows))
    assert imported.days == days and "days" not in imported.scenario.provenance.assumed


def test_dates_that_read_two_ways_are_marked_as_assumed(read):
    imported = read(f"01/03/2026 - 07/03/2026\n{PLAIN}")
    assert imported.days == 7 and noted(imported, "swapped", "--days")
    assert "days" in imported.scenario.provenance.assumed


def test_the_scenario_keeps_logged_spend_and_assumptions(read):
    source = read(PLAIN, days=10, budgets={"A": 9}, cycle_length=350).scenario.provenance
    assert (source.cycles_per_day, source.logged_spend) == (2, (3.45, 0.8))
    assert source.assumed_budget[0] is None and source.assumed_budget[1] > 0
    assert not noted(read(PLAIN, days=10), "warning") and noted(read(PLAIN), "warning", "--days")
    assert read(PLAIN.replace("cost", "x")).scenario.provenance.assumed_bids == (2, 1)


def test_a_day_is_padded_for_its_steps_and_keeps_its_traffic_and_money(read):
    plain, padded = (read(PLAIN, days=2, steps_per_cycle=steps).scenario for steps in (1, 24))
    assert (plain.cycle_length, padded.cycle_length) == (3500, 3504)
    assert padded.query_rates * 3504 == pytest.approx(plain.query_rates * 3500)
    assert padded.provenance == plain.provenance
    assert offline_optimum(padded).value == pytest.approx(offline_optimum(plain).value)
    with pytest.raises(InputError, match="import again with --steps-per-cycle"):
        make(plain, steps_per_cycle=24)
    make(padded, steps_per_cycle=24)


def test_a_replayed_log_is_not_padded(read, tmp_path):
    (tmp_path / "log.txt").write_text("a\n" * 7)
    with pytest.raises(InputError, match="--cycle-length"):
        read("keyword,bid,budget\na,1,3\n", queries=tmp_path / "log.txt", steps_per_cycle=2)
