"""Linear programs, solved by HiGHS and then verified in their original units.

HiGHS has absolute tolerances, and drops matrix entries below 1e-9. On a market whose amounts span
many orders of magnitude it can therefore report success with a wrong answer. So no answer is
trusted: it must be feasible, its prices must be feasible for the dual program, and the two
objectives must meet. By weak duality that proves it optimal.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ads_gym.errors import InputError

TOLERANCE = 1e-9
"""The largest relative error that is accepted, in any constraint and in the duality gap."""
_ROUNDING = 1e-12
_TIGHT_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
# The simplex method is quickest on small programs, and far slower past this many variables.
_MOST_FOR_SIMPLEX = 5000
# The size to which rows and the objective are scaled. Above 1, it makes the solver's absolute
# tolerances that much finer, and keeps smaller entries in the matrix.
_SCALED_SIZES = (1e3, 1.0)
# Limits are moved into this range together, where they fit. The solver could take a smaller one
# for 0, and lose a client that is too small for the duality gap to show it.
_SMALLEST_LIMIT, _LARGEST_LIMIT = 1e-6, 1e8


class UnsolvedError(InputError):
    """No solver gave an answer that could be verified. The arguments: what was sought, and why."""

    def __str__(self) -> str:
        return (
            "could not solve for {} ({}); the market's rates or amounts may span too many orders "
            "of magnitude"
        ).format(*self.args)


class Solution(NamedTuple):
    amounts: np.ndarray
    """The best value of each variable."""
    prices: np.ndarray
    """The dual price of each row."""


def maximise(gains: np.ndarray, rows: list[Any], limits: list[np.ndarray]) -> Solution:
    """Return the x ≥ 0 with rows @ x ≤ limits that has the most gains @ x, and its dual prices.

    `rows` and `limits` are lists of blocks, which are stacked. Raises `UnsolvedError` if no way
    of solving the program gives an answer that passes verification.
    """
    limit = np.concatenate(limits)
    if len(gains) == 0:
        return Solution(np.zeros(0), np.zeros(len(limit)))
    program = _Program(gains, sparse.csr_array(sparse.vstack(rows)), limit)
    methods = ["highs-ds", "highs-ipm"][:: 1 if len(gains) < _MOST_FOR_SIMPLEX else -1]
    # Now and then a method cannot certify the tight tolerances on a degenerate program.
    for options, method in product((_TIGHT_OPTIONS, {}), methods):
        for units in program.scalings():
            matrix = sparse.diags(1 / units.rows) @ program.matrix @ sparse.diags(units.variables)
            costs = -gains * units.variables / units.objective
            result = linprog(costs, matrix, limit / units.rows, method=method, options=options)
            if not result.success:
                fault = result.message
                continue
            solution = program.repaired(
                result.x * units.variables, -result.ineqlin.marginals * units.objective / units.rows
            )
            if not (fault := program.fault(solution)):
                return solution
    raise UnsolvedError("the offline program", fault)


def shrunk_to_fit(matrix: sparse.csr_array, limits: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Return `amounts`, scaled down in each overfull row of a matrix with no negative entry."""
    used, entries = matrix @ amounts, matrix.tocoo()
    room = np.divide(limits, used, out=np.ones(len(used)), where=used > limits * (1 + _ROUNDING))
    factors = np.ones(len(amounts))
    np.minimum.at(factors, entries.col, room[entries.row])
    return amounts * factors


class _Units(NamedTuple):
    """The amounts that the solver sees as 1."""

    variables: np.ndarray
    rows: np.ndarray
    objective: float


class _Program:
    """A program in its original units.

    A *packing* row has no negative entry, as a budget or a slot's capacity has none. It caps each
    of its variables, which gives them a scale and lets small errors be repaired.
    """

    def __init__(self, gains: np.ndarray, matrix: sparse.csr_array, limits: np.ndarray) -> None:
        matrix.eliminate_zeros()
        self.gains, self.matrix, self.limits = gains, matrix, limits
        self._sizes = abs(matrix)
        self._packing = np.flatnonzero(((matrix < 0).sum(axis=1) == 0) & (limits >= 0))
        entries = matrix[self._packing].tocoo()
        rows = self._packing[entries.row]
        with np.errstate(over="ignore"):
            caps = limits[rows] / entries.data
        by_cap = np.lexsort((caps, entries.col))
        self._capped, first = np.unique(entries.col[by_cap], return_index=True)
        tightest = by_cap[first]
        # For each capped variable: its lowest cap, the row that sets it, and its entry there.
        self._caps, self._cap_rows = caps[tightest], rows[tightest]
        self._cap_entries = entries.data[tightest]

    def scalings(self) -> Iterator[_Units]:
        """The program with its matrix as it is, and then with each variable and row scaled.

        Where several answers are optimal, scaling changes which one is found. Stored agents read
        the prices, so the program is only scaled where that is necessary.
        """
        sizes, unit = abs(self.limits[self.limits != 0]), 1.0
        if sizes.min(initial=1) < _SMALLEST_LIMIT:
            unit = max(sizes.min() / _SMALLEST_LIMIT, sizes.max() / _LARGEST_LIMIT)
        yield _Units(np.full(len(self.gains), unit), np.full(len(self.limits), unit), unit)

        variables = np.zeros(len(self.gains))
        variables[self._capped] = self._caps
        largest = (self._sizes @ sparse.diags(variables)).max(axis=1).toarray().ravel()
        rows = np.maximum(abs(self.limits), largest)
        # A requirement far below what one placement can serve must not vanish in the tolerance.
        rows = np.where(self.limits < 0, np.maximum(-self.limits, 1e-9 * largest), rows)
        objective = abs(self.gains * variables).max() or 1.0
        # A variable with no cap, or a cap of 0, takes its scale from its rows and its gain.
        per_row = np.divide(1, rows, out=np.zeros(len(rows)), where=rows > 0)
        weight = (sparse.diags(per_row) @ self._sizes).max(axis=0).toarray().ravel()
        weight = np.maximum(weight, abs(self.gains) / objective)
        variables = np.where(variables > 0, variables, 1 / np.where(weight > 0, weight, 1))
        smallest = np.ones(len(rows))
        entries = (self._sizes @ sparse.diags(variables)).tocoo()
        np.minimum.at(smallest, entries.row, entries.data)
        rows = np.where(rows > 0, rows, smallest)
        for size in _SCALED_SIZES:
            yield _Units(variables, rows / size, objective / size)

    def repaired(self, amounts: np.ndarray, prices: np.ndarray) -> Solution:
        """A solver's answer, made feasible where packing rows allow it.

        Overfull rows are emptied to their limits. A variable that gains more than its rows charge
        for it raises the price of its tightest row. Both widen the duality gap, so a repair that
        is not tiny fails verification.
        """
        packing = self.matrix[self._packing], self.limits[self._packing]
        amounts, prices = shrunk_to_fit(*packing, np.maximum(amounts, 0)), np.maximum(prices, 0)
        rises = np.zeros(len(prices))
        unpaid = self._unpaid_gains(prices, _ROUNDING)[self._capped]
        np.maximum.at(rises, self._cap_rows, unpaid / self._cap_entries)
        return Solution(amounts, prices + rises)

    def fault(self, solution: Solution) -> str | None:
        """Why `solution` is not proved optimal, or None if it is."""
        amounts, prices = solution
        if not (np.isfinite(amounts).all() and np.isfinite(prices).all()):
            return "the solver's answer is not finite"
        row_sizes = self._sizes @ amounts + abs(self.limits)
        if (self.matrix @ amounts - self.limits > TOLERANCE * row_sizes).any():
            return "the solver's answer breaks a constraint"
        if self._unpaid_gains(prices, TOLERANCE).any():
            return "the solver's prices are not feasible"
        gap = abs(self.limits @ prices - self.gains @ amounts)
        if gap > TOLERANCE * (abs(self.limits) @ prices + abs(self.gains) @ amounts):
            return "the solver's answer leaves a duality gap"
        return None

    def _unpaid_gains(self, prices: np.ndarray, tolerance: float) -> np.ndarray:
        """Each variable's reduced cost where that is positive beyond `tolerance`, and else 0."""
        unpaid = self.gains - prices @ self.matrix
        return np.where(unpaid > tolerance * (abs(self.gains) + prices @ self._sizes), unpaid, 0)
