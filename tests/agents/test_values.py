"""The rules in the value model."""

import numpy as np
import pytest

import ads_gym
from ads_gym import InputError, Scenario
from ads_gym.agents import MSVV, Balance, DualDescent, ExactBest, Lottery, MaxWeight, load_agent
from ads_gym.agents.loading import BASELINES
from ads_gym.evaluation import Estimate
from ads_gym.scoring.tuning import tune
from tests.markets import (
    PAPER,
    REVENUE,
    VALUE,
    VALUED,
    assert_near,
    make,
    make_vec,
    one_client,
    play,
    times_values,
)

PACED = {"budget_rule": "hard", "steps_per_cycle": 4}
LONE = Scenario(
    query_rates=[0.3, 0.3, 0.3],
    ctr=np.full((3, 1, 1), 0.8),
    bids=[[1], [2], [1]],
    values=[[0.002], [0.03], [0.4]],
    budgets=[2],
    cycle_length=4,
)
PACERS = {"dual-descent", "pi-control", "throttle", "re-solve"}
SETUPS = {
    "overdraft": (VALUED, {"observe_traffic": True}, {"learning-aided", "adaptive", "lottery"}),
    "paced": (VALUED, PACED, {"msvv", "place-holder", *PACERS}),
    "assigned": (VALUED, {"budget_rule": "hard", "action_mode": "assignment"}, {"balance"}),
    "lone": (LONE, {}, {"exact-best"}),
    "lone and paced": (LONE, PACED, {"spend-curve"}),
}


def agents_of(env):
    agents = {}
    for name in BASELINES:
        try:
            agents[name] = load_agent(name, env)
        except InputError:
            continue
    return agents


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.slow
def test_the_unit_of_value_changes_no_decision(setup):
    market, arguments, served = SETUPS[setup]
    envs = [make_vec(3, each, VALUE, **arguments) for each in (market, times_values(market, 1000))]
    agents, others = map(agents_of, envs)
    assert agents.keys() == others.keys() >= served
    for name in agents:
        first, second = play(agents[name], envs[0], 40), play(others[name], envs[1], 40)
        assert first.any() and (first == second).all(), name


@pytest.mark.parametrize("name", ["max-weight", "place-holder", "pi-control"])
@pytest.mark.slow
def test_the_unit_of_value_changes_no_tuning(name):
    arguments = PACED if name in PACERS else {}
    first, second = (
        tune(BASELINES[name], make_vec(1, each, VALUE, cycles=5, **arguments).task, episodes=2)
        for each in (LONE, times_values(LONE, 1000))
    )
    assert second == pytest.approx(
        {k: v * (1000 if k == "epsilon" else 1) for k, v in first.items()}
    )


@pytest.mark.parametrize("setup", ["overdraft", "paced"])
def test_every_rule_can_give_its_action_as_a_bid(setup):
    market, arguments, _ = SETUPS[setup]
    boxed, bidding = (make_vec(3, market, VALUE, bid_actions=b, **arguments) for b in (False, True))
    observations, bidders = boxed.reset(seed=0)[0], agents_of(bidding)
    for _ in range(3):
        observations = boxed.step(np.ones(boxed.action_space.shape))[0]
    for name, agent in agents_of(boxed).items():
        bids = bidders[name].predict(observations)[0]
        assert bids in bidding.action_space
        if name != "lottery":  # rounding can lead it to another mix with the same mean
            odds = np.sqrt(bids.astype(float) * boxed.task.price_scale)
            expected = agent.predict(observations)[0]
            np.testing.assert_allclose((odds - 1) / (odds + 1), expected, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("name", ["max-weight", "adaptive", "msvv", "throttle"])
def test_with_values_equal_to_bids_a_rule_sets_the_revenue_models_prices(name):
    market = PAPER.replace_pairs(values=PAPER.pairs.bids)
    arguments = PACED if name in ("msvv", "throttle") else {}
    settings = {"epsilon": 0.03} if name == "max-weight" else {}
    envs = [make_vec(3, market, env_id, **arguments) for env_id in (REVENUE, VALUE)]
    envs[0].reset(seed=0)
    for _ in range(3):
        observations = envs[0].step(np.ones(envs[0].action_space.shape))[0]
    weights, offers = (load_agent(name, env, **settings).offers(observations) for env in envs)
    assert np.ptp(weights) > 0 or name == "throttle"
    np.testing.assert_allclose(-offers, 1 - weights, atol=1e-12)


def test_max_weights_price_is_epsilon_times_the_queue():
    env = make(LONE, VALUE, bid_actions=True)
    bid, _ = MaxWeight(env, 0.002).predict(env.reset(options={"queues": [5]})[0])
    assert bid == pytest.approx([100])


def test_msvvs_price_climbs_from_below_the_worst_click_to_the_best():
    env = make(LONE, VALUE, **PACED)
    task, observations = env.unwrapped.task, np.tile(env.reset(seed=0)[0], (3, 1))
    observations[:, task.blocks["spend"].start] = np.arange(3) / task.scale
    least = 0.002 / np.e
    assert -MSVV(env).offers(observations)[:, 0] == pytest.approx(
        [least, (least * 0.4) ** 0.5, 0.4]
    )


def test_a_pacer_multiplies_a_high_price():
    env = make("bidding", VALUE, **PACED)
    task, observations = env.unwrapped.task, np.tile(env.reset(seed=0)[0], (3, 1))
    observations[:, task.blocks["phase"]] = 0.5
    observations[:, task.blocks["spend"].start] = np.array([500, 1000, 1500]) / task.scale
    prices = -DualDescent(env, step=4, shade=0, haste=0).offers(observations)[:, 0]
    dual_price = ads_gym.offline_optimum(task.as_forecast().scenario).prices[0]
    assert prices / dual_price == pytest.approx(np.exp([-1, 0, 1]), rel=0.01)


@pytest.mark.parametrize(("charge", "value", "client"), [(0, 1, 0), (1, 0, 1), (9, 1, 1)])
def test_balance_shows_what_has_value_and_can_be_paid_for(charge, value, client):
    market = one_client(query_rates=[1], bids=[charge], values=[value])
    env = make(market, VALUE, budget_rule="hard", action_mode="assignment")
    assert Balance(env).predict(env.reset(seed=0)[0])[0] == [client]


@pytest.mark.parametrize("arguments", [{}, {"bid_actions": True}, {"action_mode": "assignment"}])
def test_the_lottery_earns_the_optimums_value(arguments):
    env = make_vec(256, VALUED, VALUE, cycles=5, **arguments)
    agent, observations, value = Lottery(env), env.reset(seed=0)[0], 0
    for _ in range(env.task.episode_steps):
        observations, _, _, _, info = env.step(agent.predict(observations)[0])
        value += info["value"].sum(axis=1) / 5
    assert_near(Estimate.of(value), ads_gym.offline_optimum(VALUED).value)


def test_exact_best_meets_the_floor():
    env = make(LONE, VALUE)
    best, other = (ads_gym.check(agent, env) for agent in (ExactBest(env), MaxWeight(env)))
    assert best.regret.mean == pytest.approx(best.floor, rel=1e-6)
    assert other.regret.mean > 1.01 * best.regret.mean


def test_exact_best_ignores_values_where_the_aim_is_revenue():
    queues = np.arange(12.0)[:, None] / 2
    valued, plain = (ExactBest(make(m)) for m in (LONE, LONE.replace_pairs(values=None)))
    assert (valued.offers(queues) == plain.offers(queues)).all()
