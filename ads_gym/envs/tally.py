"""The books of one episode in each replica, kept inside the env, where no wrapper reaches them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ads_gym.sim.task import Task

MEASURES = ("reward", "earned", "clicks", "overdraft", "over_service", "under_service")
_MOST_TIMES = 96  # within a cycle: every quarter of an hour of a day


class ClientTally:
    """Sums for each client, over the cycles after `warmup` of the first `wanted` replicas."""

    def __init__(self, task: Task, replicas: int, warmup: int, wanted: int) -> None:
        market, steps = task.scenario, task.steps_per_cycle
        self.names, self.is_hard = market.client_names, task.rule.caps_spend
        self.warmup, self._wanted = warmup, np.arange(replicas) < wanted
        marks = np.unique(np.ceil(np.arange(1, _MOST_TIMES + 1) * steps / _MOST_TIMES))
        self._mark_of, self.times = {int(step): i for i, step in enumerate(marks)}, marks / steps
        self.cycles, self.spend = np.zeros(replicas), np.zeros((replicas, market.num_clients))
        self.contracts, self.over = np.zeros((2, market.num_clients))
        self.spend_by_then, self.broke_by_then = np.zeros((2, len(marks), market.num_clients))
        self._cheapest = np.full(market.num_clients, np.inf)
        if self.is_hard:
            paid = market.pairs.bids > 0
            np.minimum.at(self._cheapest, market.pairs.clients[paid], market.pairs.bids[paid])
        # Amounts are floats here, so each comparison is given half a unit.
        self._slack, self._cheapest = task.unit / 2, np.nan_to_num(self._cheapest, posinf=0)

    def add(self, step: int, used: np.ndarray, contract: np.ndarray, running: np.ndarray) -> None:
        """`step` counts from 1 within the cycle, and `used` is the cycle's service so far."""
        if (mark := self._mark_of.get(step)) is None:
            return
        counted, left = (running & self._wanted).astype(float), contract - used
        self.spend_by_then[mark] += counted @ used
        if self.is_hard:
            self.broke_by_then[mark] += counted @ (left < self._cheapest - self._slack)
        if mark == len(self.times) - 1:
            self.cycles += counted
            self.spend += used * counted[:, None]
            self.contracts += counted @ np.atleast_2d(contract)
            self.over += counted @ (left < -self._slack)


class Tally:
    """`cycles[k]` is (measures, replicas) for cycle k; NaN once a replica's episode is over."""

    def __init__(self, task: Task, replicas: int, clients: ClientTally | None) -> None:
        self._task, self.steps, self.clients = task, 0, clients
        self.traffic_states: np.ndarray | None = None
        """Where traffic moves, its hidden state in each cycle and replica."""
        self._ones = np.ones(task.scenario.num_clients)
        self._total = (task.contracts @ task.scenario.mean_counts) or 1.0
        self._row = np.zeros((len(MEASURES), replicas))
        self._used = np.zeros((replicas, task.scenario.num_clients))
        self.running = np.ones(replicas, bool)
        self.seeds: list[int | None] = []
        self.head_start = False
        self.cycles: list[np.ndarray] = []
        self.contracts = np.zeros_like(self._used)
        """The sum of each episode's budget or requirement draws."""

    def reset(self, seeds: Sequence[int | None], chosen: Any, queues: Any) -> None:
        """A reset before the first step begins the episodes, and a later one ends them."""
        if self.steps:
            self.running[chosen] = False
        else:
            self.seeds, self.head_start = list(seeds), bool(np.any(queues))

    def add(self, rewards: Any, info: dict[str, Any]) -> None:
        if not self.running.any():
            return
        reward, earned, clicks, overdraft, over, under = self._row
        model = self._task.model
        reward += rewards
        # A product with ones sums short rows several times faster than `sum` does.
        clicks += info["clicks"] @ self._ones
        earned += info[model.earned] @ self._ones - info.get("unhappiness", 0)
        self._used += info[model.service]
        contract, phase = info[model.contract], self.steps % self._task.steps_per_cycle + 1
        self.steps += 1
        if self.clients and len(self.cycles) >= self.clients.warmup:
            self.clients.add(phase, self._used, contract, self.running)
        if phase < self._task.steps_per_cycle:
            return
        excess = self._used - contract
        overdraft += info["cost"]
        over += np.maximum(excess, 0) @ self._ones / self._total
        under += np.maximum(-excess, 0) @ self._ones / self._total
        self.contracts += contract * self.running[:, None]
        self.cycles.append(np.where(self.running, self._row, np.nan))
        self.running &= self.steps < self._task.episode_steps
        self._row.fill(0)
        self._used.fill(0)

    def table(self, cycles: int) -> np.ndarray:
        """`self.cycles`, padded to this many."""
        return np.array(self.cycles + [self._row * np.nan] * (cycles - len(self.cycles)))
