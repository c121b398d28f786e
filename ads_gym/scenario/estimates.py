"""Markets in which ads are ranked by wrong estimates of their click rates."""

import numpy as np

from ads_gym._checks import number, whole_number
from ads_gym.scenario.market import Scenario


def misestimate_ctr(
    scenario: Scenario, error: float, *, unfavourable: bool = False, seed: int = 0
) -> Scenario:
    """Return `scenario` with an `estimated_ctr` within a relative `error` (Δ) of the truth.

    Errors are uniform, drawn from `seed`. With `unfavourable`, each keyword's best ads, as many as
    fill a page, are understated by the whole of Δ and the others overstated by it.
    """
    error = number("error", error, 0, 1)
    pairs = scenario.pairs
    if unfavourable:
        best_first = np.lexsort((-pairs.bids * pairs.ctr.max(axis=1), pairs.keywords))
        # Each ad's rank among those of its keyword, from 0, by expected revenue.
        rank = np.argsort(best_first) - np.searchsorted(pairs.keywords, pairs.keywords)
        direction = np.where(rank < scenario.num_slots, -1.0, 1.0)[:, None]
    else:
        rng = np.random.RandomState(np.random.MT19937(whole_number("seed", seed, 0)))
        direction = rng.uniform(-1, 1, pairs.ctr.shape)
    estimates = np.minimum(pairs.ctr * (1 + error * direction), 1)
    return scenario.replace_pairs(estimated_ctr=estimates)
