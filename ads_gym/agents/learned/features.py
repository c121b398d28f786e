"""What a network sees of each client, in terms that mean the same in every market.

Amounts of service are counted in the client's own spreads (see `agents.spread`), and prices in its
own units (see `agents.price_levels`).

Saved weights depend on these definitions: a change here is a new agent format version.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ads_gym.agents.base import believed_task, cycle_budget
from ads_gym.agents.learned.rivals import closest_rivals, rival_mean_matrix
from ads_gym.agents.model_constants import agent_constants
from ads_gym.agents.price_levels import PriceLevels
from ads_gym.agents.spread import client_spreads, typical_pieces, value_rates
from ads_gym.scenario import Scenario
from ads_gym.sim.task import Task
from ads_gym.theory.bounds.underdraft import underdraft_thresholds

CHANGING = (
    "log_queue",
    "emptiness",  # 1 for an empty queue, falling to 0 as it grows
    "price_excess",  # how far the starting rule's price is above the dual price
    "rivals_price_excess",
    "rivals_emptiness",
    "spend_ahead",  # of an even pace through the cycle
    "phase",  # the share of the cycle that has gone
    "extra_members",  # how many more clients than usual a short-term type stands for
)
"""The features that follow the observation. Those that an env lacks stay at 0."""

_OFFER_PROBES = (-0.5, -0.2, -0.05, 0.05, 0.25, 1.0)
"""Moves of a client's offer from the optimum's. They are denser near 0, where it mostly stays."""
_SPARE_SUPPLY = tuple(f"spare_supply_{move:+g}" for move in _OFFER_PROBES)
FIXED = (
    "dual_price",
    "root_dual_price",
    "log_penalty",
    "contract",
    "piece",  # the typical size of one piece of service
    *_SPARE_SUPPLY,  # mean service minus the contract, if this client alone moved its offer
    "present",  # always 1, so that a row of zeros can stand for no client
)
"""The features that depend only on the market and the penalty. They come after `CHANGING`."""
FEATURES = len(CHANGING) + len(FIXED)

_RIVALS = 8  # as many as bid on a keyword in a generated market
_LEAST_PENALTY = 1e-6  # keeps the starting rule's slope above 0
# The starting rule's slope, in units of √penalty / spread, which balances gap against overdraft.
_SLOPE = 0.5
# The queue, in spreads, at which the starting rule's price reaches the dual price.
_MARGIN = 0.5
# The margin grows with this power of the dual price, and so only for prices near 1.
_THRESHOLD_POWER = 8
_LEAST_WEIGHT = 0.01  # a client whose price is 1 still wins page slots that nobody else wants
_BONUS_PROBE_SCALE = 0.2  # about the range of the paper's click rates


class LinearRule(NamedTuple):
    """Prices each client at `slope` x its queue + `place_holder`."""

    slope: np.ndarray
    place_holder: np.ndarray

    def times(self, factors: Any) -> "LinearRule":
        """Return the rule whose prices are these `factors` times as high."""
        return LinearRule(factors * self.slope, factors * self.place_holder)


@dataclass(frozen=True)
class Profile:
    """The fixed facts about each client, and the starting rule that the network corrects.

    The fields' names are the arrays' names in a saved agent.
    """

    prices: np.ndarray
    """The offline optimum's dual prices."""
    spread: np.ndarray
    """About the standard deviation of a cycle's service: the client's unit of queue length."""
    slope: np.ndarray
    """How fast the starting rule's price rises with the queue."""
    place_holder: np.ndarray
    """The starting rule's price for an empty queue."""
    fixed_features: np.ndarray
    """(clients, len(FIXED))."""
    rivals: np.ndarray
    """(clients, 8): the clients that compete most for the same queries."""
    rivalry: np.ndarray
    """(clients, 8): the weight of each of those rivals."""

    def start_prices(self, queues: np.ndarray) -> np.ndarray:
        """Return the starting rule's prices at `queues`."""
        return self.slope * queues + self.place_holder

    def features(self, task: Task, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (batch, clients, FEATURES) inputs, and the starting rule's prices."""
        queues = task.read(observations, "queues")
        prices = self.start_prices(queues)
        # Under underdraft a queue is shortest at minus the credit limit.
        length = np.maximum((queues + task.credit_limits) / self.spread, 0).astype(np.float32)
        emptiness = np.exp(-length)
        price_excess = np.arcsinh(((prices - self.prices) * self._excess_scale).astype(np.float32))

        changing = {
            "log_queue": np.log1p(length),
            "emptiness": emptiness,
            "price_excess": price_excess,
            "rivals_price_excess": price_excess @ self._rival_mean,
            "rivals_emptiness": emptiness @ self._rival_mean,
        }
        if "phase" in task.blocks:
            phase = changing["phase"] = observations[:, task.blocks["phase"]]
            ahead = task.read(observations, "spend") - phase * cycle_budget(task, observations)
            changing["spend_ahead"] = np.arcsinh(ahead / self.spread)
        if task.scenario.short_term:
            extra_members = task.members(observations) - task.scenario.mean_counts
            changing["extra_members"] = np.arcsinh(extra_members)
        features = self._fixed_part[None].repeat(len(observations), axis=0)
        for name, values in changing.items():
            features[..., CHANGING.index(name)] = values
        return features, prices

    @cached_property
    def _excess_scale(self) -> np.ndarray:
        """Makes the rise in price over two spreads of queue count as 1."""
        return 0.5 / (self.slope * self.spread)

    @cached_property
    def _fixed_part(self) -> np.ndarray:
        """(clients, FEATURES), with zeros in the places of the changing features."""
        return np.pad(self.fixed_features, ((0, 0), (len(CHANGING), 0))).astype(np.float32)

    @cached_property
    def _rival_mean(self) -> Any:
        return rival_mean_matrix(self.rivals, self.rivalry)


def build_profile(task: Task, penalty: float, epsilon: float | None = None) -> Profile:
    """Return the profile of the clients of `task`, for a network trained at this `penalty`.

    The penalty is in units of the price scale, as the env's setting is.
    Its starting rule is max-weight at `epsilon`, or without one an untuned place-holder backlog.
    """
    from ads_gym.theory.offline.optimum import optimum_of

    task = believed_task(task)
    market = task.scenario
    dual_prices = np.array(optimum_of(market, task.model).prices)
    clients, contracts = market.num_clients, task.contracts * market.mean_counts
    pieces = typical_pieces(task, market, market.query_rates, dual_prices)
    spread = client_spreads(task, pieces)

    units = PriceLevels(task).units(dual_prices)
    scaled_prices = dual_prices / units
    scaled_penalty = max(penalty, _LEAST_PENALTY) * task.price_scale / units
    if task.rule.keeps_credit:
        rule = _underdraft_rule(task, market)
    elif epsilon is not None:
        rule = LinearRule(slope=np.full(clients, epsilon), place_holder=np.zeros(clients))
    else:
        rule = place_holder_rule(task, scaled_prices, spread, scaled_penalty).times(units)

    fixed = {
        "dual_price": scaled_prices,
        "root_dual_price": np.sqrt(scaled_prices),
        "log_penalty": np.log10(scaled_penalty) + 2,  # 0 at the default
        "contract": np.arcsinh(contracts / spread) - 1,
        "piece": pieces / spread,
        "present": np.ones(clients),
    }
    for name, service in zip(_SPARE_SUPPLY, _probe_service(task, dual_prices, units), strict=True):
        fixed[name] = np.arcsinh((service - contracts) / spread)
    rivals = closest_rivals(task, value_rates(task.model, market), dual_prices, _RIVALS)
    return Profile(
        prices=dual_prices,
        spread=spread,
        slope=rule.slope,
        place_holder=rule.place_holder,
        fixed_features=np.column_stack([fixed[name] for name in FIXED]),
        rivals=rivals.clients,
        rivalry=rivals.weights,
    )


def place_holder_rule(
    task: Task, dual_prices: np.ndarray, spread: np.ndarray, penalty: Any
) -> LinearRule:
    """Return an untuned place-holder rule, whose prices reach `dual_prices` at a short queue.

    It is made for prices of about 1. The `penalty` is one number, or one for each client.
    """
    slope = _SLOPE * np.sqrt(penalty) / spread
    # A client whose dual price is near 1 stops being shown once its queue exceeds the margin.
    # The margin is then a threshold, and the best one grows with log(1 / penalty).
    growth = agent_constants(task.model).threshold_growth
    threshold = growth * np.maximum(-np.log(penalty), 0) * dual_prices**_THRESHOLD_POWER
    return LinearRule(slope, np.maximum(dual_prices - slope * spread * (_MARGIN + threshold), 0))


def _underdraft_rule(task: Task, market: Scenario) -> LinearRule:
    """Max-weight under underdraft, whose weight is proportional to a threshold minus the queue."""
    thresholds = underdraft_thresholds(market)
    longest_range = max((thresholds + task.credit_limits).max(), task.unit)
    slope = np.full(market.num_clients, 1 / longest_range)
    return LinearRule(slope, place_holder=1 - slope * thresholds)


def _probe_service(task: Task, dual_prices: np.ndarray, units: np.ndarray) -> list[np.ndarray]:
    """For each probe, each client's mean service if it alone moved its offer off the optimum's."""
    offers = task.model.offers(dual_prices)
    if task.model.offers_are_bonuses:
        scales = _BONUS_PROBE_SCALE * units
    else:  # only the ratios of weights matter
        offers = scales = np.maximum(offers, _LEAST_WEIGHT)
    matcher = task.matcher()
    return [matcher.served_if(offers, offers + probe * scales) for probe in _OFFER_PROBES]
