"""A training run on disk. Every file is replaced whole, so a kill at any moment loses none."""

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ads_gym._stored import read_arrays, read_json, require_version, write_arrays, write_json
from ads_gym.agents.learned.storage import MARKETS, Arrays, prefixed
from ads_gym.envs.arguments import arguments_of, build_task
from ads_gym.errors import InputError
from ads_gym.scenario.saving import save_scenario
from ads_gym.sim.task import Task

FORMAT_VERSION = 1
PLAN_VERSION = 2
"""Version 1 of run.json has no hyperparameters, and stands for the defaults."""
PLAN, CHECKPOINT, RESULT, PLOT = "run.json", "checkpoint.npz", "result.json", "comparison.png"
PRICE_PLOT = "prices.png"


@dataclass(frozen=True)
class Plan:
    """What a run was asked to do."""

    tasks: list[Task]
    algo: str
    steps: int
    seed: int
    start: str
    """The name of the starting rule."""
    hyperparameters: dict[str, Any] = field(default_factory=dict)


@dataclass
class Progress:
    """How far a run has come. The fields' names are stored in its checkpoint."""

    steps: int = 0
    seconds: float = 0.0
    best_score: float = -np.inf
    """The best validation so far: the share of max-weight's regret that was removed."""
    best_step: int = 0
    """The step at which the policy that is kept was validated."""
    epsilons: list[float | None] = field(default_factory=list)
    """Tuned max-weight's ε in each validation market."""


@dataclass(frozen=True)
class Checkpoint:
    """All that is needed to resume a run."""

    progress: Progress
    learner: Arrays
    """The learner's `state`."""
    best: Arrays
    """The `parameters` of the best policy so far."""


def require_unused(folder: Path) -> None:
    """Refuse a `folder` that holds anything which a new run could overwrite."""
    if (folder / PLAN).exists():
        raise InputError(f"{folder} already holds a run; resume it, or choose another folder")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a run needs a folder")
    # A run that was killed before its plan was written leaves only its markets and hidden files.
    others = [p.name for p in folder.glob("*") if p.name != MARKETS and p.name[0] != "."]
    if others:
        raise InputError(f"{folder} already holds {others[0]}; choose a new or empty folder")


def write_plan(folder: Path, plan: Plan) -> None:
    """Write `plan`, and a copy of each of its scenarios, to `folder`."""
    envs = []
    for index, task in enumerate(plan.tasks):
        market = f"{MARKETS}/{index}.toml"
        save_scenario(task.scenario, folder / market)
        envs.append({"id": task.model.env_id, "scenario": market, "arguments": arguments_of(task)})
    settings = {name: value for name, value in vars(plan).items() if name != "tasks"}
    write_json(folder / PLAN, {"format_version": PLAN_VERSION, **settings, "envs": envs})


def read_plan(folder: Path) -> Plan:
    """Return the plan of the run in `folder`."""
    if not (folder / PLAN).is_file():
        raise InputError(f"{folder} holds no run to resume: it has no {PLAN}")
    stored = read_json(folder / PLAN, PLAN_VERSION)
    try:
        tasks = [
            build_task(env["id"], folder / env["scenario"], **env["arguments"])
            for env in stored["envs"]
        ]
        return Plan(
            tasks, **{each.name: stored[each.name] for each in fields(Plan) if each.name in stored}
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / PLAN} is damaged: {error!r}") from None


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Replace the checkpoint in `folder`."""
    arrays: dict[str, Any] = {f"learner.{name}": a for name, a in checkpoint.learner.items()}
    arrays |= {
        "format_version": FORMAT_VERSION,
        "progress": json.dumps(asdict(checkpoint.progress)),
    }
    arrays |= {f"best.{name}": array for name, array in checkpoint.best.items()}
    write_arrays(folder / CHECKPOINT, arrays)


def read_checkpoint(folder: Path) -> Checkpoint | None:
    """Return the checkpoint in `folder`, or None if the run has not reached its first."""
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    arrays = read_arrays(path)
    require_version(path, arrays.get("format_version", np.array(None)).item(), FORMAT_VERSION)
    progress = Progress(**json.loads(arrays["progress"].item()))
    return Checkpoint(progress, prefixed(arrays, "learner."), prefixed(arrays, "best."))
