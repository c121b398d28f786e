"""`ads-gym describe`: prints what `describe_scenario` works out."""

import math
from collections.abc import Sequence
from dataclasses import astuple

import numpy as np

from ads_gym.accounts.advice import CONFIDENCE, Interval
from ads_gym.accounts.description import Campaign, Description, describe_scenario
from ads_gym.benchmark.options import market_of
from ads_gym.cli.flags import JsonFlag, ScenarioFlag
from ads_gym.cli.output import MOST_ROWS, print_json, print_line, print_table, say
from ads_gym.scenario import Provenance
from ads_gym.sim.model import REVENUE
from ads_gym.theory.valuation import budget_model

_BINDS = {True: "yes", False: "no", None: "?"}
_OVERSPENDING = (
    "Real platforms may overspend a daily budget and make up for it on later days. That is the "
    "overdraft model (--budget-rule overdraft), and not the hard one."
)


def run(scenario: ScenarioFlag = None, as_json: JsonFlag = False) -> None:
    """Show a market, its offline optimum, which budgets bind, and what more budget would earn."""
    description = describe_scenario(market_of(scenario or "paper"))
    if as_json:
        print_json({"format_version": 1, **description.to_dict()})
        return
    market = description.scenario
    print_line(
        f"{market.name}: {market.num_keywords:,} keywords, {market.num_clients:,} clients, "
        f"{market.num_slots} slots, {market.cycle_length:,} time slots a cycle"
    )
    is_imported = market.provenance != Provenance()
    if is_imported and market.requirements is None and budget_model(market) is REVENUE:
        _print_campaigns(description)
        _print_fit(description)
        _print_returns(description)
        if market.provenance.cycles_per_day:
            print_line(_OVERSPENDING)
    else:
        _print_limits(description)
        _print_clients(description)
    for caveat in description.caveats:
        print_line(caveat)
    if market.num_clients > MOST_ROWS:
        say(f"Showing the first {MOST_ROWS} clients; --json lists all.")
    for note in description.notes:
        say(note)


def _print_limits(description: Description) -> None:
    limits = {
        "revenue": description.revenue,
        "value": description.value,
        "clicks": description.clicks,
    }
    for earned, limit in limits.items():
        if limit.optimum is not None:
            print_line(f"Offline optimum: {earned} of {_figure(limit.optimum.value, 6)} a cycle")
        elif limit.upper_bound is not None:
            print_line(
                f"Upper bound on the optimum: {earned} of {_figure(limit.upper_bound, 6)} a cycle"
            )


def _print_clients(description: Description) -> None:
    """Print each client's contracts and dual prices, by the cycle and in the model's own terms."""
    market = description.scenario
    best_revenue = description.revenue.optimum or description.value.optimum
    best_clicks = description.clicks.optimum
    amounts: dict[str, np.ndarray] = {}
    if market.budgets is not None:
        amounts["budget"] = market.budgets
    if best_revenue is not None:
        amounts |= {"spend": best_revenue.allocation, "price": best_revenue.prices}
    if market.requirements is not None:
        amounts["requirement"] = market.requirements
    if best_clicks is not None:
        amounts |= {"impressions": best_clicks.allocation, "bonus": best_clicks.prices}

    columns: dict[str, Sequence[str]] = {"client": market.client_names[:MOST_ROWS]}
    for header, column in amounts.items():
        columns[header] = [_figure(amount, 4) for amount in column[:MOST_ROWS]]
    if best_revenue is not None and not market.short_term:
        campaigns = description.campaigns[:MOST_ROWS]
        columns["binds"] = [_BINDS[campaign.binds] for campaign in campaigns]
        columns["+1 earns"] = [_gain(campaign, places=4) for campaign in campaigns]
    print_table(list(columns), zip(*columns.values(), strict=True))


def _print_campaigns(description: Description) -> None:
    """Print an imported account by the day and in its own currency, as far as those are known."""
    provenance, revenue = description.scenario.provenance, description.revenue
    period = "day" if provenance.cycles_per_day else "cycle"
    cycles = provenance.cycles_per_day or 1
    line = f"Amounts are in {provenance.currency or 'money'} a {period}."
    if revenue.optimum is not None:
        most = _money(revenue.optimum.value * cycles)
        line += f" Offline optimum: {most} is the most that these budgets can buy."
    elif revenue.upper_bound is not None:
        most = _money(revenue.upper_bound * cycles)
        line += f" Upper bound: these budgets can buy no more than {most}."
    print_line(line)
    print_table(
        ["campaign", "budget", "logged spend", "modelled spend", "binds", "+1 earns"],
        map(_campaign_row, description.campaigns[:MOST_ROWS]),
    )


def _print_fit(description: Description) -> None:
    campaigns = description.campaigns
    fits = [(each.name, each.fit) for each in campaigns if each.fit is not None]
    if not fits:
        return
    print_line("")
    print_line("Fit: the log / the model with each ad shown where the log showed it.")
    # A campaign that does not fit is never hidden in a long list.
    shown = fits if len(fits) <= MOST_ROWS else sorted(fits, key=lambda each: each[1].holds)
    print_table(
        ["campaign", "impressions", "clicks", "spend", "fits"],
        (
            [
                name,
                f"{fit.logged_impressions:,.1f} / {fit.modelled_impressions:,.1f}",
                f"{_money(fit.logged_clicks)} / {_money(fit.modelled_clicks)}",
                f"{_money(fit.logged_spend)} / {_money(fit.modelled_spend)}",
                "yes" if fit.holds else "no",
            ]
            for name, fit in shown[:MOST_ROWS]
        ),
    )
    print_line("")


def _print_returns(description: Description) -> None:
    """Print what each campaign's spend bought, in conversions or sales."""
    rows = []
    for campaign in description.campaigns[:MOST_ROWS]:
        if figures := campaign.advice:
            estimate, ratio = figures.average_buys, figures.measured_return
            measured = "?" if ratio is None else _figure(ratio, 4 if ratio < 1 else 2)
            rows.append([campaign.name, _money(figures.logged), measured, _interval(estimate)])
    if not rows:
        return
    provenance = description.scenario.provenance
    outcome, unit = provenance.outcome, provenance.currency or "unit of money"
    print_line(
        f"Return: {outcome} for each {unit}, as measured, and as estimated with a "
        f"{CONFIDENCE:.0%} interval."
    )
    print_table(["campaign", f"logged {outcome}", "measured", "spend bought"], rows)
    print_line(
        "The intervals cover sampling noise only, and not variation between days or later change."
    )
    print_line("")


def _interval(interval: Interval | None) -> str:
    """Return an estimate and its interval, to three digits of the largest."""
    if interval is None:
        return "?"
    if not (largest := max(abs(interval.low), abs(interval.high))):
        return "0"
    places = max(2 - math.floor(math.log10(largest)), 0)
    estimate, low, high = (f"{each:,.{places}f}" for each in astuple(interval))
    return f"{estimate} ({low} to {high})"


def _campaign_row(campaign: Campaign) -> list[str]:
    budget = _money(campaign.budget)
    return [
        campaign.name,
        f"(assumed) {budget}" if campaign.budget_assumed else budget,
        _money(campaign.logged_spend),
        _money(campaign.modelled_spend),
        _BINDS[campaign.binds],
        _gain(campaign, places=2),
    ]


def _money(amount: float) -> str:
    """Return an amount to the cent, or to two significant digits if it is small."""
    if math.isnan(amount):
        return "-"
    return f"{amount:.2g}" if 1e-4 <= amount < 0.1 else f"{amount:,.2f}"


def _gain(campaign: Campaign, places: int) -> str:
    """Return what one more unit of budget earns."""
    gain, most = campaign.one_more_earns, campaign.one_more_earns_at_most
    if campaign.withheld:
        return "?"
    if math.isnan(gain):
        return "-" if math.isnan(most) else f"at most {_figure(most, places)}"
    # In an account's table, less than a cent is the rounding of its bids.
    return "under 0.01" if places == 2 and 0 < gain < 0.005 else _figure(gain, places)


def _figure(amount: float, places: int) -> str:
    """Return an amount to some decimal places, or to three significant digits if it is small."""
    return f"{amount:.3g}" if 0 < amount < 0.01 else f"{amount:.{places}f}"
