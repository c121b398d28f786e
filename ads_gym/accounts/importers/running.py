"""The days on which each campaign ran, and the traffic on those days.

Counts are scaled as if every campaign had run throughout. A campaign that ran on a third of the
days counts three times what it logged, so that its mean is over the days on which it ran.
"""

import numpy as np

from ads_gym.accounts.importers.common import Ads
from ads_gym.accounts.importers.dates import RowDays
from ads_gym.accounts.importers.roles import (
    VOCABULARY,
    fold_case_and_accents,
    header_key,
    row_words,
)
from ads_gym.errors import InputError
from ads_gym.tables.names import listed
from ads_gym.tables.reader import Table

_PAUSED = [fold_case_and_accents(word) for word in VOCABULARY["rows"]["paused"]]
_LIMITED = row_words("limited")
# Days with no rows count as a pause if this many events were expected in them. The probability of
# seeing no event by chance is then below 0.001.
_EVENTS_EXPECTED_IN_A_PAUSE = 7
_MOST_CELLS = 20_000_000


def is_paused(table: Table) -> np.ndarray:
    """Return a mask of the rows whose campaign's status says that it no longer runs."""
    if "status" not in table.columns:
        return np.zeros(len(table), bool)
    return table.columns["status"].where(
        lambda text: (
            any(word in fold_case_and_accents(text) for word in _PAUSED) and not _says_limited(text)
        )
    )


def is_limited(table: Table) -> np.ndarray:
    """Return a mask of the rows whose campaign, the platform says, is limited by its budget."""
    columns = [table.columns[role] for role in ("status", "delivery") if role in table.columns]
    return np.any([np.zeros(len(table)), *(each.where(_says_limited) for each in columns)], axis=0)


def _says_limited(status: str) -> bool:
    return any(words in header_key(status) for words in _LIMITED)


class Running:
    """The days on which each client ran. `shares` holds their share of all the file's days.

    Without dates, every client ran throughout. `known_days` holds, for some clients, a mask of the
    days on which another report shows that they ran.
    """

    def __init__(
        self,
        table: Table,
        ads: Ads,
        row_days: RowDays | None,
        impressions: np.ndarray,
        clicks: np.ndarray,
        known_days: dict[int, np.ndarray],
    ) -> None:
        self._table, self._ads, self._row_days = table, ads, row_days
        clients = len(ads.client_names)
        self.shares = np.ones(clients)
        if row_days is None or clients * row_days.days > _MOST_CELLS:
            self._row_days = None
            return
        shown = impressions > 0
        self._ran = self._by_day(ads.client_of_row, clients, shown, spread=False) > 0.5
        # In a report of clicked terms only, it takes a click for a day to have a row.
        events = clicks if (clicks[shown] > 0).all() else impressions
        events, rows = (np.bincount(ads.client_of_row, each, clients) for each in (events, shown))
        for client in np.flatnonzero(~self._ran.all(axis=1)).tolist():
            ran = self._ran[client]
            # The first event of each day is no evidence of the rate: without it there is no row.
            rate = (events[client] - min(ran.sum(), rows[client])) / max(ran.sum(), 1)
            gaps = np.cumsum(ran)
            gap_lengths = np.bincount(gaps, ~ran)[gaps]
            ran |= gap_lengths * rate < _EVENTS_EXPECTED_IN_A_PAUSE
        for client, days in known_days.items():
            self._ran[client] |= days
        self.shares = self._ran.mean(axis=1)
        if names := listed(ads.client_names, self.shares < 1):
            fewest = self._ran.sum(axis=1).min()
            table.notes.append(
                f"counted {names} over the days that each ran: as few as {fewest:,} of "
                f"{row_days.days:,}"
            )

    def of_ads(self, counts: np.ndarray) -> np.ndarray:
        """Return counts by ad, or by ad and slot, as if each ad's client had run throughout."""
        return (counts.T / self.shares[self._ads.clients]).T

    def keyword_impressions(self, by_row: np.ndarray, by_ad: np.ndarray) -> np.ndarray:
        """Return each keyword's impressions, from the days on which most of its bidders ran.

        Adding up their own averages would count twice the queries that one took over from another.
        """
        ads, keywords = self._ads, len(self._ads.keyword_names)
        totals = np.bincount(ads.keywords, self.of_ads(by_ad), keywords)
        bidders = np.bincount(ads.keywords, by_ad > 0, keywords)
        in_part = np.bincount(ads.keywords, self.shares[ads.clients] < 1, keywords) > 0
        affected = np.flatnonzero((bidders > 1) & in_part)
        if self._row_days is None or not len(affected):
            return totals
        days = self._row_days.days
        for part in np.array_split(affected, len(affected) * days // _MOST_CELLS + 1):
            # The last place collects all the other keywords.
            place_of_keyword = np.full(keywords, len(part))
            place_of_keyword[part] = np.arange(len(part))
            places = place_of_keyword[ads.keywords]
            shown = self._by_day(places[ads.of_row], len(part) + 1, by_row)[:-1]
            chosen = (places < len(part)) & (by_ad > 0)
            running = np.zeros(shown.shape, np.int32)
            np.add.at(running, places[chosen], self._ran[ads.clients[chosen]])
            fullest = running == running.max(axis=1, keepdims=True)
            totals[part] = days * np.mean(shown, axis=1, where=fullest)
        return totals

    def daily_levels(self, impressions: np.ndarray) -> np.ndarray:
        """Return each day's traffic over the usual traffic of the campaigns that ran on it.

        The levels have a mean of 1. A day on which no campaign ran has none.
        """
        table, row_days = self._table, self._row_days
        if row_days is None or (row_days.first != row_days.last)[impressions > 0].any():
            raise InputError(
                f"--daily-traffic needs a single day on each row, which {table.source.path} lacks; "
                "export it by day, or name its column with --column date=NAME"
            )
        by_client = np.bincount(self._ads.client_of_row, impressions, len(self.shares))
        usual = (by_client / self.shares) @ self._ran
        levels = (
            np.bincount(row_days.first, impressions, row_days.days)[usual > 0] / usual[usual > 0]
        )
        idle = row_days.days - len(levels)
        table.notes.append(
            f"kept the traffic of {len(levels):,} days as a schedule, from "
            f"{levels.min() / levels.mean():.2f} to {levels.max() / levels.mean():.2f} of the mean"
            + (f", without {idle:,} on which no campaign ran" if idle else "")
        )
        return levels / levels.mean()

    def _by_day(
        self, groups: np.ndarray, count: int, amounts: np.ndarray, spread: bool = True
    ) -> np.ndarray:
        """Return (groups, days): the rows' amounts, each `spread` over its days or on them all."""
        assert self._row_days is not None
        first, last, days = self._row_days
        daily = amounts / (last - first + 1 if spread else 1)
        starts = groups.astype(np.int64) * (days + 1)
        changes = np.bincount(starts + first, daily, count * (days + 1))
        changes -= np.bincount(starts + last + 1, daily, count * (days + 1))
        return np.maximum(changes.reshape(count, days + 1).cumsum(axis=1)[:, :-1], 0)
