"""The second moments that make up the constants of the paper's Lyapunov drift bounds."""

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.scenario.money import to_units


def service_moment(scenario: Scenario, mean: float = 1.0, square: float = 1.0) -> float:
    """Return a bound on the sum, over clients, of the mean square of a cycle's usage.

    One placement uses at most `mean` on average, with a mean square of at most `square`; the
    defaults are an impression's. The paper prints mean² for the latter, which is too small for
    charges.
    """
    time_slots, slots = scenario.cycle_length, scenario.num_slots
    burst = scenario.queries_per_arrival
    within_arrival = burst * slots * (square + (burst - 1) * mean**2)
    return float(time_slots * ((time_slots - 1) * (burst * slots * mean) ** 2 + within_arrival))


def draw_moment(scenario: Scenario, contracts: np.ndarray, unit: float) -> float:
    """Return the sum, over clients, of the mean square of a cycle's budget or requirement.

    Each cycle draws it as one of the two multiples of `unit` that are nearest to its mean.
    """
    chances = {kind.client: kind.count_probabilities for kind in scenario.short_term}
    total = 0.0
    for client, amount in enumerate(contracts):
        count_chances = chances.get(client, (0, 1))
        means = to_units(amount * np.arange(len(count_chances)), unit)
        total += np.dot(count_chances, means**2 + means % 1 * (1 - means % 1))
    return float(total) * unit**2
