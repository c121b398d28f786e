"""The cold-start env: what it shows, what it hides, and that it is AdAllocation-v0 underneath."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence

import ads_gym
from ads_gym import InputError
from ads_gym.agents.spread import typical_pieces
from ads_gym.envs.cold_start_scoring import OneMarketEnv, OneMarketVectorEnv
from ads_gym.sim.simulator import Simulator
from tests.markets import PAPER

ID = "ads_gym/cold-start-v0"
SMALL = {"markets": ["paper", "duo", "single"], "max_clients": 12, "cycles": 4}


def test_it_conforms_to_gymnasium():
    check_env(gym.make(ID, cycles=3).unwrapped)


def test_markets_that_differ_only_in_query_rates_give_the_same_first_observation():
    for market in (PAPER, ads_gym.generate_training_scenario(0)):
        other = market.replace(query_rates=market.query_rates[::-1] / 3)
        moving = market.replace(drift=ads_gym.Drift(schedule=[0.5]))
        envs = [gym.make(ID, markets=[each]) for each in (market, other, moving)]
        firsts = [env.reset(seed=0) for env in envs]
        assert all(data_equivalence(firsts[0], first, exact=True) for first in firsts)
        later = [[env.step(np.ones(40))[0] for _ in range(9)] for env in envs]
        assert not np.array_equal(later[0], later[1])


def test_a_row_holds_what_the_platform_knows():
    market = PAPER.replace(budgets=np.ceil(PAPER.budgets))  # fractions would be rounded at random
    env = gym.make(ID, markets=[market], max_clients=12)
    observation, unit = env.reset(seed=0)[0], market.budgets.mean()
    task = gym.make("AdAllocation-v0", scenario=PAPER).unwrapped.task
    pieces = typical_pieces(task, PAPER, np.ones(PAPER.num_keywords))
    expected = np.column_stack([np.zeros((10, 2)), market.budgets / unit, pieces / unit, [1] * 10])
    np.testing.assert_allclose(observation, np.pad(expected, ((0, 2), (0, 0))), rtol=1e-6)
    for _ in range(5):
        before, (observation, reward, _, _, info) = observation, env.step(np.ones(12))
        queues, charges, budgets = observation.T[:3]
        np.testing.assert_allclose(queues, (before[:, 0] + charges - budgets).clip(0), atol=1e-4)
        assert info["cost"] == pytest.approx(queues.sum() * unit, rel=1e-5) and info["cost"] > 0
        assert reward == pytest.approx((info["billed"] - 0.01 * info["cost"]) / (10 * unit))


def test_an_episode_is_a_hundred_cycles_of_a_new_market():
    env, names = gym.make(ID), set()
    for seed in (0, None, None):
        env.reset(seed=seed)
        names.add(env.unwrapped.scenario.name)
    endings = [env.step(np.ones(40))[2:4] for _ in range(100)]
    assert endings == [(False, False)] * 99 + [(False, True)] and len(names) == 3


def test_a_time_limit_can_only_shorten_an_episode():
    assert gym.make(ID).spec.max_episode_steps == 100
    env = gym.make_vec(ID, 1, max_episode_steps=1)
    env.reset(seed=0)
    assert env.step(np.ones((1, 40)))[3].all()
    with pytest.raises(InputError, match="give cycles=200"):
        gym.make(ID, max_episode_steps=200)


def test_the_default_markets_fit_any_number_of_rows():
    env = gym.make_vec(ID, 8, max_clients=5)
    env.reset(seed=0)
    assert max(market.num_clients for market in env.scenarios) == 5


def test_no_optimum_is_solved(monkeypatch):
    monkeypatch.setattr("ads_gym.theory.offline.optimum.solve", None)
    env = gym.make_vec(ID, 4, cycles=2)
    env.reset(seed=12345)
    for _ in range(4):
        env.step(np.ones((4, 40)))
    with pytest.raises(TypeError):
        ads_gym.offline_optimum(env.scenarios[0])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_env_equals_single_envs(mode):
    native = gym.make_vec(ID, 3, autoreset_mode=mode, **SMALL)
    synced = gym.make_vec(ID, 3, "sync", {"autoreset_mode": mode}, **SMALL)
    assert data_equivalence(native.reset(seed=5), synced.reset(seed=5), exact=True)
    native.action_space.seed(0)
    for _ in range(11):
        actions = native.action_space.sample()
        assert data_equivalence(native.step(actions), synced.step(actions), exact=True)


def test_a_group_shares_its_market_and_not_its_traffic():
    env = gym.make_vec(ID, 4, group_size=2, autoreset_mode="Disabled", cycles=3)
    env.reset(seed=0)
    first, second, third, fourth = env.scenarios
    assert first is second and third is fourth and first != third
    seen = np.array([env.step(np.ones((4, 40)))[0] for _ in range(3)])
    assert not np.array_equal(seen[:, 0], seen[:, 1])
    with pytest.raises(ResetNeeded, match="autoreset is disabled"):
        env.step(np.ones((4, 40)))
    with pytest.raises(InputError, match="whole groups of 2"):
        env.reset(options={"reset_mask": np.array([True, False, False, False])})
    observations, _ = env.reset(options={"reset_mask": np.array([False, False, True, True])})
    assert env.scenarios[0] is first and env.scenarios[2] != third
    np.testing.assert_array_equal(observations[:2], seen[-1, :2])


def test_the_scoring_envs_show_what_the_public_env_shows(monkeypatch):
    reset = Simulator.reset
    monkeypatch.setattr(Simulator, "reset", lambda self, seeds, *rest: reset(self, [7], *rest))
    own = {"max_clients": 12, "scenario": PAPER}
    pairs = (
        (gym.make(ID, markets=[PAPER], max_clients=12), OneMarketEnv(**own)),
        (gym.make_vec(ID, 1, markets=[PAPER], max_clients=12), OneMarketVectorEnv(1, **own)),
    )
    for public, scoring in pairs:
        assert public.observation_space == scoring.observation_space
        np.testing.assert_equal(public.reset(seed=0), scoring.reset(seed=0))
        for _ in range(5):
            action = np.abs(public.action_space.sample())
            np.testing.assert_equal(public.step(action), scoring.step(action))


def test_it_can_be_pickled_and_made_again_from_its_spec():
    env = gym.make(ID, markets=[PAPER])
    env.reset(seed=0)
    copy, action = pickle.loads(pickle.dumps(env)), np.ones(40)
    assert data_equivalence(env.step(action), copy.step(action), exact=True)
    again = gym.make(ID, **json.loads(env.unwrapped.spec.to_json())["kwargs"])
    assert data_equivalence(env.reset(seed=1), again.reset(seed=1), exact=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"markets": [PAPER], "max_clients": 9}, "has 10 clients.*max_clients=10"),
        ({"markets": lambda seed: PAPER, "max_clients": 9}, "has 10 clients.*max_clients=10"),
        ({"markets": []}, "one or more markets"),
        ({"markets": "paper"}, "one or more markets"),
        ({"markets": lambda seed: None}, "must be a Scenario"),
        ({"markets": ["paper-impressions"]}, "budgets"),
        ({"cycles": 0}, "cycles"),
        ({"overdraft_penalty": -1}, "overdraft_penalty"),
        ({"group_size": 3}, "must divide"),
        ({"max_episode_steps": 101}, "give cycles=101"),
        ({"num_threads": 2}, "one thread"),
        ({"render_mode": "ansi"}, "does not render"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        gym.make_vec(ID, 2, **arguments).reset(seed=0)


def test_a_bad_action_changes_nothing():
    env, twin = (gym.make_vec(ID, 2, **SMALL) for _ in range(2))
    env.reset(seed=0), twin.reset(seed=0)
    actions = np.ones((2, 12))
    with pytest.raises(InputError, match="finite"):
        env.step(actions * [[1], [np.nan]])
    with pytest.raises(InputError, match="shape"):
        env.step(actions[:, :10])
    assert data_equivalence(env.step(actions), twin.step(actions), exact=True)


@pytest.mark.slow
def test_the_sb3_env_resets_in_the_last_step():
    env = ads_gym.learning.make_sb3_env(ID, 2, seed=3, **SMALL)
    native = gym.make_vec(ID, 2, autoreset_mode="SameStep", **SMALL)
    np.testing.assert_array_equal(env.reset(), native.reset(seed=3)[0])
    for _ in range(8):
        observations, _, dones, infos = env.step(np.ones((2, 12)))
        expected, _, _, truncated, info = native.step(np.ones((2, 12)))
        np.testing.assert_equal((observations, dones), (expected, truncated))
    np.testing.assert_array_equal(infos[1]["terminal_observation"], info["final_obs"][1])
    assert infos[1]["TimeLimit.truncated"] and infos[1]["episode"]["l"] == 4
