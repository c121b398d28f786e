"""Where `td` starts: a short trial of max-weight sets the scales, and a first guess at prices."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ads_gym.agents.learned.features import closest_rivals, service_sizes, starting_rule
from ads_gym.agents.learned.price_inputs import FINEST, PriceInputs
from ads_gym.agents.learned.price_table import PriceTable
from ads_gym.agents.rules.max_weight import MaxWeight, first_guess
from ads_gym.learning.model_constants import learner_constants
from ads_gym.learning.td.twins import Twins
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import as_believed, traffic_shares
from ads_gym.sim.task import Task

_ENOUGH_STEPS = 24  # a cycle; the agent interpolates between them where the env has more
_TRIAL_REPLICAS, _TRIAL_CYCLES = 2, (20, 500)
_KNOTS, _PHASES = 14, 3
_REACH = 2  # of the knots, in spreads / √penalty; the starting rule's price has risen by 1 there
_LEAST_PENALTY = 1e-5  # a table that reached farther would be too coarse where queues are short
# Levels that the knots must cover: below 0 within a cycle, and either way under hard budgets.
_LOWEST_LEVEL, _HIGHEST_HARD_LEVEL, _HARD_GAP = -2.5, 3.2, 0.4
_MOST_BIDDERS = 64  # of a keyword that count as rivals; this keeps the work linear in the ads


class Trial(NamedTuple):
    """What max-weight met with, for each client."""

    prices: np.ndarray
    deviation: np.ndarray
    """Of a cycle's service."""


@dataclass(frozen=True)
class Start:
    table: PriceTable
    prices: np.ndarray
    """(clients, inputs): coefficients that give the starting rule's price."""
    lump: np.ndarray
    """The usual size of one piece of each client's service: a bid, or one impression."""
    worth: float
    """The size of what prices are set against: 1 for weights, and a click rate for bonuses."""


def practice_task(task: Task) -> Task:
    """`task` with weights for actions, and no more steps in a cycle than learning needs."""
    length = task.scenario.cycle_length
    steps = min(task.steps_per_cycle, length)
    steps = next(n for n in range(min(steps, _ENOUGH_STEPS), steps + 1) if length % n == 0)
    return replace(
        task,
        action_mode="weights",
        steps_per_cycle=steps,
        fast_queue_update=task.fast_queue_update and steps > 1,
        observe_traffic=False,
    )


def try_max_weight(task: Task, epsilon: float | None, rng: np.random.Generator) -> Trial:
    """Its mean prices stand in for the dual prices, so that no program need be solved."""
    clients = task.scenario.num_clients
    if task.rule.caps_spend:  # it is greedy there, and its spend says nothing
        return Trial(np.zeros(clients), np.zeros(clients))
    # Under underdraft its weights follow the credit limits, so it is tried with overdraft.
    plain: dict[str, Any] = {"budget_rule": "overdraft", "credit_limits": np.zeros(clients)}
    task = replace(task, steps_per_cycle=1, fast_queue_update=False, **plain)
    agent = MaxWeight(task, epsilon or first_guess(task))
    cycles = int(np.clip(task.cycles, *_TRIAL_CYCLES))
    replicas = Twins(task, rng.integers(2**62, size=_TRIAL_REPLICAS).tolist())
    sums = np.zeros((3, clients))
    for cycle in range(-(cycles // 2), cycles // 2):
        offers = agent.offers(replicas.observations)
        service = replicas.play(agent.actions_for(replicas.observations, offers)).service
        if cycle >= 0:
            sums += np.mean([offers, service, np.square(service, dtype=float)], axis=1)
    offers, mean, square = sums / (cycles // 2)
    prices = task.model.sign * (task.model.free_offer - offers)
    return Trial(
        prices.clip(0, task.model.stopping_price), np.sqrt(np.maximum(square - mean**2, 0))
    )


def build_start(task: Task, trial: Trial, rivals: int, epsilon: float | None) -> Start:
    """A table for max-weight at `epsilon`, or else for a backlog at the trial's prices."""
    market = as_believed(task.scenario)
    stakes, lump, spread = service_sizes(task, market)
    spread = np.maximum(spread, trial.deviation)
    worth = 1.0
    if task.impressions and stakes.any():
        worth = float(stakes @ market.pairs.ctr.max(axis=1) / stakes.sum())
    penalty = max(task.penalty / worth, _LEAST_PENALTY)
    count, steps = min(rivals, market.num_clients - 1), task.steps_per_cycle
    closest, rivalry = closest_rivals(task, stakes, trial.prices, count, _MOST_BIDDERS)
    inputs = PriceInputs(
        spread=spread,
        knots=_knots(task, spread, penalty),
        phases=np.linspace(0, 1 - 1 / steps, min(steps, _PHASES)),
        pace=_pace(task, market),
        rivals=closest,
        rivalry=rivalry,
    )

    slope, backlog = (
        worth * each for each in starting_rule(task, trial.prices / worth, spread, penalty)
    )
    positions = inputs.knot_positions
    rule = backlog[:, None] + slope[:, None] * positions
    if epsilon:
        # A price far above the stopping one ends the play that could correct it.
        highest = task.model.stopping_price + slope[:, None] * positions
        rule = np.minimum(epsilon * positions, highest)
    rule = np.maximum(rule, 0)
    resolution = worth * learner_constants(task.model).offer_resolution
    prices, scores = np.zeros((2, market.num_clients, inputs.size(task)), np.float32)
    prices[:, : inputs.hats] = np.tile(rule, len(inputs.phases))
    scores[:, : inputs.hats] = np.arcsinh(task.model.offers(prices[:, : inputs.hats]) / resolution)
    return Start(PriceTable(inputs, scores, np.array(resolution), slope), prices, lump, worth)


def _knots(task: Task, spread: np.ndarray, penalty: float) -> np.ndarray:
    """They cover every position that matters, and one of them is at 0."""
    highest = np.arcsinh(_REACH / np.sqrt(min(penalty, 1)) / FINEST)
    gap = highest / (_KNOTS - 1)
    if task.rule.caps_spend:
        highest, gap = _HIGHEST_HARD_LEVEL, _HARD_GAP
    lowest = np.arcsinh(-(task.credit_limits / spread).max() / FINEST)
    if task.steps_per_cycle > 1 or task.scenario.short_term or task.rule.caps_spend:
        lowest = min(lowest, _LOWEST_LEVEL)
    return gap * np.arange(np.floor(lowest / gap), round(highest / gap) + 1)


def _pace(task: Task, market: Scenario) -> np.ndarray:
    periods = len(market.period_rates) if task.steps_per_cycle > 1 else 1
    return traffic_shares(market, np.linspace(0, 1, periods + 1), by_worth=not task.impressions)
