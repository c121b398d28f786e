import pickle
from collections import defaultdict

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ads_gym import InputError, ShortTermType, misestimate_ctr
from ads_gym.sim.budget_rules import BUDGET_RULES
from ads_gym.sim.threads import Sharing
from tests.markets import EVERY_OPTION, PAPER, VALUE, assert_same, make, make_vec, random_market
from tests.reference import Reference


def follow_reference(env, seed, steps):
    task, simulator = env.unwrapped.task, env.unwrapped._simulator
    rng, pairs = np.random.default_rng(seed), task.scenario.pairs
    by_keyword = rng.normal(size=task.scenario.num_keywords)
    by_click = rng.normal(size=task.scenario.bids.shape)
    observation, info = env.reset(seed=seed)
    keywords = simulator.keywords(0, 0, steps * task.queries_per_step + 1)
    reference = Reference(task, seed, keywords)
    env.action_space.seed(seed)
    # Compared after the last step, a row for each: a comparison costs more than a step.
    observations, infos = [], defaultdict(list)
    for step in range(steps):
        if step == steps // 2:
            simulator.measure_luck(by_keyword, by_click[pairs.keywords, pairs.clients])
        observations.append((observation.copy(), reference.observe()))
        action, before = env.action_space.sample(), info["queues"]
        if not task.assigns:
            action = action + 0.4  # mostly positive, and sometimes outside the box
        observation, reward, _, _, info = env.step(action)
        expected_reward, expected = reference.step(action)
        assert reward == pytest.approx(expected_reward, abs=1e-9)
        if step >= steps // 2:
            luck = reference.luck(by_keyword, by_click)
            assert simulator.luck[0] == pytest.approx(luck, abs=1e-11)
        for key, value in expected.items():
            infos[key].append((np.copy(info[key]), np.copy(value)))
        if "billed" in info:
            amounts = info["charged"], info["billed"], info["queues"].clip(0), before.clip(0)
            charged, billed, overdraft, earlier = (task.to_units(each) for each in amounts)
            assert (charged == billed + overdraft - earlier).all()
            assert (charged % 1 == 0).all()
    np.testing.assert_allclose(*zip(*observations, strict=True), rtol=1e-6, atol=1e-9)
    for key, rows in infos.items():
        np.testing.assert_allclose(*zip(*rows, strict=True), rtol=0, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", EVERY_OPTION)
def test_every_option_follows_the_reference(name):
    env_id, arguments = EVERY_OPTION[name]
    follow_reference(gym.make(env_id, **arguments), 7, 60)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**64),
    rule=st.sampled_from(list(BUDGET_RULES)),
    stepping=st.sampled_from(
        [{}, {"steps_per_cycle": 2}, {"steps_per_cycle": 4}, {"action_mode": "assignment"}]
    ),
    fast=st.booleans(),
    cents=st.booleans(),
    per_arrival=st.integers(1, 3),
    odd=st.booleans(),
)
def test_random_markets_follow_the_reference(seed, rule, stepping, fast, cents, per_arrival, odd):
    market = random_market(np.random.default_rng(seed), queries_per_arrival=per_arrival)
    if cents:
        market = market.replace(bids=market.bids * 0.37, budgets=market.budgets * 1.111)
    if odd:
        market = misestimate_ctr(market, 0.2).replace(
            short_term=[ShortTermType(0, (0.3, 0.4, 0.3), 0.4)]
        )
    fast = fast and bool(stepping) and rule != "hard"
    limits = {"credit_limits": 2} if rule == "underdraft" else {}
    follow_reference(
        make(market, budget_rule=rule, fast_queue_update=fast, **stepping, **limits), seed, 30
    )


@pytest.mark.parametrize("rule", ["overdraft", "hard"])
def test_steps_longer_than_one_batch_of_draws(rule):
    market = PAPER.replace(cycle_length=1300, budgets=PAPER.budgets * 40)
    follow_reference(make(market, budget_rule=rule), 1, 2)


@pytest.mark.parametrize("rule", ["overdraft", "hard"])
def test_luck_is_the_same_on_any_threads_and_survives_pickling(rule, monkeypatch):
    monkeypatch.setattr(Sharing, "begin", lambda self: True)
    weights, found = (np.arange(5.0), np.arange(len(PAPER.pairs.bids))), []
    for threads in (1, 2):
        env = make_vec(256, budget_rule=rule, cycles=9, num_threads=threads)
        env.reset(seed=0)
        env._simulator.measure_luck(*weights)
        if threads == 2:
            env = pickle.loads(pickle.dumps(env))
        found.append([])
        for _ in range(30):
            env.step(np.ones((256, 10)))
            found[-1].append(env._simulator.luck)
    assert_same(*found)
    assert [step for step, luck in enumerate(found[0]) if not luck.any()] == [9, 19, 29]
    with pytest.raises(InputError, match="click_weights must have shape"):
        env._simulator.measure_luck(weights[0], weights[0])
    env._simulator.measure_luck(None, None)
    env.step(np.ones((256, 10)))
    assert env._simulator.luck is None


@pytest.mark.slow
@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**64),
    rule=st.sampled_from(["overdraft", "hard"]),
    steps=st.sampled_from([1, 2, 4]),
    fast=st.booleans(),
    cents=st.booleans(),
)
def test_random_value_markets_follow_the_reference(seed, rule, steps, fast, cents):
    rng = np.random.default_rng(seed)
    market = random_market(rng)
    shape, money = market.bids.shape, 0.37 if cents else 1
    market = market.replace(
        bids=market.bids * money * (rng.random(shape) < 0.9),
        values=rng.lognormal(0, 1.5, shape) * (rng.random(shape) < 0.8),
        estimated_values=rng.lognormal(0, 1.5, shape),
    )
    fast = fast and steps > 1 and rule != "hard"
    env = make(market, VALUE, budget_rule=rule, steps_per_cycle=steps, fast_queue_update=fast)
    follow_reference(env, seed, 30)
