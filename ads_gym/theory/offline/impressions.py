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
from ads_gym.theory.offline.fair_shares import even_shares
from ads_gym.theory.offline.feasibility import ROUNDING_SLACK
from ads_gym.theory.offline.program import least_shortfall, placements
from ads_gym.theory.offline.solver import maximise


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
    """Return proportionally fair requirements for the clients of `scenario`, per cycle.

    Each is a `margin` (ξ) of impressions below what its client could get. A short-term type's is
    for all of its members together.

    Give `margin`, or `max_queue` (Q_max), the mean total credit queue to allow max-weight at step
    size `epsilon`. Then ξ = (D1 + D3 / ε) / Q_max, with the constants of
    `credit_queue_bound`, and with D1's terms in the requirements left out.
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
    shares = even_shares(where)
    widest = shares.min()
    if margin >= widest:
        given = f"margin={margin:g}" if max_queue is None else f"max_queue={max_queue:g}"
        raise InputError(
            f"{given} leaves no room for requirements: at epsilon={epsilon:g}, max_queue must be "
            f"above {drift / widest:.7g} (margin below {widest:.7g})"
        )
    return shares - margin
