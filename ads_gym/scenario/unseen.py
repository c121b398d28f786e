"""The markets of the `unseen` track, and the public generator of others like them."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from ads_gym._checks import one_of, whole_number
from ads_gym.scenario import Drift, Scenario, generate_scenario
from ads_gym.scenario.derived import budgets_of

Kind = Literal["sparse", "scarce", "dense", "shifted"]

# The first word of a generator's seed. Users choose only the words after it, so no argument of
# theirs leads to the random stream of a held-out market.
_TRAINING_STREAM, _HELD_OUT_STREAM, _COLD_START_STREAM = 0, 1, 2
_FEWEST_CLIENTS, _MOST_CLIENTS = 3, 40
_COLD_START_SIZES = (3, 4, 6, 9, 13, 19, 28, 40)


def generate_training_scenario(
    seed: int, *, kind: Kind | None = None, clients: int | None = None
) -> Scenario:
    """Generate a training market for the benchmark's `unseen` track and cold-start problem.

    The market is of the same kinds as the benchmark's held-out markets, but is never one of them.

    Args:
        seed: The random seed. The same arguments give the same market in every release.
        kind: The kind of market, which is drawn at random by default. `"sparse"` has Zipf keyword
            popularity and a few bidders for each keyword. `"scarce"` is sparse, with budgets so
            small that all of them bind. `"dense"` has few keywords and high click rates.
            `"shifted"` is sparse, with true traffic that is far from the forecast.
        clients: The number of clients. By default, it is drawn between 3 and 40.

    Returns:
        The market.
    """
    rng = _random_stream(_TRAINING_STREAM, whole_number("seed", seed, 0))
    drawn_kind = list(_KINDS)[rng.randint(len(_KINDS))]
    drawn_clients = round(_FEWEST_CLIENTS * (_MOST_CLIENTS / _FEWEST_CLIENTS) ** rng.uniform())
    chosen = drawn_kind if kind is None else one_of("kind", kind, _KINDS)
    clients = drawn_clients if clients is None else whole_number("clients", clients)
    return _KINDS[chosen](clients, rng).replace(name=f"training-{chosen}-{clients}-seed-{seed}")


def held_out_market(kind: str, clients: int) -> Scenario:
    """Return the `unseen` track's market of this kind and size."""
    rng = _random_stream(_HELD_OUT_STREAM, list(_KINDS).index(kind), clients)
    return _KINDS[kind](clients, rng).replace(name=f"{kind}-{clients}")


def cold_start_markets() -> list[Scenario]:
    """Return the cold-start problem's held-out markets: eight sizes of each kind."""
    return [
        make(clients, _random_stream(_COLD_START_STREAM, index, clients)).replace(
            name=f"cold-{kind}-{clients}"
        )
        for index, (kind, make) in enumerate(_KINDS.items())
        for clients in _COLD_START_SIZES
    ]


def _random_stream(*words: int) -> np.random.RandomState:
    # NumPy promises that RandomState's streams never change.
    return np.random.RandomState(np.random.MT19937(list(words)))


def _generated(
    clients: int, rng: np.random.RandomState, tight_share: float, budget_range: tuple[float, float]
) -> Scenario:
    """A market from `generate_scenario`, with each budget scaled by a factor in `budget_range`.

    Those factors come from `rng`, so that no call of `generate_scenario` gives the result.
    """
    seed = int(rng.randint(2**62, dtype=np.int64))
    market = generate_scenario(clients=clients, tight_share=tight_share, seed=seed)
    budgets = budgets_of(market) * rng.uniform(*budget_range, clients)
    return market.replace(budgets=budgets.round(2).clip(0.01))


def _sparse(clients: int, rng: np.random.RandomState) -> Scenario:
    return _generated(clients, rng, tight_share=0.5, budget_range=(0.8, 1.2))


def _scarce(clients: int, rng: np.random.RandomState) -> Scenario:
    return _generated(clients, rng, tight_share=1, budget_range=(0.5, 0.8))


def _dense(clients: int, rng: np.random.RandomState) -> Scenario:
    """Most clients bid on every keyword, with click rates that are no product of two effects."""
    keywords, slots = rng.randint(3, 13), rng.randint(1, 4)
    is_bidder = rng.uniform(size=(keywords, clients, 1)) < 0.7
    is_bidder[rng.randint(keywords, size=clients), np.arange(clients)] = True
    ctr = np.sort(rng.uniform(0.05, 0.95, (keywords, clients, slots)) * is_bidder)[:, :, ::-1]
    bids = rng.randint(1, 6, (keywords, clients))
    rates = rng.dirichlet(np.full(keywords, 2.0)) * rng.uniform(0.6, 0.95)
    cycle_length = int(clients * rng.uniform(1, 4)) + 2
    # About what a cycle would earn with no budgets: the best ad in each slot.
    most_revenue = cycle_length * rates @ (ctr * bids[:, :, None]).max(axis=1).sum(axis=1)
    budgets = most_revenue * rng.uniform(0.6, 1.1) * rng.dirichlet(np.full(clients, 3.0))
    return Scenario(
        query_rates=rates.round(6),
        ctr=ctr.round(3),
        bids=bids,
        budgets=(budgets + 0.1).round(1),
        cycle_length=cycle_length,
    )


def _shifted(clients: int, rng: np.random.RandomState) -> Scenario:
    """Each keyword's rate is off by a factor of about 1.6, and the total by up to 40%."""
    market = _sparse(clients, rng)
    factors = rng.lognormal(0, 0.5, market.num_keywords)
    factors *= rng.uniform(0.6, 1.4) / np.average(factors, weights=market.query_rates)
    # Twice the time slots at half the rates make room for more traffic.
    return market.replace(
        query_rates=market.query_rates / 2,
        cycle_length=2 * market.cycle_length,
        drift=Drift(schedule=[factors.round(4).tolist()]),
    )


_KINDS: dict[str, Callable[[int, np.random.RandomState], Scenario]] = {
    "sparse": _sparse,
    "scarce": _scarce,
    "dense": _dense,
    "shifted": _shifted,
}
