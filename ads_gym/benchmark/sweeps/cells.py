"""One cell of a sweep, with all of its inputs and the code that runs it.

A cell contains its scenario and its saved agent, and returns its files as bytes, so workers need no
shared disk.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ads_gym._atomic import atomic_path
from ads_gym._stored import code_digest, read_json, write_json
from ads_gym.benchmark.options import task_for, warmup_for
from ads_gym.benchmark.runners import JobResult
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError
from ads_gym.evaluation.evaluating import evaluate
from ads_gym.learning import train
from ads_gym.learning.registry import LEARNERS
from ads_gym.scenario import Scenario
from ads_gym.scoring.defaults import affordable_episodes
from ads_gym.scoring.tables import report_row
from ads_gym.scoring.tuning import build_tuned

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Cell:
    """One point of a sweep's grid: an agent on a market, with one seed."""

    scenario: Scenario
    agent: str
    """A name for `load_agent`, or a learner's name to train with it."""
    epsilon: float | None
    seed: int
    options: dict[str, Any]
    """The env's settings."""
    episodes: int | None
    warmup: int | None
    steps: int | None
    agent_files: dict[str, bytes] = field(default_factory=dict)
    """The files of a saved agent, by name."""
    problem: str | None = None
    """The env id of the benchmark's problem, if the scenario was given as one."""

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All that the result depends on, the contents of files and of the code included."""
        saved = {name: hashlib.sha256(data).hexdigest() for name, data in self.agent_files.items()}
        digests = {"scenario": self.scenario.fingerprint, "agent": saved or self.agent}
        other_fields = ("epsilon", "seed", "options", "episodes", "warmup", "steps", "problem")
        return (
            digests | {name: getattr(self, name) for name in other_fields} | {"code": code_digest()}
        )

    @cached_property
    def key(self) -> str:
        """A digest of `settings`, which names the cell's saved result."""
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()[:20]

    def run(self) -> JobResult:
        """Return the cell's columns in the table of results, and its run's files if it trains."""
        with TemporaryDirectory(prefix="ads-gym-") as scratch:
            return _train_and_evaluate(self, Path(scratch))

    def look_up(self, folder: Path) -> "tuple[JobResult | None, Cell | None]":
        """Return the cell's stored result; or the cell itself, if that is absent or damaged."""
        with suppress(InputError, KeyError):
            stored = read_json(folder / "cells" / f"{self.key}.json", FORMAT_VERSION)
            if stored["settings"] == self.settings:
                return JobResult(stored["figures"], {}), None
        return None, self

    def store(self, folder: Path, result: JobResult) -> JobResult:
        """Write the result. The JSON goes last, so a cell is done only once it is whole."""
        for name, data in result.files.items():
            with atomic_path(folder / "runs" / self.key / name) as draft:
                draft.write_bytes(data)
        stored = {"settings": self.settings, "figures": result.figures}
        write_json(
            folder / "cells" / f"{self.key}.json", {"format_version": FORMAT_VERSION} | stored
        )
        # Read back, so that a fresh cell and a reused one give the very same row.
        return self.look_up(folder)[0] or result


def _train_and_evaluate(cell: Cell, scratch: Path) -> JobResult:
    task = task_for(cell.problem or cell.scenario, cell.options, [cell.agent], cell.epsilon)
    name, files = cell.agent, {}
    if cell.agent in LEARNERS:
        train(task, scratch, algo=cell.agent, steps=cell.steps, seed=cell.seed)
        written = (path for path in scratch.rglob("*") if path.is_file())
        files = {path.relative_to(scratch).as_posix(): path.read_bytes() for path in written}
        name = str(scratch)
    elif cell.agent_files:
        folder = scratch / (Path(cell.agent).name or "agent")
        folder.mkdir()
        for file, data in cell.agent_files.items():
            (folder / file).write_bytes(data)
        name = str(folder)

    warmup = warmup_for(cell.problem, task) if cell.warmup is None else cell.warmup
    given = {} if cell.epsilon is None else {"epsilon": cell.epsilon}
    agent, settings = build_tuned(name, task, given, warmup)
    env = vector_env(task, cell.episodes or affordable_episodes(task))
    report = evaluate(agent, env, episodes=env.num_envs, warmup=warmup, seed=cell.seed)
    setup = {"env": task.model.env_id, "penalty": task.penalty, "epsilon": settings.get("epsilon")}
    rest = {"cycles": task.cycles, "warmup": warmup}
    return JobResult(setup | report_row(report) | rest, files)
