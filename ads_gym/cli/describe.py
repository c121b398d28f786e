"""`ads-gym describe`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ads_gym.cli.flags import JsonFlag, ScenarioFlag
from ads_gym.cli.output import MOST_ROWS, print_json, print_line, print_table, say
from ads_gym.errors import InputError
from ads_gym.scenario import Provenance, Scenario, load_scenario
from ads_gym.scenario.derived import budgets_of
from ads_gym.sim.model import MODELS, REVENUE
from ads_gym.theory.offline.ceiling import optimum_or_bound
from ads_gym.theory.offline.gains import budget_gains, contested
from ads_gym.theory.offline.optimum import Optimum, optimum_of

_MOST_NAMES = 5
# A platform that paces a budget seldom spends more of it than this.
_SPENT_UP = 0.95
_ASSUMPTIONS = {
    "days": "The number of days was assumed, and all traffic and spend a day rests on it. "
    "Import again with --days.",
    "cost_per_click": "The model charges each click its whole bid, which is more than the file "
    "says was paid, so it overstates spend. Import with --column bid=none to charge what was paid.",
    "ctr": "Click rates were assumed: every ad in the top slot is clicked.",
    "query_rates": "Traffic was assumed: all keywords are equally common.",
}


def run(scenario: ScenarioFlag = None, as_json: JsonFlag = False) -> None:
    """Show a market and its offline optimum: which budgets bind, and what more would earn."""
    market = load_scenario(scenario or "paper")
    summary: dict = {
        "format_version": 1,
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
        "notes": [],
    }
    columns, lines, optima, bounds = {}, [], {}, {}
    wording = ("", "spend", "price"), ("click_", "impressions", "bonus")
    for model, (prefix, *words) in zip(MODELS.values(), wording, strict=True):
        summary |= {f"{prefix}optimum": None, f"{prefix}prices": None, f"{prefix}upper_bound": None}
        if summary[f"{model.contract}s"] is None:
            continue
        columns[model.contract] = model.contracts(market)
        try:
            ceiling = optimum_or_bound(market, model)
        except InputError as error:
            summary["notes"].append(f"No optimum: {error}.")
            continue
        if not ceiling.exact:
            summary[f"{prefix}upper_bound"] = bounds[model] = ceiling.value
            summary["notes"].append(
                f"No optimum: {ceiling.obstacle}. An upper bound stands for it."
            )
            lines.append(f"Upper bound on the optimum: {model.aim} of {ceiling.value:.6f} a cycle")
            continue
        best = optima[model] = optimum_of(market, model)
        summary |= {f"{prefix}optimum": best.value, f"{prefix}prices": best.prices}
        columns |= dict(zip(words, (best.allocation, best.prices), strict=True))
        lines.append(f"Offline optimum: {model.aim} of {best.value:.6f} a cycle")
    if market.drift:
        summary["notes"].append("This market's traffic moves. The optimum is at its true mean.")
    revenue = optima.get(REVENUE)
    source = market.provenance
    campaigns = [] if market.budgets is None else _campaigns(market, revenue)
    caveats = _caveats(market, campaigns)
    if as_json:
        summary["notes"] += caveats
        units = {"currency": source.currency, "cycles_per_day": source.cycles_per_day}
        print_json(summary | units | {"assumed": source.assumed, "campaigns": campaigns})
        return
    print_line(
        f"{market.name}: {market.num_keywords:,} keywords, {market.num_clients:,} clients, "
        f"{market.num_slots} slots, {market.cycle_length:,} time slots a cycle"
    )
    if campaigns and source != Provenance() and market.requirements is None:
        _print_campaigns(market, campaigns, revenue, bounds.get(REVENUE))
    else:
        for line in lines:
            print_line(line)
        shown = {name: [f"{x:.4f}" for x in each[:MOST_ROWS]] for name, each in columns.items()}
        if revenue and not market.short_term:
            shown["binds"] = [_verdict(each) for each in campaigns]
            shown["+1 earns"] = [_gain(each, 4) for each in campaigns]
        rows = zip(market.client_names[:MOST_ROWS], *shown.values(), strict=False)
        print_table(["client", *shown], rows)
    for caveat in caveats:
        print_line(caveat)
    if market.num_clients > MOST_ROWS:
        say(f"Showing the first {MOST_ROWS} clients; --json lists all.")
    for note in summary["notes"]:
        say(note)


def _campaigns(market: Scenario, best: Optimum | None) -> list[dict[str, Any]]:
    """Each client's figures: by the day, or by the cycle where a day's length is unknown."""
    source, budgets, clients = market.provenance, budgets_of(market), market.num_clients
    cycles = source.cycles_per_day or 1
    unknown = np.full(clients, np.nan)
    gains = unknown if best is None or market.short_term else budget_gains(market, best, 1 / cycles)
    columns = {
        "budget": budgets * cycles,
        "budget_assumed": budgets == source.column("assumed_budget", clients),
        "logged_spend": source.column("logged_spend", clients) * cycles,
        "modelled_spend": unknown if best is None else best.allocation * cycles,
        "binds": np.where(np.isnan(gains), np.array(None), gains > 0),
        "one_more_earns": gains,
        "one_more_earns_at_most": unknown if best is None else best.prices,
        "has_rivals": np.bincount(
            market.pairs.clients, contested(market)[market.pairs.keywords], clients
        )
        > 0,
    }
    rows = zip(market.client_names, *(each.tolist() for each in columns.values()), strict=True)
    return [dict(zip(("name", *columns), row, strict=True)) for row in rows]


def _print_campaigns(
    market: Scenario, campaigns: list[dict[str, Any]], best: Optimum | None, bound: float | None
) -> None:
    source = market.provenance
    unit = f"{source.currency or 'money'} a {'day' if source.cycles_per_day else 'cycle'}"
    line = f"Amounts are in {unit}."
    if best is not None:
        most = best.value * (source.cycles_per_day or 1)
        line += f" Offline optimum: {_money(most)} is the most that these budgets can buy."
    elif bound is not None:
        most = bound * (source.cycles_per_day or 1)
        line += f" Upper bound: these budgets can buy no more than {_money(most)}."
    print_line(line)
    print_table(
        ["campaign", "budget", "logged spend", "modelled spend", "binds", "+1 earns"],
        (
            [
                each["name"],
                "(assumed) " * each["budget_assumed"] + _money(each["budget"]),
                _money(each["logged_spend"]),
                _money(each["modelled_spend"]),
                _verdict(each),
                _gain(each, 2),
            ]
            for each in campaigns[:MOST_ROWS]
        ),
    )


def _money(amount: float) -> str:
    if np.isnan(amount):
        return "-"
    return f"{amount:.2g}" if 1e-4 <= amount < 0.1 else f"{amount:,.2f}"


def _verdict(campaign: dict[str, Any]) -> str:
    return {True: "yes", False: "no", None: "?"}[campaign["binds"]]


def _gain(campaign: dict[str, Any], places: int) -> str:
    gain, most = campaign["one_more_earns"], campaign["one_more_earns_at_most"]
    if np.isnan(gain):
        return "-" if np.isnan(most) else f"at most {most:.{places}f}"
    return f"under {10**-places}" if 0 < gain < 10**-places / 2 else f"{gain:.{places}f}"


def _caveats(market: Scenario, campaigns: list[dict[str, Any]]) -> list[str]:
    """Where a finding says more about an assumption than about the data."""
    source = market.provenance
    caveats: list[str] = []

    def who(chosen: Sequence[Any]) -> str:
        names = [repr(each["name"]) for each, yes in zip(campaigns, chosen, strict=True) if yes]
        if len(names) == len(campaigns) > 1:
            return "every campaign"
        more = f" and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
        return ", ".join(names[:_MOST_NAMES]) + more

    if not campaigns:
        return caveats
    if names := who([each["budget_assumed"] for each in campaigns]):
        caveats.append(
            f"The budget of {names} was assumed, and set below usual spend. Whether it binds, and "
            "what more would earn, only reflects that assumption. Import again with --budget."
        )
    alone = [not each["has_rivals"] for each in campaigns]
    if all(alone):
        caveats.append(
            "There is no competition: no two campaigns share a keyword. A budget binds just when "
            "its own traffic costs more, and no policy can gain "
            "by choosing between campaigns."
        )
    elif source != Provenance() and any(alone):
        caveats.append(
            f"There is no competition for the keywords of {who(alone)}: whether such a budget "
            "binds depends on its own traffic alone."
        )
    ads = np.bincount(market.pairs.clients, minlength=market.num_clients)
    guessed = source.column("assumed_bids", market.num_clients)
    if names := who((guessed >= ads).tolist()):
        caveats.append(
            f"Every bid of {names} was assumed, so its amounts are not real money. Import again "
            "with --column cost=NAME or --bid."
        )
    elif np.nansum(guessed):
        caveats.append(
            f"{np.nansum(guessed):,.0f} of {ads.sum():,} ads have no bid or cost in the file, and "
            "were given their campaign's mean bid."
        )
    spent_up = [
        each["binds"] is False
        and not each["budget_assumed"]
        and each["logged_spend"] >= _SPENT_UP * each["budget"] > 0
        for each in campaigns
    ]
    if names := who(spent_up):
        caveats.append(
            f"The budget of {names} was nearly spent or overspent, and may bind after all: the "
            "file does not hold the queries that were missed for lack of budget."
        )
    if "cycle_length" in source.assumed and "query_rates" not in source.assumed:
        caveats.append(
            f"A cycle is {market.cycle_length:,} queries, not a day. Import again with --days."
        )
    caveats += [_ASSUMPTIONS[name] for name in source.assumed if name in _ASSUMPTIONS]
    if any(each["binds"] is None and each["one_more_earns_at_most"] > 0 for each in campaigns):
        caveats.append("Where +1 was not worked out, the dual price is the most that it can earn.")
    return caveats
