"""A bidder's log of second-price auctions.

Each row is an auction: its market price, which the winner pays, the value that was predicted for
it, and perhaps its outcome. In the market, an auction is a query whose one ad is surely clicked.
"""

from collections.abc import Mapping

import numpy as np

from ads_gym.accounts.importers.common import (
    DEFAULT_CYCLE_LENGTH,
    Imported,
    ImportOptions,
    given_budgets,
    given_or_assumed,
    rounded_money,
)
from ads_gym.accounts.importers.layout import AUCTIONS
from ads_gym.accounts.importers.naming import names_and_indexes
from ads_gym.accounts.importers.replayed import (
    chosen_rows,
    logged_rows,
    market_name,
    replay_of,
    without_sums,
)
from ads_gym.accounts.importers.roles import (
    AUCTION_FIGURES,
    OUTCOMES,
    USUAL_NAMES,
    header_key,
    is_header_of,
    row_words,
    unit_of,
)
from ads_gym.accounts.importers.units import Figures, in_whole_units, one_currency
from ads_gym.errors import InputError
from ads_gym.scenario import Provenance, Scenario
from ads_gym.tables.figures import NO, YES, is_percentage, read_figures
from ads_gym.tables.names import is_missing, name_key
from ads_gym.tables.reader import Table

_BIDDER = "advertiser"
# An assumed budget, as a share of what winning every auction would cost.
_DEFAULT_BUDGET_SHARE = 1 / 8
# A few real auctions clear at 0. Past this share of a log, a 0 stands for an auction that was lost.
_MOST_FREE_SHARE = 0.25
_DIGITS = dict.fromkeys((*YES, *row_words("won")), "1") | dict.fromkeys(
    (*NO, *row_words("lost")), "0"
)


def import_auctions(
    table: Table, titles: list[list[str]], options: ImportOptions, overrides: Mapping[str, str]
) -> Imported:
    """Return the market that replays a log's auctions in their order."""
    headers = {role: column.header for role, column in table.columns.items()}
    table = _with_digits(logged_rows(table, titles))
    table = without_sums(table, ("price", "value"), options.decimal)
    currency = one_currency(table, ["price"])
    has_price = _has_known_price(table, options.decimal, may_guess="won" not in overrides)
    priced = table if has_price.all() else table.select(has_price)
    figures = _figures(priced, options, currency)
    names, clients = _clients(priced, are_wanted="client" in overrides)

    chosen = chosen_rows(table, options)
    kept = np.cumsum(has_price)[chosen][has_price[chosen]] - 1
    if not len(kept):
        raise InputError(f"{table.source.path} has no auction with a known price in those rows")
    outcome_is_true = options.true_value == "outcome"
    earned = figures["outcome" if outcome_is_true else "value"]
    auctions = np.column_stack([figures["price"], figures["value"], earned, clients])[kept]
    assumption = "{:,} auctions a cycle (--cycle-length)"
    cycle_length = given_or_assumed(table, options.cycle_length, DEFAULT_CYCLE_LENGTH, assumption)
    replay = replay_of(table, auctions, cycle_length, has_price[chosen])
    prices, predictions, values, owners = auctions[replay.first_rows].T

    rows, budgets = len(has_price[chosen]), given_budgets(options, names, None)
    costs = np.bincount(clients[kept], auctions[:, 0], len(names))
    if (is_assumed := np.isnan(budgets)).any():
        usual = rounded_money(_DEFAULT_BUDGET_SHARE * costs * min(cycle_length / rows, 1))
        budgets = np.where(is_assumed, usual, budgets)
        amount = f"a budget of {budgets[0]:,g}" if len(names) == 1 else "budgets"
        table.notes.append(
            f"assumed {amount}, an eighth of what every auction would cost (--budget)"
        )
    row_numbers = np.flatnonzero(has_price[chosen])[replay.first_rows] + 1
    market = Scenario.from_pairs(
        name=market_name(table, options),
        keywords=np.arange(len(prices)),
        clients=owners.astype(int),
        ctr=np.ones((len(prices), 1)),
        bids=prices,
        values=values,
        estimated_values=predictions if outcome_is_true else None,
        budgets=budgets,
        cycle_length=cycle_length,
        query_log=replay.query_log,
        keyword_names=[f"auction {number}" for number in row_numbers.tolist()],
        client_names=names,
        provenance=Provenance(
            currency, assumed_budget=np.where(is_assumed, budgets, np.nan).tolist()
        ),
    )
    if not np.allclose(market.pairs.bids, prices, rtol=1e-9, atol=0):
        table.notes.append("warning: rounded prices to millionths; a smaller unit keeps them whole")
    outcomes = figures["outcome"][kept] if "outcome" in figures else None
    return Imported(
        market,
        AUCTIONS,
        rows,
        impressions=len(kept),
        clicks=int(outcomes.sum()) if outcomes is not None and _is_binary(outcomes) else 0,
        columns=headers,
        notes=tuple(table.notes),
        cost=round(float(costs.sum()), 6),
        outcomes=None if outcomes is None else round(float(outcomes.sum()), 6),
    )


def _with_digits(table: Table) -> Table:
    """Return the table with 1 and 0 for yes and no, and with a missing outcome or win as 0."""
    for role in {"outcome", "won"} & set(table.columns):
        digits = table.columns[role].mapped(
            lambda text: "0" if is_missing(text) else _DIGITS.get(header_key(text), text)
        )
        if (missing := table.columns[role].where(is_missing)).any():
            table.notes.append(f"assumed 0 for {missing.sum():,} empty cells of {digits.header!r}")
        table = table.with_column(role, digits)
    return table


def _has_known_price(table: Table, decimal: str | None, may_guess: bool) -> np.ndarray:
    """Return a mask of the auctions whose market price the log gives, and warn of the others.

    A bidder seldom learns the price of an auction that it lost. Its log then has 0, nothing, or
    its own bid in that place.
    """
    roles = ("price", "bid", "value") if "won" in table.columns else ("price",)
    figures = read_figures(table, roles, (), decimal, lenient=True)
    prices, remedy = figures["price"], ""
    if "won" in table.columns:
        is_lost = read_figures(table, ["won"], (), decimal)["won"] == 0
        if is_header_of("won", table.columns["won"].header, "lost"):
            is_lost = ~is_lost
        # A row with no figure at all, such as a footer, is refused later.
        is_lost &= ~np.isnan(list(figures.values())).all(axis=0) | (len(figures) == 1)
        is_unknown = is_lost & ~(prices > np.nan_to_num(figures.get("bid", 0)))
    else:
        is_unknown = (prices == 0) & may_guess & (np.mean(prices == 0) > _MOST_FREE_SHARE)
        remedy = " (--column won=none takes a price of 0 for a free win)"
    if is_unknown.any():
        table.notes.append(
            f"warning: {is_unknown.sum():,} of {len(table):,} auctions were lost, and their price "
            "is only known to be above the bid. They are empty time slots that no bid can win, so "
            f"the market understates what higher bids would buy{remedy}"
        )
    if may_guess and (is_free := (prices == 0) & ~is_unknown).any() and "won" not in table.columns:
        table.notes.append(
            f"warning: kept auctions with a price of 0 as free wins: {table.describe_rows(is_free)}"
            "; if they were lost, say so in a column (--column won=NAME)"
        )
    return ~is_unknown


def _figures(table: Table, options: ImportOptions, currency: str | None) -> Figures:
    """Return each auction's price and prediction in whole units, and any outcome."""
    if not len(table):
        raise InputError(f"{table.source.path}: every auction was lost, so no price is known")
    if options.true_value == "outcome" and "outcome" not in table.columns:
        raise InputError(
            f"{table.source.path} has no outcome column to take as the true value; name it with "
            "--column outcome=NAME"
        )
    try:
        figures = read_figures(table, AUCTION_FIGURES, (), options.decimal)
    except InputError as error:
        if options.true_value == "outcome" or "value" not in table.columns:
            raise
        # The market does without outcomes, so a column that cannot be read does not stop it.
        figures = read_figures(table, ("price", "value"), (), options.decimal)
        table.notes.append(f"warning: did not use the outcomes: {error}")
    for role, values in figures.items():
        table.refuse(role, np.isnan(values), f"is no {role}; fill it in, or delete the row")
    figures = in_whole_units(table, figures, currency, options.micros, AUCTION_FIGURES)
    if "cpm" in (header := table.columns["price"].header).lower():
        table.notes.append(f"kept {header!r} as it is, so a budget is in thousandths too")
    if "outcome" in figures and options.true_value is None:
        table.notes.append("assumed that a win earns its prediction (--true-value outcome)")
    return figures | {"value": _predictions(table, figures)}


def _predictions(table: Table, figures: Figures) -> np.ndarray:
    """Return the predicted values, or the mean outcome if there are none. Warn if they leak."""
    outcomes = figures.get("outcome")
    if (column := table.columns.get("value")) is None:
        if outcomes is None or not outcomes.any():
            raise InputError(
                f"{table.source.path} has no value column, and no outcome above 0 to take the "
                "mean of; add --column value=NAME"
            )
        # Of the whole file, so that its parts share one scale.
        table.notes.append(
            f"assumed the mean outcome, {outcomes.mean():.4g}, as every auction's prediction, as "
            "there is no value column; bidders can then only prefer cheap auctions"
        )
        return np.full(len(table), outcomes.mean())
    values = figures["value"]
    if unit_of(column.header).scale == "percent":
        values = np.where(column.where(is_percentage), values, values / 100)
    outcome_names = [
        name for role in ("outcome", "clicks", *OUTCOMES) for name in USUAL_NAMES[role]
    ]
    is_outcome = header_key(column.header) in outcome_names
    is_outcome |= outcomes is not None and np.array_equal(values, outcomes)
    if is_outcome or (_is_binary(values) and not values.all()):
        table.notes.append(
            f"warning: {column.header!r} looks like the outcome, and as the prediction it leaks: "
            "bidders would see which auctions pay off before they bid. With --column value=none "
            f'--column "outcome={column.header}", they see only its mean'
        )
    return values


def _is_binary(values: np.ndarray) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def _clients(table: Table, are_wanted: bool) -> tuple[list[str], np.ndarray]:
    """Return the clients' names and each row's client: one, unless the user named their column."""
    column = table.columns.get("client")
    if column and are_wanted:
        table.refuse("client", column.blank, "names no client; fill it in")
        return names_and_indexes(table, "client")
    if column and (count := len(set(map(name_key, column.texts)))) > 1:
        table.notes.append(
            f"warning: the {count:,} names in {column.header!r} share one budget; "
            f'--column "client={column.header}" gives each its own'
        )
    return [_BIDDER], np.zeros(len(table), np.int32)
