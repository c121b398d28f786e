"""Online stochastic matching, by the protocol of Huang, Lee, Lu and Shu (arXiv:2410.06868).

A graph links n query types to n clients. Then n queries arrive, each of a uniformly drawn type, and
each may be matched at once to a neighbour that is still free. The score is the size of the matching
over that of the best one in hindsight. Every graph in the folder is run.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from benchmarks.common import print_table, trained_td
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching, maximum_flow

import ads_gym
from ads_gym.evaluation import Estimate

CHECKSUMS = {"Caltech36.txt": "9e7352460e66da8e", "Reed98.txt": "c4b3490782fb7950"}
_EPISODES, _QUICK_EPISODES = 100, 4
_SAMPLES_PER_EPISODE = 100  # of best matchings, from which two baselines plan
_ROUNDING = 1e-9
_THETA = 0.4253  # Regularized Greedy's one constant, as its authors chose it

Choice = Callable[[float, int, np.ndarray], int]
"""From the share of time gone, the query's type and its free neighbours, to one of those."""


def read_graph(path: Path) -> sparse.csr_array:
    """Return the (types, clients) links. A row `x y` links type x to client y, counted from 1."""
    types, clients = np.unique(np.loadtxt(path, int, comments="%", usecols=(0, 1)) - 1, axis=0).T
    size = max(types.max(), clients.max()) + 1
    links = types.astype(np.int32), clients.astype(np.int32)
    return sparse.csr_array((np.ones(len(types)), links), (size, size))


def market_of(graph: sparse.csr_array) -> ads_gym.Scenario:
    """Return matching as a market: sure clicks that cost 1, and budgets of 1."""
    (types, clients), size = graph.nonzero(), graph.shape[0]
    return ads_gym.Scenario.from_pairs(
        keywords=types,
        clients=clients,
        ctr=np.ones((len(types), 1)),
        bids=np.ones(len(types)),
        budgets=np.ones(size),
        query_rates=np.full(size, 1 / size),
        cycle_length=size,
    )


def best_matching(graph: sparse.csr_array, arrivals: np.ndarray) -> np.ndarray:
    """Return each arrival's client in a largest matching, or -1."""
    return maximum_bipartite_matching(sparse.csr_matrix(graph[arrivals]), perm_type="column")


def link_chances(graph: sparse.csr_array, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Return (types, clients): how often each link is in the best matching of random arrivals.

    The methods that plan from these depend on how ties between best matchings are broken. So the
    matchings are found by Dinic's maximum-flow algorithm, as their authors found them.
    """
    size, counts = graph.shape[0], np.zeros(graph.shape)
    # The nodes are the arrivals, the clients, the sink and the source, in that order.
    sink, source = 2 * size, 2 * size + 1
    for arrivals in rng.integers(size, size=(samples, size)):
        links = graph[arrivals]
        heads = np.concatenate([size + links.indices, np.full(size, sink), np.arange(size)])
        starts = np.concatenate([links.indptr, links.nnz + np.r_[1 : size + 1, size, 2 * size]])
        edges = np.ones(len(heads), np.int32), heads.astype(np.int32), starts.astype(np.int32)
        network = sparse.csr_matrix(edges, shape=(source + 1, source + 1))
        flow = maximum_flow(network, source, sink, method="dinic").flow
        matched, clients = flow[:size, size:sink].nonzero()
        counts[arrivals[matched], clients] += 1
    return counts / samples


def matching_size(graph: sparse.csr_array, arrivals: np.ndarray, choose: Choice) -> int:
    """Return how many arrivals are matched. A choice that is no free neighbour matches nothing."""
    is_free = np.ones(graph.shape[1], bool)
    for index, kind in enumerate(arrivals):
        neighbours = graph.indices[graph.indptr[kind] : graph.indptr[kind + 1]]
        free = neighbours[is_free[neighbours]]
        if len(free) and (client := choose(index / len(arrivals), kind, free)) in free:
            is_free[client] = False
    return int(np.count_nonzero(~is_free))


def ranking(chances: np.ndarray, rng: np.random.Generator) -> Choice:
    """Karp, Vazirani and Vazirani: the first free client, in one random order."""
    ranks = rng.permutation(chances.shape[1])
    return lambda time, kind, free: free[ranks[free].argmin()]


def min_degree(chances: np.ndarray, rng: np.random.Generator) -> Choice:
    """The free client that the fewest arrivals so far could have taken."""
    degrees = np.zeros(chances.shape[1], int)

    def choose(time: float, kind: int, free: np.ndarray) -> int:
        degrees[free] += 1
        return free[degrees[free].argmin()]

    return choose


def sampling_without_replacement(chances: np.ndarray, rng: np.random.Generator) -> Choice:
    """Stochastic SWOR: a free client, drawn in proportion to its link's chance."""

    def choose(time: float, kind: int, free: np.ndarray) -> int:
        weights = chances[kind, free]
        return rng.choice(free, p=weights / weights.sum()) if weights.any() else -1

    return choose


def regularized_greedy(chances: np.ndarray, rng: np.random.Generator) -> Choice:
    """The free client whose loss least lowers a potential, which stands for the matches to come.

    The potential weighs the chances that are left to the free clients, and those that are left to
    each type, up to θ. Many clients tie, since they are in every best matching. Taking the last of
    them gives the published score, and taking the first gives 0.007 less on Reed98.
    """
    by_client, by_type = chances.sum(axis=0), chances.sum(axis=1)
    slow_rate, fast_rate = 1 - math.log(1 - _THETA), 1 / _THETA

    def choose(time: float, kind: int, free: np.ndarray) -> int:
        slow, fast = (math.exp(-rate * (1 - time)) for rate in (slow_rate, fast_rate))
        type_weight = (slow - fast) / (fast_rate - slow_rate)
        client_weight = 1 - (fast_rate * slow - slow_rate * fast) / (fast_rate - slow_rate)
        without = by_type[:, None] - chances[:, free]
        type_losses = np.minimum(by_type, _THETA).sum() - np.minimum(without, _THETA).sum(axis=0)
        losses = client_weight * by_client[free] + type_weight * type_losses / _THETA
        client = free[losses <= losses.min() + _ROUNDING][-1]
        by_type[:] -= chances[:, client]
        return client

    return choose


def least_demand(graph: sparse.csr_array) -> Choice:
    """The free client with the least sum, over its query types, of 1 / the type's degree.

    That sum is how many queries it would get if each chose one of its neighbours at random.
    """
    demands = graph.T @ (1 / np.maximum(graph.sum(axis=1), 1))
    return lambda time, kind, free: free[demands[free].argmin()]


BASELINES = {
    "Ranking": ranking,
    "MinDegree": min_degree,
    "Stochastic SWOR": sampling_without_replacement,
    "Regularized Greedy": regularized_greedy,
}


def replaying(choices: np.ndarray) -> Choice:
    """An agent's recorded `choices`, so that the baselines' own loop counts its matches."""
    return lambda time, kind, free: choices[round(time * len(choices))]


def ratios(graph: sparse.csr_array, seed: int, quick: bool) -> dict[str, str]:
    """Return each method's share of the best matching, all on the same arrivals."""
    size, episodes = graph.shape[0], _QUICK_EPISODES if quick else _EPISODES
    rules: dict[str, Any] = {"budget_rule": "hard", "action_mode": "assignment", "cycles": 1}
    env = gym.make_vec("AdAllocation-v0", episodes, scenario=market_of(graph), **rules)
    agent, seconds = trained_td(env, env, seed, quick)

    arrivals, choices = np.zeros((2, episodes, size), int)
    observations, _ = env.reset(seed=0)
    for index in range(size):
        actions, _ = agent.predict(observations)
        # The observation ends with the coming query's type, one-hot.
        arrivals[:, index], choices[:, index] = observations[:, -size:].argmax(axis=1), actions.T[0]
        observations = env.step(actions)[0]

    rng = np.random.default_rng(0)
    chances = np.asfortranarray(link_chances(graph, _SAMPLES_PER_EPISODE * episodes, rng))
    players = {name: [rule(chances, rng) for _ in arrivals] for name, rule in BASELINES.items()}
    players["least demand"] = [least_demand(graph)] * episodes
    players["`td`"] = list(map(replaying, choices))
    best = np.array([np.count_nonzero(best_matching(graph, each) >= 0) for each in arrivals])
    shares = {
        name: Estimate.of(np.array(list(map(partial(matching_size, graph), arrivals, each))) / best)
        for name, each in players.items()
    }
    shares["`td` less least demand"] = shares["`td`"] - shares["least demand"]
    cells = {name: str(share) for name, share in shares.items()}
    return cells | {"`td`'s training, in CPU seconds": f"{seconds:.0f}"}


def run(folder: Path, seed: int, quick: bool) -> None:
    paths = sorted(folder.glob("*.txt"))
    columns = [ratios(read_graph(path), seed, quick) for path in paths]
    header = ["Method", *(path.stem for path in paths)]
    print_table("Online matching: the share of the best matching", header, columns)
