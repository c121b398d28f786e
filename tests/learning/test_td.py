"""Temporal-difference learning of the prices, and the agent that it saves."""

import json
import shutil
import subprocess
import sys
from dataclasses import asdict, replace

import gymnasium as gym
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from threadpoolctl import threadpool_info, threadpool_limits

import ads_gym
from ads_gym import InputError, generate_scenario, misestimate_ctr
from ads_gym.agents import MaxWeight, load_agent
from ads_gym.agents.learned.price_table import PriceAgent
from ads_gym.agents.learned.rivals import closest_rivals
from ads_gym.agents.spread import value_rates
from ads_gym.evaluation import Estimate
from ads_gym.learning import resume, train, training
from ads_gym.learning.price_plot import price_curves
from ads_gym.learning.registry import hyperparameters_of
from ads_gym.learning.run_folder import Plan, Progress
from ads_gym.learning.td.learner import TemporalDifferenceLearner
from ads_gym.learning.td.practice import practice_task
from ads_gym.learning.td.start import Trial, build_start
from ads_gym.learning.td.twins import Twins
from ads_gym.learning.validation import Validation
from ads_gym.theory.offline import program
from tests.markets import (
    EVERY_OPTION,
    IMPRESSIONS,
    OPTIONS,
    PAPER,
    ROOT,
    assert_same,
    make,
    make_vec,
    one_client,
)

SAMPLES = ROOT / "tests" / "data" / "format-2"
VALUE_SAMPLE = ["fast", "short-term", "hard", "hard-assignment", "estimated-values", "free-clicks"]


def untaught(env, steps, epsilon=None, start="place-holder", **chosen):
    plan = Plan([env.unwrapped.task], "td", steps, 0, start)
    return TemporalDifferenceLearner(
        plan, Progress(epsilons=[epsilon]), hyperparameters_of("td", chosen)
    )


def taught(env, steps, *settings, **chosen):
    """A learner after `steps`, with none of a run's tuning, validation or files."""
    return teach(untaught(env, steps, *settings, **chosen), steps)


def teach(learner, steps):
    done = 0
    while done < steps:
        done += learner.learn(done / steps, {})
    return learner


def agent_of(learner):
    return learner.agent(learner.parameters(), 0)


def gain(agent, reference, env, warmup=0):
    own, other = (ads_gym.evaluate(each, env, warmup=warmup, seed=9) for each in (agent, reference))
    return own.minus(other)["reward"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(make(cycles=150), tmp_path_factory.mktemp("td"), algo="td", steps=100_000)


@pytest.mark.slow
def test_a_short_run_leaves_max_weight_far_behind(run):
    reports = run.conclusion.reports
    assert list(reports) == ["max-weight", "learned"]
    difference = reports["learned"].minus(reports["max-weight"])["reward"]
    assert difference.mean - 4 * difference.stderr > 0.6
    assert (run.folder / "prices.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_run_begins_level_with_max_weight_and_logs_documented_metrics(run):
    events = EventAccumulator(str(run.folder / "tensorboard")).Reload()
    assert events.Scalars("eval/advantage")[0].value == 0
    manual = (ROOT / "docs" / "training.md").read_text(encoding="utf-8")
    assert "train/td_error" in events.Tags()["scalars"]
    assert [tag for tag in events.Tags()["scalars"] if f"`{tag}`" not in manual] == []


@pytest.mark.slow
def test_the_saved_agent_is_the_one_reported(run):
    report = run.conclusion.reports["learned"]
    env = make_vec(report.episodes, cycles=150)
    assert ads_gym.evaluate(load_agent(run.folder, env), env, warmup=30).reward == report.reward


@pytest.mark.slow
def test_it_trains_without_torch_or_tensorboard(tmp_path):
    code = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['torch', 'stable_baselines3', 'tensorboard']))\n"
        "from ads_gym.cli import main\n"
        "sys.exit(main())"
    )
    line = ["train", "--algo", "td", "--scenario", "single", "--cycles", "20", "--steps", "500"]
    subprocess.run([sys.executable, "-c", code, *line, "--out", tmp_path], check=True)
    assert (tmp_path / "result.json").exists() and not (tmp_path / "tensorboard").exists()


@pytest.mark.slow
def test_the_price_is_the_penalty_times_the_time_to_an_unused_budget():
    # Each cycle brings a click of 2 with chance 0.3, against a budget of 1, so showing always is
    # best. A unit of overdraft is then paid off in 1 / 0.4 cycles on average.
    env = make(one_client(query_rates=[0.6], cycle_length=1))
    learner = taught(env, 300_000, 0.1)
    task, queues = env.unwrapped.task, np.arange(1.0, 5)[:, None]
    encoded = agent_of(learner).table.inputs.encode(task, queues / task.scale)
    prices = learner.state()["prices"][0] @ encoded[0]
    np.testing.assert_allclose(np.diff(prices).mean(), 0.01 / 0.4, rtol=0.1)
    # The cost of a queue Q is 0.01 x (Q² / 0.8 + Q / 4), by the average-cost equations.
    np.testing.assert_allclose(prices, 0.01 * (queues[:, 0] / 0.4 + 0.25), rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0.1, 0.01, 0.001])
def test_it_finds_the_exact_best_on_single(penalty):
    env = make("single", overdraft_penalty=penalty)
    agents = agent_of(taught(env, 100_000, 0.3)), load_agent("exact-best", env)
    own, best = (ads_gym.check(agent, env).regret.mean for agent in agents)
    assert own <= 1.01 * best


@pytest.mark.slow
def test_it_beats_max_weight_where_every_dual_price_is_1():
    market = PAPER.replace(budgets=PAPER.budgets / 4)
    assert ads_gym.offline_optimum(market).prices.min() == pytest.approx(1)
    env = make_vec(64, market, cycles=300)
    epsilon = 0.857  # tuned
    difference = gain(agent_of(taught(env, 400_000, epsilon)), MaxWeight(env, epsilon), env, 60)
    assert difference.mean > 4 * difference.stderr


@pytest.mark.slow
def test_the_search_makes_up_for_wrong_click_rates():
    env = make_vec(128, misestimate_ctr(PAPER, 0.3, seed=1), cycles=400)
    searched = agent_of(taught(env, 600_000, 0.03, search=0.85, replicas=128))
    difference = gain(searched, agent_of(taught(env, 90_000, 0.03, search=0)), env, 100)
    assert difference.mean - 4 * difference.stderr > 0.1


@pytest.mark.slow
def test_it_paces_hard_budgets_within_the_day():
    env = make_vec(16, "daily", budget_rule="hard", steps_per_cycle=24, cycles=10)
    difference = gain(agent_of(taught(env, 20_000, replicas=8)), MaxWeight(env), env)
    assert difference.mean - 4 * difference.stderr > 2


@pytest.mark.slow
def test_it_learns_the_impressions_model():
    env = make_vec(16, "paper-impressions", IMPRESSIONS, cycles=300)
    difference = gain(agent_of(taught(env, 30_000, 3e-4)), MaxWeight(env, 3e-4), env, 100)
    assert difference.mean - 4 * difference.stderr > 0.8


def spoil(learner, env):
    """Give the learner a poor table. Its own start is too good to improve on in a few rounds."""
    state = learner.state()
    table, hats = state["coefficients"].copy(), slice(learner._table.inputs.num_hats)
    if env.task.model.bills_value:
        table[:, hats] -= 1  # every price is too high
    elif env.task.model.owes_service:
        table[1::2, hats] += 2  # half of the bonuses are too large
    elif env.task.rule.caps_spend:
        table[1::2, hats] -= 2  # half of the weights are too small
    else:
        table[::2] = 0  # half of the clients are never shown
    learner.restore(state | {"coefficients": table, "mean": table.copy(), "rounds": 1})


@pytest.mark.slow
@pytest.mark.parametrize("name", [*OPTIONS, *(f"Value-{name}" for name in VALUE_SAMPLE)])
def test_it_learns_and_acts_under_every_option(name):
    env_id, arguments = EVERY_OPTION[name]
    env = gym.make_vec(env_id, 3, **arguments)
    epsilon = 0.03 if env.task.budget_rule == "overdraft" else None
    agent = agent_of(taught(env, 1500, epsilon, search=0.5))
    assert isinstance(agent, PriceAgent) and np.isfinite(agent.table.coefficients).all()
    # Replicas at different phases get the offers that each would get alone.
    observations, seen = env.reset(seed=0)[0], []
    for step in range(5):
        actions = agent.predict(observations)[0]
        assert actions in env.action_space
        observations = env.step(actions)[0]
        seen.append(observations[step % 3])
    alone = np.vstack([agent.offers(each[None]) for each in seen])
    np.testing.assert_allclose(agent.offers(np.array(seen)), alone, rtol=1e-4, atol=1e-4)
    assert all(np.isfinite(c).all() for c in price_curves(agent, MaxWeight(env)).values())

    env = gym.make_vec(env_id, 32, **arguments | {"cycles": 20})
    spoil(learner := untaught(env, 1500, epsilon, search=0.5), env)
    spoiled = agent_of(learner)
    learned = gain(agent_of(teach(learner, 1500)), spoiled, env)
    assert learned.mean > 4 * learned.stderr


@pytest.mark.parametrize(
    ("market", "penalty"),
    [
        (one_client(budgets=[0]), 0.01),
        (one_client(ctr=[[[0]]]), 0.01),
        (PAPER.replace(bids=np.zeros(10)), 0.01),
        (generate_scenario(clients=300, cycle_length=20), 0.01),
        (PAPER, 0),
        (PAPER, 50),
    ],
)
@pytest.mark.parametrize("start", ["place-holder", "max-weight"])
@pytest.mark.slow
def test_it_stays_finite_on_odd_markets(market, penalty, start):
    env = make_vec(2, market, cycles=5, overdraft_penalty=penalty)
    agent = agent_of(taught(env, 300, 0.03, start))
    assert np.isfinite(ads_gym.evaluate(agent, env).regret.mean)


def test_money_may_be_in_any_currency():
    yen = PAPER.replace(bids=PAPER.bids * 128, budgets=PAPER.budgets * 128, money_unit=128)
    envs = make(cycles=40), make(yen, cycles=40)
    tables = [
        agent_of(taught(env, 2000, 0.03 / worth)).table
        for env, worth in zip(envs, (1, 128), strict=True)
    ]
    np.testing.assert_allclose(*(table.coefficients for table in tables), atol=1e-3)


@pytest.mark.parametrize("name", ["Allocation-plain", "Impressions-steps"])
def test_twins_meet_the_same_traffic_and_rejoin(name):
    env_id, arguments = OPTIONS[name]
    twins = Twins(gym.make_vec(env_id, 1, **arguments).task, [5, 6, 7])
    rng = np.random.default_rng(0)
    for _ in range(8):
        twins.play(rng.uniform(0, 1, (6, 10)))
        twins.rejoin()
        step = twins.play(np.tile(rng.uniform(0, 1, (3, 10)), (2, 1)))
        for part in (*step, twins.observations):
            assert_same(part[:3], part[3:])
    assert (step.service[0] != step.service[1]).any()


def test_the_true_click_rates_are_learned_only_by_playing():
    believed = misestimate_ctr(PAPER, 0.3)
    other = believed.replace_pairs(ctr=believed.pairs.ctr[::-1] ** 2)
    trial = Trial(np.linspace(0, 0.9, 10), np.ones(10))
    starts = [
        asdict(build_start(make(market, steps_per_cycle=2).unwrapped.task, trial, 4, None))
        for market in (believed, other)
    ]
    assert_same(*starts)


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_plots")
def test_a_table_that_loses_gives_way_to_max_weight(tmp_path):
    env, advantages = make(cycles=30), []

    def note(done, planned, metrics):
        if "eval/advantage" in metrics:
            advantages.append(metrics["eval/advantage"])

    # A search with such long steps can only spoil the table.
    run = train(env, tmp_path, algo="td", steps=200, search=1, search_rate=100, on_progress=note)
    assert advantages[-1] < advantages[0] == 0
    agent, reports = load_agent(tmp_path, env), run.conclusion.reports
    assert type(agent) is MaxWeight and agent.epsilon == run.conclusion.epsilon
    assert run.best_step == 0 and reports["learned"].reward == reports["max-weight"].reward


@pytest.mark.parametrize(
    ("scores", "kept"),
    [([0, 0.5, 0.49, 0.485], 3), ([0, 0.5, 0.49, 0.47], 2), ([0, 0.005, -0.001, -0.002], 1)],
)
@pytest.mark.slow
def test_a_later_table_is_kept_unless_it_is_clearly_worse(scores, kept, tmp_path, monkeypatch):
    given, steps = iter(scores), []

    def score(validation, agent_for, metrics):
        metrics["scored"] = 1
        return Estimate(next(given), 0.01)

    def note(done, planned, metrics):
        if "scored" in metrics:
            steps.append(done)

    monkeypatch.setattr(Validation, "score", score)
    monkeypatch.setattr(training, "evaluate_run", lambda *_: None)
    env = make("single", cycles=5)
    run = train(env, tmp_path, algo="td", steps=61_440, replicas=256, on_progress=note)
    assert run.best_step == steps[kept]


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_plots")
def test_it_needs_no_offline_optimum(cli, monkeypatch):
    monkeypatch.setattr(program, "MOST_PLACEMENTS", 10)
    line = "train", "--cycles", 60, "--steps", 10_000, "--algo"
    assert "past the limit" in cli(*line, "cem")[2]
    status, out, progress = cli(*line, "td", "--json")
    reports = json.loads(out)["reports"]
    assert status == 0 and "regret" in progress  # against the upper bound
    assert reports["learned"]["reward"]["mean"] > reports["max-weight"]["reward"]["mean"]


@pytest.mark.slow
def test_a_long_enough_queue_is_never_shown(run):
    agent = load_agent(run.folder, make())
    eager = PriceAgent(
        agent.task, replace(agent.table, coefficients=0.5 + agent.table.coefficients)
    )
    assert (eager.offers(np.full((1, 10), 1e9)) < 0).all()


@pytest.mark.slow
def test_the_plot_holds_the_agents_own_prices(run):
    env = make(cycles=150)
    curves = price_curves(load_agent(run.folder, env), MaxWeight(env, 0.03))
    queues, learned, straight = curves[5]
    np.testing.assert_allclose(straight, 0.03 * queues, atol=1e-6)
    # Client 5's dual price is 0.74, and client 6 has budget to spare.
    assert learned[0] < 0.74 < learned[-1] and curves[6].prices[0] < 0.05


def test_fine_steps_are_trained_more_coarsely():
    task = make("daily", action_mode="assignment").unwrapped.task
    assert (practice_task(task).steps_per_cycle, practice_task(task).assigns) == (24, False)


def test_a_crowded_keyword_gives_its_strongest_bidders_as_rivals():
    task = make(generate_scenario(clients=40, keywords=1, bidders=40)).unwrapped.task
    given = task, value_rates(task.model, task.scenario), np.zeros(40), 3
    assert_same(closest_rivals(*given, most_bidders=4), closest_rivals(*given))


def test_several_markets_are_refused(tmp_path):
    with pytest.raises(InputError, match="one market, got 2"):
        train([make(), make("single")], tmp_path / "run", algo="td")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_table_transfers_only_to_as_many_clients(run):
    busier = make(PAPER.replace(query_rates=PAPER.query_rates * 1.3))
    with pytest.raises(InputError, match="a different market"):
        load_agent(run.folder, busier)
    assert isinstance(load_agent(run.folder, busier, transfer=True), PriceAgent)
    with pytest.raises(InputError, match=r"for 10 clients.*has 12"):
        load_agent(run.folder, make("daily"), transfer=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("coefficients", lambda array: array[:, 1:]),
        ("coefficients", lambda array: array * np.nan),
        ("rivals", lambda array: array + 10),
        ("rivals", lambda array: array * 1.0),
        ("spread", lambda array: array * 0),
        ("knots", lambda array: array[::-1]),
        ("pace", lambda array: array[0]),
        ("resolution", lambda array: np.array("x")),
    ],
)
def test_a_damaged_table_is_refused(run, tmp_path, name, damage):
    shutil.copy(run.folder / "agent.json", tmp_path)
    with np.load(run.folder / "agent.npz") as arrays:
        np.savez(tmp_path / "agent.npz", **(dict(arrays) | {name: damage(arrays[name])}))
    with pytest.raises(InputError, match="damaged"):
        load_agent(tmp_path, make())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run-td", "run-td-paced", "run-td-hard", "run-td-max-weight"])
@pytest.mark.usefixtures("no_final_evaluation")
def test_format_2_runs_load_and_resume(name, tmp_path):
    expected = json.loads((SAMPLES / "expected-td.json").read_bytes())[name]
    (stored,) = json.loads((SAMPLES / name / "run.json").read_bytes())["envs"]
    env = make(SAMPLES / name / stored["scenario"], stored["id"], **stored["arguments"])
    actions = load_agent(SAMPLES / name, env).predict(np.array(expected["observations"]))[0]
    np.testing.assert_allclose(actions, expected["actions"], atol=1e-4)
    copy = shutil.copytree(SAMPLES / name, tmp_path / name)
    assert resume(copy, steps=expected["steps"] + 1).steps > expected["steps"]


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_evaluation")
def test_training_keeps_blas_to_one_thread_and_then_gives_it_back(tmp_path):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, env = [], gym.make("AdAllocation-v0", scenario="single", cycles=20)
    with threadpool_limits(2, "blas"):
        before = threads()
        train(env, tmp_path, algo="td", steps=1, on_progress=lambda *_: seen.append(threads()))
        assert seen[0] == {1} and threads() == before
