"""The learners in the value model."""

import json
import shutil

import numpy as np
import pytest

import ads_gym
from ads_gym import Drift, InputError, Scenario, load_scenario
from ads_gym.agents import MaxWeight, load_agent
from ads_gym.agents.learned.storage import save_agent
from ads_gym.agents.loading import BASELINES
from ads_gym.learning import resume
from ads_gym.learning.registry import hyperparameters_of, learner_named
from ads_gym.learning.run_folder import Plan, Progress
from ads_gym.learning.td.lost_value import lost_value
from ads_gym.scoring.tuning import tune
from tests.learning.test_td import agent_of, taught
from tests.markets import ROOT, VALUE, VALUED, make, make_vec, play, times_values
from tests.theory.one_bidder import best_value

SAMPLES = ROOT / "tests" / "data" / "format-3"
PACED = {"budget_rule": "hard", "steps_per_cycle": 4}


def coarser(name, kinds, cycle_length):
    """A built-in market with fewer kinds of query, steady traffic and a shorter cycle."""
    market = load_scenario(name)
    kept = np.linspace(1, market.num_keywords - 1, kinds).astype(int)
    return Scenario(
        query_rates=np.full(kinds, market.query_rates.sum().round(6) / kinds * 0.999),
        ctr=market.ctr[kept],
        bids=market.bids[kept],
        values=market.values[kept],
        budgets=np.ceil(market.budgets * cycle_length / market.cycle_length),
        cycle_length=cycle_length,
    )


def score(agent, env):
    return ads_gym.evaluate(agent, env, seed=9, control_variates=True)


@pytest.mark.slow
def test_td_is_within_one_percent_of_the_dynamic_program():
    market = coarser("bidding", 40, 720)
    env = make_vec(512, market, VALUE, budget_rule="hard", steps_per_cycle=24, cycles=4)
    value, best = score(agent_of(taught(env, 150_000, replicas=64)), env).reward, best_value(market)
    assert 0.99 * best < value.mean - 2 * value.stderr < best


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "drift"), [("bidding", Drift(regimes=[0.6, 1.4], mean_stay=50)), ("display", None)]
)
def test_td_beats_the_tuned_pacing_rules(name, drift):
    market = coarser(name, 40, 240).replace(drift=drift)
    env = make_vec(4096, market, VALUE, budget_rule="hard", steps_per_cycle=6, cycles=1)
    learned = score(agent_of(taught(env, 150_000, replicas=128)), env)
    for rule in ("dual-descent", "pi-control", "re-solve"):
        settings = tune(BASELINES[rule], env.task, episodes=256)
        gain = learned.minus(score(load_agent(rule, env, **settings), env))["reward"]
        assert gain.mean > 2 * gain.stderr, rule


@pytest.mark.slow
def test_td_beats_tuned_max_weight_under_overdraft():
    env = make_vec(32, coarser("display", 40, 240), VALUE, cycles=150)
    epsilon = tune(MaxWeight, env.task, episodes=4)["epsilon"]
    agents = agent_of(taught(env, 30_000, epsilon, replicas=32)), MaxWeight(env, epsilon)
    own, other = (ads_gym.evaluate(each, env, warmup=50, seed=9) for each in agents)
    gain = own.minus(other)["reward"]
    assert gain.mean > 4 * gain.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "arguments", "chosen"),
    [
        ("td", {}, {"search": 0.5}),
        ("td", PACED, {}),
        ("cem", {}, {"horizon": 8}),
        ("cem", PACED, {"horizon": 8}),
        ("ppo", {}, {"replicas": 4, "n_steps": 8, "minibatches": 2}),
        ("sac", {}, {"replicas": 2, "batch_size": 16}),
    ],
)
def test_the_unit_of_value_changes_nothing_that_is_learned(algo, arguments, chosen, tmp_path):
    clicks = []
    for factor in (1, 1000):
        env = make_vec(3, times_values(VALUED, factor), VALUE, cycles=20, **arguments)
        plan = Plan([env.task], algo, 2000, 0, "place-holder")
        progress = Progress(epsilons=[None if arguments else 0.01 * factor])
        learner = learner_named(algo)(plan, progress, hyperparameters_of(algo, chosen))
        for share in (0, 0.2, 0.4, 0.6):
            learner.learn(share, {})
        clicks.append(play(learner.agent(learner.parameters(), 0), env, 20))
        if factor == 1:
            save_agent(tmp_path, learner.saved(learner.parameters()), [env.task])
            clicks.append(play(load_agent(tmp_path, env), env, 20))
    if algo != "td":  # whose table keeps its unit, so that a held-out log cannot set its prices
        clicks.append(play(load_agent(tmp_path, env, transfer=True), env, 20))
    assert clicks[0].any() and all((each == clicks[0]).all() for each in clicks)


def test_td_remembers_its_prices_within_a_cycle_and_no_longer():
    env = make_vec(8, VALUED, VALUE, **PACED)
    agent, observations, state = agent_of(taught(env, 1500)), env.reset(seed=0)[0], None
    remembered = []
    for _ in range(6):
        actions, state = agent.predict(observations, state)
        remembered.append((actions != agent.predict(observations)[0]).any())
        observations = env.step(actions)[0]
    assert remembered == [False, True, True, True, False, True]


def test_a_spent_budget_loses_what_its_clicks_were_worth_over_the_next_best():
    # Client 0's clicks are worth 2 and 6. Its rival would net 3 - 2 from the second one's slot.
    market = Scenario(
        query_rates=[0.5, 0.5],
        ctr=[[[1], [0]], [[1], [1]]],
        bids=[1, 1],
        values=[[2, 0], [6, 3]],
        budgets=[1, 1],
        cycle_length=4,
    )
    losses = lost_value(make(market, VALUE, **PACED).unwrapped.task, np.array([1.0, 2.0]))
    offers = -np.array([[0, 2], [1, 2], [3, 2], [5.5, 2]])
    assert losses(offers)[:, 0] == pytest.approx([3.5, 3.5, 5, 5.5], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run-td-value", "run-cem-value"])
def test_format_3_runs_load_and_resume(name, tmp_path):
    expected = json.loads((SAMPLES / "expected-value.json").read_bytes())[name]
    (stored,) = json.loads((SAMPLES / name / "run.json").read_bytes())["envs"]
    market = SAMPLES / name / stored["scenario"]
    env = make(market, stored["id"], **stored["arguments"])
    actions = load_agent(SAMPLES / name, env).predict(np.array(expected["observations"]))[0]
    np.testing.assert_allclose(actions, expected["actions"], atol=1e-4)
    with pytest.raises(InputError, match='trained with env="AdValue-v0"'):
        load_agent(SAMPLES / name, make(market))
    copy = shutil.copytree(SAMPLES / name, tmp_path / name)
    assert resume(copy, steps=expected["steps"] + 1).steps > expected["steps"]
    assert (copy / "prices.png").is_file()
