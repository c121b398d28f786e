"""Each client's closest rivals: the other clients that compete most for the same queries."""

from typing import Any, NamedTuple

import numpy as np

from ads_gym.sim.task import Task

_MOST_CLIENTS_DENSE = 256  # past this a sparse product is quicker
# A client whose price is 1 still wins page slots that nobody else wants, so it is still a rival.
_LEAST_WEIGHT = 0.05


class Rivals(NamedTuple):
    """Both are (clients, count), with the closest rival first. Unused places have a weight of 0."""

    clients: np.ndarray
    weights: np.ndarray
    """Each rival's share of the competition that the client meets from those listed."""


def closest_rivals(
    task: Task,
    value_rates: np.ndarray,
    prices: np.ndarray,
    count: int,
    most_bidders: int | None = None,
) -> Rivals:
    """Return the `count` closest rivals of each client.

    Args:
        task: gives the market and the model.
        value_rates: the value that each pair could earn, which is how hard it competes.
        prices: each client's usual price. A high one makes it a weaker rival.
        count: how many rivals to keep for each client.
        most_bidders: only this many of each keyword's strongest bidders count as rivals.
    """
    strengths = value_rates
    if not task.model.offers_are_bonuses:  # a weight scales its client's value
        client_weights = np.maximum(task.model.offers(prices), _LEAST_WEIGHT)
        strengths = value_rates * client_weights[task.scenario.pairs.clients]
    competition = _competition(task, strengths, most_bidders)

    clients = len(prices)
    rivals = Rivals(np.zeros((clients, count), np.int64), np.zeros((clients, count)))
    for client in range(clients):
        row = slice(competition.indptr[client], competition.indptr[client + 1])
        others = competition.indices[row]
        amounts = np.where(others == client, 0, competition.data[row])
        closest = np.lexsort((others, -amounts))[:count]
        rivals.clients[client, : len(closest)] = others[closest]
        rivals.weights[client, : len(closest)] = amounts[closest] / (amounts[closest].sum() or 1)
    return rivals


def rival_mean_matrix(rivals: np.ndarray, weights: np.ndarray) -> Any:
    """Return a matrix M such that `figures @ M` is each client's weighted mean over its rivals.

    The arguments are the fields of `Rivals`. M is sparse for a large market.
    """
    from scipy import sparse

    clients, count = rivals.shape
    rows, columns = rivals.ravel(), np.repeat(np.arange(clients), count)
    matrix = sparse.csr_array((weights.ravel(), (rows, columns)), (clients, clients), np.float32)
    return matrix.toarray() if clients <= _MOST_CLIENTS_DENSE else matrix


def _competition(task: Task, strengths: np.ndarray, most_bidders: int | None) -> Any:
    """A sparse (clients, clients) matrix of how much the column's client competes with the row's.

    An entry sums, over keywords, the row's strength times the column's share of all the strength
    on that keyword.
    """
    from scipy import sparse

    keywords, bidders = task.scenario.pairs.keywords, task.scenario.pairs.clients
    shares = strengths / np.maximum(np.bincount(keywords, strengths)[keywords], 1e-300)
    counted = np.ones(len(shares), bool)
    if most_bidders:
        # Pairs are sorted by keyword, so a rank is a place in the order minus the keyword's first.
        places = np.argsort(np.lexsort((-shares, keywords)))
        counted = places - np.searchsorted(keywords, keywords) < most_bidders
    shape = int(keywords.max(initial=0)) + 1, task.scenario.num_clients
    own = sparse.csr_array((strengths, (keywords, bidders)), shape)
    theirs = sparse.csr_array((shares[counted], (keywords[counted], bidders[counted])), shape)
    return (own.T @ theirs).tocsr()
