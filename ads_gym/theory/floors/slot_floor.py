"""The per-slot floor: a floor under the regret of every policy, however often it decides.

Each client rents seats (see rents.py) and may choose again at every query, so its choice splits by
keyword and nothing is enumerated. Any rents and any relative costs of the queues give a floor.
Every round of the search below is therefore a proof, and the best of them is kept.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.floors.rent_search import RentSearch, prove
from ads_gym.theory.floors.rents import Seats, fluid_work
from ads_gym.theory.floors.slot_client import (
    LEAST_ROUND_WORK,
    PLANNING_WORK,
    Resolution,
    SlotClient,
)
from ads_gym.theory.floors.traffic import Levels, Traffic, program_work
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.work import Work

# From fine to coarse, each with the share of the work that its longest search may need. The finest
# gains little, and the next is still the best with a quarter of its rounds.
_RESOLUTIONS = ((Resolution(8, 16), 0.15), (Resolution(5, 8), 4), (Resolution(3, 4), math.inf))
# Hard budgets need no value iteration, so one last pass can be far finer than the search. Each
# resolution is beside the most groups of levels that get a pass of their own.
_LAST_PASSES = (
    (Resolution(512, 96), 512),
    (Resolution(128, 48), 256),
    (Resolution(64, 24), 256),
    (Resolution(32, 24), 128),
    (Resolution(32, 24), 64),
    (Resolution(12, 8), 64),
    (Resolution(12, 8), 24),
    (Resolution(5, 8), 12),
)
_STEADY_SEARCH_SHARE, _MOVING_SEARCH_SHARE = 0.7, 0.3
# Under hard budgets rents are sought at this many levels, and interpolated between them.
_SEARCHED_LEVELS = 5
_MOST_UNSEARCHED = 4
_GROUPS_UNDER_OVERDRAFT = (64, 32, 16, 8, 4, 2, 1)
_FEWEST_ROUNDS, _USUAL_ROUNDS, _MOST_ROUNDS = 12, 30, 120
# Value iteration runs alone for these shares of the rounds: before the rents first move, and after
# they stop.
_OPENING_SHARE, _CLOSING_SHARE = 0.04, 0.15
_STALLED_ROUNDS = 8


class _Proof(NamedTuple):
    ceiling: float
    """No policy's mean reward is above it."""
    rents: np.ndarray


class _Mix(NamedTuple):
    """The cycles whose query rates are all multiples of one market's."""

    market: Scenario
    levels: np.ndarray
    """The multiples, in rising order."""
    chances: np.ndarray


def slot_floor(
    scenario: Scenario,
    penalty: float,
    hard: bool,
    work: Work,
    prune_below: float = 0.0,
    model: Model = REVENUE,
) -> float:
    """Return a floor under every policy's regret, under hard budgets if `hard`.

    Under overdraft the search gives up if a third of its rounds leave it below `prune_below`.
    """
    optimum = optimum_of(scenario, model).value
    if hard:
        mixes = list(_mixes(scenario))
        each = sum(min(len(mix.levels), _SEARCHED_LEVELS) for mix in mixes)
        least = _FEWEST_ROUNDS * fluid_work(scenario, 1, scenario.pairs.ctr.size)
        work.require(each * (least + program_work(scenario) * (each > 1)), "the per-slot floor")
        allowed = (work.limit - work.spent) / max(len(mixes), 1)
        return max(optimum - sum(_hard_ceiling(mix, model, allowed, work) for mix in mixes), 0.0)
    seats = _affordable_seats(Traffic(scenario), model, penalty, work)
    clients, rounds = _plan(seats, penalty, False, work.limit - work.spent)
    work.expect(rounds * _round_work(seats, clients))
    proof = _search(seats, clients, rounds, penalty, optimum, prune_below, work)
    return max(optimum - proof.ceiling, 0.0)


def _affordable_seats(traffic: Traffic, model: Model, penalty: float, work: Work) -> Seats:
    """The seats, with the levels in as many groups as leave work for a usual search."""
    scenario = traffic.scenario
    least = fluid_work(scenario, traffic.nodes, scenario.pairs.ctr.size)
    work.require(_FEWEST_ROUNDS * least, "the per-slot floor")
    prices = traffic.prices(model, penalty, work)
    seats = Seats(traffic, model, traffic.levels(1), prices)
    if len(traffic.drift.levels) == 1:
        return seats
    coarsest = _RESOLUTIONS[-1][0]
    clients = {
        i: SlotClient(seats, i, penalty, False, coarsest) for i in seats.constrained_clients()
    }
    affordable = (work.limit - work.spent) / (_USUAL_ROUNDS * _round_work(seats, clients))
    groups = next((count for count in _GROUPS_UNDER_OVERDRAFT if count <= affordable), 1)
    return Seats(traffic, model, traffic.levels(groups), prices)


def _search(
    seats: Seats,
    clients: dict[int, SlotClient],
    rounds: int,
    penalty: float,
    optimum: float,
    prune_below: float,
    work: Work,
) -> _Proof:
    """The best of so many rounds. `penalty` is infinite under hard budgets."""
    for client in clients.values():
        client.start()
    search, hard = RentSearch(seats, penalty), math.isinf(penalty)
    first_move = 0 if hard else round(_OPENING_SHARE * rounds)
    last_move = rounds - (1 if hard else math.ceil(_CLOSING_SHARE * rounds))
    floors, best_rents, stalled = [0.0], search.rents, 0
    for done in range(rounds):
        ceiling, shown = prove(seats, clients, search.rents, done < last_move)
        work.spend(_round_work(seats, clients))
        if (floor := optimum - ceiling) > max(floors):
            best_rents = search.rents
        floors.append(floor)
        if first_move <= done < last_move:
            moved = search.move(shown, (last_move - done) / (last_move - first_move))
            stalled = 0 if moved else stalled + 1
        settled = stalled >= _STALLED_ROUNDS and floor < floors[-_STALLED_ROUNDS] * 1.001
        if settled or (done == rounds // 3 and max(floors) < prune_below):
            break
    return _Proof(optimum - max(floors), best_rents if max(floors) else search.rents)


def _mixes(scenario: Scenario) -> Iterator[_Mix]:
    """Every kind of cycle in the long run, gathered by its mix of keywords."""
    if (drift := scenario.drift) is None:
        yield _Mix(scenario, np.ones(1), np.ones(1))
        return
    factors = drift.factors(scenario.num_keywords)[0 if drift.repeats else -1 :]
    factors = factors.reshape(-1, scenario.num_keywords)
    sizes = factors.max(axis=1)
    busy = np.flatnonzero(sizes)  # a cycle with no queries earns nothing
    # Rounding up lets equal mixes meet, and can only raise a ceiling.
    shapes = np.ceil(factors[busy] / sizes[busy, None] * 2**40) / 2**40
    distinct, mix_of = np.unique(shapes, axis=0, return_inverse=True)
    for index, shape in enumerate(distinct):
        own = np.outer(sizes[busy[mix_of.ravel() == index]], drift.levels)
        levels, counts = np.unique(own, return_counts=True)
        rates = scenario.period_rates * shape * levels[-1]
        market = scenario.replace(query_rates=rates, drift=None)
        yield _Mix(market, levels / levels[-1], counts / (len(factors) * len(drift.levels)))


def _hard_ceiling(mix: _Mix, model: Model, allowed: float, work: Work) -> float:
    """The most that a mix's cycles add to the mean reward. Each of them stands alone."""
    stop, is_steady = work.spent + allowed, len(mix.levels) == 1
    searched = Levels.grouped(mix.levels, mix.chances, _SEARCHED_LEVELS).means
    share = (_STEADY_SEARCH_SHARE if is_steady else _MOVING_SEARCH_SHARE) / len(searched)
    proofs = []
    for level in searched:
        market = mix.market.replace(query_rates=mix.market.period_rates * level)
        optimum = optimum_of(market, model)
        traffic, prices = Traffic(market), optimum.prices[None]
        seats = Seats(traffic, model, traffic.levels(1), prices)
        clients, rounds = _plan(seats, 0, True, share * allowed)
        proofs.append(_search(seats, clients, rounds, math.inf, optimum.value, 0, work))

    def seats_at(mean: float, top: float) -> Seats:
        levels = Levels(np.array([mean]), np.array([top]), np.ones(1))
        return Seats(Traffic(mix.market), model, levels, prices)

    # The last pass: the clients of the busiest search, as finely as the work that is left allows.
    typical = float(mix.chances @ mix.levels / mix.chances.sum())
    seats, resolution = seats_at(typical, typical), None
    # A client that is too large to search with may still be small enough for this pass.
    chosen = set(clients or seats.constrained_clients()[:_MOST_UNSEARCHED])
    for finer, count in _LAST_PASSES:
        groups = Levels.grouped(mix.levels, mix.chances, count)
        passes = sum(SlotClient(seats, i, 0, True, finer).work + PLANNING_WORK for i in chosen)
        if len(groups.tops) * (seats.fluid_work + passes) <= stop - work.spent:
            resolution = finer
            break
    ceiling = 0.0
    for mean, top, chance in zip(*groups, strict=True):
        weights = [np.interp(mean, searched, row) for row in np.eye(len(searched))]
        rents = np.tensordot(weights, [proof.rents for proof in proofs], 1)
        seats, last = seats_at(mean, top), {}
        if resolution:
            wanted = [i for i in seats.constrained_clients() if i in chosen]
            last = {i: SlotClient(seats, i, 0, True, resolution) for i in wanted}
        for client in last.values():
            client.start()
        found = prove(seats, last, rents, False)[0]
        work.spend(seats.fluid_work + sum(client.work for client in last.values()))
        ceiling += chance * (min(found, proofs[0].ceiling) if is_steady else found)
    return float(ceiling)


def _plan(
    seats: Seats, penalty: float, hard: bool, allowed: float
) -> tuple[dict[int, SlotClient], int]:
    """The clients, their resolution and the rounds that fit. The costliest are left out first."""
    each = _FEWEST_ROUNDS * LEAST_ROUND_WORK + PLANNING_WORK * len(_RESOLUTIONS)
    kinds_of_cycle = seats.traffic.nodes * len(seats.levels.tops)
    candidates = seats.constrained_clients()[: int(allowed / (each * kinds_of_cycle))]
    for resolution, share in _RESOLUTIONS:
        clients = {i: SlotClient(seats, i, penalty, hard, resolution) for i in candidates}
        costs = np.array([client.round_work for client in clients.values()])
        if _MOST_ROUNDS * (seats.fluid_work + costs.sum()) <= share * allowed:
            break
    order = np.argsort(costs, kind="stable")
    totals = seats.fluid_work + np.cumsum(costs[order])
    kept = np.searchsorted(totals, allowed / _FEWEST_ROUNDS, side="right")
    # With no clients the fluid model is left, which proves something only if traffic moves.
    alone = _FEWEST_ROUNDS * (seats.traffic.nodes > 1)
    rounds = min(int(allowed / totals[kept - 1]), _MOST_ROUNDS) if kept else alone
    return {candidates[k]: clients[candidates[k]] for k in np.sort(order[:kept])}, rounds


def _round_work(seats: Seats, clients: dict[int, SlotClient]) -> float:
    return seats.fluid_work + sum(client.round_work for client in clients.values())
