"""The wrappers on every kind of env: what they keep, what they hide, and what they refuse."""

import doctest
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from ads_gym import Drift, InputError, evaluate, misestimate_ctr, wrappers
from ads_gym.agents import MaxWeight
from ads_gym.agents.base import believed_task
from ads_gym.envs.vector import vector_env
from ads_gym.scoring.statistics import Estimate
from ads_gym.wrappers import calibration, for_training, starting_rule, vector
from tests.markets import EVERY_OPTION, LOGGED, PAPER, assert_near, assert_same, make, make_vec


@pytest.fixture(autouse=True)
def short_trials(monkeypatch):
    monkeypatch.setattr(starting_rule, "_TRIAL_CYCLES", 10)
    monkeypatch.setattr(calibration, "_MOST_STEPS", 8)
    starting_rule._tuned_epsilon.cache_clear()
    yield
    starting_rule._tuned_epsilon.cache_clear()


def corrections(env, count):
    return np.random.default_rng(0).uniform(-1, 1, (count, *env.action_space.shape))


@pytest.mark.parametrize("name", EVERY_OPTION)
@pytest.mark.slow
def test_both_checkers_pass(name):
    env_id, arguments = EVERY_OPTION[name]
    env = for_training(gym.make(env_id, **arguments))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*different from the unwrapped version")
        check_env(env, skip_render_check=True)
        sb3_check_env(env)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "name", ["Allocation-plain", "Allocation-fast", "Impressions-short-term", "Value-hard-steps"]
)
@pytest.mark.slow
def test_the_vector_wrappers_equal_the_single_ones(name, mode):
    env_id, arguments = EVERY_OPTION[name]
    arguments = arguments | {"cycles": 2}
    envs = [
        SyncVectorEnv(
            [lambda: for_training(gym.make(env_id, **arguments))] * 2, autoreset_mode=mode
        ),
        for_training(gym.make_vec(env_id, 2, autoreset_mode=mode, **arguments)),
        for_training(
            SyncVectorEnv([lambda: gym.make(env_id, **arguments)] * 2, autoreset_mode=mode)
        ),
    ]

    def play(env):
        rows = [env.reset(seed=1)[0]]
        for step, action in enumerate(corrections(env, 20)):
            observations, rewards, _, truncated, info = env.step(action)
            finals = [each for each in info.get("final_obs", ()) if each is not None]
            rows += [observations, rewards, truncated, *finals]
            if step == 0:  # so that the replicas end at different times
                truncated = np.array([True, False])
            if step == 0 or (mode == AutoresetMode.DISABLED and truncated.any()):
                rows.append(env.reset(options={"reset_mask": truncated})[0])
        return np.concatenate([np.ravel(row) for row in rows])

    expected = play(envs[0])
    for env in envs[1:]:
        np.testing.assert_allclose(play(env), expected, atol=1e-9)


@pytest.mark.parametrize("name", [name for name in EVERY_OPTION if "charged" not in name])
@pytest.mark.slow
def test_the_shaped_reward_differs_by_a_potential_and_by_noise_alone(name):
    env_id, arguments = EVERY_OPTION[name]
    raw, inner = (gym.make_vec(env_id, 128, **arguments | {"cycles": 3}) for _ in range(2))
    shaped = vector.ControlVariateReward(inner)
    plain, wrapped = vector.ResidualAction(raw), vector.ResidualAction(shaped)
    plain.reset(seed=0), wrapped.reset(seed=0)
    task, difference = raw.task, 0
    for action in corrections(plain, task.episode_steps):
        _, reward, _, _, info = plain.step(action)
        difference += wrapped.step(action)[1] - reward
        if task.model.bills_value:
            difference -= (info["value"] - info["billed_value"]).sum(axis=1)
    potential = -info["queues"] @ shaped._shaped._prices
    if task.model.value_is_charge:
        potential += info["queues"].clip(0).sum(axis=1)
    assert_near(Estimate.of(difference - potential), 0, 1e-9)


def rewards_of_the_rule(env):
    env = vector.ResidualAction(env)
    env.reset(seed=0)
    return np.array([env.step(np.zeros((64, 10)))[1] for _ in range(200)])[50:]


@pytest.mark.slow
def test_the_shaped_reward_has_far_less_noise_and_can_be_centred(monkeypatch):
    monkeypatch.undo()
    raw = rewards_of_the_rule(make_vec(64))
    shaped = rewards_of_the_rule(vector.ControlVariateReward(make_vec(64)))
    assert shaped.std() < raw.std() / 3
    for env in (make_vec(64), vector.ControlVariateReward(make_vec(64))):
        centred = rewards_of_the_rule(vector.CentredReward(env))
        assert abs(centred.mean()) < 0.02 and centred.std() == pytest.approx(0.1, rel=0.2)


def test_luck_is_taken_out_where_means_are_not_known_and_scoring_does_not_disturb_it():
    market = PAPER.replace(drift=Drift(schedule=[1.3]))
    env, plain = (
        vector.ControlVariateReward(make_vec(64, market, cycles=3)),
        make_vec(64, market, cycles=3),
    )

    def first_rewards():
        env.reset(seed=0)
        return env.step(np.tile(1 - env._shaped._prices, (64, 1)))[1]

    before = first_rewards()
    for control_variates in (False, True):
        scored, expected = (
            evaluate(MaxWeight(env), each, control_variates=control_variates)
            for each in (env, plain)
        )
        assert scored.regret.mean == expected.regret.mean
        assert_same(first_rewards(), before)
    env.unwrapped.measure_luck(None, None)
    assert before.std() < first_rewards().std() * 0.8


@pytest.mark.parametrize("name", ["Allocation-plain", "Allocation-hard-assignment", "Value-steps"])
def test_a_correction_of_0_plays_the_rule(name):
    env_id, arguments = EVERY_OPTION[name]
    env, plain = (
        wrappers.ResidualAction(gym.make(env_id, **arguments)),
        make(env_id=env_id, **arguments),
    )
    observation, _ = plain.reset(seed=0)
    env.reset(seed=0)
    for _ in range(6):
        step = plain.step(env.rule.predict(observation)[0])
        assert_same(step, env.step(np.zeros(10)))
        observation = step[0]


def test_no_correction_makes_the_queues_diverge():
    env = vector.ResidualAction(make_vec(4))
    env.reset(seed=0)
    longest = max(env.step(np.full((4, 10), 1e9))[4]["queues"].max() for _ in range(500))
    # Past the first term a client is not shown, and the second is the most that a cycle charges.
    assert 1 / env.rule.epsilon < longest < 1.5 / env.rule.epsilon + 20 * PAPER.bids.max()


@pytest.mark.parametrize("rules", [{}, {"budget_rule": "hard", "steps_per_cycle": 4}])
def test_observations_and_actions_depend_on_the_believed_market_alone(rules):
    market = misestimate_ctr(PAPER, 0.5).replace(drift=Drift(schedule=[1.3]))
    scored = make_vec(2, market, cycles=50, **rules)
    trained = vector_env(believed_task(scored.task), 2, cycles=7)
    observations, answers = np.abs(corrections(scored, 1)[0]).repeat(4, axis=1), []
    observations = observations[:, : scored.task.observation_size] / 2
    for env in (scored, trained):
        starting_rule._tuned_epsilon.cache_clear()
        wrapped = for_training(env)
        answers.append((wrapped._scale(observations), wrapped.env.rule.act(observations)))
    assert_same(*answers)


def test_the_order_of_a_log_stays_unknown():
    markets = LOGGED, LOGGED.replace(query_log=np.sort(LOGGED.query_log))
    first, second = (for_training(make(market)) for market in markets)
    assert first.env.rule.epsilon == second.env.rule.epsilon
    assert_same(first.reset(seed=0)[0], second.reset(seed=0)[0])


def test_observations_stay_within_their_bounds():
    env = for_training(make())
    observation, _ = env.reset(options={"queues": np.full(10, 1e12)})
    assert observation in env.observation_space and observation.max() == 10


def test_a_state_can_be_restored_beneath_the_wrappers():
    env = for_training(make(steps_per_cycle=4))
    env.reset(seed=0)
    actions = corrections(env, 9)
    for action in actions:
        env.step(action)
    state, first = env.unwrapped.clone_state(), [env.step(action) for action in actions]
    env.unwrapped.restore_state(state)
    assert_same(first, [env.step(action) for action in actions])


@pytest.mark.parametrize(
    ("action", "message"),
    [(0.0, r"shape \(10,\)"), (np.full(10, np.inf), "must be finite"), ("a", "array of numbers")],
)
def test_a_bad_action_is_refused_before_the_step(action, message):
    env = for_training(make())
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        env.step(action)
    assert env.unwrapped.elapsed_steps() == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: for_training(for_training(make())), "ResidualAction may change them"),
        (lambda: for_training(gym.wrappers.ClipReward(make(), 0, 1)), "ClipReward may change"),
        (
            lambda: for_training(SyncVectorEnv([lambda: gym.wrappers.ClipAction(make())])),
            "ClipAction may change",
        ),
        (lambda: for_training(gym.wrappers.TimeAwareObservation(make())), "own observations"),
        (lambda: for_training(gym.make("CartPole-v1")), "must be an AdAllocation-v0"),
        (lambda: wrappers.ResidualAction(wrappers.ResidualAction(make())), "own actions"),
        (lambda: wrappers.ResidualAction(make(), reach=0), "reach"),
        (lambda: wrappers.CentredReward(wrappers.CentredReward(make())), "own rewards"),
        (lambda: wrappers.LogObservation(make_vec(2)), "vector.LogObservation"),
        (lambda: vector.LogObservation(make()), "takes a single env"),
    ],
)
def test_what_cannot_be_wrapped_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.slow
def test_the_docstrings_examples_hold(monkeypatch):
    monkeypatch.undo()
    for module in (wrappers.single, wrappers.vector, wrappers.recommended):
        failed, tried = doctest.testmod(module)
        assert tried and not failed
