"""One client's queue as a Markov decision process, with one decision a cycle."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from ads_gym.errors import TooLargeError
from ads_gym.theory.laws import Grid, Law

MOST_TRANSITIONS = 20_000_000
_MOST_DENSE_STATES = 5000
_MOST_IMPROVEMENTS = 200


class Solution(NamedTuple):
    policy: np.ndarray
    """The action at each queue up to the cut."""
    law: np.ndarray
    """The policy's stationary law, to ordinary precision."""
    least_cost: float
    """A lower bound on the mean cost of every policy, with no cut at all."""


@dataclass(frozen=True)
class ClientModel:
    """Queues from 0 to `cut`, in grid steps; a longer queue is treated as `cut`.

    The tables go on for one budget past the cut. Beyond that nothing changes but the overdraft,
    which only grows, so a bound that is checked on the tables holds for queues of any length.
    """

    cut: int
    transitions: sparse.csr_array
    """(actions x queues, cut + 1)."""
    unused: np.ndarray
    overdraft: np.ndarray
    """With `unused`, (actions, queues): means at the cycle's end, in money."""

    @classmethod
    def build(cls, grid: Grid, client: int, charges: list[Law], cut: int) -> "ClientModel":
        require_affordable(transition_count(grid, client, charges, cut))
        budget = grid.budgets[client]
        queues = np.arange(cut + budget.values.max() + 1)[:, None]
        transitions, unused, overdraft = [], [], []
        for charge in charges:
            change = charge.plus(Law(-budget.values, budget.chances))
            balance = queues + change.values
            unused.append(np.maximum(-balance, 0) @ change.chances)
            overdraft.append(np.maximum(balance, 0) @ change.chances)
            rows, chances = np.broadcast_arrays(queues, change.chances)
            entries = chances.ravel(), (rows.ravel(), balance.clip(0, cut).ravel())
            transitions.append(sparse.csr_array(entries, (len(queues), cut + 1)))
        stacked, money = sparse.vstack(transitions, format="csr"), grid.money[client]
        return cls(cut, stacked, money * np.array(unused), money * np.array(overdraft))

    def chain(self, policy: np.ndarray) -> sparse.csr_array:
        return self.transitions[policy * self.unused.shape[1] + np.arange(self.cut + 1)]

    def solve(self, costs: np.ndarray, policy: np.ndarray | None = None) -> Solution:
        """Policy iteration on (actions, queues) `costs`, from `policy` or from action 0.

        The changes in a bounded function of the queue average to 0. So with the changes in the
        values added, costs keep their mean under any policy, and that mean is at least the
        smallest of them. Poor values, or a short cut, only weaken this bound.
        """
        states = np.arange(self.cut + 1)
        policy = np.zeros(len(states), int) if policy is None else policy
        for round_left in range(_MOST_IMPROVEMENTS, -1, -1):
            values, law = _values_and_law(self.chain(policy), costs[policy, states])
            now = values[np.minimum(np.arange(costs.shape[1]), self.cut)]
            totals = costs + ((self.transitions @ values).reshape(costs.shape) - now)
            best = totals[:, states].argmin(axis=0)
            saving = totals[policy, states] - totals[best, states]
            better = saving > 1e-14 * (np.abs(values) + np.abs(costs[0, 0]))
            if not (better.any() and round_left):
                break
            policy = np.where(better, best, policy)
        return Solution(policy, law, float(totals.min()))


def _values_and_law(chain: sparse.csr_array, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # The slight discount keeps the system solvable where a queue can never fall. The value of an
    # empty queue is fixed at 0, so its column carries the mean cost instead.
    size, discount, first = len(costs), 1 - 1e-14, np.eye(1, len(costs))[0]
    if size <= 200 or (size <= _MOST_DENSE_STATES and chain.nnz > size**2 // 100):
        system = np.eye(size) - discount * chain.toarray()
        system[:, 0] = 1
        factors = lu_factor(system, check_finite=False)
        values, law = lu_solve(factors, costs), lu_solve(factors, first, trans=1)
    else:
        rest = (sparse.identity(size) - discount * chain).tocsc()[:, 1:]
        factors = splu(sparse.hstack([np.ones((size, 1)), rest], format="csc"))
        values, law = factors.solve(costs), factors.solve(first, trans="T")
    values[0] = 0
    return values, law


def transition_count(grid: Grid, client: int, charges: list[Law], cut: int) -> int:
    queues = cut + grid.budgets[client].values.max() + 1
    return int(queues * sum(len(law.values) for law in charges))


def require_affordable(transitions: int) -> None:
    if transitions > MOST_TRANSITIONS:
        raise TooLargeError(
            f"the clients' queue models need {transitions:,} transitions, "
            f"past the limit of {MOST_TRANSITIONS:,}"
        )


def first_cut(grid: Grid, client: int, charges: list[Law]) -> int:
    """Long enough for most markets: several deviations of the busiest action."""
    variance = max(law.chances @ (law.values - law.chances @ law.values) ** 2 for law in charges)
    return int(8 * np.sqrt(variance) + grid.budgets[client].values.max()) + 16
