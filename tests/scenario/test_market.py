import pickle

import numpy as np
import pytest

from ads_gym import (
    InputError,
    Scenario,
    ShortTermType,
    TooLargeError,
    generate_scenario,
    load_scenario,
    misestimate_ctr,
    offline_optimum,
)
from tests.markets import PAPER, one_client


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ctr": [[0.5]]}, r"ctr must have shape.*\(1, 1\)"),
        ({"ctr": [[[0.5], [0.5, 0.1]]]}, "ctr must be a rectangular"),
        ({"ctr": [[[1.5]]]}, r"ctr\[0, 0, 0\].*1.5"),
        ({"ctr": [[[np.nan]]]}, r"ctr\[0, 0, 0\].*nan"),
        ({"bids": [-2]}, r"bids\[0\].*-2"),
        ({"bids": [1, 2]}, r"bids must have shape.*\(2,\)"),
        ({"bids": None}, "needs bids"),
        ({"bids": [1e30]}, "bids holds 1e.30"),
        ({"budgets": [np.inf]}, r"budgets\[0\].*inf"),
        ({"budgets": [1, 1]}, r"budgets must have shape.*\(2,\)"),
        ({"budgets": None}, "budgets or requirements"),
        ({"query_rates": [0.6, 0.6], "ctr": [[[0.5]]] * 2}, "query_rates sum to 1.2"),
        ({"query_rates": [0.1, 0.1]}, r"query_rates must have shape.*\(2,\)"),
        ({"query_rates": [[0.1]] * 3}, "3 periods.*cycle_length 2"),
        ({"query_rates": None}, "query_rates or a query_log"),
        ({"query_log": [0, 0]}, "differ from the shares in query_log"),
        ({"query_log": [0, 1], "query_rates": None}, r"query_log\[1\].*1"),
        ({"cycle_length": 2.5}, "cycle_length.*2.5"),
        ({"queries_per_arrival": 0}, "queries_per_arrival.*0"),
        ({"money_unit": 0.3}, "money_unit 0.3 does not divide the bid 2"),
        (
            {"ctr": [[[0.5, 0]]], "estimated_ctr": [[[0.5, 0.1]]]},
            r"estimated_ctr\[0, 0, 1\] is 0.1",
        ),
        ({"client_names": ["a", "b"]}, "client_names must list 1"),
        ({"short_term": [ShortTermType(1, (0.5, 0.5))]}, "short_term must name distinct clients"),
    ],
)
def test_bad_fields_are_named_with_their_value(changes, message):
    with pytest.raises(InputError, match=message):
        one_client(**changes)


def test_sizes_past_the_limits_are_refused_before_anything_is_built():
    with pytest.raises(TooLargeError, match="10,000,000,000 keywords"):
        generate_scenario(keywords=10**10)
    with pytest.raises(TooLargeError, match="65 page slots"):
        one_client(ctr=np.ones((1, 1, 65)))


@pytest.mark.parametrize(
    ("bid", "unit", "kept"),
    [(3, 1, 3), (0.3, 0.1, 0.3), (1.15, 0.01, 1.15), (1 / 3, 1e-6, 0.333333)],
)
def test_the_money_unit_is_the_largest_that_divides_the_bids(bid, unit, kept):
    market = one_client(bids=[bid])
    assert (market.money_unit, market.bids[0, 0]) == (unit, kept)


def test_a_scenario_cannot_be_changed_even_after_pickling():
    budgets = np.array([1.0])
    market = pickle.loads(pickle.dumps(one_client(budgets=budgets)))
    budgets[0] = 5
    assert market == one_client()
    with pytest.raises(AttributeError, match="immutable"):
        market.cycle_length = 3
    for array in (market.budgets, market.pairs.ctr, market.query_rates, market.ctr):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_replace_changes_one_field_and_suggests_for_a_typo():
    assert (
        PAPER.replace(cycle_length=40).replace(cycle_length=20)
        == PAPER
        != PAPER.replace(cycle_length=40)
    )
    with pytest.raises(InputError, match="did you mean 'budgets'"):
        PAPER.replace(budget=[1])


def test_sparse_rows_in_any_order_equal_the_dense_table():
    rows = {key: value[::-1] for key, value in PAPER.pairs._asdict().items() if value is not None}
    rest = {"query_rates": PAPER.query_rates, "budgets": PAPER.budgets, "cycle_length": 20}
    assert Scenario.from_pairs(**rows, **rest) == PAPER
    assert len(PAPER.pairs.bids) == 21
    with pytest.raises(InputError, match="paired twice"):
        Scenario.from_pairs(**{key: value[[0, 0]] for key, value in rows.items()}, **rest)


@pytest.mark.slow
def test_generated_markets_are_seeded_and_realistic():
    market = generate_scenario(keywords=200, clients=40, seed=1)
    assert (
        market
        == generate_scenario(keywords=200, clients=40, seed=1)
        != generate_scenario(keywords=200, clients=40)
    )
    assert market.query_rates[:20].sum() > market.query_rates[20:].sum()
    assert (np.diff(market.pairs.ctr.mean(axis=0)) < 0).all()
    assert 10 <= (offline_optimum(market).prices > 0).sum() <= 30


def test_daily_has_a_day_of_hours():
    daily = load_scenario("daily")
    hourly = daily.period_rates.sum(axis=1)
    assert (len(hourly), daily.cycle_length) == (24, 1440)
    assert hourly.max() > 2 * hourly.min()
    assert daily.pairs.ctr.mean() < 0.1


@pytest.mark.parametrize("unfavourable", [False, True])
def test_estimates_stay_within_the_error(unfavourable):
    pairs = misestimate_ctr(PAPER, 0.3, unfavourable=unfavourable).pairs
    errors = pairs.estimated_ctr / pairs.ctr - 1
    assert np.abs(errors).max() <= 0.3 + 1e-12
    assert errors.min() < -0.2 and errors.max() > 0.2
    assert (pairs.ctr == PAPER.pairs.ctr).all()
