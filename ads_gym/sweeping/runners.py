"""Running a sweep's cells in worker processes, on this machine or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import psutil

from ads_gym.errors import InputError, require_extra
from ads_gym.sweeping.cells import Cell, Outcome, failed_outcome, run_cell

Outcomes = Iterator[tuple[str, Outcome]]
"""Each cell's key and outcome, as soon as it finishes."""
RunBatch = Callable[[list[Cell]], Iterator[tuple[Cell, Outcome | BaseException]]]
"""Runs cells at once. A cell whose worker died has an exception in place of an outcome."""
_CONNECT_SECONDS = 10


def run_locally(cells: list[Cell], jobs: int | None) -> Outcomes:
    """Yield the cells' outcomes from `jobs` local processes, by default one for each core."""
    from concurrent.futures import as_completed

    from joblib import cpu_count
    from joblib.externals.loky import ProcessPoolExecutor
    from joblib.externals.loky.process_executor import BrokenProcessPool

    def in_pool(batch: list[Cell]) -> Iterator[tuple[Cell, Outcome | BaseException]]:
        one_thread = dict.fromkeys(
            ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
        )
        workers = min(jobs or cpu_count(), len(batch))
        pool = ProcessPoolExecutor(
            workers, initializer=_exit_when_sweep_ends, initargs=(os.getpid(),), env=one_thread
        )
        try:
            futures = {}
            for cell in batch:
                try:
                    futures[pool.submit(run_cell, cell)] = cell
                except BrokenProcessPool as error:
                    yield cell, error
            for future in as_completed(futures):
                yield futures[future], future.exception() or future.result()
        finally:
            pool.shutdown(kill_workers=True)

    return _retrying_alone(cells, in_pool)


def run_on_cluster(cells: list[Cell], address: str) -> Outcomes:
    """Yield the cells' outcomes from the workers of the Dask scheduler at `address`.

    Dask reruns the cells of a worker that is lost, and gives one up after a few such losses.
    """
    require_extra("a cluster", "cluster", "distributed")
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None

    def on_workers(batch: list[Cell]) -> Iterator[tuple[Cell, Outcome | BaseException]]:
        futures = {client.submit(run_cell, cell, pure=False): cell for cell in batch}
        for future in as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                result = error
            future.release()
            yield futures.pop(future), result

    with client:
        yield from _retrying_alone(cells, on_workers)


def _retrying_alone(cells: list[Cell], run: RunBatch) -> Outcomes:
    """Yield the cells' outcomes, running each cell that was lost with a worker once more, alone.

    A cell that kills its worker takes others with it. When they run alone, only that one fails.
    """
    lost_cells = []
    for cell, result in run(cells):
        if isinstance(result, Outcome):
            yield cell.key, result
        else:
            lost_cells.append(cell)
    for lost_cell in lost_cells:
        for cell, result in run([lost_cell]):
            yield cell.key, result if isinstance(result, Outcome) else failed_outcome(result)


def _exit_when_sweep_ends(parent: int) -> None:
    """Make this worker exit if the sweep's process is killed.

    That process is watched directly, since on Windows an orphan keeps its parent's id.
    """

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            sweep = psutil.Process(parent)
            while sweep.is_running() and sweep.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
