"""The training loop: learn, validate, keep the best, and be ready to resume."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

from threadpoolctl import threadpool_limits

from ads_gym._checks import one_of, whole_number
from ads_gym.agents.learned.storage import save_agent, shared_settings
from ads_gym.agents.rules.max_weight import MaxWeight
from ads_gym.envs.adapter import EnvLike, task_of
from ads_gym.errors import InputError
from ads_gym.evaluation.tuning import tune
from ads_gym.learning import run_folder
from ads_gym.learning.final_evaluation import FinalEvaluation, evaluate_run
from ads_gym.learning.registry import Metrics, hyperparameters_of, learner_named
from ads_gym.learning.run_folder import Checkpoint, Plan, Progress
from ads_gym.learning.tensorboard_log import board
from ads_gym.learning.validation import Validation

Start = Literal["place-holder", "max-weight"]
_STEPS_BETWEEN_VALIDATIONS = 20_000
_MOST_VALIDATION_MARKETS = 16
_SECONDS_BETWEEN_CHECKPOINTS = 5

OnProgress = Callable[[int, int, Metrics], None]
"""Called after each round with the steps done, the steps planned and the metrics just logged."""


@dataclass(frozen=True)
class Training:
    """A finished run of `steps`, which took `seconds`, and its `conclusion`.

    `load_agent(folder, env)` gives its best checkpoint, which is from `best_step`.
    """

    folder: Path
    steps: int
    seconds: float
    best_step: int
    conclusion: FinalEvaluation | None
    """The final comparison and check; None for a run on several markets."""


def train(
    env: EnvLike | Sequence[EnvLike],
    out: str | os.PathLike[str],
    *,
    algo: str = "ppo",
    steps: int | None = None,
    seed: int = 0,
    start: Start | None = None,
    on_progress: OnProgress | None = None,
    **hyperparameters: Any,
) -> Training:
    """Train an agent for a market and its settings.

    Args:
        env: only its settings are read, not its wrappers or state. A list of envs trains one agent
            for all of their markets, and for others like them; "td" takes only one.
        out: the run's folder, which must be new or empty.
        algo: the learner's name, as `ads-gym train --help` lists them.
        steps: env steps; by default a few minutes' worth, or for "td" a few seconds'.
        seed: fixes the whole run.
        start: the rule to start from; by default "place-holder", or for a network in the
            impressions model "max-weight".
        on_progress: called after each round with the steps done, those planned, and the metrics.
        hyperparameters: changes to the learner's; a wrong name gets the list of them.
    """
    tasks = [task_of(each) for each in (env if isinstance(env, Sequence) else [env])]
    learner, chosen = learner_named(algo), asdict(hyperparameters_of(algo, hyperparameters))
    if not tasks or any(shared_settings(task) != shared_settings(tasks[0]) for task in tasks):
        raise InputError("env must be one env, or a list of envs with the same rules and steps")
    usual_steps, usual_rule = learner.defaults(tasks)
    rule = one_of("start", start or usual_rule, get_args(Start))
    if len(tasks) > 1 and rule != "place-holder":
        raise InputError(f"several markets need start='place-holder', got {start!r}")
    steps = usual_steps if steps is None else steps
    plan = Plan(
        tasks, algo, whole_number("steps", steps), whole_number("seed", seed, 0), rule, chosen
    )
    folder = Path(out).expanduser()
    run_folder.require_unused(folder)
    run_folder.write_plan(folder, plan)
    return _carry_out(plan, folder, on_progress)


def resume(
    out: str | os.PathLike[str], *, steps: int | None = None, on_progress: OnProgress | None = None
) -> Training:
    """Go on from the last checkpoint of the run in `out`, to its planned `steps` or a new total.

    `on_progress` is as for `train`.
    """
    folder = Path(out).expanduser()
    plan = run_folder.read_plan(folder)
    if steps is not None and steps != plan.steps:
        plan = replace(plan, steps=whole_number("steps", steps))
        run_folder.write_plan(folder, plan)
    return _carry_out(plan, folder, on_progress)


def _carry_out(plan: Plan, folder: Path, on_progress: OnProgress | None) -> Training:
    chosen = hyperparameters_of(plan.algo, plan.hyperparameters)
    checkpoint = run_folder.read_checkpoint(folder)
    progress = checkpoint.progress if checkpoint else Progress()
    began = time.monotonic() - progress.seconds
    watched = plan.tasks[:_MOST_VALIDATION_MARKETS]
    if not checkpoint:
        progress.epsilons = [
            tune(MaxWeight, task, seed=plan.seed).get("epsilon") for task in watched
        ]
    learner = learner_named(plan.algo)(plan, progress, chosen)
    validation = Validation(watched, progress.epsilons, plan.seed, learner)
    least = min(_STEPS_BETWEEN_VALIDATIONS, learner.defaults(plan.tasks)[0] // learner.validations)
    spacing = max(plan.steps // learner.validations, least, 1)

    # The matrices are small, and BLAS threads spin while they wait: on a busy machine that made a
    # run several times slower.
    with board(folder / "tensorboard", repr(chosen)) as log, threadpool_limits(1, "blas"):
        if checkpoint:
            learner.restore(checkpoint.learner)
        best = checkpoint.best if checkpoint else learner.parameters()
        due, saved_at = progress.steps, -float("inf")
        metrics: Metrics = {}
        while True:
            finished = progress.steps >= plan.steps
            if progress.steps >= due or finished:
                due = (progress.steps // spacing + 1) * spacing
                parameters = learner.parameters()
                score = validation.score(partial(learner.agent, parameters), metrics)
                leeway = learner.leeway * score.stderr if score.mean > 0 else 0
                if score.mean + leeway > progress.best_score:
                    best, progress.best_step = parameters, progress.steps
                    progress.best_score = max(progress.best_score, score.mean)
                saved_at = -float("inf")
            progress.seconds = time.monotonic() - began
            if progress.seconds - saved_at >= _SECONDS_BETWEEN_CHECKPOINTS:
                run_folder.write_checkpoint(folder, Checkpoint(progress, learner.state(), best))
                save_agent(folder, learner.saved(best), plan.tasks)
                saved_at = progress.seconds
            metrics["time/seconds"] = progress.seconds
            log(progress.steps, metrics)
            if on_progress:
                on_progress(progress.steps, plan.steps, metrics)
            if finished:
                break
            progress.steps += learner.learn(progress.steps / plan.steps, metrics := {})

    conclusion = None
    if len(plan.tasks) == 1:
        agents = learner.agent(best, 0), learner.untrained()
        conclusion = evaluate_run(*agents, plan, progress, folder)
    return Training(folder, progress.steps, progress.seconds, progress.best_step, conclusion)
