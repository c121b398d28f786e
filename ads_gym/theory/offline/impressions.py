"""Offline programs about impressions: margins and fair requirements."""

import numpy as np
from scipy import sparse

from ads_gym._checks import number
from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import as_believed
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.theory.bounds.moments import service_moment
from ads_gym.theory.coverage import RANDOM_TRAFFIC, STEADY_MEAN, covered_market
from ads_gym.theory.offline.feasibility import ROUNDING_SLACK
from ads_gym.theory.offline.program import Placements, least_shortfall, placements
from ads_gym.theory.offline.solver import UnsolvedError, maximise

_TOLERANCE = 1e-9


def most_clicks(scenario: Scenario) -> float:
    """Return the most mean clicks per cycle with no requirement to meet: the paper's D3."""
    where = placements(scenario)
    return float(where.ctr @ maximise(where.ctr, [where.capacity_rows], [where.capacity]).amounts)


def widest_margin(scenario: Scenario, needed: np.ndarray) -> float:
    """Return the most impressions beyond `needed` that all clients can get at once: D2*."""
    where = placements(scenario, any_slot=True)
    needed = least_shortfall(where, needed)[0]  # the envs let a tiny shortfall pass
    # The margin is one more variable, which every requirement has and no capacity has.
    everyone, nobody = np.ones((len(needed), 1)), sparse.csr_array((len(where.capacity), 1))
    rows = [
        sparse.hstack([-where.by_client(), everyone]),
        sparse.hstack([where.capacity_rows, nobody]),
    ]
    gains = np.append(np.zeros(len(where.pair)), 1)
    return float(
        maximise(gains, rows, [-needed * (1 - ROUNDING_SLACK), where.capacity]).amounts[-1]
    )


def fair_requirements(
    scenario: ScenarioLike,
    *,
    max_queue: float | None = None,
    epsilon: float = 1e-4,
    margin: float | None = None,
) -> np.ndarray:
    """Return proportionally fair impression requirements for a market's clients.

    Each requirement is the client's proportionally fair number of impressions minus a safety margin
    ξ. Pass exactly one of `margin` and `max_queue`.

    Args:
        scenario: A market with stationary traffic. With `max_queue`, it must also have no query log
            or short-term types.
        max_queue: The mean total queue `Q_max` that max-weight may hold. The margin is then
            `(D1 + D3 / ε) / Q_max`, with the constants of `credit_queue_bound`, except that D1
            omits its terms in the requirements.
        epsilon: Max-weight's parameter ε, for use with `max_queue`.
        margin: The margin ξ, in impressions per cycle.

    Returns:
        Each client's requirement per cycle. For a short-term type, it is the total for all members.

    Raises:
        InputError: If a client can never be shown, or the margin leaves no room for a requirement.
    """
    # `max_queue` rests on Theorem 4, and a margin on mean traffic alone.
    market = covered_market(scenario, STEADY_MEAN if max_queue is None else RANDOM_TRAFFIC)
    if (max_queue is None) == (margin is None):
        raise InputError(f"give one of max_queue and margin, got {max_queue=} and {margin=}")
    epsilon = number("epsilon", epsilon, above=True)
    drift = service_moment(market) / 2 + most_clicks(as_believed(market)) / epsilon
    if margin is None:
        margin = drift / number("max_queue", max_queue, above=True)
    margin = number("margin", margin)

    where = placements(market, any_slot=True)
    reach = where.by_client() @ np.ones(len(where.pair))
    if not reach.all():
        unseen = market.client_names[int(np.argmin(reach))]
        raise InputError(f"{unseen!r} can never be shown, so no requirement is fair to it")
    shares = _even_shares(where)
    widest = shares.min()
    if margin >= widest:
        given = f"margin={margin:g}" if max_queue is None else f"max_queue={max_queue:g}"
        raise InputError(
            f"{given} leaves no room for requirements: at epsilon={epsilon:g}, max_queue must be "
            f"above {drift / widest:.7g} (margin below {widest:.7g})"
        )
    return shares - margin


def _even_shares(where: Placements) -> np.ndarray:
    """Return each client's mean impressions per cycle, in the most even division.

    Clients are grouped in tiers, fewest impressions first. Each tier divides equally what earlier
    tiers leave. Members who cannot get that share move to an earlier tier, until none remain.

    What the clients can be served together is a flow, and so a polymatroid. There one point is best
    for every symmetric concave utility, the logarithm included (Fujishige's lexicographically
    optimal base). So proportional fairness needs only linear programs, and is exact.
    """
    tier, seen = np.zeros(where.num_clients, np.int64), set()
    while tier.tobytes() not in seen:
        seen.add(tier.tobytes())
        # On a polymatroid, any weights in this order serve each tier all that is left to it.
        priority = (tier.max() + 1.0 - tier)[where.client]
        shown, _ = maximise(priority, [where.capacity_rows], [where.capacity])
        tier, shares = _pooled_tiers(tier, where.by_client() @ shown)
        served, crowded = least_shortfall(where, shares)
        if (served >= shares * (1 - _TOLERANCE)).all():
            return served
        tier = np.unique(2 * tier + ~crowded, return_inverse=True)[1]
    raise UnsolvedError("fair requirements", "rounding hid which clients are crowded out")


def _pooled_tiers(tier: np.ndarray, served: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
