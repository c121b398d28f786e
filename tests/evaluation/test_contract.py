"""The ways in which an agent could be called wrongly. Each is right, or is refused."""

import json
import pickle
import threading
import tracemalloc
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import A2C, SAC
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import ads_gym
from ads_gym import Entry, InputError, check, evaluate, leaderboard
from ads_gym.agents import MaxWeight, OfferAgent, load_agent
from ads_gym.benchmark.problems import ALL_PROBLEMS, Problem
from ads_gym.learning import make_sb3_env, train
from tests.evaluation.plain_loop import plain_rewards
from tests.markets import PAPER, ROOT, make, make_vec

SHORT = {"cycles": 120}
EPISODES = 4


def rule(obs):
    return 1 - 0.15 * obs


def assert_scored_as(agent, new_episode, replicas=(None, 1, 2, 4), **settings):
    settings = SHORT | settings
    expected = plain_rewards(new_episode, make(**settings), EPISODES)
    for count in replicas:
        env = make_vec(count, **settings) if count else make(**settings)
        report = evaluate(agent, env, episodes=EPISODES)
        assert report.reward.samples == pytest.approx(expected), count
    return report


@pytest.mark.slow
def test_an_argument_with_a_value_of_its_own_is_left_alone():
    def cautious(obs, use_memory=True, deterministic=False):
        return rule(obs) if use_memory else obs * 0

    def exploring(obs, deterministic=True):
        return obs * 0 if deterministic else rule(obs)

    for agent in (cautious, partial(cautious, use_memory=1), partial(exploring, deterministic=0)):
        assert_scored_as(agent, lambda: rule)


class Tiring:
    """It looks back at every 50th step, over whatever rows it has been given."""

    steps, slope = 0, 0.15

    def predict(self, obs, **unused):
        self.steps += 1
        if self.steps % 50 == 0:
            self.slope = 0.05 + 0.1 * float(obs.mean())
        return 1 - self.slope * obs


def test_memory_that_shows_late_is_neither_shared_nor_carried_over():
    agent = Tiring()
    report = assert_scored_as(agent, lambda: Tiring().predict)
    assert agent.steps == 0 and "one observation at a time" in report.calling


@pytest.mark.slow
def test_a_subclass_of_our_agents_is_audited_too():
    class Mixing(OfferAgent):
        def offers(self, observations):
            return 1 - 0.1 * observations - 0.02 * observations.max()

    agent = Mixing(make())
    assert_scored_as(agent, lambda: lambda obs: agent.predict(obs)[0])


class Gaussian(torch.nn.Module):
    def forward(self, obs):
        return 2 - 0.3 * obs, torch.zeros_like(obs)

    def act(self, obs):
        return torch.tanh(self(obs)[0])


@pytest.mark.slow
def test_a_mean_and_a_deviation_are_not_an_action_and_a_state():
    for env in (make(**SHORT), make_vec(10, **SHORT)):
        with pytest.raises(InputError, match=r"mean and a log deviation.*method="):
            evaluate(Gaussian(), env)
    assert_scored_as(
        Entry(Gaussian(), method="act"), lambda: lambda obs: Gaussian().act(torch.tensor(obs))
    )
    report = assert_scored_as(Entry(Gaussian(), memory=False), lambda: lambda obs: 2 - 0.3 * obs)
    assert "second half of its answer ignored" in report.calling


def test_a_value_beside_the_action_is_ignored_even_with_as_many_replicas_as_clients():
    assert_scored_as(lambda obs: (rule(obs), obs.sum(axis=-1)), lambda: rule, replicas=[10])


def test_memory_under_any_name_can_be_declared():
    def smoothing(obs, earlier=None):
        mean = obs if earlier is None else (obs + earlier) / 2
        return rule(mean), mean

    def new_episode():
        memory = [None]

        def act(obs):
            action, memory[0] = smoothing(obs, memory[0])
            return action

        return act

    with pytest.raises(InputError, match="memory='earlier'"):
        evaluate(smoothing, make(**SHORT))
    assert_scored_as(Entry(smoothing, memory="earlier"), new_episode)


def test_a_rule_that_indexes_one_observation_is_not_given_a_batch_of_one():
    def without_the_first(obs):
        weights = rule(obs)
        weights[0] = 0
        return weights

    assert_scored_as(without_the_first, lambda: without_the_first)


@pytest.mark.slow
def test_a_function_with_two_sound_meanings_must_say_which():
    def relative(rows):
        return np.array([0.9 - row / (1 + row.max()) for row in rows])

    with pytest.raises(InputError, match="batches=True"):
        evaluate(relative, make_vec(3, **SHORT))
    assert_scored_as(Entry(relative, batches=True), lambda: lambda obs: relative(obs[None])[0])
    assert_scored_as(Entry(relative, batches=False), lambda: relative)


class Sequential(torch.nn.Module):
    """A GRU takes (steps, features), so it reads a batch of replicas as one sequence."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.gru = torch.nn.GRU(10, 10)

    def forward(self, obs, hidden=None):
        output, hidden = self.gru(obs, hidden)
        return rule(obs) + 0.3 * output, hidden


@pytest.mark.slow
def test_a_recurrent_network_does_not_read_the_replicas_as_a_sequence():
    network = Sequential()

    def new_episode():
        memory = [None]

        @torch.no_grad()
        def act(obs):
            action, memory[0] = network(torch.tensor(obs)[None], memory[0])
            return action[0]

        return act

    assert "batch of one" in assert_scored_as(network, new_episode, [None, 4]).calling


def smoothing_closure():
    mean = 0.0

    def act(obs):
        nonlocal mean
        mean = 0.9 * mean + 0.1 * obs
        return rule(mean)

    return act


def test_a_closure_that_is_right_for_batches_keeps_its_batches():
    report = assert_scored_as(smoothing_closure(), smoothing_closure)
    assert "on a batch of all replicas" in report.calling and "audited" in report.calling


def test_a_closure_that_only_keeps_records_has_them_afterwards():
    shapes = []

    def watched(obs):
        shapes.append(obs.shape)
        return rule(obs)

    assert_scored_as(watched, lambda: rule, replicas=[2])
    assert shapes == [(2, 10)] * 2 * SHORT["cycles"]


class Sized:
    def __init__(self, replicas, mixes=False):
        self.mean, self.mixes = np.zeros((replicas, 10), np.float32), mixes

    def predict(self, obs):
        assert obs.shape == self.mean.shape
        self.mean = 0.9 * self.mean + 0.1 * obs
        return rule(self.mean) - self.mixes * obs.mean() / 10


def test_an_agent_for_one_size_of_batch_is_audited_within_a_batch():
    assert_scored_as(Sized(4), smoothing_closure, replicas=[4])
    with pytest.raises(InputError, match=r"only whole batches.*batches=True"):
        evaluate(Sized(4, mixes=True), make_vec(4, **SHORT))


class Awkward(Tiring):
    """All that a deep copy stumbles on."""

    def __init__(self, log):
        self.log, self.lock, self.inner = log, threading.Lock(), Tiring()
        self.table = np.zeros((2, 10), np.float32)
        self.row = self.table[1]

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def predict(self, obs):
        print("asked", file=self.log)
        self.row[:] = obs
        return super().predict(self.table[1])


@pytest.mark.slow
def test_an_agent_with_an_open_file_has_a_memory_for_each_replica(tmp_path):
    for mode in ("w", "w+"):
        with (tmp_path / "log").open(mode) as log:
            assert_scored_as(Awkward(log), lambda: Tiring().predict)
        assert (tmp_path / "log").stat().st_size > 0


STEPS = [0]


def counting(obs):
    STEPS[0] += 1
    return 1 - (0.15 if STEPS[0] < 150 else 0.6) * obs


def test_memory_in_a_global_is_refused_with_its_remedy():
    for env in (make(**SHORT), make_vec(3, **SHORT)):
        STEPS[0] = 0
        with pytest.raises(InputError, match=r"in a global.*make="):
            evaluate(counting, env)


def test_chance_from_the_operating_system_is_said_to_be_unrepeatable():
    def restless(obs):
        return rule(obs) + np.random.default_rng().uniform(0, 0.1, obs.shape)

    with pytest.warns(UserWarning, match="unverified"):
        assert "does not repeat itself" in evaluate(restless, make_vec(2, cycles=9)).calling


class Tilted:
    def __init__(self, draw):
        self.parts, self.tilt = {"draw": draw}, None

    def predict(self, obs):
        if self.tilt is None:
            self.tilt = np.asarray(self.parts["draw"](size=(10,)))
        return self.tilt


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.default_rng(0).random,
        lambda: partial(torch.rand, generator=torch.Generator().manual_seed(0)),
    ],
)
def test_replicas_draw_in_turn_from_one_generator(draw):
    shared = draw()
    expected = plain_rewards(lambda: Tilted(shared).predict, make(cycles=9), 6)
    for env in (make(cycles=9), make_vec(3, cycles=9)):
        assert evaluate(Tilted(draw()), env, episodes=6).reward.samples == pytest.approx(expected)
    with pytest.raises(InputError, match="same seed"):
        evaluate(Entry(make=lambda env: Tilted(draw())), make_vec(3, cycles=9))


@pytest.mark.slow
def test_copies_share_a_model_and_its_replay_buffer():
    class Around(Tiring):
        def predict(self, obs):
            return self.model.predict(obs, deterministic=True)[0]

    agent = Around()
    agent.model = SAC("MlpPolicy", make(), buffer_size=200_000, policy_kwargs={"net_arch": [4]})
    env = make_vec(16, cycles=3)
    evaluate(rule, env)
    tracemalloc.start()
    evaluate(Entry(agent, batches=False), env)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < agent.model.replay_buffer.observations.nbytes


def test_a_declared_agent_is_asked_once_for_each_step():
    calls = []

    def watched(obs):
        calls.append(len(obs))
        return rule(obs)

    report = evaluate(Entry(watched, batches=True, memory=False), make_vec(5, cycles=7))
    assert calls == [5] * 7 and report.calling.endswith("as declared.")
    assert report.calling in str(report) and report.to_dict()["calling"] == report.calling


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of agent and make"),
        ({"agent": rule, "make": rule}, "exactly one of agent and make"),
        ({"agent": rule, "batches": "yes"}, "batches must be True or False"),
        ({"agent": rule, "wraps": "gym"}, "wraps must be one of"),
        ({"agent": rule, "normaliser": True}, "normaliser must be"),
        ({"agent": rule, "normaliser": "absent.pkl"}, "absent.pkl is not a file"),
        ({"agent": Tiring(), "method": "decide"}, "has no method 'decide'"),
        ({"agent": rule, "memory": "carry"}, "not one of the agent's parameters"),
    ],
)
def test_a_wrong_declaration_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        evaluate(Entry(**arguments), make(cycles=2))


STACKED = {
    "single": (lambda env: wrappers.FrameStackObservation(env, 2), lambda frames: rule(frames[-1])),
    "sb3": (lambda env: VecFrameStack(env, 2), lambda frames: rule(frames[..., 10:])),
    "vector": (
        lambda env: wrappers.vector.TransformObservation(env, lambda obs: 2 * obs),
        lambda doubled: rule(doubled / 2),
    ),
}


@pytest.fixture
def small_problem(monkeypatch):
    def add(market):
        monkeypatch.setitem(ALL_PROBLEMS, "small", Problem(lambda: market, 4, (), 5, SHORT))

    return add


@pytest.mark.slow
@pytest.mark.parametrize("wraps", STACKED)
def test_an_entry_brings_its_own_wrappers(wraps, small_problem):
    entry = Entry(STACKED[wraps][1], wrappers=STACKED[wraps][0], wraps=wraps, told="a guess")
    assert_scored_as(entry, lambda: rule, replicas=[None, 4])
    assert check(entry, make_vec(2, **SHORT)).method == "simulated"
    small_problem(PAPER)
    cut_short = Entry(rule, wrappers=lambda env: wrappers.TimeLimit(env, 60))
    board = leaderboard({"a": entry, "b": rule, "c": cut_short}, agents=[], scenarios=["small"])
    wrapped, plain = board.standings[1:]
    assert wrapped.regret == plain.regret and wrapped.told == "a guess"
    assert "end episodes early" in board.left_out["small", "c"]


def trained(kind, env):
    options = {"buffer_size": 99} if kind is SAC else {}
    return kind("MlpPolicy", env, policy_kwargs={"net_arch": [4]}, seed=0, **options).learn(40)


def reloaded(model):
    model.save("model.zip")
    return type(model).load("model.zip")


MARKETS = {
    "paper": {},
    "hard": {"budget_rule": "hard"},
    "underdraft": {"budget_rule": "underdraft"},
    "single": {"scenario": "single"},
    "generated": {"scenario": ads_gym.generate_scenario(clients=4, keywords=5, cycle_length=9000)},
}


@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize("kind", [A2C, SAC])
@pytest.mark.slow
def test_a_model_is_refused_only_if_it_has_lost_a_normaliser(kind, market, cli):
    settings = {"cycles": 30} | MARKETS[market]
    env = make_vec(2, **settings)
    normalised = VecNormalize(make_sb3_env(seed=0, **settings))
    model = trained(kind, normalised)
    expected = evaluate(model, env).regret
    with pytest.raises(InputError, match="trained under VecNormalize"):
        evaluate(reloaded(model), env)
    normalised.save("kept.pkl")
    for normaliser in (normalised, "kept.pkl"):
        assert evaluate(Entry(reloaded(model), normaliser=normaliser), env).regret == expected
    with pytest.raises(InputError, match="no statistics yet"):
        evaluate(kind.load("model.zip", VecNormalize(make_sb3_env(**settings))), env)

    for wrap in (lambda env: env, partial(VecNormalize, norm_obs=False)):
        plain = trained(kind, wrap(make_sb3_env(seed=0, **settings)))
        assert evaluate(reloaded(plain), env).regret == evaluate(plain.policy, env).regret


def test_plain_sac_is_taken_under_frame_stacking_and_on_another_market(cli):
    stacked = VecFrameStack(make_sb3_env(seed=0, cycles=30), 3)
    assert "on raw observations" in evaluate(reloaded(trained(SAC, stacked)), stacked).calling
    model = reloaded(trained(SAC, make(cycles=30)))
    assert evaluate(model, make(PAPER.replace(budgets=PAPER.budgets * 1.37), cycles=3)).episodes
    assert evaluate(SAC.load("model.zip", make()), make(cycles=3)).episodes


@pytest.mark.slow
def test_a_plain_model_is_not_given_the_normaliser_beside_it(cli):
    model = reloaded(trained(SAC, make(cycles=30)))
    trained(A2C, other := VecNormalize(make_sb3_env(cycles=30)))
    other.save("vecnormalize.pkl")
    line = "evaluate", "--agent", "model.zip", "--cycles", 20, "--episodes", 2, "--json"
    _, out, err = cli(*line)
    expected = evaluate(model, make_vec(2, cycles=20), warmup=4).regret.mean
    assert json.loads(out)["regret"]["mean"] == expected and "on raw observations" in err
    assert "normalised by vecnormalize.pkl" in cli(*line, "--normaliser", "vecnormalize.pkl")[2]
    trained(A2C, other).save("model.zip")
    assert "on raw observations" in cli(*line, "--normaliser", "none")[2]


def regrets_of(cli, *names):
    agents = [part for name in names for part in ("--agent", name)]
    status, out, err = cli("evaluate", *agents, "--cycles", 120, "--episodes", 4, "--json")
    assert status == 0, err
    return [each["regret"]["mean"] for each in json.loads(out)["agents"]]


def regret_of(agent):
    return pytest.approx(evaluate(agent, make_vec(4, **SHORT), warmup=24).regret.mean)


def test_each_file_imports_the_modules_beside_it(cli):
    for folder, slope in (("a", 0.15), ("b", 0.6)):
        Path(folder).mkdir()
        Path(folder, "config.py").write_text(f"SLOPE = {slope}")
        Path(folder, "late.py").write_text(f"SLOPE = {slope}")
        Path(folder, "agent.py").write_text(
            "import config\n"
            "def policy(env_obs):\n"
            "    import late\n"
            "    return 1 - (config.SLOPE + late.SLOPE) / 2 * env_obs\n"
        )
    expected = [regret_of(rule), regret_of(lambda obs: 1 - 0.6 * obs)]
    assert regrets_of(cli, "a/agent.py:policy", "b/agent.py:policy") == expected


def test_a_file_with_memory_in_a_global_is_loaded_again_for_each_episode(cli):
    Path("kept.py").write_text("steps, slope = 0, 0.15")
    Path("mine.py").write_text(
        "import ads_gym, kept\n"
        "def policy(obs):\n"
        "    kept.steps += 1\n"
        "    if kept.steps % 50 == 0:\n"
        "        kept.slope = 0.05 + 0.1 * float(obs.mean())\n"
        "    return 1 - kept.slope * obs\n"
        "class Rule:\n"
        "    def decide(self, obs): return 1 - 0.15 * obs\n"
        "entry = ads_gym.Entry(Rule(), method='decide', batches=True)\n"
    )
    expected = [regret_of(Tiring()), regret_of(rule)]
    assert regrets_of(cli, "mine.py:policy", "mine.py:entry") == expected


def test_a_run_is_not_passed_over_for_our_agent_of_its_name(cli):
    Path("generalist").symlink_to(ROOT / "ads_gym" / "agents" / "shipped" / "pretrained")
    Path("td").symlink_to("generalist")
    with pytest.raises(InputError, match=r"give \./generalist for the run"):
        load_agent("generalist", make())
    for line in (
        "evaluate --agent generalist",
        "leaderboard --agent td",
        "sweep --agent td --out s",
    ):
        status, _, err = cli(*line.split())
        assert status == 2 and "a run in this folder" in err
    ours, run = regrets_of(cli, "pretrained", "./generalist")
    assert ours == run


class OnlyEven(gym.Wrapper):
    def action_masks(self):
        return np.arange(10) % 2 == 0


class OnlyEvenRows(gym.vector.VectorWrapper):
    def action_masks(self):
        return np.tile(np.arange(10) % 2 == 0, (self.num_envs, 1))


@pytest.mark.slow
def test_a_wrappers_own_masks_reach_the_agent():
    def masked(obs, action_masks=None):
        return rule(obs) * (1 if action_masks is None else action_masks)

    only_even = np.arange(10) % 2 == 0
    expected = plain_rewards(lambda: partial(masked, action_masks=only_even), make(**SHORT), 2)
    for env in (
        OnlyEven(make(**SHORT)),
        OnlyEvenRows(make_vec(2, **SHORT)),
        gym.vector.SyncVectorEnv([lambda: OnlyEven(make(**SHORT))] * 2),
    ):
        assert evaluate(masked, env, episodes=2).reward.samples == pytest.approx(expected)
    assert_scored_as(masked, lambda: rule)
    env = make()
    evaluate(masked, env, episodes=1)
    with pytest.raises(InputError, match="action_masks needs"):
        env.unwrapped.action_masks()


@pytest.mark.filterwarnings("ignore:.*(ERROR|WARN)")
@pytest.mark.slow
def test_an_action_that_is_not_a_number_is_named_in_other_processes_too():
    plain = gym.vector.AsyncVectorEnv([partial(make, cycles=5)] * 2)
    clipped = gym.vector.AsyncVectorEnv([lambda: wrappers.ClipAction(make(cycles=5))] * 2)
    for env in (plain, clipped):
        with pytest.raises(InputError, match="must be finite, got nan"):
            evaluate(lambda obs: obs * np.nan, env)
    assert evaluate(rule, plain).episodes == 2
    plain.close()
    clipped.close(terminate=True)


@pytest.mark.slow
def test_no_entrant_is_shown_the_true_click_rates(small_problem, cli):
    market = ads_gym.misestimate_ctr(ads_gym.load_scenario("duo"), 0.3)
    truth, shown = market.pairs.ctr.tobytes(), []
    assert truth in pickle.dumps(make_vec(2, market))

    def build(env):
        shown.append(env)
        return MaxWeight(env, 0.03)

    small_problem(market)
    board = leaderboard({"a": build, "b": Entry(make=build)}, agents=[], scenarios=["small"])
    assert len(board.standings) == 3
    shown += [load_agent(name, make(market)) for name in ("max-weight", "lottery", "generalist")]
    for each in shown:
        assert truth not in pickle.dumps(each)
        np.testing.assert_array_equal(each.scenario.ctr, market.estimated_ctr)


def test_a_click_rate_that_is_believed_to_be_zero_leaves_the_observations_as_they_are():
    market = PAPER.replace(estimated_ctr=PAPER.ctr * (np.arange(10) != 9)[:, None])
    market = market.replace(budgets=market.budgets / 2)
    env = make_vec(2, market, cycles=9)
    made = Entry(make=lambda believed: MaxWeight(believed, 0.03))
    assert evaluate(made, env).regret == evaluate(MaxWeight(env, 0.03), env).regret


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_evaluation")
def test_a_run_on_wrong_click_rates_can_be_loaded_from_the_believed_env(tmp_path):
    env = make_vec(2, ads_gym.misestimate_ctr(PAPER, 0.3), cycles=9)
    train(env, tmp_path, algo="cem", steps=1)
    made = Entry(make=lambda believed: load_agent(tmp_path, believed))
    assert evaluate(made, env).regret == evaluate(load_agent(tmp_path, env), env).regret
