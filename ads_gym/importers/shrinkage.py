"""Click rates from sparse counts, by Bayesian shrinkage in a gamma-Poisson model.

An ad with few impressions gets nearly the rate of its pool, and one with many keeps its own.
"""

import numpy as np
from scipy.special import gammaln, softmax

# A rate is its pool's rate times a factor of mean 1, from a mixture of two gamma priors: most
# are near their pool, and a few are far from it, so that well-measured outliers keep their rate.
_PRIOR_SHAPES = np.array([10.0, 0.3])
_PRIOR_WEIGHTS = np.array([0.9, 0.1])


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
