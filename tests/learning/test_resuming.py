"""`resume` goes on only from a sound checkpoint of the same run, and a refusal changes nothing."""

import json
import shutil

import numpy as np
import pytest

from ads_gym.errors import InputError
from ads_gym.learning import resume, run_folder, training
from tests.markets import ROOT, make

pytestmark = pytest.mark.slow
DATA = ROOT / "tests" / "data"


def learned(folder, seed=0):
    plan = training.plan_of(make("duo", cycles=10), "td", steps=64, seed=seed)
    run_folder.write_plan(folder, plan)
    training.learn(plan, folder)
    return folder


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return learned(tmp_path_factory.mktemp("run"))


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.fixture
def released_run(tmp_path):
    """Its checkpoint has no record of its run."""
    return shutil.copytree(DATA / "format-2" / "run-td", tmp_path / "run")


@pytest.fixture(autouse=True)
def no_final_report(monkeypatch):
    monkeypatch.setattr(training, "conclude", lambda *arguments: arguments[-1])


def assert_refused(run, message):
    def files():
        return {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}

    before = files()
    with pytest.raises(InputError, match=message):
        resume(run, steps=128)
    assert files() == before


def edit_checkpoint(run, changes):
    with np.load(run / "checkpoint.npz") as archive:
        arrays = dict(archive) | changes
    np.savez(run / "checkpoint.npz", **{name: a for name, a in arrays.items() if a is not None})


def test_a_moved_run_is_extended_again_and_again(run):
    for steps in (128, 192):
        assert resume(run, steps=steps).steps == run_folder.read_plan(run).steps == steps


def test_a_stored_checkpoint_with_a_record_of_its_run_resumes(tmp_path):
    run = shutil.copytree(DATA / "checkpoint-with-record", tmp_path / "run")
    assert resume(run, steps=128).steps == 128


def test_another_runs_checkpoint_is_refused(run, tmp_path):
    shutil.copy(learned(tmp_path / "other", seed=1) / "checkpoint.npz", run)
    assert_refused(run, "seed=1, and the run has seed=0")


@pytest.mark.parametrize("which", ["run", "released_run"])
def test_an_edited_market_is_refused(which, request):
    run = request.getfixturevalue(which)
    market = run_folder.read_plan(run).tasks[0].scenario
    run_folder.save_scenario(market.replace(budgets=2 * market.budgets), run / "run-markets/0.toml")
    assert_refused(run, "run-markets/0.toml")


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("algo", lambda plan: plan.update(algo="cem", hyperparameters={})),
        ("start", lambda plan: plan.update(start="max-weight")),
        ("td_lambda", lambda plan: plan["hyperparameters"].update(td_lambda=0.1)),
        ("cycles", lambda plan: plan["envs"][0]["arguments"].update(cycles=11)),
        ("markets", lambda plan: plan.update(envs=2 * plan["envs"])),
        ("damaged", lambda plan: plan.update(envs=[])),
        ("damaged", lambda plan: plan.update(hyperparameters=None)),
        ("steps", lambda plan: plan.update(steps="many")),
    ],
)
def test_edited_settings_are_refused(run, name, edit):
    plan = json.loads((run / "run.json").read_text())
    edit(plan)
    (run / "run.json").write_text(json.dumps(plan))
    assert_refused(run, name)


@pytest.mark.parametrize("which", ["run", "released_run"])
@pytest.mark.parametrize(
    "changes",
    [
        {"progress": None},
        {"progress": "{"},
        {"progress": "{}"},
        {"progress": json.dumps(vars(run_folder.Progress(steps="ten", epsilons=[0.1])))},
        {"progress": json.dumps(vars(run_folder.Progress(epsilons=[])))},
        {"format_version": [1, 1]},
        {"record": "[]"},
        {"learner.prices": None},
        {"learner.knots": np.zeros(1)},
        {"best.max_weight": None, "best.knots": None},
    ],
)
def test_a_damaged_checkpoint_is_refused(which, changes, request):
    run = request.getfixturevalue(which)
    edit_checkpoint(run, changes)
    assert_refused(run, r"checkpoint\.npz")


def test_an_array_that_only_a_later_round_would_miss_is_refused(run):
    edit_checkpoint(run, {"learner.prices": np.zeros(1)})
    assert_refused(run, "learner.prices")
