"""One policy, one score: in any form that a user may have written it."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, PPO, SAC
from stable_baselines3.common.vec_env import VecNormalize

import ads_gym
from ads_gym import InputError, check, evaluate
from ads_gym.agents import MaxWeight, OfferAgent, load_agent
from ads_gym.errors import NoEffectWarning
from ads_gym.evaluation import evaluate_exactly
from ads_gym.learning import make_sb3_env
from ads_gym.scoring.statistics import spread_seed
from tests.markets import BOTH, IMPRESSIONS, make, make_vec

SLOPE = 5 / 32  # max-weight at ε = 1/32 on paper, whose observations count in fives


class Linear(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(SLOPE, dtype=torch.float64))
        self.dropout = torch.nn.Dropout()

    def forward(self, queues):
        return 1 - self.slope * self.dropout(queues.flatten(1))

    def distribution(self, queues):
        return torch.distributions.Normal(self(queues), 1)


class Bare:
    def predict(self, observation):
        return 1 - SLOPE * observation


class Pair:
    def predict(self, observation, deterministic):
        return (1 - SLOPE * observation) * deterministic, None


class Anything:
    def predict(self, observation, **arguments):
        return 1 - SLOPE * observation, arguments["state"]


FORMS = {
    "function": lambda seen: 1 - SLOPE * seen,
    "one at a time": lambda seen: [1 - SLOPE * float(queue) for queue in seen],
    "batches only": lambda seen: 1 - SLOPE * seen[:, :10],
    "tensors only": lambda seen: 1 - SLOPE * seen.float(),
    "bound predict": MaxWeight(make(), 1 / 32).predict,
    "module": Linear(),
    "distribution": Linear().distribution,
    "with a value": lambda seen, slope=SLOPE: (1 - slope * seen, 7.0),
    "bare": Bare(),
    "pair": Pair(),
    "anything": Anything(),
}


def regrets(agent, env, episodes=3):
    return pytest.approx(evaluate(agent, env, episodes=episodes).regret.samples)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_form_of_a_policy_has_the_same_score(form):
    expected = evaluate(MaxWeight(make(), 1 / 32), make_vec(3, cycles=30)).regret.samples
    envs = make(cycles=30), make_vec(2, cycles=30), make_vec(10, cycles=30)
    for env in (*envs, wrappers.NumpyToTorch(envs[0]), wrappers.vector.NumpyToTorch(envs[1])):
        assert regrets(FORMS[form], env) == expected
    assert FORMS["module"].training


def test_a_rule_for_one_observation_is_not_handed_a_batch():
    def relative(seen):
        return 0.9 - seen / (1 + seen.max())

    expected = evaluate(relative, make(cycles=40), episodes=6).regret.samples
    assert regrets(relative, make_vec(6, cycles=40), 6) == expected


def smoothed(memory, seen):
    return seen if memory is None else 0.75 * memory + 0.25 * seen


class OnItself:
    memory = None

    def predict(self, seen):
        self.memory = smoothed(self.memory, seen)
        return 1 - self.memory / 4


class OnItselfOneAtATime(OnItself):
    def predict(self, seen):
        return super().predict(np.array([float(queue) for queue in seen], np.float32))


class WithReset(OnItself):
    def reset(self):
        self.memory = None


class WithEpisodeStart(OnItself):
    def predict(self, seen, state=None, episode_start=None, deterministic=True):
        self.memory = None if episode_start.all() else self.memory
        return super().predict(seen), None


class Recurrent(torch.nn.Module):
    def forward(self, seen, hidden):
        hidden = smoothed(hidden, seen)
        return 1 - hidden / 4, hidden


def in_state(seen, state):
    state = smoothed(state, seen)
    return 1 - state / 4, state


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent",
    [OnItself(), OnItselfOneAtATime(), WithReset(), WithEpisodeStart(), Recurrent(), in_state],
    ids=lambda agent: type(agent).__name__,
)
def test_an_agent_with_memory_starts_each_episode_afresh_and_is_simulated(agent):
    env, expected = make("single", cycles=50), []
    for episode in range(3):
        seed = spread_seed(0, "traffic") + episode
        seen, memory, total = env.reset(seed=seed)[0], None, 0
        for _ in range(50):
            memory = smoothed(memory, seen)
            seen, reward, *_ = env.step(1 - memory / 4)
            total += reward
        expected.append(1 - total / 50)
    assert regrets(agent, env) == expected == regrets(agent, make_vec(2, "single", cycles=50))
    result = check(agent, env, episodes=3, warmup=0)
    assert result.method == "simulated" and result.regret.samples == pytest.approx(expected)
    with pytest.raises(InputError, match="no known chain"):
        evaluate_exactly(agent, env)


def test_memory_that_shows_late_or_hides_in_a_closure_is_found():
    class Tiring(OfferAgent):
        steps = 0

        def offers(self, observations):
            self.steps += 1
            return (4 if self.steps % 200 < 100 else 2) - observations

    memory = [0]

    def closure(seen):
        memory[0] = smoothed(memory[0], seen)
        return 1 - memory[0] / 4

    env = make_vec(8, "single", cycles=200)
    assert check(Tiring(env), env).method == check(closure, env).method == "simulated"


@pytest.mark.parametrize("agent", [lambda q: 1 if q[0] < 4 else -1, lambda q: 4 - q.float()])
def test_a_plain_function_is_solved_exactly(agent):
    result = check(agent, make_vec(4, "single", cycles=100))
    assert (result.method, result.gap.mean) == ("exact", pytest.approx(9.876844e-3))


@pytest.mark.parametrize(
    ("agent", "error", "message"),
    [
        (lambda seen: np.ones(3), InputError, r"action of shape \(2, 10\).*got shape \(3,\)"),
        (lambda seen: None, InputError, "got None"),
        (lambda seen: (seen, 0, 0, 0), InputError, r"or \(action, state\)"),
        (lambda seen: 1 / 0, ZeroDivisionError, "division"),
        (lambda seen, action=None: (1 - seen, 0.5), InputError, "name that parameter `state`"),
        (Bare, InputError, "must be a function"),
    ],
)
def test_a_wrong_answer_is_named(agent, error, message):
    with pytest.raises(error, match=message):
        evaluate(agent, make_vec(2))


@pytest.fixture(scope="module")
def trained():
    env = VecNormalize(make_sb3_env(num_envs=4, seed=0, scenario="single", cycles=50))
    model = PPO("MlpPolicy", env, n_steps=32, seed=0, device="cpu").learn(128)
    with torch.no_grad():  # a rule that shows ads below the mean queue, so the statistics matter
        rising = model.policy.mlp_extractor.forward_actor(torch.ones(1, 1))
        model.policy.action_net.weight.copy_(-rising)
    env.obs_rms.mean[:] = 3.5

    def by_hand(seen):
        return model.predict(env.normalize_obs(seen), deterministic=True)[0]

    expected = evaluate(by_hand, make_vec(4, "single", cycles=50), warmup=10).regret
    raw = ads_gym.Entry(model, normaliser=False)
    assert expected != evaluate(raw, make_vec(4, "single", cycles=50), warmup=10).regret
    return model, env, by_hand, expected


@pytest.mark.slow
def test_a_models_normaliser_is_applied_once_and_frozen(trained):
    model, own_env, by_hand, expected = trained
    short, count = {"scenario": "single", "cycles": 50}, own_env.obs_rms.count
    for env in (make(**short), make_vec(4, **short), own_env, VecNormalize(make_sb3_env(**short))):
        for agent in (model, model.predict, model.policy):
            assert evaluate(agent, env, episodes=4, warmup=10).regret == expected
    assert own_env.obs_rms.count == count and own_env.training
    assert check(model, make(**short)) == check(by_hand, make(**short))


@pytest.mark.slow
def test_a_model_that_lost_its_normaliser_is_refused(trained, cli):
    model, env, _, expected = trained
    model.save("model.zip")
    with pytest.raises(InputError, match="trained under VecNormalize"):
        evaluate(PPO.load("model.zip"), make("single"))
    assert evaluate(PPO.load("model.zip"), env, warmup=10).regret == expected

    def score(*more):
        flags = "--scenario", "single", "--cycles", 50, "--episodes", 4, "--json"
        status, out, err = cli("evaluate", "--agent", "model.zip", *flags, *more)
        return json.loads(out)["regret"]["mean"] if status == 0 else err

    assert "--normaliser" in score()
    env.save("anywhere.pkl")
    assert score("--normaliser", "anywhere.pkl") == expected.mean
    Path("anywhere.pkl").rename("vecnormalize.pkl")
    assert score() == expected.mean


def test_a_model_trained_under_other_wrappers_is_refused_without_them(tmp_path):
    for env in (wrappers.NormalizeObservation(make()), wrappers.RescaleAction(make(), 0, 1)):
        with pytest.raises(InputError, match="wrappers that it was trained with"):
            evaluate(PPO("MlpPolicy", env), make())
    rewards_only = VecNormalize(make_sb3_env(cycles=9), norm_obs=False)
    A2C("MlpPolicy", rewards_only).learn(5).save(tmp_path / "model")
    assert evaluate(A2C.load(tmp_path / "model"), make(cycles=5)).episodes == 10


@pytest.mark.parametrize(
    "build",
    [
        lambda env: A2C("MlpPolicy", env, use_sde=True),
        lambda env: SAC("MlpPolicy", env, buffer_size=9),
        lambda env: RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 8}),
    ],
)
def test_a_saved_model_of_any_algorithm_has_the_models_score(build, cli):
    model = build(make())
    model.save("model.zip")
    out = cli("evaluate", "--agent", "model.zip", "--cycles", 20, "--episodes", 2, "--json")[1]
    expected = evaluate(model, make_vec(2, cycles=20), warmup=4).regret.mean
    assert json.loads(out)["regret"]["mean"] == expected


@pytest.mark.slow
def test_code_on_the_command_line_has_the_built_in_agents_score(cli):
    Path("my_rules").mkdir()
    Path("my_rules/slopes.py").write_text("SLOPE = 5 / 32")
    Path("my_rules/mine.py").write_text(
        "from ads_gym.agents import MaxWeight\n"
        "from my_rules.slopes import SLOPE\n"
        "print('loaded')\n"
        "def policy(obs): return 1 - SLOPE * obs\n"
        "def build(env): return MaxWeight(env, 1 / 32)\n"
        "class Rule:\n"
        "    def predict(self, obs): return policy(obs)\n"
        "rule = Rule()\n"
        "def broken(obs): return obs.nonsense\n"
    )
    names = ["my_rules.mine:policy", *(f"my_rules/mine.py:{n}" for n in ("build", "Rule", "rule"))]
    agents = [part for name in ("max-weight", *names) for part in ("--agent", name)]
    for command in ("evaluate", "check"):
        out = cli(command, *agents, "--epsilon", 1 / 32, "--cycles", 30, "--episodes", 4, "--json")[
            1
        ]
        first, *others = (each["regret"]["mean"] for each in json.loads(out)["agents"])
        assert others == pytest.approx([first] * 4)
    for name, message in {
        "my_rules/mine.py": "my_rules/mine.py:policy",
        "my_rules/mine.py:nobody": "no attribute 'nobody'",
        "my_rules/mine.py:broken": "mine.py, line 9",
        "absent.py:policy": "absent.py is not a file",
        "absent.module:policy": "No module named 'absent'",
        "absent.zip": "absent.zip is not a file",
    }.items():
        status, out, err = cli("check", "--agent", name)
        assert (status, out) == (2, "") and message in err.splitlines()[-1]


def test_nothing_else_runs_a_users_code(cli):
    Path("mine.py").write_text("open('ran', 'w').close()")
    with pytest.raises(InputError, match="would run your code"):
        load_agent("mine.py:policy", make())
    assert cli("sweep", "--agent", "mine.py:policy")[0] == 2 and not Path("ran").exists()


def test_check_judges_the_report_that_it_is_given():
    env = make_vec(8, "single", cycles=200)
    agent = MaxWeight(env, 0.5)
    report = evaluate(agent, env, warmup=20)
    result = check(agent, env, report=report)
    assert (result.method, result.gap) == ("simulated", report.gap)
    with pytest.raises(InputError, match=r"another env.*penalty 0\.01 and 0\.1"):
        check(agent, make("single", overdraft_penalty=0.1), report=report)
    with pytest.raises(InputError, match=r"another env.*scenario"):
        check(MaxWeight(make()), make(), report=report)


@pytest.mark.parametrize(
    ("other", "what"),
    [
        ({"overdraft_penalty": 0.1}, "penalty"),
        ({"revenue": "charged"}, "revenue"),
        ({"env_id": IMPRESSIONS, "credit_penalty": 0.01}, "model"),
    ],
)
def test_reports_of_different_rewards_cannot_be_paired(other, what):
    envs = make(BOTH, cycles=5), make(BOTH, cycles=5, **other)
    first, second = (evaluate(MaxWeight(env), env) for env in envs)
    with pytest.raises(InputError, match=f"same {what}"):
        first.minus(second)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("max-weight", {"action_mode": "assignment", "cycles": 10}),
        ("max-weight", {"action_mode": "assignment", "scenario": "daily", "cycles": 1}),
        ("learning-aided", {"observe_traffic": True, "cycles": 300}),
        ("random", {"cycles": 300}),
    ],
)
def test_one_agent_serves_two_threads(name, arguments):
    agent = load_agent(name, make(**arguments))

    def score(seed):
        replicas = 2 if name == "learning-aided" else 256
        return evaluate(agent, make_vec(replicas, **arguments), seed=seed).revenue

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(score, (0, 1))) == [score(0), score(1)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MaxWeight(make(budget_rule="hard"), 0.1), "epsilon.*greedy"),
        (lambda: MaxWeight(make(budget_rule="underdraft"), 0.1), "epsilon.*credit_limits"),
        (lambda: ads_gym.tune_epsilon(make(budget_rule="hard")), "tuning.*greedy"),
        (lambda: make(budget_rule="hard", overdraft_penalty=0.5), "overdraft_penalty"),
        (lambda: make(budget_rule="hard", revenue="charged"), "revenue"),
        (lambda: check(MaxWeight(make("single")), make("single"), episodes=3), "episodes.*exactly"),
        (lambda: evaluate(Bare(), make(cycles=2), deterministic=False), "deterministic"),
        (lambda: load_agent("generalist", make(), transfer=True), "transfer"),
    ],
)
def test_an_argument_that_has_no_effect_is_named(call, message):
    with pytest.warns(NoEffectWarning, match=message):
        call()


def test_max_weight_under_hard_budgets_is_called_greedy(cli):
    line = "evaluate", "--cycles", 20, "--episodes", 2, "--budget-rule"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        status, out, err = cli(*line, "hard")
    assert (status, err) == (0, "") and "greedy" in out and "ε" not in out
    _, out, err = cli(*line, "hard", "--epsilon", 0.1, "--json")
    assert json.loads(out)["settings"] == {} and err.count("epsilon has no effect") == 1
    _, out, err = cli(*line, "underdraft", "--epsilon", 0.1)
    assert "ε=0.1" in out and not err
