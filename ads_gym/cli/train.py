"""`ads-gym train`."""

from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ads_gym import learning
from ads_gym._text import shell_argument
from ads_gym.benchmark.options import task_for
from ads_gym.cli import flags
from ads_gym.cli.output import print_json, print_reports, progress_bar, say
from ads_gym.envs.arguments import arguments_of
from ads_gym.errors import InputError
from ads_gym.learning.registry import LEARNERS, hyperparameters_of
from ads_gym.learning.run_folder import PLAN, PLOT, PRICE_PLOT, read_plan

_ALGOS = ", ".join(f"{name} ({entry.summary})" for name, entry in LEARNERS.items())


def run(
    env_flags: dict[str, Any],
    scenario: flags.ScenarioFlag = None,
    out: Annotated[
        Path | None, Option(help="The run's folder. Default: a new one in runs/.")
    ] = None,
    algo: Annotated[str | None, Option(help=f"{_ALGOS}. Default: ppo.")] = None,
    steps: Annotated[
        int | None, Option(help="Env steps. The default takes minutes, or seconds for td.")
    ] = None,
    seed: Annotated[int | None, Option(help="The run's seed. Default: 0.")] = None,
    start: Annotated[
        str | None,
        Option(help="The starting rule: place-holder (default for revenue or td) or max-weight."),
    ] = None,
    settings: flags.SettingsFlag = None,
    resume: Annotated[bool, Option("--resume", help="Continue the run in --out.")] = False,
    as_json: flags.JsonFlag = False,
) -> None:
    """Train an agent, compare it with tuned max-weight, and check it against the lower bound."""
    chosen: dict[str, Any] = {"algo": algo, "seed": seed, "start": start}
    chosen = {name: value for name, value in chosen.items() if value is not None}
    changes = flags.agent_settings(settings)
    if resume and out is None:
        raise InputError("--resume needs the run's folder; give it with --out")
    folder = out or _unused_run_folder()
    try:
        with progress_bar("Training") as advance:
            if resume:
                _require_same(folder, scenario, env_flags, chosen | changes)
                training = learning.resume(folder, steps=steps, on_progress=_reporter(advance))
            else:
                task = task_for(scenario, env_flags)
                # Checked first, since `train` would take `--set seed=1` for its own argument.
                hyperparameters_of(algo or "ppo", changes)
                training = learning.train(
                    task, folder, steps=steps, on_progress=_reporter(advance), **chosen, **changes
                )
    except KeyboardInterrupt:
        if (folder / PLAN).exists():
            say(f"Stopped. To go on: ads-gym train --resume --out {shell_argument(str(folder))}")
        raise

    summary = {"out": str(folder), "steps": training.steps, "seconds": training.seconds}
    if as_json:
        print_json(summary | (training.conclusion.to_dict() if training.conclusion else {}))
    elif training.conclusion:
        print_reports(training.conclusion.reports, service=False)
        print(training.conclusion.check)
        rule = training.conclusion.reports["max-weight"].task.rule
        tuning = rule.why_no_epsilon or f"tuned to ε={training.conclusion.epsilon:g}"
        say(f"Max-weight: {tuning}. Plots: {folder / PLOT} and {PRICE_PLOT} beside it")
    say(f"The agent is in {folder}; its curves: tensorboard --logdir {shell_argument(str(folder))}")


def _unused_run_folder() -> Path:
    folders = (Path("runs", f"run-{number}") for number in count(1))
    return next(folder for folder in folders if not folder.exists())


def _reporter(advance: Callable[[float], None]) -> Callable[[int, int, dict[str, float]], None]:
    """A progress callback for training: it moves the bar, and prints each validation."""

    def on_progress(done: int, planned: int, metrics: dict[str, float]) -> None:
        advance(done / planned)
        if "eval/regret" in metrics:
            own, reference = metrics["eval/regret"], metrics["eval/max_weight_regret"]
            when = f"{metrics['time/seconds']:5.0f} s {done:>12,} steps"
            say(f"{when}   regret {own:.4g}, max-weight {reference:.4g}")

    return on_progress


def _require_same(
    folder: Path, scenario: str | None, env_flags: dict[str, Any], chosen: dict[str, Any]
) -> None:
    """Flags may be repeated on resuming, but not changed."""
    plan = read_plan(folder)
    task = plan.tasks[0]
    known = {"env": task.model.env_id, "scenario": task.scenario, **arguments_of(task)}
    if scenario or "ctr_error" in env_flags:
        del known["scenario"]
    stored = vars(plan) | plan.hyperparameters
    changed = [
        f"{name} {stored.get(name)} and {value}"
        for name, value in chosen.items()
        if stored.get(name) != value
    ]
    asked = task_for(scenario, env_flags, inherited=known)
    if difference := task.difference(asked) or ", ".join(changed):
        raise InputError(
            f"the run in {folder} and these flags have {difference}; "
            "leave the flag out, or start a new run"
        )
