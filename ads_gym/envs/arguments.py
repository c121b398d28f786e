"""From an env's arguments to its `Task`, with the checks that involve more than one setting."""

from dataclasses import replace
from inspect import Parameter, Signature
from typing import Any

import numpy as np

from ads_gym._checks import one_of, per_client, suggestion
from ads_gym._settings import checked
from ads_gym.errors import InputError, no_effect
from ads_gym.scenario import Provenance, load_scenario
from ads_gym.scenario.derived import on_average
from ads_gym.scenario.money import to_units
from ads_gym.sim.budget_rules import BUDGET_RULES, HARD, OVERDRAFT
from ads_gym.sim.model import MODELS, Model
from ads_gym.sim.task import SETTINGS, Task, settings_of
from ads_gym.theory.bounds.underdraft import paper_credit_limits
from ads_gym.theory.offline.feasibility import require_feasible

UNDERDRAFT_EPSILON = 0.02
"""The step size ε at which the default credit limits are computed."""
_LEAST_PRICE_SCALE = 1e-20
_MOST_LEDGER_UNITS = 2.0**61


class UnknownArgumentError(InputError, TypeError):
    """An argument that the env does not have."""


def signature_of(model: Model) -> Signature:
    """The settings that this model's env takes, as a signature."""
    return Signature(
        [
            Parameter(
                name,
                Parameter.POSITIONAL_OR_KEYWORD,
                default=model.scenario if name == "scenario" else each.default,
                annotation=each.metadata["takes"] or each.type,
            )
            for name, each in settings_of(model).items()
        ]
    )


def build_task(env_id: str, *positional: Any, **arguments: Any) -> Task:
    """The task for an env's arguments, checked, and with every default filled in."""
    model = MODELS[one_of("env", env_id, MODELS)]
    known = settings_of(model)
    for name in arguments.keys() - known.keys():
        raise UnknownArgumentError(
            # TorchRL looks for Python's own words here, and then tries again without it.
            f"unexpected keyword argument {name!r}: "
            f"{env_id} has no argument {name}={arguments[name]!r}"
            + (suggestion(name, known) or f"; it takes {', '.join(known)}")
        )
    given = signature_of(model).bind(*positional, **arguments).arguments
    given["scenario"] = load_scenario(given.get("scenario", model.scenario))
    model.contracts(given["scenario"])
    model.click_values(given["scenario"])
    task = Task(model, **{name: checked(known[name], value) for name, value in given.items()})
    task = replace(
        task,
        steps_per_cycle=_checked_steps_per_cycle(task),
        traffic=_checked_traffic(task),
        credit_limits=_checked_credit_limits(task),
    )
    _require_coherent(task)
    _require_no_overflow(task)
    return task


def arguments_of(task: Task) -> dict[str, Any]:
    """The plain arguments that rebuild `task`, all but the scenario."""
    arguments = {name: getattr(task, name) for name in settings_of(task.model)}
    del arguments["scenario"]
    if (limits := arguments.pop("credit_limits", None)) is not None:
        arguments["credit_limits"] = limits.tolist() if task.rule.keeps_credit else None
    return arguments | ({"steps_per_cycle": 1} if task.assigns else {})


def _checked_steps_per_cycle(task: Task) -> int:
    market, steps = task.scenario, task.steps_per_cycle
    queries = market.cycle_length * market.queries_per_arrival
    if task.assigns and steps not in (1, queries):
        raise InputError(
            f"steps_per_cycle={steps} does not go with action_mode='assignment', "
            "where every query is a step"
        )
    if not task.assigns and (length := market.cycle_length) % steps:
        nearest = min(
            (n for n in range(1, min(2 * steps, length + 1, 10**6)) if length % n == 0),
            key=lambda n: abs(n - steps),
        )
        is_imported = task.scenario.provenance != Provenance()
        advice = ", or import again with --steps-per-cycle" if is_imported else ""
        raise InputError(
            f"steps_per_cycle must divide cycle_length {length}, got {steps}; "
            f"{nearest} does{advice}"
        )
    return queries if task.assigns else steps


def _checked_traffic(task: Task) -> Any:
    market = task.scenario
    if market.query_log is None and task.traffic not in (None, "rates"):
        raise InputError(
            f"traffic={task.traffic!r} needs a query_log, and {market.name!r} has none"
        )
    return task.traffic or ("rates" if market.query_log is None else "replay")


def _checked_credit_limits(task: Task) -> np.ndarray:
    given: Any = task.credit_limits
    # Value is billed in step with the charges, which is worked out for these two rules alone.
    if task.model.bills_value and task.rule not in (OVERDRAFT, HARD):
        raise InputError(
            f"{task.model} takes budget_rule 'overdraft' or 'hard', got {task.budget_rule!r}"
        )
    if not task.rule.keeps_credit:
        if given is not None:
            rules = " or ".join(repr(name) for name, r in BUDGET_RULES.items() if r.keeps_credit)
            raise InputError(f"credit_limits needs budget_rule={rules}, got {task.budget_rule!r}")
        given = 0
    elif given is None:
        given = paper_credit_limits(task.scenario, UNDERDRAFT_EPSILON)
    limits = per_client("credit_limits", given, task.scenario.num_clients)
    return np.ceil(to_units(limits, task.unit)) / task.units_per_money


def _require_coherent(task: Task) -> None:
    """Refuse settings that do not go together, and warn of those that have no effect."""
    market = task.scenario
    if task.fast_queue_update and task.steps_per_cycle == 1:
        raise InputError("fast_queue_update needs steps_per_cycle above 1, got 1")
    if task.bid_actions and task.assigns:
        raise InputError("bid_actions does not go with action_mode='assignment'")
    if (
        task.model.bills_value
        and not _LEAST_PRICE_SCALE < task.price_scale < 1 / _LEAST_PRICE_SCALE
    ):
        raise InputError(
            f"a unit of charge is worth about {task.price_scale:g} in {market.name!r}, which is "
            "too far from 1 to rank by; give the values in another unit"
        )
    if task.rule.caps_spend:
        if task.fast_queue_update:
            raise InputError(
                f"fast_queue_update needs queues, and budget_rule={task.rule.name!r} has none"
            )
        for name in ("overdraft_penalty", "revenue"):
            if getattr(task, name) not in (0, SETTINGS[name].default):
                no_effect(name, f"{task.rule.name} budgets leave no overdraft")
    if task.model.owes_service:
        if task.assigns and market.short_term:
            raise InputError(
                "action_mode='assignment' cannot set the unfulfilled rate of short_term clients; "
                "use action_mode='weights'"
            )
        require_feasible(on_average(market))


def _require_no_overflow(task: Task) -> None:
    market = task.scenario
    most_members = max((len(kind.count_probabilities) for kind in market.short_term), default=1)
    queries = task.queries_per_step * task.steps_per_cycle
    most_per_ad = 1.0 if task.model.counts_impressions else market.pairs.bids.max(initial=0)
    per_cycle = most_per_ad * queries
    most = task.cycles * (per_cycle + most_members * task.contracts.max())
    if (most + task.credit_limits.max()) / task.unit > _MOST_LEDGER_UNITS:
        raise InputError(
            f"cycles={task.cycles} with credit_limits up to {task.credit_limits.max():g} could "
            f"overflow a ledger that counts in units of {task.unit:g}; use fewer or less"
        )
