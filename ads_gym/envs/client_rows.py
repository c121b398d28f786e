"""The cold-start observation: one row for each client, independent of the query rates."""

from typing import Any

import numpy as np
from gymnasium import spaces

from ads_gym._checks import brief, first_entry
from ads_gym.errors import InputError
from ads_gym.scenario.derived import as_believed
from ads_gym.sim.observing import OBSERVATION_LIMIT
from ads_gym.sim.task import Task

QUEUE, LAST_CHARGES, BUDGET, TYPICAL_CHARGE, MASK = COLUMNS = range(5)
"""The columns of a client's row. Amounts are in units of the market's mean budget."""
DEFAULT_MAX_CLIENTS = 40
"""The most clients that `generate_training_scenario` draws."""


def row_spaces(max_clients: int) -> tuple[spaces.Box, spaces.Box]:
    """Return the observation space and the action space of one replica."""
    high = np.full((max_clients, len(COLUMNS)), OBSERVATION_LIMIT, np.float32)
    high[:, MASK] = 1
    return (
        spaces.Box(np.zeros_like(high), high, dtype=np.float32),
        spaces.Box(-1, 1, (max_clients,), np.float32),
    )


def checked_actions(actions: Any, space: spaces.Space) -> np.ndarray:
    """Return the actions as an array, if they are finite and have the shape of this `space`."""
    try:
        given = np.asarray(actions).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"action must be an array of numbers, got {brief(actions)}") from None
    if given.shape != space.shape:
        raise InputError(
            f"action must have shape {space.shape}, with a weight for every row, got {given.shape}"
        )
    if not np.isfinite(given).all():
        place, value = first_entry("action", given, ~np.isfinite(given))
        raise InputError(f"{place} must be finite, got {value}")
    return given


class ClientRows:
    """Writes the observations of one market, padded with rows of zeros to `max_clients`."""

    def __init__(self, task: Task, max_clients: int) -> None:
        market = task.scenario
        if market.num_clients > max_clients:
            raise InputError(
                f"market {market.name!r} has {market.num_clients} clients, and the observation has "
                f"rows for {max_clients}; make the env with max_clients={market.num_clients} or "
                "more"
            )
        budgets = task.contracts * market.mean_counts
        self.num_clients = market.num_clients
        self.unit = float(budgets.mean()) or task.scale
        """The amount of money that is observed as 1."""
        self.reward_unit = self.unit * self.num_clients
        """The amount of money that is a reward of 1: the total budget of a cycle."""
        self._first = np.zeros((max_clients, len(COLUMNS)), np.float32)
        present = self._first[: self.num_clients]
        present[:, BUDGET] = self._scaled(budgets)
        present[:, TYPICAL_CHARGE] = self._scaled(_typical_charges(task))
        present[:, MASK] = 1

    def observe(self, queues: np.ndarray, charges: Any) -> np.ndarray:
        """Return the rows for `queues` and the last cycle's `charges`, with any leading axes."""
        rows = np.empty(queues.shape[:-1] + self._first.shape, np.float32)
        rows[...] = self._first
        rows[..., : self.num_clients, QUEUE] = self._scaled(queues)
        rows[..., : self.num_clients, LAST_CHARGES] = self._scaled(charges)
        return rows

    def _scaled(self, amounts: Any) -> np.ndarray:
        return np.minimum(amounts / self.unit, OBSERVATION_LIMIT)


def _typical_charges(task: Task) -> np.ndarray:
    """Each client's mean bid, weighted by the revenue of one query for the bid's keyword.

    Every keyword counts as equally busy, so that the query rates play no part.
    """
    pairs, clients = as_believed(task.scenario).pairs, task.scenario.num_clients
    revenues = pairs.ctr.max(axis=1) * pairs.bids
    totals = np.bincount(pairs.clients, revenues, clients)
    weighted_bids = np.bincount(pairs.clients, revenues * pairs.bids, clients)
    return np.divide(
        weighted_bids, totals, out=np.full(clients, float(task.unit)), where=totals > 0
    )
