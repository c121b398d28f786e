"""Scores with control variates: the same means, less noise, and no gain from the queues."""

import json

import gymnasium as gym
import numpy as np
import pytest

import ads_gym
from ads_gym import Drift, Entry, Scenario, check, evaluate, leaderboard
from ads_gym.agents import Adaptive, DualDescent, Greedy, MaxWeight, PlaceHolder, load_agent
from ads_gym.evaluation import Estimate, check_figures, evaluate_exactly
from ads_gym.theory import regret_floor
from tests.markets import BOTH, EVERY_OPTION, IMPRESSIONS, PAPER, assert_near, make, make_vec


def both_ways(agent, env, **arguments):
    return [evaluate(agent, env, **arguments, control_variates=flag) for flag in (False, True)]


def assert_same_mean(plain, sharp):
    """Paired, but for the change in the queues, which only the plain mean counts."""
    luck = np.subtract(sharp.regret.samples, plain.regret.samples)
    luck -= sharp.carried_over.samples
    assert_near(Estimate.of(luck), 0, own_error=1e-12)
    assert sharp.overdraft == plain.overdraft


@pytest.mark.parametrize("name", EVERY_OPTION)
@pytest.mark.slow
def test_the_mean_is_the_plain_one_under_every_rule(name):
    env_id, arguments = EVERY_OPTION[name]
    cycles = 6 if arguments.get("action_mode") else 40
    env = gym.make_vec(env_id, 256, **arguments | {"cycles": cycles})
    for agent in ("random", "greedy"):
        assert_same_mean(*both_ways(load_agent(agent, env), env, warmup=2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (Adaptive, {}),
        (Adaptive, {"scenario": PAPER.replace(drift=Drift([1, 0.8], regimes=[1.3, 0.6]))}),
        (Adaptive, {"scenario": BOTH, "env_id": IMPRESSIONS}),
        (
            DualDescent,
            {
                "scenario": PAPER.replace(drift=Drift([1, 0.7], noise=0.14)),
                "budget_rule": "hard",
                "steps_per_cycle": 2,
            },
        ),
    ],
)
def test_an_agent_with_memory_has_the_same_mean_and_less_noise(kind, settings):
    env = make_vec(256, cycles=200, **settings)
    plain, sharp = both_ways(kind(env), env, warmup=50)
    assert_same_mean(plain, sharp)
    assert sharp.regret.stderr < plain.regret.stderr / 1.3


def test_every_kind_of_env_gives_the_same_estimate():
    market = PAPER.replace(drift=Drift(regimes=[1.3, 0.7], noise=0.02))
    agent, settings = MaxWeight(make(market)), {"scenario": market, "cycles": 20}
    envs = (
        make(**settings),
        make_vec(2, **settings),
        make_vec(3, **settings, vectorization_mode="sync"),
    )
    first, *others = (evaluate(agent, env, episodes=5, control_variates=True) for env in envs)
    for other in others:
        assert other.regret.samples == pytest.approx(first.regret.samples)
    assert evaluate(agent, envs[1], episodes=5).regret != first.regret


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "epsilon"), [("single", 0.25), ("duo", 0.1)])
def test_intervals_cover_the_exact_regret_as_often_as_they_say(scenario, epsilon):
    groups, size = 400, 16
    env = make_vec(groups * size, scenario, cycles=300)
    agent = MaxWeight(env, epsilon)
    exact, report = evaluate_exactly(agent, env), both_ways(agent, env, warmup=100)[1]
    assert_near(report.regret, exact.regret)
    assert_near(report.gap, exact.gap)
    intervals = [
        Estimate.of(samples).interval() for samples in np.reshape(report.regret.samples, (-1, size))
    ]
    covered = np.mean([low < exact.regret < high for low, high in intervals])
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / groups)


@pytest.mark.slow
def test_an_honest_agent_loses_nothing_to_the_rule_on_queues():
    """With few episodes the queues often change in its favour by chance."""
    env = make_vec(8, "duo", cycles=60)
    agent = MaxWeight(env, 0.1)
    exact = evaluate_exactly(agent, env).regret
    means = [
        evaluate(agent, env, warmup=40, seed=seed, control_variates=True).regret.mean
        for seed in range(150)
    ]
    assert_near(Estimate.of(np.array(means)), exact)


class ByTheClock:
    """An honest rule, but with the offers of `push` for one stretch of the episode.

    Where `push` is NaN the rule's own offer stands. It never sees the queues of `ignored` clients.
    """

    def __init__(self, honest, start, stop, push, ignored=False):
        self.honest, self.stretch, self.push, self.steps = honest, range(start, stop), push, 0
        self.ignored = ignored

    def predict(self, observations):
        offers = self.honest.offers(np.where(self.ignored, 0, np.atleast_2d(observations)))
        if self.steps in self.stretch:
            offers = np.where(np.isnan(self.push), offers, self.push)
        self.steps += 1
        return self.honest.actions_for(observations, offers)


def hoarder(env, warmup):
    """It runs up overdraft for the client with money to spare, until it is measured."""
    honest, second = load_agent("exact-best", env), np.array([False, True])
    return ByTheClock(honest, max(warmup - 300, 0), warmup - 3, 2.0 * second - 1, second)


@pytest.mark.slow
def test_overdraft_from_the_warm_up_earns_nothing():
    env, floor = make_vec(256, "duo", cycles=300), regret_floor("duo")
    agent = Entry(hoarder(env, 200), batches=True)
    plain, ranked = both_ways(agent, env, warmup=200)
    assert plain.regret.interval()[1] < floor < ranked.regret.interval()[0]
    assert "plain mean counts that" in plain.notes[0] and "not counted" in ranked.notes[0]
    for result in (check(agent, env, warmup=200), check(agent, env, report=plain)):
        assert result.verdict == "not applicable" and "drains" in result.reason
        assert result.regret.mean > floor - 4 * result.regret.stderr


@pytest.mark.slow
def test_the_leaderboard_ranks_a_hoarder_below_the_honest_rule():
    own = {"hoarder": lambda env: hoarder(env, 1000)}
    honest, hoarding = leaderboard(own, agents=["exact-best"], scenarios=["duo"]).standings[1:]
    assert hoarding.floor < honest.regret.mean < hoarding.regret.mean
    assert hoarding.verdict == "not applicable"


def test_impressions_that_are_left_owing_earn_nothing():
    env = make_vec(64, "paper-impressions", IMPRESSIONS, cycles=60, credit_penalty=1e-6)
    defaulter = Entry(ByTheClock(PlaceHolder(env), 30, 60, np.zeros(10)), batches=True)
    plain, ranked = both_ways(defaulter, env, warmup=20)
    assert plain.regret.interval()[1] < 0 < ranked.regret.interval()[0]


def test_credit_from_the_warm_up_earns_nothing():
    env = make_vec(64, "duo", cycles=150, budget_rule="underdraft", credit_limits=300)
    saver = Entry(ByTheClock(Greedy(env), 0, 100, np.zeros(2)), batches=True)
    plain, ranked = both_ways(saver, env, warmup=100)
    assert plain.regret.interval()[1] < 0 < ranked.regret.mean


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["single", "duo", "paper"])
def test_no_policy_that_reads_the_clock_is_ranked_below_the_floor(scenario):
    """A seeded search that keeps what gains, over hoarding, draining and sprints at the end."""
    cycles, warmup, rng = 250, 150, np.random.default_rng(0)
    env, floor = make_vec(64, scenario, cycles=cycles), regret_floor(scenario)
    honest = load_agent("pretrained" if scenario == "paper" else "exact-best", env)
    clients = env.scenario.num_clients

    def score(plan, seed, control_variates=True):
        entry = Entry(ByTheClock(honest, *plan), batches=True, memory=True)
        options = {"warmup": warmup, "seed": seed, "control_variates": control_variates}
        return evaluate(entry, env, **options).regret

    def random_plan():
        stop = rng.choice([warmup - 3, warmup, warmup + 20, cycles])
        push = rng.choice([np.nan, 1.0, -1.0], clients)
        ignored = (push == 1) & (rng.random() < 0.7)
        return stop - rng.choice([2, 10, 40, 150]), stop, push, ignored

    plans = [random_plan() for _ in range(40)]
    for plan in sorted(plans, key=lambda plan: score(plan, 0).mean)[:3]:
        assert score(plan, 1).interval(0.999)[1] > floor
    if scenario == "duo":  # the search is strong enough to game the plain mean
        assert any(score(plan, 0, False).interval(0.999)[1] < floor for plan in plans)


@pytest.mark.slow
def test_a_rare_click_that_was_never_seen_is_no_violation():
    market = Scenario(
        query_rates=[0.7, 1e-5],
        ctr=[[[1.0]], [[1.0]]],
        bids=[[1], [500]],
        budgets=[1],
        cycle_length=1,
    )
    env = make_vec(16, market)
    assert "violated" not in {check(Adaptive(env), env, seed=seed).verdict for seed in range(5)}


@pytest.mark.parametrize(
    ("settings", "gap", "overdraft", "verdict", "reason"),
    [
        ({"budget_rule": "hard"}, 0, 1000, "violated", "hard budgets allow no overdraft"),
        ({}, 0.5, Estimate(0.01, np.nan), "not applicable", "no error for the overdraft"),
        ({}, 4, -1, "violated", "overdraft is below 0"),
        ({}, 5, 3, "violated", "revenue is below 0"),
    ],
)
def test_impossible_figures_are_not_consistent(settings, gap, overdraft, verdict, reason):
    result = check_figures(make("duo", **settings), gap, overdraft)
    assert result.verdict == verdict and reason in result.reason


@pytest.mark.parametrize("wrong", [Estimate(np.nan, 1), Estimate(1, -1), Estimate(1, np.inf)])
def test_a_figure_that_is_no_number_is_refused(wrong):
    with pytest.raises(ads_gym.InputError, match="overdraft must be a finite number"):
        check_figures(make("duo"), 0.1, wrong)


def test_a_sentence_says_why_a_figure_below_its_limit_passes():
    env = make("single")
    unsure, sure = (check_figures(env, 0.0099, Estimate(*each)) for each in ((2.5, 0.2), (3, 0.2)))
    assert unsure.verdict == sure.verdict == "consistent"
    assert "That is less, by no more than the figures' errors" in unsure.sentence
    assert "That is less" not in sure.sentence


def test_regret_is_of_billed_revenue_whatever_the_reward_is():
    settings = {"cycles": 50, "overdraft_penalty": 1e-4}
    billed, charged = (
        evaluate(Greedy(env), env)
        for env in (make_vec(4, **settings), make_vec(4, revenue="charged", **settings))
    )
    assert charged.reward.mean > charged.optimum and charged.regret == billed.regret


def test_the_command_takes_control_variates(cli):
    line = "evaluate", "--epsilon", 0.03, "--cycles", 50, "--episodes", 4, "--control-variates"
    env = make_vec(4, cycles=50)
    expected = evaluate(MaxWeight(env, 0.03), env, warmup=10, control_variates=True)
    assert json.loads(cli(*line, "--json")[1])["regret"]["mean"] == expected.regret.mean
    assert "with control variates" in cli(*line)[1] and "with control variates" in str(expected)
