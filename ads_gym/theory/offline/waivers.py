"""The cost of leaving part of a short-term client's impression requirement unfulfilled."""

from typing import Any, NamedTuple

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.model import IMPRESSIONS


class Waiver(NamedTuple):
    """One short-term type. Arrays have an entry for each number of members that it may have."""

    client: int
    chances: np.ndarray
    asked: np.ndarray
    """The impressions that this many members require."""
    weight: float
    power: float
    """Waiving a share α for a cycle costs `weight` x α ** `power` in unhappiness."""

    def owed(self, waived: Any) -> Any:
        """Return the mean requirement that is left. `waived` is α, as numbers or as variables."""
        return (self.chances * self.asked) @ (1 - waived)

    def unhappiness(self, waived: Any) -> Any:
        """Return the mean unhappiness in a cycle."""
        return self.weight * self.chances @ waived**self.power

    def best_shares(self, price: float) -> np.ndarray:
        """Return the α at which waiving one more impression costs `price`."""
        slope = np.minimum(price * self.asked / (self.weight * self.power), 1)
        return slope ** (1 / (self.power - 1))


def waivers_of(scenario: Scenario, one_rate: bool = False) -> list[Waiver]:
    """Return a `Waiver` for each short-term type. With `one_rate`, all counts share one α."""
    waivers = []
    for kind in scenario.short_term:
        chances = np.array([1.0] if one_rate else kind.count_probabilities)
        counts = np.array([kind.mean_count]) if one_rate else np.arange(len(chances))
        asked = counts * IMPRESSIONS.contracts(scenario)[kind.client]
        weight = scenario.cycle_length * kind.unhappiness_weight
        waivers.append(Waiver(kind.client, chances, asked, weight, kind.unhappiness_power))
    return waivers
