import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import dask
import psutil
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin

from ads_gym import InputError, save_scenario, sweep
from ads_gym.agents import load_agent
from ads_gym.agents.loading import agent_folder
from ads_gym.experiments import runners
from tests.markets import PAPER, make

SMALL = {"epsilons": [0.03], "cycles": 20, "episodes": 2, "jobs": 1}
LONG = (
    "sweep --agent max-weight --agent pretrained --epsilon 0.02,0.05 --seed 0,1,2,3 --episodes 256"
)
LONG_CELLS = 12


def start(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)], stdout=subprocess.DEVNULL, **options
    )


def environment_that_runs(code, folder):
    """Variables under which every new Python process first runs `code`."""
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(code)
    paths = [str(folder), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {"PYTHONPATH": os.pathsep.join(paths)}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


def finished(folder):
    return list(folder.glob("cells/[!.]*.json"))


@pytest.fixture(scope="module")
def local_table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    assert start("ads_gym", *LONG.split(), "--out", folder).wait() == 0
    return (folder / "results.csv").read_text()


@pytest.mark.slow
def test_a_rerun_does_only_what_is_missing(tmp_path):
    first = sweep(tmp_path, seeds=[0, 1], **SMALL)
    assert (first.computed, first.reused) == (2, 0) and (tmp_path / "results.png").exists()
    finished(tmp_path)[0].write_text('{"format_')
    again = sweep(tmp_path, seeds=[0, 1, 2], **SMALL)
    assert (again.computed, again.reused, again.rows[:2]) == (2, 1, first.rows)


@pytest.mark.slow
def test_a_changed_setting_is_never_answered_from_an_old_cell(tmp_path):
    market, agent = (
        tmp_path / "m.toml",
        shutil.copytree(agent_folder("pretrained"), tmp_path / "mine"),
    )
    save_scenario(PAPER, market)
    grid = SMALL | {"scenarios": [market], "agents": ["max-weight", str(agent)]}
    assert sweep(tmp_path, **grid).computed == 2
    shutil.copytree(agent_folder("generalist"), agent, dirs_exist_ok=True)
    assert sweep(tmp_path, **grid).computed == 1
    save_scenario(PAPER.replace(budgets=PAPER.budgets * 2), market)
    assert sweep(tmp_path, **grid).computed == 2
    for change in ({"warmup": 1}, {"penalties": [0.02]}, {"revenue": "charged"}):
        assert sweep(tmp_path, **grid | change).reused == 0


@pytest.mark.slow
def test_another_version_of_the_code_shares_no_cell(tmp_path, monkeypatch):
    edited_source = (
        "from pathlib import Path\n"
        "read = Path.read_text\n"
        "Path.read_text = lambda path, *a, **k: read(path, *a, **k) + '#' * (path.stem == 'grid')"
    )
    other_version = environment_that_runs(edited_source, tmp_path / "site")
    line = ["sweep", "--out", tmp_path, "--epsilon", 0.03, "--cycles", 20, "--episodes", 2]
    assert start("ads_gym", *line, env=os.environ | other_version).wait() == 0
    # Now only the workers are of that version.
    monkeypatch.setenv("PYTHONPATH", other_version["PYTHONPATH"])
    stale = sweep(tmp_path, **SMALL)
    assert stale.reused == 0 and "another version" in stale.rows[0]["error"]


@pytest.mark.slow
def test_one_failing_cell_loses_no_other(cli):
    status, out, err = cli(
        "sweep",
        "--agent",
        "threshold",
        "--agent",
        "greedy",
        "--cycles",
        20,
        "--penalty",
        "0.01,0.1",
    )
    assert status == 1 and out.count("failed") == 2 and "for scenario 'single'" in err
    assert len(finished(Path("results"))) == 2


@pytest.mark.slow
def test_training_cells_bring_their_runs_back(tmp_path):
    [row] = sweep(
        tmp_path, scenarios=["single"], agents=["cem"], steps=5000, cycles=50, jobs=1
    ).rows
    assert row["error"] is None and load_agent(tmp_path / row["run"], make("single"))


@pytest.mark.slow
def test_a_killed_sweep_ends_its_workers_and_is_completed_by_a_rerun(tmp_path, local_table):
    # As on Windows, where an orphan keeps its parent's id.
    fixed_parent = "import os; os.getppid = lambda parent=os.getppid(): parent"
    environment = os.environ | environment_that_runs(fixed_parent, tmp_path / "site")
    process = start("ads_gym", *LONG.split(), "--out", tmp_path, env=environment)
    wait_for(lambda: len(finished(tmp_path)) >= 2)
    workers = psutil.Process(process.pid).children()
    process.kill()
    process.wait()
    assert len(finished(tmp_path)) < LONG_CELLS
    wait_for(
        lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers)
    )
    assert start("ads_gym", *LONG.split(), "--out", tmp_path).wait() == 0
    assert (tmp_path / "results.csv").read_text() == local_table


@pytest.mark.slow
def test_a_local_worker_that_dies_loses_nothing(tmp_path, local_table):
    process = start("ads_gym", *LONG.split(), "--out", tmp_path)
    wait_for(lambda: len(finished(tmp_path)) >= LONG_CELLS - 4)
    max(psutil.Process(process.pid).children(), key=lambda child: child.cpu_times().user).kill()
    assert process.wait() == 0
    assert (tmp_path / "results.csv").read_text() == local_table


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path, local_table):
    contact, out, elsewhere = tmp_path / "scheduler.json", tmp_path / "out", tmp_path / "elsewhere"
    elsewhere.mkdir()
    loopback = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        contact,
    )
    quiet = {"stderr": subprocess.DEVNULL, "cwd": elsewhere}
    processes = [start("distributed.cli.dask_scheduler", *loopback, "--port", 0, **quiet)]
    try:
        wait_for(contact.exists)
        workers = [
            start("distributed.cli.dask_worker", *loopback, "--no-nanny", "--nthreads", 1, **quiet)
            for _ in range(2)
        ]
        processes += workers
        with Client(scheduler_file=contact, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            processes.append(
                start("ads_gym", *LONG.split(), "--out", out, "--cluster", client.scheduler.address)
            )
            wait_for(lambda: len(finished(out)) >= 2 and all(client.processing().values()))
        os.kill(workers[0].pid, signal.SIGKILL)
        assert len(finished(out)) < LONG_CELLS
        assert processes[-1].wait(240) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert (out / "results.csv").read_text() == local_table


@pytest.mark.slow
def test_a_cell_that_kills_its_workers_fails_no_other(tmp_path):
    class StandIn(SimpleNamespace):
        @property
        def settings(self):
            """The first cell kills each worker that takes it, once the others wait behind it."""
            if self.key == "0":
                time.sleep(0.5)
                os._exit(1)
            while not (tmp_path / "failed").exists():
                time.sleep(0.02)
            raise InputError("ran to its end")

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    errors, stand_ins = {}, [StandIn(key=str(index)) for index in range(4)]
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
    ):
        cluster.scheduler.add_plugin(MarkLostWorkers(tmp_path / "failed"))
        for key, outcome in runners.run_on_cluster(stand_ins, cluster.scheduler_address):
            errors[key] = outcome.error
    assert "KilledWorker" in errors.pop("0") and errors == dict.fromkeys("123", "ran to its end")


class MarkLostWorkers(SchedulerPlugin):
    def __init__(self, mark):
        self.mark = mark

    def remove_worker(self, scheduler, worker, **more):
        self.mark.touch()


def test_a_bad_address_is_a_clear_error(tmp_path):
    with pytest.raises(InputError, match="cannot reach a Dask scheduler at 'nonsense://x'"):
        sweep(tmp_path, cluster="nonsense://x")


@pytest.mark.slow
def test_a_workers_warning_reaches_the_user(cli):
    line = "--budget-rule", "hard", "--epsilon", "0.1,0.2", "--cycles", 5, "--jobs", 1
    status, _, err = cli("sweep", *line, "--episodes", 2)
    assert status == 0 and err.count("epsilon has no effect") == 1
