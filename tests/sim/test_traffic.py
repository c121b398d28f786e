import numpy as np
import pytest
from scipy import stats

from ads_gym import generate_scenario
from tests.markets import BUSY_THEN_QUIET, LOGGED, PAPER, make, make_vec, one_client


def keywords_of(env, count, seed=0):
    env.reset(seed=seed)
    return env.unwrapped._simulator.keywords(0, 0, count)


def assert_follows(keywords, rates):
    chances = np.append(rates, 1 - rates.sum())
    counts = np.bincount(keywords, minlength=len(chances))
    assert stats.chisquare(counts, chances * len(keywords)).pvalue > 1e-4


def test_arrivals_follow_the_rates():
    market = generate_scenario(keywords=300)
    assert_follows(keywords_of(make(market), 2_000_000), market.query_rates)


def test_arrivals_follow_each_periods_rates():
    keywords = keywords_of(make(PAPER.replace(query_rates=BUSY_THEN_QUIET)), 400_000)
    for period, rates in enumerate(BUSY_THEN_QUIET):
        assert_follows(keywords.reshape(-1, 2, 10)[:, period].ravel(), rates)


def test_successive_arrivals_are_independent():
    keywords = keywords_of(make(), 500_000)
    assert (
        stats.chi2_contingency(stats.contingency.crosstab(keywords[:-1], keywords[1:]).count).pvalue
        > 1e-4
    )


def test_rates_of_zero_and_a_sum_of_one_are_exact():
    assert set(keywords_of(make(PAPER.replace(query_rates=[0.1, 0, 0.7, 0.2, 0])), 200_000)) == {
        0,
        2,
        3,
    }


@pytest.mark.slow
def test_clicks_and_budget_draws_have_the_right_means():
    env = make_vec(
        50_000, one_client(query_rates=[1], ctr=[[[0.3]]], budgets=[1.25], cycle_length=1)
    )
    env.reset(seed=0)
    info = env.step(np.ones((50_000, 1)))[4]
    assert set(info["budget"].ravel()) == {1, 2}
    assert stats.binomtest(int(info["clicks"].sum()), 50_000, 0.3).pvalue > 1e-4
    assert stats.binomtest(int((info["budget"] == 2).sum()), 50_000, 0.25).pvalue > 1e-4


def test_traffic_and_budgets_do_not_depend_on_actions():
    seen = []
    for weight in (1, -1):
        env = make()
        env.reset(seed=3)
        budgets = [env.step(np.full(10, weight))[4]["budget"] for _ in range(50)]
        seen.append((np.array(budgets).tolist(), env.unwrapped.query_counts().tolist()))
    assert seen[0] == seen[1]


def test_clicks_line_up_again_after_different_actions():
    clicks = []
    for first in (1, -1):
        env = make()
        env.reset(seed=3)
        env.step(np.full(10, first))
        clicks.append([env.step(np.ones(10))[4]["clicks"].tolist() for _ in range(20)])
    assert clicks[0] == clicks[1]


@pytest.mark.parametrize("steps", [2, 5, 20])
def test_splitting_a_cycle_into_steps_changes_no_total(steps):
    whole, split = make(), make(steps_per_cycle=steps)
    whole.reset(seed=0), split.reset(seed=0)
    for weights in np.random.default_rng(0).random((30, 10)):
        _, reward, _, _, info = whole.step(weights)
        parts = [split.step(weights) for _ in range(steps)]
        assert sum(part[1] for part in parts) == pytest.approx(reward)
        assert (sum(part[4]["billed"] for part in parts) == info["billed"]).all()
        assert (parts[-1][4]["queues"] == info["queues"]).all()


def test_a_log_is_replayed_in_order_and_wraps():
    log = np.where(LOGGED.query_log < 0, 5, LOGGED.query_log)
    assert keywords_of(make(LOGGED), 3 * len(log)).tolist() == log.tolist() * 3


def test_shuffling_permutes_the_log_anew_for_each_seed_and_lap():
    env, size = make(LOGGED, traffic="shuffle"), len(LOGGED.query_log)
    laps = np.vstack([keywords_of(env, 2 * size, seed).reshape(2, size) for seed in (0, 1)])
    assert (np.sort(laps) == np.sort(keywords_of(make(LOGGED), size))).all()
    assert len(np.unique(laps, axis=0)) == 4


def test_shuffles_are_uniform():
    env = make(PAPER.replace(query_log=[0, 1, 2, 3]), traffic="shuffle")
    _, counts = np.unique(keywords_of(env, 4 * 24_000).reshape(-1, 4), axis=0, return_counts=True)
    assert len(counts) == 24
    assert stats.chisquare(counts).pvalue > 1e-4
