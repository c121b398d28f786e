import json
import shutil

import numpy as np
import pytest

import ads_gym
from ads_gym import InputError, generate_scenario
from ads_gym.agents import MaxWeight, load_agent
from ads_gym.agents.learned.price_table import PriceAgent
from ads_gym.agents.loading import agent_folder
from tests.markets import BOTH, IMPRESSIONS, PAPER, make, make_vec, one_client


@pytest.mark.slow
def test_pretrained_has_a_regret_of_at_most_1_02():
    env = make_vec(1024, cycles=2000)
    regret = ads_gym.evaluate(load_agent("pretrained", env), env, warmup=300, seed=77).regret
    assert regret.stderr < 0.01 and regret.mean + 2 * regret.stderr <= 1.02


@pytest.mark.slow
@pytest.mark.parametrize(("clients", "penalty"), [(4, 0.03), (12, 0.003), (40, 0.01)])
def test_generalist_beats_tuned_max_weight_on_unseen_markets(clients, penalty):
    env = make_vec(16, generate_scenario(clients=clients, seed=900), overdraft_penalty=penalty)
    tuned = MaxWeight(env, ads_gym.tune_epsilon(env, episodes=4, warmup=500))
    learned, reference = (
        ads_gym.evaluate(agent, env, warmup=500) for agent in (load_agent("generalist", env), tuned)
    )
    gain = learned.minus(reference)["reward"]
    assert gain.mean > 4 * gain.stderr


@pytest.mark.parametrize(
    "market",
    [
        one_client(budgets=[0]),
        one_client(ctr=[[[0]]]),
        PAPER.replace(bids=np.zeros(10)),
        generate_scenario(clients=300, cycle_length=20),
    ],
)
def test_generalist_acts_on_odd_markets(market):
    env = make_vec(2, market, cycles=5)
    assert np.isfinite(ads_gym.evaluate(load_agent("generalist", env), env).regret.mean)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("pretrained", {"scenario": "daily"}, "trained on scenario 'paper'.*'daily'"),
        (
            "pretrained",
            {"scenario": PAPER.replace(budgets=PAPER.budgets * 2)},
            "a different market",
        ),
        ("pretrained", {"steps_per_cycle": 2}, "steps_per_cycle=1.*steps_per_cycle=2"),
        ("generalist", {"budget_rule": "hard"}, 'budget_rule="overdraft".*"hard"'),
        ("generalist", {"scenario": BOTH, "env_id": IMPRESSIONS}, "AdImpressions-v0"),
    ],
)
def test_an_agent_that_does_not_fit_is_refused(name, arguments, message):
    with pytest.raises(InputError, match=message):
        load_agent(name, make(**arguments))


def test_transfer_is_allowed_on_request():
    env = make("daily")
    assert (
        load_agent("pretrained", env, transfer=True).predict(env.reset()[0])[0] in env.action_space
    )


def test_pretrained_is_a_table_at_home_and_the_released_network_elsewhere():
    assert isinstance(load_agent("pretrained", make(), transfer=True), PriceAgent)
    busier = make(PAPER.replace(query_rates=PAPER.query_rates * 1.3))
    actions = load_agent("pretrained", busier, transfer=True).predict(np.linspace(0, 2, 10))[0]
    released = [0.1922, 0.2293, 0.2792, 0.2523, 0.1703, 0.1997, 0.8482, 0.1203, 0.2643, 0.3169]
    np.testing.assert_allclose(actions, released, atol=1e-4)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "agent.npz").write_bytes(b"PK half"), "cannot read.*agent.npz"),
        (lambda folder: (folder / "agent.npz").unlink(), "cannot read.*agent.npz"),
        (
            lambda folder: np.savez(folder / "agent.npz", weights_0=np.array([{}])),
            "cannot read.*pickle",
        ),
        (lambda folder: np.savez(folder / "agent.npz", other=np.ones(2)), "damaged"),
        (lambda folder: (folder / "agent.json").write_text("{"), "cannot read.*agent.json"),
        (
            lambda folder: (folder / "agent.json").write_text(json.dumps({"format_version": 9})),
            "upgrade",
        ),
        (
            lambda folder: (folder / "agent.json").write_text(json.dumps({"format_version": 1})),
            "damaged",
        ),
    ],
)
def test_damaged_agents_are_refused(tmp_path, damage, message):
    folder = shutil.copytree(agent_folder("pretrained"), tmp_path / "copy")
    damage(folder)
    with pytest.raises(InputError, match=message):
        load_agent(folder, make())
