import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

# Tests run in several processes at once, where spinning BLAS threads only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import gymnasium as gym
import pytest
from hypothesis import settings

from ads_gym.cli import main
from ads_gym.experiments.benchmark import ALL_PROBLEMS, env_id_of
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
def shorten_problem(monkeypatch):
    """Give a problem of the leaderboard few and short episodes, under its env id too."""

    def shorten(name, cycles=100, episodes=8):
        problem = ALL_PROBLEMS[name]
        short = replace(
            problem,
            episodes=episodes,
            ranked_episodes=None,
            fewer_episodes={},
            tuning=(100, 20),
            warmup=cycles // 2,
            settings={**problem.settings, "cycles": cycles},
        )
        monkeypatch.setitem(ALL_PROBLEMS, name, short)
        monkeypatch.setitem(gym.spec(env_id_of(name)).kwargs, "cycles", cycles)

    return shorten


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `ads-gym` in an empty folder, giving its exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
