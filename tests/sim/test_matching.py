import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from ads_gym import Scenario
from ads_gym.sim.matcher import Matcher
from tests.markets import PAPER, assert_same, make, random_market


@pytest.mark.slow
@pytest.mark.parametrize("slots", range(1, 9))
@given(
    seed=st.integers(0, 2**32),
    clients=st.integers(1, 12),
    coarse=st.booleans(),
    bonus=st.booleans(),
)
def test_matching_is_as_good_as_scipys(slots, seed, clients, coarse, bonus):
    rng = np.random.default_rng(seed)
    market = random_market(rng, clients=clients, slots=slots)
    offers = rng.uniform(-0.5, 1, (10, clients))
    if coarse:  # full of ties
        market, offers = market.replace(ctr=np.round(market.ctr * 2) / 2), np.round(offers * 2) / 2
    keywords = rng.integers(market.num_keywords, size=10)
    pages = Matcher(market, impressions=bonus).clients(offers, keywords)
    for page, keyword, offer in zip(pages, keywords, offers[:, :, None], strict=True):
        ctr = market.ctr[keyword]
        gains = (ctr + offer) * (ctr > 0) if bonus else ctr * market.bids[keyword][:, None] * offer
        best = np.maximum(gains, 0)[
            linear_sum_assignment(np.maximum(gains, 0), maximize=True)
        ].sum()
        filled = np.flatnonzero(page < clients)
        assert len(set(page[filled])) == len(filled)
        assert (gains[page[filled], filled] > 0).all()
        assert gains[page[filled], filled].sum() == pytest.approx(best, abs=1e-12)


def test_one_slot_ties_go_to_the_lowest_client():
    market = Scenario(
        query_rates=[1], ctr=np.ones((1, 4, 1)), bids=[1, 2, 2, 2], budgets=[1] * 4, cycle_length=1
    )
    assert Matcher(market).clients([[1, 1, 1, 1], [1, 0, 1, 1]], [0, 0]).tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("offers", "keywords"),
    [(np.ones((1, 9)), [0]), (np.ones((1, 10)), [6]), (np.full((1, 10), np.nan), [0])],
)
def test_matcher_refuses_what_the_kernel_cannot_check(offers, keywords):
    with pytest.raises(ValueError, match="expected"):
        Matcher(PAPER).pairs(offers, keywords)


@pytest.mark.parametrize("slots", [1, 2, 3])
def test_only_the_ratios_of_weights_matter_however_small_they_are(slots):
    """5e-324 x 0.3 rounds to 0, which would show a client for its richer keywords alone."""
    market = random_market(np.random.default_rng(slots), clients=4, slots=slots, most_bid=1)
    weights, keywords = np.array([1, 4, 2, 3]) / 4, np.arange(market.num_keywords)
    steps, pages = [], []
    for scaled in (weights, weights * 4 * 5e-324):
        env = make(market)
        env.reset(seed=0)
        steps.append([env.step(scaled) for _ in range(20)])
        pages.append(Matcher(market).pairs(np.tile(scaled, (len(keywords), 1)), keywords))
    assert_same(*steps)
    assert_same(*pages)
