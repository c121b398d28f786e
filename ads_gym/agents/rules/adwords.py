"""The classic AdWords rules, which spread each cycle's spend across the budgets."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ads_gym.agents.base import Agent, OfferAgent, cycle_budget, unspent_budget
from ads_gym.envs.adapter import EnvLike
from ads_gym.errors import InputError
from ads_gym.scenario.derived import first_pairs


class MSVV(OfferAgent):
    """Mehta, Saberi, Vazirani and Vazirani: weight 1 - exp(f - 1), with f the share spent.

    `env` needs more than one step a cycle.
    """

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        self._require_revenue_model()
        if self.task.steps_per_cycle == 1 and self.task.queries_per_step > 1:
            raise InputError(
                "MSVV follows the spend within a cycle, so it needs steps_per_cycle above 1 "
                "or action_mode='assignment'"
            )

    @classmethod
    def env_needs(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        return {} if "steps_per_cycle" in given else {"action_mode": "assignment"}

    def offers(self, observations: np.ndarray) -> np.ndarray:
        budget = np.maximum(cycle_budget(self.task, observations), self.task.unit)
        return -np.expm1(-np.maximum(unspent_budget(self.task, observations), 0) / budget)


class Balance(Agent):
    """Fill each slot in turn with the eligible client that has the most budget left.

    `env` needs `action_mode="assignment"`.
    """

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        self._require_revenue_model()
        if not self.task.assigns:
            raise InputError("Balance ignores bids, so it needs action_mode='assignment'")
        self._first_pair = first_pairs(self.scenario)

    @classmethod
    def env_needs(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"action_mode": "assignment"}

    def act(self, observations: np.ndarray) -> np.ndarray:
        task, pairs = self.task, self.scenario.pairs
        unspent = np.rint(unspent_budget(task, observations) * task.units_per_money)
        actions = np.full((len(observations), task.action_size), self.scenario.num_clients)
        for row, keyword in enumerate(task.keywords(observations)):
            own = slice(self._first_pair[keyword], self._first_pair[keyword + 1])
            clients, bids = pairs.clients[own], np.rint(pairs.bids[own] * task.units_per_money)
            left = unspent[row, clients]
            waiting = (bids > 0) & (left >= bids)
            for slot in range(task.action_size):
                fitting = waiting & (pairs.ctr[own, slot] > 0)
                if fitting.any():
                    richest = np.argmax(np.where(fitting, left, -1))
                    actions[row, slot], waiting[richest] = clients[richest], False
        return actions
