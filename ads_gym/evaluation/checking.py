"""`check` and `evaluate_exactly`, which compare any agent with the proven limits."""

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
    """Measure an agent's long-run gap and overdraft, and compare them with the proven limits.

    Under hard budgets, with non-stationary traffic and for impressions, the only limit is the
    regret floor. The figures are measured in one of three ways:

    - **Exactly**, as by `evaluate_exactly`, if that applies, takes only a few seconds, and `env`
      has no wrappers of yours.
    - **By simulation** otherwise, using `evaluate` with control variates. The verdict allows for
      events that are too rare to have been observed.
    - **By a long run**, for a gap that is too small to measure in ordinary episodes. It continues
      beyond the environment's `cycles`, until the queues reach a steady state and the gap is known
      to `precision`. It requires overdraft budgets and stationary traffic. If `env` has wrappers
      of yours, it is limited to that environment's replicas and cycles.

    Args:
        agent: Any agent that `evaluate` accepts.
        env: A Gymnasium environment, a vector environment or a Stable-Baselines3 `VecEnv`.
        episodes: The number of episodes to simulate, as for `evaluate`.
        warmup: The number of cycles to exclude from each episode. The default is a fifth of the
            episode, or 0 under hard budgets.
        seed: The seed of the traffic.
        report: An existing report of the agent in `env`, to check instead of a new measurement.
        precision: Requests a long run, and sets the target half-width of the gap's 95% interval as
            a fraction of the gap. An exact solution is still preferred if there is one.
            By default, only built-in agents without memory get a long run,
            with a precision of 0.1, if they need one and neither `episodes` nor `warmup` is given.
        effort: The limit on a long run's work. 1 is about half a minute with a built-in agent, and
            0 disables long runs.
        on_progress: A function that is called periodically with the fraction of the work done.

    Returns:
        A `Check`, with the `verdict` and its `reason`, the measured `gap`, `overdraft` and
            `regret`, and the limits `least_overdraft` and `floor`. It says if the queues did not
            reach a steady state, or the precision was not met. `help(result)` lists all its fields.

    Raises:
        InputError: If `evaluate` refuses the agent, or `report` is from a different environment.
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
    """Compute an agent's steady state exactly, by solving its Markov chain from empty queues.

    The agent must be deterministic and have no memory. Your own agent qualifies if it is declared
    with `Entry(agent, memory=False)`, is a Stable-Baselines3 model, or visibly keeps no state. That
    means that nothing it can reach changes while it acts, and that it uses no installed library
    other than NumPy, SciPy, PyTorch, Gymnasium and Stable-Baselines3.

    The queues are truncated at a length that grows until the truncation is negligible. If it never
    is, and a very long queue still drifts upward, the policy is reported as unstable.

    Args:
        agent: Any agent that `evaluate` accepts, subject to the conditions above.
        env: The environment that gives the market and the settings. Its wrappers are ignored.
        on_progress: A function that is called periodically with the fraction of the work done.

    Returns:
        A `SteadyState`, with the long-run `revenue`, `gap`, `overdraft` and `regret` per cycle,
            whether the policy is `stable`, and the number of `states` in the chain.

    Raises:
        TooLargeError: If the chain exceeds 3 clients, 40,000 states, 5 million transitions (50
            million for one client), or about a minute of work.
        InputError: If the agent does not qualify, or the chain does not cover a setting, such as
            `fast_queue_update` or `observe_traffic`.
    """
    task, entry = task_of(env), prepare(agent, env)
    steady = adapted_steady_state(entry, task, Work(MOST_WORK, stretch(on_progress, 0, 1)))
    if env is not task and (wrappers := EnvDriver(env).wrappers):
        no_effect(" or ".join(wrappers), "exact evaluation reads only the env's settings")
    return steady
