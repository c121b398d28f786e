"""The per-slot floor: a floor under the regret of every policy, however often it decides.

Each client rents seats (see rents.py) and may choose again at every query, so its choice splits by
keyword and nothing is enumerated. Any rents and any relative costs of the queues give a floor.
Every round of the search below is therefore a proof, and the best of them is kept.
"""

import math

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.floors.rents import Seats
from ads_gym.theory.floors.slot_client import (
    LEAST_ROUND_WORK,
    PLANNING_WORK,
    Resolution,
    SlotClient,
)
from ads_gym.theory.work import Work

# From fine to coarse, each with the share of the work that its longest search may need. The finest
# gains little, and the next is still the best with a quarter of its rounds.
_RESOLUTIONS = ((Resolution(8, 16), 0.15), (Resolution(5, 8), 4), (Resolution(3, 4), math.inf))
# Hard budgets need no value iteration, so one last pass can be far finer than the search.
_LAST_RESOLUTIONS = (
    Resolution(512, 96),
    Resolution(128, 48),
    Resolution(32, 24),
    Resolution(12, 8),
)
_LAST_SHARE = 0.3
_FEWEST_ROUNDS, _MOST_ROUNDS = 12, 120
# Value iteration runs alone for these shares of the rounds: before the rents first move, and after
# they stop.
_OPENING_SHARE, _CLOSING_SHARE = 0.04, 0.15
# The rents follow Adam, in steps that are shares of a seat's value. They have to move by about the
# square root of the penalty.
_STEP, _LARGEST_STEP = 0.1, 0.025
_ADAM_BETA_1, _ADAM_BETA_2, _ADAM_EPSILON = 0.8, 0.9, 0.02
_STALLED_ROUNDS = 8
# A budget this many standard deviations above what a client could spend plays no part.
_SLACK_DEVIATIONS = 4


def slot_floor(
    scenario: Scenario,
    penalty: float,
    hard: bool,
    work: Work,
    rival: float = 0.0,
    model: Model = REVENUE,
) -> float:
    """Return a floor under every policy's regret, under hard budgets if `hard`.

    The search gives up early if it stays far below `rival`, a floor that is already known.
    """
    seats = Seats(scenario, model)
    allowed = (work.limit - work.spent) * (1 - _LAST_SHARE * hard)
    work.require(_FEWEST_ROUNDS * seats.fluid_work, "the per-slot floor")
    clients, rounds = _plan(seats, penalty, hard, allowed)
    if not clients:
        return 0.0
    round_work = seats.fluid_work + sum(client.round_work for client in clients.values())
    left = work.limit - work.spent - rounds * round_work
    last = _last_pass(seats, clients, left) if hard else {}
    last_work = sum(client.work for client in last.values())
    work.expect(rounds * round_work + last_work)

    for client in clients.values():
        client.start()
    relative_penalty = penalty / seats.valuation.typical_price
    step = _LARGEST_STEP if hard else min(_STEP * math.sqrt(relative_penalty), _LARGEST_STEP)
    search = _RentSearch(seats, step)
    first_move = 0 if hard else round(_OPENING_SHARE * rounds)
    last_move = rounds - (1 if hard else math.ceil(_CLOSING_SHARE * rounds))
    floors, best_rents, stalled = [0.0], search.rents, 0
    for done in range(rounds):
        floor, shown = _prove(seats, clients, search.rents, done < last_move)
        work.spend(round_work)
        if floor > max(floors):
            best_rents = search.rents
        floors.append(floor)
        if first_move <= done < last_move:
            moved = search.move(shown, (last_move - done) / (last_move - first_move))
            stalled = 0 if moved else stalled + 1
        settled = stalled >= _STALLED_ROUNDS and floor < floors[-_STALLED_ROUNDS] * 1.001
        if settled or (done == rounds // 3 and max(floors) < rival / 3):
            break
    if last:
        for client in last.values():
            client.start()
        floors.append(_prove(seats, last, best_rents if max(floors) else search.rents, False)[0])
        work.spend(last_work)
    return max(floors)


def _prove(
    seats: Seats, clients: dict[int, SlotClient], rents: np.ndarray, count_shown: bool
) -> tuple[float, np.ndarray]:
    """The floor at these rents, and if `count_shown`, each pair's impressions in a cycle.

    Clients that are not in `clients` are taken in the fluid model, which can only cost them less.
    """
    prices, least_costs, shown = seats.fluid(rents)
    costs = seats.costs(rents, prices)
    for index, client in clients.items():
        priced = client.improve(costs[client.own], prices[index], shown[client.own], count_shown)
        least_costs[index] = max(least_costs[index], priced - prices[index] * seats.budgets[index])
    optimum, all_rent = seats.optimum.value, (rents * seats.queries[:, :, None]).sum()
    rounding = 1e-12 * (optimum + prices @ seats.budgets + all_rent)
    return float(optimum + least_costs.sum() - all_rent - rounding), shown


class _RentSearch:
    """Raises the rent of a seat that is overbooked, and lowers that of one that stands empty."""

    def __init__(self, seats: Seats, step: float) -> None:
        self._seats, self.rents = seats, seats.first_rents()
        seat_values = np.zeros_like(self.rents[:, 0])
        np.maximum.at(seat_values, seats.keywords, seats.values)
        self._steps = step * seat_values[:, None]
        self._trend, self._square = np.zeros((2, *self.rents.shape))
        self._moves = 0

    def move(self, shown: np.ndarray, share: float) -> bool:
        """Take `share` of a full step, and return whether any rent changed."""
        booked, queries = np.zeros_like(self.rents), self._seats.queries[:, :, None]
        np.add.at(booked, self._seats.keywords, shown)
        excess = ((booked - queries) / np.maximum(queries, 1e-300)).clip(-1, 1)
        self._moves += 1
        self._trend += (1 - _ADAM_BETA_1) * (excess - self._trend)
        self._square += (1 - _ADAM_BETA_2) * (excess**2 - self._square)
        spread = np.sqrt(self._square / (1 - _ADAM_BETA_2**self._moves)) + _ADAM_EPSILON
        before = self.rents
        self.rents = np.maximum(before + share * self._steps * self._trend / spread, 0)
        return not np.allclose(self.rents, before, 0, 1e-6 * self._steps.max())


def _plan(
    seats: Seats, penalty: float, hard: bool, allowed: float
) -> tuple[dict[int, SlotClient], int]:
    """The clients, their resolution and the rounds that fit. The costliest are left out first."""
    each = _FEWEST_ROUNDS * LEAST_ROUND_WORK + PLANNING_WORK * len(_RESOLUTIONS)
    candidates = _constrained_clients(seats)[: int(allowed / each)]
    for resolution, share in _RESOLUTIONS:
        clients = {i: SlotClient(seats, i, penalty, hard, resolution) for i in candidates}
        costs = np.array([client.round_work for client in clients.values()])
        if _MOST_ROUNDS * (seats.fluid_work + costs.sum()) <= share * allowed:
            break
    order = np.argsort(costs, kind="stable")
    totals = seats.fluid_work + np.cumsum(costs[order])
    kept = np.searchsorted(totals, allowed / _FEWEST_ROUNDS, side="right")
    rounds = min(int(allowed / totals[kept - 1]), _MOST_ROUNDS) if kept else 0
    return {candidates[k]: clients[candidates[k]] for k in np.sort(order[:kept])}, rounds


def _constrained_clients(seats: Seats) -> list[int]:
    """The clients whose budgets can matter, those with the highest dual price first."""
    scenario = seats.scenario
    spend = seats.queries.sum(axis=1)[seats.keywords] * seats.usages.max(axis=1)
    arrival_charges = scenario.pairs.bids[seats.pairs] * scenario.queries_per_arrival
    most = seats.by_client(spend) + _SLACK_DEVIATIONS * np.sqrt(
        seats.by_client(spend * arrival_charges)
    )
    constrained = np.flatnonzero((seats.budgets < most) & (seats.budgets > 0))
    prices = seats.optimum.prices[constrained] / seats.valuation.typical_price
    return constrained[np.argsort(-prices.round(6), kind="stable")].tolist()


def _last_pass(seats: Seats, coarse: dict[int, SlotClient], left: float) -> dict[int, SlotClient]:
    """The same clients at the finest resolution that the work `left` allows, or none."""
    for resolution in _LAST_RESOLUTIONS:
        clients = {i: SlotClient(seats, i, 0, True, resolution) for i in coarse}
        if sum(client.work for client in clients.values()) <= left:
            return clients
    return {}
