import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import ads_gym
from ads_gym import InputError, evaluate
from ads_gym.agents import Greedy, MaxWeight, Random
from ads_gym.evaluation import Estimate
from tests.markets import make, make_vec


def test_an_episode_is_the_same_in_every_kind_of_env():
    same_step = {"autoreset_mode": AutoresetMode.SAME_STEP}
    envs = [
        make(cycles=30),
        make_vec(2, cycles=30),
        make_vec(8, cycles=30),
        make_vec(3, cycles=30, vectorization_mode="sync"),
        make_vec(3, cycles=30, vectorization_mode="sync", vector_kwargs=same_step),
    ]
    reports = [
        evaluate(MaxWeight(env), env, episodes=5, warmup=3, hindsight=index < 4)
        for index, env in enumerate(envs)
    ]
    assert len(set(reports[0].reward.samples)) == 5
    for report in reports[1:]:
        for name, estimate in report.estimates().items():
            assert estimate.samples == pytest.approx(getattr(reports[0], name).samples)
    with pytest.raises(InputError, match="hindsight needs next-step autoreset"):
        evaluate(MaxWeight(envs[4]), envs[4], hindsight=True)


def test_figures_fit_together():
    env = make_vec(8, cycles=50, steps_per_cycle=4, overdraft_penalty=0.05)
    report = evaluate(MaxWeight(env), env, warmup=10)
    assert report.reward.mean == pytest.approx(report.revenue.mean - 0.05 * report.overdraft.mean)
    assert report.regret.mean == pytest.approx(report.gap.mean + 0.05 * report.overdraft.mean)
    assert report.overdraft_path[10:].mean() == pytest.approx(report.overdraft.mean)
    assert all(word in str(report) for word in ("revenue", "overdraft", "reward", "gap", "regret"))


def test_wrappers_are_stepped():
    env = make(cycles=50)
    plain = evaluate(Greedy(env), make(cycles=20), episodes=3)
    wrapped = gym.wrappers.TransformReward(
        gym.wrappers.TimeLimit(env, 20), lambda reward: 2 * reward
    )
    report = evaluate(Greedy(env), wrapped, episodes=3)
    assert (report.cycles, report.revenue) == (20, plain.revenue)
    assert (report.reward, report.regret) == (plain.reward, plain.regret)


def test_seeds_repeat_and_neighbours_share_no_episode():
    env = make_vec(16, cycles=30)
    agent = Random(env)
    first, again = (evaluate(agent, env, seed=0).reward.samples for _ in range(2))
    assert first == again
    first, second = (evaluate(Greedy(env), env, seed=seed).reward.samples for seed in (0, 1))
    assert not set(first) & set(second)


def test_intervals_cover_the_truth_as_often_as_they_say():
    samples = np.random.default_rng(0).normal(size=(2000, 4))
    covered = np.mean(
        [low < 0 < high for low, high in (Estimate.of(row).interval() for row in samples)]
    )
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 2000)


def test_paired_differences_are_sharper_and_need_the_same_traffic():
    env = make_vec(32, cycles=300)
    first, second = (evaluate(MaxWeight(env, epsilon), env) for epsilon in (0.03, 0.035))
    assert first.minus(second)["reward"].stderr < first.reward.stderr / 2
    with pytest.raises(InputError, match="same seed"):
        first.minus(evaluate(Greedy(env), env, seed=1))


def test_hindsight_bounds_hard_budget_revenue():
    env = make_vec(16, budget_rule="hard", cycles=50)
    report = evaluate(Greedy(env), env, hindsight=True)
    assert len(set(report.hindsight.samples)) == 16
    assert 0.5 < report.ratio.mean < 1


@pytest.mark.slow
def test_the_tuner_follows_the_penalty():
    tuned = ads_gym.tune_epsilon(make())
    assert 0.025 <= tuned <= 0.04
    assert ads_gym.tune_epsilon(make(overdraft_penalty=0.1)) > 2 * tuned


@pytest.mark.parametrize(
    ("agent", "options", "message"),
    [
        (Greedy(make()), {"warmup": 1000}, "warmup must be below the env's 1000 cycles"),
        (Greedy(make()), {"episodes": 0}, "episodes.*0"),
        (Greedy(make()), {"seed": -1}, "seed.*-1"),
        (Greedy(make("single")), {}, "built for an env with other observations"),
        ("greedy", {}, "predict method"),
    ],
)
def test_bad_requests_are_refused(agent, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(agent, make(), **options)
