"""Stationary distributions of Markov chains, to full relative precision even in rare states."""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.sparse import csgraph

from ads_gym.errors import InputError, TooLargeError
from ads_gym.theory.work import Work

_MOST_BAND_ENTRIES = 100_000_000
# Operations for the calls around one state, and multiplications in one operation's time.
PER_STATE, _SPEED = 15_000, 4


def stationary_law(transitions: sparse.csr_array, work: Work | None = None) -> np.ndarray:
    """Return the long-run share of time in each state, for a chain that starts in state 0."""
    reached = np.sort(csgraph.breadth_first_order(transitions, 0, return_predecessors=False))
    moves = transitions[reached][:, reached].tocoo()
    _, group = csgraph.connected_components(moves, connection="strong")
    closed = np.setdiff1d(group, group[moves.row[group[moves.row] != group[moves.col]]])
    if len(closed) > 1:
        raise InputError("the policy has several steady states, and chance decides between them")
    recurrent = reached[group == closed[0]]
    law = np.zeros(transitions.shape[0])
    law[recurrent] = _eliminate(transitions[recurrent][:, recurrent].tocoo(), work or Work())
    return law


def _eliminate(moves: sparse.coo_array, work: Work) -> np.ndarray:
    """The stationary law, by Grassmann, Taksar and Heyman's (GTH) form of Gaussian elimination.

    It never subtracts, so no digits cancel. It works on the matrix's band, in blocks of states.
    """
    size = moves.shape[0]
    jumps = moves.col - moves.row
    up, down = int(jumps.max(initial=0)), int(-jumps.min(initial=0))
    block = max(min(up, down, 256) // 4, 1)
    width = up + down + 2 * block
    if size * width > _MOST_BAND_ENTRIES:
        raise TooLargeError(
            f"a chain of {size:,} states with such long jumps is too large to solve"
        )
    per_state = PER_STATE + up * down / _SPEED + block * (up + down)
    work.require(size * per_state, f"a chain of {size:,} states")
    # A square view of band storage, in which only the entries near the diagonal are distinct.
    storage = np.zeros(size * (width + 1))
    matrix = as_strided(storage, (size, size), (8 * width, 8))
    matrix[moves.row, moves.col] = moves.data

    for top in range(size, 1, -block):
        low = max(top - block, 1)
        sources, targets = slice(max(low - up, 0), low), slice(max(low - down, 0), low)
        for state in range(top - 1, low - 1, -1):
            leaving = matrix[state, targets.start : state]
            matrix[sources.start : state, state] /= max(leaving.sum(), 1e-150)
            if state > low:
                matrix[low:state, targets.start : state] += matrix[low:state, state, None] * leaving
                matrix[sources, low:state] += (
                    matrix[sources, state, None] * matrix[state, low:state]
                )
        matrix[sources, targets] += (
            matrix[sources, low:top].copy() @ matrix[low:top, targets].copy()
        )
        work.spend((top - low) * per_state)
    law = np.ones(size)  # back substitution, rescaled before it can overflow
    for state in range(1, size):
        sources = slice(max(state - up, 0), state)
        law[state] = law[sources] @ matrix[sources, state]
        if law[state] > 1e100:
            law[: state + 1] /= law[state]
    return law / law.sum()
