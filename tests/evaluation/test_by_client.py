import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from ads_gym import Drift, Scenario, evaluate, save_scenario
from ads_gym.agents import Greedy, MaxWeight
from ads_gym.scoring.plots import traffic as traffic_plots
from ads_gym.scoring.statistics import spread_seed
from tests.markets import AWKWARD_NAMES, PAPER, ROOT, assert_near, make, make_vec

# One sure click in every time slot, which greedy gives to the first client while it can pay.
SURE = Scenario(
    query_rates=[1], ctr=[[[1], [1]]], bids=[0.3, 0.1], budgets=[1, 5], cycle_length=10, name="sure"
)


def test_when_the_money_ran_out():
    env = make(SURE, budget_rule="hard", steps_per_cycle=5, cycles=4)
    results = evaluate(Greedy(env), env).by_client
    assert results.spend == pytest.approx([0.9, 0.7]) and results.budget == pytest.approx([1, 5])
    assert (results.over_budget.tolist(), results.ran_out.tolist()) == ([0, 0], [1, 0])
    np.testing.assert_allclose(results.ran_out_at, [0.4, np.nan])
    assert results.spend_path[:, 0] == pytest.approx([0.6, 0.9, 0.9, 0.9, 0.9])


@pytest.mark.parametrize(
    "build",
    [make, lambda **a: make_vec(2, **a), lambda **a: make_vec(2, vectorization_mode="sync", **a)],
)
def test_results_by_client_are_those_of_the_measured_cycles(build):
    env, charged, budgets = make(cycles=30), [], []
    agent = MaxWeight(env)
    for episode in range(3):
        seen = env.reset(seed=spread_seed(0, "traffic") + episode)[0]
        for cycle in range(30):
            seen, *_, info = env.step(agent.predict(seen)[0])
            charged += [info["charged"]] * (cycle >= 10)
            budgets += [info["budget"]] * (cycle >= 10)
    results = evaluate(agent, build(cycles=30), episodes=3, warmup=10).by_client
    means = np.reshape(charged, (3, 20, 10)).mean(axis=1)
    assert results.spend == pytest.approx(means.mean(axis=0)) and results.ran_out is None
    assert results.spend_stderr == pytest.approx(means.std(axis=0, ddof=1) / np.sqrt(3))
    assert results.budget == pytest.approx(np.mean(budgets, axis=0))
    assert results.over_budget == pytest.approx(np.greater(charged, budgets).mean(axis=0))


@pytest.mark.slow
def test_the_command_shows_clients_and_draws_both_plots(cli):
    drift = Drift(schedule=[1, 0.5], lasts=4)
    save_scenario(SURE.replace(client_names=AWKWARD_NAMES[1:3], drift=drift), "m.toml")
    line = (
        "evaluate",
        "--scenario",
        "m.toml",
        "--budget-rule",
        "hard",
        "--cycles",
        16,
        "--by-client",
    )
    plots = "--plot-pacing", "day.svg", "--plot-recovery", "shock.png"
    status, out, _ = cli(*line, "--steps-per-cycle", 5, "--episodes", 4, *plots)
    assert status == 0 and "cycles run out" in out and "[red]" in out
    assert "$x$" in Path("day.svg").read_text(encoding="utf-8") and Path("shock.png").exists()
    assert json.loads(cli(*line, "--json")[1])["clients"][1]["client"] == "$x$"
    assert "steps_per_cycle above 1" in cli(*line, *plots[:2])[2]
    assert "schedule or regimes" in cli("evaluate", *plots[2:])[2]


def test_recovery_is_lined_up_on_each_episodes_own_changes():
    env = make_vec(40, PAPER.replace(drift=Drift(regimes=[1, 0], mean_stay=60)), cycles=300)
    paths = evaluate(MaxWeight(env), env).paths
    states = paths["traffic_state"]
    lags, means = traffic_plots._around_changes(states * 1.0, states, np.diff(states, axis=0) > 0)
    assert (means[lags < 0] == 0).all() and (means[(lags > 0) & (lags < 60)] == 1).all()
    assert (np.diff(paths["overdraft"], axis=0)[states[1:] == 1] <= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("graph", ["Caltech36", "Reed98"])
def test_the_ranking_example_has_its_published_ratio(graph, outside_data):
    namespace = runpy.run_path(str(ROOT / "baselines" / "ranking.py"))
    edges = np.loadtxt(outside_data / "matching" / f"{graph}.txt", int, comments="%") - 1
    assert_near(namespace["ranking_ratio"](edges, episodes=10), 0.859, 0.0005)
