"""The updates of the `recurrent` network: by imitating a teacher, or by TD(λ) on the reward.

Both play a batch of markets for a *window* of some tens of cycles, and then regress the window's
weights on targets, by backpropagation through time. Episodes go on from one window to the next.

A client's weight is 1 minus its price, and its price should be what one more unit of charge costs
in future reward. That is nothing if the unit fits in the cycle's budget. Otherwise it is the
penalty, plus the price of carrying the unit into the next cycle. So the network is its own critic,
as in `td`, and these targets need neither the query rates nor a solver. They also have no last
cycle, so the network learns nothing from where an episode ends.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ads_gym.agents.cold_start import USUAL_PENALTY, Clients
from ads_gym.agents.learned import recurrent
from ads_gym.envs.arguments import build_task
from ads_gym.envs.client_rows import ClientRows
from ads_gym.scenario import Scenario
from ads_gym.sim import records
from ads_gym.sim.simulator import Simulator

WIDTH = 32
MARKETS_IN_A_BATCH, REPLICAS = 16, 2
WINDOW_RANGE = (25, 45)
TD_LAMBDA = 0.8
# Only the ratios of weights matter, so an error counts for more in a weight that is near 0.
WEIGHT_RESOLUTION = 0.15
# A teacher's weights are followed down to here. Below 0 they all mean that the ad is not shown.
LOWEST_IMITATED = -0.3
Parameters = dict[str, torch.Tensor]


@dataclass
class Market:
    """A training market, and for imitation an agent that knows it."""

    scenario: Scenario
    penalty: float = USUAL_PENALTY
    teacher: Any = None

    def __post_init__(self) -> None:
        self.task = build_task("AdAllocation-v0", self.scenario, overdraft_penalty=self.penalty)
        self.rows = ClientRows(self.task, self.scenario.num_clients)


class Constants(NamedTuple):
    """What stays the same for a client throughout an episode."""

    fixed_inputs: Any
    shares: Any
    budgets: Any
    typical_charges: Any
    slope: Any
    penalty: Any
    sees_charges: Any
    unit: Any
    """The amount of money that the network sees as 1."""


class Episodes:
    """Some replicas of one market, and the network's memory of them."""

    def __init__(
        self, market: Market, cycles: float, sees_charges: bool, rng: np.random.Generator
    ) -> None:
        self.market, self.cycles_left = market, cycles
        self.shape = REPLICAS, market.scenario.num_clients
        self.simulator = Simulator(market.task, REPLICAS)
        self.outcome = self.simulator.reset(rng.integers(2**62, size=REPLICAS).tolist())
        first = market.rows.observe(np.zeros(self.shape), 0)
        clients = Clients.of(first, np.zeros((REPLICAS, 1)), sees_charges)
        constants = Constants(
            fixed_inputs=recurrent.fixed_inputs(clients, market.penalty),
            shares=recurrent.market_shares(clients),
            budgets=clients.budgets,
            typical_charges=clients.typical_charges,
            slope=recurrent.base_slope(market.penalty),
            penalty=market.penalty,
            sees_charges=sees_charges,
            unit=market.rows.unit,
        )
        self.constants = Constants(*map(self._by_client, constants))
        rows = math.prod(self.shape)
        self.state = [torch.zeros(rows) for _ in ("queues", "overspend", "cycle")]
        self.state += map(torch.tensor, recurrent.first_memory(rows, WIDTH))

    def _by_client(self, values: Any) -> torch.Tensor:
        """Return the values with one row for each client of each replica."""
        array = np.asarray(values, np.float32)
        array = np.broadcast_to(array, self.shape + array.shape[2:])
        return torch.tensor(array.reshape(-1, *array.shape[2:]))


class Batch:
    """The episodes of several markets, with all their clients along one axis and no padding."""

    def __init__(self, episodes: list[Episodes]) -> None:
        self.episodes = episodes
        by_field = zip(*(each.constants for each in episodes), strict=True)
        self.constants = Constants(*map(torch.cat, by_field))
        self.sizes = [math.prod(each.shape) for each in episodes]
        ends = np.cumsum(self.sizes)
        self._places = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        clients = np.repeat([each.shape[1] for each in episodes], REPLICAS)
        self._replica_of = torch.tensor(np.repeat(np.arange(len(clients)), clients))
        self._averaging = torch.zeros(len(clients), ends[-1])
        self._averaging[self._replica_of, torch.arange(ends[-1])] = self.constants.shares

    def market_term(self, features: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
        return (self._averaging @ features @ matrix).index_select(0, self._replica_of)

    def step(self, weights: np.ndarray) -> torch.Tensor:
        """Play one cycle, and return the queues and the charges."""
        results = []
        for each, place in zip(self.episodes, self._places, strict=True):
            each.outcome = each.simulator.step(weights[place].reshape(each.shape), each.shape)
            results.append(each.outcome.amounts.reshape(-1, place.stop - place.start))
        amounts = np.concatenate(results, axis=1)[[records.QUEUES, records.CHARGED]]
        return torch.tensor(amounts, dtype=torch.float32) / self.constants.unit

    def teachers_weights(self) -> torch.Tensor:
        offers = [each.market.teacher.offers(each.outcome.observations) for each in self.episodes]
        return torch.tensor(np.concatenate(offers, axis=None), dtype=torch.float32)


def window_loss(parameters: Parameters, batch: Batch, cycles: int, imitates: bool) -> torch.Tensor:
    """Play a window with the network's own weights, and return their squared error."""
    states = zip(*(each.state for each in batch.episodes), strict=True)
    queues, overspend, cycle, *rest = map(torch.cat, states)
    known, mask, memory = batch.constants, torch.ones_like(queues), tuple(rest)
    played, taught, overflows = [], [], []
    for _ in range(cycles):
        clients = Clients(
            queues, overspend, known.budgets, known.typical_charges, mask, cycle, known.sees_charges
        )
        weights, memory = recurrent.network_step(
            torch, parameters, clients, known.fixed_inputs, known.slope, memory, batch.market_term
        )
        played.append(weights)
        if imitates:
            taught.append(batch.teachers_weights())
        next_queues, charges = batch.step(weights.detach().numpy())
        # Charges come in whole clicks. This is the share of one more that would be overdraft.
        overflows.append(
            (1 + (queues + charges - known.budgets) / known.typical_charges).clamp(0, 1)
        )
        overspend = (charges - known.budgets).where(known.sees_charges > 0, next_queues - queues)
        queues, cycle = next_queues, cycle + 1
    for index, array in enumerate((queues, overspend, cycle, *memory)):
        for each, part in zip(batch.episodes, array.detach().split(batch.sizes), strict=True):
            each.state[index] = part

    weights = torch.stack(played)
    if imitates:
        errors = weights.clamp(min=LOWEST_IMITATED) - torch.stack(taught).clamp(LOWEST_IMITATED, 1)
        return (known.shares * errors**2).sum()
    prices = 1 - weights
    errors = prices[:-1] - price_targets(prices.detach(), overflows, known.penalty)
    importance = known.shares / (weights[:-1].detach().abs() + WEIGHT_RESOLUTION)
    return (importance * errors**2).sum()


def price_targets(
    prices: torch.Tensor, overflows: list[torch.Tensor], penalty: torch.Tensor
) -> torch.Tensor:
    """Return the λ-return of one more unit of charge, in each cycle but the window's last."""
    targets = [prices[-1]]
    for cycle in reversed(range(len(prices) - 1)):
        carrying = TD_LAMBDA * targets[-1] + (1 - TD_LAMBDA) * prices[cycle + 1]
        targets.append(overflows[cycle] * (penalty + carrying))
    return torch.stack(targets[:0:-1])


def first_parameters(seed: int) -> Parameters:
    """Return an untrained network. Its update gates start with a range of time scales."""
    generator, parameters = torch.Generator().manual_seed(seed), {}
    for name, shape in recurrent.parameter_shapes(WIDTH).items():
        scale = 0.0 if len(shape) == 1 else 0.7 / math.sqrt(shape[0])
        parameters[name] = scale * torch.randn(shape, generator=generator)
    parameters["cell_biases"][:WIDTH] = torch.linspace(-2, 0.5, WIDTH)
    parameters["output_weights"] *= 0.1
    return {name: array.requires_grad_() for name, array in parameters.items()}


def train(
    parameters: Parameters,
    draw_episodes: Callable[[int], Episodes],
    updates: int,
    learning_rate: float,
    imitates: bool,
    rng: np.random.Generator,
) -> None:
    """Update the `parameters` in place. `draw_episodes` fills the given place in the batch."""
    optimiser = torch.optim.Adam(parameters.values(), betas=(0.9, 0.99), fused=True)
    episodes = [draw_episodes(place) for place in range(MARKETS_IN_A_BATCH)]
    for each in episodes:  # so that they do not all end together
        each.cycles_left *= rng.uniform()
    usual_norm = math.inf
    for update in range(updates):
        warmed_up, share_left = min((update + 1) / 20, 1), 1 - update / updates
        optimiser.param_groups[0]["lr"] = learning_rate * warmed_up * share_left
        cycles = int(rng.integers(*WINDOW_RANGE))
        optimiser.zero_grad()
        window_loss(parameters, Batch(episodes), cycles, imitates).backward()
        # One wild market must not undo the others, so a gradient is cut to twice the usual length.
        norm = float(torch.nn.utils.clip_grad_norm_(parameters.values(), 2 * usual_norm))
        usual_norm = 0.95 * usual_norm + 0.05 * min(norm, 2 * usual_norm) if update else norm
        optimiser.step()
        for place, each in enumerate(episodes):
            each.cycles_left -= cycles
            if each.cycles_left <= 0:
                episodes[place] = draw_episodes(place)
