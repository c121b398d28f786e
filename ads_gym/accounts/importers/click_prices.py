"""What each ad of a report or log pays for a click: its bid, or else its logged cost."""

import numpy as np

from ads_gym.accounts.importers.account import Account
from ads_gym.accounts.importers.common import rounded_money

# A smaller excess of the bids over the cost is not worth a note.
_NOTABLE_EXCESS = 0.05
# How far rounding the cost per click may move a client's spend.
_ROUNDING_ALLOWED = 0.01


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
