"""Initialising `td`: a short trial of max-weight sets the scales and the first prices."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ads_gym.agents.base import believed_task
from ads_gym.agents.learned.features import place_holder_rule
from ads_gym.agents.learned.price_inputs import LINEAR_RANGE, PriceInputs, paces_value
from ads_gym.agents.learned.price_table import PriceTable
from ads_gym.agents.learned.rivals import closest_rivals
from ads_gym.agents.price_levels import PriceLevels
from ads_gym.agents.rules.max_weight import MaxWeight, first_guess
from ads_gym.agents.spread import (
    client_spreads,
    has_budgets,
    typical_pieces,
    value_per_usage,
    value_rates,
)
from ads_gym.learning.model_constants import learner_constants
from ads_gym.learning.td.twins import Twins
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import as_believed, traffic_shares
from ads_gym.sim.task import Task

_TRIAL_REPLICAS = 2
_FEWEST_TRIAL_CYCLES, _MOST_TRIAL_CYCLES = 20, 500
_LEVEL_KNOTS = 14  # from level 0 up
_PHASE_KNOTS, _VALUE_PHASE_KNOTS = 3, 5
# The last knot's position, in spreads / √penalty. The starting rule's price has risen by 1 there.
_LAST_KNOT = 2
_LEAST_PENALTY = 1e-5  # a table that reached farther would be too coarse where queues are short
# The knots go down to this level where a client can be behind its usual service.
_LOWEST_LEVEL = -2.5
# Hard budgets have no penalty to scale the knots by, so there they end and are spaced like this.
_HIGHEST_HARD_LEVEL, _HARD_KNOT_SPACING = 3.2, 0.4
_MOST_BIDDERS = 64  # of a keyword that count as rivals; this keeps the work linear in the ads


class Trial(NamedTuple):
    """What a short run of max-weight measured, for each client."""

    prices: np.ndarray
    """Its mean price."""
    deviation: np.ndarray
    """The standard deviation of its service in a cycle."""


@dataclass(frozen=True)
class Start:
    """Both models as training begins, and the scales that training works in."""

    table: PriceTable
    """The starting rule's offers."""
    price_model: np.ndarray
    """(clients, inputs): coefficients that give the starting rule's prices."""
    pieces: np.ndarray
    """The typical size of one piece of each client's service: a click's charge, or 1 impression."""
    price_scale: np.ndarray
    """(clients, 1): the typical value of a unit of service, which a price is set against."""


def try_max_weight(task: Task, epsilon: float | None, rng: np.random.Generator) -> Trial:
    """Play max-weight briefly, and return what it measured after a warm-up of half the cycles.

    Its mean prices approximate the dual prices, so the offline problem need not be solved. Under
    hard budgets max-weight has no prices, so they start at 0. In the value model, a price of 0 can
    spend a hard budget in one step, so there they start at the offline optimum's.
    """
    from ads_gym.theory.offline.optimum import optimum_of

    clients = task.scenario.num_clients
    if task.rule.caps_spend:
        prices = np.zeros(clients)
        if task.model.bills_value:
            prices = optimum_of(as_believed(task.scenario), task.model).prices
        return Trial(prices, np.zeros(clients))
    # Under underdraft its weights follow the credit limits, so it is tried with overdraft.
    overdraft: dict[str, Any] = {"budget_rule": "overdraft", "credit_limits": np.zeros(clients)}
    task = replace(task, steps_per_cycle=1, fast_queue_update=False, **overdraft)
    agent = MaxWeight(task, epsilon or first_guess(task))
    warmup = measured = int(np.clip(task.cycles, _FEWEST_TRIAL_CYCLES, _MOST_TRIAL_CYCLES)) // 2
    replicas = Twins(task, rng.integers(2**62, size=_TRIAL_REPLICAS).tolist())
    sums = np.zeros((3, clients))
    for cycle in range(warmup + measured):
        offers = agent.offers(replicas.observations)
        service = replicas.play(agent.actions_for(replicas.observations, offers)).service
        if cycle >= warmup:
            sums += np.mean([offers, service, np.square(service, dtype=float)], axis=1)
    mean_offers, mean_service, mean_square_service = sums / measured
    prices = task.model.prices(mean_offers)
    variance = np.maximum(mean_square_service - mean_service**2, 0)
    return Trial(prices.clip(0, task.model.stopping_price), np.sqrt(variance))


def build_start(task: Task, trial: Trial, rivals: int, epsilon: float | None) -> Start:
    """Return models in which each client reads this many `rivals`, set to the starting rule.

    That is max-weight at `epsilon`, or without one a place-holder backlog at the trial's prices.
    """
    task = believed_task(task)
    model, market = task.model, task.scenario
    pieces = typical_pieces(task, market, market.query_rates, trial.prices)
    spread = np.maximum(client_spreads(task, pieces), trial.deviation)
    # The place-holder rule and the knots are made for prices of about 1.
    price_scale: Any = value_per_usage(model, market)
    if model.bills_value:
        price_scale = PriceLevels(task).units(trial.prices)
    scaled_penalty = np.maximum(task.penalty / price_scale, _LEAST_PENALTY)

    count = min(rivals, market.num_clients - 1)
    closest = closest_rivals(task, value_rates(model, market), trial.prices, count, _MOST_BIDDERS)
    inputs = PriceInputs(
        spread=spread,
        knots=_knots(task, spread, scaled_penalty.min()),
        phases=_phase_knots(task),
        pace=_traffic_before_each_period(task, market),
        rivals=closest.clients,
        rivalry=closest.weights,
    )

    rule = place_holder_rule(task, trial.prices / price_scale, spread, scaled_penalty)
    slope, place_holder = rule.times(price_scale)
    rise = slope[:, None] * inputs.knot_positions
    if epsilon:
        # Far above the stopping price a client is never shown, so no sample could correct it.
        knot_prices = np.minimum(epsilon * inputs.knot_positions, model.stopping_price + rise)
    else:
        knot_prices = place_holder[:, None] + rise

    resolution = np.array(price_scale * learner_constants(model).offer_resolution)
    hats = slice(inputs.num_hats)
    price_model, offer_model = np.zeros((2, market.num_clients, inputs.size(task)), np.float32)
    price_model[:, hats] = np.tile(np.maximum(knot_prices, 0), len(inputs.phases))
    offers = model.offers(price_model[:, hats])
    offer_model[:, hats] = np.arcsinh(offers / resolution[..., None].astype(np.float32))
    table = PriceTable(inputs, offer_model, resolution, slope)
    price_scales = np.broadcast_to(price_scale, market.num_clients)[:, None]
    return Start(table, price_model, pieces, price_scales)


def _knots(task: Task, spread: np.ndarray, penalty: float) -> np.ndarray:
    """Evenly spaced levels that cover every position that matters, with one of them at 0."""
    if task.rule.caps_spend:
        highest, spacing = _HIGHEST_HARD_LEVEL, _HARD_KNOT_SPACING
    else:
        highest = np.arcsinh(_LAST_KNOT / np.sqrt(min(penalty, 1)) / LINEAR_RANGE)
        spacing = highest / (_LEVEL_KNOTS - 1)
    lowest = np.arcsinh(-(task.credit_limits / spread).max() / LINEAR_RANGE)
    if task.steps_per_cycle > 1 or task.scenario.short_term or task.rule.caps_spend:
        lowest = min(lowest, _LOWEST_LEVEL)
    return spacing * np.arange(np.floor(lowest / spacing), round(highest / spacing) + 1)


def _phase_knots(task: Task) -> np.ndarray:
    """Evenly spaced phases, from a cycle's first step to its last."""
    steps = task.steps_per_cycle
    if paces_value(task):
        return np.linspace(0, np.log(steps), min(steps, _VALUE_PHASE_KNOTS))
    return np.linspace(0, 1 - 1 / steps, min(steps, _PHASE_KNOTS))


def _traffic_before_each_period(task: Task, market: Scenario) -> np.ndarray:
    """`PriceInputs.pace`. A query counts by how much of the client's contract it would use."""
    periods = len(market.period_rates) if task.steps_per_cycle > 1 else 1
    return traffic_shares(market, np.linspace(0, 1, periods + 1), by_worth=has_budgets(task.model))
