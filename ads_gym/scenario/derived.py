"""Arrays that the simulator, the agents and the theory all work out from a market."""

import numpy as np

from ads_gym.scenario.market import Scenario


def cycle_queries(scenario: Scenario) -> np.ndarray:
    """The mean number of queries for each keyword in a cycle."""
    return scenario.query_rates * scenario.cycle_length * scenario.queries_per_arrival


def first_pairs(scenario: Scenario) -> np.ndarray:
    """Keyword k owns the pairs from entry k up to entry k + 1. "No query" is last, with none."""
    return np.searchsorted(scenario.pairs.keywords, np.arange(scenario.num_keywords + 2))
