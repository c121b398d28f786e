"""Markets from impressions and clicks: reports, and logs with one row for each impression.

The *logged allocation* shows each ad on the same fraction of its keyword's queries as the source
did. Under it, the market must reproduce each campaign's logged impressions, clicks and spend.
"""

import math
from typing import NamedTuple

import numpy as np

from ads_gym._limits import LIMITS, require_within
from ads_gym.accounts.importers import common
from ads_gym.accounts.importers.account import Account
from ads_gym.accounts.importers.ad_estimates import (
    bids_exceed_cost,
    matched_to_log,
    ratio,
    settle_bids,
    shrunk_ctr,
)
from ads_gym.accounts.importers.cleaning import without_rows
from ads_gym.accounts.importers.common import (
    FileFacts,
    ImportOptions,
    MarketAndSums,
    given_or_assumed,
)
from ads_gym.accounts.importers.dates import RowDays
from ads_gym.accounts.importers.figures import log_figures, report_figures
from ads_gym.accounts.importers.roles import OUTCOMES
from ads_gym.accounts.importers.unlisted import Unlisted
from ads_gym.errors import InputError
from ads_gym.scenario import Drift, Provenance
from ads_gym.scenario.click_values import ClickValues
from ads_gym.scenario.generator import position_ctr
from ads_gym.scenario.logged import LoggedAds
from ads_gym.tables.figures import read_figures
from ads_gym.tables.reader import Table

_DEFAULT_DAYS = 30
# With fewer clicks than this in a budget, results reflect the size of a click more than the budget.
_FEW_CLICKS = 5
# An ad is a thin rival if another on its keyword had this many times its impressions, and it has
# too few clicks to know its rate within a tenth.
_THIN_RIVAL_RATIO, _THIN_RIVAL_CLICKS = 10, 100
# How far rounding a day's queries to a whole number may move the traffic.
_ROUNDING_ALLOWED = 0.005


class _Traffic(NamedTuple):
    """Click rates, with queries and impressions over the whole file, as if all ran throughout."""

    ctr: np.ndarray
    queries: np.ndarray
    """By keyword."""
    shown: np.ndarray
    """The logged allocation: impressions by ad and slot."""


class _Cycle(NamedTuple):
    length: int
    rates: np.ndarray
    """The chance that a time slot brings each keyword."""
    in_file: float
    """How many cycles the file covers."""
    per_day: float | None


def from_report(
    table: Table,
    options: ImportOptions,
    facts: FileFacts,
    row_days: RowDays | None,
    unlisted: Unlisted | None,
) -> MarketAndSums:
    """Return the market of a report, whose rows hold counts of impressions and clicks."""
    figures = report_figures(table, options, facts.currency)
    if (excess := figures["clicks"] > figures["impressions"]).any():
        possible_clicks = np.minimum(figures["clicks"], figures["impressions"]).sum()
        if 0 < possible_clicks < figures["clicks"].sum() / 2:
            cause = (
                "is fewer than the row's clicks, and most of the file's clicks have no impression; "
                "check the columns and the thousands marks"
            )
            table.refuse("impressions", excess, cause)
        table.notes.append(
            f"capped clicks at impressions in {excess.sum():,} rows with more clicks than "
            f"impressions (first: row {table.row_numbers[excess][0]})"
        )
    account = Account(table, figures, options, facts, row_days, unlisted)
    ads, impressions, clicks = account.ads, account.sums["impressions"], account.sums["clicks"]
    slots = given_or_assumed(table, options.slots, 1, "{} page slot (--slots)")
    bids, bid_is_assumed = settle_bids(account)
    counts = impressions[:, None], clicks[:, None], ads.clients
    mean_ctr = matched_to_log(shrunk_ctr(*counts), *counts, bids)
    is_eligible, keywords_set_apart = _confine_thin_rivals(account)

    # A query shows a client at most once, and at most `slots` ads in all.
    shown = account.running.of_ads(impressions)
    queries = (
        account.running.keyword_impressions(account.figures["impressions"], impressions) / slots
    )
    np.maximum.at(queries, ads.keywords, shown)
    # Pages are taken to fill from the top, and each ad to have its share of every slot in use.
    ads_on_a_page = np.nan_to_num(ratio(np.bincount(ads.keywords, shown), queries)).clip(1, slots)
    slot_shares = (ads_on_a_page[:, None] - np.arange(slots)).clip(0, 1) / ads_on_a_page[:, None]
    slot_shares, by_position = slot_shares[ads.keywords], position_ctr(slots)
    ctr = mean_ctr * (by_position / (slot_shares @ by_position)[:, None])
    traffic = _Traffic(
        ctr.clip(max=1) * is_eligible[:, None], queries, shown[:, None] * slot_shares
    )
    built = _market(account, traffic, bids, bid_is_assumed)
    return built._replace(keywords_set_apart=keywords_set_apart)


def from_log(
    table: Table, options: ImportOptions, facts: FileFacts, row_days: RowDays | None
) -> MarketAndSums:
    """Return the market of an impression log, in which each row is one ad shown once."""
    slot_of_row = _page_slots(table, options)
    if options.slots and (below := slot_of_row >= options.slots).any():
        if below.all():
            raise InputError(f"{table.source.path} has no row within {options.slots} slots")
        table = without_rows(table, below, "rows below the last slot", options.decimal)
        slot_of_row, row_days = slot_of_row[~below], row_days and row_days.select(~below)
    figures = log_figures(table, options, facts.currency)
    account = Account(table, figures, options, facts, row_days)
    ads, slot_of_row = account.ads, slot_of_row[account.kept]
    logged_slots = int(slot_of_row.max()) + 1
    slots = options.slots or logged_slots
    require_within("click rates", len(ads.keywords) * slots)
    placement_of_row = ads.of_row * logged_slots + slot_of_row
    impressions, clicks = (
        np.bincount(placement_of_row, weights, len(ads.keywords) * logged_slots).reshape(
            -1, logged_slots
        )
        for weights in (None, account.figures["clicks"])
    )
    bids, bid_is_assumed = settle_bids(account)
    counts = impressions, clicks, ads.clients
    ctr = matched_to_log(shrunk_ctr(*counts), *counts, bids)
    by_position = position_ctr(slots)
    ctr = np.hstack([ctr, ctr[:, -1:] * by_position[logged_slots:] / by_position[logged_slots - 1]])

    # A keyword had at least as many queries as its busiest slot had impressions.
    shown, running = account.running.of_ads(impressions), account.running
    queries = np.max(
        [
            running.keyword_impressions(slot_of_row == slot, impressions[:, slot])
            for slot in range(logged_slots)
        ],
        axis=0,
    )
    np.maximum.at(queries, ads.keywords, shown.max(axis=1))
    traffic = _Traffic(ctr, queries, np.pad(shown, ((0, 0), (0, slots - logged_slots))))
    return _market(account, traffic, bids, bid_is_assumed)


def _page_slots(table: Table, options: ImportOptions) -> np.ndarray:
    """Return the slot of each row of a log, from 0."""
    if "position" not in table.columns:
        table.notes.append("assumed the top slot for every row (no position column)")
        return np.zeros(len(table), np.int32)
    positions = read_figures(table, ["position"], ["position"], options.decimal)["position"]
    table.refuse("position", np.isnan(positions), "is no position")
    slots = positions - min(positions.min(), 1)  # a log counts from 1, unless it has a 0
    most = LIMITS["page slots"]
    if options.slots is None:
        table.refuse("position", slots >= most, f"is past the limit of {most}; see --slots")
    return slots.clip(max=most).astype(np.int32)


def _confine_thin_rivals(account: Account) -> tuple[np.ndarray, int]:
    """Keep each thin rival to the queries that it had, by moving it to a keyword of its own.

    Nothing shows that it could have its rival's queries, or keep its click rate on them. Returns
    a mask of the ads that had any queries or have no rival, and the number of new keywords.
    """
    ads, shown = account.ads, account.running.of_ads(account.sums["impressions"])
    most_shown = np.zeros(len(ads.keyword_names))
    np.maximum.at(most_shown, ads.keywords, shown)
    is_thin = most_shown[ads.keywords] > _THIN_RIVAL_RATIO * shown
    is_thin &= account.sums["clicks"] < _THIN_RIVAL_CLICKS
    never_shown, moved = is_thin & (shown == 0), is_thin & (shown > 0)
    if never_shown.any():
        account.table.notes.append(
            f"left out {never_shown.sum():,} ads that were never shown, on keywords that rivals had"
        )
    if moved.any():
        ads.set_apart(moved)
        account.table.notes.append(
            f"kept {moved.sum():,} ads to the few queries that they had of a rival's keyword, each "
            f"as a keyword of its own, such as {ads.keyword_names[-1]!r}"
        )
    return ~never_shown, int(moved.sum())


def _market(
    account: Account, traffic: _Traffic, bids: np.ndarray, bid_is_assumed: np.ndarray
) -> MarketAndSums:
    """Return the market with its budgets, its values, and the record of its source."""
    table, ads, options, facts = account.table, account.ads, account.options, account.facts
    days = facts.days
    if account.daily_budgets is not None:
        days = given_or_assumed(table, days, _DEFAULT_DAYS, "daily budgets over {} days (--days)")
    cycle, drift = _cycle(account, traffic.queries, days), None
    if options.daily_traffic:
        cycle, drift = _with_daily_levels(account, cycle)

    stated = account.daily_budgets
    if stated is not None and cycle.per_day:
        stated = stated / cycle.per_day
    usual_clicks = (traffic.shown * traffic.ctr).sum(axis=1) / cycle.in_file
    budgets, assumed_budget = common.settle_budgets(table, ads, options, stated, usual_clicks, bids)
    if facts.days is None:
        _warn_of_small_budgets(account, budgets, bids, usual_clicks)

    has_cost = "cost" in account.figures and not np.isnan(account.figures["cost"]).all()
    cycles_run = cycle.in_file * account.running.shares

    def per_cycle(role: str) -> list[float]:
        return np.round(ads.sum_ads(account.sums[role]) / cycles_run, 6).tolist()

    log, outcome = _logged_ads(account, traffic)
    assumed = {
        "days": days is not None and (facts.days is None or facts.days_are_a_guess),
        "cycle_length": days is None and options.cycle_length is None,
        "slots": options.slots is None and "position" not in table.columns,
        "cost_per_click": bids_exceed_cost(account, bids),
    }
    provenance = Provenance(
        currency=facts.currency,
        cycles_per_day=cycle.per_day,
        assumed=[name for name in assumed if assumed[name]],
        logged_spend=per_cycle("cost") if has_cost else (),
        assumed_budget=assumed_budget,
        assumed_bids=[count or None for count in ads.sum_ads(bid_is_assumed).tolist()],
        logged_impressions=per_cycle("impressions"),
        logged_cycles=cycles_run.tolist(),
        unlisted_spend=round(account.unassigned_cost / cycle.in_file, 6) or None,
        outcome=outcome,
        ads=log,
        limited_by_budget=[1 if limited else None for limited in account.is_limited],
    )
    scenario = ads.scenario(
        table,
        ctr=traffic.ctr,
        bids=bids,
        values=ClickValues(log).means() if outcome else None,
        budgets=budgets,
        cycle_length=cycle.length,
        query_rates=cycle.rates,
        drift=drift,
        provenance=provenance,
    )
    sums = {role: round(amount, 6) for role, amount in account.file_sums.items()}
    return MarketAndSums(
        scenario,
        impressions=int(sums["impressions"]),
        clicks=int(sums["clicks"]),
        cost=sums["cost"] if has_cost else None,
        conversions=sums.get("conversions"),
        sales=sums.get("sales"),
    )


def _cycle(account: Account, queries: np.ndarray, days: float | None) -> _Cycle:
    """Return the cycle: the user's, or else a day, or else the default."""
    table, given, total = account.table, account.options.cycle_length, queries.sum()
    if days is None:
        assumption = "{:,} queries a cycle (--cycle-length)"
        length = given_or_assumed(table, given, common.DEFAULT_CYCLE_LENGTH, assumption)
        return _Cycle(length, queries / total, total / length, None)
    day, rates = round(total / days), queries / total
    if abs(day * days / total - 1) > _ROUNDING_ALLOWED:  # some time slots then stay empty
        day = math.ceil(total / days)
        rates = queries / (day * days)
    if given is None:
        table.notes.append(f"a cycle is a day, of {day:,} queries (--cycle-length)")
    per_day = day / (given or day)
    return _Cycle(given or day, rates, days * per_day, per_day)


def _with_daily_levels(account: Account, cycle: _Cycle) -> tuple[_Cycle, Drift]:
    """Return a cycle with time slots enough for the busiest day, and the days as a schedule."""
    levels = account.running.daily_levels(account.figures["impressions"]).round(6)
    if account.options.cycle_length is not None:
        raise InputError("with --daily-traffic a cycle is a day, so leave out --cycle-length")
    length = math.ceil(cycle.length * levels.max())
    longer = cycle._replace(length=length, rates=cycle.rates * cycle.length / length)
    return longer, Drift(schedule=levels.tolist())


def _logged_ads(account: Account, traffic: _Traffic) -> tuple[LoggedAds, str | None]:
    """Return the record of the ads, and the outcome that gives their values, if there is one."""
    ads, sums = account.ads, account.sums
    outcomes = {role: sums[role].round(6) for role in OUTCOMES if np.nansum(sums.get(role, 0)) > 0}
    outcome = next((role for role in ("sales", "conversions") if role in outcomes), None)
    if outcome:
        other = " (--column sales=none counts conversions)" if len(outcomes) > 1 else ""
        account.table.notes.append(f"valued each click by its {outcome}{other}")
    shares = np.nan_to_num(ratio(traffic.shown, traffic.queries[ads.keywords, None]))
    log = LoggedAds(
        ads.keywords, ads.clients, shares.round(9).clip(max=1), sums["clicks"], **outcomes
    )
    return log, outcome


def _warn_of_small_budgets(
    account: Account, budgets: np.ndarray, bids: np.ndarray, usual_clicks: np.ndarray
) -> None:
    ads = account.ads
    cost_per_click = ratio(ads.sum_ads(usual_clicks * bids), ads.sum_ads(usual_clicks))
    if small := int((budgets < _FEW_CLICKS * cost_per_click).sum()):
        account.table.notes.append(
            f"warning: {small:,} of {len(budgets):,} budgets buy fewer than {_FEW_CLICKS} clicks a "
            "cycle; give the days that the file covers with --days, and a cycle is a day"
        )
