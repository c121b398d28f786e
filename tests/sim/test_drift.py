"""Traffic that moves: its law, its files, and that agents cannot see it."""

import inspect
import pickle

import numpy as np
import pytest
from scipy import stats

import ads_gym
from ads_gym import Drift, InputError, evaluate, load_scenario, save_scenario, theory
from ads_gym.agents import Greedy, MaxWeight, load_agent
from ads_gym.agents.loading import BASELINES, SHIPPED
from ads_gym.evaluation import evaluate_exactly
from tests.markets import (
    BUSY_THEN_QUIET,
    LOGGED,
    PAPER,
    ROOT,
    assert_near,
    assert_same,
    make,
    make_vec,
)
from tests.sim.test_traffic import assert_follows, keywords_of

SHOCK = load_scenario("shock")
BY_KEYWORD = [0.5, 1, 0, 2, 1]


def test_a_schedule_sets_each_cycles_rates_in_each_period():
    drift = Drift(schedule=[1, 0.5, BY_KEYWORD], lasts=2)
    market = PAPER.replace(query_rates=BUSY_THEN_QUIET, drift=drift)
    keywords = keywords_of(make(market), 600_000).reshape(-1, 3, 2, 2, 10)
    for entry, factor in enumerate(drift.schedule):
        for period, rates in enumerate(BUSY_THEN_QUIET * factor):
            seen = keywords[:, entry, :, period].ravel()
            kept = np.append(rates > 0, True)
            assert_follows((np.cumsum(kept) - 1)[seen], rates[rates > 0])
            assert kept[seen].all()


def test_a_lasting_step_never_goes_back():
    market = PAPER.replace(drift=Drift(schedule=[1, 0], lasts=3, repeats=False))
    asked = (keywords_of(make(market), 400) < 5).reshape(20, 20).any(axis=1)
    assert asked.tolist() == [True] * 3 + [False] * 17


@pytest.mark.parametrize("stay", [2, 7.5, 200])
def test_regimes_are_a_markov_chain_with_the_stated_stay(stay):
    env = make_vec(400, PAPER.replace(drift=Drift(regimes=[1, 0.5, 0], mean_stay=stay)))
    env.reset(seed=0)
    states = env._simulator.traffic_states()
    assert stats.chisquare(np.bincount(states[0])).pvalue > 1e-4
    chances = np.where(np.eye(3), 1 - 1 / stay, 0.5 / stay)
    # From each pair of states in a row, so a longer memory would show.
    moves = np.bincount((states[:-2] * 9 + states[1:-1] * 3 + states[2:]).ravel(), minlength=27)
    for row, counts in enumerate(moves.reshape(9, 3)):
        for count, chance in zip(counts, chances[row % 3], strict=True):
            assert stats.binomtest(count, counts.sum(), chance).pvalue > 1e-5
    asked = (env._simulator.keywords(0, 0, 20_000) < 5).reshape(-1, 20).sum(axis=1)
    assert not asked[states[:, 0] == 2].any() and asked[states[:, 0] == 0].all()


def test_each_cycle_has_a_level_of_its_own():
    market = PAPER.replace(
        query_rates=PAPER.query_rates / 2, cycle_length=4000, drift=Drift(noise=0.2)
    )
    asked = (keywords_of(make(market), 4000 * 1000) < 5).reshape(1000, -1).mean(axis=1)
    levels = asked / market.query_rates.sum()
    assert abs(levels.mean() - 1) < 4 * 0.2 / np.sqrt(1000)
    assert abs(np.log(levels).std() - 0.2) < 4 * 0.2 / np.sqrt(2000)
    assert abs(np.corrcoef(levels[1:], levels[:-1])[0, 1]) < 4 / np.sqrt(1000)


@pytest.mark.parametrize("name", ["shock", "pacing"])
def test_traffic_depends_on_neither_actions_nor_steps(name):
    counts = []
    for steps, weight in ((1, 1), (4, -1)):
        env = make(name, steps_per_cycle=steps).unwrapped
        env.reset(seed=3)
        for _ in range(9 * steps):
            env.step(np.full(env.action_space.shape, weight))
        counts.append(env.query_counts().tolist())
    assert counts[0] == counts[1]


def test_the_optimum_is_that_of_the_true_mean_traffic():
    def held(factor):
        return ads_gym.offline_optimum(PAPER.replace(query_rates=PAPER.query_rates * factor)).value

    step = PAPER.replace(drift=Drift(schedule=[1, 0.5], lasts=10, repeats=False))
    assert ads_gym.offline_optimum(step).value == pytest.approx(held(0.5))
    env = make_vec(2, step, cycles=25)
    assert evaluate(Greedy(env), env, warmup=5).optimum == pytest.approx(held(0.625))
    rich = make_vec(4000, SHOCK.replace(budgets=np.full(10, 1000)), cycles=5)
    assert_near(evaluate(Greedy(rich), rich).gap, 0)


def test_limits_that_assume_steady_traffic_are_not_shown():
    market = load_scenario("single").replace(drift=Drift(regimes=[1, 0.2]))
    env = make_vec(8, market, cycles=100)
    result = ads_gym.check(MaxWeight(env, 0.25), env)
    assert (result.bound, result.sharp_bound, result.least_overdraft) == (None, None, None)
    with pytest.raises(InputError, match="moving traffic"):
        evaluate_exactly(MaxWeight(env), env)


WORST_CASE = {"queue_bound", "underdraft_thresholds", "paper_credit_limits"}
FROM_THE_TRAFFIC = {"offline_optimum", "hindsight_optimum", "regret_floor", "best_floor"}


@pytest.mark.parametrize("name", sorted(set(theory.__all__) - WORST_CASE - FROM_THE_TRAFFIC))
def test_theory_never_takes_the_forecast_for_the_truth(name):
    function = getattr(theory, name)
    first, *rest = inspect.signature(function).parameters.values()
    if first.name == "scenario":
        market = load_scenario("single").replace(requirements=[0.1], drift=Drift(schedule=[0.5]))
        with pytest.raises(InputError, match="moving traffic"):
            function(market, *(0.1 for each in rest if each.default is each.empty))


@pytest.mark.parametrize("name", [*BASELINES, *SHIPPED])
def test_no_agent_can_read_the_hidden_traffic(name):
    base = load_scenario("single") if name in ("threshold", "exact-best") else PAPER
    settings = {"observe_traffic": name == "learning-aided"}
    if name in ("msvv", "balance", "dual-descent", "pi-control", "throttle", "re-solve"):
        settings = {"budget_rule": "hard", "action_mode": "assignment"}
    if name == "spend-curve":
        base = load_scenario("single").replace(values=[3], cycle_length=2)
        settings = {"env_id": "AdValue-v0", "budget_rule": "hard", "steps_per_cycle": 2}
    markets = base, base.replace(drift=Drift(regimes=[0.25, 1.25], noise=0.01))
    agents = [load_agent(name, make(market, **settings)) for market in markets]
    assert agents[1].scenario == base and b"Drift" not in pickle.dumps(agents[1])
    seen = make(base, **settings).reset(seed=0)[0]
    np.testing.assert_array_equal(*(agent.predict(seen)[0] for agent in agents))


@pytest.mark.parametrize("settings", [{}, {"steps_per_cycle": 4, "budget_rule": "hard"}])
def test_an_observation_tells_only_of_what_has_happened(settings):
    # With no ad shown, nothing that an agent can see depends on the traffic.
    envs = [make_vec(16, market, **settings) for market in (PAPER, SHOCK)]
    assert envs[0].observation_space == envs[1].observation_space
    steps = [[env.reset(seed=0), *(env.step(-np.ones((16, 10))) for _ in range(9))] for env in envs]
    assert_same(*steps)


@pytest.mark.parametrize(
    "market",
    [SHOCK, "pacing", PAPER.replace(drift=Drift([1, BY_KEYWORD], 9, False, [1, 0.5], 5, 0.1))],
)
def test_moving_markets_save_and_load(market, tmp_path):
    save_scenario(market, tmp_path / "m.toml")
    assert (
        load_scenario(tmp_path / "m.toml")
        == load_scenario(market)
        != load_scenario(market).replace(drift=None)
    )
    assert (tmp_path / "m.toml").read_text().startswith("format_version = 2")


def test_the_format_2_sample_opens_whole():
    assert load_scenario(ROOT / "tests" / "data" / "format-2" / "shock.toml") == SHOCK


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Drift(schedule=[]), "schedule must list"),
        (lambda: Drift(regimes=[1, -1]), r"regimes\[1\].*-1"),
        (lambda: Drift(lasts=0), "lasts.*0"),
        (lambda: Drift(mean_stay=1), "mean_stay.*at least 2"),
        (lambda: Drift(repeats="no"), "repeats"),
        (lambda: PAPER.replace(drift=Drift(regimes=[[1, 1]])), "1 number or 5 numbers"),
        (lambda: PAPER.replace(drift=Drift(noise=0.2)), "can sum to 1.1.*cycle_length by 2"),
        (lambda: LOGGED.replace(drift=Drift()), "query_log"),
        (lambda: PAPER.replace(drift=[1, 2]), "must be a Drift"),
    ],
)
def test_bad_drifts_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_traffic_levels_are_those_that_each_cycle_had():
    drift, length = Drift(noise=0.14), 20_000
    env = make_vec(2, PAPER.replace(drift=drift, cycle_length=length), cycles=20)
    env.reset(seed=0)
    chances = drift.levels[env._simulator.traffic_levels()] * PAPER.query_rates.sum()
    for replica, chance in enumerate(chances.T):
        keywords = env._simulator.keywords(replica, 0, 20 * length).reshape(20, length)
        error = np.sqrt(chance * (1 - chance) / length)
        assert (np.abs((keywords < 5).mean(axis=1) - chance) < 4 * error).all()
