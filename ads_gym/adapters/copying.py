"""Copies of an agent that have memories of their own, and digests of what they still share.

`copy.deepcopy` is wrong for this in both directions. It clones generators, so that copies repeat
each other's draws, and clones models with their replay buffers. It skips closures, and fails on an
open file. Here an agent is pickled in memory instead, with hooks that choose what is shared:

- copied: attributes, closures and default arguments;
- shared: generators, weights, models, envs, whatever cannot be copied, and everything that the
  agent's code reaches through a global name or a class.
"""

import copy
import copyreg
import dis
import io
import logging
import pickle
import sys
import sysconfig
import threading
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

import ads_gym
from ads_gym.adapters.rng_state import is_generator
from ads_gym.adapters.sb3 import is_sb3
from ads_gym.agents.base import is_built_in
from ads_gym.scenario import Scenario
from ads_gym.scoring.arrays import is_instance, is_tensor
from ads_gym.sim.matcher import Matcher
from ads_gym.sim.task import Task

_IMMUTABLE = {type(None), bool, int, float, complex, str, bytes, tuple, frozenset}
_CONTAINERS = {list, dict, set, bytearray, np.ndarray, CellType, MethodType, pickle.PickleBuffer}
_HOLD_NO_MEMORY = (
    *(type, ModuleType, CodeType, Scenario, Task, Matcher, gym.Space, gym.Env),
    *(gym.vector.VectorEnv, logging.Logger, type(threading.Lock()), type(threading.RLock())),
)
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(ads_gym.__file__).parent),
    "<frozen",
)
_KNOWN_LIBRARIES = {
    *("ads_gym", "gymnasium", "numpy", "scipy", "torch", "stable_baselines3", "sb3_contrib"),
    *sys.stdlib_module_names,
}


class ReachableState:
    """All that an agent can reach, sorted into what a copy owns and what it shares."""

    def __init__(self, agent: Any) -> None:
        self._own = _Pickled(agent, {})
        self._outside = self._survey()
        self.generators = list((self._own.generators | self._outside.generators).values())
        self.has_opaque_parts = bool(self._own.opaque or self._outside.opaque)
        """Whether it holds an object that can be neither copied nor inspected."""

    def snapshot(self, agent: Any) -> "Snapshot":
        """The means to make copies of `agent`, or of a copy of it, as it now stands."""
        return Snapshot(_Pickled(agent, self._outside.visited))

    def own_digest(self, agent: Any) -> int:
        """A number that changes whenever anything that `agent` owns does."""
        return _Pickled(agent, self._outside.visited).digest()

    def shared_digest(self) -> tuple[int, list[str]]:
        """A value that changes whenever anything that copies share does, generators aside."""
        return self._survey().digest(), _tensor_sums(self._own.shared)

    def is_fully_visible(self) -> bool:
        """Whether the digests cover all the state that the agent could keep.

        They do not cover opaque objects, nor the globals of installed code. A few libraries are
        known to keep no state there that changes a result.
        """
        met = (*self._own.visited.values(), *self._outside.visited.values())
        return not self.has_opaque_parts and not any(map(_is_unknown_library, met))

    def overlaps(self, other: "ReachableState") -> bool:
        """Whether two agents hold the same opaque object."""
        mine, theirs = (each._own.opaque + each._outside.opaque for each in (self, other))
        return not set(map(id, mine)).isdisjoint(map(id, theirs))

    def _survey(self) -> "_Pickled":
        """Follow the code's names, and the names in any code that those lead to."""
        roots: list[Any] = []
        followed: set[int] = set()
        found = self._own
        while True:
            new_code = [each for key, each in found.code.items() if key not in followed]
            if not new_code and found is not self._own:
                return found
            followed.update(map(id, new_code))
            for code in new_code:
                roots += _named_by(code, is_shared=found is not self._own)
            found = _Pickled(roots, {}, copies_functions=False)


class Snapshot:
    """An agent as it was at one moment, from which copies can be built."""

    def __init__(self, pickled: "_Pickled") -> None:
        self._data, self._shared = pickled.data, pickled.shared
        self._cloned = _cloned(pickled.cloned)

    def build(self) -> Any:
        """A new copy."""
        tables = {"shared": self._shared, "cloned": _cloned(self._cloned)}

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: tuple[str, int]) -> Any:
                return tables[place[0]][place[1]]

        return Unpickler(io.BytesIO(self._data)).load()


class _Pickled(pickle.Pickler):
    """One object as bytes, with tables of the objects that were kept out of them."""

    def __init__(self, root: Any, outside: dict[int, Any], copies_functions: bool = True) -> None:
        stream = io.BytesIO()
        super().__init__(stream, protocol=4)
        self._outside, self._copies_functions = outside, copies_functions
        self._places: dict[int, tuple[str, int]] = {}
        self.shared: list[Any] = []
        self.cloned: list[Any] = []
        """Tensors and the like, which copy themselves better than a pickle does."""
        self.opaque: list[Any] = []
        self.visited: dict[int, Any] = {}
        self.generators: dict[int, Any] = {}
        self.code: dict[int, Any] = {}
        """The functions and classes that were met."""
        self.dump(root)
        self.data = stream.getvalue()

    def digest(self) -> int:
        return zlib.crc32(self.data + repr(_tensor_sums(self.shared + self.cloned)).encode())

    def persistent_id(self, value: Any) -> tuple[str, int] | None:
        """The table and row of an object that is kept out of the bytes, or None to pickle it."""
        if type(value) in _IMMUTABLE:
            return None
        if id(value) not in self.visited:
            self.visited[id(value)] = value
            if table := self._table_for(value):
                rows = getattr(self, table)
                self._places[id(value)] = table, len(rows)
                rows.append(value)
        return self._places.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        """Recipes for what pickle refuses, or would rebuild wrongly."""
        if isinstance(value, FunctionType):
            cells, attributes = value.__closure__, _function_attributes(value)
            namespace = _Namespace(value.__globals__)
            return _new_function, (value.__code__, namespace, cells), attributes, None, None, _set
        if isinstance(value, MethodType):
            return MethodType, (value.__func__, value.__self__)
        if isinstance(value, CellType):
            with suppress(ValueError):  # which an empty cell raises
                return _new_cell, (), {"cell_contents": value.cell_contents}, None, None, _set
            return _new_cell, ()
        if type(value) is np.ndarray:
            return _as_view(value) or NotImplemented
        if type(value) in _CONTAINERS or hasattr(type(value), "__setstate__"):
            return NotImplemented
        # Pickle would look up `__setstate__` on the blank copy, which breaks a `__getattr__`
        # that passes unknown names on to an attribute.
        build, arguments, state, items, pairs = (*value.__reduce_ex__(4), None, None, None)[:5]
        if isinstance(state, dict):
            return build, arguments, state, items, pairs, _fill_dict
        return NotImplemented

    def _table_for(self, value: Any) -> str | None:
        self.generators |= {id(each): each for each in _generators_of(value)}
        if isinstance(value, FunctionType | type):
            self.code[id(value)] = value
        if id(value) in self._outside or is_generator(value) or _holds_no_memory(value):
            return "shared"
        if isinstance(value, FunctionType):
            is_own = value.__closure__ or _is_users(value)
            return None if is_own and self._copies_functions else "shared"
        if is_tensor(value):
            return "cloned"
        if type(value) in _CONTAINERS:
            return None
        try:
            # A string is the name of a global, of which there is only one.
            return "shared" if isinstance(value.__reduce_ex__(4), str) else None
        except Exception:  # each library refuses in its own way
            if hasattr(type(value), "__deepcopy__"):
                return "cloned"
            self.opaque.append(value)
            return "shared"


class _Namespace:
    """A function's globals, which its copy keeps."""

    def __init__(self, names: dict[str, Any]) -> None:
        self.names = names


def _holds_no_memory(value: Any) -> bool:
    if isinstance(value, io.IOBase):  # a log, unless the agent can read it back
        return value.closed or not value.readable()
    return (
        isinstance(value, (*_HOLD_NO_MEMORY, _Namespace))
        or type(value) in copyreg.dispatch_table
        or is_built_in(value)
        or is_sb3(value)
        or is_instance(value, "torch.nn", "Parameter")
        or is_instance(value, "stable_baselines3.common.vec_env", "VecEnv")
    )


def _generators_of(value: Any) -> list[Any]:
    """`value` if it is a generator; or those that a shared object draws from."""
    if isinstance(value, gym.Env | gym.vector.VectorEnv):
        spaces = value.action_space, getattr(value, "single_action_space", value.action_space)
        return [space.np_random for space in spaces]
    if isinstance(value, gym.Space):
        return [value.np_random]
    parts = vars(value).values() if is_built_in(value) else [value]
    return [part for part in parts if is_generator(part)]


def _is_users(code: Any) -> bool:
    """Whether a function or class was written by the user, and is not an installed library's."""
    if isinstance(code, FunctionType):
        return _is_users_file(code.__code__.co_filename)
    if code.__module__ == "__main__" or code.__module__ not in sys.modules:
        return True
    if any(isinstance(part, FunctionType) and _is_users(part) for part in _members(code)):
        return True
    return _is_users_file(getattr(sys.modules[code.__module__], "__file__", None))


def _is_unknown_library(value: Any) -> bool:
    if isinstance(value, ModuleType):
        module, is_users = value.__name__, _is_users_file(vars(value).get("__file__"))
    elif isinstance(value, FunctionType | type):
        module, is_users = str(value.__module__), _is_users(value)
    else:
        return False
    return not is_users and module.partition(".")[0] not in _KNOWN_LIBRARIES


def _is_users_file(file: str | None) -> bool:
    return file is not None and not (file.startswith(_LIBRARY_FOLDERS) or "site-packages" in file)


def _named_by(code: Any, is_shared: bool) -> list[Any]:
    """What a function reaches by global names, or what a class holds.

    A function that `is_shared` is not copied, so all that it holds is shared too.
    """
    if isinstance(code, type):
        if code.__module__.startswith("ads_gym."):
            return []
        return [part for kind in code.__mro__ if _is_users(kind) for part in _members(kind)]
    held = [code.__closure__, _function_attributes(code)] if is_shared else []
    if not _is_users(code):
        return held[:1]
    blocks = list(_code_blocks(code.__code__))
    instructions = [each for block in blocks for each in dis.get_instructions(block)]
    names = dict.fromkeys(each.argval for each in instructions if each.opname.endswith("_GLOBAL"))
    values = [code.__globals__.get(name) for name in names]
    values += [
        sys.modules.get(each.argval) for each in instructions if each.opname == "IMPORT_NAME"
    ]
    attributes = dict.fromkeys(name for block in blocks for name in block.co_names)
    for module in [each for each in values if isinstance(each, ModuleType)]:
        if _is_users_file(vars(module).get("__file__")):
            values += [vars(module).get(name) for name in attributes]
    return held + values


def _code_blocks(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_blocks(constant)


def _members(kind: type) -> Iterator[Any]:
    """A class's methods and attributes, without Python's own bookkeeping."""
    for name, member in list(vars(kind).items()):
        if isinstance(member, staticmethod | classmethod):
            yield member.__func__
        elif isinstance(member, property):
            yield member.fget
        elif isinstance(member, FunctionType) or not (
            name.startswith(("__", "_abc_")) or hasattr(type(member), "__get__")
        ):
            yield member


def _as_view(array: np.ndarray) -> tuple | None:
    """A recipe that keeps a view tied to the copy of the array that it looks into."""
    base = array.base
    if type(base) is not np.ndarray or not base.flags.c_contiguous or base.dtype.hasobject:
        return None
    offset = array.ctypes.data - base.ctypes.data
    return np.ndarray, (array.shape, array.dtype, base, offset, array.strides)


def _cloned(parts: list[Any]) -> list[Any]:
    """In one call, so that tensors which share their storage still do."""
    return copy.deepcopy([p.detach() if is_tensor(p) and not p.is_leaf else p for p in parts])


def _tensor_sums(parts: list[Any]) -> list[str]:
    return [repr(part.detach().sum().item()) for part in parts if is_tensor(part)]


def _function_attributes(function: FunctionType) -> dict[str, Any]:
    names = "__defaults__", "__kwdefaults__", "__dict__", "__name__", "__qualname__"
    return {name: getattr(function, name) for name in names}


def _new_function(code: CodeType, namespace: _Namespace, cells: Any) -> FunctionType:
    return FunctionType(code, namespace.names, None, None, cells)


def _new_cell() -> CellType:
    return CellType()


def _set(target: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(target, name, value)


def _fill_dict(target: Any, attributes: dict[str, Any]) -> None:
    target.__dict__.update(attributes)
