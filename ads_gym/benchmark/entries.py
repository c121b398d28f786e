"""From a user's entry on the leaderboard to a prepared entry for each of its runs."""

import json
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ads_gym.adapters.entry import Division, Entry
from ads_gym.adapters.loading import AgentSource
from ads_gym.adapters.preparing import (
    PreparedEntry,
    env_of_kind,
    prepare,
    prepare_or_make,
    prior_env,
)
from ads_gym.adapters.rng_state import RNGState, global_generators
from ads_gym.adapters.sb3 import SavedModel, declared_wrappers
from ads_gym.agents.learned.storage import DESCRIPTION
from ads_gym.agents.loading import build_agent
from ads_gym.benchmark.standings import DIVISIONS, TRAINED_ON
from ads_gym.envs.cold_start_scoring import OneMarketVectorEnv
from ads_gym.envs.vector import AdVectorEnv
from ads_gym.errors import InputError
from ads_gym.scoring.statistics import spread_seed

_DEFAULT_TRAINING_RUNS = 3
_MODEL_FILE, _ABOUT_FILE = "model.zip", "about.json"
_ABOUT_KEYS = ("knows_rates", "told", "division", "wrappers")


def prepare_runs(given: Any, env: AdVectorEnv) -> list[PreparedEntry]:
    """Return an entry for each run of what a user entered. An entry that trains does so here."""
    source = given if isinstance(given, AgentSource) else None
    entry: Any = source.candidate if source else given
    if not (isinstance(entry, Entry) and entry.has_runs):
        return [(source.prepare(env) if source else prepare_or_make(given, env)).isolated()]
    scope = source.scope if source else nullcontext
    if source and source.samples:
        entry = replace(entry, deterministic=False)
    listed: Any = entry.runs
    with scope():
        runs = _trained_runs(entry, env) if entry.train else map(entry.for_run, listed)
        return [replace(prepare(run, env).isolated(), scope=scope) for run in runs]


def _trained_runs(entry: Any, scored: AdVectorEnv) -> Iterator[Entry]:
    division: Division = entry.division or "forecast"
    trained_on = TRAINED_ON[division]
    if isinstance(scored, OneMarketVectorEnv):  # no division may train on the held-out markets
        division, trained_on = entry.division or "none", "on the public generator's markets"
    for index in range(entry.runs or _DEFAULT_TRAINING_RUNS):
        with seeded_global_generators(index, "training an entry") as seed:
            env = env_of_kind(prior_env(scored, division, entry.num_envs), entry.wraps, seed)
            trained = entry.train(entry.wrappers(env) if entry.wrappers else env, seed)
        if trained is None:
            raise InputError("train must return the agent that it trained, got None")
        run = entry.for_run(trained)
        told = "; ".join(filter(None, ["trained here", trained_on, run.told]))
        # A run may declare more prior information than it was given, but not less.
        most = max(division, run.division or division, key=DIVISIONS.index)
        yield replace(run, told=told, division=most)


@contextmanager
def seeded_global_generators(run: int, purpose: str) -> Iterator[int]:
    """Seed Python's, NumPy's and torch's generators for one run, and yield the seed.

    They are put back afterwards. Every library takes a seed below 2³¹, and the runs' seeds are far
    apart, so that their replicas share no traffic.
    """
    seed, before = spread_seed(run, purpose) % 2**31, RNGState(global_generators())
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (the user's code may draw from it)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
    try:
        yield seed
    finally:
        before.restore()


def saved_entries(folder: Path, deterministic: bool = True) -> dict[str, dict[str, Entry]]:
    """Return, by name and problem, the entries whose runs are saved as NAME/PROBLEM/RUN/.

    A run is one of our run folders, or holds a Stable-Baselines3 model.zip, which is a pickle. An
    about.json beside the runs may give `knows_rates`, `told`, `division`, and the `wrappers` that
    the models need, such as "for_training".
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
    if not isinstance(about, dict) or about.keys() - set(_ABOUT_KEYS):
        raise InputError(f"{path} may hold only {', '.join(_ABOUT_KEYS)}")
    wrappers = declared_wrappers(about.pop("wrappers", None))
    return about | wrappers
