"""`check` and `evaluate_exactly`: adapt any agent, and set it against the proven limits."""

from functools import partial
from typing import Any

from ads_gym.adapters.preparing import prepare
from ads_gym.adapters.stationary import adapted_steady_state
from ads_gym.agents.base import AgentLike, is_built_in
from ads_gym.envs.adapter import EnvLike, task_of
from ads_gym.errors import InputError, no_effect
from ads_gym.evaluation.evaluating import evaluate
from ads_gym.scoring.checks.checking import check_exactly, check_report
from ads_gym.scoring.checks.exact import SteadyState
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
    on_progress: Progress | None = None,
) -> Check:
    """Evaluate `agent` and judge the result; or, given its `report` from `env`, judge that.

    The chain is solved exactly where that is quick, the agent has no memory and `env` has no
    wrappers of the user's. Otherwise `evaluate` is run with control variates, and with `episodes`,
    `warmup` and `seed`; the warm-up is by default a fifth of each episode. `on_progress` is called
    now and then with the share of the work that is done. Returns a `Check`, with the verdict.
    """
    task, entry, exact = task_of(env), prepare(agent, env), None
    require_fit(entry.agent, task)
    effort = {"episodes": episodes, "warmup": warmup, "seed": seed or None}
    measuring, judging = (stretch(on_progress, part, 2) for part in range(2))
    if report is None:
        warmup = default_warmup(task) if warmup is None else warmup
        effort_given: dict[str, Any] = {"episodes": episodes, "warmup": warmup, "seed": seed}
        simulate = partial(
            evaluate, entry, env, **effort_given, control_variates=True, on_progress=measuring
        )
        # The user's agent plays first, so that a refusal is raised and not taken for "no chain".
        report = None if is_built_in(entry.agent) else simulate()
        if not EnvDriver(env).wrappers and (report is None or report.verified):
            solve = partial(adapted_steady_state, entry, task)
            exact = check_exactly(solve, task, measuring, judging)
        if not exact:
            return check_report(report or simulate(), judging)
    elif difference := report.task.difference(task, ignoring=["cycles", "observe_traffic"]):
        raise InputError(f"report is from another env: the two have {difference}")
    for name in (name for name, value in effort.items() if value is not None):
        no_effect(name, "the steady state was solved exactly" if exact else "a report is given")
    return exact or check_report(report, on_progress)  # type: ignore[arg-type]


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
