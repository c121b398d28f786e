"""The classic AdWords rules, which spread each cycle's spend across the budgets."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ads_gym.agents.base import Agent, OfferAgent, cycle_budget, unspent_budget
from ads_gym.envs.adapter import EnvLike
from ads_gym.errors import InputError
from ads_gym.scenario.derived import first_pairs


class MSVV(OfferAgent):
    """Mehta, Saberi, Vazirani and Vazirani: weight a client by 1 - exp(f - 1).

    Here f is the share of its budget that the client has spent in this cycle.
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
        """Return settings that decide for each query, unless the steps are already `given`."""
        return {} if "steps_per_cycle" in given else {"action_mode": "assignment"}

    def offers(self, observations: np.ndarray) -> np.ndarray:
        """Return the weights, which fall to 0 as a budget is spent."""
        budget = np.maximum(cycle_budget(self.task, observations), self.task.unit)
        unspent_share = np.maximum(unspent_budget(self.task, observations), 0) / budget
        return -np.expm1(-unspent_share)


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
        """Return the setting that lets the agent assign the slots itself."""
        return {"action_mode": "assignment"}

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the client for each slot; the number of clients stands for an empty slot."""
        task = self.task
        unspent_units = np.rint(unspent_budget(task, observations) * task.units_per_money)
        actions = np.empty((len(observations), task.action_size), int)
        for row, keyword in enumerate(task.keywords(observations)):
            actions[row] = self._fill_slots(keyword, unspent_units[row])
        return actions

    def _fill_slots(self, keyword: int, unspent_units: np.ndarray) -> np.ndarray:
        """The assignment for one query. Money is in whole units, so that comparisons are exact."""
        pairs = self.scenario.pairs
        keyword_pairs = slice(self._first_pair[keyword], self._first_pair[keyword + 1])
        bidders = pairs.clients[keyword_pairs]
        # A bid is the click's charge here: what the budget must be able to pay.
        charges = np.rint(pairs.bids[keyword_pairs] * self.task.units_per_money)
        budget_left = unspent_units[bidders]
        unplaced = (charges > 0) & (budget_left >= charges)
        assignment = np.full(self.task.action_size, self.scenario.num_clients)
        for slot in range(len(assignment)):
            eligible = unplaced & (pairs.ctr[keyword_pairs, slot] > 0)
            if eligible.any():
                richest = np.argmax(np.where(eligible, budget_left, -1))
                assignment[slot] = bidders[richest]
                unplaced[richest] = False
        return assignment
