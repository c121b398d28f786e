"""The model in which a click's value is apart from its charge."""

import json

import gymnasium as gym
import numpy as np
import pytest

import ads_gym
from ads_gym import Entry, InputError, Scenario, evaluate
from tests.markets import PAPER, VALUE, VALUED, make, make_vec

AS_REVENUE = PAPER.replace(values=PAPER.bids)


def action_for(prices):
    return 2 / (1 + np.sqrt(prices)) - 1


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"budget_rule": "hard"},
        {"steps_per_cycle": 4},
        {"steps_per_cycle": 4, "fast_queue_update": True},
    ],
)
def test_with_values_equal_to_bids_matching_prices_give_the_revenue_models_steps(settings):
    by_value, by_revenue = make_vec(8, AS_REVENUE, VALUE, **settings), make_vec(8, **settings)
    start = {} if "budget_rule" in settings else {"queues": np.arange(10)}
    for env in (by_value, by_revenue):
        env.reset(seed=0, options=start)
    rng = np.random.default_rng(0)
    for _ in range(100):
        prices = rng.uniform(0, 1.2, (8, 10))
        seen, reward, *_, info = by_value.step(action_for(prices))
        expected_seen, expected_reward, *_, expected = by_revenue.step(1 - prices)
        np.testing.assert_array_equal(info["clicks"], expected["clicks"])
        np.testing.assert_array_equal(seen, expected_seen)
        np.testing.assert_allclose(info["billed_value"], expected["billed"], atol=1e-9)
        np.testing.assert_allclose(reward, expected_reward, atol=1e-9)


def test_with_values_equal_to_bids_the_optimum_and_prices_are_the_revenue_models():
    by_value, by_revenue = ads_gym.offline_optimum(AS_REVENUE), ads_gym.offline_optimum(PAPER)
    assert by_value.value == pytest.approx(by_revenue.value)
    np.testing.assert_allclose(by_value.prices, by_revenue.prices, atol=1e-9)
    assert ads_gym.offline_optimum(VALUED, "revenue").value == pytest.approx(by_revenue.value)


def test_the_unit_of_value_changes_no_step():
    envs = [make_vec(8, VALUED.replace(values=VALUED.values * k), VALUE) for k in (1, 1000)]
    for env in envs:
        env.reset(seed=0)
    envs[0].action_space.seed(0)
    for _ in range(100):
        actions = envs[0].action_space.sample()
        plain, scaled = (env.step(actions) for env in envs)
        np.testing.assert_array_equal(plain[4]["clicks"], scaled[4]["clicks"])
        np.testing.assert_allclose(1000 * plain[1], scaled[1], atol=1e-6)


def test_values_leave_the_revenue_model_as_it_was():
    plain, valued = (
        evaluate(lambda obs: 1 - 0.15 * obs, make_vec(4, market, cycles=30), control_variates=True)
        for market in (VALUED.replace(values=None), VALUED)
    )
    assert plain.regret == valued.regret and plain.value is None


def auctions(prices, values, budget):
    count = len(prices)
    return Scenario(
        ctr=np.ones((count, 1, 1)),
        bids=np.array(prices)[:, None],
        values=np.array(values)[:, None],
        budgets=[budget],
        query_log=range(count),
        cycle_length=count,
    )


def won(market, action, **settings):
    env = make(market, VALUE, budget_rule="hard", steps_per_cycle=market.cycle_length, **settings)
    env.reset(seed=0)
    return [int(env.step([action])[4]["clicks"][0]) for _ in range(market.cycle_length)]


def test_a_bid_at_or_above_the_market_price_wins_if_the_budget_can_pay():
    market = auctions([3, 4, 0, 7, 6, 3], [0.3, 0.3, 0.1, 0.7, 0.9, 0.3], budget=13)
    assert won(market, 10, bid_actions=True) == [1, 0, 1, 1, 0, 1]
    assert (
        won(market, 0, bid_actions=True) == won(market, -5, bid_actions=True) == [0, 0, 1, 0, 0, 0]
    )


def test_the_action_box_reaches_every_price():
    ratios = 10.0 ** np.arange(-6, 7)
    market = auctions([1] * len(ratios) + [0], [*ratios, 1e-9], budget=99)
    actions = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 3001)).astype(np.float32)
    env = make_vec(len(actions), market, VALUE, budget_rule="hard")
    env.reset(seed=0)
    assert set(env.step(actions[:, None])[4]["clicks"][:, 0]) >= {1, *range(3, 13), 14}


def test_a_debt_at_the_end_of_an_episode_earns_nothing():
    env = make_vec(128, VALUED, VALUE, cycles=60, overdraft_penalty=1e-6)
    prices = ads_gym.offline_optimum(VALUED).prices / env.task.price_scale

    def policy(sprint):
        def act(obs, state=0):
            price = 0 * obs if state >= 60 - sprint else 0.8 * prices + 0.1 * obs
            return action_for(price), state + 1

        return Entry(act, batches=True)

    for sharp in (False, True):
        steady, sprinting = (evaluate(policy(n), env, control_variates=sharp) for n in (0, 10))
        assert sprinting.overdraft_path[-1] > 1.5 * steady.overdraft_path[-1]
        assert sprinting.minus(steady)["reward"].interval()[1] < 0 < sprinting.regret.mean


def test_value_that_was_bought_in_the_warm_up_earns_nothing():
    env = make_vec(
        64, PAPER.replace(values=7 * PAPER.bids), VALUE, cycles=110, overdraft_penalty=1e-6
    )
    prices = ads_gym.offline_optimum(PAPER).prices

    def hoard(obs, state=0):
        """In the warm-up it shows only the clients with money to spare."""
        others = 1e9 if state < 100 else prices + 0.1 * obs
        return action_for(np.where(prices > 1e-9, others, 0 * obs)), state + 1

    plain, ranked = (
        evaluate(Entry(hoard, batches=True), env, warmup=100, control_variates=sharp)
        for sharp in (False, True)
    )
    assert plain.regret.interval()[1] < 0 < ranked.regret.interval()[0]


def test_a_report_has_value_and_hindsight():
    env = make_vec(8, "display", VALUE, budget_rule="hard", cycles=5, render_mode="ansi")
    report = evaluate(lambda obs: 0 * obs[..., : env.scenario.num_clients], env, hindsight=True)
    assert report.revenue is None and "value" in str(report) and 0.3 < report.ratio.mean < 1
    assert report.gap.mean == pytest.approx(report.optimum - report.value.mean)
    assert "value" in env.render()[0] and "optimum" in env.render()[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "paper"}, "has no values; use it with AdAllocation-v0"),
        ({"budget_rule": "underdraft"}, "takes budget_rule 'overdraft' or 'hard'"),
        ({"revenue": "charged"}, "has no argument revenue"),
        ({"bid_actions": True, "action_mode": "assignment"}, "does not go with"),
        ({"scenario": PAPER.replace(values=PAPER.bids * 1e-200)}, "in another unit"),
    ],
)
def test_what_the_model_does_not_take_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        gym.make(VALUE, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "published"), [("mcpc", (14_752, 48, 307_751)), ("lin", (32_208, 71, 203_610))]
)
def test_lin_and_mcpc_give_their_published_figures(rule, published, outside_data):
    """Cai and others, "Real-Time Bidding by Reinforcement Learning in Display Advertising"."""
    training = json.loads((outside_data / "ipinyou" / "2997.info.json").read_bytes())
    clicks, prices, predicted = np.loadtxt(outside_data / "ipinyou" / "2997.test.theta.txt").T
    cycles, rows = -(-len(prices) // 1000), np.arange(len(prices))
    market = Scenario.from_pairs(
        keywords=rows,
        clients=0 * rows,
        ctr=np.ones((len(rows), 1)),
        bids=prices,
        values=clicks,
        estimated_values=predicted,
        budgets=[int(1000 / 32 * training["cost_train"] / training["imp_train"])],
        query_log=np.pad(rows, (0, 1000 * cycles - len(rows)), constant_values=-1),
        cycle_length=1000,
    )
    per_click = {
        "mcpc": training["cost_train"] / training["clk_train"],
        "lin": 10 * training["imp_train"] / training["clk_train"],
    }
    env = make(market, VALUE, budget_rule="hard", cycles=cycles, bid_actions=True)
    report = evaluate(lambda obs: [per_click[rule]], env, episodes=1)
    totals = report.clicks.mean, report.value.mean, report.by_client.spend[0]
    assert np.multiply(totals, cycles) == pytest.approx(published, abs=1e-6)
