"""How the core is compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# No kernel allocates, so reference counting is off: its atomic updates would cost more than the
# arithmetic, and threads would fight over the counters of shared tables.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it."""
    return numba.njit(forceinline=True, **_HELPER_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a helper that is too large or too rarely used to copy into each caller."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached where possible."""
    # Numba names cache files after the function and misses edits to helpers in other files.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(nogil=True, **_OPTIONS)(function)


def bound(dispatcher: Any, *examples: Any) -> Callable[..., Any]:
    """A kernel's machine code for arguments typed like `examples`; it checks no types itself.

    Working out the types of some thirty arrays would be a quarter of a single env's step.
    """
    return dispatcher.compile(tuple(map(numba.typeof, examples)))


class _CompileNotice(event.Listener):
    """Explains the pause, once, to someone at a terminal. A cache hit raises no event."""

    shown = False

    def on_start(self, started: event.Event) -> None:
        if self.shown or not started.data["dispatcher"].py_func.__module__.startswith(__package__):
            return
        self.shown = True
        if sys.stderr is not None and sys.stderr.isatty():
            print("ads-gym: compiling the simulator; later runs reuse it.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
