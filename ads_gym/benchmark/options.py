"""From a scenario, agents and a few options to the env and agents that go with them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ads_gym._checks import one_of
from ads_gym._registration import COLD_START
from ads_gym.adapters.preparing import env_needs_of
from ads_gym.agents import MaxWeight
from ads_gym.agents.loading import agent_folder, baseline_named
from ads_gym.agents.rules.step_size import env_settings_for, max_weight_remark
from ads_gym.benchmark.problems import ALL_PROBLEMS, Problem, env_id_of, problem_name
from ads_gym.envs.arguments import arguments_of, build_task
from ads_gym.errors import InputError
from ads_gym.learning.run_folder import PLAN, read_plan
from ads_gym.scenario import Scenario, load_scenario, misestimate_ctr
from ads_gym.scenario.builtin import BUILT_IN
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scoring.defaults import default_warmup
from ads_gym.sim.budget_rules import BUDGET_RULES
from ads_gym.sim.model import MODELS, REVENUE, model_for
from ads_gym.sim.task import Task

OTHER_OPTIONS: dict[str, tuple[type, str]] = {
    "env": (str, f"{', '.join(MODELS)}, or a problem's id. Default: the one for the market."),
    "penalty": (float, "--overdraft-penalty or --credit-penalty, whichever the env has."),
    "ctr_error": (float, "Match on click rates that are wrong by up to this share."),
    "unfavourable": (bool, "Let --ctr-error understate the best ads and overstate the rest."),
}
"""The options that are not settings of an env, each with its type and its help."""
# These keep an episode of the default length to a few seconds at most.
_MOST_DEFAULT_STEPS, _MOST_DEFAULT_QUERIES = 24_000, 25_000_000


def problem_id_of(scenario: ScenarioLike | None, env: str | None = None) -> str | None:
    """Return the env id of the benchmark's problem that `scenario` or `env` names, if either does.

    A built-in market or a file keeps its name, so the problem `pacing` is named by its id.
    """
    if {COLD_START, env_id_of(COLD_START)} & {str(scenario), env} and not Path(
        str(scenario)
    ).is_file():
        raise InputError(
            "the cold-start problem has many markets; score an agent on it with "
            f"`ads-gym leaderboard --scenario {COLD_START}`"
        )
    if env is not None and (name := problem_name(env)) and env == env_id_of(name):
        if scenario is not None and problem_name(scenario) != name:
            raise InputError(f"env {env} has its own market; give no scenario with it")
        return env
    name = problem_name(scenario)
    if name is None or scenario in BUILT_IN or Path(str(scenario)).is_file():
        return None
    return env_id_of(name)


def market_of(scenario: ScenarioLike) -> Scenario:
    """Return the market of `scenario`, which may also name one of the benchmark's problems."""
    problem = _problem_of(scenario)
    return problem.market() if problem else load_scenario(scenario)


def warmup_for(scenario: ScenarioLike | None, task: Task) -> int:
    """Return the default warm-up: a problem's own, if its episodes still have their length."""
    problem = _problem_of(scenario)
    if problem and task.cycles == problem.settings["cycles"]:
        return problem.warmup
    return default_warmup(task)


def _problem_of(scenario: ScenarioLike | None) -> Problem | None:
    name = problem_name(problem_id_of(scenario))
    return ALL_PROBLEMS[name] if name else None


def task_for(
    scenario: ScenarioLike | None,
    options: Mapping[str, Any],
    agents: Sequence[Any] = (),
    epsilon: float | None = None,
    inherited: Mapping[str, Any] = {},
) -> Task:
    """Return the task that a command's flags describe.

    Args:
        scenario: a market, or one of the benchmark's problems with its settings.
        options: the env's settings and `OTHER_OPTIONS`, as far as the user gave them.
        agents: those that will play. Each may ask for settings that are still open.
        epsilon: max-weight's step size, which under underdraft sets the credit limits.
        inherited: options to use where the user gave none, unless a problem is named.
    """
    problem_id = problem_id_of(scenario, options.get("env"))
    if problem := _problem_of(problem_id):
        scenario, inherited = problem.market(), problem.settings
    arguments = {**inherited, **options}

    env_id = arguments.pop("env", None)
    model = None if env_id in (None, problem_id) else MODELS[one_of("env", env_id, MODELS)]
    market = load_scenario(scenario or arguments.get("scenario") or (model or REVENUE).scenario)
    model = model or model_for(market)

    if "penalty" in options:
        if model.penalty in options:
            raise InputError(f"penalty and {model.penalty} are one setting; give only one")
        arguments[model.penalty] = arguments.pop("penalty")
    unfavourable = arguments.pop("unfavourable", False)
    if "ctr_error" in arguments:
        market = misestimate_ctr(market, arguments.pop("ctr_error"), unfavourable=unfavourable)
    elif unfavourable:
        raise InputError("unfavourable describes a ctr_error, and none is given")
    arguments["scenario"] = market

    for agent in agents:
        arguments = env_needs(agent, arguments) | arguments
    if epsilon is not None and (rule := BUDGET_RULES.get(str(arguments.get("budget_rule")))):
        implied = env_settings_for(epsilon, rule, market)
        for name in implied.keys() & options.keys():
            raise InputError(f"under {rule.name}, epsilon sets the {name}; give only one")
        arguments |= implied
    if "cycles" not in arguments:
        arguments["cycles"] = _default_cycles(build_task(model.env_id, **arguments, cycles=1))
    return build_task(model.env_id, **arguments)


def env_needs(agent: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Return the env settings that an agent, an entry or a baseline's name asks for."""
    return env_needs_of(baseline_named(agent) or agent, given)


def training_conditions(agents: Sequence[str]) -> dict[str, Any]:
    """Return the options that all of the saved runs among `agents` were trained with."""
    folders = [agent_folder(name) for name in agents if not baseline_named(name)]
    plans = [read_plan(folder) for folder in folders if (folder / PLAN).is_file()]
    # A run on several markets is for any market, and brings no conditions of its own.
    runs = [_options_of(plan.tasks[0]) for plan in plans if len(plan.tasks) == 1]
    if not runs:
        return {}
    return {
        name: value
        for name, value in runs[0].items()
        if all(run.get(name) == value for run in runs)
    }


def _options_of(task: Task) -> dict[str, Any]:
    """A task's env and market, and the settings other than its length that are not the defaults."""
    env_id, market = task.model.env_id, task.scenario
    defaults = arguments_of(build_task(env_id, market, cycles=task.cycles))
    changed = {name: value for name, value in arguments_of(task).items() if value != defaults[name]}
    return changed | {"env": env_id, "scenario": market}


def label(name: str, settings: Mapping[str, Any], task: Task) -> str:
    """Return an agent's name as tables show it, with its ε or a remark."""
    if baseline_named(name) is MaxWeight and (remark := max_weight_remark(task)):
        return f"{name} ({remark})"
    return f"{name} (ε={settings['epsilon']:g})" if "epsilon" in settings else name


def _default_cycles(task: Task) -> int:
    """One pass over a log under hard budgets; else the env's default, or fewer if costly."""
    market, steps = task.scenario, task.steps_per_cycle
    if market.query_log is not None and task.traffic != "rates" and task.rule.caps_spend:
        return max(len(market.query_log) // market.cycle_length, 1)
    most = min(
        _MOST_DEFAULT_STEPS // steps, _MOST_DEFAULT_QUERIES // (steps * task.queries_per_step)
    )
    return min(Task.cycles, max(most, 10))
