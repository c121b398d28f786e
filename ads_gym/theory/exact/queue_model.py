"""The queues of one client or a few as a Markov decision process, with one decision a cycle.

A queue's *cut* is the length at which it is truncated. A *law* is a probability distribution.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from ads_gym.errors import TooLargeError
from ads_gym.theory.exact.laws import Extent, Grid

MOST_TRANSITIONS = 20_000_000
_MOST_DENSE_STATES = 5000
_MOST_IMPROVEMENTS = 200
# Operations to build a transition, to multiply by it, and for the calls around one improvement.
_TO_BUILD, _TO_APPLY, _PER_IMPROVEMENT = 80, 2, 250_000
# Dense elimination does this many multiplications in one operation's time; sparse does about one.
_DENSE_SPEED = 12


class Charges(NamedTuple):
    """The law of a cycle's charges under one action."""

    amounts: np.ndarray
    """(outcomes, clients), in grid steps."""
    chances: np.ndarray


class SolvedPolicy(NamedTuple):
    policy: np.ndarray
    """The action in each state up to the cuts."""
    law: np.ndarray
    """The policy's stationary law, to ordinary precision."""
    least_cost: float
    """A lower bound on the mean cost of every policy, with no cut at all."""
    improvements: int


class Effort(NamedTuple):
    """What a model will cost, known before it is built."""

    transitions: float
    to_build: float
    to_improve: float
    """With `to_build`, the operations for one step of policy iteration, and for the tables."""

    @classmethod
    def of(
        cls, grid: Grid, clients: Sequence[int], extents: Sequence[Extent], cuts: np.ndarray
    ) -> "Effort":
        """Return the estimate for these clients' queues, with an extent for each action."""
        budgets = np.array([grid.budgets[client].values.max() for client in clients], float)
        draws = math.prod(len(grid.budgets[client].values) for client in clients)
        states = float(np.prod(cuts + 1.0))
        transitions = np.prod(cuts + budgets + 1) * draws * sum(each.outcomes for each in extents)
        highest = np.max([each.highest[list(clients)] for each in extents], axis=0)
        row = states / (cuts[0] + 1)
        band = min((highest[0] + 1) * row, states) * min((budgets[0] + 1) * row, states)
        dense = states <= _MOST_DENSE_STATES
        elimination = states * (min(band, states**2 / 3 / _DENSE_SPEED) if dense else band)
        to_improve = elimination + _TO_APPLY * transitions + _PER_IMPROVEMENT
        return cls(transitions, _TO_BUILD * transitions, to_improve)


@dataclass(frozen=True)
class QueueModel:
    """Queues from 0 to their cuts, in grid steps; a longer queue is treated as its cut.

    The tables go on for one budget past each cut. Beyond that nothing changes but the overdraft,
    which only grows, so a bound that is checked on the tables holds for queues of any length.
    """

    states: np.ndarray
    """The row of the tables for each state."""
    nearest: np.ndarray
    """The state that each row is treated as."""
    transitions: sparse.csr_array
    """(actions x rows, states)."""
    unused: np.ndarray
    """(actions, rows, clients): the mean unused budget at the cycle's end, in money."""
    overdraft: np.ndarray
    """(actions, rows): the mean total overdraft there."""

    @classmethod
    def build(
        cls, grid: Grid, clients: Sequence[int], charges: Sequence[Charges], cuts: np.ndarray
    ) -> "QueueModel":
        """Return the model of these clients' queues, with an entry of `charges` for each action."""
        budgets, money = [grid.budgets[client] for client in clients], grid.money[list(clients)]
        draws = np.array(list(product(*(law.values for law in budgets))))
        draw_chances = np.prod(list(product(*(law.chances for law in budgets))), axis=1)
        queues = np.indices(cuts + draws.max(axis=0) + 1).reshape(len(clients), -1).T
        shape = tuple(cuts + 1)
        transitions, unused, overdraft = [], [], []
        for amounts, chances in charges:
            changes = (amounts[:, None] - draws).reshape(-1, len(clients))
            chances = np.outer(chances, draw_chances).ravel()
            balances = queues.T[:, :, None] + changes.T[:, None]
            unused.append((np.maximum(-balances, 0) @ chances).T * money)
            overdraft.append(money @ (np.maximum(balances, 0) @ chances))
            following = np.ravel_multi_index(tuple(balances), shape, mode="clip")
            rows, chances = np.broadcast_arrays(np.arange(len(queues))[:, None], chances)
            entries = chances.ravel(), (rows.ravel(), following.ravel())
            transitions.append(sparse.csr_array(entries, (len(queues), math.prod(shape))))
        return cls(
            states=np.flatnonzero((queues <= cuts).all(axis=1)),
            nearest=np.asarray(np.ravel_multi_index(tuple(queues.T), shape, mode="clip")),
            transitions=sparse.vstack(transitions, format="csr"),
            unused=np.array(unused),
            overdraft=np.array(overdraft),
        )

    def chain(self, policy: np.ndarray) -> sparse.csr_array:
        """Return the transition matrix between the states, under `policy`."""
        return self.transitions[policy * len(self.nearest) + self.states]

    def solve(
        self, costs: np.ndarray, policy: np.ndarray | None = None, most: int = _MOST_IMPROVEMENTS
    ) -> SolvedPolicy:
        """Return the best policy for (actions, rows) `costs`, with a certified bound on its cost.

        Policy iteration starts from `policy`, or from action 0, and makes at `most` so many steps.

        The bound is Odoni's. The changes in a bounded function of the queues average to 0. So with
        the changes in the relative values added, costs keep their mean under any policy, and that
        mean is at least the smallest of them. Poor values, or a short cut, only weaken it.
        """
        states, most = self.states, min(max(most, 1), _MOST_IMPROVEMENTS)
        policy = np.zeros(len(states), int) if policy is None else policy
        for improvements in range(1, most + 1):
            values, law = values_and_law(self.chain(policy), costs[policy, states])
            following = (self.transitions @ values).reshape(costs.shape)
            totals = costs + (following - values[self.nearest])
            best = totals[:, states].argmin(axis=0)
            saving = totals[policy, states] - totals[best, states]
            better = saving > 1e-14 * (np.abs(values) + np.abs(costs[0, 0]))
            if not better.any() or improvements == most:
                break
            policy = np.where(better, best, policy)
        return SolvedPolicy(policy, law, float(totals.min()), improvements)


def values_and_law(chain: Any, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each state's relative value and the stationary law, for a dense or sparse `chain`."""
    # The slight discount keeps the system solvable where a queue can never fall. The value of an
    # empty queue is fixed at 0, so its column carries the mean cost instead.
    size, discount, first = len(costs), 1 - 1e-14, np.eye(1, len(costs))[0]
    is_sparse = sparse.issparse(chain)
    if not is_sparse or size <= 200 or (size <= _MOST_DENSE_STATES and chain.nnz > size**2 // 100):
        system = np.eye(size) - discount * (chain.toarray() if is_sparse else chain)
        system[:, 0] = 1
        factors = lu_factor(system, check_finite=False)
        values, law = lu_solve(factors, costs), lu_solve(factors, first, trans=1)
    else:
        rest = (sparse.identity(size) - discount * chain).tocsc()[:, 1:]
        factors = splu(sparse.hstack([np.ones((size, 1)), rest], format="csc"))
        values, law = factors.solve(costs), factors.solve(first, trans="T")
    values[0] = 0
    return values, law


def charges_of(grid: Grid, clients: Sequence[int], plan: np.ndarray) -> Charges:
    """Return the law of a cycle's charges. `plan` is each keyword's page, of `clients` alone."""
    scenario = grid.scenario
    radix = 2 ** (62 // len(clients))  # far above any charge that a model could afford
    strides = np.zeros(scenario.num_clients, np.int64)
    strides[list(clients)] = radix ** np.arange(len(clients))
    law = grid.span_law(plan, strides, 0, scenario.cycle_length)
    return Charges(law.values[:, None] // strides[list(clients)] % radix, law.chances)


def require_affordable(transitions: float) -> None:
    """Raise `TooLargeError` if so many transitions would take too much memory."""
    if transitions > MOST_TRANSITIONS:
        raise TooLargeError(
            f"the clients' queue models need about {transitions:,.0f} transitions, "
            f"past the limit of {MOST_TRANSITIONS:,}"
        )


def first_cut(grid: Grid, client: int, extents: Sequence[Extent], deviations: float = 8) -> int:
    """Return a cut that suits most markets: some standard deviations of the busiest action."""
    variance = max(each.variance[client] for each in extents)
    return int(deviations * (math.sqrt(variance) + 2) + grid.budgets[client].values.max())
