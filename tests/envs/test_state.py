"""Cloning and restoring an env's state, time limits, and settings that cannot be assigned."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import ads_gym
from ads_gym import Drift, InputError
from ads_gym.scoring.statistics import Estimate
from tests.markets import (
    EVERY_OPTION,
    PAPER,
    assert_near,
    assert_same,
    make,
    make_vec,
    one_client,
)


def some_actions(env, count):
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(count)]


@pytest.mark.parametrize("name", EVERY_OPTION)
@pytest.mark.slow
def test_without_a_seed_the_future_repeats(name):
    env_id, arguments = EVERY_OPTION[name]
    for env in (gym.make(env_id, **arguments).unwrapped, gym.make_vec(env_id, 2, **arguments)):
        env.reset(seed=3)
        for action in some_actions(env, env.task.episode_steps - 3):
            env.step(action)
        state, actions = env.clone_state(), some_actions(env, 5)  # past the episode's end
        first = [env.step(action) for action in actions], env.reset()
        env.restore_state(pickle.loads(pickle.dumps(state)))
        assert_same(first, ([env.step(action) for action in actions], env.reset()))


@pytest.mark.parametrize("name", EVERY_OPTION)
@pytest.mark.slow
def test_a_seed_keeps_the_present_and_gives_each_replica_its_own_future(name):
    env_id, arguments = EVERY_OPTION[name]
    single, many = gym.make(env_id, **arguments).unwrapped, gym.make_vec(env_id, 16, **arguments)
    single.reset(seed=3)
    for action in some_actions(single, 2):
        single.step(action)
    state, present = single.clone_state(), single.raw_observations()
    many.restore_state(state, seed=10)
    assert_same(many.raw_observations(), present.repeat(16, axis=0))
    single.restore_state(state, seed=15)
    clicks = 0
    for action in some_actions(single, 40 if single.task.assigns else 3):
        observations, _, _, _, info = many.step(np.tile(action, (16, 1)))
        assert_same(observations[5], single.step(action)[0])
        clicks += info["clicks"]
    assert len(np.unique(clicks, axis=0)) > 1


def test_a_fresh_future_says_nothing_of_the_real_one():
    """Neither the next clicks nor the next budget, which the env has already drawn."""
    env, plan = (make_vec(2000, one_client(budgets=[0.5])) for _ in range(2))
    env.reset(seed=0), env.step(np.ones((2000, 1)))
    plan.restore_state(env.clone_state(), seed=0)
    real, imagined = (each.step(np.ones((2000, 1)))[4] for each in (env, plan))
    for key in ("charged", "budget"):
        assert abs(np.corrcoef(real[key][:, 0], imagined[key][:, 0])[0, 1]) < 4 / 2000**0.5
        assert_near(Estimate.of(real[key][:, 0] - imagined[key][:, 0]), 0)


@pytest.mark.parametrize("drift", [Drift(regimes=[1.3, 0.1], mean_stay=1000), Drift(noise=0.14)])
def test_a_fresh_future_goes_on_from_the_present_traffic(drift):
    env = make_vec(50, PAPER.replace(drift=drift), steps_per_cycle=2, cycles=9)
    env.reset(seed=0)
    for action in some_actions(env, 7):
        env.step(action)
    hidden = env._simulator.traffic_states if drift.noise == 0 else env._simulator.traffic_levels
    before = hidden()
    env.restore_state(env.clone_state(), seed=1)
    assert len(set(before[3])) > 1 and (hidden()[3] == before[3]).all()


def test_the_view_is_restored_and_counts_that_are_lost_are_refused():
    env = make(render_mode="ansi").unwrapped
    env.reset(seed=0), env.step(np.ones(10))
    state, view, counts = env.clone_state(), env.render(), env.query_counts()
    env.step(np.ones(10))
    env.restore_state(state, seed=1)
    assert env.render() == view
    env.restore_state(env.clone_state())
    with pytest.raises(InputError, match="query_counts is not known"):
        env.query_counts()
    env.restore_state(state)
    assert_same(env.query_counts(), counts)


def test_a_state_that_does_not_fit_is_refused_and_nothing_changes():
    env, other, three = make_vec(2), make_vec(2, overdraft_penalty=0.5), make_vec(3)
    with pytest.raises(gym.error.ResetNeeded):
        env.clone_state()
    for each in (env, other, three):
        each.reset(seed=0)
    state = env.clone_state()
    env.step(np.ones((2, 10)))
    for arguments, message in (
        (["text"], "must come from clone_state"),
        ([other.clone_state()], "overdraft_penalty 0.5 and 0.01"),
        ([three.clone_state()], "holds 3 replicas"),
        ([state, -1], "seed must be"),
    ):
        with pytest.raises(InputError, match=message):
            env.restore_state(*arguments)
    assert env.elapsed_steps().tolist() == [1, 1]


def test_an_env_cannot_be_rewound_while_it_is_scored():
    class Rewinding(gym.Wrapper):
        def step(self, action):
            self.unwrapped.restore_state(self.unwrapped.clone_state())
            return self.env.step(action)

    with pytest.raises(InputError, match="being scored"):
        ads_gym.evaluate(lambda obs: obs, Rewinding(make(cycles=3)))


def episode_length(env):
    env.reset(seed=0)
    action, steps = env.action_space.sample(), 1
    while not np.any(env.step(action)[3]):
        steps += 1
    return steps


@pytest.mark.parametrize("build", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    ("arguments", "length"),
    [
        ({"cycles": 7, "steps_per_cycle": 4}, 28),
        ({"max_episode_steps": 1100}, 1100),
        ({"max_episode_steps": 12, "cycles": 30, "steps_per_cycle": 2}, 12),
        ({"max_episode_steps": -1, "cycles": 5}, 5),
    ],
)
def test_the_spec_gives_the_episodes_length(build, arguments, length):
    env = build("AdAllocation-v0", **arguments)
    assert env.spec.max_episode_steps == episode_length(env) == length
    assert episode_length(build(env.spec)) == length


@pytest.mark.parametrize("build", [gym.make, gym.make_vec])
@pytest.mark.parametrize("through_json", [False, True])
@pytest.mark.parametrize(
    ("first", "changes", "length"),
    [
        ({"cycles": 5}, {"cycles": 9}, 9),
        ({"cycles": 5}, {"steps_per_cycle": 2}, 10),
        ({"steps_per_cycle": 2}, {"steps_per_cycle": 1}, 1000),
        ({"cycles": 5, "max_episode_steps": 3}, {"cycles": 9}, 3),
    ],
)
def test_an_env_from_a_spec_follows_new_arguments(build, through_json, first, changes, length):
    spec = build("AdAllocation-v0", **first).spec
    restored = gym.envs.registration.EnvSpec.from_json(spec.to_json())
    assert restored == spec
    env = build(restored if through_json else spec, **changes)
    assert env.spec.max_episode_steps == episode_length(env) == length


@pytest.mark.parametrize("build", [gym.make, gym.make_vec])
def test_a_time_limit_that_cannot_take_effect_is_refused(build):
    with pytest.raises(InputError, match="give cycles=3000"):
        build("ads_gym/paper-v0", max_episode_steps=3000)
    with pytest.raises(InputError, match="whole number of cycles"):
        build("AdAllocation-v0", steps_per_cycle=4, max_episode_steps=4001)


def test_time_aware_observations_count_to_the_episodes_end():
    env = gym.wrappers.TimeAwareObservation(make(cycles=4), normalize_time=True)
    env.reset(seed=0)
    assert [env.step(np.ones(10))[0][-1] for _ in range(4)] == [0.25, 0.5, 0.75, 1]


def test_a_setting_reads_back_and_cannot_be_assigned():
    from ads_gym.learning import make_sb3_env

    for env in (make_vec(2, vectorization_mode="sync"), make_sb3_env(num_envs=2)):
        with pytest.raises(InputError, match="cannot set overdraft_penalty"):
            env.set_attr("overdraft_penalty", 0.5)
        assert list(env.get_attr("overdraft_penalty")) == [0.01, 0.01]
    for env in (make().unwrapped, make_vec(2)):
        with pytest.raises(AttributeError, match="cannot set cycles"):
            env.cycles = 5
