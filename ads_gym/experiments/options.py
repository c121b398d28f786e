"""From a scenario, agents and a few options to the env and agents that go with them."""

from collections.abc import Mapping, Sequence
from typing import Any

from ads_gym._checks import one_of
from ads_gym.agents import MaxWeight
from ads_gym.agents.loading import agent_folder, baseline_named
from ads_gym.agents.rules.step_size import env_settings_for, max_weight_remark
from ads_gym.envs.arguments import arguments_of, build_task
from ads_gym.errors import InputError
from ads_gym.evaluation.outside.entrant import env_needs_of
from ads_gym.learning.run_folder import PLAN, read_plan
from ads_gym.scenario import load_scenario, misestimate_ctr
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.sim.budget_rules import BUDGET_RULES
from ads_gym.sim.model import MODELS, REVENUE, model_for
from ads_gym.sim.task import Task

OTHER_OPTIONS: dict[str, tuple[type, str]] = {
    "env": (str, "AdAllocation-v0 (default, if the market has budgets) or AdImpressions-v0."),
    "penalty": (float, "--overdraft-penalty or --credit-penalty, whichever the env has."),
    "ctr_error": (float, "Match on click rates that are wrong by up to this share."),
    "unfavourable": (bool, "Let --ctr-error understate the best ads and overstate the rest."),
}
"""The options that are not settings of an env."""
# An episode that takes a few seconds at most.
_MOST_DEFAULT_STEPS, _MOST_DEFAULT_QUERIES = 24_000, 25_000_000


def task_for(
    scenario: ScenarioLike | None,
    options: Mapping[str, Any],
    agents: Sequence[Any] = (),
    epsilon: float | None = None,
    inherited: Mapping[str, Any] = {},
) -> Task:
    """The task of `options`. What they leave open is `inherited`, or as `agents` need it."""
    arguments = {**inherited, **options}
    model = MODELS[one_of("env", arguments.pop("env"), MODELS)] if "env" in arguments else None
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
    for agent in agents:
        arguments = env_needs(agent, arguments) | arguments
    if epsilon is not None and (rule := BUDGET_RULES.get(str(arguments.get("budget_rule")))):
        implied = env_settings_for(epsilon, rule, market)
        for name in implied.keys() & options.keys():
            raise InputError(f"under {rule.name}, epsilon sets the {name}; give only one")
        arguments |= implied
    arguments["scenario"] = market
    if "cycles" not in arguments:
        arguments["cycles"] = _default_cycles(build_task(model.env_id, **arguments, cycles=1))
    return build_task(model.env_id, **arguments)


def env_needs(agent: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The env settings that an agent, an entry or a baseline's name asks for."""
    return env_needs_of(baseline_named(agent) or agent, given)


def training_conditions(agents: Sequence[str]) -> dict[str, Any]:
    """The options that all the runs on one market among `agents` were trained with."""
    runs = []
    for folder in (agent_folder(name) for name in agents if not baseline_named(name)):
        if (folder / PLAN).is_file() and len(tasks := read_plan(folder).tasks) == 1:
            env_id, market = tasks[0].model.env_id, tasks[0].scenario
            usual = arguments_of(build_task(env_id, market, cycles=tasks[0].cycles))
            own = {
                name: value
                for name, value in arguments_of(tasks[0]).items()
                if value != usual[name]
            }
            runs.append(own | {"env": env_id, "scenario": market})
    return {k: v for run in runs[:1] for k, v in run.items() if all(r.get(k) == v for r in runs)}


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
