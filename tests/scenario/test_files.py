import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ads_gym import InputError, generate_scenario, load_scenario, misestimate_ctr, save_scenario
from tests.markets import AWKWARD_NAMES, EVERY_OPTION, PAPER, SHORT_TERM, make, one_client

BY_HAND = """
format_version = 1
cycle_length = 10
keywords = [{ name = "shoes", rate = 0.5 }, { name = "bikes", rate = [0.1, 0.3] }]
clients = [{ name = "Ann", budget = 2, bid = 0.5 }, { name = "Bo", budget = 1.5 }]
ads = [
    { keyword = "shoes", client = "Ann", ctr = [0.2, 0.1] },
    { keyword = "bikes", client = "Bo", ctr = 0.3, bid = 1.25 },
]
"""
LARGE = generate_scenario(keywords=250, clients=210, bidders=2)
MARKETS = [
    *dict.fromkeys(arguments["scenario"] for _, arguments in EVERY_OPTION.values()),
    *map(load_scenario, ("single", "paper-impressions", "daily")),
    one_client(ctr=[[[0, 0]]], money_unit=0.5),
    misestimate_ctr(LARGE, 0.2).replace(short_term=SHORT_TERM, query_log=np.arange(-1, 250)),
    LARGE.replace(query_rates=np.outer([1, 0.5], LARGE.query_rates), requirements=LARGE.budgets),
]


@pytest.mark.parametrize("market", MARKETS)
def test_saving_and_loading_keeps_everything(market, tmp_path):
    save_scenario(market, tmp_path / "market.toml")
    loaded = load_scenario(tmp_path / "market.toml")
    assert (loaded, loaded.name) == (market, market.name)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.lists(st.text(min_size=1).filter(str.strip), max_size=5), st.booleans())
def test_any_name_stays_text(tmp_path_factory, names, large):
    base, path = LARGE if large else PAPER, tmp_path_factory.mktemp("names") / "market.toml"
    names = list(
        dict.fromkeys([*names, *AWKWARD_NAMES, "'=1", "Total", "--", " 1,234 ", *base.client_names])
    )
    market = base.replace(client_names=names[: base.num_clients])
    save_scenario(market, path)
    assert load_scenario(path) == market
    for table in path.parent.glob("*.csv"):
        with table.open(encoding="utf-8-sig", newline="") as file:
            assert not any(
                cell.startswith(("=", "+", "@")) for row in csv.reader(file) for cell in row
            )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_written_by_hand_works_as_a_path(tmp_path, encoding):
    path = tmp_path / "shop.toml"
    path.write_text(BY_HAND, encoding)
    market = make(str(path)).unwrapped.scenario
    assert market.name == "shop"
    assert market.period_rates.tolist() == [[0.5, 0.1], [0.5, 0.3]]
    assert market.ctr.tolist() == [[[0.2, 0.1], [0, 0]], [[0, 0], [0.3, 0]]]
    assert market.bids.tolist() == [[0.5, 0], [0, 1.25]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cycle_length", "cycle_lenght", "unknown key 'cycle_lenght'; did you mean 'cycle_length'"),
        (
            "budget = 1.5",
            "budgett = 1.5",
            "clients entry 2: unknown key 'budgett'; did you mean 'budget'",
        ),
        ("budget = 1.5", "budget = -1", "clients entry 2: budget.*-1"),
        ("budget = 1.5", 'budget = "1.5"', "clients entry 2: budget.*'1.5'"),
        (", budget = 1.5", "", "clients entry 2 lacks its budget"),
        (", bid = 1.25", "", "ads entry 2 lacks its bid"),
        ("[0.2, 0.1]", "[0.2, 7]", "ads entry 1, ctr: entry 2.*7"),
        (
            'client = "Bo"',
            'client = "Bob"',
            "ads entry 2 names the client 'Bob'.*did you mean 'Bo'",
        ),
        ("rate = 0.5", "rate = 0.9", "query_rates sum to 1.2"),
        ("format_version = 1", "format_version = 5", "format_version 5.*upgrade"),
        ("format_version = 1", "", "'format_version' is missing"),
        ("= 10", "= = 10", "not valid TOML.*line 3"),
    ],
)
def test_mistakes_name_the_file_and_the_key(tmp_path, old, new, message):
    path = tmp_path / "shop.toml"
    path.write_text(BY_HAND.replace(old, new))
    with pytest.raises(InputError, match=f"shop.toml.*{message}"):
        load_scenario(path)


def test_a_side_table_may_be_saved_by_a_european_spreadsheet(tmp_path):
    (tmp_path / "shop.toml").write_text(BY_HAND[: BY_HAND.index("ads =")] + 'ads = "ads.csv"')
    table = "Keyword;Client;Bid;CTR_1;CTR_2\nshoes;Ann;;20%;0,1\nbikes;Bo;1,25;0,3;\n"
    (tmp_path / "ads.csv").write_text(table)
    (tmp_path / "inline.toml").write_text(BY_HAND)
    assert load_scenario(tmp_path / "shop.toml") == load_scenario(tmp_path / "inline.toml")
    (tmp_path / "ads.csv").write_text(table.replace("Bid", "Bidd"))
    with pytest.raises(InputError, match="unknown column 'bidd'; did you mean 'bid'"):
        load_scenario(tmp_path / "shop.toml")


def test_a_save_that_fails_leaves_the_old_market_whole(tmp_path, monkeypatch):
    path, replace = tmp_path / "market.toml", Path.replace
    save_scenario(LARGE, path)

    def fail_on_the_toml(draft, target):
        if target.suffix == ".toml":
            raise OSError("disk full")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", fail_on_the_toml)
    with pytest.raises(OSError, match="disk full"):
        save_scenario(LARGE.replace(budgets=LARGE.budgets * 2), path)
    assert load_scenario(path) == LARGE
    assert not list(tmp_path.glob(".*"))
