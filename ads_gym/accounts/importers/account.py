"""An account's rows summed by ad: without paused campaigns, and with what its totals add."""

from collections import defaultdict

import numpy as np

from ads_gym.accounts.importers.campaigns import (
    ReportedCampaign,
    read_campaigns,
    shared_budget_names,
)
from ads_gym.accounts.importers.cleaning import without_rows
from ads_gym.accounts.importers.common import Ads, FileFacts, ImportOptions, value_by_group
from ads_gym.accounts.importers.dates import RowDays
from ads_gym.accounts.importers.naming import ONE_ACCOUNT
from ads_gym.accounts.importers.running import Running, is_limited, is_paused
from ads_gym.accounts.importers.units import Figures, daily_budgets
from ads_gym.accounts.importers.unlisted import SUMMED, Unlisted, amounts_of, excess
from ads_gym.errors import InputError
from ads_gym.tables.names import listed, name_key, tidy_name
from ads_gym.tables.reader import Table

_UNLISTED = "(unlisted)"


class Account:
    """The ads of a report or log, and their sums.

    Attributes:
        kept: a mask of the given rows that `table` and `figures` still have.
        sums: by role, each ad's sum. Clicks are at most impressions, "paid clicks" are those whose
            cost is known, and an outcome is NaN where it is unknown.
        file_sums: by role, the sums over all that was read, paused campaigns included.
        daily_budgets: each client's, NaN where no file states it; None if none states any.
        is_limited: a mask of the clients that the platform says are limited by their budgets.
        unassigned_cost: what the totals hold that may be any campaign's.
    """

    def __init__(
        self,
        table: Table,
        figures: Figures,
        options: ImportOptions,
        facts: FileFacts,
        row_days: RowDays | None,
        unlisted: Unlisted | None = None,
    ) -> None:
        if not figures["impressions"].any():
            raise InputError(
                f"{table.source.path} has no impressions, so there is no traffic to model"
            )
        self.options, self.facts, self.unassigned_cost = options, facts, 0.0
        self.file_sums = {
            role: float(np.nansum(figures[role])) for role in SUMMED if role in figures
        }
        campaigns = {}
        if options.campaigns:
            campaigns = read_campaigns(options.campaigns, table, options, facts)
        beyond_rows = self._beyond_rows(table, figures, unlisted, campaigns) if unlisted else {}

        self.kept = ~_idle_rows(table, figures, campaigns, beyond_rows)
        if not self.kept.all():
            table = _without_idle_rows(table, ~self.kept, options.decimal)
            figures = {role: values[self.kept] for role, values in figures.items()}
            row_days = row_days and row_days.select(self.kept)
        table, client_of = _with_shared_budgets_merged(table, campaigns)
        self.table, self.figures, self.ads = table, figures, Ads(table)
        beyond_clients: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(SUMMED)))
        for key, amounts in beyond_rows.items():
            beyond_clients[client_of.get(key, key)] += amounts
        self._sum_by_ad(beyond_clients)

        index_of = {name_key(name): index for index, name in enumerate(self.ads.client_names)}
        reported = [
            (index_of[client_of.get(key, key)], campaign)
            for key, campaign in campaigns.items()
            if client_of.get(key, key) in index_of
        ]
        self.daily_budgets = self._stated_budgets(reported)
        self.is_limited = np.bincount(self.ads.client_of_row, is_limited(table), len(index_of)) > 0
        # A report of search terms lists only days with a click. Totals beyond it are of all days.
        lists_only_clicks = figures["clicks"][figures["impressions"] > 0].all()
        known_days: dict[int, np.ndarray] = defaultdict(lambda: np.array(False))
        for client, campaign in reported:
            self.is_limited[client] |= campaign.is_limited
            days = campaign.days_run
            if days is None:
                has_more = name_key(self.ads.client_names[client]) in beyond_clients
                days = np.array(lists_only_clicks and has_more)
            known_days[client] = known_days[client] | days
        counts = figures["impressions"], figures["clicks"]
        self.running = Running(table, self.ads, row_days, *counts, known_days)

    def _beyond_rows(
        self,
        table: Table,
        figures: Figures,
        unlisted: Unlisted,
        campaigns: dict[str, ReportedCampaign],
    ) -> dict[str, np.ndarray]:
        """Return the amounts that totals add to each client, by `name_key`, and note them.

        What is known to be missing, but not whose it is, goes to a client of its own.
        """
        amounts = np.nan_to_num(amounts_of(figures, len(table)))
        as_read = unlisted.of_kept_rows
        units = np.divide(amounts.sum(axis=0), as_read, np.ones(len(SUMMED)), where=as_read > 0)
        beyond = {key: each * units for key, each in unlisted.by_client.items()}
        stated, rest = unlisted.stated * units, unlisted.rest * units

        keys, client_of_row = _client_keys(table)
        totals = [campaigns[key].amounts if key in campaigns else None for key in keys]
        of_rows = np.column_stack([np.bincount(client_of_row, each) for each in amounts.T])
        for key, total, listed_part in zip(keys, totals, of_rows, strict=True):
            if total is not None and (more := excess(total, listed_part))[0] > 0:
                beyond[key] = more
        if all(total is not None for total in totals):  # the campaigns' own totals say whose it is
            stated = rest = np.zeros(len(SUMMED))

        if beyond:
            in_all = np.nansum(list(beyond.values()), axis=0)
            self._note(table, in_all, "kept what campaigns' totals add to their rows")
        if stated[0]:
            owner = keys[0] if len(keys) == 1 else _UNLISTED
            beyond[owner] = beyond.get(owner, 0) + stated
            whose = "assumed to be the one client's" if len(keys) == 1 else f"as {_UNLISTED!r}"
            self._note(table, stated, f"kept what the totals add to the rows, {whose}")
        if rest[0]:
            self._note(
                table, rest, "did not model what the account's total adds, as it names no campaign"
            )
        # Beside whole campaigns or their stated unlisted part, the rest is surely others'.
        rest_is_others = stated[0] or unlisted.lists_whole_campaigns
        unassigned = beyond.get(_UNLISTED, np.zeros(len(SUMMED)) if rest_is_others else rest)
        self.unassigned_cost = float(np.nan_to_num(unassigned[SUMMED.index("cost")]))
        for each in beyond.values():
            each[:2] = np.rint(np.nan_to_num(each[:2]))
            for role in self.file_sums:
                self.file_sums[role] += float(np.nan_to_num(each[SUMMED.index(role)]))
        return beyond

    @staticmethod
    def _note(table: Table, amounts: np.ndarray, what: str) -> None:
        impressions, clicks, cost = np.nan_to_num(amounts[:3])
        spent = f", a cost of {cost:,.2f}" if cost else ""
        table.notes.append(f"{what}: {impressions:,.0f} impressions, {clicks:,.0f} clicks{spent}")

    def _sum_by_ad(self, beyond_rows: dict[str, np.ndarray]) -> None:
        """Set `sums`, with one more ad for each client that has amounts beyond its rows."""
        ads, figures = self.ads, dict(self.figures)
        if _UNLISTED in beyond_rows and _UNLISTED not in ads.client_names:
            ads.client_names.append(_UNLISTED)
        added = [i for i, name in enumerate(ads.client_names) if name_key(name) in beyond_rows]
        owners = [ads.client_names[client] for client in added]
        ads.add(added, [name if name == _UNLISTED else f"{_UNLISTED} {name}" for name in owners])
        rows = np.reshape([beyond_rows[name_key(name)] for name in owners], (-1, len(SUMMED)))
        more = dict(zip(SUMMED, rows.T, strict=True))
        for each in (figures, more):
            each["clicks"] = np.minimum(each["clicks"], each["impressions"])
            if "cost" in figures:
                each["paid clicks"] = np.where(np.isnan(each["cost"]), 0, each["clicks"])
                each["cost"] = np.nan_to_num(each["cost"])
        self.sums = {role: ads.sum_rows(figures[role]) for role in more if role in figures}
        for role, sums in self.sums.items():
            sums[len(sums) - len(added) :] = more[role]

    def _stated_budgets(self, campaigns: list[tuple[int, ReportedCampaign]]) -> np.ndarray | None:
        table, ads = self.table, self.ads
        if "budget" not in self.figures and not campaigns:
            return None
        budgets = np.full(len(ads.client_names), np.nan)
        if "budget" in self.figures:
            daily = daily_budgets(table, self.figures["budget"])
            stated = value_by_group(table, "budget", daily, ads.client_of_row, "client")
            budgets[: len(stated)] = stated
        for client, campaign in campaigns:
            if not np.isnan(campaign.daily_budget):
                budgets[client] = campaign.daily_budget
        return budgets


def _with_shared_budgets_merged(
    table: Table, campaigns: dict[str, ReportedCampaign]
) -> tuple[Table, dict[str, str]]:
    """Return the table with one client for the campaigns that draw on one budget.

    Also returns the `name_key` of that client, by the `name_key` of each of those campaigns.
    """
    budget_of = {key: each.shared_budget for key, each in campaigns.items() if each.shared_budget}
    if not (budget_of := shared_budget_names(table) | budget_of):
        return table, {}
    client, members = table.columns["client"], defaultdict(list)
    for key, name in sorted({name_key(text): tidy_name(text) for text in client.texts}.items()):
        if key in budget_of:
            members[budget_of[key]].append(name)
    new_names: dict[str, str] = {}
    for budget, names in members.items():
        if len(names) > 1:
            new_name = f"{budget} (shared budget)"
            new_names |= dict.fromkeys(map(name_key, names), new_name)
            table.notes.append(
                f"merged {listed(names, names)} into the client {new_name!r}, as they draw on one "
                "budget (--column shared_budget=none)"
            )
    merged = client.mapped(lambda text: new_names.get(name_key(text), text))
    return table.with_column("client", merged), {k: name_key(v) for k, v in new_names.items()}


def _client_keys(table: Table) -> tuple[list[str], np.ndarray]:
    """Return the clients' distinct `name_key`s, and each row's index into them."""
    if (client := table.columns.get("client")) is None:
        return [ONE_ACCOUNT], np.zeros(len(table), np.int32)
    keys, key_of_text = np.unique(list(map(name_key, client.texts)), return_inverse=True)
    return keys.tolist(), key_of_text.astype(np.int32)[client.codes]


def _idle_rows(
    table: Table,
    figures: Figures,
    campaigns: dict[str, ReportedCampaign],
    beyond_rows: dict[str, np.ndarray],
) -> np.ndarray:
    """Return a mask of the rows of campaigns that are paused, or were never shown."""
    keys, client_of_row = _client_keys(table)
    was_shown = np.bincount(client_of_row, figures["impressions"]) > 0
    never_shown = ~(was_shown | [key in beyond_rows for key in keys])[client_of_row]
    paused = np.array([key in campaigns and campaigns[key].is_paused for key in keys])
    idle = never_shown | paused[client_of_row] | is_paused(table)
    if not figures["impressions"][~idle].any():
        table.notes.append("kept the paused campaigns, as no other has any traffic")
        idle = never_shown
    return idle


def _without_idle_rows(table: Table, idle: np.ndarray, decimal: str | None) -> Table:
    client = table.columns.get("client")
    names = list(dict.fromkeys(map(tidy_name, client.select(idle).texts))) if client else []
    what = f"the rows of {listed(names, names) or 'campaigns'}, paused or never shown"
    if is_paused(table).any():
        what += " (--column status=none keeps the paused)"
    return without_rows(table, idle, what, decimal)
