"""How the simulator is compiled and cached, with Numba.

A *kernel* is a compiled function that Python calls. A *helper*, marked `inlined` or `subroutine`,
gets machine code only inside a kernel. That shortens compilation, but Python cannot call it.

Every use of Numba's private names is in this file, and `pyproject.toml` caps Numba's version
because of them. Raise the cap once `tests/sim` passes with the new release.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock

# No kernel allocates, so reference counting is off: its atomic updates would cost more than the
# arithmetic, and threads would fight over the counters of shared tables.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it."""
    return _helper(function, forceinline=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a helper that is too large or too rarely used to copy into each caller."""
    return _helper(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached where possible."""
    # Numba names cache files after the function and misses edits to helpers in other files.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    dispatcher = _jit(function, nogil=True, **_OPTIONS)
    with suppress(RuntimeError):  # no writable cache folder
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher


def bound(dispatcher: Any) -> Callable[..., Any]:
    """A kernel that checks no types: every call must have the types of the first.

    Working out the types of some thirty arrays in named tuples would take longer than a step.
    """
    machine_code: Any = None

    def call(*arguments: Any) -> Any:
        nonlocal machine_code
        if machine_code is None:
            machine_code = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return machine_code(*arguments)

    return call


def _helper(function: Callable[..., Any], **options: Any) -> Any:
    options |= _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _HelperCompiler}
    dispatcher = _jit(function, **options)
    # Numba would compile the helper again for every constant that it is called with.
    compile_for = dispatcher.compile
    dispatcher.compile = lambda types: compile_for(tuple(map(numba.types.unliteral, types)))
    return dispatcher


class _HelperCompiler(Compiler):
    """Numba's compiler, with its output going to a `_HelperLibrary`."""

    def __init__(self, typing_context: Any, context: Any, library: Any, *rest: Any) -> None:
        library = _HelperLibrary(context.codegen(), "helper")
        super().__init__(typing_context, context, library, *rest)


class _HelperLibrary(JITCodeLibrary):
    """A helper's LLVM code, which is linked into kernels and never runs by itself.

    Numba optimises each function and makes machine code for it, with all that it calls, so code
    that is five calls deep would be compiled five times. Here that is left to the kernel. Should
    Numba rename these two methods, compiling is merely slow again.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # keeps a copy for the callers
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # for which LLVM makes no machine code
        super()._finalize_specific()


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    with _compiler_on():
        dispatcher = numba.njit(**options)(function)
    dispatcher.compile = _compiler_on()(dispatcher.compile)
    return dispatcher


@contextmanager
def _compiler_on() -> Iterator[None]:
    """Set NUMBA_DISABLE_JIT aside: as plain Python, kernels would lose their integer types."""
    config: Any = numba.config
    with global_compiler_lock:
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled


class _ForgivingCache(FunctionCache):
    """A damaged file is a miss, and is written again. A full disk only costs the next compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _CompileNotice(event.Listener):
    """Explains the pause, once, to someone at a terminal. A cache hit raises no event."""

    shown = False

    def on_start(self, started: event.Event) -> None:
        # Numba reports the user's functions too, and those that `jitclass` makes have no module.
        function = getattr(started.data["dispatcher"], "py_func", None)
        module = getattr(function, "__module__", None) or ""
        if self.shown or not module.startswith(f"{__package__}."):
            return
        self.shown = True
        # A progress bar's stand-in for stderr may not say that it is a terminal.
        if sys.__stderr__ is not None and sys.__stderr__.isatty():
            print("ads-gym: compiling the simulator; later runs reuse it.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
