"""From a user's entry on the leaderboard to an entrant for each of its runs."""

import json
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ads_gym.agents.base import believed_task
from ads_gym.agents.learned.storage import DESCRIPTION
from ads_gym.agents.loading import CODE_NAME, build_agent
from ads_gym.envs.arguments import arguments_of
from ads_gym.envs.vector import AdVectorEnv, vector_env
from ads_gym.errors import InputError
from ads_gym.evaluation.outside.entrant import Entrant, as_entrant, entrant_from
from ads_gym.evaluation.outside.entry import Entry
from ads_gym.evaluation.outside.generators import Bookmark, global_generators
from ads_gym.evaluation.outside.loading import Loaded, load_outside
from ads_gym.evaluation.outside.sb3 import SavedModel
from ads_gym.evaluation.statistics import spread_seed
from ads_gym.sim.task import Task

_DEFAULT_TRAINING_RUNS = 3
_MODEL_FILE, _ABOUT_FILE = "model.zip", "about.json"


def entrants_of(given: Any, env: AdVectorEnv) -> list[Entrant]:
    """Return an entrant for each run of what a user entered. An entry that trains does so here."""
    entry = given.candidate if isinstance(given, Loaded) else given
    if not (isinstance(entry, Entry) and entry.has_runs):
        entrant = given.entrant(env) if isinstance(given, Loaded) else entrant_from(given, env)
        return [entrant.as_handed_over()]
    if not isinstance(given, Loaded):
        return _entrants_of_runs(entry, env)
    if given.samples:
        entry = replace(entry, deterministic=False)
    with given.scope():
        return [replace(each, scope=given.scope) for each in _entrants_of_runs(entry, env)]


def _entrants_of_runs(entry: Entry, env: AdVectorEnv) -> list[Entrant]:
    runs: Any = entry.runs
    if entry.train is None:
        return [as_entrant(entry.for_run(run), env).as_handed_over() for run in runs]
    entrants = []
    for index in range(runs or _DEFAULT_TRAINING_RUNS):
        with seeded_global_generators(index, "training an entry") as seed:
            trained = entry.train(_training_env(entry, env.task, seed), seed)
        if trained is None:
            raise InputError("train must return the agent that it trained, got None")
        run = entry.for_run(trained)
        told = "; ".join(filter(None, ["trained here", "on the believed market", run.told]))
        entrants.append(as_entrant(replace(run, told=told), env).as_handed_over())
    return entrants


def _training_env(entry: Entry, task: Task, seed: int) -> Any:
    """A seeded env of the believed market, of the kind that `entry` takes, under its wrappers."""
    believed = believed_task(task)
    env: Any
    if entry.wraps == "single":
        settings: dict[str, Any] = arguments_of(believed) | {"scenario": believed.scenario}
        env = gym.make(believed.model.env_id, **settings)
    else:
        env = vector_env(believed, entry.num_envs)
    env.reset(seed=seed)
    env.action_space.seed(seed)
    if entry.wraps == "sb3":
        from ads_gym.envs.sb3 import AdVecEnv, VecMonitor

        env = VecMonitor(AdVecEnv(env))
    return entry.wrappers(env) if entry.wrappers else env


@contextmanager
def seeded_global_generators(run: int, purpose: str) -> Iterator[int]:
    """Seed Python's, NumPy's and torch's generators for one run, and yield the seed.

    They are put back afterwards. Every library takes a seed below 2³¹, and the runs' seeds are far
    apart, so that their replicas share no traffic.
    """
    seed, before = spread_seed(run, purpose) % 2**31, Bookmark(global_generators())
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (the user's code may draw from it)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
    try:
        yield seed
    finally:
        before.rewind()


class _CodeToLoad(NamedTuple):
    """An agent from the command line on its way to a worker, since modules cannot be pickled."""

    name: str
    samples: bool


def packed(given: Any) -> Any:
    """Return a user's entry in a form that can be sent to a worker."""
    is_code = isinstance(given, Loaded) and CODE_NAME.fullmatch(given.name)
    return _CodeToLoad(given.name, given.samples) if is_code else given


def unpacked(given: Any) -> Any:
    """Return the entry that `packed` was given."""
    if isinstance(given, _CodeToLoad):
        return load_outside(given.name, samples=given.samples)
    return given


def saved_entries(folder: Path, deterministic: bool = True) -> dict[str, dict[str, Entry]]:
    """Return, by name and problem, the entries whose runs are saved as NAME/PROBLEM/RUN/.

    A run is one of our run folders, or holds a Stable-Baselines3 model.zip, which is a pickle. An
    about.json beside the runs may give `knows_rates` and `told`.
    """
    entries: dict[str, dict[str, Entry]] = {}
    for row in sorted(folder.expanduser().absolute().glob("[!.]*/[!.]*/")):
        if runs := [_saved_run(run) for run in sorted(row.glob("[!.]*/"))]:
            entry = Entry(runs=runs, deterministic=deterministic, **_about(row / _ABOUT_FILE))
            entries.setdefault(row.parent.name, {})[row.name] = entry
    if not entries:
        raise InputError(f"{folder} holds no saved runs; they go in NAME/PROBLEM/RUN/")
    return entries


def _saved_run(folder: Path) -> Entry:
    if (folder / DESCRIPTION).is_file():
        return Entry(make=partial(build_agent, folder))
    if (folder / _MODEL_FILE).is_file():
        return Entry(make=lambda env: SavedModel(folder / _MODEL_FILE))
    raise InputError(f"{folder} is no run: it has neither {DESCRIPTION} nor {_MODEL_FILE}")


def _about(path: Path) -> dict[str, Any]:
    try:
        about = json.loads(path.read_bytes()) if path.exists() else {}
    except ValueError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if not isinstance(about, dict) or about.keys() - {"knows_rates", "told"}:
        raise InputError(f"{path} may hold only knows_rates and told")
    return about
