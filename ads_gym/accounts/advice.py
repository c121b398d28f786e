"""Each campaign's return in conversions or sales, and the model's what-if figures for its budget.

The intervals cover sampling noise only. Real accounts change by more than that from one period to
the next, so none of these figures is a recommendation.

The marginal return of a budget is its dual price in the value model. Click rates and values are
estimated from counts, so the program is solved for many draws from their posterior, and the prices'
quantiles give a credible interval. A campaign that spent its whole budget is an exception. Its log
omits the queries that it missed, so these are assumed to resemble those that it had.
"""

from dataclasses import dataclass

import numpy as np

from ads_gym.accounts.drawn_prices import Draws
from ads_gym.accounts.fit import NEARLY_SPENT, UNLISTED, LogCheck
from ads_gym.errors import InputError
from ads_gym.scenario.derived import budgets_of
from ads_gym.theory.offline.optimum import Optimum

CONFIDENCE = 0.9

ASSUMED = "its budget was assumed"
NO_PRICES = "the file gives no cost for its clicks"
UNVALUED = "the file gives no value for its conversions"
CHEAP_CLICKS = "it would be estimated from a few cheap clicks"
# With fewer clicks than this, a campaign's own return is no evidence that it beats the account's.
_FEW_CLICKS = 30
# The largest factor by which an estimate may exceed the returns that the file shows.
_MOST_EXCESS = 1.1


@dataclass(frozen=True)
class Interval:
    """An estimate, and the ends of its 90% credible interval."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Advice:
    """One campaign's return in conversions or sales. See `describe_scenario` for the fields."""

    logged: float
    average_buys: Interval | None
    one_more_buys: Interval | None
    assumes_missed_queries: bool
    withheld: str | None
    measured_return: float | None = None


@dataclass(frozen=True)
class Move:
    """A small transfer of budget between campaigns. See `describe_scenario` for the fields."""

    source: str
    target: str
    gain: Interval
    is_sure: bool = False
    """Deprecated, and always False: the data cannot show that a move is sure to gain."""


def has_outcomes(check: LogCheck) -> bool:
    """Whether the market's values were estimated from conversions or sales that it records."""
    market, log = check.market, check.log
    has_counts = log.conversions is not None or log.sales is not None
    return has_counts and market.provenance.outcome is not None and market.pairs.values is not None


def advise(check: LogCheck, plan: Optimum | None) -> tuple[list[Advice], list[Move]]:
    """Return each campaign's advice, and the best move from each. `plan` is the value optimum."""
    market, log = check.market, check.log
    source, budgets, clients = market.provenance, budgets_of(market), market.num_clients
    spent = check.logged_spend
    is_capped = (spent >= NEARLY_SPENT * budgets) & (NEARLY_SPENT * spent <= budgets) & (spent > 0)
    totals = log.conversions if log.sales is None else log.sales
    assert totals is not None
    logged = check.by_client(np.nan_to_num(totals)) / check.logged_cycles
    # What totals add to a report's rows may have no known outcome, so its spend is left out.
    unknown, whole = (check.by_client(check.spend_by_ad * each) for each in (np.isnan(totals), 1))
    measured_spend = spent * (1 - unknown / np.where(whole > 0, whole, 1))
    draws = Draws(check)
    gains = averages = draws.average_values()
    no_return = {
        NO_PRICES: np.isnan(spent),
        UNVALUED: _has_unvalued_conversions(check),
        CHEAP_CLICKS: _rests_on_cheap_clicks(check, logged, measured_spend, averages.mean(axis=0)),
    }
    reasons = _reasons_to_withhold(check, plan, is_capped, no_return)
    is_advised = np.array([reason is None for reason in reasons])
    if (is_advised & ~is_capped).any():
        try:
            prices = draws.prices()
            gains = np.where(is_capped, averages[: len(prices)], prices)
        except InputError as error:
            for client in np.flatnonzero(is_advised & ~is_capped).tolist():
                reasons[client], is_advised[client] = str(error), False

    has_average = check.holds & (spent > 0) & ~np.any(list(no_return.values()), axis=0)
    advice = [
        Advice(
            logged=float(logged[client] * (source.cycles_per_day or 1)),
            average_buys=_interval(averages[:, client]) if has_average[client] else None,
            one_more_buys=_interval(gains[:, client]) if is_advised[client] else None,
            assumes_missed_queries=bool(is_advised[client] and is_capped[client]),
            withheld=reasons[client],
            measured_return=(
                float(logged[client] / measured_spend[client])
                if has_average[client] and measured_spend[client] > 0
                else None
            ),
        )
        for client in range(clients)
    ]
    return advice, _moves(market.client_names, gains, is_advised, budgets)


def _reasons_to_withhold(
    check: LogCheck, plan: Optimum | None, is_capped: np.ndarray, no_return: dict[str, np.ndarray]
) -> list[str | None]:
    market = check.market
    is_assumed = budgets_of(market) == market.provenance.column(
        "assumed_budget", market.num_clients
    )
    causes = no_return | {ASSUMED: is_assumed}
    reasons = check.doubts(plan, also_in_doubt=np.any(list(causes.values()), axis=0))
    for client in range(market.num_clients):
        if is_capped[client] and check.holds[client] and reasons[client] != UNLISTED:
            reasons[client] = None  # its advice rests on its own log alone
        if check.holds[client]:
            own = (reason for reason, chosen in causes.items() if chosen[client])
            reasons[client] = next(own, reasons[client])
    return reasons


def _rests_on_cheap_clicks(
    check: LogCheck, logged: np.ndarray, spent: np.ndarray, estimates: np.ndarray
) -> np.ndarray:
    """Return a mask of the campaigns whose estimated return is above any that the file supports.

    Values are pooled by the click. So a campaign with few clicks is given the account's value for
    each, however little they cost.
    """
    is_known = spent > 0
    of_account = logged[is_known].sum() / (spent[is_known].sum() or 1)
    has_own = is_known & (check.by_client(check.log.clicks) >= _FEW_CLICKS)
    own = np.divide(logged, spent, out=np.zeros(len(spent)), where=has_own)
    return is_known & (estimates > _MOST_EXCESS * np.maximum(own, of_account))


def _has_unvalued_conversions(check: LogCheck) -> np.ndarray:
    """Return a mask of the campaigns that have conversions but no sales, where sales count."""
    log = check.log
    if log.sales is None or log.conversions is None:
        return np.zeros(check.market.num_clients, bool)
    sales, conversions = (check.by_client(np.nan_to_num(x)) for x in (log.sales, log.conversions))
    return (sales == 0) & (conversions > 0)


def _moves(
    names: tuple[str, ...], gains: np.ndarray, is_advised: np.ndarray, budgets: np.ndarray
) -> list[Move]:
    """Return for each campaign the move of its budget that gains most in the model, best first."""
    targets, moves = np.flatnonzero(is_advised & gains.any(axis=0)), []
    for source in np.flatnonzero(is_advised & (budgets > 0)).tolist() if len(targets) else ():
        differences = gains[:, targets] - gains[:, [source]]
        means = differences.mean(axis=0)
        best = means.argmax()
        if means[best] > 0:
            gain = _interval(differences[:, best])
            moves.append(Move(names[source], names[targets[best]], gain))
    return sorted(moves, key=lambda move: -move.gain.estimate)


def _interval(draws: np.ndarray) -> Interval:
    low, high = np.quantile(draws, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    # Where a budget binds in few draws, their mean can lie beyond both ends.
    return Interval(float(np.clip(draws.mean(), low, high)), float(low), float(high))
