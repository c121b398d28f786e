"""Running jobs whose results are stored in a folder: in worker processes, or on a Dask cluster.

A job is a cell of a sweep, or one problem's rows of the leaderboard.
"""

import os
import threading
import time
import warnings
from asyncio import CancelledError
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple, Protocol

import psutil
from threadpoolctl import threadpool_limits

from ads_gym._checks import whole_number
from ads_gym._stored import code_digest
from ads_gym.errors import InputError, NoEffectWarning, describe, require_extra

_CONNECT_SECONDS, _POLL_SECONDS = 10, 0.05
# Training and sampling draw from generators that a whole process shares, such as torch's. Two jobs
# side by side would take each other's numbers, so a worker with several threads runs them in turn.
_ONE_JOB_AT_A_TIME = threading.Lock()


class JobResult(NamedTuple):
    """What running a job gives: its figures and files, or else an error message."""

    figures: dict[str, Any]
    files: dict[str, bytes]
    """The folder of its training run, if it has one to keep, by relative path."""
    error: str | None = None
    unused_arguments: tuple[str, ...] = ()
    """Its warnings that an argument had no effect, which are repeated where the user sees them."""
    is_reused: bool = False
    """Whether it was read from the folder, and not computed."""


class Job(Protocol):
    """Work that can be pickled and sent to a worker."""

    @property
    def key(self) -> str:
        """Tells the job from the others that are run with it."""

    @property
    def settings(self) -> dict[str, Any]:
        """Its "code" is the digest of the package that made the job."""

    def run(self) -> JobResult:
        """Do the work."""

    def look_up(self, folder: Path) -> "tuple[JobResult | None, Job | None]":
        """Return the result that `folder` already holds, and the work that is left."""

    def store(self, folder: Path, result: JobResult) -> JobResult:
        """Write `result` to `folder`, and return it."""


JobResults = Iterator[tuple[str, JobResult]]
"""Each job's key and result, as soon as it finishes."""
Attempts = Iterator[tuple[Job, JobResult | BaseException]]
"""A job whose worker died has an exception in place of a result."""


def require_one_place(jobs: int | None, cluster: str | None) -> None:
    """Refuse a bad number of local processes, or one that comes with a cluster."""
    if jobs is not None:
        whole_number("jobs", jobs)
        if cluster:
            raise InputError("jobs counts local processes, so it does not go with cluster")


def run_stored_jobs(
    jobs: Sequence[Job], folder: Path | None, run: Callable[[list[Any]], JobResults]
) -> JobResults:
    """Yield the results that `folder` holds; then `run` what is left, and store its results."""
    if folder is None:
        yield from run(list(jobs))
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot keep results in {folder}: {error.strerror}") from None
    pending = {}
    for job in jobs:
        stored, rest = job.look_up(folder)
        if stored:
            yield job.key, stored._replace(is_reused=True)
        if rest:
            pending[job.key] = rest
    for key, result in run(list(pending.values())) if pending else ():
        yield key, result if result.error else pending[key].store(folder, result)


def run_in_workers(jobs: Sequence[Job], processes: int | None, cluster: str | None) -> JobResults:
    """Yield the jobs' results from a `cluster` if there is one, and else from local processes."""
    return run_on_cluster(jobs, cluster) if cluster else run_locally(jobs, processes)


def run_job(job: Job) -> JobResult:
    """Return a job's result. An exception becomes its `error`, so that it stops no other job."""
    with _ONE_JOB_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NoEffectWarning)
        try:
            if job.settings["code"] != code_digest():
                raise InputError("this worker has another version of ads-gym; install the same one")
            result = job.run()
        except Exception as error:
            result = _failed(error)
    unused_arguments = []
    for warning in caught:
        if warning.category is NoEffectWarning:
            unused_arguments.append(str(warning.message))
        else:
            warnings.showwarning(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    return result._replace(unused_arguments=tuple(dict.fromkeys(unused_arguments)))


def run_locally(jobs: Sequence[Job], processes: int | None) -> JobResults:
    """Yield the jobs' results from local `processes`, by default one for each core."""
    from concurrent.futures import as_completed

    from joblib import cpu_count
    from joblib.externals.loky import ProcessPoolExecutor
    from joblib.externals.loky.process_executor import BrokenProcessPool

    def in_pool(batch: Sequence[Job]) -> Attempts:
        one_thread = dict.fromkeys(
            ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
        )
        workers = min(processes or cpu_count(), len(batch))
        pool = ProcessPoolExecutor(
            workers, initializer=_set_up_worker, initargs=(os.getpid(),), env=one_thread
        )
        try:
            futures = {}
            for job in batch:
                try:
                    futures[pool.submit(run_job, job)] = job
                except BrokenProcessPool as error:
                    yield job, error
            for future in as_completed(futures):
                yield futures[future], future.exception() or future.result()
        finally:
            pool.shutdown(kill_workers=True)

    return _retrying_alone(jobs, in_pool)


def run_on_cluster(jobs: Sequence[Job], address: str) -> JobResults:
    """Yield the jobs' results from the workers of the Dask scheduler at `address`.

    Dask reruns the jobs of a worker that is lost, and gives one up after a few such losses. If
    the scheduler itself is lost, every job that has not finished fails.
    """
    require_extra("a cluster", "cluster", "distributed")
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None

    def is_connected() -> bool:
        return client.status == "running"

    def on_workers(batch: Sequence[Job]) -> Attempts:
        futures = {client.submit(run_job, job, pure=False): job for job in batch if is_connected()}
        unsent = batch[len(futures) :]
        # Polled, because Dask's own ways to wait block for ever once the scheduler has gone.
        while futures and is_connected():
            time.sleep(_POLL_SECONDS)
            for future in [each for each in futures if each.done()]:
                try:
                    result = future.result(timeout=_CONNECT_SECONDS)
                except (Exception, CancelledError) as error:
                    result = error
                future.release()
                yield futures.pop(future), result
        for job in (*futures.values(), *unsent):
            yield job, _failed(InputError(f"lost the Dask scheduler at {address}"))

    with client:
        yield from _retrying_alone(jobs, on_workers)


def _retrying_alone(jobs: Sequence[Job], run: Callable[[Sequence[Job]], Attempts]) -> JobResults:
    """Yield the jobs' results, running each job that was lost with a worker once more, alone.

    A job that kills its worker takes others with it. When they run alone, only that one fails.
    """
    lost_jobs = []
    for job, result in run(jobs):
        if isinstance(result, JobResult):
            yield job.key, _after_repeating_warnings(result)
        else:
            lost_jobs.append(job)
    for lost_job in lost_jobs:
        for job, result in run([lost_job]):
            final = result if isinstance(result, JobResult) else _failed(result)
            yield job.key, _after_repeating_warnings(final)


def _after_repeating_warnings(result: JobResult) -> JobResult:
    for message in result.unused_arguments:
        warnings.warn(message, NoEffectWarning, stacklevel=1)
    return result


def _failed(error: BaseException) -> JobResult:
    return JobResult({}, {}, describe(error))


def _set_up_worker(parent: int) -> None:
    """Keep this worker's prints out of the results, and make it exit if its parent is killed.

    The parent is watched directly, since on Windows an orphan keeps its parent's id.
    """
    os.dup2(2, 1)  # stdout goes to stderr

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
