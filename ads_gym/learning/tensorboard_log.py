"""Writing a run's metrics for TensorBoard, where that is installed. It needs no torch."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ads_gym.learning.registry import Metrics


@contextmanager
def metrics_log(folder: Path, hyperparameters: str) -> Iterator[Callable[[int, Metrics], None]]:
    """Yield a function that logs metrics at a step. Without TensorBoard, it does nothing."""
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
