"""The exact revenue optimum of a large market, by column generation over whole matchings.

Near the best prices most keywords keep one matching. A small program chooses between the few
others, and its prices call for new ones, until the relaxation's bound meets its value.
"""

import numpy as np
from scipy import sparse

from ads_gym.theory.offline.descent import descend
from ads_gym.theory.offline.relaxation import Relaxation
from ads_gym.theory.offline.solver import TOLERANCE, UnsolvedError, maximise

_DESCENT_STEPS = 100
# Matchings at prices this far from the descent's, as a share of each weight, start the pool. They
# keep the first programs' prices from swinging.
_JITTER, _JITTERS = 0.02, 20
_MOST_ROUNDS = 60
_CLOSED = 1e-11


def solve_by_columns(relaxed: Relaxation) -> tuple[np.ndarray, np.ndarray] | None:
    """The prices, and the queries on which each (pair, slot) is shown; None if this fails."""
    near = next(stage for stage in descend(relaxed) if stage.steps >= _DESCENT_STEPS).prices
    pool, rng = _Pool(relaxed, relaxed.play(near).pages), np.random.default_rng(0)
    for _ in range(_JITTERS):
        pool.add(relaxed.play(1 - (1 - near) * rng.lognormal(0, _JITTER, len(near))).pages)
    for _ in range(_MOST_ROUNDS):
        try:
            prices, shown = pool.best_mix()
        except UnsolvedError:
            break
        play, value = relaxed.play(prices), (shown * relaxed.worth).sum()
        if play.bound - value <= _CLOSED * value or not pool.add(play.pages):
            # The plan is feasible by construction, so only the duality gap is left to verify.
            return (prices, shown[:-1]) if abs(play.bound - value) <= TOLERANCE * value else None
        pool.add(relaxed.play((prices + near) / 2).pages)
    return None


class _Pool:
    """Each keyword's usual page, and other pages that may replace it on some of its queries."""

    def __init__(self, relaxed: Relaxation, usual: np.ndarray) -> None:
        self._relaxed, self._usual = relaxed, usual
        self._others: dict[tuple[int, ...], None] = {}
        self._slots = np.arange(usual.shape[1])

    def add(self, pages: np.ndarray) -> int:
        """Returns how many were new."""
        before = len(self._others)
        keywords = np.flatnonzero((pages != self._usual).any(axis=1) & (self._relaxed.queries > 0))
        rows = np.column_stack([keywords, pages[keywords]]).tolist()
        self._others |= dict.fromkeys(map(tuple, rows))
        return len(self._others) - before

    def best_mix(self) -> tuple[np.ndarray, np.ndarray]:
        """Overspend is allowed but earns nothing, and is taken out of the placements afterwards."""
        relaxed, usual = self._relaxed, self._usual
        queries, budgets, clients = relaxed.queries, relaxed.contracts, len(relaxed.contracts)
        others = np.array(list(self._others), np.int64).reshape(-1, 1 + len(self._slots))
        keywords, pages = others[:, 0], others[:, 1:]
        unit = relaxed.worth.max() or 1.0
        change = (self._spend(pages) - self._spend(usual[keywords])) / unit
        varied, row = np.unique(keywords, return_inverse=True)
        count = len(keywords)
        one_each = (np.ones(count), (row, np.arange(count))), (len(varied), count + clients)
        chosen, prices = maximise(
            np.append(change.sum(axis=0), -np.ones(clients)),
            [sparse.hstack([change, -sparse.identity(clients)]), sparse.csr_array(*one_each)],
            [(budgets - self._spend(usual) @ queries) / unit, queries[varied]],
        )
        kept = np.maximum(queries - np.bincount(keywords, chosen[:count], len(queries)), 0)
        shown = np.zeros_like(relaxed.worth)
        np.add.at(shown, (usual, self._slots), kept[:, None])
        np.add.at(shown, (pages, self._slots), chosen[:count, None])
        spend = np.bincount(relaxed.client, (shown * relaxed.worth).sum(axis=1))[:clients]
        billed = np.append(np.minimum(budgets, spend) / np.maximum(spend, 1e-300), 0)
        return prices[:clients].clip(max=1), shown * billed[relaxed.client, None]

    def _spend(self, pages: np.ndarray) -> sparse.csr_array:
        """(clients, pages): the mean charges of one query."""
        relaxed, column = self._relaxed, np.repeat(np.arange(len(pages)), len(self._slots))
        entries = relaxed.worth[pages, self._slots].ravel(), (relaxed.client[pages].ravel(), column)
        return sparse.csr_array(entries, shape=(len(relaxed.contracts) + 1, len(pages)))[:-1]
