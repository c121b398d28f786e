"""One cell of a sweep: everything that it depends on, and the work that it stands for.

A cell carries its scenario and its saved agent with it and returns its files as bytes, so workers
need no shared disk.
"""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ads_gym._stored import code_digest
from ads_gym.envs.vector import vector_env
from ads_gym.evaluation.defaults import affordable_episodes
from ads_gym.evaluation.rollout import evaluate
from ads_gym.evaluation.tables import report_row
from ads_gym.evaluation.tuning import build_tuned
from ads_gym.experiments.options import task_for, warmup_for
from ads_gym.experiments.runners import Outcome
from ads_gym.learning import train
from ads_gym.learning.registry import LEARNERS
from ads_gym.scenario import Scenario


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

    def run(self) -> Outcome:
        """Return the cell's columns in the table of results, and its run's files if it trains."""
        with TemporaryDirectory(prefix="ads-gym-") as scratch:
            return _train_and_evaluate(self, Path(scratch))


def _train_and_evaluate(cell: Cell, scratch: Path) -> Outcome:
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
    return Outcome(setup | report_row(report) | rest, files)
