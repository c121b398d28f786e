"""Tables of impressions and clicks: keyword reports, and logs with one row for each impression."""

import numpy as np

from ads_gym._limits import LIMITS, require_within
from ads_gym.errors import InputError
from ads_gym.importers import common
from ads_gym.importers.cleaning import without_rows
from ads_gym.importers.common import (
    Ads,
    FileFacts,
    ImportOptions,
    MarketAndSums,
    given_or_assumed,
    rounded_money,
    value_by_group,
)
from ads_gym.importers.roles import MONEY
from ads_gym.importers.shrinkage import shrunk_ctr
from ads_gym.importers.units import Figures, click_rates, daily_budgets, in_whole_units
from ads_gym.scenario.generator import position_ctr
from ads_gym.scenario.market import Scenario
from ads_gym.scenario.provenance import Provenance
from ads_gym.tables.figures import NO, YES, read_figures
from ads_gym.tables.reader import MISSING, Table

_DEFAULT_DAYS = 30
# With fewer clicks than this in a budget, results reflect the size of a click more than the budget.
_FEW_CLICKS = 5
# Smaller differences between the model and the file are not worth a note.
_NOTABLE_DIFFERENCE = 0.05


def from_report(table: Table, options: ImportOptions, facts: FileFacts) -> MarketAndSums:
    """Return the market of a keyword report, whose rows hold counts of impressions and clicks."""
    figures = _report_figures(table, options)
    impressions, clicks = figures["impressions"], figures["clicks"]
    if not impressions.any():
        raise InputError(f"{table.source.path} has no impressions, so there is no traffic to model")
    if (excess := clicks > impressions).any():
        table.notes.append(
            f"capped clicks at impressions in {excess.sum():,} rows with more clicks than "
            f"impressions (first: row {table.row_numbers[excess][0]})"
        )

    ads = Ads(table)
    shown, clicked = ads.sum_rows(impressions), ads.sum_rows(np.minimum(clicks, impressions))
    top_ctr = shrunk_ctr(shown[:, None], clicked[:, None], ads.clients)
    slots = given_or_assumed(table, options.slots, 1, "{} page slot (--slots)")
    by_position = position_ctr(slots)
    # A query shows a client at most once, and at most `slots` ads in all.
    queries = np.bincount(ads.keywords, shown) / slots
    np.maximum.at(queries, ads.keywords, shown)
    ctr = top_ctr * (by_position / by_position[0])
    scenario, cost = _market(
        table, ads, options, facts, figures, ctr, queries, shown * top_ctr[:, 0]
    )
    return MarketAndSums(scenario, int(impressions.sum()), int(clicks.sum()), cost)


def from_log(table: Table, options: ImportOptions, facts: FileFacts) -> MarketAndSums:
    """Return the market of an impression log, in which each row is one ad shown once."""
    table, slot_of_row = _page_slots(table, options)
    logged_slots = int(slot_of_row.max()) + 1
    figures = read_figures(table, MONEY, (), options.decimal)
    figures |= {"impressions": np.ones(len(table), np.int8), "clicks": _clicked(table)}

    ads = Ads(table)
    require_within("click rates", len(ads.keywords) * max(logged_slots, options.slots or 1))
    placement_of_row = ads.of_row * logged_slots + slot_of_row
    shown, clicked = (
        np.bincount(placement_of_row, weights, len(ads.keywords) * logged_slots).reshape(
            -1, logged_slots
        )
        for weights in (None, figures["clicks"])
    )
    ctr = shrunk_ctr(shown, clicked, ads.clients)
    # A keyword had at least as many queries as its busiest slot had impressions.
    queries = np.max([np.bincount(ads.keywords, column) for column in shown.T], axis=0)
    usual_clicks = (shown * ctr).sum(axis=1)
    if options.slots and options.slots > logged_slots:
        by_position = position_ctr(options.slots)
        ctr = np.hstack(
            [ctr, ctr[:, -1:] * by_position[logged_slots:] / by_position[logged_slots - 1]]
        )
    scenario, cost = _market(table, ads, options, facts, figures, ctr, queries, usual_clicks)
    return MarketAndSums(scenario, len(table), int(clicked.sum()), cost)


def _report_figures(table: Table, options: ImportOptions) -> Figures:
    """Return a report's figures. Clicks come from the click rate if they have no column."""
    counts = ("impressions", "clicks")
    ctr_role = () if "clicks" in table.columns else ("ctr",)
    figures = read_figures(table, (*counts, *ctr_role, *MONEY), counts, options.decimal)
    for role in set(figures) & {*counts, *ctr_role}:
        column = table.columns[role]
        table.refuse(role, column.where(MISSING.__eq__), "")
        if empty := int(column.where(lambda text: not text.strip()).sum()):
            table.notes.append(f"assumed 0 for {empty:,} empty cells of {column.header!r}")
        figures[role] = np.nan_to_num(figures[role])
    if "cost" in figures and "clicks" in figures:
        no_cost = np.isnan(figures["cost"]) & (figures["clicks"] > 0)
        if no_cost.any():
            rows = table.describe_rows(no_cost)
            table.notes.append(f"the cost leaves out rows with clicks and no cost: {rows}")
    if ctr_role:
        figures["ctr"] = click_rates(table, figures)
        table.refuse("ctr", figures["ctr"] > 1, "is not a click rate from 0 to 1, or 0% to 100%")
        figures["clicks"] = np.rint(figures["ctr"] * figures["impressions"])
    return figures


def _page_slots(table: Table, options: ImportOptions) -> tuple[Table, np.ndarray]:
    """Return a log without its rows below the last slot, and each row's slot, from 0."""
    if "position" not in table.columns:
        table.notes.append("assumed the top slot for every row (no position column)")
        return table, np.zeros(len(table), np.int32)
    positions = read_figures(table, ["position"], ["position"], options.decimal)["position"]
    table.refuse("position", np.isnan(positions), "is no position")
    slots = positions - min(positions.min(), 1)  # a log counts from 1, unless it has a 0
    if options.slots is None:
        most = LIMITS["page slots"]
        table.refuse("position", slots >= most, f"is past the limit of {most}; see --slots")
        return table, slots.astype(np.int32)
    below = slots >= options.slots
    if below.all():
        raise InputError(f"{table.source.path} has no row within {options.slots} slots")
    table = without_rows(table, below, "rows below the last slot", options.decimal)
    return table, slots[~below].astype(np.int32)


def _clicked(table: Table) -> np.ndarray:
    """Return a mask of the rows of a log that were clicked."""
    column = table.columns["clicks"]

    def says(words: tuple[str, ...], digit: str) -> np.ndarray:
        spellings = {*words, digit, *(digit + mark + "0" * n for mark in ".," for n in (1, 2))}
        return column.where(lambda text: text.strip().lower() in spellings)

    clicked = says(YES, "1")
    cause = (
        "is not 0 or 1, as a log's clicks are; if this is a report, name its impressions with "
        "--column impressions=NAME"
    )
    table.refuse("clicks", ~clicked & ~says(NO, "0"), cause)
    return clicked


def _market(
    table: Table,
    ads: Ads,
    options: ImportOptions,
    facts: FileFacts,
    figures: Figures,
    ctr: np.ndarray,
    queries: np.ndarray,
    usual_clicks: np.ndarray,
) -> tuple[Scenario, float | None]:
    """Return the market, and the total cost in the file if it gives one.

    `queries` counts each keyword's queries over the whole file. `usual_clicks` are each ad's
    expected clicks over the file, under the allocation that it logged.
    """
    figures = in_whole_units(table, figures, facts.currency, options.micros)
    if "cost" not in figures and "cpc" in figures:
        figures["cost"] = figures["cpc"] * figures["clicks"]
    bids, bid_is_assumed = _bids(table, ads, options, figures)
    total_queries, days, stated_budgets = queries.sum(), facts.days, None
    if "budget" in figures:
        daily = daily_budgets(table, figures["budget"])
        stated_budgets = value_by_group(table, "budget", daily, ads.client_of_row, "client")
        days = given_or_assumed(table, days, _DEFAULT_DAYS, "daily budgets over {} days (--days)")
    if days is None:
        # With no days to go by, the default cycle stands for a day.
        daily_queries = common.DEFAULT_CYCLE_LENGTH
        cycle_length = given_or_assumed(
            table,
            options.cycle_length,
            daily_queries,
            "{:,} queries a cycle (--cycle-length)",
        )
    else:
        daily_queries = max(round(total_queries / days), 1)
        cycle_length = options.cycle_length or daily_queries
        _note_day(table, options, daily_queries, total_queries / days)
    if stated_budgets is not None:
        stated_budgets = stated_budgets * cycle_length / daily_queries
    spend = usual_clicks * bids * cycle_length / total_queries
    budgets, assumed_budget = common.settle_budgets(table, ads, options, stated_budgets, spend)
    if facts.days is None:
        _warn_of_small_budgets(table, ads, budgets, bids, usual_clicks)

    costs = None
    if "cost" in figures and not np.isnan(figures["cost"]).all():
        costs = np.bincount(ads.clients, ads.sum_rows(np.nan_to_num(figures["cost"])))
    cycles_in_file = (
        total_queries / cycle_length if days is None else days * daily_queries / cycle_length
    )
    assumed = {
        "days": days is not None and (facts.days is None or facts.days_are_a_guess),
        "cycle_length": days is None and options.cycle_length is None,
        "slots": options.slots is None and "position" not in table.columns,
        "cost_per_click": costs is not None and _bids_exceed_cost(table, ads, figures, bids),
    }
    provenance = Provenance(
        currency=facts.currency,
        cycles_per_day=None if days is None else daily_queries / cycle_length,
        assumed=[name for name in assumed if assumed[name]],
        logged_spend=() if costs is None else np.round(costs / cycles_in_file, 6).tolist(),
        assumed_budget=assumed_budget,
        assumed_bids=[count or None for count in np.bincount(ads.clients, bid_is_assumed).tolist()],
    )
    scenario = ads.scenario(
        table,
        ctr=ctr,
        bids=bids,
        budgets=budgets,
        cycle_length=cycle_length,
        query_rates=queries / total_queries,
        provenance=provenance,
    )
    return scenario, None if costs is None else round(float(costs.sum()), 6)


def _note_day(table: Table, options: ImportOptions, day: int, exact: float) -> None:
    """Note that a cycle is a day, and warn if rounding a day's queries distorts the spend."""
    if options.cycle_length is None:
        table.notes.append(f"a cycle is a day, of {day:,} queries (--cycle-length)")
    if abs(day / exact - 1) > _NOTABLE_DIFFERENCE:
        table.notes.append(
            f"warning: the file has only {exact:.2g} queries a day, and the model rounds that to "
            f"{day}, which scales its spend by {day / exact:.2f}"
        )


def _warn_of_small_budgets(
    table: Table, ads: Ads, budgets: np.ndarray, bids: np.ndarray, usual_clicks: np.ndarray
) -> None:
    cost_per_click = _ratio(
        np.bincount(ads.clients, usual_clicks * bids), np.bincount(ads.clients, usual_clicks)
    )
    if small := int((budgets < _FEW_CLICKS * cost_per_click).sum()):
        table.notes.append(
            f"warning: {small:,} of {len(budgets):,} budgets buy fewer than {_FEW_CLICKS} clicks a "
            "cycle; give the days that the file covers with --days, and a cycle is a day"
        )


def _bids_exceed_cost(table: Table, ads: Ads, figures: Figures, bids: np.ndarray) -> bool:
    """Whether charging the whole bid, as the model does, overstates the cost. A note says so."""
    if "bid" not in figures:
        return False
    charged = ads.sum_rows(np.where(np.isnan(figures["cost"]), 0, figures["clicks"])) @ bids
    paid = np.nansum(figures["cost"])
    if exceeds := bool(charged > paid * (1 + _NOTABLE_DIFFERENCE) > 0):
        table.notes.append(
            f"assumed that a click costs its whole bid, {charged / paid - 1:.0%} more than the "
            "file's cost (--column bid=none takes the cost per click)"
        )
    return exceeds


def _bids(
    table: Table, ads: Ads, options: ImportOptions, figures: Figures
) -> tuple[np.ndarray, np.ndarray]:
    """Return each ad's bid, and a mask of those that came from neither the file nor the user.

    A bid is the first that exists of: the stated bid, the cost per click, the user's bid, the
    client's mean bid, the overall mean, and 1.
    """
    bids = _stated_bids(table, ads, figures)

    def fill(values: np.ndarray, what: str) -> None:
        if (gaps := np.isnan(bids) & (values > 0)).any():
            bids[gaps] = values[gaps]
            table.notes.append(f"assumed {what} as the bid of {gaps.sum():,} ads")

    if "cost" in figures:
        cost = figures["cost"]
        paid_clicks = ads.sum_rows(np.where(np.isnan(cost), 0, figures["clicks"]))
        per_click = _ratio(ads.sum_rows(np.nan_to_num(cost)), paid_clicks)
        fill(rounded_money(per_click), "the cost per click")
    if options.bid is not None:
        fill(np.full(len(bids), options.bid), f"{options.bid:g}")
    known, amounts = ~np.isnan(bids), np.nan_to_num(bids)
    by_client = _ratio(np.bincount(ads.clients, amounts), np.bincount(ads.clients, known))
    fill(rounded_money(by_client)[ads.clients], "the client's mean bid (--bid)")
    overall = rounded_money(np.array([amounts.sum() / known.sum() if known.any() else 1.0]))[0]
    fill(np.full(len(bids), overall), f"{overall:g} (--bid)")
    return bids, ~known


def _stated_bids(table: Table, ads: Ads, figures: Figures) -> np.ndarray:
    """Return each ad's bid in the file, or NaN. Rows that differ are averaged by impressions."""
    if "bid" not in figures:
        return np.full(len(ads.keywords), np.nan)
    stated, has_bid = np.nan_to_num(figures["bid"]), figures["bid"] > 0
    highest = np.zeros(len(ads.keywords))
    np.maximum.at(highest, ads.of_row, stated)
    # The small addition gives a mean to an ad with no impressions.
    weights = np.where(has_bid, figures["impressions"] + 1e-9, 0)
    mean = _ratio(ads.sum_rows(stated * weights), ads.sum_rows(weights))
    varies = ads.sum_rows(has_bid & (stated != highest[ads.of_row])) > 0
    mean[varies] = rounded_money(mean[varies])
    if varies.any():
        table.notes.append(f"assumed the mean bid for {varies.sum():,} ads whose rows differ")
    # Where the rows agree, `highest` is their bid with no rounding error.
    return np.where(varies | np.isnan(mean), mean, highest)


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Return the quotient, with NaN where the denominator is 0."""
    return numerator / np.where(denominator > 0, denominator, np.nan)
