import copy
import hashlib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from ads_gym import InputError, Scenario, generate_scenario
from ads_gym.agents import MaxWeight
from ads_gym.envs.single import AdAllocationEnv
from tests.markets import (
    AWKWARD_NAMES,
    BOTH,
    IMPRESSIONS,
    OPTIONS,
    PAPER,
    REVENUE,
    SHORT_TERM,
    assert_same,
    make,
    make_vec,
    one_client,
)


@pytest.mark.parametrize(
    ("env_id", "digest"), [(REVENUE, "dd20c2aaa93e04b6"), (IMPRESSIONS, "ea6ffd7b6ea2fe94")]
)
def test_seeded_trajectories_belong_to_the_id(env_id, digest):
    """If this fails, the change needs a new env version, unless it corrects a wrong result."""
    env = gym.make(env_id, cycles=25)
    env.reset(seed=0)
    seen = []
    for action in np.random.RandomState(0).uniform(-0.2, 1, (100, 10)):
        _, _, _, truncated, info = env.step(action)
        seen += [*info["queues"], *info["clicks"], *info["impressions"]]
        if truncated:
            env.reset()
    assert hashlib.sha256(np.array(seen, "<i8").tobytes()).hexdigest()[:16] == digest


@pytest.mark.parametrize("name", OPTIONS)
def test_info_has_the_same_keys_and_types_throughout(name):
    env_id, arguments = OPTIONS[name]
    env = gym.make(env_id, **arguments)
    infos = env.reset(seed=0)[1], env.step(env.action_space.sample())[4]
    kinds = [
        {k: (type(v), np.shape(v), np.asarray(v).dtype) for k, v in info.items()} for info in infos
    ]
    assert kinds[0] == kinds[1]
    assert type(infos[1]["cost"]) is float


def test_episodes_are_truncated_and_never_terminated():
    env = make(cycles=3, steps_per_cycle=2)
    env.reset(seed=0)
    assert [env.step(np.ones(10))[2:4] for _ in range(6)] == [(False, False)] * 5 + [(False, True)]


def test_reset_starts_from_given_queues():
    queues = np.arange(10.0)
    observation, info = make().reset(options={"queues": queues.tolist()})
    assert (info["queues"] == queues).all()
    np.testing.assert_allclose(observation, queues / 5, rtol=1e-6)
    assert (make_vec(2).reset(options={"queues": queues})[1]["queues"] == queues).all()


def test_observations_are_the_same_in_cents_and_dollars():
    dollars = generate_scenario(clients=5)
    cents = dollars.replace(bids=dollars.bids * 100, budgets=dollars.budgets * 100)
    envs = make(dollars, steps_per_cycle=2), make(cents, steps_per_cycle=2)
    for env in envs:
        env.reset(seed=0)
    for _ in range(40):
        first, second = (env.step(np.ones(5))[0] for env in envs)
        np.testing.assert_allclose(first, second, rtol=2e-7)
    assert first[:5].any()


def test_the_ledger_does_not_drift_in_tenths():
    env = make(one_client(query_rates=[1], ctr=[[[1]]], bids=[0.1], budgets=[0.3], cycle_length=3))
    env.reset(seed=0)
    assert all(env.step([1])[4]["queues"][0] == 0 for _ in range(1000))


@pytest.mark.parametrize(
    "market",
    [
        one_client(),
        one_client(ctr=[[[0.5, 0.4, 0.3]]]),
        one_client(query_rates=[0.3, 0.3], ctr=[[[0.5]], [[0]]]),
        one_client(budgets=[0]),
    ],
    ids=["one client", "more slots than clients", "keyword with no bidder", "zero budget"],
)
def test_edge_markets_run(market):
    env = make(market)
    env.reset(seed=0)
    infos = [env.step([1.0])[4] for _ in range(100)]
    assert sum(info["clicks"][0] for info in infos) > 0
    assert all(info["billed"][0] <= market.budgets[0] for info in infos)


def test_a_market_with_no_bidders_earns_nothing():
    env = make(one_client(ctr=[[[0, 0, 0]]]))
    env.reset(seed=0)
    assert env.step([1])[1] == 0


def test_actions_are_clipped_and_may_be_lists():
    results = []
    for action in (
        [5, -3, 0.5, 2, 1, 1, 1, 1, 1, 1e300],
        np.array([1, -1, 0.5] + [1] * 7, np.float32),
    ):
        env = make()
        env.reset(seed=0)
        results.append([env.step(action) for _ in range(10)])
    assert_same(*results)
    assert not any(step[4]["impressions"][1] for step in results[0])


def test_hard_budgets_are_never_overdrawn():
    env = make_vec(64, budget_rule="hard")
    env.reset(seed=0)
    for _ in range(200):
        info = env.step(np.ones((64, 10)))[4]
        assert (info["charged"] <= info["budget"]).all()
    assert info["charged"].any()


def test_assignments_count_repeats_and_ineligible_clients():
    market = Scenario(
        query_rates=[1],
        ctr=[[[1, 1], [1, 0], [0, 0]]],
        bids=[1] * 3,
        budgets=[9] * 3,
        cycle_length=5,
    )
    env = make(market, action_mode="assignment")
    env.reset(seed=0)
    assert env.unwrapped.action_masks().tolist() == [
        True,
        True,
        False,
        True,
        True,
        False,
        False,
        True,
    ]
    for action, shown, rejected in (
        ([1, 0], [1, 1, 0], 0),
        ([0, 0], [1, 0, 0], 1),
        ([2, 1], [0, 0, 0], 2),
        ([3, 3], [0, 0, 0], 0),
    ):
        info = env.step(action)[4]
        assert (info["impressions"].tolist(), info["rejected"]) == (shown, rejected)


def test_masks_are_exactly_the_choices_that_are_honoured():
    env = make(
        BOTH.replace(short_term=SHORT_TERM), action_mode="assignment", budget_rule="hard"
    ).unwrapped
    env.reset(seed=0)
    for _ in range(60):
        top_slot = env.action_masks()[:11]
        honoured = [
            copy.deepcopy(env).step([client, 10])[4]["rejected"] == 0 for client in range(11)
        ]
        assert top_slot.tolist() == honoured
        env.step([top_slot.argmax(), 10])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "papr"}, "'papr'.*did you mean 'paper'"),
        ({"scenario": 3}, "scenario must be.*3"),
        ({"scenario": "paper-impressions"}, "no budgets"),
        ({"overdraft_penaltty": 1}, "overdraft_penaltty=1.*did you mean 'overdraft_penalty'"),
        ({"overdraft_penalty": -1}, "overdraft_penalty.*-1"),
        ({"overdraft_penalty": float("nan")}, "overdraft_penalty.*nan"),
        ({"cycles": 0}, "cycles.*0"),
        ({"cycles": 10**18}, "overflow"),
        ({"steps_per_cycle": 3}, "steps_per_cycle must divide cycle_length 20, got 3"),
        ({"action_mode": "weight"}, "action_mode.*'weight'"),
        ({"budget_rule": "soft"}, "budget_rule.*'soft'"),
        ({"revenue": "gross"}, "revenue.*'gross'"),
        ({"credit_limits": 5}, "credit_limits needs budget_rule='underdraft'"),
        ({"budget_rule": "underdraft", "credit_limits": [1, 2]}, r"credit_limits.*\(2,\)"),
        ({"fast_queue_update": True}, "fast_queue_update needs steps_per_cycle"),
        ({"fast_queue_update": "yes"}, "fast_queue_update.*'yes'"),
        (
            {"fast_queue_update": True, "steps_per_cycle": 2, "budget_rule": "hard"},
            "fast_queue_update.*hard",
        ),
        ({"action_mode": "assignment", "steps_per_cycle": 2}, "steps_per_cycle=2.*assignment"),
        ({"traffic": "shuffle"}, "traffic='shuffle' needs a query_log"),
        ({"env_id": IMPRESSIONS}, "no requirements"),
        (
            {"env_id": IMPRESSIONS, "scenario": BOTH, "budget_rule": "hard"},
            "no argument budget_rule",
        ),
        (
            {
                "env_id": IMPRESSIONS,
                "scenario": BOTH.replace(short_term=SHORT_TERM),
                "action_mode": "assignment",
            },
            "assignment.*short_term",
        ),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    for build in (make, lambda **given: make_vec(2, **given)):
        with pytest.raises((InputError, TypeError), match=message):
            build(**arguments)


@pytest.mark.parametrize("threads", [None, 1, 2])
def test_bad_calls_change_no_state(threads):
    env = make().unwrapped if threads is None else make_vec(4, num_threads=threads)
    env.reset(seed=0)
    good = np.ones(env.action_space.shape)
    env.step(good)
    twin, last_is_nan = copy.deepcopy(env), good.copy()
    last_is_nan.flat[-1] = np.nan
    for call, message in (
        (lambda: env.step(last_is_nan), r"action\[.*9\] must be finite, got nan"),
        (lambda: env.step(good * np.inf), "must be finite, got inf"),
        (lambda: env.step(good[..., :3]), r"action must have shape.*3,?\)"),
        (lambda: env.step("ones"), "action must be an array of numbers"),
        (lambda: env.step(None), "action must be an array of numbers"),
        (lambda: env.reset(seed=1, options={"queues": [1, 2]}), r"queues must have shape \(10,\)"),
        (lambda: env.reset(seed=1, options={"queues": [-1] * 10}), r"queues\[0\] is -1"),
        (lambda: env.reset(seed=1, options={"queue": [0] * 10}), "did you mean 'queues'"),
        (lambda: env.reset(seed=-1), "seed.*-1"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert_same(env.step(good), twin.step(good))
    assert_same(env.reset(), twin.reset())


@pytest.mark.parametrize("action", [[0, 11], [-1, 0], [0.5, 0], [np.nan, 0]])
def test_an_assignment_must_name_a_client_or_nobody(action):
    env = make(action_mode="assignment").unwrapped
    env.reset(seed=0)
    with pytest.raises(InputError, match="must be a client from 0 to 9, or 10"):
        env.step(action)


def test_step_before_reset_is_refused():
    for env in (make(), AdAllocationEnv(), make_vec(2)):
        with pytest.raises(ResetNeeded, match="reset"):
            env.step(np.ones(env.action_space.shape))


def test_rendering_shows_names_queues_and_the_optimum():
    market = PAPER.replace(client_names=[*AWKWARD_NAMES, "$a_{$", *"vwxyz"])
    frames = {}
    for mode in ("ansi", "rgb_array"):
        env = make(market, render_mode=mode)
        observation, _ = env.reset(seed=0)
        frames[mode] = [env.render()]
        for _ in range(20):
            observation, _, _, _, info = env.step(MaxWeight(env).predict(observation)[0])
        frames[mode].append(env.render())
    text = frames["ansi"][1]
    assert all(name in text for name in AWKWARD_NAMES)
    assert "cycle 20" in text and "optimum 41.22" in text
    assert [float(line.split()[-3]) for line in text.splitlines()[2:]] == info["queues"].tolist()
    before, after = frames["rgb_array"]
    assert after.dtype == np.uint8 and after.shape == before.shape == (320, 768, 3)
    assert (before != after).any()
    vector = make_vec(2, render_mode="ansi")
    vector.reset(seed=0)
    assert len(vector.render()) == 2
