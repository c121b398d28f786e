"""What a run reports while it trains: its expected duration, and metrics for TensorBoard."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ads_gym.learning.registry import Metrics

_TIMED_SECONDS = 2
_LONG_SECONDS = 60


class DurationForecast:
    """Times the first rounds of a run of `planned_steps`, and prints an estimate if it is long."""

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


@contextmanager
def metrics_log(folder: Path, hyperparameters: str) -> Iterator[Callable[[int, Metrics], None]]:
    """Yield a function that logs metrics at a step. Without TensorBoard, it does nothing.

    It needs no torch.
    """
    if find_spec("tensorboard") is None:
        yield lambda step, metrics: None
        return
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.compat.proto.summary_pb2 import Summary
    from tensorboard.plugins.text.summary_v2 import text_pb
    from tensorboard.summary.writer.event_file_writer import EventFileWriter

    with closing(EventFileWriter(str(folder))) as writer:

        def write(step: int, summary: Any) -> None:
            writer.add_event(Event(wall_time=time.time(), step=step, summary=summary))
            writer.flush()

        def log(step: int, metrics: Metrics) -> None:
            scalars = [{"tag": tag, "simple_value": value} for tag, value in metrics.items()]
            write(step, Summary(value=scalars))

        write(0, text_pb("hyperparameters", hyperparameters))
        yield log
