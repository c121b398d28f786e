"""Telling the user, as a long run begins, how long it expects to take."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

_TIMED_SECONDS = 2
_LONG_SECONDS = 60


class Forecast:
    """Times the first rounds of a run of `planned_steps`, and speaks once if the rest is long."""

    def __init__(self, planned_steps: int, validation_interval: int) -> None:
        self._planned_steps, self._validation_interval = planned_steps, validation_interval
        self._validation_seconds = 0.0
        self._timed_from: float | None = None
        self._first_steps, self._is_done = 0, False

    @contextmanager
    def validating(self) -> Iterator[None]:
        """Time a validation, and keep it out of the time of the rounds."""
        start = time.monotonic()
        yield
        self._validation_seconds = time.monotonic() - start
        if self._timed_from is not None:
            self._timed_from += self._validation_seconds

    def after_round(self, steps: int) -> None:
        """Note that `steps` are done. The first round may compile, so it is not timed."""
        if self._timed_from is None:
            self._timed_from, self._first_steps = time.monotonic(), steps
        elif not self._is_done and (spent := time.monotonic() - self._timed_from) >= _TIMED_SECONDS:
            self._is_done = True
            step_seconds = spent / (steps - self._first_steps)
            step_seconds += self._validation_seconds / self._validation_interval
            seconds = step_seconds * (self._planned_steps - steps)
            if seconds >= _LONG_SECONDS:
                print(
                    f"ads-gym: training for {self._planned_steps:,} steps should take about "
                    f"{seconds / 60:,.0f} min more; steps sets its length.",
                    file=sys.stderr,
                )
