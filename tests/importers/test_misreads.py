"""Reports that were once misread or refused, and findings that their files contradict."""

import bz2
import json
import lzma
import tomllib
import zipfile

import openpyxl
import pytest

from ads_gym import InputError, describe_scenario, import_scenario, load_scenario, save_scenario
from tests.markets import ROOT

HEAD = "Campaign,Budget,Impressions,Clicks,Cost,Conversions,Conv. value\n"
PAIR = "Tents,30,50000,800,600,20,1000\nBoots,30,40000,600,450,15,700\n"
SMALL = "Campaign,Impressions,Clicks,Cost\nTents,700,10,5\nBoots,900,30,8\n"


def campaigns_of(imported):
    return {each.name: each for each in describe_scenario(imported.scenario).campaigns}


@pytest.mark.slow
def test_each_outside_file_gives_its_right_values(cli, outside_data):
    folder = outside_data / "imports"
    if not folder.is_dir():
        pytest.skip("the folder of imports is absent")
    for name, case in json.loads((folder / "expected.json").read_text("utf-8")).items():
        flags = [folder / flag if flag.endswith(".csv") else flag for flag in case["flags"]]
        status, out, error = cli("import", folder / name, *flags, "--out", "m.toml", "--json")
        if name == "auction_two_currencies.csv":
            assert status == 2 and "USD" in error and "JPY" in error
            continue
        summary = json.loads(out) | {"budgets": sorted(load_scenario("m.toml").budgets)}
        for key in case["right"].keys() - {"then", "refused"}:
            assert summary[key] == case["right"][key], (name, key)
        assert ("18 of 24 auctions were lost" in out) == (name == "lost_as_zero.csv")


def test_spend_over_twice_the_daily_budget_hides_the_findings_and_names_the_flag(read):
    report = "Day," + HEAD + "".join(f"2026-04-01,{row}\n" for row in PAIR.splitlines())
    described = describe_scenario(read(report).scenario)
    assert [each.binds for each in described.campaigns] == [None, None] and not described.moves
    assert any("over twice" in line and "--days" in line for line in described.caveats)
    assert [each.binds for each in campaigns_of(read(report, days=30)).values()] == [False, False]
    assert campaigns_of(read(report, days=11))["Tents"].binds  # 1.8 times its budget


@pytest.mark.parametrize(
    ("header", "limited", "usual"),
    [
        ("Status reasons", "some ads disapproved; Limited by budget", "--"),
        ("Status", "Eligible (limited by budget)", "Eligible"),
        ("campaign.primary_status_reasons", "[BUDGET_CONSTRAINED]", ""),
        ("Serving status", "CAMPAIGN_OUT_OF_BUDGET", "CAMPAIGN_STATUS_ENABLED"),
        ("Campaign status", "Budget paused", "Active"),
        ("Motivos do status", "limitada pelo orçamento", ""),
    ],
)
@pytest.mark.slow
def test_a_campaign_that_the_platform_calls_limited_is_not_said_to_have_enough(
    read, tmp_path, header, limited, usual
):
    tents, boots = PAIR.splitlines()
    report = f"{header},{HEAD}{limited},{tents}\n{usual},{boots}\n"
    save_scenario(read(report, days=30).scenario, path := tmp_path / "m.toml")
    assert tomllib.loads(path.read_text("utf-8"))["format_version"] == 4
    boots, tents = describe_scenario(path).campaigns
    assert (tents.binds, tents.advice.one_more_buys, boots.binds) == (None, None, False)
    assert "limited by budget" in tents.withheld


def test_a_limit_from_the_campaign_report_counts_unless_the_model_agrees(read, tmp_path):
    (path := tmp_path / "campaigns.csv").write_text(
        "Campaign,Budget,State,Status\nTents,30,on,Out of budget\nBoots,10,on,Out of budget\n"
    )
    report = "Campaign,Keyword,Impr.,Clicks,Cost\nTents,a,9000,800,600\nBoots,b,9000,600,450\n"
    found = campaigns_of(read(report, campaigns=path, days=30))
    assert (found["Tents"].binds, found["Boots"].binds) == (None, True)


def test_the_stored_sample_keeps_its_limit():
    described = describe_scenario(ROOT / "tests" / "data" / "format-4" / "limited.toml")
    assert described.scenario.provenance.limited_by_budget == (None, 1)
    assert [each.binds for each in described.campaigns] == [False, None]


@pytest.mark.parametrize(
    ("row", "is_shown"),
    [
        ("300,6,0.2,0,0", False),
        ("300,6,0.2,1,45", False),
        ("3000,70,2,0,0", False),
        ("90000,3000,90,60,3000", True),  # cheap, but measured
        ("300,6,9,0,0", True),  # few, but not cheap
    ],
)
@pytest.mark.slow
def test_no_return_is_estimated_from_a_few_cheap_clicks(read, row, is_shown):
    described = describe_scenario(read(f"{HEAD}{PAIR}Pegs,10,{row}\n", days=30).scenario)
    boots, pegs, tents = (each.advice.average_buys for each in described.campaigns)
    assert boots and tents and (pegs is not None) == is_shown
    assert any("few cheap clicks" in line for line in described.caveats) != is_shown


@pytest.mark.parametrize(
    "types", [("Manual", "Manual"), ("auto", "AUTO"), ("Automatic targeting", ""), ("Manuell",) * 2]
)
def test_a_targeting_type_is_no_keyword(read, types):
    rows = [f"{kind},{row}" for kind, row in zip(types, SMALL.splitlines()[1:], strict=True)]
    imported = read("\n".join(["Targeting," + SMALL.splitlines()[0], *rows]))
    assert (imported.kind, imported.scenario) == ("campaign report", read(SMALL).scenario)


def test_a_targeting_column_of_keywords_still_names_them(read):
    report = "Campaign,Targeting,Impressions,Clicks\nA,manual,900,9\nB,manual drill,800,9\n"
    assert read(report).scenario.keyword_names == ("manual", "manual drill")


TERMS = "Date,Campaign,Search term,Impressions,Clicks,Spend\n" + "".join(
    f"2026-05-0{day},{name},{name} sale,50,8,12\n"
    for name, days in (("Tents", range(2, 10)), ("Boots", (5, 6)))
    for day in days
)


def by_day(days, first_day_of_boots=0):
    return "Date,Campaign,Budget,Impressions,Clicks,Spend\n" + "".join(
        f"2026-05-{day:02},Tents,40,400,8,12\n"
        f"2026-05-{day:02},Boots,40,{400 * (day >= first_day_of_boots)},"
        + ("8,12\n" if day in (5, 6) else "0,0\n")
        for day in days
    )


@pytest.mark.parametrize(
    ("campaigns", "daily_spend"),
    [
        (by_day(range(2, 10)), 3),
        (by_day(range(1, 12)), 3),
        (by_day(range(2, 10), first_day_of_boots=4), 4),
        (
            "2026-05-02 - 2026-05-09\nCampaign,Budget,Impressions,Clicks,Spend\n"
            "Tents,40,3200,64,96\nBoots,40,3200,16,24\n",
            3,
        ),
    ],
)
def test_the_campaign_report_says_on_which_days_a_campaign_ran(
    read, tmp_path, campaigns, daily_spend
):
    (path := tmp_path / "campaigns.csv").write_text(campaigns)
    boots = campaigns_of(read(TERMS, campaigns=path))["Boots"]
    assert boots.logged_spend == pytest.approx(daily_spend) and boots.fit.holds


@pytest.mark.parametrize(
    ("header", "shared", "own"),
    [
        ("Budget name", "Camping", "--"),
        ("campaign_budget.id", "771", "772"),
        ("BudgetId", "9", "0"),
    ],
)
@pytest.mark.parametrize("in_campaign_report", [False, True])
def test_campaigns_on_one_budget_are_one_client(
    read, tmp_path, header, shared, own, in_campaign_report
):
    report = (
        f"Campaign,Keyword,Budget,{header},Impr.,Clicks,Cost\nTents,a,50,{shared},900,30,30\n"
        f"Pegs,b,50,{shared},900,30,30\nBoots,c,20,{own},900,10,10\n"
    )
    options = {"days": 1}
    if in_campaign_report:
        options["campaigns"] = tmp_path / "campaigns.csv"
        options["campaigns"].write_text(report.replace("Keyword", "Remark"))
        report = report.replace(f"Budget,{header}", "x,y")
    found = campaigns_of(read(report, **options))
    assert {name: (each.budget, each.binds) for name, each in found.items()} == {
        f"{shared} (shared budget)": (50, True),
        "Boots": (20, False),
    }


def test_sheets_with_only_a_header_are_passed_over(tmp_path):
    book, (header, *rows) = openpyxl.Workbook(), [line.split(",") for line in SMALL.splitlines()]
    book.active.append([*header, "Budget"])
    full = book.create_sheet("Products")
    for row in (header, *rows):
        full.append(row)
    book.create_sheet("Display").append(header)
    book.save(path := tmp_path / "bulk.xlsx")
    assert import_scenario(path).cost == 13


@pytest.mark.parametrize("header", ["Campaign,Sichtungen,Clicks,Cost", "Campaign,x,Klicks,Kosten"])
def test_unknown_impressions_are_asked_for(read, header):
    report = "\n".join([header, *SMALL.splitlines()[1:]])
    with pytest.raises(InputError, match=r"has no impressions column .* --column impressions=NAME"):
        read(report)
    assert read(report, columns={"impressions": header.split(",")[1]}).impressions == 1600


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return path


def test_compressed_reports_are_read(read, tmp_path):
    files = {"out/": "", "out/r.tsv": SMALL.replace(",", "\t").encode("utf-16"), "__MACOSX/r": "x"}
    imported = import_scenario(zipped(tmp_path / "may.csv.zip", files))
    assert (imported.cost, imported.scenario.name) == (13, "may")
    assert read(bz2.compress(SMALL.encode())).cost == read(lzma.compress(SMALL.encode())).cost == 13
    with pytest.raises(InputError, match="damaged xz file"):
        read(lzma.compress(SMALL.encode())[:-20])


@pytest.mark.parametrize("names", [("a.csv", "b.csv"), ("a.xlsx",)])
def test_other_archives_are_to_be_unzipped(tmp_path, names):
    with pytest.raises(InputError, match="unzip it"):
        import_scenario(zipped(tmp_path / "r.zip", dict.fromkeys(names, SMALL)))


@pytest.mark.parametrize(
    "headers",
    [
        "purchases14d,sales14d",
        "attributedConversions30d,attributedSales30d",
        "purchases_1d,sales_1d",
    ],
)
def test_amazons_names_for_outcomes(read, headers):
    imported = read(f"campaignName,impressions,clicks,cost,{headers}\nTents,900,30,21,3,75.5\n")
    assert (imported.conversions, imported.sales) == (3, 75.5)


@pytest.mark.parametrize("header", ["Pesquisar termo", "Termos de pesquisa", "Termo de pesquisa"])
def test_googles_portuguese_search_terms(read, header):
    imported = read(
        "Relatório de termos de pesquisa\n1 de maio de 2026 - 10 de maio de 2026\n"
        f"{header},Tipo de corresp.,Adicionada/excluída,Campanha,Grupo de anúncios,Cliques,Impr.,"
        "CTR,Código da moeda,CPC méd.,Custo\n"
        'barraca,Correspondência exata,Nenhuma,Campismo,G,40,1.200,"3,33%",BRL,"1,50","60,00"\n'
        'bota,Correspondência ampla,Nenhuma,Campismo,G,10,300,"3,33%",BRL,"1,20","12,00"\n'
        'Total: termos de pesquisa,,,,,50,1.500,"3,33%",BRL,"1,44","72,00"\n'
        'Total: outros termos de pesquisa,,,,,5,500,"1,00%",BRL,"1,60","8,00"\n'
        'Total: conta,,,,,55,2.000,"2,75%",BRL,"1,45","80,00"\n'
    )
    assert (imported.impressions, imported.clicks, imported.cost, imported.days) == (
        2000,
        55,
        80,
        10,
    )
    assert {"barraca", "bota"} < set(imported.scenario.keyword_names)
