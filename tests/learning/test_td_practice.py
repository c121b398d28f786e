"""What `td` practises on: long cycles in few steps, and logs whose traffic later drifts."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import ads_gym
from ads_gym import Drift, Scenario, generate_scenario
from ads_gym.agents import DualDescent
from ads_gym.agents.learned.storage import unpack_prices
from ads_gym.learning import monitoring
from ads_gym.learning.td.learner import TemporalDifferenceLearner
from ads_gym.learning.td.practice import practice_task, resampled
from ads_gym.scenario.derived import cycle_queries
from ads_gym.scoring.defaults import with_affordable_cycles
from tests.learning.test_td import agent_of, taught
from tests.markets import PAPER, VALUE, assert_same, make

AUCTIONS, STEPS, BUDGET = 240, 12, 1200


def task_of(market, **settings):
    return make(market, **settings).unwrapped.task


@pytest.mark.parametrize(("length", "periods"), [(769, 1), (962, 1), (53, 1), (7 * 101, 7)])
def test_any_long_cycle_is_practised_in_few_steps_with_the_same_traffic(length, periods):
    rates = np.linspace(0.5, 1, periods)[:, None] * PAPER.query_rates
    market = PAPER.replace(query_rates=rates, cycle_length=length)
    task = practice_task(task_of(market, action_mode="assignment"))
    assert 24 <= task.steps_per_cycle <= 28
    assert task.scenario.cycle_length % task.steps_per_cycle == 0
    np.testing.assert_allclose(cycle_queries(task.scenario), cycle_queries(market))


def test_a_lengthened_log_keeps_each_cycles_queries_in_order():
    log = np.random.default_rng(0).integers(5, size=(3, 101))
    market = PAPER.replace(query_log=log.ravel(), cycle_length=101)
    longer = practice_task(task_of(market, steps_per_cycle=101)).scenario
    cycles = longer.query_log.reshape(3, longer.cycle_length)
    assert longer.cycle_length > 101
    assert [row[row >= 0].tolist() for row in cycles] == log.tolist()


@pytest.mark.parametrize(("cycles", "keeps_halves"), [(1, False), (2, True)])
def test_resampling_keeps_the_drift_and_only_a_pattern_that_repeats(cycles, keeps_halves):
    log = np.repeat(np.arange(2 * cycles), 20)  # a keyword for each half of each cycle
    task = task_of(PAPER.replace(query_log=log, cycle_length=40))
    laps = resampled(task, np.random.default_rng(0)).scenario.query_log.reshape(-1, len(log))
    assert len(laps) > 1 and (laps // 2 == log // 2).all()
    assert (laps == log).all() == keeps_halves


def auctions(worths, seed):
    """A log with a cycle for each of `worths`, which multiply its auctions' values."""
    rng, rows = np.random.default_rng(seed), np.arange(AUCTIONS * len(worths))
    return Scenario.from_pairs(
        keywords=rows,
        clients=0 * rows,
        ctr=np.ones((len(rows), 1)),
        bids=rng.integers(5, 60, len(rows)),
        values=np.repeat(worths, AUCTIONS) * rng.lognormal(0, 0.4, len(rows)),
        budgets=[BUDGET],
        query_log=rows,
        cycle_length=AUCTIONS,
    )


def replay(market):
    cycles = len(market.query_log) // AUCTIONS
    rules = {"budget_rule": "hard", "steps_per_cycle": STEPS, "bid_actions": True}
    return make(market, VALUE, cycles=cycles, **rules)


def share_of_hindsight(agent, env, warmup):
    market, best = env.unwrapped.task.scenario, []
    by_cycle = (each.reshape(-1, AUCTIONS) for each in (market.pairs.bids, market.pairs.values))
    for prices, values in zip(*by_cycle, strict=True):
        order = np.argsort(prices / values)
        best.append(np.interp(BUDGET, prices[order].cumsum(), values[order].cumsum()))
    earned = ads_gym.evaluate(agent, env, episodes=1, warmup=warmup).reward.mean
    return earned / np.mean(best[warmup:])


@pytest.fixture(scope="module")
def table():
    """From a log with no drift at all."""
    return taught(replay(auctions(np.ones(12), seed=0)), 60_000, replicas=32).parameters()


@pytest.mark.slow
@pytest.mark.parametrize("worth", [0.2, 5])
def test_it_holds_up_where_values_have_drifted(table, worth):
    def share(worth, **changes):
        env = replay(auctions(np.full(50, worth), seed=1))
        agent = unpack_prices(table, env.unwrapped.task)
        agent.table = replace(agent.table, **changes)
        return share_of_hindsight(agent, env, warmup=20)

    with_no_drift = share(1)
    assert with_no_drift > 0.97
    assert share(worth) == pytest.approx(with_no_drift, abs=0.002)
    assert share(worth, following_rate=0) < 0.95


@pytest.mark.slow
def test_it_goes_on_from_where_its_log_left_off():
    def first_bid(worths):
        env = replay(auctions(np.repeat(worths, 10), seed=0))
        agent = agent_of(taught(env, 30_000, replicas=32))
        return agent.predict(env.reset(seed=0)[0])[0].item()

    # Both logs have the same mean value. Where values have doubled, a unit of them is bid less for.
    assert first_bid([2, 1]) > 1.5 * first_bid([1, 2])


def test_a_resumed_learner_keeps_its_places_in_the_log():
    env = replay(auctions(np.repeat([1, 2], 5), seed=0))
    learner, resumed = taught(env, 5000, replicas=16), taught(env, 1, replicas=16)
    resumed.restore(learner.state())
    assert_same(resumed.parameters(), learner.parameters())


@pytest.mark.slow
def test_it_is_told_nothing_of_the_rows_to_come(table):
    def first_bids(agent_for, later_worth):
        env = replay(auctions([1, 1, later_worth], seed=1))
        agent, observation, state, bids = agent_for(env), env.reset(seed=0)[0], None, []
        for _ in range(2 * STEPS):
            action, state = agent.predict(observation, state)
            observation = env.step(action)[0]
            bids.append(action.item())
        return bids

    def td(env):
        return unpack_prices(table, env.unwrapped.task)

    assert first_bids(td, 1) == first_bids(td, 10)
    # A rule that is built on the held-out log itself does look ahead, and this test can see that.
    assert first_bids(DualDescent, 1) != first_bids(DualDescent, 10)


def test_a_default_run_is_shorter_where_a_round_costs_more():
    def client_steps(clients):
        market = generate_scenario(clients=clients, keywords=50, cycle_length=2400)
        task = task_of(market, budget_rule="hard", steps_per_cycle=24)
        return clients * TemporalDifferenceLearner.defaults([task]).steps

    assert client_steps(12_000) == pytest.approx(client_steps(6000), rel=0.03)


def test_costly_episodes_are_cut_only_where_cycles_are_alike():
    market = PAPER.replace(cycle_length=100_000)
    logged = market.replace(query_log=np.zeros(250_000, int))
    tasks = (
        task_of(market, budget_rule="hard"),
        task_of(logged, budget_rule="hard"),
        task_of(market.replace(drift=Drift(schedule=[1, 0.5])), budget_rule="hard"),
        task_of(market),
        task_of(PAPER, budget_rule="hard"),
    )
    assert [with_affordable_cycles(task).cycles for task in tasks] == [1, 3, 1000, 1000, 1000]


@pytest.mark.parametrize(("planned", "said"), [(60_000, "about 10 min more"), (5000, "")])
def test_a_long_run_says_once_how_long_it_expects_to_take(planned, said, monkeypatch, capsys):
    seconds = itertools.count()  # a second passes in each round, of 100 steps
    monkeypatch.setattr(monitoring.time, "monotonic", lambda: next(seconds))
    timer = monitoring.DurationForecast(planned, validation_interval=planned)
    for steps in range(100, 1000, 100):
        timer.after_round(steps)
    message = capsys.readouterr().err
    assert said in message and message.count("\n") == bool(said)
