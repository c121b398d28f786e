"""The exact optimum of a large market under budgets, by column generation over whole pages.

Near the best prices most keywords keep one page. A small master program chooses between the few
others, and its prices call for new ones, until the relaxation's bound meets its value. This is
Dantzig-Wolfe decomposition, with a block for each keyword.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ads_gym.theory.offline.descent import descend
from ads_gym.theory.offline.relaxation import Relaxation
from ads_gym.theory.offline.solver import TOLERANCE, UnsolvedError, maximise

_DESCENT_STEPS = 100
# The pool starts with the pages at this many random prices near the descent's, and this near.
# They keep the first master programs' prices from swinging.
_NEARBY_PRICES, _NEARNESS = 20, 0.02
_MOST_ROUNDS = 60
# The search stops once the relative duality gap is this small.
_CLOSED_GAP = 1e-11


class ColumnMix(NamedTuple):
    prices: np.ndarray
    shown: np.ndarray
    """(pairs, slots): the number of queries on which each placement is used."""


def solve_by_columns(relaxed: Relaxation) -> ColumnMix | None:
    """Return the best plan, or None if its optimality could not be verified."""
    near = next(stage for stage in descend(relaxed) if stage.steps >= _DESCENT_STEPS).prices
    pool, rng = _Pool(relaxed, relaxed.play(near).pages), np.random.default_rng(0)
    valuation = relaxed.valuation
    # Matchings turn on net values, which are small near the stopping price.
    spread = valuation.typical_prices * (1 - near / valuation.stopping_prices)
    for _ in range(_NEARBY_PRICES):
        pool.add(relaxed.play(near + spread * (1 - rng.lognormal(0, _NEARNESS, len(near)))).pages)
    for _ in range(_MOST_ROUNDS):
        try:
            plan = pool.best_mix()
        except UnsolvedError:
            break
        play, value = relaxed.play(plan.prices), (plan.shown * valuation.values).sum()
        if play.bound - value <= _CLOSED_GAP * value or not pool.add(play.pages):
            # The plan is feasible by construction, so only the duality gap is left to verify.
            return plan if abs(play.bound - value) <= TOLERANCE * value else None
        pool.add(relaxed.play((plan.prices + near) / 2).pages)
    return None


class _Pool:
    """Each keyword's usual page, and other pages that may replace it on some of its queries."""

    def __init__(self, relaxed: Relaxation, usual: np.ndarray) -> None:
        self._relaxed, self._usual = relaxed, usual
        # An ordered set of rows, each a keyword and then its page.
        self._others: dict[tuple[int, ...], None] = {}
        self._slots = np.arange(usual.shape[1])

    def add(self, pages: np.ndarray) -> int:
        """Add a page for each keyword, and return how many were new."""
        before = len(self._others)
        keywords = np.flatnonzero((pages != self._usual).any(axis=1) & (self._relaxed.queries > 0))
        rows = np.column_stack([keywords, pages[keywords]]).tolist()
        self._others |= dict.fromkeys(map(tuple, rows))
        return len(self._others) - before

    def best_mix(self) -> ColumnMix:
        """Solve the master program.

        Its variables are the queries that move to each other page, and then each client's
        overspend. That keeps it feasible, and costs the stopping price, so it never pays.
        """
        relaxed, usual = self._relaxed, self._usual
        queries, budgets, clients = relaxed.queries, relaxed.contracts, len(relaxed.contracts)
        others = np.array(list(self._others), np.int64).reshape(-1, 1 + len(self._slots))
        keywords, pages, count = others[:, 0], others[:, 1:], len(others)

        def change_in(table: np.ndarray) -> sparse.csr_array:
            return self._by_client(table, pages) - self._by_client(table, usual[keywords])

        value_unit, usage_unit = relaxed.values.max() or 1.0, relaxed.usages.max() or 1.0
        price_unit, top = value_unit / usage_unit, relaxed.valuation.stopping_prices
        varied, row = np.unique(keywords, return_inverse=True)
        by_keyword = (np.ones(count), (row, np.arange(count))), (len(varied), count + clients)
        unspent = budgets - self._by_client(relaxed.usages, usual) @ queries
        amounts, prices = maximise(
            np.append((change_in(relaxed.values) / value_unit).sum(axis=0), -top / price_unit),
            [
                sparse.hstack([change_in(relaxed.usages) / usage_unit, -sparse.identity(clients)]),
                sparse.csr_array(*by_keyword),
            ],
            [unspent / usage_unit, queries[varied]],
        )
        moved = amounts[:count]
        kept = np.maximum(queries - np.bincount(keywords, moved, len(queries)), 0)
        shown = np.zeros_like(relaxed.values)
        np.add.at(shown, (usual, self._slots), kept[:, None])
        np.add.at(shown, (pages, self._slots), moved[:, None])
        return ColumnMix(
            np.minimum(prices[:clients] * price_unit, top), self._within_budgets(shown)
        )

    def _within_budgets(self, shown: np.ndarray) -> np.ndarray:
        """Take overspend out of the placements that use a budget, and drop the empty slots' row."""
        relaxed, budgets = self._relaxed, self._relaxed.contracts
        shown, usages, clients = shown[:-1], relaxed.usages[:-1], relaxed.client[:-1]
        spend = np.bincount(clients, (shown * usages).sum(axis=1), len(budgets))
        affordable = np.minimum(budgets, spend) / np.maximum(spend, 1e-300)
        return np.where(usages > 0, shown * affordable[clients, None], shown)

    def _by_client(self, table: np.ndarray, pages: np.ndarray) -> sparse.csr_array:
        """(clients, pages): each client's value or usage, from `table`, on one query."""
        relaxed, column = self._relaxed, np.repeat(np.arange(len(pages)), len(self._slots))
        entries = table[pages, self._slots].ravel(), (relaxed.client[pages].ravel(), column)
        return sparse.csr_array(entries, shape=(len(relaxed.contracts) + 1, len(pages)))[:-1]
