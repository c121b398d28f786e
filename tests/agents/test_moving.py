"""The agents for traffic that moves: `adaptive`, and the pacing rules."""

import subprocess
import sys

import numpy as np
import pytest

from ads_gym import InputError, Scenario, evaluate, load_scenario, theory
from ads_gym.agents import Adaptive, DualDescent, Greedy, MaxWeight, PIControl, Resolve, Throttle
from ads_gym.scenario.derived import cycle_queries, traffic_shares
from ads_gym.theory.offline import program
from tests.markets import PAPER, make, make_vec

HARD = {"budget_rule": "hard", "steps_per_cycle": 4}
# Three quarters of the traffic comes in the first half. A budget of 10 binds, so its price is 1.
DAY = Scenario(query_rates=[[0.9], [0.3]], ctr=[[[1]]], bids=[1], budgets=[10], cycle_length=40)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "epsilon"),
    [
        ("shock", 0.03),
        (PAPER.replace(query_rates=PAPER.query_rates * 0.7), 0.03),
        (PAPER.replace(cycle_length=200, budgets=PAPER.budgets * 10), 0.003),
    ],
)
def test_adaptive_beats_max_weight_near_its_best(market, epsilon):
    env = make_vec(32, market, cycles=1000)
    own, reference = (
        evaluate(a, env, warmup=400) for a in (Adaptive(env), MaxWeight(env, epsilon))
    )
    gain = own.minus(reference)["reward"]
    assert gain.mean > 4 * gain.stderr


@pytest.mark.slow
def test_adaptive_uses_no_rates_and_no_solver():
    seen, runs = np.random.default_rng(0).integers(9, size=(50, 10)), []
    for rates in (PAPER.query_rates, [0.9, 0, 0, 0.01, 0]):
        agent, state = Adaptive(make(PAPER.replace(query_rates=rates))), None
        for observation in seen:
            action, state = agent.predict(observation, state)
        runs.append(action.tolist())
    assert runs[0] == runs[1] != agent.predict(seen[-1])[0].tolist()
    assert agent.predict(seen[-1], state, [True])[0].tolist() == agent.predict(seen[-1])[0].tolist()
    code = (
        "import sys, gymnasium, ads_gym.agents as agents\n"
        "agents.Adaptive(gymnasium.make('AdAllocation-v0')).predict([1] * 10)\n"
        "assert 'scipy.optimize' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_adaptive_learns_once_a_cycle_however_many_steps_it_has():
    envs = make_vec(4, cycles=60), make_vec(4, cycles=60, steps_per_cycle=5)
    first, second = (evaluate(Adaptive(env), env).regret.mean for env in envs)
    assert first == pytest.approx(second)


def offers(agent, spends):
    """The weights through one cycle of `DAY`, given the spend before each step."""
    state, weights = None, []
    for step, spend in enumerate(spends):
        action, state = agent.predict([0, spend / 10, step % 4 / 4, 1], state)
        weights.append(action.item())
    return weights


def test_the_pacing_rules_follow_their_equations():
    env = make(DAY, **HARD)
    assert traffic_shares(DAY, np.arange(5) / 4).ravel() * 8 == pytest.approx([0, 3, 6, 7, 8])
    spends = [0, 1, 9, 9, 0]  # leads of 0, -0.275, 0.15 and 0.025; then the next cycle
    assert offers(DualDescent(env, 1, 0.9, 0), spends) == pytest.approx([0.9, 1, 0.575, 0.7, 0.9])
    assert offers(PIControl(env, 1, 4, 0.3, 0), spends) == pytest.approx(
        [0.3, 0.85, 0.275, 0.375, 0.3]
    )
    assert offers(Throttle(env, 0.6, 0), [0, 9, 9, 9]) == [1, 0, 1, 0]
    assert offers(Throttle(env, 0.6, 0), [0, 1, 2, 3]) == [1, 1, 1, 1]


def test_throttling_needs_no_offline_optimum(monkeypatch):
    monkeypatch.setattr(program, "MOST_PLACEMENTS", 0)
    env = make(DAY, **HARD)
    with pytest.raises(InputError, match="past the limit"):
        DualDescent(env)
    assert offers(Throttle(env, 0.6, 0), [0, 9, 9, 9]) == [1, 0, 1, 0]


def test_re_solving_comes_close_to_the_program_for_what_is_left():
    market = load_scenario("daily")
    env = make(market, budget_rule="hard", steps_per_cycle=24)
    agent, seen, state = Resolve(env, 0, 0), env.reset(seed=0)[0], None
    for _ in range(12):
        action, state = agent.predict(seen, state)
        seen = env.step(action)[0]
    weights = agent.predict(seen, state)[0]
    unspent = market.budgets - env.unwrapped.task.read(seen, "spend")
    rest = market.replace(query_rates=market.period_rates[12:], cycle_length=720)
    best = theory.hindsight_optimum(market, cycle_queries(rest), unspent).value

    def dual(weights):
        return (
            weights @ env.unwrapped.task.matcher(rest).expected([weights])[0][0]
            + (1 - weights) @ unspent
        )

    assert best <= dual(weights) < 1.01 * best < dual(np.ones(12))


@pytest.mark.parametrize("kind", [DualDescent, PIControl, Resolve])
def test_pacing_beats_greedy(kind):
    env = make_vec(16, "pacing", budget_rule="hard", steps_per_cycle=24, cycles=7)
    gain = evaluate(kind(env), env).minus(evaluate(Greedy(env), env))["reward"]
    assert gain.mean > 4 * gain.stderr


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Adaptive(make(**HARD)), "needs budget_rule='overdraft'"),
        (lambda: Throttle(make(steps_per_cycle=4)), "budget_rule='hard'"),
        (lambda: Resolve(make(budget_rule="hard")), "steps_per_cycle above 1"),
        (lambda: PIControl(make(**HARD), integral=-1), "integral"),
    ],
)
def test_misfits_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
