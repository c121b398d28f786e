"""Clients whose number changes from cycle to cycle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ads_gym._checks import brief, number, numbers, whole_number
from ads_gym.errors import InputError


@dataclass(frozen=True)
class ShortTermType:
    """A client that represents a random number of identical advertisers, called its members.

    The number of members, which is the paper's X, changes between cycles. The client's budget or
    requirement is per member, and the client is not shown in a cycle with no members.

    Args:
        client: The index of the client.
        count_probabilities: The probabilities of 0, 1, 2, ... members. For example, `(0.2, 0.8)` is
            one advertiser who is absent from a fifth of the cycles.
        persistence: The probability that a cycle keeps the previous count instead of drawing a new
            one. It is at most 0.9999.
        unhappiness_weight: The weight w, in clicks per time slot. In `AdImpressions-v0`, leaving a
            fraction α of the requirement unfulfilled costs `cycle_length × w × α^p` in each cycle.
        unhappiness_power: The power p. It must exceed 1, so that the cost is strictly convex.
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
