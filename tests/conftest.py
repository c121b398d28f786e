import os
from collections import Counter
from pathlib import Path

# Tests run in several processes at once, where spinning BLAS threads only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from ads_gym.cli import main
from tests.slow_guard import SlowGuard

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure(config):
    config.pluginmanager.register(SlowGuard())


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
def cli(capsys, tmp_path, monkeypatch):
    """Run `ads-gym` in an empty folder, giving its exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
