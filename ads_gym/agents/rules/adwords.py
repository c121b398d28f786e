"""The classic AdWords rules, which spread each cycle's spend across the budgets."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ads_gym.agents.base import Agent, OfferAgent, cycle_budget, unspent_budget
from ads_gym.envs.interface import EnvLike
from ads_gym.errors import InputError
from ads_gym.scenario.derived import first_pairs
from ads_gym.theory.valuation import Valuation


class MSVV(OfferAgent):
    """The AdWords algorithm of Mehta, Saberi, Vazirani and Vazirani.

    A client's weight is `1 - exp(f - 1)`, where f is the fraction of its budget that it has spent
    in this cycle. In `AdValue-v0` the price is Zhou, Chakrabarty and Lukose's generalisation,
    `L (U / L)^f exp(f - 1)`. Here L and U are the lowest and highest value per unit of charge among
    the client's clicks.

    Args:
        env: The environment to act in. It must have budgets, and either `steps_per_cycle` above 1
            or `action_mode="assignment"`.
    """

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        self._require_budgets()
        if self.task.steps_per_cycle == 1 and self.task.queries_per_step > 1:
            raise InputError(
                "MSVV follows the spend within a cycle, so it needs steps_per_cycle above 1 "
                "or action_mode='assignment'"
            )
        valuation = Valuation(self.scenario, self.task.model)
        self._most_worth = valuation.stopping_prices
        self._least_worth = self._most_worth.copy()
        worth = valuation.break_even_prices
        np.minimum.at(self._least_worth, self.scenario.pairs.clients[worth > 0], worth[worth > 0])

    @classmethod
    def env_needs(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return `action_mode="assignment"`, unless `given` sets `steps_per_cycle`."""
        return {} if "steps_per_cycle" in given else {"action_mode": "assignment"}

    def offers(self, observations: np.ndarray) -> np.ndarray:
        """Return the offers for a batch of `observations`. They fall as each budget is spent."""
        budget = np.maximum(cycle_budget(self.task, observations), self.task.unit)
        unspent_share = np.maximum(unspent_budget(self.task, observations), 0) / budget
        if not self.task.model.bills_value:
            return -np.expm1(-unspent_share)
        first_share = self._least_worth / (math.e * self._most_worth)
        return self.task.model.offers(self._most_worth * first_share**unspent_share)


class Balance(Agent):
    """The Balance algorithm for the AdWords problem, which ranks clients by unspent budget.

    It fills each page slot in turn with the eligible client that has the most budget left.

    Args:
        env: The environment to act in. It must have budgets and `action_mode="assignment"`.
    """

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        self._require_budgets()
        if not self.task.assigns:
            raise InputError("Balance ignores bids, so it needs action_mode='assignment'")
        self._first_pair = first_pairs(self.scenario)
        self._charges = np.rint(self.scenario.pairs.bids * self.task.units_per_money)
        model = self.task.model
        values = self._charges if model.value_is_charge else model.click_values(self.scenario)
        self._has_value = values > 0

    @classmethod
    def env_needs(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return `action_mode="assignment"`, whatever is `given`."""
        return {"action_mode": "assignment"}

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the client for each page slot, for a batch of `observations`.

        An index equal to the number of clients leaves the page slot empty.
        """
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
        budget_left = unspent_units[bidders]
        unplaced = self._has_value[keyword_pairs] & (budget_left >= self._charges[keyword_pairs])
        assignment = np.full(self.task.action_size, self.scenario.num_clients)
        for slot in range(len(assignment)):
            eligible = unplaced & (pairs.ctr[keyword_pairs, slot] > 0)
            if eligible.any():
                richest = np.argmax(np.where(eligible, budget_left, -1))
                assignment[slot] = bidders[richest]
                unplaced[richest] = False
        return assignment
