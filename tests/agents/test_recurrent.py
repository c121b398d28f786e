"""The agents for markets that they have never seen: `recurrent` and `fast-adaptive`."""

import json
import shutil

import gymnasium as gym
import numpy as np
import pytest

import ads_gym
from ads_gym import InputError
from ads_gym.agents import load_agent
from ads_gym.agents.cold_start import Clients
from ads_gym.learning import train_recurrent, tune_fast_adaptive
from tests.markets import PAPER, ROOT, make, make_vec
from tests.test_package import python

ID, AGENTS = "ads_gym/cold-start-v0", ["recurrent", "fast-adaptive"]
FORMAT_4 = ROOT / "tests" / "data" / "format-4"


def episode(name, cycles=12):
    """The agent, and what it saw and did on a market of 10 clients in 14 rows."""
    env = gym.make(ID, markets=[PAPER], max_clients=14)
    agent, seen, state = load_agent(name, env), [env.reset(seed=0)[0]], None
    for _ in range(cycles):
        action, state = agent.predict(seen[-1], state)
        assert action in env.action_space
        seen.append(env.step(action)[0])
    return agent, np.array(seen), replayed(agent, seen)


def replayed(agent, observations):
    actions, state = [], None
    for observation in observations:
        action, state = agent.predict(observation, state)
        actions.append(action)
    return np.array(actions)


@pytest.mark.parametrize("name", AGENTS)
def test_reordering_the_clients_reorders_the_actions(name):
    agent, seen, actions = episode(name)
    order = np.random.default_rng(0).permutation(14)
    assert np.ptp(actions[-1, :10]) > 0.1
    np.testing.assert_allclose(replayed(agent, seen[:, order]), actions[:, order], atol=1e-5)


@pytest.mark.parametrize("name", AGENTS)
def test_padding_changes_no_action(name):
    agent, seen, actions = episode(name)
    np.testing.assert_allclose(replayed(agent, seen[:, :10]), actions[:, :10], atol=1e-5)
    assert not actions[:, 10:].any()


@pytest.mark.parametrize("name", AGENTS)
def test_the_unit_of_money_changes_no_action(name):
    whole = PAPER.replace(budgets=np.ceil(PAPER.budgets))
    cents = whole.replace_pairs(bids=100 * whole.pairs.bids).replace(budgets=100 * whole.budgets)
    actions = []
    for env in (make(whole), make(cents)):
        agent, observation, state = load_agent(name, env), env.reset(seed=0)[0], None
        for _ in range(10):
            action, state = agent.predict(observation, state)
            observation = env.step(action)[0]
        actions.append(action)
    np.testing.assert_allclose(*actions, atol=1e-4)


@pytest.mark.parametrize("name", AGENTS)
def test_a_new_episode_clears_one_replicas_memory(name):
    agent, seen, actions = episode(name)
    state = None
    for observation in seen[:-1]:
        _, state = agent.predict(np.array([observation] * 2), state)
    before = [array.copy() for array in state]
    last, _ = agent.predict(np.array([seen[0], seen[-1]]), state, np.array([True, False]))
    np.testing.assert_allclose(last, actions[[0, -1]], atol=1e-5)
    np.testing.assert_equal(list(state), before)


@pytest.mark.parametrize("name", AGENTS)
def test_an_empty_queue_is_always_shown_and_a_long_one_never(name):
    agent, seen, _ = episode(name, cycles=0)
    seen[0, :5, :2] = 1e4
    actions = replayed(agent, seen.repeat(300, axis=0))
    assert (actions[:, :5] < 0).all() and (actions[:, 5:10] > 0).all()


@pytest.mark.parametrize("name", AGENTS)
def test_weights_hold_through_a_cycle(name):
    finals = []
    for steps in (1, 4):
        env = make_vec(2, PAPER, steps_per_cycle=steps)
        agent, observations, state = load_agent(name, env), env.reset(seed=0)[0], None
        for _ in range(6 * steps):
            actions, state = agent.predict(observations, state)
            observations, *_, info = env.step(actions)
        finals.append(info["queues"])
    np.testing.assert_array_equal(*finals)


def test_the_rule_follows_its_formula():
    agent = load_agent("fast-adaptive", gym.make(ID))
    slope, step, decay, share, target, _, swing = agent._constants
    spread = np.sqrt(0.4 * (1 + 0.1) + swing**2)
    clients = Clients.of(np.array([[[1.5, 1.6, 1, 0.4, 1]]]), cycle=np.array([[3]]))
    weights, _ = agent.decide(clients, (np.array([[0.3]]),))
    base = 0.3 + step / 3**decay * (share * 0.6 / spread + (1 - share) * (1.5 / spread - target))
    assert weights.item() == pytest.approx(1 - base - slope * 1.5 / spread)


@pytest.mark.slow
@pytest.mark.parametrize("clients", [1, 150])
def test_recurrent_plays_any_number_of_clients_for_any_length(clients):
    market = ads_gym.generate_scenario(clients=clients, keywords=40, tight_share=0.6, seed=3)
    env = make_vec(16 if clients == 1 else 2, market, cycles=600)
    recurrent, adaptive = (
        ads_gym.evaluate(load_agent(name, env), env, control_variates=True).regret.mean
        for name in ("recurrent", "adaptive")
    )
    assert recurrent < 1.1 * adaptive


@pytest.mark.slow
def test_recurrent_runs_without_torch():
    result = python(
        "import sys, gymnasium as gym, ads_gym\n"
        f"env = gym.make({ID!r})\n"
        "env.step(ads_gym.agents.load_agent('recurrent', env).predict(env.reset()[0])[0])\n"
        "print({'torch', 'scipy.optimize', 'highspy'} & set(sys.modules))"
    )
    assert result.stdout == "set()\n", result.stderr


@pytest.mark.parametrize("name", AGENTS)
def test_what_does_not_fit_is_refused(name):
    with pytest.raises(InputError, match="budget_rule='overdraft'"):
        load_agent(name, make(PAPER, budget_rule="hard"))
    with pytest.raises(InputError, match="needs AdAllocation-v0"):
        load_agent(name, gym.make("AdImpressions-v0"))
    with pytest.raises(InputError, match="made for one market"):
        load_agent("adaptive", gym.make(ID))
    agent = load_agent(name, gym.make_vec(ID, 2, "sync"))
    for observation in (np.ones(10), np.full((3, 5), np.nan), -np.ones((3, 5))):
        with pytest.raises(InputError, match="observation"):
            agent.predict(observation)


def test_format_4_opens_whole():
    expected = json.loads((FORMAT_4 / "expected-recurrent.json").read_text())
    agent = load_agent(FORMAT_4 / "recurrent", gym.make(ID))
    actions = replayed(agent, np.array(expected["observations"]))
    np.testing.assert_allclose(actions, expected["actions"], atol=1e-4)


@pytest.mark.parametrize("damage", [None, np.zeros(3), np.float32("nan"), np.array("text")])
def test_a_damaged_network_is_refused(damage, tmp_path):
    folder = shutil.copytree(FORMAT_4 / "recurrent", tmp_path / "agent")
    with np.load(folder / "agent.npz") as archive:
        whole = dict(archive)
    for name in whole:
        arrays = {key: array for key, array in whole.items() if key != name}
        if damage is not None:
            arrays[name] = whole[name] * damage if damage.dtype == np.float32 else damage
        np.savez(folder / "agent.npz", **arrays)
        with pytest.raises(InputError, match="damaged"):
            load_agent(folder, gym.make(ID))


@pytest.mark.slow
def test_training_lowers_the_regret_with_a_teacher_or_without(tmp_path):
    market = PAPER.replace(budgets=PAPER.budgets / 2)
    teachers = [load_agent("generalist", make(market))]
    plans = {
        "untrained": {"updates": 0},
        "td": {"updates": 12},
        "taught": {"updates": 0, "teachers": teachers, "imitation_updates": 12},
    }
    regrets = {}
    for name, plan in plans.items():
        train_recurrent([market], tmp_path / name, search_generations=0, **plan)
        regrets[name] = ads_gym.evaluate_cold_start(tmp_path / name, [market], episodes=8).regret
    assert all(
        (regrets[name] - regrets["untrained"]).interval()[1] < 0 for name in ("td", "taught")
    )
    with pytest.raises(InputError, match="already holds an agent"):
        train_recurrent([market], tmp_path / "td")


def test_tuning_needs_a_market_for_each_generation():
    with pytest.raises(InputError, match="3 generations need as many markets"):
        tune_fast_adaptive([PAPER], 3)
