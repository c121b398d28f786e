"""Sharing one kernel call between threads. Numba's own pools are not safe across a fork.

The threads claim runs of replicas from a shared counter. The caller never waits for a helper to
wake: it starts at once, and a helper that comes late finds less to do, or nothing.
"""

import os
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any

from numba import types
from numba.extending import intrinsic

_inboxes: list[SimpleQueue] = []

if hasattr(os, "register_at_fork"):
    # A child inherits the inboxes but not their threads.
    os.register_at_fork(after_in_child=_inboxes.clear)


def _fetch_add(typing_context: Any, counters: Any, index: Any, amount: Any) -> Any:
    """In compiled code: add to one of int64 `counters` atomically, and return its old value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), arguments[2], "seq_cst")

    return types.int64(counters, types.int64, types.int64), generate


fetch_add: Any = intrinsic(_fetch_add)


def ask_helpers(function: Callable[..., Any], calls: Sequence[tuple]) -> None:
    """Start each call on its own helper thread, and return at once."""
    while len(_inboxes) < len(calls):
        inbox: SimpleQueue = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="ads-gym", daemon=True).start()
        _inboxes.append(inbox)
    for inbox, call in zip(_inboxes, calls, strict=False):
        inbox.put((function, call))


def _serve(inbox: SimpleQueue) -> None:
    while True:
        function, call = inbox.get()
        function(*call)
        del call  # or it would keep a closed env's arrays alive
