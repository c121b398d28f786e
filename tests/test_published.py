"""The script that sets `td` beside published results, and the published baselines in it."""

import importlib
import json
import runpy
import sys

import numpy as np
import pytest

from ads_gym.evaluation import Estimate
from tests.markets import ROOT, assert_near


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "baselines")
    return lambda name: importlib.import_module(f"benchmarks.{name}")


@pytest.fixture
def run(benchmark, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["published.py", *map(str, arguments)])
        runpy.run_path(str(ROOT / "baselines" / "published.py"), run_name="__main__")

    return run


def write_made_up_data(folder):
    rng = np.random.default_rng(0)

    def write(name, rows, separator=" ", header=""):
        (folder / name).parent.mkdir(exist_ok=True)
        np.savetxt(folder / name, rows, "%g", separator, header=header, comments="")

    for name in ("Caltech36", "Reed98"):
        write(f"matching/{name}.txt", 1 + np.argwhere(np.triu(np.ones((3, 3)))))
    auctions = rng.integers(2, size=3000), rng.integers(5, 90, 3000), rng.uniform(1, 9, 3000) / 1e3
    write("ipinyou/2997.test.theta.txt", np.column_stack(auctions))
    totals = {"clk_train": 5, "imp_train": 1000, "cost_train": 50_000}
    totals["price_counter_train"] = [10] * 100 + [0] * 201
    (folder / "ipinyou" / "2997.info.json").write_text(json.dumps(totals))
    for publisher in (1, 3):
        write(f"adx/pub{publisher}-sample.txt", rng.integers(1, 99, (800, 2)), ",")
        caps = "advertiser: 1 rho: 0.1\nadvertiser: 2 rho: 0.2\n"
        (folder / "adx" / f"pub{publisher}-ads.txt").write_text(caps)
    write("daily_traffic/totals.csv", [[1, 900, 9]], ",", "date,impressions,clicks")


@pytest.mark.slow
def test_every_benchmark_runs_on_made_up_data(run, tmp_path, capsys):
    write_made_up_data(tmp_path)
    run(tmp_path, "--quick")
    out, err = capsys.readouterr()
    assert out.count("| `td` |") == 5 and "nan" not in out
    assert err.count("another checksum") == 9


def test_a_missing_file_is_named_before_any_work(run, tmp_path):
    write_made_up_data(tmp_path)
    (tmp_path / "daily_traffic" / "totals.csv").unlink()
    with pytest.raises(SystemExit, match=r"totals\.csv is missing"):
        run(tmp_path)


def test_the_page_gives_the_checksums_that_the_script_expects(benchmark):
    page = (ROOT / "docs" / "appendix" / "data-sources.md").read_text(encoding="utf-8")
    for name in ("matching", "ipinyou", "adx", "daily_traffic"):
        for file, checksum in benchmark(name).CHECKSUMS.items():
            assert any(file in line and checksum in line for line in page.splitlines())


@pytest.mark.slow
def test_the_bidders_give_their_published_figures(benchmark, outside_data):
    ipinyou, folder = benchmark("ipinyou"), outside_data / "ipinyou"
    log = ipinyou.read_log(folder / "2997.test.theta.txt")
    totals = json.loads((folder / "2997.info.json").read_bytes())
    assert ipinyou.whole_log_figures(log, totals, 1969) == {
        "Mcpc": [14_752, 48, 307_751],
        "Lin": [32_208, 71, 203_610],
        "RLB": [39_680, 78, 304_375],
    }
    held_out, recent = log.episodes(52, 156), log.episodes(45, 52)
    won = ipinyou.wins(held_out, 1969, ipinyou.fitted_rlb(recent, 1969))
    assert held_out.predictions @ won / 130.736 == pytest.approx(0.981, abs=5e-4)
    assert ipinyou.hindsight(log.episodes(52, 156), 1969) == pytest.approx(130.736, abs=5e-4)


@pytest.mark.parametrize(("name", "published"), [("Ranking", 0.859), ("MinDegree", 0.879)])
@pytest.mark.slow
def test_the_matching_rules_give_their_published_ratios(name, published, benchmark, outside_data):
    matching, rng = benchmark("matching"), np.random.default_rng(0)
    graph, ratios = matching.read_graph(outside_data / "matching" / "Caltech36.txt"), []
    for arrivals in rng.integers(769, size=(30, 769)):
        size = matching.matching_size(graph, arrivals, matching.BASELINES[name](graph, rng))
        ratios.append(size / np.count_nonzero(matching.best_matching(graph, arrivals) >= 0))
    assert_near(Estimate.of(np.array(ratios)), published, 0.0005)


def test_the_even_spender_bids_what_would_spend_its_budget_on_the_training_log(benchmark):
    ipinyou = benchmark("ipinyou")
    log = ipinyou.Log(np.zeros(4), np.array([10, 20, 30, 40]), np.full(4, 0.5))
    bid = ipinyou.even_spender(log)
    # Winning the two cheapest of every four auctions costs 7.5 an auction.
    assert bid(0, 7500, 0.5) == bid(900, 750, 0.5) == 20 and bid(999, 26, 0.5) == np.inf


def test_the_sampled_matchings_are_best_ones_and_least_demand_spares_the_popular(benchmark):
    matching = benchmark("matching")
    graph = matching.sparse.csr_array(np.triu(np.ones((6, 6))))
    chances = matching.link_chances(graph, 20, np.random.default_rng(0))
    arrivals = np.random.default_rng(0).integers(6, size=(20, 6))
    sizes = [np.count_nonzero(matching.best_matching(graph, each) >= 0) for each in arrivals]
    assert chances.sum() == pytest.approx(np.mean(sizes)) and not np.tril(chances, -1).any()
    assert matching.least_demand(graph)(0, 0, np.array([5, 2, 4])) == 2
