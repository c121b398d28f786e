"""Whether a market's impression requirements can be met at all."""

import numpy as np

from ads_gym.errors import InputError, TooLargeError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import cycle_queries

ROUNDING_SLACK = 1e-10
"""Programs lower requirements by this share, so that ones that use every slot stay feasible."""
_TOLERANCE = 1e-7
_CLIENTS_NAMED = 10
_MOST_ROUNDS = 300


def firm_requirements(scenario: Scenario) -> np.ndarray:
    """Return the requirements that may not be waived, with 0 for each short-term client."""
    if scenario.requirements is None:
        raise InputError(f"scenario {scenario.name!r} has no requirements")
    firm = scenario.requirements.copy()
    firm[[kind.client for kind in scenario.short_term]] = 0
    return firm


def require_feasible(scenario: Scenario) -> None:
    """Raise `InputError` if requirements cannot be met, naming the clients and the shortfall."""
    feasible_requirements(scenario)


def feasible_requirements(scenario: Scenario) -> np.ndarray:
    """Return the firm requirements, less any shortfall so small that the envs let it pass.

    A solver is stricter than they are, so every program must be given these.
    """
    needed = firm_requirements(scenario)
    if _met_by_proportional_sharing(scenario, needed):
        return needed
    # Loaded only now, so that making an env with comfortable requirements needs no solver.
    from ads_gym.theory.offline.program import least_shortfall, placements
    from ads_gym.theory.offline.solver import UnsolvedError

    try:
        served, is_crowded = least_shortfall(placements(scenario, any_slot=True), needed)
    except (TooLargeError, UnsolvedError):
        return needed  # undecided: the queues will show it
    shortfall, crowded = (needed - served).sum(), np.flatnonzero(is_crowded)
    if shortfall > _TOLERANCE * max(needed.sum(), 1):
        names = ", ".join(repr(scenario.client_names[i]) for i in crowded[:_CLIENTS_NAMED])
        more = f" and {len(crowded) - _CLIENTS_NAMED} more" * (len(crowded) > _CLIENTS_NAMED)
        asked = needed[crowded].sum()
        raise InputError(
            f"requirements cannot be met: {names}{more} ask for {asked:.6g} impressions a cycle "
            f"and can get at most {asked - shortfall:.6g}, a shortfall of {shortfall:.6g}; "
            "lower them, or use theory.fair_requirements"
        )
    return served


def _met_by_proportional_sharing(scenario: Scenario, needed: np.ndarray) -> bool:
    """Whether a quick search with no solver finds a plan that meets `needed`. False proves nothing.

    Each slot is shared in proportion to the clients' claims, and a client that is short raises its
    claim, as in iterative proportional fitting.
    """
    pairs = scenario.pairs
    queries = cycle_queries(scenario)
    eligible, claims = pairs.ctr > 0, needed.copy()
    for _ in range(min(_MOST_ROUNDS, 1 + 10**7 // (eligible.size + 1))):
        shares = eligible * claims[pairs.clients, None]
        for slot in range(scenario.num_slots):
            rivals = np.bincount(pairs.keywords, shares[:, slot])[pairs.keywords]
            shares[:, slot] /= np.maximum(rivals, 1e-300)
        shown = queries[pairs.keywords] * np.minimum(shares.sum(axis=1), 1)
        served = np.bincount(pairs.clients, shown, scenario.num_clients)
        if (served >= needed).all():
            return True
        claims *= np.clip(needed / np.maximum(served, 1e-300), 0.5, 2)
        claims /= claims.max()
    return False
