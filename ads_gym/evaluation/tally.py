"""Adding up one batch of episodes, cycle by cycle."""

from typing import Any

import numpy as np

from ads_gym.sim.task import Task

MEASURES = ("reward", "earned", "clicks", "overdraft", "over_service", "under_service")


class Tally:
    """`cycles[k]` is (measures, episodes) for cycle k; NaN once an episode is over."""

    def __init__(self, task: Task, batch: int) -> None:
        self._task, self._steps = task, 0
        self._used_key, self._contract_key = (
            ("impressions", "requirement") if task.impressions else ("charged", "budget")
        )
        self._ones = np.ones(task.scenario.num_clients)
        self._total = (task.contracts @ task.scenario.mean_counts) or 1.0
        self._row = np.zeros((len(MEASURES), batch))
        self._used = np.zeros((batch, task.scenario.num_clients))
        self.cycles: list[np.ndarray] = []
        self.contracts = np.zeros_like(self._used)
        """The sum of each episode's budget or requirement draws."""

    def add(self, rewards: Any, info: dict[str, Any], running: np.ndarray) -> None:
        reward, earned, clicks, overdraft, over, under = self._row
        # A product with ones sums short rows several times faster than `sum` does.
        clicked = info["clicks"] @ self._ones
        reward += rewards
        clicks += clicked
        earned += (
            clicked - info["unhappiness"] if self._task.impressions else info["billed"] @ self._ones
        )
        self._used += info[self._used_key]
        self._steps += 1
        if self._steps % self._task.steps_per_cycle:
            return
        contract = info[self._contract_key]
        excess = self._used - contract
        overdraft += info["cost"]
        over += np.maximum(excess, 0) @ self._ones / self._total
        under += np.maximum(-excess, 0) @ self._ones / self._total
        self.contracts += contract * running[:, None]
        self.cycles.append(np.where(running, self._row, np.nan))
        self._row.fill(0)
        self._used.fill(0)
