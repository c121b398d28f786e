"""The answer that an import leads to."""

import json

import numpy as np
import pytest

from ads_gym import Scenario, describe_scenario, generate_scenario, offline_optimum, save_scenario
from ads_gym.scenario import Provenance


@pytest.fixture
def described(cli):
    def run(market):
        save_scenario(market, "m.toml")
        summary = json.loads(cli("describe", "--scenario", "m.toml", "--json")[1])
        return summary["campaigns"], cli("describe", "--scenario", "m.toml")[1]

    return run


def one_keyword(bids, budgets, **rest):
    """Ten sure clicks a cycle."""
    ctr = [[[1]] * len(bids)]
    return Scenario(query_rates=[1], ctr=ctr, bids=bids, budgets=budgets, cycle_length=10, **rest)


@pytest.mark.parametrize(
    ("bids", "budgets", "gains"),
    [
        ([1], [10], [0]),  # any price from 0 to 1 is a dual price here
        ([1], [9.75], [0.25]),
        ([1, 1], [4, 6], [0, 0]),
        ([2, 1], [8, 6], [0.5, 0]),
        ([2, 1], [0, 3], [1, 1]),
    ],
)
def test_one_more_unit_where_the_dual_price_misleads(described, bids, budgets, gains):
    campaigns, _ = described(one_keyword(bids, budgets))
    assert [each["one_more_earns"] for each in campaigns] == pytest.approx(gains)
    assert [each["binds"] for each in campaigns] == [gain > 0 for gain in gains]


@pytest.mark.parametrize("bidders", [1, 2, 4])
@pytest.mark.slow
def test_one_more_unit_a_day_is_the_rise_in_the_optimum(described, bidders):
    market = generate_scenario(keywords=12, clients=6, bidders=bidders, seed=bidders)
    if bidders == 2:  # some keywords with one bidder, and some with two
        ctr = market.pairs.ctr.copy()
        ctr[::4] = 0
        market = market.replace_pairs(ctr=ctr)
    campaigns, _ = described(market.replace(provenance=Provenance("EUR", 4)))
    before = offline_optimum(market).value
    for client, each in enumerate(campaigns):
        raised = market.budgets.copy()
        raised[client] += 1 / 4
        rise = 4 * (offline_optimum(market.replace(budgets=raised)).value - before)
        assert each["one_more_earns"] == pytest.approx(rise, abs=2e-6)
        assert each["budget"] == pytest.approx(4 * market.budgets[client])
    assert any(each["binds"] for each in campaigns)


@pytest.mark.slow
def test_a_market_too_large_to_solve_again_gets_a_bound(described):
    keywords = 16_000
    market = one_keyword([2, 1], [8, 20]).replace(
        query_rates=np.full(keywords, 1 / keywords),
        ctr=np.ones((keywords, 2, 1)),
        bids=[2, 1],
        keyword_names=None,
    )
    campaigns, text = described(market)
    assert [each["binds"] for each in campaigns] == [None, False]
    assert "at most 0.5000" in text


def test_python_gets_the_figures_as_named_fields():
    source = Provenance("EUR", cycles_per_day=2, logged_spend=[9, 5], assumed_budget=[8, None])
    market = one_keyword([2, 1], [8, 20], provenance=source, client_names=["Ann", "Bo"])
    description = describe_scenario(market)
    ann, bo = description.campaigns
    # Ann's budget buys four of the ten clicks, and each further one takes a click from Bo.
    assert description.revenue.optimum.value == pytest.approx(8 + 6)
    assert (ann.name, ann.budget, ann.budget_assumed, ann.logged_spend) == ("Ann", 16, True, 18)
    assert (ann.binds, bo.binds, bo.has_rivals) == (True, False, True)
    assert (ann.one_more_earns, bo.modelled_spend) == pytest.approx((0.5, 12))
    assert "'Ann' was assumed" in description.caveats[0] and description.clicks.optimum is None
    impressions = describe_scenario("paper-impressions")
    assert impressions.campaigns == () and impressions.clicks.optimum.value > 0


def test_findings_that_only_reflect_an_assumption_say_so(described):
    source = Provenance("EUR", 1, ["days"], [9, 20], [8, None], [1, None])
    market = one_keyword([2, 1], [8, 20], provenance=source, client_names=["Ann", "Bo"])
    _, text = described(market)
    assert "EUR a day" in text and "(assumed) 8.00" in text and "no competition" not in text
    for words in ("budget of 'Ann' was assumed", "bid of 'Ann'", "--days", "'Bo' was nearly spent"):
        assert words in text
    assert "(assumed)" not in described(market.replace(budgets=[9, 20]))[1]
    assert "no competition" in described(one_keyword([1], [5]))[1]
