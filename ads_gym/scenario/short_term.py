"""Clients whose number changes from cycle to cycle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ads_gym._checks import brief, number, numbers, whole_number
from ads_gym.errors import InputError


@dataclass(frozen=True)
class ShortTermType:
    """Makes one client stand for a random number (the paper's X) of identical ones each cycle.

    The client's budget or requirement is then per member, and with no member it is not shown.

    Args:
        client: index of the client that stands for the type.
        count_probabilities: the chances of 0, 1, 2, ... members; `(0.2, 0.8)` is one client
            who is away a fifth of the time.
        persistence: the chance that a cycle keeps the last cycle's count without a new draw.
        unhappiness_weight: w, in clicks per time slot. Leaving a share α of an impression
            requirement unfulfilled costs w φ(α).
        unhappiness_power: p in φ(α) = α^p; above 1, so that φ is strictly convex.
    """

    client: int
    count_probabilities: Sequence[float]
    persistence: float = 0.0
    unhappiness_weight: float = 1.0
    unhappiness_power: float = 2.0

    def __post_init__(self) -> None:
        chances = numbers("count_probabilities", self.count_probabilities, 0, 1)
        if chances.ndim != 1 or abs(chances.sum() - 1) > 1e-9:
            raise InputError(
                "count_probabilities must be a flat list that sums to 1, "
                f"got {brief(self.count_probabilities)}"
            )
        checked = {
            "client": whole_number("client", self.client, 0),
            "count_probabilities": tuple(chances.tolist()),
            "persistence": number("persistence", self.persistence, 0, 0.9999),
            "unhappiness_weight": number("unhappiness_weight", self.unhappiness_weight, above=True),
            "unhappiness_power": number("unhappiness_power", self.unhappiness_power, 1, above=True),
        }
        self.__dict__.update(checked)

    @property
    def mean_count(self) -> float:
        """The mean number of members in a cycle."""
        return float(np.arange(len(self.count_probabilities)) @ self.count_probabilities)
