"""Running a kernel on several threads. Numba's own pools are not safe across a fork."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="ads-gym")


if hasattr(os, "register_at_fork"):
    # A child inherits the pools but not their threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_together(function: Callable[..., Any], calls: Sequence[tuple]) -> None:
    """Make each call on its own thread, the first on this one."""
    others = [_pool(len(calls) - 1).submit(function, *call) for call in calls[1:]]
    try:
        function(*calls[0])
        for other in others:
            other.result()
    except BaseException:
        wait(others)  # no thread may go on writing after the caller has moved on
        raise
