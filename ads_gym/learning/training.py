"""Training: `train` and `resume`, and their steps, each of which can be called alone.

The steps are `plan_of`, `learn` and `conclude`. Only the last scores the agent and draws plots.
"""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

from threadpoolctl import threadpool_limits

from ads_gym._checks import one_of, whole_number
from ads_gym.agents.learned.storage import Arrays, save_agent, shared_settings
from ads_gym.agents.rules.max_weight import MaxWeight
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.errors import InputError
from ads_gym.learning import run_folder
from ads_gym.learning.final_evaluation import FinalEvaluation, evaluate_run
from ads_gym.learning.monitoring import DurationForecast, metrics_log
from ads_gym.learning.registry import Learner, Metrics, hyperparameters_of, learner_named
from ads_gym.learning.run_folder import Checkpoint, Plan, Progress
from ads_gym.learning.validation import Validation
from ads_gym.scoring.defaults import with_affordable_cycles
from ads_gym.scoring.statistics import Estimate
from ads_gym.scoring.tuning import tune
from ads_gym.sim.task import Task

Start = Literal["place-holder", "max-weight"]
_LEAST_STEPS_BETWEEN_VALIDATIONS = 20_000
_MOST_VALIDATION_MARKETS = 16
_SECONDS_BETWEEN_CHECKPOINTS = 5

OnProgress = Callable[[int, int, Metrics], None]
"""Called after each round with the steps done, the steps planned and the metrics just logged."""


@dataclass(frozen=True)
class Training:
    """The result of a training run, as `train` and `resume` return it.

    Attributes:
        folder: The run's folder. `load_agent(folder, env)` loads the saved agent.
        steps: The number of environment steps that were trained.
        seconds: The training time, summed over resumes.
        best_step: The step at which the saved agent was validated.
        conclusion: The final comparison with max-weight and the lower-bound check, or None for a
            run on several markets.
    """

    folder: Path
    steps: int
    seconds: float
    best_step: int
    conclusion: FinalEvaluation | None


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
    """Train an agent, and save it in a folder that `load_agent` accepts.

    The run tunes max-weight as a reference, and then compares the learner with it at intervals, on
    separate validation traffic. A network is validated about 20 times, and the best one is saved.
    `td` is validated about three times. It saves its latest table that beats max-weight and is
    within two standard errors of the best, or else tuned max-weight. With several markets,
    validation uses the first 16. A run that is expected to take over a minute prints an estimate of
    its duration.

    The network learners need the offline optimum, so they refuse a market that is too large to
    solve.

    In `AdValue-v0` with hard budgets and several steps per cycle, `td`'s agent has memory, so you
    must pass `predict`'s `state` back in. If it was trained there on a query log, it also adapts
    its prices to drift. In other settings it reacts only to its queues and spend, so score it on a
    held-out part of a log before you rely on it.

    Args:
        env: The environment to train for. Only its market and settings are used, and not its
            wrappers or state. A list of environments trains one network for all of their markets
            and for similar ones. `"td"` accepts only one environment.
        out: The run's folder, which must be new or empty.
        algo: The learner: `"ppo"`, `"sac"`, `"cem"` or `"td"`.
        steps: The number of environment steps. The default depends on the learner and the market.
            For a network, it shrinks in proportion beyond 10 clients.
        seed: The seed for the whole run.
        start: The rule that a network corrects, or that initialises `td`'s table: an untuned
            `"place-holder"` or tuned `"max-weight"`. The default is `"place-holder"`, except for a
            network on a single `AdImpressions-v0` market. Several markets need `"place-holder"`.
        on_progress: A function that is called after each round of training with the steps done, the
            steps planned and a dictionary of metrics.
        **hyperparameters: Values for the learner's hyperparameters. The error for an unknown name
            lists the valid ones.

    Returns:
        The finished run.

    Raises:
        InputError: If an argument is invalid, or `out` is not empty.
        MissingExtraError: If `algo` is `"ppo"` or `"sac"`, and the `train` extra is not installed.
    """
    plan = plan_of(env, algo, steps, seed, start, hyperparameters)
    folder = Path(out).expanduser()
    run_folder.require_unused(folder)
    run_folder.write_plan(folder, plan)
    return conclude(plan, folder, *learn(plan, folder, on_progress))


def plan_of(
    env: EnvLike | Sequence[EnvLike],
    algo: str,
    steps: int | None = None,
    seed: int = 0,
    start: Start | None = None,
    hyperparameters: Mapping[str, Any] = {},
) -> Plan:
    """Return the plan for these arguments of `train`, checked, and with the defaults filled in."""
    tasks = [task_of(each) for each in (env if isinstance(env, Sequence) else [env])]
    learner_class = learner_named(algo)
    checked = asdict(hyperparameters_of(algo, hyperparameters))
    if not tasks or any(shared_settings(task) != shared_settings(tasks[0]) for task in tasks):
        raise InputError("env must be one env, or a list of envs with the same rules and steps")
    defaults = learner_class.defaults(tasks)
    starting_rule = one_of("start", start or defaults.start, get_args(Start))
    if len(tasks) > 1 and starting_rule != "place-holder":
        raise InputError(f"several markets need start='place-holder', got {start!r}")
    return Plan(
        tasks=tasks,
        algo=algo,
        steps=whole_number("steps", defaults.steps if steps is None else steps),
        seed=whole_number("seed", seed, 0),
        start=starting_rule,
        hyperparameters=checked,
    )


def resume(
    out: str | os.PathLike[str], *, steps: int | None = None, on_progress: OnProgress | None = None
) -> Training:
    """Continue a training run from its last checkpoint.

    A resumed run trains on new traffic, and SAC refills its replay buffer, so the result differs
    from an uninterrupted run's.

    Args:
        out: The run's folder.
        steps: A new total number of steps. By default, the run keeps its planned total.
        on_progress: A function to call after each round, as for `train`.

    Returns:
        The finished run.

    Raises:
        InputError: If the checkpoint is damaged or belongs to another run, or if the run's markets
            or settings have been edited. No file is changed. A checkpoint from an earlier release
            does not record its run, so only the market, penalty and rules in `agent.json` are
            compared.
    """
    folder = Path(out).expanduser()
    stored = run_folder.read_plan(folder)
    plan = stored if steps is None else replace(stored, steps=whole_number("steps", steps))
    start = _starting_point(plan, folder)
    if plan.steps != stored.steps:
        run_folder.write_plan(folder, plan)
    return conclude(plan, folder, *_learn_from(*start, plan, folder, on_progress))


def learn(
    plan: Plan, folder: Path, on_progress: OnProgress | None = None
) -> tuple[Learner, Arrays, Progress]:
    """Train from the folder's checkpoint, or from the start if it has none, and save the agent.

    It returns the learner, the parameters of the policy that was kept, and how far the run came.
    """
    return _learn_from(*_starting_point(plan, folder), plan, folder, on_progress)


def _starting_point(plan: Plan, folder: Path) -> tuple[Learner, Arrays, Progress]:
    """Return what `learn` does, as the checkpoint has it or before any step. Nothing is written."""
    start_time = time.monotonic()
    learner_class = learner_named(plan.algo)
    hyperparameters = hyperparameters_of(plan.algo, plan.hyperparameters)
    if checkpoint := run_folder.read_checkpoint(folder):
        settings = run_folder.fixed_settings(plan, hyperparameters)
        run_folder.require_same_run(folder, checkpoint, plan, settings)
        best, progress = checkpoint.best, checkpoint.progress
        with run_folder.reporting_damage(folder):
            if len(progress.epsilons) != len(_validation_tasks(plan)):
                raise ValueError("it needs one epsilon for each validation market")
        learner = learner_class(plan, progress, hyperparameters)
        with run_folder.reporting_damage(folder):
            learner.restore(checkpoint.learner)
            learner.agent(best, 0)  # which checks the arrays
    else:
        epsilons = [tuned_epsilon(task, plan.seed) for task in _validation_tasks(plan)]
        progress = Progress(epsilons=epsilons)
        learner = learner_class(plan, progress, hyperparameters)
        best = learner.parameters()
    progress.seconds += time.monotonic() - start_time
    return learner, best, progress


def _learn_from(
    learner: Learner,
    best: Arrays,
    progress: Progress,
    plan: Plan,
    folder: Path,
    on_progress: OnProgress | None,
) -> tuple[Learner, Arrays, Progress]:
    """The training loop: learn, validate, keep the best policy, and write checkpoints."""
    start_time = time.monotonic() - progress.seconds
    hyperparameters = hyperparameters_of(plan.algo, plan.hyperparameters)
    settings = run_folder.fixed_settings(plan, hyperparameters)
    validation = Validation(_validation_tasks(plan), progress.epsilons, plan, learner)
    validation_interval = _validation_interval(plan, learner)
    forecast = DurationForecast(plan.steps, validation_interval)

    with (
        metrics_log(folder / "tensorboard", repr(hyperparameters)) as log,
        # The matrices are small, and BLAS threads spin while they wait: on a busy machine that made
        # a run several times slower.
        threadpool_limits(1, "blas"),
    ):
        next_validation, last_saved = progress.steps, progress.seconds
        metrics: Metrics = {}
        while True:
            finished = progress.steps >= plan.steps
            validating = finished or progress.steps >= next_validation
            if validating:
                next_validation = (progress.steps // validation_interval + 1) * validation_interval
                parameters = learner.parameters()
                with forecast.validating():
                    score = validation.score(partial(learner.agent, parameters), metrics)
                if _is_worth_keeping(score, progress.best_score, learner.leeway):
                    best, progress.best_step = parameters, progress.steps
                    progress.best_score = max(progress.best_score, score.mean)

            progress.seconds = time.monotonic() - start_time
            if validating or progress.seconds - last_saved >= _SECONDS_BETWEEN_CHECKPOINTS:
                checkpoint = Checkpoint(progress, learner.state(), best, settings)
                run_folder.write_checkpoint(folder, checkpoint)
                save_agent(folder, learner.saved(best), plan.tasks)
                last_saved = progress.seconds

            metrics["time/seconds"] = progress.seconds
            log(progress.steps, metrics)
            if on_progress:
                on_progress(progress.steps, plan.steps, metrics)
            if finished:
                break
            metrics = {}
            progress.steps += learner.learn(progress.steps / plan.steps, metrics)
            forecast.after_round(progress.steps)
    return learner, best, progress


def conclude(
    plan: Plan, folder: Path, learner: Learner, best: Arrays, progress: Progress
) -> Training:
    """Evaluate what `learn` returned, write the result and its plots, and return the run."""
    conclusion = None
    if len(plan.tasks) == 1:
        agent = learner.agent(best, 0)
        conclusion = evaluate_run(agent, learner.untrained(), plan, progress, folder)
    return Training(folder, progress.steps, progress.seconds, progress.best_step, conclusion)


def tuned_epsilon(task: Task, seed: int) -> float | None:
    """Return max-weight's best ε, or None under a budget rule where ε has no effect."""
    return tune(MaxWeight, task, seed=seed).get("epsilon")


def _validation_tasks(plan: Plan) -> list[Task]:
    return list(map(with_affordable_cycles, plan.tasks[:_MOST_VALIDATION_MARKETS]))


def _validation_interval(plan: Plan, learner: Learner) -> int:
    """The steps between validations. A short run has fewer of them, or they would be most of it."""
    in_a_default_run = learner.defaults(plan.tasks).steps // learner.validations
    shortest = min(_LEAST_STEPS_BETWEEN_VALIDATIONS, in_a_default_run)
    return max(plan.steps // learner.validations, shortest, 1)


def _is_worth_keeping(score: Estimate, best_score: float, leeway: float) -> bool:
    """Whether a policy with this validation `score` replaces the one that was kept.

    One that beats max-weight may trail the best by `leeway` standard errors.
    """
    if score.mean > 0:
        return score.mean + leeway * score.stderr > best_score
    return score.mean > best_score
