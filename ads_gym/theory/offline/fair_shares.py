"""The most even division of a market's impressions.

What the clients can be served together is a flow, and so a polymatroid. There one point is best
for every symmetric concave utility, the logarithm included (Fujishige's lexicographically optimal
base). So proportional fairness needs only linear programs, and is exact.
"""

import numpy as np

from ads_gym.theory.offline.program import Placements, least_shortfall
from ads_gym.theory.offline.solver import UnsolvedError, maximise

_TOLERANCE = 1e-9


def even_shares(where: Placements) -> np.ndarray:
    """Return each client's mean impressions per cycle, in the most even division.

    Clients stand in tiers, poorest first, and a tier shares alike all that those before it leave.
    Members who cannot get their tier's share go ahead of it, until there are none.
    """
    tier, seen = np.zeros(where.num_clients, np.int64), set()
    while tier.tobytes() not in seen:
        seen.add(tier.tobytes())
        # On a polymatroid, any weights in this order serve each tier all that is left to it.
        priority = (tier.max() + 1.0 - tier)[where.client]
        shown, _ = maximise(priority, [where.capacity_rows], [where.capacity])
        tier, shares = _pooled(tier, where.by_client() @ shown)
        served, crowded = least_shortfall(where, shares)
        if (served >= shares * (1 - _TOLERANCE)).all():
            return served
        tier = np.unique(2 * tier + ~crowded, return_inverse=True)[1]
    raise UnsolvedError("fair requirements", "rounding hid which clients are crowded out")


def _pooled(tier: np.ndarray, served: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge neighbouring tiers until their shares rise. Returns each client's tier and share."""
    # Pool adjacent violators. A pool holds its impressions, its clients and its number of tiers.
    pools: list[np.ndarray] = []
    for total, members in zip(np.bincount(tier, served), np.bincount(tier), strict=True):
        pool = np.array([total, members, 1])
        while pools and pools[-1][0] * pool[1] >= pool[0] * pools[-1][1] * (1 - _TOLERANCE):
            pool += pools.pop()
        pools.append(pool)
    totals, members, tiers = np.transpose(pools)
    merged = np.repeat(np.arange(len(pools)), tiers.astype(int))[tier]
    return merged, (totals / members)[merged]
