"""One advertiser's log of second-price auctions.

Each row is an auction: its market price, which the winner pays, the value that was predicted for
it, and perhaps its outcome. In the market, an auction is a query whose one ad is surely clicked.
"""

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
from ads_gym.accounts.importers.replayed import chosen_rows, logged_rows, market_name, replay_of
from ads_gym.accounts.importers.roles import AUCTION_FIGURES
from ads_gym.accounts.importers.units import one_currency
from ads_gym.errors import InputError
from ads_gym.scenario import Provenance, Scenario
from ads_gym.tables.figures import NO, YES, read_figures
from ads_gym.tables.reader import Table

_BIDDER = "advertiser"
# An assumed budget, as a share of what winning every auction would cost.
_DEFAULT_BUDGET_SHARE = 1 / 8


def import_auctions(table: Table, titles: list[list[str]], options: ImportOptions) -> Imported:
    """Return the market that replays a log's auctions in their order."""
    table = logged_rows(table, titles)
    headers = {role: column.header for role, column in table.columns.items()}
    outcome_is_true = _outcome_is_true_value(table, options)
    roles = AUCTION_FIGURES if outcome_is_true else ("price", "value")
    figures = _figures(table, roles, options.decimal)[chosen_rows(table, options)]

    assumption = "{:,} auctions a cycle (--cycle-length)"
    cycle_length = given_or_assumed(table, options.cycle_length, DEFAULT_CYCLE_LENGTH, assumption)
    replay = replay_of(table, figures, cycle_length)
    prices, predictions, *outcomes = figures[replay.first_rows].T
    budgets, assumed_budget = given_budgets(options, [_BIDDER], None), []
    if np.isnan(budgets[0]):
        cost_of_all = figures[:, 0].mean(keepdims=True) * min(cycle_length, len(figures))
        budgets = rounded_money(_DEFAULT_BUDGET_SHARE * cost_of_all)
        assumed_budget = budgets.tolist()
        table.notes.append(
            f"assumed a budget of {budgets[0]:,g}, an eighth of what every auction would cost "
            "(--budget)"
        )
    market = Scenario.from_pairs(
        name=market_name(table, options),
        keywords=np.arange(len(prices)),
        clients=np.zeros(len(prices), int),
        ctr=np.ones((len(prices), 1)),
        bids=prices,
        values=outcomes[0] if outcome_is_true else predictions,
        estimated_values=predictions if outcome_is_true else None,
        budgets=budgets,
        cycle_length=cycle_length,
        query_log=replay.query_log,
        keyword_names=[f"auction {row + 1}" for row in replay.first_rows.tolist()],
        client_names=[_BIDDER],
        provenance=Provenance(one_currency(table, ["price"]), assumed_budget=assumed_budget),
    )
    if not np.allclose(market.pairs.bids, prices, rtol=1e-9, atol=0):
        table.notes.append("warning: rounded prices to millionths; a smaller unit keeps them whole")
    return Imported(market, AUCTIONS, len(figures), 0, 0, headers, tuple(table.notes))


def _outcome_is_true_value(table: Table, options: ImportOptions) -> bool:
    has_outcome = "outcome" in table.columns
    if options.true_value == "outcome" and not has_outcome:
        raise InputError(
            f"{table.source.path} has no outcome column to take as the true value; name it with "
            "--column outcome=NAME"
        )
    if has_outcome and options.true_value is None:
        table.notes.append("assumed that a win earns its prediction (--true-value outcome)")
    return options.true_value == "outcome"


def _figures(table: Table, roles: tuple[str, ...], decimal: str | None) -> np.ndarray:
    """Return the figures with shape (rows, roles). An outcome may also be a yes or a no."""
    if "outcome" in roles:
        outcome = table.columns["outcome"]
        digits = dict.fromkeys(YES, "1") | dict.fromkeys(NO, "0")
        texts = [digits.get(text.strip().lower(), text) for text in outcome.texts]
        everywhere = np.ones(len(table), bool)
        table = table.with_column("outcome", outcome.with_cells(everywhere, texts, outcome.codes))
    figures = read_figures(table, roles, (), decimal)
    for role in roles:
        table.refuse(role, np.isnan(figures[role]), f"is no {role}; fill it in, or delete the row")
    return np.column_stack([figures[role] for role in roles])
