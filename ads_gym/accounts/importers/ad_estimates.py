"""Each ad's price for a click, and its click rates, estimated from a report or log.

The price is the ad's bid, or else its logged cost. Click rates come from sparse counts, by Bayesian
shrinkage in a gamma-Poisson model: an ad with few impressions gets nearly the rate of its pool, and
one with many keeps its own.
"""

import numpy as np
from scipy.special import gammaln, softmax

from ads_gym.accounts.importers.account import Account
from ads_gym.accounts.importers.common import rounded_money

# A smaller excess of the bids over the cost is not worth a note.
_NOTABLE_EXCESS = 0.05
# How far rounding the cost per click may move a client's spend.
_ROUNDING_ALLOWED = 0.01

# A rate is its pool's rate times a factor of mean 1, from a mixture of two gamma priors: most
# are near their pool, and a few are far from it, so that well-measured outliers keep their rate.
_PRIOR_SHAPES = np.array([10.0, 0.3])
_PRIOR_WEIGHTS = np.array([0.9, 0.1])
# How far shrinkage may move a client's clicks, as a share of those that it logged. The larger share
# counts in whole clicks only: it lets a large client's one lucky click be shrunk away.
_TOLERANCE, _TOLERANCE_IN_WHOLE_CLICKS = 1e-4, 0.002
# The clicks that shrinkage may give to a client who logged none. This still rounds to 0.
_CLICKS_IF_NONE = 0.45
_MOST_ROUNDS = 50


def settle_bids(account: Account) -> tuple[np.ndarray, np.ndarray]:
    """Return each ad's bid, and a mask of those that came from neither the file nor the user.

    A bid is the first that exists of: the stated bid, the cost per click, the user's bid, the
    client's mean bid, the overall mean, and 1.
    """
    ads, given, bids = account.ads, account.options.bid, _stated_bids(account)

    def fill(values: np.ndarray, what: str) -> None:
        if (gaps := np.isnan(bids) & (values > 0)).any():
            bids[gaps] = values[gaps]
            account.table.notes.append(f"assumed {what} as the bid of {gaps.sum():,} ads")

    if "cost" in account.sums:
        fill(_cost_per_click(account), "the cost per click")
    if given is not None:
        fill(np.full(len(bids), given), f"{given:g}")
    known, amounts = ~np.isnan(bids), np.nan_to_num(bids)
    by_client = ratio(ads.sum_ads(amounts), ads.sum_ads(known))
    fill(rounded_money(by_client)[ads.clients], "the client's mean bid (--bid)")
    overall = rounded_money(np.array([amounts.sum() / known.sum() if known.any() else 1.0]))[0]
    fill(np.full(len(bids), overall), f"{overall:g} (--bid)")
    return bids, ~known


def bids_exceed_cost(account: Account, bids: np.ndarray) -> bool:
    """Whether charging the whole bid, as the model does, overstates the cost. A note says so."""
    if "bid" not in account.figures or "cost" not in account.sums:
        return False
    charged, paid = account.sums["paid clicks"] @ bids, account.sums["cost"].sum()
    if exceeds := bool(charged > paid * (1 + _NOTABLE_EXCESS) > 0):
        account.table.notes.append(
            f"assumed that a click costs its whole bid, {charged / paid - 1:.0%} more than the "
            "file's cost (--column bid=none takes the cost per click)"
        )
    return exceeds


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Return the quotient, with NaN where the denominator is 0."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _cost_per_click(account: Account) -> np.ndarray:
    """Return each ad's, to the cent if that keeps its client's spend, and else to three digits."""
    ads, cost, clicks = account.ads, account.sums["cost"], account.sums["paid clicks"]
    exact = ratio(cost, clicks)
    prices = rounded_money(exact)
    error = ads.sum_ads(np.nan_to_num((prices - exact) * clicks))
    too_coarse = (abs(error) > _ROUNDING_ALLOWED * ads.sum_ads(cost))[ads.clients] & (exact < 1)
    prices[too_coarse] = [round(float(f"{price:.3g}"), 6) for price in exact[too_coarse].round(9)]
    return prices


def _stated_bids(account: Account) -> np.ndarray:
    """Return each ad's bid in the file, or NaN. Rows that differ are averaged by impressions."""
    ads, figures = account.ads, account.figures
    if "bid" not in figures:
        return np.full(len(ads.keywords), np.nan)
    stated, has_bid = np.nan_to_num(figures["bid"]), figures["bid"] > 0
    highest = np.zeros(len(ads.keywords))
    np.maximum.at(highest, ads.of_row, stated)
    # The small addition gives a mean to an ad with no impressions.
    weights = np.where(has_bid, figures["impressions"] + 1e-9, 0)
    mean = ratio(ads.sum_rows(stated * weights), ads.sum_rows(weights))
    varies = ads.sum_rows(has_bid & (stated != highest[ads.of_row])) > 0
    mean[varies] = rounded_money(mean[varies])
    if varies.any():
        account.table.notes.append(
            f"assumed the mean bid for {varies.sum():,} ads whose rows differ"
        )
    # Where the rows agree, `highest` is their bid with no rounding error.
    return np.where(varies | np.isnan(mean), mean, highest)


def shrunk_ctr(impressions: np.ndarray, clicks: np.ndarray, clients: np.ndarray) -> np.ndarray:
    """Return posterior mean click rates for (ads, positions) counts; every one is above 0.

    An ad's pool is the overall rate, times a factor for the position and one for its client.
    """
    overall = (clicks.sum() + 0.5) / (impressions.sum() + 1)
    by_position = overall * _posterior_factor(clicks.sum(axis=0), overall * impressions.sum(axis=0))
    expected = np.bincount(clients, impressions @ by_position)
    by_client = _posterior_factor(np.bincount(clients, clicks.sum(axis=1)), expected)
    pooled = by_client[clients, None] * by_position
    return np.minimum(pooled * _posterior_factor(clicks, pooled * impressions), 1)


def matched_to_log(
    ctr: np.ndarray,
    impressions: np.ndarray,
    clicks: np.ndarray,
    clients: np.ndarray,
    bids: np.ndarray,
) -> np.ndarray:
    """Return shrunk click rates under which each client has the clicks and spend that it logged.

    Shrinkage should only move clicks among a client's ads. Where it makes or loses some, as in a
    report that lists only the terms that were clicked, the ads on the offending side go part of
    the way back to their own counts. So every rate stays between its own and its shrunk one.
    """

    def by_client(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(clients, amounts.sum(axis=1))[clients, None]

    logged = by_client(clicks)
    allowed = np.maximum(_TOLERANCE * logged, np.floor(_TOLERANCE_IN_WHOLE_CLICKS * logged))
    allowed[logged == 0] = _CLICKS_IF_NONE
    # With the clicks matched, the spend is matched if moved clicks are no dearer or cheaper.
    spend = by_client(clicks * bids[:, None])
    relative_bids = np.divide(bids[:, None] * logged, spend, np.ones_like(spend), where=spend > 0)
    moved = ctr * impressions - clicks
    for _ in range(_MOST_ROUNDS):
        before = moved
        for weights in (relative_bids - 1, 1):
            net = by_client(weights * moved)
            offends = weights * moved * net > 0
            excess, side = abs(net) - allowed, abs(by_client(weights * moved * offends))
            undone = np.divide(excess, side, np.zeros_like(side), where=excess > allowed / 100)
            moved = moved * (1 - undone * offends)
        if np.array_equal(moved, before):
            break
    return np.divide(clicks + moved, impressions, ctr.copy(), where=impressions > 0)


def _posterior_factor(clicks: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the posterior mean of the factor, given the clicks that the pool's rate `expected`."""
    shape, rate = _PRIOR_SHAPES + clicks[..., None], _PRIOR_SHAPES + expected[..., None]
    log_evidence = (
        gammaln(shape)
        - gammaln(_PRIOR_SHAPES)
        + _PRIOR_SHAPES * np.log(_PRIOR_SHAPES)
        - shape * np.log(rate)
    )
    return (softmax(log_evidence + np.log(_PRIOR_WEIGHTS), axis=-1) * shape / rate).sum(axis=-1)
