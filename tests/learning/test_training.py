import json
import signal
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ads_gym
from ads_gym import InputError, generate_scenario
from ads_gym.agents import load_agent
from ads_gym.agents.learned.features import build_profile
from ads_gym.agents.learned.network import LearnedAgent
from ads_gym.evaluation import Estimate
from ads_gym.learning import resume, train
from ads_gym.learning.networks.residual_env import ResidualEnv
from ads_gym.learning.registry import LEARNERS
from ads_gym.learning.run_folder import read_checkpoint
from tests.markets import EVERY_OPTION, ROOT, assert_near, make, make_vec

# Short runs have two replicas, so their cost is in the number of gradient steps.
BRIEFLY = {
    "ppo": {"steps": 200, "minibatches": 2},
    "sac": {"steps": 100, "batch_size": 16, "critic_head_start": 10},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(
        make(cycles=400), tmp_path_factory.mktemp("ppo"), steps=240_000, start="max-weight"
    )


def test_ppo_really_learns(run):
    reports = run.conclusion.reports
    assert reports["untrained"].reward.mean == pytest.approx(
        reports["max-weight"].reward.mean, abs=0.01
    )
    gain = reports["learned"].minus(reports["max-weight"])["reward"]
    assert gain.mean - 4 * gain.stderr > 0.1
    assert run.conclusion.check.verdict == "consistent"


def test_tensorboard_has_the_agent_beside_max_weight(run):
    events = EventAccumulator(str(run.folder / "tensorboard")).Reload()
    own, reference = (events.Scalars(f"eval/{tag}") for tag in ("regret", "max_weight_regret"))
    assert own[0].step == 0 and own[-1].step == run.steps
    assert own[-1].value < reference[-1].value
    assert min(own, key=lambda event: event.value).step == run.best_step
    manual = (ROOT / "docs" / "training.md").read_text(encoding="utf-8")
    assert [tag for tag in events.Tags()["scalars"] if f"`{tag}`" not in manual] == []


@pytest.mark.slow
def test_the_folder_reloads_with_the_same_actions_in_a_fresh_process(run):
    env = make_vec(run.conclusion.reports["learned"].episodes, cycles=400)
    agent = load_agent(run.folder, env)
    assert (
        ads_gym.evaluate(agent, env, warmup=80).reward == run.conclusion.reports["learned"].reward
    )
    code = (
        "import sys, numpy, gymnasium, ads_gym\n"
        "agent = ads_gym.agents.load_agent(sys.argv[1], gymnasium.make('AdAllocation-v0'))\n"
        "print(agent.predict(numpy.arange(50).reshape(5, 10) / 5)[0].tolist())\n"
        "assert 'torch' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, run.folder], text=True)
    assert json.loads(printed) == agent.predict(np.arange(50).reshape(5, 10) / 5)[0].tolist()


def test_a_run_is_never_overwritten(run, tmp_path):
    before = {path: path.read_bytes() for path in run.folder.glob("*.*")}
    with pytest.raises(InputError, match="already holds a run"):
        train(make(), run.folder, steps=1)
    assert {path: path.read_bytes() for path in run.folder.glob("*.*")} == before
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"already holds notes\.txt"):
        train(make(), tmp_path, steps=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algo": "dqn"}, "algo.*'dqn'"),
        ({"steps": 0}, "steps.*0"),
        ({"start": "x"}, "start"),
        ({"gama": 1}, "did you mean 'gamma'"),
        ({"gamma": 2}, "gamma.*at most 1"),
    ],
)
def test_bad_settings_leave_nothing_behind(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        train(make(), tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "cem"])
@pytest.mark.usefixtures("no_final_evaluation")
def test_a_run_killed_in_mid_write_resumes(algo, tmp_path):
    code = """
import os, signal, sys, numpy, gymnasium, ads_gym.learning
save, checkpoints = numpy.savez, []

def die_in_the_third_checkpoint(path, **arrays):
    save(path, **arrays)
    if "progress" in arrays:
        checkpoints.append(path)
    if len(checkpoints) == 3:
        os.truncate(path, 100)
        os.kill(os.getpid(), signal.SIGKILL)

numpy.savez = die_in_the_third_checkpoint
env = gymnasium.make("AdAllocation-v0", scenario="single", cycles=100)
ads_gym.learning.train(env, sys.argv[1], algo=sys.argv[2], steps=90_000)
"""
    assert (
        subprocess.run([sys.executable, "-c", code, tmp_path, algo], check=False).returncode
        == -signal.SIGKILL
    )
    saved, seen = read_checkpoint(tmp_path).progress.steps, []
    assert load_agent(tmp_path, make("single"))
    finished = resume(tmp_path, on_progress=lambda done, *_: seen.append(done))
    assert 0 < saved == seen[0] < 90_000 <= finished.steps


@pytest.mark.slow
@pytest.mark.parametrize("algo", LEARNERS)
@pytest.mark.usefixtures("no_final_evaluation")
def test_a_checkpoint_restores_the_whole_learner(algo, tmp_path):
    settings = BRIEFLY.get(algo, {"steps": 3000})
    first = train(make("single", cycles=20), tmp_path, algo=algo, **settings)
    before = read_checkpoint(tmp_path)
    resume(tmp_path)
    after = read_checkpoint(tmp_path)
    assert after.progress.steps == first.steps and before.learner.keys() == after.learner.keys()
    assert all((before.learner[name] == after.learner[name]).all() for name in before.learner)
    assert resume(tmp_path, steps=first.steps + 1).steps > first.steps
    assert any(
        (before.learner[name] != array).any()
        for name, array in read_checkpoint(tmp_path).learner.items()
    )


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_plots")
def test_the_gradient_free_learner_reaches_the_exact_best(tmp_path):
    env = make("single", overdraft_penalty=0.0005, cycles=400)
    conclusion = train(env, tmp_path, algo="cem", steps=3_000_000).conclusion
    check = conclusion.check
    assert conclusion.reports["untrained"].regret.interval()[0] > 1.05 * check.floor
    assert (check.method, check.verdict) == ("exact", "consistent")
    assert check.regret.mean < 1.05 * check.floor


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "sac", "cem"])
def test_one_network_trains_on_markets_of_different_sizes(algo, tmp_path):
    envs = [make(generate_scenario(clients=clients, keywords=4), cycles=20) for clients in (2, 5)]
    settings = BRIEFLY.get(algo, {"steps": 2000})
    assert train(envs, tmp_path, algo=algo, **settings).conclusion is None
    other = make(generate_scenario(clients=40))
    assert load_agent(tmp_path, other).predict(other.reset()[0])[0].shape == (40,)


@pytest.mark.parametrize("name", [name for name in EVERY_OPTION if "charged" not in name])
@pytest.mark.slow
def test_the_training_signal_has_the_rewards_mean(name):
    env_id, arguments = EVERY_OPTION[name]
    env = gym.make_vec(env_id, 64, **(arguments | {"cycles": 17 if "assignment" in name else 170}))
    task = env.task
    profile = build_profile(task, task.penalty / task.price_scale)
    residual, agent = (
        ResidualEnv(task, profile, 64),
        LearnedAgent(task, profile, [(np.zeros((20, 1), np.float32), 0)]),
    )
    residual.reset(0)
    observation, difference = env.reset(seed=0)[0], 0
    for _ in range(task.episode_steps):
        observation, reward, _, _, info = env.step(agent.predict(observation)[0])
        difference += task.price_scale * residual.step(np.zeros((64, 10)))[1] - reward
        if task.model.bills_value:
            difference -= (info["value"] - info["billed_value"]).sum(axis=1)
    # What is left of the potential at the episode's end.
    queues = info["queues"]
    potential = (
        -queues @ profile.prices
        if not task.model.value_is_charge
        else queues.clip(0).sum(axis=1) - queues @ profile.prices
    )
    assert_near(Estimate.of(difference - potential), 0, 1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_evaluation")
def test_sacs_actor_waits_for_the_critic_and_then_moves(tmp_path):
    def last_layer():
        return read_checkpoint(tmp_path).learner["policy.actor.mu.layers.4.weight"]

    # A round is 128 env steps and 64 gradient steps.
    settings = BRIEFLY["sac"] | {"critic_head_start": 100}
    train(make("single", cycles=20), tmp_path, algo="sac", **settings)
    assert not last_layer().any()
    resume(tmp_path, steps=200)
    assert last_layer().any()


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_plots")
def test_hyperparameters_are_used_saved_logged_and_kept_on_resuming(cli):
    line = (
        "train",
        "--scenario",
        "single",
        "--algo",
        "cem",
        "--cycles",
        50,
        "--out",
        "run",
        "--json",
    )
    out = cli(*line, "--steps", 1, "--set", "population=6", "--set", "elite=2")[1]
    assert json.loads(out)["steps"] == 6 * 50
    assert json.loads(Path("run/run.json").read_bytes())["hyperparameters"]["elite"] == 2
    (logged,) = EventAccumulator("run/tensorboard").Reload().Tensors("hyperparameters")
    assert b"population=6" in logged.tensor_proto.string_val[0]
    assert "elite 2 and 3" in cli(*line, "--resume", "--set", "elite=3")[2]
    assert json.loads(cli(*line, "--resume", "--steps", 301)[1])["steps"] == 2 * 6 * 50
