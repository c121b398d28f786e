"""Score an agent with memory: Karp, Vazirani and Vazirani's Ranking, for online matching.

Ranking puts the clients in a random order for each episode, and gives each query to the first
client that can still take it. Online matching is a market with certain clicks and budgets of one,
and the hindsight optimum is the largest matching of the queries that arrived.
"""

import argparse

import gymnasium as gym
import numpy as np

import ads_gym
from ads_gym.evaluation import Estimate


class Ranking:
    def __init__(self, clients: int) -> None:
        self.clients, self.rng = clients, np.random.default_rng(0)

    def predict(self, obs: np.ndarray, state: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        if state is None:
            state = self.rng.uniform(0.01, 1, (len(obs), self.clients))
        return state, state  # the random weights are both the action and the agent's memory


def ranking_ratio(edges: np.ndarray, episodes: int = 20) -> Estimate | None:
    """Return Ranking's share of the best matching. Each edge links a query type to a client."""
    size = edges.max() + 1
    market = ads_gym.Scenario.from_pairs(
        keywords=edges[:, 0],
        clients=edges[:, 1],
        ctr=np.ones((len(edges), 1)),
        bids=np.ones(len(edges)),
        budgets=np.ones(size),
        query_rates=np.full(size, 1 / size),
        cycle_length=size,
    )
    env = gym.make_vec("AdAllocation-v0", episodes, scenario=market, budget_rule="hard", cycles=1)
    return ads_gym.evaluate(Ranking(size), env, hindsight=True).ratio


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=30, help="of the upper-triangular graph")
    size = parser.parse_args().size
    print("share of the best matching:", ranking_ratio(np.argwhere(np.triu(np.ones((size, size))))))
