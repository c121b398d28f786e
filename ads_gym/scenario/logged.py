"""What the report or log behind an imported market says of each ad."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from ads_gym.scenario.pairs import Pairs

FILE_COLUMNS = {
    "shares": "logged_share",
    "clicks": "total_clicks",
    "conversions": "total_conversions",
    "sales": "total_sales",
}
"""The column of a scenario file's ads that holds each figure."""


@dataclass(frozen=True, eq=False)
class LoggedAds:
    """One row for each ad. The sums are over the whole source, and NaN where it gives none."""

    keywords: np.ndarray
    clients: np.ndarray
    shares: np.ndarray
    """The logged allocation, (ads, slots): the share of its keyword's queries that showed it."""
    clicks: np.ndarray
    conversions: np.ndarray | None = None
    sales: np.ndarray | None = None
    """What the conversions were worth."""

    def by_pair(self, pairs: Pairs) -> Self:
        """Return the log with the rows and slots of `pairs`. An unlogged pair was never shown."""
        own, wanted = (
            each.keywords.astype(np.int64) << 32 | each.clients for each in (self, pairs)
        )
        _, rows, places = np.intersect1d(own, wanted, return_indices=True)

        def spread(column: np.ndarray, missing: float) -> np.ndarray:
            by_pair = np.full((len(wanted), *column.shape[1:]), missing)
            by_pair[places] = column[rows]
            return by_pair

        slots = pairs.ctr.shape[1]
        return type(self)(
            pairs.keywords,
            pairs.clients,
            spread(np.pad(self.shares, ((0, 0), (0, slots)))[:, :slots], 0.0),
            spread(self.clicks, 0.0),
            None if self.conversions is None else spread(self.conversions, np.nan),
            None if self.sales is None else spread(self.sales, np.nan),
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LoggedAds):
            return False
        columns = [(getattr(self, each.name), getattr(other, each.name)) for each in fields(self)]
        return all(
            ours is theirs if ours is None or theirs is None else np.array_equal(ours, theirs, True)
            for ours, theirs in columns
        )

    def __hash__(self) -> int:
        return hash(self.shares.shape)
