"""Building and tuning rules on one part of an auction log, and scoring them on the rest."""

import json
import threading

import numpy as np
import pytest

import ads_gym
from ads_gym import InputError, Scenario, save_scenario
from ads_gym.agents import load_agent
from ads_gym.agents.held_out import HeldOut, training_task
from ads_gym.cli import output
from ads_gym.scenario.derived import cycle_queries
from ads_gym.scoring.tuning import mean_reward_by_cycle
from ads_gym.sim.model import REVENUE, VALUE
from ads_gym.sim.offers import to_offers
from ads_gym.sim.simulator import Simulator
from ads_gym.theory.offline import optimum
from tests.markets import make_vec

PACED = {"budget_rule": "hard", "steps_per_cycle": 4}
FLAGS = "--budget-rule", "hard", "--steps-per-cycle", 4


def log(prices, values, budget, cycle_length=40):
    count = len(prices)
    return Scenario.from_pairs(
        keywords=np.arange(count),
        clients=np.zeros(count, int),
        ctr=np.ones((count, 1)),
        bids=prices,
        values=values,
        budgets=[budget],
        cycle_length=cycle_length,
        query_log=np.arange(count),
    )


def random_log(seed, count=120, budget=150, highest_price=50):
    rng = np.random.default_rng(seed)
    return log(rng.integers(1, highest_price, count), rng.lognormal(-4, 0.7, count), budget)


def paced_env(market, **settings):
    return make_vec(1, market, "AdValue-v0", cycles=3, **PACED, **settings)


def test_the_spend_curve_bids_what_would_spend_the_rest_of_the_budget():
    # In a cycle, 10 is spent at each of the values 4, 3, 2 and 1 for each unit of price.
    env = paced_env(log([10] * 4, [10, 40, 20, 30], 15, 4), bid_actions=True)
    agent, task = load_agent("spend-curve", env), env.unwrapped.task
    observations = np.repeat(env.reset(seed=0)[0], 4, axis=0)
    observations[:, task.blocks["phase"].start] = 0, 0.5, 0.5, 0.75
    observations[:, task.blocks["spend"].start] = np.array([0, 1, 11, 0]) / task.scale
    assert -agent.offers(observations).ravel() == pytest.approx([3, 2, 4, 0], rel=1e-4)


@pytest.mark.parametrize(
    ("market", "settings", "message"),
    [("display", PACED, "share a keyword"), ("bidding", {}, "budget_rule='hard'")],
)
def test_the_spend_curve_refuses_what_it_cannot_plan_for(market, settings, message):
    with pytest.raises(InputError, match=message):
        load_agent("spend-curve", make_vec(1, market, "AdValue-v0", **settings))


@pytest.mark.parametrize("name", ["pi-control", "dual-descent", "re-solve"])
def test_cycles_played_side_by_side_earn_what_they_do_in_turn(name):
    env = paced_env(random_log(0))
    agent = load_agent(name, env)
    side_by_side = mean_reward_by_cycle(agent, Simulator(env.unwrapped.task, 3), 0)
    assert side_by_side == pytest.approx(ads_gym.evaluate(agent, env).reward.mean, rel=1e-12)


@pytest.mark.parametrize("name", ["spend-curve", "pi-control"])
def test_a_held_out_agent_sets_the_same_prices_whatever_the_scored_auctions_are(name):
    """The env's scales differ between these markets, so the same actions would not do."""
    offers = []
    for market in (random_log(0), random_log(1, highest_price=900)):
        env = paced_env(market)
        task, observations = env.unwrapped.task, env.reset(seed=0)[0]
        observations[:, task.blocks["phase"].start] = 0.5
        observations[:, task.blocks["spend"].start] = 100 / task.scale
        agent = load_agent(name, training_task(task, random_log(0, budget=7)))
        offers.append(to_offers(task, HeldOut(task, agent).act(observations)).item())
    own = load_agent(name, paced_env(random_log(0)))
    observations[:] *= np.where(np.arange(observations.size) == 2, 1, task.scale / own.task.scale)
    assert offers == pytest.approx([own.offers(observations).item()] * 2, rel=1e-5)


@pytest.mark.slow
def test_rules_are_tuned_on_the_first_part_and_scored_on_the_rest(cli):
    save_scenario(random_log(0), "first.toml")
    save_scenario(rest := random_log(1, count=200, highest_price=20), "rest.toml")

    def result(*line):
        return json.loads(cli("evaluate", "--agent", "dual-descent", *FLAGS, "--json", *line)[1])

    held_out = result("--scenario", "rest.toml", "--tune-on", "first.toml")
    on_first, on_rest = (result("--scenario", name) for name in ("first.toml", "rest.toml"))
    assert held_out["settings"] == on_first["settings"] != on_rest["settings"]
    assert held_out["optimum"] == ads_gym.offline_optimum(rest).value
    assert (held_out["cycles"], held_out["episodes"], held_out["tuned_on"]) == (5, 4, "first.toml")
    line = "evaluate", "--scenario", "rest.toml", "--agent", "spend-curve", *FLAGS
    assert "flatters" in cli(*line)[2] and not cli(*line, "--tune-on", "first.toml")[2]
    assert result("--scenario", "rest.toml", "--agent", "random")["episodes"] > 4


@pytest.mark.parametrize(
    ("first", "message"),
    [
        (random_log(1), "is the market being scored"),
        (random_log(0).replace(cycle_length=20), "differ in cycle_length"),
        (random_log(0).replace(client_names=["other"]), "differ in client_names"),
    ],
)
def test_parts_that_do_not_go_together_are_refused(cli, first, message):
    save_scenario(first, "first.toml")
    save_scenario(random_log(1), "rest.toml")
    status, _, error = cli("evaluate", "--scenario", "rest.toml", "--tune-on", "first.toml", *FLAGS)
    assert status == 2 and message in error


def test_long_work_shows_progress_in_a_pipe(monkeypatch):
    lines, has_share = [], threading.Event()

    def say(line):
        lines.append(line)
        if "done" in line:
            has_share.set()

    monkeypatch.setattr(output, "SECONDS_BETWEEN_PROGRESS_LINES", 0.001)
    monkeypatch.setattr(output, "say", say)
    with output.progress_bar("Tuning", in_pipes=True) as advance:
        advance(0.25)
        assert has_share.wait(60)
    assert lines[-1].startswith("Tuning: ") and lines[-1].endswith("so far, 25% done")


def test_a_log_of_a_few_thousand_auctions_needs_no_linear_program(monkeypatch):
    market = random_log(0, count=2000)
    whole = optimum.solve_whole(market, VALUE, cycle_queries(market), market.budgets)
    monkeypatch.delattr(optimum, "solve_whole")
    monkeypatch.delattr(optimum, "solve_in_parts")
    assert ads_gym.offline_optimum(market).value == pytest.approx(whole.value)


@pytest.mark.parametrize("model", [VALUE, REVENUE])
def test_the_knapsacks_match_the_linear_program(model):
    rng, count = np.random.default_rng(0), 80
    market = Scenario.from_pairs(
        keywords=np.arange(count),
        clients=rng.integers(4, size=count),
        ctr=rng.uniform(0.1, 1, (count, 2)),
        bids=rng.integers(5, size=count),
        values=rng.lognormal(size=count) * (rng.random(count) < 0.9),
        budgets=[0, 7.3, 21.1, 1e4, 5],
        query_rates=np.full(count, 1 / count),
        cycle_length=count,
    )
    problem = market, model, rng.integers(3, size=count) * 1.0, market.budgets
    ours, whole = optimum.solve_without_rivals(*problem), optimum.solve_whole(*problem)
    assert ours.value == pytest.approx(whole.value) and ours.prices[0] > 0
    assert ours.prices[1:] == pytest.approx(whole.prices[1:])
    assert ours.allocation[:3] == pytest.approx(market.budgets[:3])
    earned = model.placement_values(market) * ours.shares
    assert problem[2] @ earned.sum(axis=1) == pytest.approx(whole.value)
