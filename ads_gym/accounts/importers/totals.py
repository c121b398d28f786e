"""Which rows only repeat the figures of others: totals, subtotals and campaigns' own rows.

A real row can equal the sum of others by chance, so a sum alone is seldom enough. The less a row
looks like a total, the more rows it must sum; one that falls short is kept, as doubtful.

Two kinds of array recur here, each with an entry for every row of the table. A *mask* is true for
the rows that it names. A *grouping* holds a number that is equal for the rows of one group.
"""

import re
from typing import NamedTuple

import numpy as np

from ads_gym.accounts.importers.roles import VOCABULARY, header_key
from ads_gym.accounts.importers.units import Figures
from ads_gym.tables.names import (
    LABELLED_AS_TOTAL,
    MENTIONS_A_TOTAL,
    NO_TOTAL,
    is_total_label,
    mentions_total,
    name_key,
)
from ads_gym.tables.reader import Table

# The fewest rows that a row must be the sum of, to count as a total:
_ADDENDS_IF_IT_LOOKS_DIFFERENT = 2  # it lacks a name or a cell that the others have
_ADDENDS_IF_FIRST_OR_LAST = 3
_ADDENDS_OTHERWISE = 5  # nothing but its figures sets it apart
# Smaller counts agree by chance in most long reports.
_FEWEST_IMPRESSIONS = 100
# Each row's cost is rounded, so costs add up only to within this share.
_COST_TOLERANCE = 0.01
# Columns that describe a row and cannot be summed, so that a total leaves them blank.
_DESCRIPTIVE = ("bid", "budget", "currency", "date", "match_type", "entity")
# A bulk file's kinds of summary row, from the widest: campaign 1, ad group 2, ad 3. Others are 0.
_SUMMARY_LEVELS = {
    header_key(name): level
    for level, names in enumerate(VOCABULARY["rows"]["summaries"], 1)
    for name in names
}
_LABEL_AND_COLON = re.compile(r"\s*[\w ]+[:：]")


class Totals(NamedTuple):
    """Masks of a report's total rows, by how they were recognised."""

    labelled: np.ndarray
    """Called a total, or a campaign's or ad group's own row."""
    summed: np.ndarray
    """Recognised only by being the sum of other rows."""
    doubtful: np.ndarray
    """Equal to the sum of others, on too little evidence to be dropped."""


def labelled_totals(table: Table) -> np.ndarray:
    """Return a mask of the rows that lack a name and have a total's label, whatever they sum to."""
    if not table.total_marks.any():
        return np.zeros(len(table), bool)
    no_keyword, no_client = table.blank("keyword"), _no_client(table)
    # Without impressions to check it by, a mention has to do.
    weakest_mark = LABELLED_AS_TOTAL if "impressions" in table.columns else MENTIONS_A_TOTAL
    totals = (table.total_marks >= weakest_mark) & (no_keyword | no_client)
    if client := table.columns.get("client"):
        # A campaign that has keywords may be called "Total", or "Total Fitness".
        real_keyword = ~no_keyword & ~table.columns["keyword"].where(mentions_total)
        real_client = _any_in_group(client.codes, real_keyword) & ~no_client
        mark_is_weak = client.where(mentions_total) | (table.total_marks < LABELLED_AS_TOTAL)
        totals &= ~(real_client & mark_is_weak)
    return totals


def find_totals(table: Table, figures: Figures, kept: np.ndarray) -> Totals:
    """Return the totals among the `kept` rows of a report.

    The searches go from the strongest evidence to the weakest, and each leaves out the rows that
    the earlier ones found.
    """
    search = _TotalSearch(table, figures, kept)
    summaries = search.summary_rows()
    search.leave_out(summaries)
    subtotals = search.subtotals_under_one_keyword()
    search.leave_out(subtotals)
    marked, doubtful_marked = search.nameless_or_labelled_totals()
    search.leave_out(marked)
    disguised, doubtful_disguised = search.totals_with_ordinary_names()

    has_label = (subtotals | marked) & (table.total_marks != NO_TOTAL)
    return Totals(
        labelled=summaries | has_label,
        summed=(subtotals | marked | disguised) & ~has_label,
        doubtful=doubtful_marked | doubtful_disguised,
    )


class _TotalSearch:
    """A report's rows, and the searches for totals among those that are still `kept`."""

    def __init__(self, table: Table, figures: Figures, kept: np.ndarray) -> None:
        self.table, self.figures, self.kept = table, figures, kept
        self.impressions = np.nan_to_num(figures["impressions"])
        self.all_together = np.zeros(len(table), np.int64)
        self.by_client, self.by_keyword = self._grouping("client"), self._grouping("keyword")
        self.has_clients = "client" in table.columns
        self.no_keyword, self.no_client = table.blank("keyword"), _no_client(table)
        self.nameless = self.no_keyword | self.no_client
        self.has_bid = ~table.blank("bid")
        self.has_total_word = table.total_marks != NO_TOTAL
        self.beyond_chance = self._beyond_chance()

    def leave_out(self, rows: np.ndarray) -> None:
        self.kept = self.kept & ~rows

    def summary_rows(self) -> np.ndarray:
        """Return the campaigns' and ad groups' own rows, in a bulk file that says what each row is.

        A client with no keyword rows keeps its widest summary rows, or it would lose its spend.
        """
        entity = self.table.columns.get("entity")
        if entity is None:
            return np.zeros(len(self.table), bool)
        level_of_text = np.array([_SUMMARY_LEVELS.get(header_key(t), 0) for t in entity.texts])
        levels = np.where(self.no_keyword, level_of_text[entity.codes], 0)
        level_to_keep = np.full(self.by_client.max() + 1, np.inf)
        has_traffic = self.kept & (self.impressions > 0)
        np.minimum.at(level_to_keep, self.by_client[has_traffic], levels[has_traffic])
        return self.kept & (levels > 0) & (levels != level_to_keep[self.by_client])

    def subtotals_under_one_keyword(self) -> np.ndarray:
        """Return the rows of a "keyword" that is the sum of the rest in several campaigns."""
        named = self.kept & ~self.nameless
        addends = np.where(named & ~self.has_bid, self._addends(self.by_client, named), 0)
        not_a_sum = named & (addends == 0) & (self.impressions > 0)
        always_a_sum = ~_any_in_group(self.by_keyword, not_a_sum)
        in_several_campaigns = _sum_in_group(self.by_keyword, addends > 0) > 1
        proved_once = _any_in_group(self.by_keyword, self._is_convincing(addends))
        return named & always_a_sum & in_several_campaigns & proved_once

    def nameless_or_labelled_totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the totals among rows that lack a name or mention a total, and doubtful ones."""
        called_total = self._called_total()
        suspects = self.kept & (called_total | self.nameless)
        if not suspects.any():
            return suspects, suspects
        ordinary = self.kept & ~suspects
        addends_by_counts = self._most_addends(suspects, ordinary, check_cost=False)
        addends = self._most_addends(suspects, ordinary, check_cost=True)
        known_client = _any_in_group(self.by_client, ordinary) & self.has_clients & ~self.no_client
        covers_all = (self.impressions >= self.impressions[ordinary].sum()) & ordinary.any()

        # With a word for a total, it is enough that impressions and clicks add up.
        has_label = self.table.total_marks == LABELLED_AS_TOTAL
        needed = np.where(has_label, 1, _ADDENDS_IF_IT_LOOKS_DIFFERENT)
        totals = called_total & (addends_by_counts >= needed)
        sums_or_covers = (addends_by_counts > 0) | covers_all
        totals |= self.nameless & self.has_total_word & ~known_client & sums_or_covers
        # Without one, the cost must add up too.
        totals |= self.no_client & (addends > 0)
        totals |= self.nameless & self._is_convincing(addends)
        totals |= self._subtotals_by_layout(suspects, addends)
        totals |= self._campaign_rows()
        # A campaign's total may hold more than its rows. Its label then has a colon, or is a
        # total's in another campaign.
        covers_client = self.impressions >= self._client_impressions(ordinary)
        has_colon = self.table.columns["keyword"].where(_LABEL_AND_COLON.match)
        is_total_elsewhere = _any_in_group(self.by_keyword, totals & has_label)
        totals |= has_label & covers_client & (has_colon | is_total_elsewhere)
        if not self.has_clients:
            # An account's total, such as "Total: Account", may cover more than the rows above it.
            keyword = self.table.columns["keyword"]
            totals |= called_total & has_colon
            self.table.refuse(
                "keyword",
                suspects & ~totals & keyword.where(is_total_label),
                "could be a keyword or a total, and is not the sum of the rest; "
                "remove or rename it",
            )
        totals &= suspects

        # The suspects that are left count as real rows now, and a total may include them.
        for grouping in (self.by_client, self.all_together):
            is_sum = self._is_convincing(self._addends(grouping, self.kept & ~totals))
            totals |= suspects & is_sum & _any_in_group(grouping, ordinary)
        in_footer = self._footer(ordinary, totals, covers_all)
        totals |= suspects & in_footer & self.nameless & ~known_client
        return totals, suspects & ~totals & self._is_worth_a_warning(addends)

    def totals_with_ordinary_names(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a grand total that has a keyword and a client like any row, and doubtful ones."""
        kept = self.kept
        largest = kept & (self.impressions == self.impressions[kept].max(initial=0))
        rest = kept & ~largest
        first_or_last = np.zeros(len(self.table), bool)
        if kept.any():
            first_or_last[np.flatnonzero(kept)[[0, -1]]] = True
        addends = self._addends(self.all_together, kept)
        if np.array_equal(largest, first_or_last):  # the same total, above and below the table
            of_the_rest = np.where(largest, self._addends(self.all_together, rest), 0)
            addends = np.maximum(addends, of_the_rest)
        candidates = kept & ~self.nameless & ~self.has_bid
        sums = candidates & largest & (addends > 0)

        totals = np.zeros(len(self.table), bool)
        if sums.any() and rest.any():
            # Among several campaigns a total belongs to none, so its client has no other row.
            other_rows = _sum_in_group(self.by_client, rest)
            has_own_client, is_only_client = other_rows == 0, other_rows == rest.sum()
            # Where every client has one row, being first or last sets no row apart.
            first_or_last &= is_only_client | (other_rows.max() > 1)
            needed = np.where(first_or_last, _ADDENDS_IF_FIRST_OR_LAST, _ADDENDS_OTHERWISE)
            proved = self._looks_different(sums, rest) & (addends >= _ADDENDS_IF_IT_LOOKS_DIFFERENT)
            proved |= self._figures_vary(rest) & (addends >= needed)
            totals = sums & proved & self.beyond_chance & (has_own_client | is_only_client)

        in_client = self._addends(self.by_client, kept & ~totals)
        sums_client = self._is_worth_a_warning(in_client)
        sums_client &= in_client >= _ADDENDS_IF_IT_LOOKS_DIFFERENT
        return totals, (sums | (candidates & sums_client)) & ~totals

    def _beyond_chance(self) -> np.ndarray:
        """Return the rows whose figures are too large to equal a sum by chance."""
        figures, impressions = self.figures, self.impressions
        # With no clicks, only one figure has to agree, which is too little among many rows.
        has_clicks = figures.get("clicks", impressions) > 0
        holds_a_quarter = 4 * impressions >= impressions[self.kept].sum()
        rows = (impressions >= _FEWEST_IMPRESSIONS) & (has_clicks | holds_a_quarter)
        if "clicks" in figures and "cost" in figures:  # three figures agree, in a small file
            rows |= holds_a_quarter & (figures["clicks"] > 1) & (figures["cost"] > 0)
        return rows

    def _called_total(self) -> np.ndarray:
        """Return the rows whose words suggest a total. With a bid, "total" may be a keyword."""
        marks = self.table.total_marks
        called = marks == LABELLED_AS_TOTAL if self.has_clients else self.has_total_word
        keyword_is_label = self.table.columns["keyword"].where(is_total_label)
        return called & ~(self.has_bid & (keyword_is_label | (marks == MENTIONS_A_TOTAL)))

    def _subtotals_by_layout(self, suspects: np.ndarray, addends: np.ndarray) -> np.ndarray:
        """Return the sums among clients' rows with no keyword, if most such rows are sums."""
        clients_rows = suspects & self.no_keyword & ~self.no_client & (self.impressions > 0)
        sums = clients_rows & (addends > 0)
        are_most = 2 * sums.sum() > max(clients_rows.sum(), 2)
        if are_most and self.impressions[sums].sum() >= _FEWEST_IMPRESSIONS:
            return sums
        return np.zeros(len(self.table), bool)

    def _campaign_rows(self) -> np.ndarray:
        """Return the rows that alone give their client's budget, and cover all its other rows."""
        has_budget = self.kept & ~self.table.blank("budget")
        only_budget = has_budget & (_sum_in_group(self.by_client, has_budget) == 1)
        of_keywords = self._client_impressions(self.kept & ~self.nameless)
        covers_keywords = (self.impressions >= of_keywords) & (of_keywords > 0)
        is_sum = self._addends(self.by_client, self.kept) > 0
        return only_budget & self.no_keyword & (is_sum | covers_keywords)

    def _footer(
        self, ordinary: np.ndarray, totals: np.ndarray, covers_all: np.ndarray
    ) -> np.ndarray:
        """Return a grand total under the table and the rows after it, which need not add up."""
        position = np.arange(len(self.table))
        under_table = (position > position[ordinary].max(initial=0)) & ordinary.any()
        is_total = totals | (~self.kept & self.has_total_word)
        return np.maximum.accumulate(under_table & covers_all & is_total)

    def _looks_different(self, sums: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """Return the rows that lack a cell that the `rest` all have, or use one name for both."""
        table = self.table
        different = np.zeros(len(table), bool)
        for role in _DESCRIPTIVE:
            if not (blank := table.blank(role))[rest].any():
                different |= blank
        if client := table.columns.get("client"):
            for row in np.flatnonzero(sums).tolist():
                different[row] |= client.text(row) == table.columns["keyword"].text(row)
        return different

    def _most_addends(
        self, suspects: np.ndarray, ordinary: np.ndarray, check_cost: bool
    ) -> np.ndarray:
        """Return how many `ordinary` rows each row is the sum of, in any usual grouping."""
        by_client, by_day = self.by_client, self._grouping("date")
        groupings = [self.all_together, by_client, _combined(by_client, self.by_keyword)]
        breaks = suspects | ~self.kept
        client_changes = ~breaks & ~np.roll(breaks, 1) & (by_client != np.roll(by_client, 1))
        for runs in (np.cumsum(breaks), np.cumsum(breaks | client_changes)):
            groupings += [runs, runs - breaks]  # the run of rows under a suspect, and the one above
        if by_day.any():
            groupings += [by_day, _combined(by_client, by_day)]
        addends = [self._addends(grouping, ordinary, check_cost) for grouping in groupings]
        # A row that names a known client can only be the total of that client's rows.
        known_client = _any_in_group(by_client, ordinary) & ~self.no_client & ~self.has_total_word
        exceeds_client = self.impressions > self._client_impressions(ordinary)
        return np.where(known_client & exceeds_client, 0, np.max(addends, axis=0))

    def _addends(
        self, grouping: np.ndarray, among: np.ndarray, check_cost: bool = True
    ) -> np.ndarray:
        """Return how many rows each row is the sum of, or 0 where it is not a sum.

        A row is compared with the other rows of its group that are in the mask `among`.
        """

        def sum_of_others(values: np.ndarray) -> np.ndarray:
            counted = np.where(among, values, 0)
            return _sum_in_group(grouping, counted) - counted

        adds_up = self.impressions > 0
        for role, values in self.figures.items():
            if role != "cost" or check_cost:
                tolerance = _COST_TOLERANCE * (values + 1) if role == "cost" else 0
                # Written so that a blank cell, which is NaN, agrees with any sum.
                adds_up &= ~(np.abs(sum_of_others(np.nan_to_num(values)) - values) > tolerance)
        return np.where(adds_up, sum_of_others(self.impressions > 0), 0).astype(int)

    def _client_impressions(self, among: np.ndarray) -> np.ndarray:
        """Return for each row the impressions of its client's rows in the mask `among`."""
        return _sum_in_group(self.by_client, np.where(among, self.impressions, 0))

    def _figures_vary(self, rows: np.ndarray) -> bool:
        """Whether clicks or cost are evidence beyond impressions: not if all are in proportion."""
        rows = rows & (self.impressions > 0)
        rates = (
            np.nan_to_num(each[rows]) / self.impressions[rows] for each in self.figures.values()
        )
        return any(len(each) and not np.allclose(each, each[0], atol=0) for each in rates)

    def _is_convincing(self, addends: np.ndarray) -> np.ndarray:
        """Return the sums that prove a row a total, if it also looks different from the others."""
        return (addends >= _ADDENDS_IF_IT_LOOKS_DIFFERENT) & self.beyond_chance

    def _is_worth_a_warning(self, addends: np.ndarray) -> np.ndarray:
        """Return the rows that are sums, except the chance ones among a long report's smallest."""
        smallest = min(_FEWEST_IMPRESSIONS, self.impressions[self.kept].sum() / 100)
        return (addends > 0) & (self.impressions >= smallest)

    def _grouping(self, role: str) -> np.ndarray:
        """Return the grouping by a column's names: one group, if there is no such column."""
        if role not in self.table.columns:
            return self.all_together
        column, group_of = self.table.columns[role], dict[str, int]()
        groups = [group_of.setdefault(name_key(text), len(group_of)) for text in column.texts]
        return np.array(groups, np.int64)[column.codes]


def _no_client(table: Table) -> np.ndarray:
    """Return the rows whose client is blank: none, if the table has no client column."""
    return table.blank("client") & ("client" in table.columns)


def _any_in_group(grouping: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return for each row whether any row of its group is in `mask`."""
    found = np.zeros(grouping.max(initial=0) + 1, bool)
    found[grouping[mask]] = True
    return found[grouping]


def _sum_in_group(grouping: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each row the sum of `values` over its group."""
    return np.bincount(grouping, values)[grouping]


def _combined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the grouping in which rows are together if they are so in both groupings."""
    return np.unique(first << 32 | second, return_inverse=True)[1]
