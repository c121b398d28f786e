"""Agents that observe one row of features for each client, and so work in any market.

A `ClientPolicy` reads the observations of `ads_gym/cold-start-v0`. `ClientPolicyAgent` lets the
same policy act in `AdAllocation-v0`.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ads_gym._checks import brief, first_entry
from ads_gym.agents.base import opening_queues
from ads_gym.agents.memory import Memory, MemoryAgent
from ads_gym.envs import client_rows
from ads_gym.envs.client_rows import ClientRows
from ads_gym.envs.interface import EnvLike
from ads_gym.errors import InputError
from ads_gym.sim.model import REVENUE

USUAL_PENALTY = 0.01
"""The overdraft penalty of the cold-start problem."""
_SMALLEST_AMOUNT = 1e-12  # stands in for the zeros of a padding row, so that nothing divides by 0


class Clients(NamedTuple):
    """What a policy knows as a cycle begins. Arrays are (batch, clients), in any unit of money."""

    queues: Any
    overspend: Any
    """The last cycle's charges minus its budget; 0 in an episode's first cycle."""
    budgets: Any
    typical_charges: Any
    mask: Any
    """1 for a client, and 0 for padding."""
    cycle: Any
    """(batch, 1): the number of cycles that the episode has had."""
    sees_charges: Any
    """If false, `overspend` is only the change in the queue, which hides any unused budget."""

    @classmethod
    def of(cls, rows: np.ndarray, cycle: np.ndarray, sees_charges: bool = True) -> "Clients":
        """Return the content of a batch of cold-start observations."""
        columns = np.moveaxis(rows.astype(np.float64), -1, 0)
        budgets = columns[client_rows.BUDGET]
        return cls(
            queues=columns[client_rows.QUEUE],
            overspend=(columns[client_rows.LAST_CHARGES] - budgets) * (cycle > 0),
            budgets=budgets,
            typical_charges=np.maximum(columns[client_rows.TYPICAL_CHARGE], _SMALLEST_AMOUNT),
            mask=columns[client_rows.MASK],
            cycle=cycle,
            sees_charges=sees_charges,
        )

    def spreads(self, swing: Any) -> Any:
        """Return each client's spread, as `agents.spread.client_spreads` defines it."""
        noise = self.typical_charges * (self.budgets + self.typical_charges / 4)
        return (noise + (swing * self.budgets) ** 2) ** 0.5


class ClientPolicy(ABC):
    """A policy for `ads_gym/cold-start-v0`, with Stable-Baselines3's `predict`.

    It treats every client alike, so it takes observations with any number of rows.
    """

    knows_rates = False
    stationary = False

    @abstractmethod
    def first_memory(self, clients: int) -> Memory:
        """Return the memory of one replica with this many rows, as its episode begins."""

    @abstractmethod
    def decide(self, clients: Clients, memory: Memory) -> tuple[np.ndarray, Memory]:
        """Return the (batch, clients) weights, at most 1, and the memory for the next cycle."""

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Return the weights for one cycle.

        Args:
            observation: One observation of the cold-start environment, or a batch of them.
            state: The state from the previous call, or None at the start. It is not modified.
            episode_start: A mask of the replicas whose episode has just begun.
            deterministic: Ignored. It is accepted for compatibility with Stable-Baselines3.

        Returns:
            The action or batch of actions, and the `state` to pass to the next call.
        """
        rows = _checked_batch(observation)
        first = (np.zeros(1), *self.first_memory(rows.shape[1]))
        if state is None:
            state = tuple(np.repeat([array], len(rows), axis=0) for array in first)
        elif episode_start is not None and np.any(episode_start):
            state = tuple(np.copy(array) for array in state)
            for array, fresh in zip(state, first, strict=True):
                array[np.asarray(episode_start, bool).reshape(len(array))] = fresh
        clients = Clients.of(rows, cycle=state[0])
        weights, memory = self.decide(clients, state[1:])
        actions = (weights.clip(-1, 1) * clients.mask).astype(np.float32)
        return actions if np.ndim(observation) == 3 else actions[0], (state[0] + 1, *memory)


class ClientPolicyAgent(MemoryAgent):
    """A `ClientPolicy` in `AdAllocation-v0`, for any number of clients and any episode length.

    That env shows the queues and not the charges, so the policy is given the change in each queue.
    It chooses the weights as a cycle begins, and they hold until the cycle ends.
    """

    def __init__(self, env: EnvLike, policy: ClientPolicy) -> None:
        super().__init__(env)
        task, self.policy = self.task, policy
        name = type(policy).__name__.removesuffix("Policy")
        if task.model.env_id != REVENUE.env_id:
            raise InputError(f"{name} needs AdAllocation-v0, got {task.model.env_id}")
        if not task.rule.is_plain_overdraft:
            raise InputError(f"{name} needs budget_rule='overdraft', got {task.budget_rule!r}")
        self._rows = ClientRows(task, self.scenario.num_clients)

    def first_memory(self) -> Memory:
        """Return the count of cycles, the last queues and weights, and the policy's own memory."""
        clients = self.scenario.num_clients
        return np.zeros(1), np.zeros(clients), np.zeros(clients), *self.policy.first_memory(clients)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Consult the policy where a cycle begins, and return the weights."""
        cycle, last_queues, last_weights, *own = memory
        begins = self.step_in_cycle(observations) == 0
        if begins.any():
            queues = opening_queues(self.task, observations)
            clients = Clients.of(self._rows.observe(queues, 0), cycle, sees_charges=False)
            overspend = (queues - last_queues) / self._rows.unit * (cycle > 0)
            weights, later = self.policy.decide(clients._replace(overspend=overspend), tuple(own))
            for array, new in zip(memory, (cycle + 1, queues, weights, *later), strict=True):
                array[begins] = new[begins]
        return last_weights.copy()


def _checked_batch(observation: Any) -> np.ndarray:
    rows, columns = np.asarray(observation), len(client_rows.COLUMNS)
    if rows.ndim not in (2, 3) or rows.shape[-1] != columns or rows.dtype.kind not in "fiu":
        raise InputError(
            f"observation must have a row of {columns} numbers for each client, or be a batch of "
            f"such, got shape {rows.shape}: {brief(observation)}"
        )
    if (wrong := ~np.isfinite(rows) | (rows < 0)).any():
        place, value = first_entry("observation", rows, wrong)
        raise InputError(f"{place} must be finite and at least 0, got {value}")
    return rows if rows.ndim == 3 else rows[None]
