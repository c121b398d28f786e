"""Loading a user's agent that is named on the command line. This runs its code or its pickle."""

import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from gymnasium.vector import VectorEnv

from ads_gym.adapters.entry import Entry
from ads_gym.adapters.preparing import PreparedEntry, prepare, prepare_or_make
from ads_gym.adapters.sb3 import SavedModel, declared_wrappers, existing_file
from ads_gym.agents.loading import CODE_NAME, MODEL_NAME
from ads_gym.errors import InputError, MissingExtraError, describe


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


class AgentSource:
    """A `name` on the command line: model.zip, package.module:name or file.py:name.

    A model's name may end with the wrappers that it needs, as in model.zip:for_training. A
    `normaliser` of "none" means that there is none. With `samples`, the agent is scored as it
    samples, whatever its entry says.
    """

    def __init__(self, name: str, normaliser: Path | None = None, samples: bool = False) -> None:
        self.name, self.samples = name, samples
        self._normaliser = False if str(normaliser) == "none" else normaliser
        found = None if MODEL_NAME.fullmatch(name) else CODE_NAME.fullmatch(name)
        self._code = found.groups() if found else None

    @property
    def candidate(self) -> Any:
        """What the name points to: an agent, an `Entry`, or what makes an agent."""
        return self._loaded[0]

    @property
    def scope(self) -> ImportScope:
        """The modules that it imports."""
        return self._loaded[1]

    def prepare(self, env: VectorEnv) -> PreparedEntry:
        """Return its entry for `env`. Loading the code again is one way to get a fresh agent."""
        with self.scope():
            entry = prepare_or_make(self.candidate, env)
        entry = replace(
            entry, scope=self.scope, deterministic=entry.deterministic and not self.samples
        )
        if entry.make or not self._code:
            return entry
        # Trying a function as a policy would take it one step into its episode.
        enter = prepare if entry.agent is self.candidate else prepare_or_make

        def load_again() -> Any:
            with self.scope.set_aside(), (again := AgentSource(self.name)).scope():
                return enter(again.candidate, env).agent

        return replace(entry, remake=load_again)

    def __getstate__(self) -> dict[str, Any]:
        """Modules cannot be pickled, so a worker process loads code for itself."""
        return {k: v for k, v in vars(self).items() if not (self._code and k == "_loaded")}

    @cached_property
    def _loaded(self) -> tuple[Any, ImportScope]:
        scope = ImportScope(Path.cwd())
        try:
            if saved := MODEL_NAME.fullmatch(self.name):
                wrappers = declared_wrappers(saved["wrappers"])
                with scope():
                    model = SavedModel(existing_file(saved["file"]))
                return Entry(model, normaliser=self._normaliser, **wrappers), scope
            if not self._code:
                raise InputError(f"say which agent in the file to take, as in {self.name}:policy")
            source, attribute = self._code
            file = existing_file(source).resolve() if source.endswith(".py") else None
            scope = ImportScope(file.parent, Path.cwd()) if file else scope
            with scope():
                module = _run_file(file) if file else importlib.import_module(source)
            return reduce(getattr, attribute.split("."), module), scope
        except (InputError, MissingExtraError):
            raise
        except Exception as error:  # whatever the user's code raises
            raise InputError(f"cannot load agent {self.name!r}: {describe(error)}") from None


def _run_file(file: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_agent_{file.stem}", file)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
