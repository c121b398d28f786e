import copy

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ads_gym
from ads_gym import InputError, ShortTermType, generate_scenario, load_scenario
from ads_gym.agents import MSVV, Balance, LearningAided, Lottery, MaxWeight, PlaceHolder, load_agent
from ads_gym.agents.loading import BASELINES
from ads_gym.sim.matcher import Matcher
from ads_gym.sim.offers import to_offers
from tests.markets import (
    BOTH,
    EVERY_OPTION,
    IMPRESSIONS,
    PAPER,
    REVENUE,
    SHORT_TERM,
    VALUE,
    assert_near,
    make,
    make_vec,
    one_client,
    random_market,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("epsilon", "billed", "overdraft"),
    [(0.01, 41.030, 246.6), (0.03, 40.393, 94.2), (0.035, 40.260, 82.6), (0.1, 38.910, 38.2)],
)
def test_max_weights_reference_rows(epsilon, billed, overdraft):
    env = make_vec(512, cycles=3000)
    report = ads_gym.evaluate(MaxWeight(env, epsilon), env, warmup=1000)
    assert_near(report.revenue, billed, 0.004)
    assert_near(report.overdraft, overdraft, 0.05)


@pytest.mark.slow
def test_the_place_holders_reference_row():
    env = make_vec(512, cycles=2000)
    assert_near(ads_gym.evaluate(PlaceHolder(env, 0.011, 2), env, warmup=500).regret, 1.21, 0.005)


def test_max_weight_is_one_less_epsilon_times_the_queue():
    env, queues = make(), [0, 1, 5, 9, 10, 11, 30, 0, 0, 0]
    action, _ = MaxWeight(env, 0.1).predict(env.reset(options={"queues": queues})[0])
    np.testing.assert_allclose(action, np.clip(1 - 0.1 * np.array(queues), -1, 1), atol=1e-7)
    assert action[4] == 0 and action in env.action_space


def test_scale_free_max_weight_ignores_the_currency():
    dollars = generate_scenario(clients=5)
    cents = dollars.replace(bids=dollars.bids * 100, budgets=dollars.budgets * 100)

    def revenues(**settings):
        envs = make_vec(4, dollars, cycles=200), make_vec(4, cents, cycles=200)
        return [ads_gym.evaluate(MaxWeight(env, 0.1, **settings), env).revenue.mean for env in envs]

    in_dollars, in_cents = revenues(scale_free=True)
    assert in_cents == pytest.approx(100 * in_dollars)
    in_dollars, in_cents = revenues()
    assert in_cents < 95 * in_dollars


def reasons_to_refuse(env_id, arguments):
    """For each baseline that does not suit this env, a pattern for what its refusal must say."""
    market, rule = arguments["scenario"], arguments.get("budget_rule", "overdraft")
    assigns = arguments.get("action_mode") == "assignment"
    has_steps = arguments.get("steps_per_cycle", 1) > 1
    sees_spend = assigns or has_steps
    paces_values = env_id == VALUE and rule == "hard" and has_steps
    keywords = market.pairs.keywords
    needs = [
        ("learning-aided msvv balance exact-best", env_id != IMPRESSIONS, "needs budgets"),
        ("place-holder learning-aided", rule != "underdraft", "shortens overdraft"),
        ("learning-aided", arguments.get("observe_traffic"), "needs observe_traffic=True"),
        ("adaptive exact-best", rule == "overdraft", "needs budget_rule='overdraft'"),
        ("adaptive", env_id != IMPRESSIONS or not market.short_term, "does not waive"),
        ("fast-adaptive", env_id == "AdAllocation-v0", "needs AdAllocation-v0"),
        ("fast-adaptive", rule == "overdraft", "needs budget_rule='overdraft'"),
        ("spend-curve", False, "needs AdValue-v0|is for auction logs"),
        ("lottery", not market.short_term, "cannot follow short_term clients"),
        ("msvv", sees_spend, "needs steps_per_cycle above 1"),
        ("balance", assigns, "needs action_mode='assignment'"),
        ("dual-descent pi-control throttle re-solve", rule == "hard" and sees_spend, "paces a"),
        ("spend-curve", paces_values, "paces bids through a cycle"),
        ("spend-curve", len(set(keywords)) == len(keywords), "no two clients share a keyword"),
        ("threshold", False, "is for scenario 'single'"),
        ("exact-best", not market.short_term, "does not cover short_term clients"),
        ("exact-best", market.num_clients <= 2, "one long-term client, or two"),
    ]
    reasons = {}
    for names, is_met, message in needs:
        for name in () if is_met else names.split():
            reasons.setdefault(name, []).append(message)
    return {name: "|".join(messages) for name, messages in reasons.items()}


@pytest.mark.parametrize("name", EVERY_OPTION)
@pytest.mark.slow
def test_every_agent_acts_within_the_space_or_is_refused(name):
    env_id, arguments = EVERY_OPTION[name]
    env, fitted = gym.make_vec(env_id, 3, **arguments), set()
    refusals = reasons_to_refuse(env_id, arguments)
    for agent_name in BASELINES:
        if agent_name in refusals:
            with pytest.raises(InputError, match=refusals[agent_name]):
                load_agent(agent_name, env)
            continue
        agent = load_agent(agent_name, env)
        fitted.add(agent_name)
        observation, state = env.reset(seed=0)[0], None
        assert agent.predict(observation[0])[0] in env.single_action_space
        for _ in range(25):
            action, state = agent.predict(observation, state)
            assert action in env.action_space
            observation, _, _, _, info = env.step(action)
            if agent_name not in ("random", "lottery"):
                assert not np.any(info.get("rejected"))
    assert fitted >= {"max-weight", "greedy", "random"}


@pytest.mark.parametrize(
    ("env_id", "arguments"), [(REVENUE, {}), (REVENUE, {"budget_rule": "hard"}), (IMPRESSIONS, {})]
)
def test_max_weight_is_the_same_in_both_action_modes(env_id, arguments):
    market = BOTH.replace(short_term=SHORT_TERM) if env_id == REVENUE else BOTH
    envs = [
        make_vec(4, market, env_id, cycles=40, action_mode=mode, **arguments)
        for mode in ("weights", "assignment")
    ]
    epsilon = None if arguments.get("budget_rule") == "hard" else 0.03
    weights, assignments = (
        ads_gym.evaluate(MaxWeight(env, epsilon), env).reward.samples for env in envs
    )
    assert weights == pytest.approx(assignments)


@pytest.mark.slow
@given(seed=st.integers(0, 2**32), longest=st.sampled_from([10**3, 10**5, 10**6]))
def test_the_papers_impression_rule_is_expressible_at_any_queue_length(seed, longest):
    rng = np.random.default_rng(seed)
    market = random_market(rng, clients=6, requirements=np.zeros(6))
    env = make_vec(20, market, IMPRESSIONS)
    queues = rng.integers(longest, size=(20, 1)) * rng.integers(3, size=(20, 6)) + rng.integers(
        999, size=(20, 6)
    )
    actions, _ = MaxWeight(env, 1e-3).predict(env.reset(options={"queues": queues})[0])
    matcher, keywords = (
        Matcher(market, impressions=True),
        rng.integers(market.num_keywords, size=20),
    )
    assert actions in env.action_space
    assert (
        matcher.pairs(to_offers(env.task, actions), keywords)
        == matcher.pairs(1e-3 * queues, keywords)
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "figures"),
    [
        ({}, (0.898, 0.038, 0.134, 0.026)),
        ({"steps_per_cycle": 24, "fast_queue_update": True}, (0.777, 0.032, 0.014, 0.016)),
    ],
)
def test_the_papers_simulation(arguments, figures):
    env = make_vec(8, "paper-impressions", IMPRESSIONS, **arguments)
    report = ads_gym.evaluate(MaxWeight(env, 1e-4), env)
    measured = (
        report.over_service,
        report.over_service_sd,
        report.under_service,
        report.under_service_sd,
    )
    for estimate, value in zip(measured, figures, strict=True):
        assert_near(estimate, value, 0.0005)
    assert_near(report.clicks, 1312.5, 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["weights", "assignment"])
@pytest.mark.parametrize("env_id", [REVENUE, IMPRESSIONS])
def test_the_lottery_serves_the_optimum_on_average(env_id, mode):
    market = BOTH.replace(requirements=BOTH.requirements * 1.3)
    env = make_vec(
        256,
        market,
        env_id,
        cycles=100,
        action_mode=mode,
        **(
            {"revenue": "charged", "overdraft_penalty": 0}
            if env_id == REVENUE
            else {"credit_penalty": 0}
        ),
    )
    report = ads_gym.evaluate(Lottery(env), env)
    assert_near(report.reward, report.optimum)


@pytest.mark.slow
def test_the_lotterys_queues_wander_while_max_weights_settle():
    market = BOTH.replace(requirements=BOTH.requirements * 1.3)
    env = make_vec(256, market, IMPRESSIONS, cycles=600, action_mode="assignment")
    wandering, settled = (
        ads_gym.evaluate(agent, env, warmup=200) for agent in (Lottery(env), MaxWeight(env, 0.05))
    )
    assert wandering.overdraft_growth.mean > max(
        8 * wandering.overdraft_growth.stderr, 0.2 * wandering.overdraft.mean
    )
    assert_near(settled.overdraft_growth, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "epsilon"), [(REVENUE, 0.002), (IMPRESSIONS, 1e-5)])
def test_max_weight_needs_no_hourly_rates_on_daily(env_id, epsilon):
    env = make_vec(32, "daily", env_id, cycles=3000)
    report = ads_gym.evaluate(MaxWeight(env, epsilon), env, warmup=1500)
    assert abs(report.gap.mean) + 4 * report.gap.stderr < 0.01 * report.optimum
    assert report.overdraft_growth.mean < 0.05 * report.overdraft.mean


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [{}, {"steps_per_cycle": 4, "fast_queue_update": True}])
def test_the_short_term_rule_comes_within_one_percent(arguments):
    kinds = [
        ShortTermType(5, (0.1, 0.3, 0.4, 0.2), 0, 0.3),
        ShortTermType(8, (0, 0.5, 0, 0.5), 0.5, 0.2, 3),
    ]
    market = load_scenario("paper-impressions")
    requirements = np.where(np.isin(range(10), [5, 8]), 200, market.requirements)
    env = make_vec(
        8,
        market.replace(requirements=requirements, short_term=kinds),
        IMPRESSIONS,
        cycles=2000,
        **arguments,
    )
    report = ads_gym.evaluate(MaxWeight(env, 1e-4), env, warmup=1000)
    assert report.clicks.mean - report.optimum > 0.03 * report.optimum  # unhappiness matters here
    assert abs(report.gap.mean) + 4 * report.gap.stderr < 0.01 * report.optimum
    assert report.overdraft_growth.mean < 0.05 * report.overdraft.mean


@pytest.mark.slow
def test_max_weight_follows_clients_that_come_and_go():
    env = make_vec(128, PAPER.replace(short_term=SHORT_TERM), cycles=4000)
    report = ads_gym.evaluate(MaxWeight(env, 0.003), env, warmup=2000)
    assert -4 * report.gap.stderr < report.gap.mean < 0.01 * report.optimum


def test_learning_aided_finds_the_prices_from_traffic_alone():
    env = make_vec(16, observe_traffic=True)
    blind = LearningAided(make(PAPER.replace(query_rates=[0.01] * 5), observe_traffic=True))
    learned, reference = (
        ads_gym.evaluate(agent, env, warmup=300) for agent in (blind, MaxWeight(env))
    )
    gain = learned.minus(reference)["reward"]
    assert gain.mean > 4 * gain.stderr


def test_learning_aided_forgets_at_an_episodes_start():
    env = make(observe_traffic=True)
    agent, observation, state = LearningAided(env), env.reset(seed=0)[0], None
    for _ in range(10):
        action, state = agent.predict(observation, state)
        observation = env.step(action)[0]
    fresh = agent.predict(observation)[0]
    assert (agent.predict(observation, copy.deepcopy(state), np.array([True]))[0] == fresh).all()
    assert (agent.predict(observation, state, np.array([False]))[0] != fresh).any()


@pytest.mark.slow
def test_msvv_and_balance_beat_greedy_on_its_bad_case():
    market = ads_gym.Scenario(
        query_log=[0] * 100 + [1] * 100,
        ctr=[[[1], [1]], [[1], [0]]],
        bids=[1, 1],
        budgets=[100, 100],
        cycle_length=200,
    )
    env = make(market, budget_rule="hard", action_mode="assignment", cycles=1)
    reports = [
        ads_gym.evaluate(load_agent(name, env), env, episodes=1, hindsight=True)
        for name in ("greedy", "msvv", "balance")
    ]
    assert [report.ratio.mean for report in reports] == pytest.approx([0.5, 0.75, 0.75])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MaxWeight(make(), 0), "epsilon.*0"),
        (lambda: MaxWeight(make(), thresholds=-1), "thresholds needs budget_rule='underdraft'"),
        (lambda: MaxWeight(gym.make("CartPole-v1")), "env must be an AdAllocation-v0"),
        (lambda: MaxWeight(make()).predict(np.zeros(3)), "observation must be 10 numbers"),
        (lambda: MaxWeight(make()).predict(np.full(10, np.nan)), r"observation\[0\].*nan"),
        (lambda: MSVV(make()), "steps_per_cycle above 1"),
        (lambda: Balance(make()), "action_mode='assignment'"),
        (lambda: LearningAided(make()), "observe_traffic=True"),
        (lambda: load_agent("max-wieght", make()), "did you mean 'max-weight'"),
        (lambda: load_agent("max-weight", make(), epsilom=1), "did you mean 'epsilon'"),
        (lambda: load_agent("threshold", make(one_client())), "for scenario 'single'"),
        (lambda: load_agent("threshold", make("single"), p1=0.5), "p1=0.5.*assignment"),
        (lambda: load_agent("exact-best", make()), "needs one long-term client"),
    ],
)
def test_misfits_are_refused_with_the_reason(build, message):
    with pytest.raises(InputError, match=message):
        build()
