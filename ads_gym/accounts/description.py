"""A description of a market's budgets: what they can buy, which bind, and what more would earn."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ads_gym.accounts import advice, fit
from ads_gym.accounts.advice import Advice, Move, advise
from ads_gym.accounts.fit import Fit, LogCheck
from ads_gym.accounts.gains import budget_gains, contested
from ads_gym.errors import InputError
from ads_gym.scenario import Provenance, Scenario, load_scenario
from ads_gym.scenario.derived import budgets_of
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.sim.model import IMPRESSIONS, REVENUE, VALUE, Model
from ads_gym.tables.names import listed
from ads_gym.theory.offline.ceiling import optimum_or_bound
from ads_gym.theory.offline.optimum import Optimum, optimum_of
from ads_gym.theory.valuation import budget_model

# What to say about each entry of `Provenance.assumed`.
_ASSUMPTIONS = {
    "days": "The number of days was assumed, and all traffic and spend a day rests on it. "
    "Import again with --days.",
    "cost_per_click": "The model charges each click its whole bid, which is more than the file "
    "says was paid, so it overstates spend. Import with --column bid=none to charge what was paid.",
    "ctr": "Click rates were assumed: every ad in the top slot is clicked.",
    "query_rates": "Traffic was assumed: all keywords are equally common.",
}
_MISSED_QUERIES = "it spent its budget, and the file does not hold the queries that it missed"
_REMEDIES = {
    fit.UNLISTED: " Import again with --campaigns and a campaign report for the same days.",
    fit.OVERSPENT: " If the file covers more days than were read, import again with --days.",
}


@dataclass(frozen=True)
class Campaign:
    """One client's budget and what it buys. See `describe_scenario` for the fields."""

    name: str
    budget: float
    budget_assumed: bool
    logged_spend: float
    modelled_spend: float
    binds: bool | None
    one_more_earns: float
    one_more_earns_at_most: float
    has_rivals: bool
    fit: Fit | None = None
    withheld: str | None = None
    advice: Advice | None = None


@dataclass(frozen=True)
class Limit:
    """The most that any policy can earn per cycle under one objective. At most one field is set."""

    optimum: Optimum | None = None
    """The result of `offline_optimum`."""
    upper_bound: float | None = None
    """A proven upper bound on the optimum, if the optimum could not be computed."""


@dataclass(frozen=True)
class Description:
    """The result of `describe_scenario`, whose docstring describes the fields."""

    scenario: Scenario
    revenue: Limit
    clicks: Limit
    campaigns: tuple[Campaign, ...]
    caveats: tuple[str, ...]
    notes: tuple[str, ...]
    value: Limit = Limit()
    moves: tuple[Move, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Return the figures under the keys of `ads-gym describe --json`."""
        market, provenance = self.scenario, self.scenario.provenance
        figures: dict[str, Any] = {
            "name": market.name,
            "keywords": market.num_keywords,
            "clients": market.num_clients,
            "slots": market.num_slots,
            "pairs": len(market.pairs.bids),
            "cycle_length": market.cycle_length,
            "periods": len(market.period_rates),
            "money_unit": market.money_unit,
            "client_names": market.client_names,
            "budgets": market.budgets,
            "requirements": market.requirements,
            "notes": [*self.notes, *self.caveats],
        }
        for prefix, limit in (("", self.revenue), ("click_", self.clicks), ("value_", self.value)):
            best = limit.optimum
            figures[f"{prefix}optimum"] = None if best is None else best.value
            figures[f"{prefix}prices"] = None if best is None else best.prices
            figures[f"{prefix}upper_bound"] = limit.upper_bound
        return figures | {
            "currency": provenance.currency,
            "cycles_per_day": provenance.cycles_per_day,
            "assumed": provenance.assumed,
            "campaigns": [asdict(campaign) for campaign in self.campaigns],
            "outcome": provenance.outcome,
            "unlisted_spend": (provenance.unlisted_spend or 0.0) * (provenance.cycles_per_day or 1),
            "moves": [asdict(move) for move in self.moves],
        }


def describe_scenario(scenario: ScenarioLike) -> Description:
    """Return which of a market's budgets bind, and what one more unit of each would earn.

    These are the figures that `ads-gym describe` prints.

    Args:
        scenario: A `Scenario`, the name of a built-in market, or the path of a scenario file.

    Returns:
        A `Description` with the fields below. Its method `to_dict()` returns the figures as
            `ads-gym describe --json` prints them.

    **Fields of the description**

    - `scenario` is the market.
    - `revenue` has the result of `offline_optimum` as its `optimum`. If that cannot be computed, it
      has a proven `upper_bound` instead. Both are `None` if the market has no budgets, or for a
      reason given in `notes`.
    - `clicks` is the same for a market with impression requirements.
    - `value` is the same for a market with values. Unless the values came from an account's report,
      the market is described only in value, and `revenue` is empty.
    - `campaigns` has one entry for each client, if the market has budgets.
    - `moves` has the what-if figures for moving budget, which are described below.
    - `caveats` has sentences about findings that are withheld or only reflect an assumption.
    - `notes` has sentences about an optimum that is missing, or is taken at mean traffic.

    **Fields of a campaign**

    Amounts are per day, or per cycle if the length of a day is unknown. An unknown amount is NaN.

    - `name` and `budget` are the client's. `budget_assumed` is true if the importer assumed the
      budget.
    - `logged_spend` is its spend in the imported data.
    - `modelled_spend` is its spend in the offline optimum. If several plans are optimal, this comes
      from one of them, but `binds` and `one_more_earns` are the same for all.
    - `one_more_earns` is the rise in the optimum if only this budget rises by 1. For revenue, that
      is the whole account's extra spend, not profit. In a large account it is computed only for the
      first campaigns.
    - `one_more_earns_at_most` is the budget's dual price, which is an upper bound on that rise.
    - `binds` is whether that rise is positive, or `None` if it is withheld or was not computed.
    - `has_rivals` is whether another client competes for any of its keywords.
    - `fit` compares an imported account with the model when each ad is shown as often as it was in
      the data. It has `logged_impressions`, `logged_clicks`, `logged_spend` and their `modelled_`
      counterparts. `fit.holds` is true if each pair agrees to within 5%.
    - `withheld` is the reason that `binds` and `one_more_earns` are not given, or `None`.
    - `advice` describes its return on spend, if the account has conversions or sales.

    **Why a finding is withheld**

    The command prints `?` instead of whether a budget binds in these cases.

    - The fit does not hold. Usually the file's maximum bids exceed what was paid, so import with
      `--column bid=none`.
    - The campaign logged more than twice its daily budget. Usually a monthly report was read as one
      day, so import with `--days`.
    - The platform calls it "limited by budget", but the budget does not bind in the model. Export
      only the days since the budget last changed.
    - Its optimal plan relies on a competitor's queries, at click rates estimated from fewer than 10
      clicks. Export a longer report.
    - Its budget binds in the model although it spent less than half, so the finding relies on
      queries that it did not win.
    - The report's totals include over 5% more spend that belongs to no known campaign. Import with
      `--campaigns`.
    - It depends on keywords that it shares with a campaign in one of the cases above.
    - It spent at least 95% of its budget, but the logged queries cannot use more. The queries that
      it missed are not in the file.

    **Return on spend**

    A return is the sales, or else the conversions, per unit of spend. Each estimate has an
    `estimate`, and the `low` and `high` ends of a 90% credible interval. The intervals cover
    sampling noise only, and not variation between days or later change. Conversions are taken as
    the platform attributes them, so late ones are missing, and those that would have happened
    without the ad are included. A campaign's `advice` has these fields.

    - `logged` is its logged sales or conversions.
    - `measured_return` is that amount divided by its logged spend.
    - `average_buys` estimates the same ratio, pooled with the other campaigns. The command calls it
      "spend bought".
    - `one_more_buys`, `assumes_missed_queries` and `withheld` are what-if figures.

    Both returns are `None` if the fit fails, the file gives no cost, or the campaign has
    conversions but no sales while others have sales. They are also `None` if the estimate relies on
    a few cheap clicks. Values are pooled per click, which can lift such an estimate above both the
    account's return and any return that the campaign measured on at least 30 clicks.

    **What-if figures**

    These describe the model, and are not recommendations.

    - `one_more_buys` estimates the budget's dual price in the value model, where a campaign drops
      its worst keywords first. It is `None` if the budget was assumed or is in doubt, and
      `advice.withheld` then gives the reason.
    - `assumes_missed_queries` is true if the campaign's logged spend is within 5% of its budget.
      `one_more_buys` then estimates its average return instead, assuming that the queries that it
      missed resemble those that it had.
    - `moves` lists, for each campaign, the small transfer of its budget that gains most, if any
      gains. A move has a `source`, a `target` and an estimated `gain` per unit moved, which is the
      difference between their `one_more_buys`. Unspent budget counts as free. `is_sure` is
      deprecated and always false.
    """
    market = load_scenario(scenario)
    notes: list[str] = []
    model = budget_model(market)
    in_revenue = market.budgets is not None and model is REVENUE
    revenue = _limit(market, REVENUE, notes) if in_revenue else Limit()
    value = Limit() if market.pairs.values is None else _limit(market, VALUE, notes)
    clicks = Limit() if market.requirements is None else _limit(market, IMPRESSIONS, notes)
    if market.drift:
        notes.append("This market's traffic moves. The optimum is at its true mean.")
    best = (revenue if in_revenue else value).optimum
    campaigns = () if market.budgets is None else _campaigns(market, model, best)
    moves: list[Move] = []
    if campaigns and fit.has_log(market):
        check = LogCheck(market)
        campaigns = _checked_against_log(campaigns, check, best)
        if advice.has_outcomes(check):
            by_client, moves = advise(check, value.optimum)
            campaigns = tuple(
                replace(c, advice=a) for c, a in zip(campaigns, by_client, strict=True)
            )
    caveats = _caveats(market, campaigns) if campaigns else []
    unique_notes = tuple(dict.fromkeys(notes))
    return Description(
        market, revenue, clicks, campaigns, tuple(caveats), unique_notes, value, tuple(moves)
    )


def _checked_against_log(
    campaigns: tuple[Campaign, ...], check: LogCheck, best: Optimum | None
) -> tuple[Campaign, ...]:
    """Return the campaigns with their fit, and without the findings that the log does not bear."""
    checked = []
    for client, (campaign, doubt) in enumerate(zip(campaigns, check.doubts(best), strict=True)):
        reason = doubt or (_MISSED_QUERIES if _may_bind_after_all(campaign) else None)
        unknown: dict[str, Any] = {}
        if reason:
            unknown = {"binds": None, "one_more_earns": np.nan, "one_more_earns_at_most": np.nan}
        checked.append(replace(campaign, fit=check.fit(client), withheld=reason, **unknown))
    return tuple(checked)


def _limit(market: Scenario, model: Model, notes: list[str]) -> Limit:
    """Return the optimum, or a bound on it. Adds to `notes` why there is no optimum."""
    try:
        ceiling = optimum_or_bound(market, model)
    except InputError as error:
        notes.append(f"No optimum: {error}.")
        return Limit()
    if not ceiling.exact:
        notes.append(f"No optimum: {ceiling.obstacle}. An upper bound stands for it.")
        return Limit(upper_bound=ceiling.value)
    return Limit(optimum=optimum_of(market, model))


def _campaigns(market: Scenario, model: Model, best: Optimum | None) -> tuple[Campaign, ...]:
    """Return each client's figures: by the day, or by the cycle where a day's length is unknown."""
    provenance, budgets, clients = market.provenance, budgets_of(market), market.num_clients
    cycles_per_day = provenance.cycles_per_day or 1
    spend = prices = gains = np.full(clients, np.nan)
    if best is not None:
        spend, prices = best.allocation, best.prices
        if not market.short_term:
            gains = budget_gains(market, model, best, 1 / cycles_per_day)
    is_assumed = budgets == provenance.column("assumed_budget", clients)
    logged_spend = provenance.column("logged_spend", clients)
    pairs = market.pairs
    contested_keywords = np.bincount(pairs.clients, contested(market)[pairs.keywords], clients)
    return tuple(
        Campaign(
            name=name,
            budget=float(budgets[client] * cycles_per_day),
            budget_assumed=bool(is_assumed[client]),
            logged_spend=float(logged_spend[client] * cycles_per_day),
            modelled_spend=float(spend[client] * cycles_per_day),
            binds=None if np.isnan(gains[client]) else bool(gains[client] > 0),
            one_more_earns=float(gains[client]),
            one_more_earns_at_most=float(prices[client]),
            has_rivals=bool(contested_keywords[client] > 0),
        )
        for client, name in enumerate(market.client_names)
    )


def _caveats(market: Scenario, campaigns: tuple[Campaign, ...]) -> list[str]:
    """Return a sentence for each finding that says more about an assumption than about the data."""
    assumed, caveats = market.provenance.assumed, _withheld_caveats(market, campaigns)
    if names := _names(market, (each.budget_assumed for each in campaigns)):
        caveats.append(
            f"The budget of {names} was assumed, from usual spend. Whether it binds, and "
            "what more would earn, only reflects that assumption. Import again with --budget."
        )
    if budget_model(market) is REVENUE and (caveat := _competition_caveat(market, campaigns)):
        caveats.append(caveat)
    if caveat := _assumed_bids_caveat(market):
        caveats.append(caveat)
    if names := _names(market, map(_may_bind_after_all, campaigns)):
        caveats.append(
            f"The budget of {names} was nearly spent or overspent, and may bind after all: the "
            "file does not hold the queries that were missed for lack of budget."
        )
    if "cycle_length" in assumed and "query_rates" not in assumed:
        caveats.append(
            f"A cycle is {market.cycle_length:,} queries, not a day. Import again with --days."
        )
    caveats += [_ASSUMPTIONS[name] for name in assumed if name in _ASSUMPTIONS]
    if any(each.binds is None and each.one_more_earns_at_most > 0 for each in campaigns):
        caveats.append("Where +1 was not worked out, the dual price is the most that it can earn.")
    return caveats


def _withheld_caveats(market: Scenario, campaigns: tuple[Campaign, ...]) -> list[str]:
    """Return a sentence for each reason that a finding is shown as a question mark."""
    caveats = []
    if unlisted := market.provenance.unlisted_spend:
        share = unlisted / (
            np.nansum(market.provenance.column("logged_spend", len(campaigns))) or 1
        )
        caveats.append(
            f"The report's totals hold spend that they assign to no campaign, as much as "
            f"{share:.1%} of the logged spend above."
        )
    on_budgets = [each.withheld for each in campaigns]
    on_returns = [
        each.advice.withheld
        if each.advice and each.logged_spend and not each.advice.average_buys
        else None
        for each in campaigns
    ]
    findings = {"Whether the budget of {} binds": on_budgets, "The return of {}": on_returns}
    for finding, reasons in findings.items():
        for reason in filter(None, dict.fromkeys(reasons)):
            subject = finding.format(_names(market, (each == reason for each in reasons)))
            caveats.append(f"{subject} is not shown: {reason}.{_REMEDIES.get(reason, '')}")
    return caveats


def _competition_caveat(market: Scenario, campaigns: tuple[Campaign, ...]) -> str | None:
    has_no_rival = [not each.has_rivals for each in campaigns]
    if all(has_no_rival):
        return (
            "There is no competition: no two campaigns share a keyword. A budget binds just when "
            "its own traffic costs more, and no policy can gain by choosing between campaigns."
        )
    is_imported = market.provenance != Provenance()
    if is_imported and any(has_no_rival):
        return (
            f"There is no competition for the keywords of {_names(market, has_no_rival)}: whether "
            "such a budget binds depends on its own traffic alone."
        )
    return None


def _assumed_bids_caveat(market: Scenario) -> str | None:
    ads = np.bincount(market.pairs.clients, minlength=market.num_clients)
    assumed_bids = market.provenance.column("assumed_bids", market.num_clients)
    if names := _names(market, assumed_bids >= ads):
        return (
            f"Every bid of {names} was assumed, so its amounts are not real money. Import again "
            "with --column cost=NAME or --bid."
        )
    if count := np.nansum(assumed_bids):
        return (
            f"{count:,.0f} of {ads.sum():,} ads have no bid or cost in the file, and "
            "were given their campaign's mean bid."
        )
    return None


def _may_bind_after_all(campaign: Campaign) -> bool:
    """Whether a budget that is slack in the model was all but used up in the data."""
    return (
        campaign.binds is False
        and not campaign.budget_assumed
        and campaign.logged_spend >= fit.NEARLY_SPENT * campaign.budget > 0
    )


def _names(market: Scenario, chosen: Iterable[Any]) -> str:
    """Return the `chosen` clients as they are listed in a sentence, or "" if there are none."""
    mask = list(chosen)
    return "every campaign" if all(mask) and len(mask) > 1 else listed(market.client_names, mask)
