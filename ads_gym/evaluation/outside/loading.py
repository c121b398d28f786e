"""Other people's agents, named on the command line. Loading one runs their code or their pickle."""

import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from gymnasium.vector import VectorEnv

from ads_gym.agents.loading import CODE_NAME
from ads_gym.errors import InputError, MissingExtraError
from ads_gym.evaluation.outside.entrant import Entrant, as_entrant, entrant_from
from ads_gym.evaluation.outside.entry import Entry
from ads_gym.evaluation.outside.sb3 import SavedModel, existing_file


class ImportScope:
    """The modules beside one agent's file or in the working folder, kept for that agent alone.

    Python keeps one module of each name, so two agents' `config.py` would otherwise be one.
    """

    def __init__(self, *folders: Path) -> None:
        self._folders = [str(folder) for folder in folders]
        self._modules: dict[str, ModuleType] = {}
        self._is_open = False

    @contextmanager
    def __call__(self) -> Iterator[None]:
        if self._is_open:
            yield
            return
        path, modules = list(sys.path), dict(sys.modules)
        sys.path[:0], self._is_open = self._folders, True
        sys.modules.update(self._modules)
        importlib.invalidate_caches()
        try:
            yield
        finally:
            # The agent's code may have added folders of its own.
            self._folders += [each for each in sys.path if each not in path + self._folders]
            new = {
                name: each for name, each in sys.modules.items() if each is not modules.get(name)
            }
            self._modules = {name: each for name, each in new.items() if self._holds(name, new)}
            sys.path[:], self._is_open = path, False
            for name in self._modules:
                del sys.modules[name]
            sys.modules.update({name: modules[name] for name in self._modules if name in modules})

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Within an open scope, hide its modules, so that importing them runs them again."""
        hidden = {name: sys.modules.pop(name) for name in self._modules if name in sys.modules}
        try:
            yield
        finally:
            sys.modules.update(hidden)

    def _holds(self, name: str, new: dict[str, ModuleType]) -> bool:
        """Whether a module's top-level package lies directly in one of the folders."""
        top = vars(new[root]) if (root := name.partition(".")[0]) in new else {}
        places = top.get("__path__") or [top.get("__file__")]
        folders = {Path(folder).resolve() for folder in self._folders if "-packages" not in folder}
        return any(place and Path(place).resolve().parent in folders for place in places)


@dataclass(frozen=True)
class Loaded:
    """The object that a `name` on the command line points to, and the scope of its imports."""

    name: str
    candidate: Any
    """An agent, an `Entry`, or what makes an agent."""
    scope: ImportScope
    samples: bool = False
    """Whether it is to be scored as it samples, whatever its entry says."""

    def entrant(self, env: VectorEnv) -> Entrant:
        """Its agent for `env`. If nothing else gives a fresh one, loading the code again does."""
        with self.scope():
            entrant = entrant_from(self.candidate, env)
        if self.samples:
            entrant = replace(entrant, entry=replace(entrant.entry, deterministic=False))
        if entrant.entry.make or not CODE_NAME.fullmatch(self.name):
            return replace(entrant, scope=self.scope)
        # Trying a function as a policy would take it one step into its episode.
        enter = as_entrant if entrant.agent is self.candidate else entrant_from

        def load_again() -> Any:
            with self.scope.set_aside(), (again := load_outside(self.name)).scope():
                return enter(again.candidate, env).agent

        return replace(entrant, scope=self.scope, remake=load_again)


def load_outside(name: str, normaliser: Path | None = None, samples: bool = False) -> Loaded:
    """Load model.zip, package.module:name or file.py:name. A `normaliser` of "none" means none."""
    scope = ImportScope(Path.cwd())
    try:
        if name.lower().endswith(".zip"):
            with scope():
                model = SavedModel(existing_file(name))
            chosen = False if str(normaliser) == "none" else normaliser
            return Loaded(name, Entry(model, normaliser=chosen), scope, samples)
        if not (found := CODE_NAME.fullmatch(name)):
            raise InputError(f"say which agent in the file to take, as in {name}:policy")
        file = existing_file(found["source"]).resolve() if found["source"].endswith(".py") else None
        scope = ImportScope(file.parent, Path.cwd()) if file else scope
        with scope():
            module = _run_file(file) if file else importlib.import_module(found["source"])
        return Loaded(name, reduce(getattr, found["name"].split("."), module), scope, samples)
    except (InputError, MissingExtraError):
        raise
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"cannot load agent {name!r}: {type(error).__name__}: {error}") from None


def _run_file(file: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_agent_{file.stem}", file)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
