"""Click rates from sparse counts, by Bayesian shrinkage in a gamma-Poisson model.

An ad with few impressions gets nearly the rate of its pool, and one with many keeps its own.
"""

import numpy as np
from scipy.special import gammaln, softmax

# A rate is its pool's rate times a factor of mean 1, from a mixture of two gamma priors: most
# are near their pool, and a few are far from it, so that well-measured outliers keep their rate.
_PRIOR_SHAPES = np.array([10.0, 0.3])
_PRIOR_WEIGHTS = np.array([0.9, 0.1])
# How far shrinkage may move a client's clicks, as a share of those that it logged. The larger share
# counts in whole clicks only: it lets a large client's one lucky click be shrunk away.
_TOLERANCE, _TOLERANCE_IN_WHOLE_CLICKS = 1e-4, 0.002
# The clicks that it may give to a client who logged none. Rounded, that is still none.
_CLICKS_IF_NONE = 0.45
_MOST_ROUNDS = 50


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
