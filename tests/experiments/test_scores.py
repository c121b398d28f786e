"""Summary scores, and intervals that cover runs as well as traffic."""

import json

import numpy as np
import pytest

from ads_gym import InputError
from ads_gym.benchmark.board import Leaderboard
from ads_gym.benchmark.scores import Score
from ads_gym.benchmark.standings import Standing
from ads_gym.scoring.statistics import over_runs


def row(problem, agent, regrets, floor=None, told=""):
    regret = over_runs(np.atleast_2d(regrets))
    return Standing(problem, agent, False, {}, regret, regret, floor, "consistent", told=told)


REFERENCES = [
    row("shock", "max-weight", [3, 5], floor=1),
    row("surge", "max-weight", [1, 3], floor=1.28),
    row("pacing", "max-weight", [9, 11]),
]


def test_a_score_is_the_geometric_mean_of_regrets_over_max_weights():
    mine = [row("shock", "a", [1, 1]), row("surge", "a", [2, 2]), row("pacing", "a", [5, 5])]
    board = Leaderboard(REFERENCES + mine, {})
    moving, overall = board.score("a", "moving"), board.score("a")
    assert (moving.value, moving.floor) == pytest.approx((0.5, 0.4))
    assert (overall.value, overall.floor) == (pytest.approx(0.5), None)
    assert board.score("max-weight").interval == pytest.approx((1, 1))
    assert "| moving " in board.summary() and "pacing, 1 of 2" in board.summary()
    with pytest.raises(InputError, match="track"):
        board.score("a", "steady")


@pytest.mark.parametrize("regret_there", [0.1, 2, 50])
def test_skipping_a_problem_cannot_help(regret_there):
    rest = [*REFERENCES, row("shock", "a", [1, 1]), row("pacing", "a", [5, 5])]
    whole = Leaderboard([*rest, row("surge", "a", [regret_there] * 2)], {})
    assert whole.score("a").value > 0
    below_zero = Leaderboard([*rest, row("surge", "a", [-regret_there] * 2)], {})
    for board in (Leaderboard(rest, {}), Leaderboard(rest, {("surge", "a"): "no"}), below_zero):
        for track in (None, "moving"):
            assert (board.score("a", track).value, board.score("a", track).skipped) == (
                None,
                ("surge",),
            )
        assert board.score("a", "pacing") == whole.score("a", "pacing")
        assert "(0.25 on 1 of 2)" in board.summary()


def test_a_row_with_fewer_episodes_is_set_against_the_same_episodes():
    board = Leaderboard([row("shock", "max-weight", [2, 4, 90]), row("shock", "a", [1, 2])], {})
    assert board.score("a").interval == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize(("run_sd", "traffic_sd"), [(0.05, 0), (0, 0.2), (0.03, 0.2)])
@pytest.mark.slow
def test_intervals_cover_the_truth_whichever_luck_matters(run_sd, traffic_sd):
    """The two problems share all their luck, so taking them for independent covers too seldom."""
    rng, trials, rows_covered, scores_covered = np.random.default_rng(0), 400, 0, 0
    for _ in range(trials):
        runs, traffic = rng.normal(0, run_sd, (3, 1)), rng.normal(0, traffic_sd, 32)
        mine, theirs = 1 + runs + traffic, 2 + traffic + rng.normal(0, 1e-3, 32)
        rows = [row(name, "max-weight", theirs) for name in ("shock", "surge")]
        rows += [row(name, "a", mine) for name in ("shock", "surge")]
        low, high = rows[-1].regret.interval()
        rows_covered += low < 1 < high
        low, high = Leaderboard(rows, {}).score("a").interval
        scores_covered += low < 0.5 < high
    error = np.sqrt(0.95 * 0.05 / trials)
    for covered in (rows_covered, scores_covered):
        assert 0.95 - 2.5 * error < covered / trials < 0.999


def test_a_row_of_several_runs_is_stored_whole():
    original = row("shock", "a", [[1, 2, 4], [2, 2, 7]])
    reopened = Standing.from_stored(json.loads(json.dumps(original.to_stored())))
    assert reopened == original and reopened.runs == 2
    assert reopened.regret.interval() == original.regret.interval()


def test_the_summary_says_all_that_an_agent_was_told_anywhere():
    mine = [
        row("shock", "a", [[1, 2], [2, 3]], told="trained: 5 steps; a | hint"),
        row("surge", "a", [1, 2], told="trained: 9 steps"),
        row("pacing", "a", [1, 2], told="nothing"),
    ]
    summary = Leaderboard(REFERENCES + mine, {}).summary()
    assert r"| trained: 5 steps or 9 steps; a \| hint; 2 runs |" in summary


def test_runs_whose_luck_cancels_across_problems_do_not_give_a_narrow_interval():
    runs = np.array([[0.9] * 2, [1.0] * 2, [1.1] * 2])
    rows = [row(name, "max-weight", [2, 2]) for name in ("shock", "surge")]
    board = Leaderboard([*rows, row("shock", "a", runs), row("surge", "a", runs[::-1])], {})
    assert board.score("a").interval[1] > 0.55


def test_a_scores_floor_is_rounded_down_so_that_it_stays_a_lower_bound():
    assert str(Score(1.0, (0.9, 1.1), 0.6597, ("paper",), ())).endswith("the floor is 0.659")
