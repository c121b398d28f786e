"""Entries of several runs, entries that train or sample, and the leaderboard's workers."""

import html
import json
import pickle
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from distributed import LocalCluster
from markdown import markdown
from stable_baselines3 import PPO

import ads_gym
from ads_gym import Entry, InputError, check, evaluate, leaderboard
from ads_gym._stored import code_digest
from ads_gym.benchmark import runners
from ads_gym.benchmark.page import refresh_page
from ads_gym.benchmark.problems import ALL_PROBLEMS, Problem
from ads_gym.learning import make_sb3_env
from ads_gym.sim.simulator import Simulator
from tests.markets import ROOT, make_vec

TRUE_MARKET = ads_gym.misestimate_ctr(ads_gym.load_scenario("duo"), 0.3).replace(
    drift=ads_gym.Drift(schedule=[0.8])
)
SMALL = {"agents": [], "scenarios": ["small"]}


@pytest.fixture(autouse=True)
def small_problems(monkeypatch):
    settings = {"cycles": 30}
    monkeypatch.setitem(ALL_PROBLEMS, "small", Problem(lambda: TRUE_MARKET, 8, (), 5, settings))
    single = Problem(lambda: ads_gym.load_scenario("single"), 8, ("adaptive",), 5, settings)
    monkeypatch.setitem(ALL_PROBLEMS, "other", single)


def rule(slope):
    return lambda obs: 1 - slope * obs


class Noisy(torch.nn.Module):
    def forward(self, obs):
        return torch.distributions.Normal(1 - 0.2 * obs, 1.0)


def test_an_entry_of_several_runs_is_their_mean_with_an_interval_over_both():
    slopes = 0.02, 0.3, 2
    own = {str(slope): rule(slope) for slope in slopes}
    board = leaderboard(own | {"all": Entry(runs=list(own.values()), told="hi")}, **SMALL)
    reference, *alone, together = board.standings
    assert together.by_episode["regret"] == [list(each.regret.samples) for each in alone]
    means = [each.regret.mean for each in alone]
    assert together.regret.mean == pytest.approx(np.mean(means))
    assert together.regret.stderr > np.std(means, ddof=1) / np.sqrt(3)
    assert together.versus_max_weight.mean == pytest.approx(np.mean(means) - reference.regret.mean)
    assert "| hi; 3 runs |" in str(board)
    printed = board.to_dict()["standings"][-1]
    assert printed["runs"] == 3 and np.shape(printed["by_episode"]["reward"]) == (3, 8)


@pytest.mark.parametrize("wraps", ["single", "vector", "sb3"])
@pytest.mark.slow
def test_training_meets_the_believed_market_and_never_the_reported_traffic(wraps, monkeypatch):
    met, reset, trained_on = [], Simulator.reset, []

    def watch(self, seeds, *rest):
        met.append(set(seeds) - {None})
        return reset(self, seeds, *rest)

    def train(env, seed):
        base = env.unwrapped.vector_env if wraps == "sb3" else env.unwrapped
        shown = pickle.dumps(base.task)
        assert TRUE_MARKET.pairs.ctr.tobytes() not in shown and b"Drift" not in shown
        assert isinstance(base, gym.Env) == (wraps == "single")
        trained_on.append(met[-1])
        return rule(seed % 10 / 10)

    monkeypatch.setattr(Simulator, "reset", watch)
    board = leaderboard({"mine": Entry(train=train, wraps=wraps, num_envs=4)}, **SMALL)
    mine, reported = board.standings[1], met[-1]
    assert (mine.runs, mine.told) == (3, "trained here; on the believed market")
    seeds = [*trained_on, reported]
    assert len(reported) == 8 and len(set().union(*seeds)) == sum(map(len, seeds))


def test_a_policy_can_be_scored_as_it_samples():
    own = {"mode": Noisy(), "sampled": Entry(Noisy(), deterministic=False, batches=True)}
    before = torch.get_rng_state()
    _, mode, sampled = leaderboard(own, **SMALL).standings
    assert torch.equal(before, torch.get_rng_state())
    loss = sampled.regret - mode.regret
    assert loss.mean > 3 * loss.stderr
    torch.rand(3)
    assert leaderboard(own, **SMALL).standings[2].regret == sampled.regret
    env = make_vec(4, "single", cycles=30)
    assert check(own["sampled"], env).method == "simulated"


def test_an_entry_by_problem_skips_the_others():
    board = leaderboard({"mine": {"small": rule(0.2)}}, agents=[], scenarios=["small", "other"])
    assert board.score("mine").skipped == ("other",) and board.score("mine").value is None
    with pytest.raises(InputError, match="scenario must be"):
        leaderboard({"mine": {"smal": rule(0.2)}}, **SMALL)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Entry(rule(1), runs=[rule(1)]), "exactly one of"),
        (lambda: Entry(runs=3), "runs must list"),
        (lambda: Entry(runs=[]), "runs must list"),
        (lambda: Entry(train=print, runs=[rule(1)]), "with train, runs"),
        (lambda: Entry(train="ppo"), "train must be a function"),
        (lambda: evaluate(Entry(runs=[rule(1)]), make_vec(2)), "is for the leaderboard"),
        (lambda: leaderboard(jobs=2, cluster="x"), "does not go with cluster"),
    ],
)
def test_a_mistaken_entry_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_training_function_that_returns_nothing_is_left_out():
    board = leaderboard({"mine": Entry(train=lambda env, seed: None)}, **SMALL)
    assert "must return the agent" in board.left_out["small", "mine"]


def test_the_command_leads_with_the_scores_and_refreshes_a_page(cli):
    Path("page.md").write_text(
        "Mine \\1.\n<!-- summary -->\nstale\n<!-- end of summary -->\nAlso mine.\n"
        "<!-- tables -->\n<!-- end of tables -->\n"
    )
    line = "leaderboard", "--scenario", "other", "--out", "rows", "--page"
    status, out, _ = cli(*line, "page.md")
    page = Path("page.md").read_text(encoding="utf-8")
    assert status == 0 and out.index("| the floor") < out.index("| Scenario")
    assert page.startswith("Mine \\1.\n<!-- summary -->\n\n| Agent") and "stale" not in page
    assert "Also mine.\n<!-- tables -->" in page and "| other | adaptive | no | nothing |" in page
    assert cli(*line, "page.md")[1] == out and Path("page.md").read_text(encoding="utf-8") == page
    Path("plain.md").write_text("No markers.")
    assert cli(*line, "plain.md")[:2] == (2, "")
    Path("rows.md").write_text("<!-- tables -->\n<!-- end of tables -->\n")
    assert cli(*line, "rows.md", "--page", "page.md")[0] == 0
    assert Path("rows.md").read_text(encoding="utf-8") in page


@pytest.mark.slow
def test_the_command_enters_saved_runs(cli):
    row = Path("saved/ppo/other")
    for seed in range(2):
        model = PPO("MlpPolicy", make_sb3_env(scenario="single"), seed=seed)
        (row / str(seed)).mkdir(parents=True)
        model.save(row / str(seed) / "model.zip")
    (row / ".unfinished").mkdir()
    (row / "about.json").write_text('{"told": "nothing at all", "knows_rates": false}')
    Path("saved/ours/other").mkdir(parents=True)
    Path("saved/ours/other/0").symlink_to(ROOT / "ads_gym" / "agents" / "shipped" / "generalist")
    line = "leaderboard", "--scenario", "other", "--agent", "generalist", "--json", "--saved"
    _, generalist, ours, ppo = json.loads(cli(*line, "saved")[1])["standings"]
    assert ours["regret"] == generalist["regret"]
    assert (ppo["runs"], ppo["told"], ppo["knows_rates"]) == (2, "nothing at all", False)
    assert json.loads(cli(*line, "saved", "--sample")[1])["standings"][3]["regret"] != ppo["regret"]
    assert cli(*line, "nowhere")[0] == 2


@pytest.mark.slow
def test_a_worker_with_several_threads_changes_no_seeded_result():
    def job(seed):
        def run():
            torch.manual_seed(seed)
            time.sleep(0.05)  # in which another thread would seed the same generator
            return runners.JobResult({"drawn": torch.rand(1).item()}, {})

        return SimpleNamespace(settings={"code": code_digest()}, run=run)

    jobs = [job(seed) for seed in range(3)]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(runners.run_job, jobs)) == [each.run() for each in jobs]


@pytest.mark.slow
def test_workers_and_a_cluster_give_the_rows_of_one_process(tmp_path):
    def train(env, seed):
        time.sleep(0.05)  # in which another thread would seed the same generator
        slope = np.random.rand()  # noqa: NPY002
        return lambda obs: 1 - slope * obs

    def board(**place):
        own = {"mine": Entry(train=train, runs=2), "misfit": lambda obs: np.ones(7)}
        return leaderboard(own, scenarios=["small", "other"], **place)

    alone = board()
    assert len(alone.standings) == 5 and len(alone.left_out) == 2
    assert board(jobs=2, out=tmp_path) == alone and len(list(tmp_path.iterdir())) == 3
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster:
        assert board(cluster=cluster.scheduler_address) == alone


def test_an_unusable_out_folder_is_refused_before_any_row_is_computed(tmp_path):
    (tmp_path / "file").touch()
    rows = []
    for out in (tmp_path / "file", tmp_path / "file" / "rows"):
        with pytest.raises(InputError, match="cannot keep results in"):
            leaderboard(scenarios=["small"], out=out, on_standing=rows.append)
    assert rows == []


def test_names_stay_text_on_a_page_that_is_refreshed_twice(cli):
    name = "a_b_ ~~c~~ <!-- end of summary --> <!-- end of tables --> &lt; $x$ {: .d}"
    board = leaderboard({name: lambda obs: 1 - obs}, agents=[], scenarios=["small"])
    page = Path("page.md")
    page.write_text(
        "<!-- summary -->\n<!-- end of summary -->\n\n<!-- tables -->\n<!-- end of tables -->\n"
    )
    refresh_page(page, board)
    once = page.read_text(encoding="utf-8")
    refresh_page(page, board)
    assert page.read_text(encoding="utf-8") == once
    rendered = markdown(once, extensions=["tables", "attr_list", "pymdownx.tilde"])
    cells = re.findall(r"<td>(.*)</td>", rendered)
    assert list(map(html.unescape, cells)).count(name) == 2
