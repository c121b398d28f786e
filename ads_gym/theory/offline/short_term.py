"""The optimum when short-term clients' requirements can be partly waived: a convex program.

Clarabel solves it. As with the linear programs, its answer is then verified in the original units.
"""

import warnings
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ads_gym.scenario import Scenario
from ads_gym.theory.offline.feasibility import ROUNDING_SLACK, feasible_requirements
from ads_gym.theory.offline.program import Placements
from ads_gym.theory.offline.solver import UnsolvedError, maximise, shrunk_to_fit
from ads_gym.theory.offline.waivers import Waiver, waivers_of

# The largest relative error that is accepted. An interior-point method gets fewer digits than the
# simplex method does.
_TOLERANCE = 1e-6
# Clarabel is asked for far more digits than are needed, and then for fewer, with shorter steps.
_DIGITS_AND_STEPS = ((10, 0.99), (9, 0.9), (7, 0.7))


class ShortTermPlan(NamedTuple):
    value: float
    """Clicks less unhappiness, per cycle."""
    prices: np.ndarray
    shown: np.ndarray
    """How often each placement is used in a cycle."""


def solve_short_term(
    scenario: Scenario, where: Placements, *, one_rate: bool = False
) -> ShortTermPlan:
    """Return the best plan, or raise `UnsolvedError` if no answer passes verification.

    The unfulfilled share α may depend on the cycle's count, as it does in the online rule. With
    `one_rate` it may not: that is the paper's program, which a policy can beat.
    """
    waivers = waivers_of(scenario, one_rate)
    program = _Program(where, feasible_requirements(scenario) * (1 - ROUNDING_SLACK), waivers)
    fault: str | None = None
    for (digits, step), scaled in product(_DIGITS_AND_STEPS, (False, True)):
        if (answer := program.solve(digits, step, scaled)) is None:
            fault = fault or "Clarabel failed"
        elif not (fault := program.fault(*answer)):
            return answer[0]
    raise UnsolvedError("the optimum with short-term clients", fault)


class _Program:
    """`firm` holds the requirements of the long-term clients, which cannot be waived."""

    def __init__(self, where: Placements, firm: np.ndarray, waivers: list[Waiver]) -> None:
        self._where, self._firm, self._waivers = where, firm, waivers
        self._most_owed = self._owed([np.zeros(len(each.asked)) for each in waivers])

    def solve(
        self, digits: int, step: float, scaled: bool
    ) -> tuple[ShortTermPlan, list[np.ndarray]] | None:
        """Clarabel's plan and each type's waived shares, or None if it gives up."""
        import cvxpy as cp

        where = self._where
        placement_units, capacity_units, client_units, value_unit = self._units(scaled)
        fractions = cp.Variable(len(where.pair), nonneg=True)
        waived = [cp.Variable(len(each.asked), bounds=[0, 1]) for each in self._waivers]

        def rows(matrix: sparse.csr_array, units: np.ndarray) -> Any:
            return (sparse.diags(1 / units) @ matrix @ sparse.diags(placement_units)) @ fractions

        owed = cp.multiply(self._owed(waived), 1 / client_units)
        served = rows(where.by_client(), client_units) >= owed
        fitting = rows(where.capacity_rows, capacity_units) <= where.capacity / capacity_units
        value = (where.ctr * placement_units) @ fractions - self._unhappiness(waived)
        problem = cp.Problem(cp.Maximize(value / value_unit), [served, fitting])
        tolerances = {
            f"{level}tol_{kind}": tolerance
            for level, tolerance in (("", 10.0**-digits), ("reduced_", _TOLERANCE))
            for kind in ("gap_abs", "gap_rel", "feas")
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate|Power atom")
            try:
                problem.solve(solver="CLARABEL", max_step_fraction=step, **tolerances)
            except cp.SolverError:
                return None
        if problem.status not in ("optimal", "optimal_inaccurate"):
            return None
        shown = np.maximum(np.asarray(fractions.value), 0) * placement_units
        shown = shrunk_to_fit(where.capacity_rows, where.capacity, shown)
        shares = [np.clip(np.asarray(each.value), 0, 1) for each in waived]
        prices = np.maximum(served.dual_value, 0) * value_unit / client_units
        reached = float(where.ctr @ shown - self._unhappiness(shares))
        return ShortTermPlan(reached, prices, shown), shares

    def fault(self, plan: ShortTermPlan, waived: list[np.ndarray]) -> str | None:
        """Why `plan` is not proved optimal, or None if it is."""
        where, prices = self._where, plan.prices
        if not np.isfinite([plan.value, *prices]).all():
            return "the solver's answer is not finite"
        missing = self._owed(waived) - where.by_client() @ plan.shown
        if (missing > _TOLERANCE * self._most_owed).any():
            return "the solver's answer breaks a constraint"
        # Weak duality: no plan beats the best one that pays `prices` for what it leaves owed.
        gains = where.ctr + prices[where.client]
        earned = gains @ maximise(gains, [where.capacity_rows], [where.capacity]).amounts
        best = [each.best_shares(prices[each.client]) for each in self._waivers]
        bound = earned - prices @ self._owed(best) - self._unhappiness(best)
        if abs(bound - plan.value) > _TOLERANCE * (
            where.ctr @ plan.shown + self._unhappiness(waived)
        ):
            return "the solver's answer leaves a duality gap"
        return None

    def _owed(self, waived: list[Any]) -> Any:
        """Each client's mean requirement. `waived` holds numbers, or the solver's variables."""
        return self._firm + sum(
            np.eye(1, len(self._firm), each.client)[0] * each.owed(shares)
            for each, shares in zip(self._waivers, waived, strict=True)
        )

    def _unhappiness(self, waived: list[Any]) -> Any:
        both = zip(self._waivers, waived, strict=True)
        return sum(each.unhappiness(shares) for each, shares in both)

    def _units(self, scaled: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """What the solver sees as 1: in each placement, capacity and requirement, and in value."""
        where = self._where
        if not scaled:
            return (
                np.ones(len(where.pair)),
                np.ones(len(where.capacity)),
                np.ones(len(self._firm)),
                1,
            )
        queries = (sparse.diags(where.capacity) @ where.capacity_rows).max(axis=0).toarray().ravel()
        most_served = where.by_client() @ queries
        clients = np.where(self._most_owed > 0, self._most_owed, most_served)
        unavoidable = [
            np.maximum(each.asked - most_served[each.client], 0) / np.maximum(each.asked, 1e-300)
            for each in self._waivers
        ]
        value = where.ctr @ queries + self._unhappiness(unavoidable)
        placements, capacities, clients = (
            np.where(each > 0, each, 1) for each in (queries, where.capacity, clients)
        )
        return placements, capacities, clients, value or 1
