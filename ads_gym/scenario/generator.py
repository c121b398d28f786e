"""A seeded generator of realistic markets of any size."""

import numpy as np

from ads_gym._checks import number, whole_number
from ads_gym._limits import require_within
from ads_gym.errors import InputError
from ads_gym.scenario.market import Scenario

# Click rate by position: AccuraCast's figures for Google on desktops, 2013.
_POSITION_CTR = (0.0711, 0.0301, 0.0219, 0.0215, 0.0161)


def position_ctr(slots: int) -> np.ndarray:
    """Return typical click rates from the top page slot down. After the fifth, each is 20% less."""
    beyond = np.arange(1, max(slots - len(_POSITION_CTR), 0) + 1)
    return np.concatenate([_POSITION_CTR, _POSITION_CTR[-1] * 0.8**beyond])[:slots]


def generate_scenario(
    *,
    keywords: int = 50,
    clients: int = 20,
    slots: int = 3,
    bidders: int | None = None,
    cycle_length: int | None = None,
    tight_share: float = 0.5,
    seed: int = 0,
) -> Scenario:
    """Generate a random market that resembles search advertising.

    Keyword popularity follows Zipf's law, bids and ad quality are log-normal, and click rates tend
    to fall with the position on the page. Some budgets are tight and the others are slack.

    Args:
        keywords: The number of keywords.
        clients: The number of clients.
        slots: The number of page slots.
        bidders: The number of clients that bid on each keyword. By default 8, or all clients if
            there are fewer.
        cycle_length: The number of time slots in a cycle. By default 20 for each client, so that a
            budget pays for a few clicks.
        tight_share: The fraction of clients whose budget is below their unconstrained spend.
        seed: The random seed. The same arguments give the same market in every release.

    Returns:
        The market.
    """
    keywords = whole_number("keywords", keywords)
    clients = whole_number("clients", clients)
    slots = whole_number("slots", slots)
    bidders = min(8, clients) if bidders is None else whole_number("bidders", bidders)
    if bidders > clients:
        raise InputError(f"bidders must be at most clients ({clients}), got {bidders}")
    cycle_length = whole_number(
        "cycle_length", 20 * clients if cycle_length is None else cycle_length
    )
    tight_share = number("tight_share", tight_share, 0, 1)
    require_within("keywords", keywords)
    require_within("clients", clients)
    require_within("page slots", slots)
    require_within("click rates", keywords * bidders * slots)
    # NumPy promises that RandomState's streams never change, so a seed always gives one market.
    rng = np.random.RandomState(np.random.MT19937(whole_number("seed", seed, 0)))

    popularity = 1 / np.arange(1, keywords + 1)
    rates = np.round(0.9 * popularity / popularity.sum(), 12)
    client_of = _distinct_bidders(rng, keywords, clients, bidders)
    ad_quality = rng.lognormal(0, 0.3, clients)[client_of] * rng.lognormal(0, 0.3, client_of.shape)
    ctr = rng.lognormal(0, 0.1, (keywords, bidders, slots))
    ctr *= ad_quality[:, :, None] * position_ctr(slots)
    ctr = ctr.clip(1e-4, 0.9, out=ctr).round(5, out=ctr)
    price = rng.lognormal(0, 0.4, (keywords, 1)) * rng.lognormal(0, 0.3, clients)[client_of]
    bids = np.maximum(np.round(price * rng.lognormal(0, 0.2, client_of.shape), 2), 0.05)

    spend = cycle_length * _unconstrained_spend(rates, client_of, ctr, bids, clients)
    tight = rng.permutation(clients) < round(tight_share * clients)
    budget_over_spend = np.where(
        tight, rng.uniform(0.3, 0.8, clients), rng.uniform(1.5, 3, clients)
    )
    return Scenario.from_pairs(
        keywords=np.repeat(np.arange(keywords, dtype=np.int32), bidders),
        clients=client_of.ravel(),
        ctr=ctr.reshape(-1, slots),
        bids=bids.ravel(),
        query_rates=rates,
        budgets=np.maximum(np.round(spend * budget_over_spend, 2), 0.01),
        cycle_length=cycle_length,
        name=f"generated-{clients}-clients-seed-{seed}",
    )


def _distinct_bidders(
    rng: np.random.RandomState, keywords: int, clients: int, bidders: int
) -> np.ndarray:
    """Return (keywords, bidders) client indexes, drawn without a keywords x clients table."""
    draws = np.sort(rng.randint(clients - bidders + 1, size=(keywords, bidders), dtype=np.int32))
    rotation = rng.randint(clients, size=(keywords, 1), dtype=np.int32)
    # Adding 0, 1, 2, ... to sorted draws makes them distinct.
    return (draws + np.arange(bidders, dtype=np.int32) + rotation) % clients


def _unconstrained_spend(
    rates: np.ndarray, client_of: np.ndarray, ctr: np.ndarray, bids: np.ndarray, clients: int
) -> np.ndarray:
    """Return what each client would spend in a time slot if it had no budget.

    It is the mean of two allocations: ads ranked by expected revenue, and ads in equal rotation.
    """
    bidders, slots = ctr.shape[1:]
    rank = np.argsort(np.argsort(-bids * ctr[:, :, 0], kind="stable"), kind="stable")
    ctr_at_rank = np.take_along_axis(ctr, np.minimum(rank, slots - 1)[:, :, None], axis=2)[:, :, 0]
    ctr_in_rotation = ctr[:, :, :bidders].sum(axis=2) / bidders
    spend = rates[:, None] * bids * (ctr_at_rank * (rank < slots) + ctr_in_rotation) / 2
    return np.bincount(client_of.ravel(), spend.ravel(), clients)
