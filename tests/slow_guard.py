"""Fails a test that trains an agent or starts a process, unless it is marked `slow`.

`make test-quick` leaves the marked tests out, so a missing mark would slow it down unnoticed.
"""

import multiprocessing.process
import os
import subprocess
import sys
from functools import wraps
from pathlib import Path

import pytest

from ads_gym.learning.registry import LEARNERS, learner_named

ROOT = Path(__file__).parents[1]
OUR_CODE = [ROOT / folder for folder in ("ads_gym", "baselines", "tests", "train")]


class SlowGuard:
    """A pytest plugin that watches the calls by which training and processes begin."""

    def __init__(self):
        self.patches = pytest.MonkeyPatch()
        self.test = None
        self.slow_calls = 0
        self.slow_fixtures = set()

    def pytest_collection_finish(self):
        self.watch(subprocess.Popen, "__init__", "starts a process", only_from_our_code=True)
        self.watch(multiprocessing.process.BaseProcess, "start", "starts a process")
        if hasattr(os, "fork"):
            self.watch(os, "fork", "starts a process")
        # Loading torch takes seconds, so its learners are watched only if a collected test file
        # has loaded it. That is always so in `make test` and `make test-quick`.
        has_torch = "stable_baselines3" in sys.modules
        for name, entry in LEARNERS.items():
            if has_torch or not entry.needs_torch:
                self.watch(learner_named(name), "learn", "trains an agent")
        if has_torch:
            from stable_baselines3.common.callbacks import BaseCallback

            self.watch(BaseCallback, "on_training_start", "trains an agent")

    def pytest_unconfigure(self):
        self.patches.undo()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        self.test = item
        try:
            return (yield)
        finally:
            self.test = None

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef, request):
        """Remember a slow fixture that tests share, since only the first of them sets it up."""
        before = self.slow_calls
        value = yield
        if self.slow_calls > before and fixturedef.scope != "function":
            self.slow_fixtures.add((request.node.nodeid, fixturedef.argname))
        return value

    def pytest_runtest_call(self, item):
        for shared_within, name in self.slow_fixtures:
            if item.nodeid.startswith(shared_within) and name in item.fixturenames:
                self.require_mark(f"uses the slow fixture {name!r}")

    def watch(self, owner, method, what, only_from_our_code=False):
        original = getattr(owner, method)

        @wraps(original)
        def watched(*arguments, **options):
            if not only_from_our_code or is_called_by_our_code():
                self.slow_calls += 1
                self.require_mark(what)
            return original(*arguments, **options)

        self.patches.setattr(owner, method, watched)

    def require_mark(self, what):
        if self.test and not self.test.get_closest_marker("slow"):
            pytest.fail(f"this test {what}; mark it with @pytest.mark.slow")


def is_called_by_our_code():
    """Libraries run small commands when first used, such as Matplotlib's search for fonts."""
    frame = sys._getframe()
    while frame.f_code.co_filename in (__file__, subprocess.__file__):
        frame = frame.f_back
    return any(map(Path(frame.f_code.co_filename).is_relative_to, OUR_CODE))
