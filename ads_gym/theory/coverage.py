"""The settings and market fields that each theoretical result covers.

A result covers an unlisted setting or field only at its default. A new field of `Task` or
`Scenario` therefore never counts as proved until someone derives the result again and lists the
field here. docs/appendix/proofs.md gives the reason for each entry.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from functools import cache
from typing import Any

import numpy as np

from ads_gym._checks import brief
from ads_gym.errors import InputError
from ads_gym.scenario import Scenario, ShortTermType, load_scenario
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.sim.budget_rules import HARD, OVERDRAFT
from ads_gym.sim.model import IMPRESSIONS, REVENUE, VALUE, Model
from ads_gym.sim.task import Task

Coverage = Mapping[str, Callable[[Any], bool]]
"""For each setting or market field that is listed, a test of whether its value is covered."""


def _any_value(*names: str) -> dict[str, Callable[[Any], bool]]:
    return dict.fromkeys(names, lambda value: True)


def _only(*allowed: Any) -> Callable[[Any], bool]:
    return lambda value: value in allowed


def _drawn_afresh(kinds: tuple[ShortTermType, ...]) -> bool:
    """Whether each cycle's numbers of members are independent of the last cycle's."""
    return not any(kind.persistence and max(kind.count_probabilities) < 1 for kind in kinds)


# The paper's market, with the extensions that every result allows.
_BASIC_MARKET = _any_value(
    *("name", "keyword_names", "client_names", "provenance"),
    *("keywords", "clients", "ctr", "bids", "budgets", "requirements", "money_unit"),
    *("query_rates", "cycle_length", "queries_per_arrival"),
    *("values", "estimated_values"),  # but see `require_true_values`
)
ANY_TRAFFIC: Coverage = _BASIC_MARKET | _any_value(
    "estimated_ctr", "short_term", "query_log", "drift"
)
"""For results that use only mean traffic, as the optimum does, or only the worst case."""
STEADY_MEAN: Coverage = _BASIC_MARKET | _any_value("estimated_ctr", "short_term", "query_log")
"""For results that use only mean traffic, which must be the forecast."""
MAX_WEIGHT_GAP: Coverage = _BASIC_MARKET | {"short_term": _drawn_afresh}
"""For the Lyapunov drift argument: independent cycles, and a ranking by the true click rates."""
MISESTIMATED_GAP: Coverage = {**MAX_WEIGHT_GAP, **_any_value("estimated_ctr")}
"""For Corollary 1, which allows for wrong estimates."""
RANDOM_TRAFFIC: Coverage = _BASIC_MARKET | _any_value("estimated_ctr")
"""For results about queues that need independent time slots and clients who always take part."""
FLOORED_MARKET: Coverage = {**RANDOM_TRAFFIC, **_any_value("drift")}
"""For the floors, which let each client observe the hidden state of non-stationary traffic."""

EXACT_CHAIN: Coverage = {
    **RANDOM_TRAFFIC,
    **_any_value("scenario", "overdraft_penalty", "cycles", "steps_per_cycle", "credit_limits"),
    "model": _only(REVENUE, VALUE),
    "bid_actions": _only(False, True),  # another way to write the same prices
    "traffic": _only("rates"),
    "action_mode": _only("weights", "assignment"),
    # Gap and regret are defined by billed revenue, whichever of the two is the reward.
    "revenue": _only("billed", "charged"),
}
"""For an env's queues as a Markov chain."""
BOUND: Coverage = {**EXACT_CHAIN, **_any_value("fast_queue_update", "observe_traffic")}
"""For the lower bounds on overdraft in an env."""
FLOOR: Coverage = {
    **BOUND,
    **FLOORED_MARKET,
    **_any_value("credit_penalty"),
    "model": _only(REVENUE, VALUE, IMPRESSIONS),
    "budget_rule": _only(OVERDRAFT.name, HARD.name),
}
"""For the floors under regret in an env."""

_WORDS = {
    "short_term": "short_term clients",
    "drift": "moving traffic",
    "query_log": "a query_log",
    "estimated_ctr": "an estimated_ctr that differs from ctr",
}
_REMEDIES = {
    "drift": "scenario.replace(drift=None) is the market as forecast",
    "query_log": "envs replay a log by default, and this result needs random traffic. "
    "scenario.replace(query_log=None) is the market by its rates, as an env with traffic='rates' "
    "draws it",
    "estimated_ctr": "misestimated_revenue_bound allows for wrong estimates under budgets, and "
    "scenario.replace(estimated_ctr=None) is the market with right ones",
}


def covered_market(scenario: ScenarioLike, coverage: Coverage) -> Scenario:
    """Return the market of `scenario`, or raise `InputError` if `coverage` does not allow it."""
    market = load_scenario(scenario)
    for name, words in _outside(_market_fields(market), coverage):
        if name == "short_term" and name in coverage:
            words += " with persistence"
        remedy = f"; {_REMEDIES[name]}" if name in _REMEDIES else ""
        raise InputError(f"this result does not cover {words}, which {market.name!r} has{remedy}")
    return market


def require_true_values(market: Scenario, model: Model) -> None:
    """Raise `InputError` if `model` ranks by values other than those that its clicks earn."""
    if not np.array_equal(model.believed_click_values(market), model.click_values(market)):
        raise InputError(
            f"this result does not cover estimated_values that differ from values, which "
            f"{market.name!r} has; scenario.replace(estimated_values=None) has right ones"
        )


def uncovered(task: Task, coverage: Coverage) -> str | None:
    """Return, in words, the first thing about `task` that `coverage` does not allow, or None."""
    settings = [(each.name, getattr(task, each.name), each.default) for each in fields(task)]
    # An env reads its market's log only if the `traffic` setting says so, which is tested too.
    market = [field for field in _market_fields(task.scenario) if field[0] != "query_log"]
    for name, words in _outside(settings + market, coverage):
        if name == "model" and task.model == IMPRESSIONS:
            return f"impression contracts ({IMPRESSIONS})"
        return words
    return None


def by_rates(scenario: Scenario) -> Scenario:
    """Return the market as an env with `traffic="rates"` draws it: with no log."""
    return scenario if scenario.query_log is None else scenario.replace(query_log=None)


def decides_once(task: Task) -> bool:
    """Return whether a policy commits to weights for a whole cycle, as the higher floors assume."""
    return task.steps_per_cycle == 1 and not task.assigns


def _outside(entries: list[tuple[str, Any, Any]], coverage: Coverage) -> Iterator[tuple[str, str]]:
    """Of some (name, value, default) entries, each that is not covered: its name, and in words."""
    for name, value, default in entries:
        if name in coverage:
            covered = coverage[name](value)
        else:
            covered = value is default or (type(value) is type(default) and value == default)
        if not covered:
            yield name, _WORDS.get(name) or f"{name}={brief(value)}"


def _market_fields(market: Scenario) -> list[tuple[str, Any, Any]]:
    """The name, value and default of each constructor argument and each column of the pairs."""
    # Tables are read from the pairs, since their dense forms can be too large to build.
    columns = market.pairs._asdict()
    if np.array_equal(columns["estimated_ctr"], columns["ctr"]):
        columns["estimated_ctr"] = None
    kind: type = type(market)
    defaults = dict.fromkeys(columns) | _constructor_defaults(kind)
    return [
        (name, columns[name] if name in columns else getattr(market, name), default)
        for name, default in defaults.items()
    ]


@cache
def _constructor_defaults(kind: type) -> dict[str, Any]:
    return {
        name: parameter.default
        for ancestor in reversed(kind.__mro__[:-1])
        for name, parameter in inspect.signature(ancestor).parameters.items()
        if parameter.kind is not parameter.VAR_KEYWORD
    }
