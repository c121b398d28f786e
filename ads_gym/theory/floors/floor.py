"""The highest regret floor that can be proved for given settings within a work limit."""

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from ads_gym._checks import number, one_of, whole_number
from ads_gym.errors import InputError, TooLargeError
from ads_gym.scenario import Scenario, load_scenario
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.sim.budget_rules import BUDGET_RULES, HARD, OVERDRAFT, BudgetRule
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.coverage import FLOOR, FLOORED_MARKET, Coverage, by_rates, covered_market
from ads_gym.theory.exact import trade_off
from ads_gym.theory.floors.committed_floor import committed_floor
from ads_gym.theory.floors.cycle_floor import cycle_floor
from ads_gym.theory.floors.newsvendor import newsvendor_floor
from ads_gym.theory.floors.slot_floor import slot_floor
from ads_gym.theory.floors.traffic import in_the_long_run
from ads_gym.theory.offline.program import require_solvable
from ads_gym.theory.valuation import ModelName, named_model
from ads_gym.theory.work import Progress, Work, stretch

EXACT, PER_CYCLE, COMMITTED = "exact", "per-cycle", "committed"
PER_SLOT, NEWSVENDOR = "per-slot", "newsvendor"
# Enough for a hundred clients. Larger markets get more in proportion, up to the largest multiple.
USUAL_WORK = 8e9
_USUAL_CLIENTS, _LARGEST_MULTIPLE = 100, 4
# Moving traffic has many kinds of cycle to solve, and impressions have long queues.
_MULTIPLE_FOR_LARGE_STATES = 3
# The committed floor has this much work of its own, beside the usual.
_MULTIPLE_FOR_COMMITTED = 3


class Floor(NamedTuple):
    """A proven lower bound, with the name of its proof.

    Attributes:
        value: The lower bound.
        name: The name of the argument that proves it.
    """

    value: float
    name: str


def regret_floor(
    scenario: ScenarioLike,
    penalty: float = 0.01,
    *,
    cut: int | None = None,
    steps_per_cycle: int = 1,
    budget_rule: str = "overdraft",
    effort: float = 1.0,
    on_progress: Progress | None = None,
    model: ModelName = None,
) -> float:
    """Return the value of `best_floor`, a lower bound on every policy's long-run regret.

    Args:
        scenario: As for `best_floor`.
        penalty: As for `best_floor`.
        cut: If given, compute only the per-cycle floor, with queues truncated at this many grid
            steps. A small value gives a lower floor that is still valid. This needs overdraft
            budgets and one step per cycle.
        steps_per_cycle: As for `best_floor`.
        budget_rule: As for `best_floor`.
        effort: As for `best_floor`.
        on_progress: As for `best_floor`.
        model: As for `offline_optimum`.

    Raises:
        TooLargeError: If the market is too large for the offline optimum or, with `cut`, for the
            per-cycle floor.
    """
    if cut is None:
        return best_floor(
            scenario,
            penalty,
            steps_per_cycle=steps_per_cycle,
            budget_rule=budget_rule,
            effort=effort,
            on_progress=on_progress,
            model=model,
        ).value
    if (steps_per_cycle, budget_rule) != (1, OVERDRAFT.name):
        raise InputError(
            "cut belongs to the per-cycle floor, which needs steps_per_cycle=1 and "
            f"budget_rule='overdraft', got {steps_per_cycle!r} and {budget_rule!r}"
        )
    (market, chosen), cut = _market_and_model(scenario, model), whole_number("cut", cut)
    if number("penalty", penalty) < trade_off.SMALLEST_PENALTY:
        return 0.0
    work = Work(_LARGEST_MULTIPLE * USUAL_WORK * checked_effort(effort), stretch(on_progress, 0, 1))
    return cycle_floor(market, penalty * chosen.price_scale(market), work, cut, chosen)[0]


def best_floor(
    scenario: ScenarioLike,
    penalty: float = 0.01,
    *,
    steps_per_cycle: int = 1,
    budget_rule: str = "overdraft",
    effort: float = 1.0,
    on_progress: Progress | None = None,
    model: ModelName = None,
) -> Floor:
    """Return the highest lower bound on long-run regret that can be proved for these settings.

    A market that is too large for one proof gets a cheaper proof, whose floor is lower but still
    valid. The first four proofs need one step per cycle, and do not apply to hard budgets.

    - `"exact"` solves a market with one client, budgets and stationary traffic, up to 40,000 queue
      lengths.
    - `"per-cycle"` handles up to 2,000 choices of page slots over all clients, and 1,000 queue
      lengths. It also covers impressions and non-stationary traffic.
    - `"committed"` handles hundreds of clients and keywords, and budgets of hundreds of clicks. It
      also covers impressions, but needs stationary traffic. It is weakest if a budget pays for only
      one or two clicks.
    - `"newsvendor"` handles any size, with budgets and stationary traffic. It is the best proof if
      a budget pays for many clicks.
    - `"per-slot"` lets each client decide in every time slot. It covers overdraft and hard budgets
      of up to thousands of clicks, and non-stationary traffic. It does not cover impressions, whose
      floor is therefore 0 with several steps per cycle.

    Args:
        scenario: A market with no query log or short-term types. To use the rates of a market with
            a log, pass `scenario.replace(query_log=None)`.
        penalty: The environment's `overdraft_penalty` or `credit_penalty`. It has no effect under
            hard budgets.
        steps_per_cycle: The number of decisions in a cycle. Any number above 1 also covers
            assignment actions and the fast queue update.
        budget_rule: `"overdraft"` or `"hard"`.
        effort: A multiplier on the work limit. Work is counted in operations, so the result does
            not depend on the machine's speed.
        on_progress: A function that is called periodically with the fraction of the work done.
        model: As for `offline_optimum`.

    Returns:
        The floor's `value` per cycle, and the `name` of its proof.

    Raises:
        TooLargeError: If the market is too large for the offline optimum.
    """
    (market, chosen), penalty = _market_and_model(scenario, model), number("penalty", penalty)
    proved = [name for name in BUDGET_RULES if FLOOR["budget_rule"](name)]
    rule = BUDGET_RULES[one_of("budget_rule", budget_rule, proved)]
    if rule.caps_spend and chosen.owes_service:
        raise InputError("budget_rule='hard' needs budgets, and the impressions model has none")
    once = whole_number("steps_per_cycle", steps_per_cycle) == 1
    multiple = min(max(market.num_clients / _USUAL_CLIENTS, 1), _LARGEST_MULTIPLE)
    penalty *= chosen.price_scale(market)
    settings = penalty, once, rule.caps_spend
    return usual_floor(market, chosen, *settings, checked_effort(effort), on_progress, multiple)


def usual_floor(
    scenario: Scenario,
    model: Model,
    penalty: float,
    once: bool,
    hard: bool,
    effort: float = 1.0,
    on_progress: Progress | None = None,
    multiple: float = 1.0,
) -> Floor:
    """Return `floor_within` with the usual work, times `effort` and `multiple`."""
    scenario = in_the_long_run(by_rates(scenario))
    committed = Work(USUAL_WORK * _MULTIPLE_FOR_COMMITTED * effort, stretch(on_progress, 0, 2))
    if scenario.drift or model.owes_service:
        multiple = _MULTIPLE_FOR_LARGE_STATES
    work = Work(USUAL_WORK * multiple * effort, stretch(on_progress, 1, 2))
    return floor_within(scenario, penalty, once, hard, work, model, committed)[0]


def floored_market(
    scenario: ScenarioLike, model: Model, coverage: Coverage = FLOORED_MARKET
) -> Scenario:
    """Return the market, or raise `InputError` if the floors do not hold for it or reach it."""
    market = covered_market(scenario, coverage)
    model.contracts(market)
    require_solvable(market)
    return in_the_long_run(market)


def _market_and_model(scenario: ScenarioLike, name: ModelName) -> tuple[Scenario, Model]:
    model = named_model(market := load_scenario(scenario), name)
    return floored_market(market, model), model


def checked_effort(effort: float) -> float:
    """Return `effort`, or raise `InputError` unless it is a positive number."""
    return number("effort", effort, above=True)


def floor_within(
    scenario: Scenario,
    penalty: float,
    once: bool,
    hard: bool,
    work: Work,
    model: Model = REVENUE,
    committed: Work | None = None,
) -> tuple[Floor, float]:
    """Return the best floor that `work` allows, and the operations that it takes, cached or not.

    `once` is whether policies decide once a cycle, and `hard` whether budgets are hard. A log is
    taken by its rates, so the caller must first have checked the env with `coverage.uncovered`.
    The committed floor is tried only if it is given work of its own, in `committed`.
    """
    scenario = floored_market(by_rates(scenario), model)
    if hard:  # there is no overdraft to penalise, and only the per-slot floor holds
        return _search(scenario, model, HARD, 0.0, False, work, None)
    if penalty < trade_off.SMALLEST_PENALTY * model.price_scale(scenario):
        return Floor(0.0, PER_SLOT), 0.0
    return _search(scenario, model, OVERDRAFT, float(penalty), once, work, committed)


@lru_cache(maxsize=512)
def _search(
    scenario: Scenario,
    model: Model,
    rule: BudgetRule,
    penalty: float,
    once: bool,
    work: Work,
    committed: Work | None,
) -> tuple[Floor, float]:
    """Try each floor that holds, the tightest first, and skip those that are too much work."""
    floors, is_steady = [Floor(0.0, PER_SLOT)], scenario.drift is None
    has_budgets, prune_below = not model.owes_service, 0.0
    if once:
        if is_steady and has_budgets:
            floors.append(Floor(newsvendor_floor(scenario, penalty, model), NEWSVENDOR))
        with suppress(TooLargeError):
            if scenario.num_clients == 1 and is_steady and has_budgets:
                best = trade_off.solve(scenario, penalty, work, model)
                return Floor(best.floor, EXACT), work.spent
            value, complete = cycle_floor(scenario, penalty, work, model=model)
            floors.append(Floor(value, PER_CYCLE))
            # The other floors relax this one further, unless their rents can follow the periods.
            if complete and len(scenario.period_rates) == 1:
                return floors[-1], work.spent
        if is_steady and committed:
            with suppress(TooLargeError):
                value = committed_floor(scenario, penalty, committed, model)
                floors.append(Floor(value, COMMITTED))
                prune_below = value * 2 / 3
    if has_budgets:
        with suppress(TooLargeError):
            prune_below = max(prune_below, *(floor.value / 3 for floor in floors))
            value = slot_floor(scenario, penalty, rule.caps_spend, work, prune_below, model)
            floors.append(Floor(value, PER_SLOT))
    return max(floors, key=lambda floor: floor.value), work.spent
