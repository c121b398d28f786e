"""`check` and `evaluate_exactly`: adapt any agent, and set it against the proven limits."""

from functools import partial

from ads_gym._checks import number
from ads_gym.adapters.adapting import score_adapted
from ads_gym.adapters.preparing import prepare
from ads_gym.adapters.stationary import adapted_steady_state
from ads_gym.agents.base import AgentLike, is_built_in
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.errors import InputError, no_effect
from ads_gym.evaluation.evaluating import evaluate
from ads_gym.scoring.checks.checking import (
    check_exactly,
    check_long_run,
    check_report,
    needs_long_run,
)
from ads_gym.scoring.checks.exact import SteadyState
from ads_gym.scoring.checks.long_run import (
    USUAL_PRECISION,
    long_run_env,
    long_run_obstacle,
    measure_long_run,
)
from ads_gym.scoring.checks.verdict import Check
from ads_gym.scoring.defaults import default_warmup
from ads_gym.scoring.driver import EnvDriver
from ads_gym.scoring.policy import require_fit
from ads_gym.scoring.report import Report
from ads_gym.theory.work import MOST_WORK, Progress, Work, stretch


def check(
    agent: AgentLike,
    env: EnvLike,
    *,
    episodes: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    report: Report | None = None,
    precision: float | None = None,
    effort: float = 1.0,
    on_progress: Progress | None = None,
) -> Check:
    """Measure `agent`'s long-run gap and overdraft in `env`, and judge them by the proven limits.

    The chain is solved exactly where that is quick, the agent has no memory and `env` has no
    wrappers of the user's. Otherwise `evaluate` is run with control variates. That can be too short
    for a small gap, so a *long run* may follow: it goes on past the env's `cycles`, until the
    queues have settled and the gap is known to `precision`. Under the user's wrappers it has
    only the env's own replicas and cycles.

    Args:
        agent: anything that `evaluate` takes.
        env: a Gymnasium env, a vector env or an SB3 `VecEnv`.
        episodes: as for `evaluate`.
        warmup: as for `evaluate`, but by default a fifth of each episode.
        seed: fixes the traffic.
        report: the agent's report from `env`, to be judged in place of a new simulation.
        precision: asks for a long run, and is the half-width that it seeks for the gap's 95%
            interval, as a share of the gap. By default only built-in agents without memory get one,
            to 0.1, where they need it and neither `episodes` nor `warmup` is given.
        effort: the most work for a long run. 1 is about half a minute with a built-in agent, and 0
            allows none.
        on_progress: called now and then with the share of the work that is done.

    Returns:
        A `Check`, with the verdict. It says so if the queues did not settle, or if the precision
        was not reached.
    """
    task, entry, effort = task_of(env), prepare(agent, env), number("effort", effort)
    require_fit(entry.agent, task)
    lengths = {"episodes": episodes, "warmup": warmup}
    given = [name for name, value in lengths.items() if value is not None]
    if precision is not None:
        precision = number("precision", precision, 0, 1, above=True)
        if obstacle := "a report is given" if report else long_run_obstacle(task, effort):
            no_effect("precision", obstacle)
            precision = None
    if report is not None:
        if difference := report.task.difference(task, ignoring=["cycles", "observe_traffic"]):
            raise InputError(f"report is from another env: the two have {difference}")
        for name in given + ["seed"] * bool(seed):
            no_effect(name, "a report is given")
        return check_report(report, on_progress)

    measuring, lengthening, judging = (stretch(on_progress, part, 3) for part in range(3))
    simulate = partial(
        evaluate,
        entry,
        env,
        episodes=episodes,
        warmup=default_warmup(task) if warmup is None else warmup,
        seed=seed,
        control_variates=True,
        on_progress=measuring,
    )
    if not (has_wrappers := bool(EnvDriver(env).wrappers)):
        # The user's agent plays first, so that a refusal is raised and not taken for "no chain".
        report = None if is_built_in(entry.agent) else simulate()
        solve = partial(adapted_steady_state, entry, task)
        may_have_a_chain = report is None or report.verified
        if may_have_a_chain and (exact := check_exactly(solve, task, measuring, judging)):
            for name in given + ["seed"] * bool(seed):
                no_effect(name, "the steady state was solved exactly")
            return exact

    if precision is None:
        report, precision = report or simulate(), USUAL_PRECISION
        # Only for these is it known what a longer episode costs, and that it changes nothing else.
        is_plain = is_built_in(entry.agent) and getattr(entry.agent, "stationary", False)
        may_lengthen = is_plain and not (given or has_wrappers or entry.wrappers)
        if not (may_lengthen and needs_long_run(report, effort)):
            return check_report(report, judging)
    for name in given:
        no_effect(name, "a long run chooses its own length")
    measure = partial(
        measure_long_run, precision=precision, effort=effort, seed=seed, on_progress=lengthening
    )
    long_env = env if has_wrappers else long_run_env(task, effort)
    run = score_adapted(entry, long_env, measure, seed, deterministic=True)
    return check_long_run(run, task, precision, judging)


def evaluate_exactly(
    agent: AgentLike, env: EnvLike, *, on_progress: Progress | None = None
) -> SteadyState:
    """`agent`'s steady state from empty queues, for `env`'s settings; its wrappers play no part.

    Queues are cut off at a length that grows until what it drops is negligible. If it never does,
    and a queue still drifts upward when it is very long, the policy is unstable. Raises
    `TooLargeError` past 3 clients or 40,000 states, or as soon as the work can be seen to pass
    about a minute. `on_progress` is called now and then with the share that is done.
    """
    task, entry = task_of(env), prepare(agent, env)
    steady = adapted_steady_state(entry, task, Work(MOST_WORK, stretch(on_progress, 0, 1)))
    if env is not task and (wrappers := EnvDriver(env).wrappers):
        no_effect(" or ".join(wrappers), "exact evaluation reads only the env's settings")
    return steady
