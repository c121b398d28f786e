"""One client's queue and the traffic's node as a Markov decision process, one decision a cycle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ads_gym.theory.exact.laws import Extent, Grid, Law
from ads_gym.theory.exact.queue_model import Effort, values_and_law

# Operations: for the calls around one improvement, for each pair of a change and a queue, and for
# each entry of the chain's matrix.
_PER_IMPROVEMENT, _PER_LANDING, _PER_ENTRY = 300_000, 12, 10
# Dense products and elimination do this many multiplications in one operation's time.
_DENSE_SPEED = 10
_MOST_IMPROVEMENTS = 200
_ROUNDING = 1e-14  # as a share of a relative value


class Response(NamedTuple):
    """A client's best policy. Its arrays are (nodes, queues up to the cut)."""

    actions: np.ndarray
    law: np.ndarray
    """The policy's stationary law, to ordinary precision."""
    cost: float
    least_cost: float
    """A lower bound on the mean cost of every policy, with no cut at all."""
    improvements: int


class CycleClient:
    """Queues from 0 to `cut`, in grid steps, at each node. At the cut the client picks its queue.

    It may pick any that is at least that long, so no real policy does better. The tables go on past
    the cut as far as one cycle can take a queue down, and beyond that only the penalty changes.

    Args:
        changes: for each node and action, the law of a cycle's change in the balance.
        transitions: (nodes, nodes), the traffic's chain.
        cut: the longest queue that is told apart.
        money: what a grid step stands for.
    """

    def __init__(
        self, changes: Sequence[Sequence[Law]], transitions: np.ndarray, cut: int, money: float
    ) -> None:
        nodes, actions = len(changes), len(changes[0])
        steps = np.unique(np.concatenate([law.values for own in changes for law in own]))
        self._chances = np.zeros((nodes, actions, len(steps)))
        for node, action in np.ndindex(nodes, actions):
            law = changes[node][action]
            self._chances[node, action, np.searchsorted(steps, law.values)] = law.chances
        queues = np.arange(cut + max(-int(steps[0]), 0) + 1)
        balances = steps[:, None] + queues
        self._landings, self._transitions, self._cut = balances.clip(0, cut), transitions, cut
        self.queues = queues * money
        self.unused = self._chances @ np.maximum(-balances, 0) * money
        self.overdraft = self._chances @ np.maximum(balances, 0) * money
        """With `unused`, (nodes, actions, queues): the mean of each part of the balance."""
        # The policy: in each state an action, and the queue at which it is taken.
        self._actions = np.zeros((nodes, cut + 1), int)
        self._picked = np.tile(np.arange(cut + 1), (nodes, 1))

    def solve(self, costs: np.ndarray) -> Response:
        """Return the best policy for (nodes, actions, queues) `costs`, with a certified bound.

        Policy iteration starts where it last ended. The bound is Odoni's, as in `QueueModel.solve`.
        """
        cut, nodes = self._cut, np.arange(len(costs))
        for improvements in range(1, _MOST_IMPROVEMENTS + 1):
            chosen = nodes[:, None], self._actions, self._picked
            flat_values, law = values_and_law(self._chain(), costs[chosen].ravel())
            values = flat_values.reshape(len(nodes), -1)
            totals = costs + self._chances @ (self._transitions @ values)[:, self._landings]
            least, picked = totals.min(axis=1), self._picked.copy()
            picked[:, cut] = cut + least[:, cut:].argmin(axis=1)
            least = np.take_along_axis(least, picked, axis=1)
            better = totals[chosen] - least > _ROUNDING * (
                np.abs(values) + np.abs(costs[chosen]).max()
            )
            if not better.any() or improvements == _MOST_IMPROVEMENTS:
                break
            actions = np.take_along_axis(totals.argmin(axis=1), picked, axis=1)
            self._actions = np.where(better, actions, self._actions)
            self._picked = np.where(better, picked, self._picked)
        # Every policy spends equal time at each node.
        bound = (least - values).min(axis=1).mean() - _ROUNDING * np.abs(values).max()
        cost = float(law @ costs[chosen].ravel())
        return Response(self._actions, law.reshape(values.shape), cost, float(bound), improvements)

    def _chain(self) -> np.ndarray:
        """The transition matrix between the states, under the present policy."""
        size, by_node = self._cut + 1, []
        for chances, actions, picked in zip(
            self._chances, self._actions, self._picked, strict=True
        ):
            entries = (np.arange(size)[:, None] * size + self._landings[:, picked].T).ravel()
            by_node.append(
                np.bincount(entries, chances[actions].ravel(), size**2).reshape(size, 1, size)
            )
        joint = np.array(by_node) * self._transitions[:, None, :, None]
        return joint.reshape(len(by_node) * size, -1)


def effort_of(
    grid: Grid, client: int, busiest: Extent, actions: int, nodes: int, cut: int, sign: int
) -> Effort:
    """Return what a `CycleClient` will cost, from the extent of its busiest action."""
    draws, highest = grid.budgets[client].values, float(busiest.highest[client])
    changes = min(highest + 2, busiest.outcomes * actions * len(draws))
    landings = nodes * changes * (cut + 1 + (draws.max() if sign > 0 else highest))
    states = float(nodes * (cut + 1))
    a_pass = landings * (_PER_LANDING + actions / _DENSE_SPEED)
    solving = states**2 * (_PER_ENTRY + states / 3 / _DENSE_SPEED)
    return Effort(landings + states**2, 3 * a_pass, _PER_IMPROVEMENT + a_pass + solving)
