"""Markets in which a click's value is not its charge."""

import pickle
import tomllib

import numpy as np
import pytest

from ads_gym import (
    InputError,
    Scenario,
    generate_scenario,
    load_scenario,
    misestimate_ctr,
    offline_optimum,
    save_scenario,
)
from ads_gym.scenario.derived import as_believed
from tests.markets import PAPER, ROOT

# A free click, and a click that was predicted but turned out to be worth nothing.
SMALL = Scenario(
    name="values",
    query_rates=[0.5, 0.25],
    ctr=[[[0.3], [0.2]], [[0], [0.4]]],
    bids=[[0, 2], [1, 3]],
    budgets=[2, 1],
    cycle_length=10,
    values=[[1 / 3, 0], [9, 1e-300]],
    estimated_values=[0.1, 1.234],
)


def with_random_values(market):
    draws = np.random.default_rng(0).lognormal(0, 20, (2, len(market.pairs.bids)))
    draws[:, :3] = 1.234, 0, 1e300
    return market.replace_pairs(values=draws[0], estimated_values=draws[1])


def test_values_are_kept_for_eligible_pairs():
    assert SMALL.pairs.values.tolist() == [1 / 3, 0, 1e-300]
    assert SMALL.values.tolist() == [[1 / 3, 0], [0, 1e-300]]
    assert SMALL.estimated_values.tolist() == [[0.1, 1.234], [0, 1.234]]
    assert PAPER.values is PAPER.estimated_values is PAPER.pairs.values is None
    assert pickle.loads(pickle.dumps(SMALL)) == SMALL


def test_replacing_one_table_keeps_the_values():
    assert SMALL.replace(bids=[1, 1]).values.tolist() == SMALL.values.tolist()
    assert SMALL.replace(values=[1, 2]) != SMALL != SMALL.replace(estimated_values=None)
    assert PAPER.replace(values=PAPER.bids).replace(values=None) == PAPER


def test_values_leave_the_revenue_model_alone():
    assert offline_optimum(with_random_values(PAPER), "revenue").value == pytest.approx(
        offline_optimum(PAPER).value
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": [1, -1]}, "values.*-1"),
        ({"values": [1, np.inf]}, "values.*inf"),
        ({"estimated_values": [1, np.nan]}, "estimated_values.*nan"),
        ({"values": [1, 2, 3]}, "values must have shape"),
        ({"values": None}, "estimated_values needs values"),
        ({"budgets": None, "requirements": [1, 1]}, "values needs bids and budgets"),
    ],
)
def test_bad_values_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        SMALL.replace(**changes)


def test_the_operator_believes_both_estimates():
    doubtful = misestimate_ctr(SMALL, 0.2)
    believed = as_believed(doubtful)
    assert believed.estimated_values is believed.estimated_ctr is None
    assert believed.values.tolist() == SMALL.estimated_values.tolist()
    assert believed.ctr.tolist() == doubtful.estimated_ctr.tolist()


@pytest.mark.parametrize("keywords", [5, 250], ids=["inline", "csv"])
def test_values_are_saved_to_full_precision(keywords, tmp_path):
    market = with_random_values(generate_scenario(keywords=keywords, clients=4))
    save_scenario(market, path := tmp_path / "market.toml")
    assert tomllib.loads(path.read_text())["format_version"] == 3
    assert load_scenario(path) == market


def test_the_stored_sample_loads():
    assert load_scenario(ROOT / "tests" / "data" / "format-3" / "values.toml") == SMALL


def test_an_older_files_own_column_called_value_is_still_passed_over(tmp_path):
    (tmp_path / "ads.csv").write_text("keyword,client,ctr,bid,value\nk,c,0.5,1,7\n")
    content = """
        cycle_length = 1
        keywords = [{ name = "k", rate = 1 }]
        clients = [{ name = "c", budget = 1 }]
        ads = "ads.csv"
    """
    (path := tmp_path / "market.toml").write_text("format_version = 1" + content)
    with pytest.warns(UserWarning, match="did not use.*'value'.*format_version = 3"):
        assert load_scenario(path).values is None
    path.write_text("format_version = 3" + content)
    assert load_scenario(path).values.tolist() == [[7]]


def test_the_generated_markets_never_change():
    assert load_scenario("bidding").fingerprint.startswith("2ef0d9085a7aecdc")
    assert load_scenario("display").fingerprint.startswith("0b0629884bddc109")


def test_bidding_is_spread_as_the_real_log_is(outside_data):
    def summary(prices, values):
        logs = np.log([prices[prices > 0], values[prices > 0]])
        return [*logs.mean(axis=1), *logs.std(axis=1), np.corrcoef(logs)[0, 1]]

    _, *real = np.loadtxt(outside_data / "ipinyou" / "2997.test.theta.txt").T
    pairs = load_scenario("bidding").pairs
    assert summary(pairs.bids, pairs.values) == pytest.approx(summary(*real), abs=0.05)


def test_bidding_has_free_auctions_and_a_budget_for_few_of_the_rest():
    market = load_scenario("bidding")
    prices, values = market.pairs.bids, market.pairs.values
    assert (market.money_unit, prices.min()) == (1, 0)
    assert np.ptp(np.log10(values[prices > 0] / prices[prices > 0])) > 2
    assert market.budgets[0] < 0.05 * market.cycle_length * market.query_rates @ prices
    assert market.drift.mean_factors(market.num_keywords) == pytest.approx(1)


def test_every_cap_of_display_binds():
    market = load_scenario("display")
    assert offline_optimum(market, "revenue").allocation == pytest.approx(market.budgets)
