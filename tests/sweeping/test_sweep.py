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
from ads_gym.benchmark import runners
from ads_gym.cli import main
from tests.markets import PAPER, ROOT, make

SMALL = {"epsilons": [0.03], "cycles": 20, "episodes": 2}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
SIX_CELLS = [
    *("sweep", "--agent", "max-weight", "--agent", "pretrained", "--epsilon", "0.02,0.05"),
    *("--seed", "0,1", "--cycles", "50", "--episodes", "8"),
]
# A cell begins by making its scratch folder. All but the first three wait there for the gate.
WAIT_AT_THE_GATE = """
import os, sys, time
from pathlib import Path

def wait(event, arguments):
    if event != "tempfile.mkdtemp" or not Path(arguments[0]).name.startswith("ads-gym-"):
        return
    gate = Path(__file__).parent
    for ticket in range(3):
        try:
            return (gate / f"ticket-{ticket}").mkdir()
        except FileExistsError:
            pass
    (gate / f"waiting.{os.getpid()}").touch()
    while not (gate / "open").exists():
        time.sleep(0.02)

sys.addaudithook(wait)
"""


def start(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)], stdout=subprocess.DEVNULL, **options
    )


def environment_that_runs(code, folder):
    """Variables under which every new Python process first runs `code`."""
    folder.mkdir()
    usual = (ROOT / "tests" / "startup" / "sitecustomize.py").read_text()  # which this one hides
    (folder / "sitecustomize.py").write_text(usual + code)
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


class Gate:
    """Holds workers in mid-sweep, so that a kill comes at the same point on any machine."""

    def __init__(self, folder):
        self.folder = folder
        self.environment = os.environ | environment_that_runs(WAIT_AT_THE_GATE, folder)

    def waiting_worker(self, out):
        """The id of a worker that is held in a cell, once the first three cells are in `out`."""
        wait_for(lambda: len(finished(out)) == 3)
        return int(wait_for(lambda: list(self.folder.glob("waiting.*")))[0].suffix[1:])

    def open(self):
        (self.folder / "open").touch()


@pytest.fixture
def gate(tmp_path):
    yield (gate := Gate(tmp_path / "gate"))
    gate.open()


@pytest.fixture(scope="module")
def local_table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    assert main([*SIX_CELLS, "--jobs", "1", "--out", str(folder)]) == 0
    return (folder / "results.csv").read_text()


@pytest.fixture
def small_here():
    """`SMALL`, on a worker in this process: a new one takes seconds to start, in each sweep."""
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", **LOOPBACK
    ) as cluster:
        yield SMALL | {"cluster": cluster.scheduler_address}


@pytest.mark.slow
def test_a_rerun_does_only_what_is_missing(tmp_path, small_here):
    first = sweep(tmp_path, seeds=[0, 1], **small_here)
    assert (first.computed, first.reused) == (2, 0) and (tmp_path / "results.png").exists()
    finished(tmp_path)[0].write_text('{"format_')
    again = sweep(tmp_path, seeds=[0, 1, 2], **small_here)
    assert (again.computed, again.reused, again.rows[:2]) == (2, 1, first.rows)


@pytest.mark.slow
def test_a_changed_setting_is_never_answered_from_an_old_cell(tmp_path, small_here):
    market, agent = (
        tmp_path / "m.toml",
        shutil.copytree(agent_folder("pretrained"), tmp_path / "mine"),
    )
    save_scenario(PAPER, market)
    grid = small_here | {"scenarios": [market], "agents": ["max-weight", str(agent)]}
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
    stale = sweep(tmp_path, jobs=1, **SMALL)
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
        "--jobs",
        1,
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
def test_a_killed_sweep_ends_its_workers_and_is_completed_by_a_rerun(
    tmp_path, local_table, gate, cli
):
    # As on Windows, where an orphan keeps its parent's id.
    with (gate.folder / "sitecustomize.py").open("a") as code:
        code.write("os.getppid = lambda parent=os.getppid(): parent")
    process = start("ads_gym", *SIX_CELLS, "--jobs", 2, "--out", tmp_path, env=gate.environment)
    waiting = gate.waiting_worker(tmp_path)
    workers = psutil.Process(process.pid).children()
    process.kill()
    process.wait()
    assert len(finished(tmp_path)) == 3 and waiting in [worker.pid for worker in workers]
    wait_for(
        lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers)
    )
    assert cli(*SIX_CELLS, "--jobs", 1, "--out", tmp_path)[0] == 0
    assert (tmp_path / "results.csv").read_text() == local_table


@pytest.mark.slow
def test_a_local_worker_that_dies_loses_nothing(tmp_path, local_table, gate):
    process = start("ads_gym", *SIX_CELLS, "--jobs", 2, "--out", tmp_path, env=gate.environment)
    os.kill(gate.waiting_worker(tmp_path), signal.SIGKILL)
    gate.open()
    assert process.wait() == 0
    assert (tmp_path / "results.csv").read_text() == local_table


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path, local_table, gate):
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
    quiet = {"stderr": subprocess.DEVNULL, "cwd": elsewhere, "env": gate.environment}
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
            address = client.scheduler.address
        processes.append(start("ads_gym", *SIX_CELLS, "--out", out, "--cluster", address))
        os.kill(gate.waiting_worker(out), signal.SIGKILL)
        gate.open()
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

    errors, stand_ins = {}, [StandIn(key=str(index)) for index in range(4)]
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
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


@pytest.mark.slow
def test_a_sweep_whose_scheduler_dies_writes_its_finished_cells_and_fails(tmp_path):
    serve = f"""
import time
from distributed import LocalCluster
cluster = LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp",
                       **{LOOPBACK})
print(cluster.scheduler_address, flush=True)
time.sleep(3600)
"""
    with subprocess.Popen([sys.executable, "-c", serve], stdout=subprocess.PIPE, text=True) as host:
        try:
            result = sweep(
                tmp_path / "out",
                seeds=range(200),
                cluster=host.stdout.readline().strip(),
                on_progress=lambda _: host.kill(),
                **SMALL,
            )
        finally:
            host.kill()
    assert result.computed > 0 and result.failed == 200 - result.computed > 0
    assert {row["error"][:23] for row in result.rows if row["error"]} == {"lost the Dask scheduler"}
    assert len(list((tmp_path / "out" / "cells").iterdir())) == result.computed
    assert len((tmp_path / "out" / "results.csv").read_text().splitlines()) == 201
