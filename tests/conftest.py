import gc
import os
import runpy
from collections import Counter
from pathlib import Path

# Tests run in several processes at once, where spinning BLAS threads only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Workers and other child processes then run startup/sitecustomize.py.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parent / "startup"), os.environ.get("PYTHONPATH")])
)

import pytest
from hypothesis import settings

from ads_gym.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure():
    runpy.run_path(str(Path(__file__).parent / "startup" / "sitecustomize.py"))


def pytest_collection_finish():
    """What has been imported by now stays to the end, so the garbage collector may skip it."""
    gc.freeze()


def pytest_collection_modifyitems(config, items):
    """Hand out the files with the most slow tests first, so that the workers end together."""
    if hasattr(config, "workerinput"):
        slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
        items.sort(key=lambda item: -slow[item.path])


@pytest.fixture(scope="session")
def outside_data():
    """Third-party data sets, which are not in the repository."""
    beside_checkout = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("ADS_GYM_TEST_DATA", beside_checkout))
    if not folder.is_dir():
        pytest.skip("third-party data is absent; set ADS_GYM_TEST_DATA")
    return folder


@pytest.fixture
def no_final_evaluation(monkeypatch):
    """Training ends without its reports, floor and plots, which are most of a short run's time."""
    monkeypatch.setattr("ads_gym.learning.training.evaluate_run", lambda *_: None)


@pytest.fixture
def no_final_plots(monkeypatch):
    """Training ends with its reports and check, but draws no pictures."""
    monkeypatch.setattr("ads_gym.learning.final_evaluation.plot_run", lambda *_: None)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `ads-gym` in an empty folder, giving its exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    # What a command prints must not depend on how slow the machine is.
    monkeypatch.setattr("ads_gym.cli.output.SECONDS_BETWEEN_PROGRESS_LINES", 3600)

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
