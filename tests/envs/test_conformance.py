import copy
import multiprocessing
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from ads_gym.sim.threads import Sharing
from tests.markets import EVERY_OPTION, IMPRESSIONS, REVENUE, assert_same, make, make_vec


@pytest.mark.parametrize("name", EVERY_OPTION)
@pytest.mark.slow
def test_both_checkers_pass_without_a_warning(name):
    env_id, arguments = EVERY_OPTION[name]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id, **arguments).unwrapped, skip_render_check="plain" not in name)
        sb3_check_env(gym.make(env_id, **arguments))


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_OPTION)
def test_native_vector_env_equals_sync_vector_env(name):
    env_id, arguments = EVERY_OPTION[name]
    native = gym.make_vec(env_id, 3, **arguments)
    sync = gym.make_vec(env_id, 3, vectorization_mode="sync", **arguments)
    assert native.metadata["autoreset_mode"] == sync.metadata["autoreset_mode"]
    assert_same(native.reset(seed=2**63), sync.reset(seed=2**63))
    native.action_space.seed(0)
    ends = 0
    for _ in range(3 * (native.task.episode_steps + 1)):
        actions = native.action_space.sample()
        result = native.step(actions)
        assert_same(result, sync.step(actions))
        assert result[0] in native.observation_space
        ends += result[3].all()
    assert ends == 3


def test_each_option_changes_a_seeded_trajectory():
    def trajectory(env_id, arguments):
        env = gym.make(env_id, **arguments)
        env.reset(seed=0), env.action_space.seed(0)
        steps = [env.step(env.action_space.sample()) for _ in range(40)]
        return repr([(observation.tolist(), reward) for observation, reward, *_ in steps])

    assert len({trajectory(*option) for option in EVERY_OPTION.values()}) == len(EVERY_OPTION)


def test_partial_and_manual_resets_equal_sync_vector_envs():
    native, sync = make_vec(3, cycles=3), make_vec(3, cycles=3, vectorization_mode="sync")
    actions = np.ones((3, 10))
    assert_same(native.reset(seed=[5, 1, 9]), sync.reset(seed=[5, 1, 9]))
    for steps, mask in (
        (3, [True, False, True]),
        (2, [False, True, False]),
        (3, [True] * 3),
        (5, [True] * 3),
    ):
        for _ in range(steps):
            assert_same(native.step(actions), sync.step(actions))
        assert_same(*(env.reset(options={"reset_mask": np.array(mask)}) for env in (native, sync)))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(
    "build", [make, lambda **arguments: make_vec(4, num_threads=2, **arguments)]
)
def test_a_copy_in_mid_episode_continues_identically(clone, build):
    env = build(steps_per_cycle=4, cycles=5)
    env.reset(seed=1)
    for _ in range(7):
        env.step(env.action_space.sample())
    twin = clone(env)
    for _ in range(20):
        action = env.action_space.sample()
        assert_same(env.step(action), twin.step(action))
    assert_same(env.reset(), twin.reset())


@pytest.mark.slow
def test_spawned_workers_give_the_same_steps():
    spawned = make_vec(2, vectorization_mode="async", vector_kwargs={"context": "spawn"})
    native = make_vec(2)
    try:
        assert_same(spawned.reset(seed=0), native.reset(seed=0))
        assert_same(spawned.step(np.ones((2, 10))), native.step(np.ones((2, 10))))
    finally:
        spawned.close()


def rewards(env, steps=20):
    return [np.array(env.step(np.ones(env.action_space.shape))[1]).tolist() for _ in range(steps)]


@pytest.fixture
def always_sharing(monkeypatch):
    """Steps as short as these would otherwise stay on one thread."""
    monkeypatch.setattr(Sharing, "begin", lambda self: True)


@pytest.mark.parametrize(
    ("alone", "shared"), [(1e-3, 5e-4), (1e-3, 3e-3), (1e-5, 1e-4), (6e-5, 1e-3), (0.1, 0.4)]
)
def test_threads_are_used_only_while_they_pay(alone, shared, monkeypatch):
    clock, sharing = [0.0], Sharing()
    monkeypatch.setattr("ads_gym.sim.threads.perf_counter", lambda: clock[0])
    # The machine then becomes busy, or quiet.
    for costs in ((alone, shared), (alone, alone**2 / shared if alone > 1e-4 else shared)):
        began, steps = clock[0], int(max(10 / alone, 2000) if alone > 1e-4 else 20_000)
        for _ in range(steps):
            cost = costs[sharing.begin()]
            clock[0] += cost
            sharing.end()
        assert clock[0] - began < 1.2 * steps * min(costs)


@pytest.mark.parametrize("threads", [2, 3, 64])
def test_results_do_not_depend_on_threads(threads, always_sharing):
    one, many = make_vec(37, cycles=7), make_vec(37, cycles=7, num_threads=threads)
    one.reset(seed=0), many.reset(seed=0)
    assert rewards(one) == rewards(many)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_survive_a_fork(always_sharing):
    env = make_vec(16, num_threads=2)
    env.reset(seed=0)
    rewards(env)
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    child = context.Process(target=lambda: results.put(rewards(env)), daemon=True)
    child.start()
    assert results.get(timeout=60) == rewards(env)
    child.join()


@pytest.mark.parametrize("env_id", [REVENUE, IMPRESSIONS])
def test_the_spec_survives_json(env_id):
    spec = gym.envs.registration.EnvSpec.from_json(
        gym.make(f"ads_gym:{env_id}", cycles=5).spec.to_json()
    )
    assert gym.make(spec).unwrapped.task.cycles == 5


def test_returned_arrays_are_fresh():
    for env in (make(), make_vec(2)):
        env.reset(seed=0)
        first = env.step(np.ones(env.action_space.shape))
        kept = copy.deepcopy(first)
        rewards(env)
        assert_same(first, kept)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_every_autoreset_mode_equals_sync_vector_envs(mode):
    native = make_vec(3, cycles=3, autoreset_mode=mode)
    sync = make_vec(3, cycles=3, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode})
    assert native.metadata["autoreset_mode"] == mode
    assert_same(native.reset(seed=4), sync.reset(seed=4))
    actions, mask = np.ones((3, 10)), np.array([False, True, False])
    for step in range(12):
        result = native.step(actions)
        assert_same(result, sync.step(actions))
        if mode == AutoresetMode.DISABLED and result[3].any():
            with pytest.raises(gym.error.ResetNeeded, match="autoreset is disabled"):
                native.step(actions)
            mask = result[3]
        elif step:
            continue
        assert_same(*(env.reset(options={"reset_mask": mask.copy()}) for env in (native, sync)))


@pytest.mark.parametrize("build", [make, lambda: make_vec(2)])
def test_np_random_decides_an_unseeded_episode_as_on_pendulum(build):
    def episode(env, **seed):
        env.reset(**seed)
        return rewards(env)

    env = build()
    assert episode(env) == episode(build(), seed=env.np_random_seed)
    pair = build(), env
    for each in pair:
        each.np_random = np.random.default_rng(5)
    first, second = ([episode(each) for each in pair] for _ in range(2))
    assert first[0] == first[1] != second[0] == second[1] and env.np_random_seed == -1
    assert episode(env, seed=3) == episode(pair[0], seed=3) and env.np_random_seed == 3


def test_other_libraries_ways_of_making_an_env():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):  # TorchRL's
        make(frameskip=1)
    config = {"scenario": "single", "cycles": 7, "render_mode": "ansi"}  # RLlib's
    env = type(make().unwrapped)(config)
    assert (env.scenario.name, env.task.cycles, env.render_mode) == tuple(config.values())


@pytest.mark.parametrize("name", EVERY_OPTION)
@pytest.mark.slow
def test_a_spec_with_objects_for_arguments_survives_json(name):
    env_id, arguments = EVERY_OPTION[name]
    if "credit_limits" in arguments:
        arguments = arguments | {"credit_limits": np.arange(10.0), "cycles": np.int64(5)}
    env = gym.wrappers.ClipReward(gym.make(env_id, **arguments), 0, 9)
    twin = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert twin.unwrapped.task.difference(env.unwrapped.task) is None
