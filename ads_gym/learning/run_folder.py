"""A training run on disk. Every file is replaced whole, so a kill at any moment loses none."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ads_gym._checks import require_shape, whole_number
from ads_gym._stored import plain, read_arrays, read_json, require_version, write_arrays, write_json
from ads_gym.agents.learned import storage
from ads_gym.agents.learned.storage import MARKETS, Arrays, prefixed
from ads_gym.envs.arguments import arguments_of, build_task
from ads_gym.errors import InputError, describe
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
    settings: dict[str, Any] | None
    """The `fixed_settings` of the run that wrote it. Older checkpoints have none."""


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
        settings = {each.name: stored[each.name] for each in fields(Plan) if each.name in stored}
        plan = Plan(tasks, **settings)
        whole_number("steps", plan.steps)
        whole_number("seed", plan.seed, 0)
        if not tasks or not isinstance(plan.hyperparameters, dict):
            raise TypeError("it needs a list of envs and a table of hyperparameters")
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / PLAN} is damaged: {error!r}") from None
    return plan


def fixed_settings(plan: Plan, hyperparameters: Any) -> dict[str, Any]:
    """Return all that may not change when a run is resumed. The names are a stored format."""
    settings = {"algo": plan.algo, "seed": plan.seed, "start": plan.start}
    settings |= {"markets": len(plan.tasks), **asdict(hyperparameters)}
    for index, task in enumerate(plan.tasks):
        own = {"fingerprint": task.scenario.fingerprint, "env": task.model.env_id}
        for name, value in (own | arguments_of(task)).items():
            settings[f"{MARKETS}/{index}.toml {name}"] = value
    return plain(settings)


def require_same_run(
    folder: Path, checkpoint: Checkpoint, plan: Plan, settings: dict[str, Any]
) -> None:
    """Refuse a `checkpoint` that was not written under this `plan` and its `fixed_settings`."""
    recorded = checkpoint.settings or {}
    if checkpoint.settings is None:
        # The agent that was saved with an older checkpoint records the market and main settings.
        # If its description is lost, there is nothing to compare, and the run writes a new one.
        settings = _agent_settings(storage.describe_tasks(plan.tasks))
        with suppress(InputError, KeyError, TypeError):
            recorded = _agent_settings(
                read_json(folder / storage.DESCRIPTION, storage.FORMAT_VERSION)
            )
    # A setting that only a later release has is no change.
    for name in (name for name in recorded if recorded[name] != settings.get(name)):
        raise InputError(
            f"{folder / CHECKPOINT} was written with {name}={recorded[name]}, and the run has "
            f"{name}={settings.get(name)}; put back the run's own files, or start a new run"
        )


def _agent_settings(description: dict[str, Any]) -> dict[str, Any]:
    fingerprint = (description["scenario"] or {}).get("fingerprint")
    market = {f"{MARKETS}/0.toml fingerprint": fingerprint}
    return market | description["settings"] | {"penalties": description["penalties"]}


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Replace the checkpoint in `folder`."""
    arrays: dict[str, Any] = {f"learner.{name}": a for name, a in checkpoint.learner.items()}
    arrays |= {f"best.{name}": array for name, array in checkpoint.best.items()}
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    arrays |= {
        "format_version": FORMAT_VERSION,
        "progress": json.dumps(asdict(checkpoint.progress)),
        "record": json.dumps({"settings": checkpoint.settings, "shapes": shapes}),
    }
    write_arrays(folder / CHECKPOINT, arrays)


def read_checkpoint(folder: Path) -> Checkpoint | None:
    """Return the checkpoint in `folder`, or None if the run has not reached its first."""
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    arrays = read_arrays(path)
    require_version(path, plain(arrays.get("format_version")), FORMAT_VERSION)
    with reporting_damage(folder):
        stored = json.loads(arrays["progress"].item())
        progress = Progress(**{each.name: stored[each.name] for each in fields(Progress)})
        amounts = progress.steps, progress.best_step, progress.seconds, abs(progress.best_score)
        if not all(amount >= 0 for amount in (*amounts, *filter(None, progress.epsilons))):
            raise ValueError(f"its progress is impossible: {stored}")
        settings = None
        if "record" in arrays:
            record = json.loads(arrays["record"].item())
            settings = dict(record["settings"])
            for name, shape in record["shapes"].items():
                require_shape(name, arrays[name], tuple(shape), "as it was saved")
    return Checkpoint(progress, prefixed(arrays, "learner."), prefixed(arrays, "best."), settings)


@contextmanager
def reporting_damage(folder: Path) -> Iterator[None]:
    """Turn an error in using a checkpoint's content into one that names the file."""
    try:
        yield
    # torch raises a RuntimeError for a tensor of the wrong shape.
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{folder / CHECKPOINT} is damaged, or is from another run ({describe(error)}); "
            "put back the run's own, or delete it to train from the start"
        ) from None
