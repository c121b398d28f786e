"""The factors by which a table's prices follow a log's drift during training."""

import numpy as np

from ads_gym.agents.learned.price_table import PriceTable
from ads_gym.learning.td.lost_value import LostValue

# The standard deviation of a random change to each drift, between cycles. To the table it looks
# like a change in the values, so it learns to recover from one even where its log has none.
_DRIFT_NOISE = 0.05


class Drifts:
    """Each replica's drifts, as `PriceTable.drifts_after` defines them. A twin has its replica's.

    For a table that follows no drift they stay 0, and cost nothing.
    """

    def __init__(self, table: PriceTable, replicas: int, rng: np.random.Generator) -> None:
        self._table, self._rng = table, rng
        self.values = np.zeros((replicas, len(table.slope)))

    def applied_to(self, offers: np.ndarray) -> np.ndarray:
        """Return the table's `offers`, for replicas and then twins, as the env gets them."""
        if not self._table.following_rate:
            return offers
        return offers * np.tile(np.exp(self.values), (2, 1))

    def taken_out_of(self, lost_value: LostValue) -> LostValue:
        """Return `lost_value` in the table's own prices, at whatever the drifts then are."""
        if not self._table.following_rate:
            return lost_value
        return lambda offers: lost_value(offers * np.exp(self.values)) / np.exp(self.values)

    def end_cycle(self, past: np.ndarray) -> None:
        """Move the drifts, given a whole cycle's (clients, batch) `past` scores."""
        if self._table.following_rate:
            perturbed = self.values + self._rng.normal(0, _DRIFT_NOISE, self.values.shape)
            self.values = self._table.drifts_after(perturbed, past.T[: len(perturbed)])
