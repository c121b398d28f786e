"""`ads-gym describe`: prints what `describe_scenario` works out."""

import math
from collections.abc import Sequence

import numpy as np

from ads_gym.cli.flags import JsonFlag, ScenarioFlag
from ads_gym.cli.output import MOST_ROWS, print_json, print_line, print_table, say
from ads_gym.experiments.options import market_of
from ads_gym.scenario import Provenance
from ads_gym.theory.offline.description import Campaign, Description, describe_scenario

_BINDS = {True: "yes", False: "no", None: "?"}


def run(scenario: ScenarioFlag = None, as_json: JsonFlag = False) -> None:
    """Show a market and its offline optimum: which budgets bind, and what more would earn."""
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
    if is_imported and market.requirements is None:
        _print_campaigns(description)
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
    for earned, limit in (("revenue", description.revenue), ("clicks", description.clicks)):
        if limit.optimum is not None:
            print_line(f"Offline optimum: {earned} of {limit.optimum.value:.6f} a cycle")
        elif limit.upper_bound is not None:
            print_line(f"Upper bound on the optimum: {earned} of {limit.upper_bound:.6f} a cycle")


def _print_clients(description: Description) -> None:
    """Print each client's contracts and dual prices, by the cycle and in the model's own terms."""
    market = description.scenario
    best_revenue, best_clicks = description.revenue.optimum, description.clicks.optimum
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
        columns[header] = [f"{amount:.4f}" for amount in column[:MOST_ROWS]]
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
    """Return what one more unit of budget earns. A gain above 0 is never shown as 0."""
    gain, most = campaign.one_more_earns, campaign.one_more_earns_at_most
    if math.isnan(gain):
        return "-" if math.isnan(most) else f"at most {most:.{places}f}"
    return f"under {10**-places}" if 0 < gain < 10**-places / 2 else f"{gain:.{places}f}"
