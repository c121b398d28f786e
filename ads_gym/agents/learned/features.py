"""What a learned agent sees of each client, in terms that mean the same in every market.

Saved weights depend on these definitions: a change here is a new agent format version.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ads_gym.agents.base import cycle_budget
from ads_gym.agents.model_constants import agent_constants
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import as_believed
from ads_gym.sim.matcher import Matcher
from ads_gym.sim.task import Task
from ads_gym.theory.bounds.underdraft import underdraft_thresholds

CHANGING = (
    *("log_queue", "emptiness", "pressure", "rivals_pressure", "rivals_emptiness"),
    *("spend_ahead", "phase", "members"),
)
_PRICE_PROBES = (-0.5, -0.2, -0.05, 0.05, 0.25, 1.0)
"""Moves of a client's own offer, closer together near the optimum's, where it mostly is."""
FIXED = (
    *("price", "root_price", "log_penalty", "contract", "lump"),
    *(f"spare_supply_{move:+g}" for move in _PRICE_PROBES),
    "present",  # always 1, so that a row of zeros can stand for no client
)
FEATURES = len(CHANGING) + len(FIXED)

_RIVALS = 8  # as many as bid on a keyword in a generated market
_MOST_CLIENTS_DENSE = 256  # past this a sparse product is quicker
_LEAST_PENALTY = 1e-6  # keeps the starting rule's slope above 0
# The starting rule's slope, in units of √penalty / spread, which balances gap against overdraft;
# and the queue, in spreads, that it leaves for real overdraft to fill.
_SLOPE, _MARGIN = 0.5, 0.5
_NEAR_ONE = 8  # the power of the price with which the rule turns into a threshold
# A client whose price is 1 still wins slots that nobody else wants, and is still a rival.
_LEAST_WEIGHT, _LEAST_EAGERNESS = 0.01, 0.05
_BONUS_STRIDE = 0.2  # about the spread of the paper's click rates


@dataclass(frozen=True)
class Profile:
    """The fixed facts about each client, and the rule that the network corrects.

    That rule prices a client at `slope` x queue + `place_holder`.
    """

    prices: np.ndarray
    spread: np.ndarray
    """About the deviation of one cycle's service: the client's own unit of queue length."""
    slope: np.ndarray
    place_holder: np.ndarray
    fixed_features: np.ndarray
    rivals: np.ndarray
    rivalry: np.ndarray
    """With `rivals`, (clients, 8): who competes most for the same queries, and how much."""

    def start_prices(self, queues: np.ndarray) -> np.ndarray:
        return self.slope * queues + self.place_holder

    def features(self, task: Task, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(batch, clients, FEATURES), and the starting rule's prices."""
        queues = task.read(observations, "queues")
        prices = self.start_prices(queues)
        length = np.maximum((queues + task.credit_limits) / self.spread, 0).astype(np.float32)
        emptiness = np.exp(-length)
        pressure = np.arcsinh(((prices - self.prices) * self._per_step).astype(np.float32))

        changing = {
            "log_queue": np.log1p(length),
            "emptiness": emptiness,
            "pressure": pressure,
            "rivals_pressure": pressure @ self._rival_mean,
            "rivals_emptiness": emptiness @ self._rival_mean,
        }
        if "phase" in task.blocks:
            phase = changing["phase"] = observations[:, task.blocks["phase"]]
            ahead = task.read(observations, "spend") - phase * cycle_budget(task, observations)
            changing["spend_ahead"] = np.arcsinh(ahead / self.spread)
        if task.scenario.short_term:
            changing["members"] = np.arcsinh(task.members(observations) - task.scenario.mean_counts)
        features = self._template[None].repeat(len(observations), axis=0)
        for name, values in changing.items():
            features[..., CHANGING.index(name)] = values
        return features, prices

    @cached_property
    def _per_step(self) -> np.ndarray:
        return 0.5 / (self.slope * self.spread)

    @cached_property
    def _template(self) -> np.ndarray:
        return np.pad(self.fixed_features, ((0, 0), (len(CHANGING), 0))).astype(np.float32)

    @cached_property
    def _rival_mean(self) -> Any:
        return rivalry_matrix(self.rivals, self.rivalry)


def build_profile(task: Task, penalty: float, epsilon: float | None = None) -> Profile:
    """Start from max-weight at `epsilon`, or else from an untuned place-holder backlog."""
    from ads_gym.theory.offline.optimum import optimum_of

    market = as_believed(task.scenario)
    prices = np.array(optimum_of(market, task.model).prices)
    clients, contracts = market.num_clients, task.contracts * market.mean_counts
    stakes, lump, spread = service_sizes(task, market)

    penalty = max(penalty, _LEAST_PENALTY)
    if task.impressions:
        settled, strides = prices, np.full(clients, _BONUS_STRIDE)
    else:
        settled = strides = np.maximum(1 - prices, _LEAST_WEIGHT)
    if task.rule.keeps_credit:
        thresholds = underdraft_thresholds(market)
        slope = np.full(clients, 1 / max((thresholds + task.credit_limits).max(), task.unit))
        place_holder = 1 - slope * thresholds
    elif epsilon is not None:
        slope, place_holder = np.full(clients, epsilon), np.zeros(clients)
    else:
        slope, place_holder = starting_rule(task, prices, spread, penalty)

    spare = _supply_curves(task.matcher(market), settled, strides) - contracts[:, None]
    fixed = {
        "price": prices,
        "root_price": np.sqrt(prices),
        "log_penalty": np.full(clients, np.log10(penalty) + 2),  # 0 at the default
        "contract": np.arcsinh(contracts / spread) - 1,
        "lump": lump / spread,
        **dict(zip(FIXED[5:], np.arcsinh(spare.T / spread), strict=False)),
        "present": np.ones(clients),
    }
    fixed_features = np.column_stack([fixed[name] for name in FIXED])
    rivals, rivalry = closest_rivals(task, stakes, prices)
    return Profile(prices, spread, slope, place_holder, fixed_features, rivals, rivalry)


def service_sizes(task: Task, market: Scenario) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What each pair could earn in a time slot; each client's usual lump, and its spread."""
    pairs, clients = market.pairs, market.num_clients
    charge = task.model.click_values(market)
    stakes = market.query_rates[pairs.keywords] * pairs.ctr.max(axis=1) * charge
    total = np.bincount(pairs.clients, stakes, clients)
    lump = np.bincount(pairs.clients, stakes * charge, clients) / np.maximum(total, 1e-300)
    lump = np.where(lump > 0, lump, task.unit)
    return stakes, lump, np.sqrt(lump * (task.contracts * market.mean_counts + lump / 4))


def starting_rule(
    task: Task, prices: np.ndarray, spread: np.ndarray, penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the backlog of an untuned place-holder rule around the dual `prices`."""
    slope = _SLOPE * np.sqrt(penalty) / spread
    threshold = (
        agent_constants(task.model).threshold_growth * max(-np.log(penalty), 0) * prices**_NEAR_ONE
    )
    return slope, np.maximum(prices - slope * spread * (_MARGIN + threshold), 0)


def _supply_curves(matcher: Matcher, settled: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """What each client would be served if it alone moved its offer off the optimum's."""
    moves = (settled + probe * strides for probe in _PRICE_PROBES)
    return np.column_stack([matcher.served_if(settled, moved) for moved in moves])


def closest_rivals(
    task: Task,
    stakes: np.ndarray,
    prices: np.ndarray,
    count: int = _RIVALS,
    most_bidders: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """`Profile.rivals` and `rivalry`, from among the `most_bidders` keenest on each keyword."""
    from scipy import sparse

    keywords, bidders = task.scenario.pairs.keywords, task.scenario.pairs.clients
    clients = len(prices)
    if not task.impressions:
        stakes = stakes * np.maximum(1 - prices, _LEAST_EAGERNESS)[bidders]
    shape = int(keywords.max(initial=0)) + 1, clients
    shares = stakes / np.maximum(np.bincount(keywords, stakes)[keywords], 1e-300)
    keen = np.ones(len(shares), bool)
    if most_bidders:
        ranks = np.argsort(np.lexsort((-shares, keywords))) - np.searchsorted(keywords, keywords)
        keen = ranks < most_bidders
    own = sparse.csr_array((stakes, (keywords, bidders)), shape)
    theirs = sparse.csr_array((shares[keen], (keywords[keen], bidders[keen])), shape)
    overlap = (own.T @ theirs).tocsr()
    rivals, rivalry = np.zeros((clients, count), np.int64), np.zeros((clients, count))
    for client in range(clients):
        row = slice(overlap.indptr[client], overlap.indptr[client + 1])
        others = overlap.indices[row]
        amounts = overlap.data[row] * (others != client)
        top = np.lexsort((others, -amounts))[:count]
        rivals[client, : len(top)] = others[top]
        rivalry[client, : len(top)] = amounts[top] / (amounts[top].sum() or 1)
    return rivals, rivalry


def rivalry_matrix(rivals: np.ndarray, rivalry: np.ndarray) -> Any:
    """A row with a figure for each client, times this, is each client's mean over its rivals."""
    from scipy import sparse

    clients = len(rivals)
    places = rivals.ravel(), np.repeat(np.arange(clients), rivals.shape[1])
    matrix = sparse.csr_array((rivalry.ravel(), places), (clients, clients), np.float32)
    return matrix.toarray() if clients <= _MOST_CLIENTS_DENSE else matrix
