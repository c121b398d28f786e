import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ads_gym
from ads_gym import InputError, Scenario, TooLargeError, generate_scenario, misestimate_ctr, theory
from ads_gym.agents import MSVV, Greedy, Lottery, MaxWeight, OfferAgent, Random, Threshold
from ads_gym.evaluation import evaluate_exactly
from ads_gym.theory.exact.laws import Law
from tests.markets import assert_near, make, make_vec, one_client, random_market

TWO = Scenario(
    query_rates=[[0.5, 0.4], [0.2, 0.3]],
    ctr=[[[0.6, 0.3], [0.5, 0.1]], [[0, 0.2], [0.7, 0.4]]],
    bids=[[1, 2], [2, 1]],
    budgets=[0.4, 0.7],
    cycle_length=2,
)


@pytest.mark.parametrize(
    ("threshold", "gap", "overdraft", "bound"),
    [
        (2, 6.040268e-2, 1.127517, 0),
        (4, 9.876844e-3, 2.861114, 0.0476),
        (8, 3.254400e-4, 6.756916, 0.8218),
        (16, 3.700870e-7, 14.750015, 2.3597),
    ],
)
def test_the_table_of_single(threshold, gap, overdraft, bound):
    env = make("single")
    for agent in (Threshold(env, threshold), MaxWeight(env, 1 / threshold)):
        steady = evaluate_exactly(agent, env)
        assert (steady.gap, steady.overdraft) == pytest.approx((gap, overdraft), rel=5e-7, abs=0)
        assert theory.overdraft_lower_bound("single", steady.gap) == pytest.approx(bound, abs=5e-5)


def test_a_tiny_gap_keeps_its_digits():
    env, ratio = make("single"), 7 / 3
    closed_form = 0.3 / ((ratio**32 - 1) / (ratio - 1) + 0.7 * ratio**31)
    assert closed_form < 1e-12
    assert evaluate_exactly(Threshold(env, 32), env).gap == pytest.approx(
        closed_form, rel=1e-11, abs=0
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "arguments", "build"),
    [
        ("single", {}, lambda env: Threshold(env, 3, p2=0.4)),
        ("single", {"action_mode": "assignment"}, lambda env: Threshold(env, 2, 0.3, 0.4)),
        ("single", {}, Random),
        (one_client(budgets=[1.8]), {}, Greedy),
        (one_client(bids=[0.35], budgets=[0.643], cycle_length=6), {"steps_per_cycle": 3}, MSVV),
        (TWO, {}, lambda env: MaxWeight(env, 0.2)),
        (misestimate_ctr(TWO, 0.5), {"steps_per_cycle": 2}, lambda env: MaxWeight(env, 0.2)),
        (
            TWO.replace(queries_per_arrival=2),
            {"action_mode": "assignment"},
            lambda env: MaxWeight(env, 0.2),
        ),
        (
            random_market(np.random.default_rng(1), clients=3, slots=2, most_bid=1, cycle_length=2),
            {},
            lambda env: MaxWeight(env, 0.3),
        ),
    ],
)
def test_simulation_agrees_with_the_chain(market, arguments, build):
    env = make_vec(256, market, **arguments)
    steady, report = (
        evaluate_exactly(build(env), env),
        ads_gym.evaluate(build(env), env, warmup=300),
    )
    assert_near(report.gap, steady.gap)
    assert_near(report.overdraft, steady.overdraft)


@pytest.mark.slow
def test_one_client_with_many_keywords_and_bids_in_cents():
    env = make_vec(256, generate_scenario(clients=1, keywords=30, tight_share=1))
    agent = MaxWeight(env, 0.3)
    assert_near(
        ads_gym.evaluate(agent, env, warmup=200).regret, evaluate_exactly(agent, env).regret
    )


@pytest.mark.parametrize("kind", [Greedy, Lottery])
@pytest.mark.parametrize("market", ["single", TWO])
def test_unstable_policies_are_detected(market, kind):
    env = make(market)
    steady = evaluate_exactly(kind(env), env)
    assert not steady.stable and steady.overdraft == np.inf


class ByRatio(OfferAgent):
    """It always shows an ad, and only the ratio of the two queues decides whose."""

    def offers(self, observations):
        queues, prices = self.task.read(observations, "queues"), np.array(self.prices)
        weights = (1 - prices) * ((1 + 16 * (prices > 1e-9)) / (1 + queues)) ** (1 / 8)
        return weights / weights.max(axis=-1, keepdims=True)


@pytest.mark.slow
def test_a_queue_that_grows_only_beside_another_long_one_is_not_taken_for_instability():
    env = make_vec(64, "duo", cycles=3000)
    agent = ByRatio(env)
    agent.prices = ads_gym.offline_optimum("duo").prices
    result = ads_gym.check(agent, env)
    simulated = ads_gym.evaluate(agent, env, warmup=1000).overdraft
    assert (result.method, result.verdict) == ("exact", "consistent")
    assert result.overdraft.mean == pytest.approx(simulated.mean, abs=6 * simulated.stderr)


@pytest.mark.slow
def test_queues_that_can_only_grow_together_are_unstable():
    """Either client could be kept within its budget, but only by overdrawing the other."""

    class ShortestQueue(OfferAgent):
        def offers(self, observations):
            return 1 / (1 + self.task.read(observations, "queues"))

    market = Scenario(
        query_rates=[0.4, 0.4],
        ctr=[[[1], [0.9]], [[0.9], [1]]],
        bids=[1, 1],
        budgets=[1, 1],
        cycle_length=4,
    )
    assert not evaluate_exactly(ShortestQueue(make(market)), make(market)).stable


def test_a_far_threshold_is_not_taken_for_instability():
    env = make("single")
    assert evaluate_exactly(MaxWeight(env, 1e-4), env).overdraft == pytest.approx(10_000 - 1.25)


@pytest.mark.slow
def test_large_chains_and_unknown_randomness_are_refused():
    class Coin:
        def predict(self, observation, **_):
            return np.random.default_rng().uniform(-1, 1, observation.shape), None

    for env in (make(), make(generate_scenario(clients=3))):
        with pytest.raises(TooLargeError, match="chain"):
            evaluate_exactly(MaxWeight(env), env)
    with pytest.raises(InputError, match="acts at random"):
        evaluate_exactly(Coin(), make("single"))


def test_a_chain_with_too_many_outcomes_is_refused_before_they_are_listed(monkeypatch):
    market = one_client(
        query_rates=[0.1] * 7,
        ctr=np.full((7, 1, 1), 0.1),
        bids=[[7.87], [11.73], [3.81], [9.47], [13.03], [5.29], [10.11]],
        budgets=[200],
        cycle_length=1000,
    )
    monkeypatch.setattr(Law, "plus", None)
    with pytest.raises(TooLargeError, match="operations"):
        evaluate_exactly(Greedy(make(market)), make(market))


class Tabular(OfferAgent):
    """Any weights, by the queues, but for a threshold on each that keeps it stable."""

    def __init__(self, env, rng):
        super().__init__(env)
        clients = self.scenario.num_clients
        self.thresholds = rng.integers(1, 25, clients)
        self.table = rng.uniform(rng.choice([-0.3, 0.01]), 1, (101, clients))

    def offers(self, observations):
        queues = self.task.read(observations, "queues").astype(int)
        rows = queues @ np.array([1, 31])[: queues.shape[1]] % 101
        return np.where(queues < self.thresholds, self.table[rows], -1)


@pytest.mark.slow
def test_no_policy_beats_the_bound_or_the_floor():
    biting = []

    @settings(max_examples=120)
    @given(
        seed=st.integers(0, 2**32),
        clients=st.integers(1, 2),
        penalty=st.sampled_from([0.2, 0.02, 0.002]),
    )
    def attempt(seed, clients, penalty):
        rng = np.random.default_rng(seed)
        budgets = rng.choice([0.25, 0.5, 1], clients)
        market = random_market(
            rng,
            clients=clients,
            slots=rng.integers(1, 3),
            most_bid=2,
            budgets=budgets,
            cycle_length=int(rng.integers(1, 5)),
        )
        assume(len(market.pairs.bids))
        env = make(market, overdraft_penalty=penalty, cycles=20)  # a short trial for a memory
        steady = evaluate_exactly(Tabular(env, rng), env)
        bound, floor = (
            theory.overdraft_lower_bound(market, steady.gap),
            theory.regret_floor(market, penalty),
        )
        assert steady.overdraft >= bound
        assert steady.regret >= floor * (1 - 1e-9)
        biting.append((bound > 0, floor > steady.regret / 2))

    attempt()
    assert (np.sum(biting, axis=0) >= 10).all()
