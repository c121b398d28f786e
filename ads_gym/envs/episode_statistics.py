"""Episode statistics for scoring. The env keeps them itself, where no wrapper can alter them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ads_gym.sim.task import Task

MEASURES = (
    *("reward", "earned", "clicks", "overdraft", "over_service", "under_service"),
    *("carried_over", "control_variate"),
)
"""What is summed over each cycle.

"carried_over" is the fall in the value of the queues. "control_variate" is not centred yet.
"""
_MOST_TIMES = 96  # within a cycle: every quarter of an hour of a day


class ScoreWeights(NamedTuple):
    """What a unit of each quantity is worth. The last three are for the control variate."""

    queues: np.ndarray
    """A unit of each client's queue."""
    credit: np.ndarray
    """A unit of each client's kept budget, which is a queue below 0."""
    keywords: np.ndarray | None = None
    """A query for each keyword."""
    clicks: np.ndarray | None = None
    """A click on each pair's ad, beyond the clicks that were to be expected."""
    contracts: np.ndarray | None = None
    """A unit of each client's budget or requirement draw."""

    @property
    def has_control_variate(self) -> bool:
        return self.keywords is not None


class StatisticsRequest(NamedTuple):
    """What scoring asks an env to record."""

    warmup: int
    weights: ScoreWeights | None = None
    by_client: bool = False


class ClientStatistics:
    """Sums for each client, over the cycles after `warmup` of the first `wanted` replicas."""

    def __init__(self, task: Task, replicas: int, warmup: int, wanted: int) -> None:
        market, steps = task.scenario, task.steps_per_cycle
        self.names, self.is_hard = market.client_names, task.rule.caps_spend
        self.warmup, self._wanted = warmup, np.arange(replicas) < wanted
        noted_steps = np.unique(np.ceil(np.arange(1, _MOST_TIMES + 1) * steps / _MOST_TIMES))
        self._row_of_step = {int(step): row for row, step in enumerate(noted_steps)}
        self.times = noted_steps / steps
        """The shares of a cycle at which the spend so far is noted."""
        self.cycles, self.spend = np.zeros(replicas), np.zeros((replicas, market.num_clients))
        self.contracts, self.cycles_over = np.zeros((2, market.num_clients))
        by_time = np.zeros((2, len(noted_steps), market.num_clients))
        self.spend_by_then, self.ran_out_by_then = by_time
        cheapest = np.full(market.num_clients, np.inf)
        if self.is_hard:
            paid = market.pairs.bids > 0
            np.minimum.at(cheapest, market.pairs.clients[paid], market.pairs.bids[paid])
        self._cheapest_click = np.nan_to_num(cheapest, posinf=0)
        self._slack = task.unit / 2  # amounts are floats here, so comparisons need some room

    def add(self, step: int, used: np.ndarray, contract: np.ndarray, running: np.ndarray) -> None:
        """`step` counts from 1 within the cycle, and `used` is the cycle's service so far."""
        if (row := self._row_of_step.get(step)) is None:
            return
        counted, left = (running & self._wanted).astype(float), contract - used
        self.spend_by_then[row] += counted @ used
        if self.is_hard:
            self.ran_out_by_then[row] += counted @ (left < self._cheapest_click - self._slack)
        if row == len(self.times) - 1:
            self.cycles += counted
            self.spend += used * counted[:, None]
            self.contracts += counted @ np.atleast_2d(contract)
            self.cycles_over += counted @ (left < -self._slack)


class EpisodeStatistics:
    """`cycles[k]` is (measures, replicas) for cycle k; NaN once a replica's episode is over."""

    def __init__(self, task: Task, replicas: int, request: StatisticsRequest, wanted: int) -> None:
        self._task, self._weights, self.steps = task, request.weights, 0
        self.clients = None
        if request.by_client:
            self.clients = ClientStatistics(task, replicas, request.warmup, wanted)
        self.hidden_traffic: tuple[np.ndarray, np.ndarray] | None = None
        """Where traffic moves, its state and its level in each cycle and replica."""
        self._ones = np.ones(task.scenario.num_clients)
        self._total_contracts = (task.contracts @ task.scenario.mean_counts) or 1.0
        self._this_cycle = np.zeros((len(MEASURES), replicas))
        self._used = np.zeros((replicas, task.scenario.num_clients))
        self._queues_value: Any = 0.0
        self.running = np.ones(replicas, bool)
        self.seeds: list[int | None] = []
        self.began_with_queues = False
        """Whether an episode began with queues that were not empty."""
        self.cycles: list[np.ndarray] = []
        self.contracts = np.zeros_like(self._used)
        """The sum of each episode's budget or requirement draws."""

    def reset(self, seeds: Sequence[int | None], chosen: Any, queues: Any) -> None:
        """A reset before the first step begins the episodes, and a later one ends them."""
        if self.steps:
            self.running[chosen] = False
            return
        self.seeds, self.began_with_queues = list(seeds), bool(np.any(queues))
        self._queues_value = self._value_of(np.asarray(queues)) if self.began_with_queues else 0.0

    def add(self, rewards: Any, info: dict[str, Any], raw_variate: np.ndarray | None) -> None:
        """Record one step of every replica."""
        if not self.running.any():
            return
        reward, earned, clicks, overdraft, over, under, carried_over, variate = self._this_cycle
        model = self._task.model
        reward += rewards
        # A product with ones sums short rows several times faster than `sum` does.
        clicks += info["clicks"] @ self._ones
        earned += info[model.earned] @ self._ones - info.get("unhappiness", 0)
        if model.bills_value:  # value that waits to be billed is part of the queues' value
            carried_over += (info[model.earned] - info["value"]) @ self._ones
        if raw_variate is not None:
            variate += raw_variate
        self._used += info[model.service]
        contract, phase = info[model.contract], self.steps % self._task.steps_per_cycle + 1
        self.steps += 1
        if self.clients and len(self.cycles) >= self.clients.warmup:
            self.clients.add(phase, self._used, contract, self.running)
        if phase < self._task.steps_per_cycle:
            return

        excess = self._used - contract
        overdraft += info["cost"]
        over += np.maximum(excess, 0) @ self._ones / self._total_contracts
        under += np.maximum(-excess, 0) @ self._ones / self._total_contracts
        before, self._queues_value = self._queues_value, self._value_of(info["queues"])
        carried_over += before - self._queues_value
        if self._weights and self._weights.contracts is not None:
            variate += contract @ self._weights.contracts
        self.contracts += contract * self.running[:, None]
        self.cycles.append(np.where(self.running, self._this_cycle, np.nan))
        self.running &= self.steps < self._task.episode_steps
        self._this_cycle.fill(0)
        self._used.fill(0)

    def table(self, cycles: int) -> np.ndarray:
        """`self.cycles` as one array, padded with NaN to this many."""
        return np.array(self.cycles + [self._this_cycle * np.nan] * (cycles - len(self.cycles)))

    def _value_of(self, queues: np.ndarray) -> Any:
        if self._weights is None:
            return 0.0
        if not self._task.rule.keeps_credit:
            return queues @ self._weights.queues
        overdraft = np.maximum(queues, 0)
        return overdraft @ self._weights.queues + (overdraft - queues) @ self._weights.credit
