"""The per-cycle floor: a floor under the regret of every policy that decides once a cycle.

A *seat* is one slot of one keyword. Let each be used at most once on average, instead of every
time. The clients then separate into Markov decision processes with one queue each: this is the
Lagrangian relaxation of a weakly coupled dynamic program, and a seat's multiplier is its *rent*.
The clients' least costs, minus the rents, are a floor whatever the rents are, and column generation
finds the best ones. Each least cost is certified for queues of any length, so neither the length
at which they are cut off nor a solver's tolerance can make the floor too high.

Under non-stationary traffic, clients observe its node (see traffic.py), and rents differ by node.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ads_gym.errors import TooLargeError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import in_state
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.exact.laws import Extent, Grid, Law
from ads_gym.theory.exact.queue_model import Effort, first_cut, require_affordable
from ads_gym.theory.floors.cycle_client import CycleClient, effort_of
from ads_gym.theory.floors.rents import Seats
from ads_gym.theory.floors.traffic import Traffic
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.offline.solver import UnsolvedError, maximise
from ads_gym.theory.work import Work

MOST_ACTIONS = 2000
LONGEST_CUT = 1000
_MOST_ROUNDS = 300
# With one node, and with more, whose search is far slower: the share of the floor that may be left
# unfound, and the share of cycles at a cut-off that calls for a longer one.
_TOLERANCES, _WEAKNESSES = (1e-7, 1e-3), (1e-7, 1e-3)
# Policy improvements for each client in a usual search, and the operations of one master program.
_USUAL_IMPROVEMENTS, _PER_PROGRAM = 80, 4e6
_PER_MASTER_ENTRY = 300


class _Actions(NamedTuple):
    """A client's choices of a slot, or none, for each of its keywords."""

    changes: list[list[Law]]
    """For each node and action, the law of a cycle's change in the balance."""
    seats: np.ndarray
    """(keywords x slots, actions): which seats each action takes."""
    plans: np.ndarray
    """(actions, keywords, slots): the client's pair, or -1."""


class _Column(NamedTuple):
    """A column of the master program: one policy of one client, in its steady state."""

    client: int
    cost: float
    """Its mean cost in a cycle, without the rents."""
    seats: np.ndarray
    """At each node, the share of cycles in which it takes each seat."""
    at_cut: float
    """The share of cycles in which its queue is at the cut-off."""


def cycle_floor(
    scenario: Scenario, penalty: float, work: Work, cut: int | None = None, model: Model = REVENUE
) -> tuple[float, bool]:
    """Return the floor, and whether more work could not have raised it.

    Queues are cut off at a length that is doubled while it matters and is affordable, or at `cut`
    grid steps. Raises `TooLargeError`, before any long work, if even the first is not.
    """
    choices = np.log(1 + np.count_nonzero(scenario.pairs.ctr, axis=1))
    counts = np.exp(np.bincount(scenario.pairs.clients, choices, scenario.num_clients).clip(max=99))
    if counts.sum() > MOST_ACTIONS + 0.5:
        raise TooLargeError(
            f"the clients have more than {MOST_ACTIONS} ways to choose slots for their keywords"
        )
    traffic, counted = Traffic(scenario), _in_usage(scenario, model)
    states, levels = np.unique(traffic.states), traffic.drift.levels
    drift_rates = traffic.drift.rates_by_state(scenario.period_rates, levels[-1])[states]
    busiest = int(states[drift_rates.sum(axis=(1, 2)).argmax()])
    grid, clients = Grid(in_state(counted, busiest, levels[-1])), range(scenario.num_clients)
    plans = [_plans(scenario, client) for client in clients]
    # A client's last plan is its busiest, and stands for them all.
    extents = [grid.extent(own[-1], scenario.cycle_length) for own in plans]
    cuts = np.array([cut or first_cut(grid, client, [extents[client]]) for client in clients])
    laws = [len(np.unique(_usage_rates(counted, own), axis=0)) for own in plans]
    listing_work = len(states) * len(levels) * float(np.dot(laws, [each.work for each in extents]))

    def affordable_efforts(more: float = 0) -> list[Effort]:
        return _affordable_efforts(grid, extents, plans, traffic.nodes, cuts, model, work, more)

    affordable_efforts(listing_work)
    seats = Seats(traffic, model, traffic.levels(1), traffic.prices(model, penalty, work))
    grids = {state: [Grid(in_state(counted, state, each)) for each in levels] for state in states}
    actions = [_actions(grids, traffic, model, client, plans[client]) for client in clients]
    work.spend(listing_work)
    floor, rents, prices = 0.0, seats.first_rents(), seats.first_prices
    while True:
        try:
            efforts = affordable_efforts()
        except TooLargeError:
            return floor, False
        value, too_short, rents = _certified(
            grid, seats, actions, cuts, penalty, prices, rents, efforts, work
        )
        floor = max(floor, value)
        if cut or too_short is None or not too_short.any():
            return floor, too_short is not None
        # Past its cut a queue is valued at the client's price, which should suit the new rents.
        prices = np.where(too_short, seats.fluid(rents).prices, prices)
        cuts[too_short] *= 2


def _affordable_efforts(
    grid: Grid,
    extents: list[Extent],
    plans: list[np.ndarray],
    nodes: int,
    cuts: np.ndarray,
    model: Model,
    work: Work,
    more: float,
) -> list[Effort]:
    """What each client will cost to solve. Raises `TooLargeError` unless that and `more` fit."""
    if cuts.max() > LONGEST_CUT:
        raise TooLargeError(
            f"a queue needs {cuts.max():,} lengths, past the limit of {LONGEST_CUT:,}"
        )
    efforts = [
        effort_of(grid, client, extent, len(plans[client]), nodes, cuts[client], model.sign)
        for client, extent in enumerate(extents)
    ]
    require_affordable(sum(effort.transitions for effort in efforts))
    needed = sum(effort.to_build + _USUAL_IMPROVEMENTS * effort.to_improve for effort in efforts)
    work.require(more + needed, "the per-cycle floor")
    return efforts


def _in_usage(scenario: Scenario, model: Model) -> Scenario:
    """A market whose charges and budgets are this one's usage and contracts."""
    if not model.counts_impressions:
        return scenario
    pairs = scenario.pairs
    return Scenario.from_pairs(
        keywords=pairs.keywords,
        clients=pairs.clients,
        ctr=model.placement_usages(scenario),
        bids=np.ones(len(pairs.clients)),
        budgets=model.contracts(scenario),
        query_rates=scenario.period_rates,
        cycle_length=scenario.cycle_length,
        queries_per_arrival=scenario.queries_per_arrival,
        drift=scenario.drift,
    )


def _usage_rates(counted: Scenario, plans: np.ndarray) -> np.ndarray:
    """(actions, keywords): the chance that a query is charged. It fixes the law of the charges."""
    ctr = np.vstack([counted.pairs.ctr, np.zeros(counted.num_slots)])
    return ctr[plans, np.arange(counted.num_slots)].sum(axis=2)


def _plans(scenario: Scenario, client: int) -> np.ndarray:
    """(actions, keywords, slots): the client's pair or -1, from no ads to its best slots."""
    pairs = scenario.pairs
    own = np.flatnonzero(pairs.clients == client)
    ranked = (
        np.argsort(ctr, kind="stable")[np.count_nonzero(ctr == 0) :] for ctr in pairs.ctr[own]
    )
    choices = list(product(*([None, *slots] for slots in ranked)))
    plans = np.full((len(choices), scenario.num_keywords, scenario.num_slots), -1)
    for plan, slots in zip(plans, choices, strict=True):
        for pair, slot in zip(own, slots, strict=True):
            if slot is not None:
                plan[pairs.keywords[pair], slot] = pair
    return plans


def _actions(
    grids: dict[int, list[Grid]], traffic: Traffic, model: Model, client: int, plans: np.ndarray
) -> _Actions:
    """`grids` has each traffic state's market at each level. No policy sees the level."""
    by_state = {}
    for state, by_level in grids.items():
        market, draw = by_level[0].scenario, by_level[0].budgets[client]
        strides, laws = np.eye(1, market.num_clients, client, np.int64)[0], []
        _, firsts, alike = np.unique(_usage_rates(market, plans), True, True, axis=0)
        for plan in plans[firsts]:
            parts = [grid.span_law(plan, strides, 0, market.cycle_length) for grid in by_level]
            values, chances = map(np.concatenate, zip(*parts, strict=True))
            usage = Law.of(model.sign * values, chances / len(parts))
            laws.append(usage.plus(Law(-model.sign * draw.values, draw.chances)))
        by_state[state] = [laws[index] for index in alike.ravel()]
    seats = (plans >= 0).reshape(len(plans), -1).T.astype(float)
    return _Actions([by_state[state] for state in traffic.states.ravel()], seats, plans)


def _queries_by_node(seats: Seats) -> np.ndarray:
    """(nodes, keywords): a cycle's mean queries, times the node's chance."""
    return seats.queries.reshape(len(seats.queries), seats.traffic.nodes, -1).sum(axis=2).T


def _costs(
    seats: Seats,
    actions: list[_Actions],
    processes: list[CycleClient],
    penalty: float,
    opening: np.ndarray,
) -> tuple[list[np.ndarray], float]:
    """Each client's (nodes, actions, queues) costs, and the rest of the regret.

    `opening` has each node's prices, as a cycle opens.
    """
    traffic, model = seats.traffic, seats.valuation.model
    closing, slots = traffic.following(opening), np.arange(seats.scenario.num_slots)
    queries = _queries_by_node(seats)
    # (nodes, pairs and then an empty slot, slots)
    net_values = np.array([np.vstack([seats.valuation.net_values(p), 0 * slots]) for p in closing])
    costs = []
    for client, (own, process) in enumerate(zip(actions, processes, strict=True)):
        earned = np.einsum("naks,nk->na", net_values[:, own.plans, slots], queries) * traffic.nodes
        price, fall = closing[:, client, None, None], (opening - closing)[:, client, None, None]
        queue_costs = penalty * process.overdraft - fall * process.queues
        costs.append(price * process.unused - earned[:, :, None] + queue_costs)
    optimum, contracts = optimum_of(seats.scenario, model).value, seats.priced_contracts(opening)
    return costs, optimum - contracts.sum() - 1e-12 * (optimum + np.abs(contracts).sum())


def _certified(
    grid: Grid,
    seats: Seats,
    actions: list[_Actions],
    cuts: np.ndarray,
    penalty: float,
    prices: np.ndarray,
    first_rents: np.ndarray,
    efforts: list[Effort],
    work: Work,
) -> tuple[float, np.ndarray | None, np.ndarray]:
    """The floor at these cut-offs, a mask of the clients whose cut-off weakens it, and the rents.

    The search starts from `first_rents`. The mask is None if it could not be finished.
    """
    clients, nodes = range(len(actions)), seats.traffic.nodes
    transitions = seats.traffic.following(np.eye(nodes))
    processes = [
        CycleClient(actions[i].changes, transitions, cuts[i], grid.money[i]) for i in clients
    ]
    work.spend(sum(effort.to_build for effort in efforts))
    costs, constant = _costs(seats, actions, processes, penalty, prices)
    negligible = 1e-9 * (grid.money * seats.valuation.typical_prices).max()
    # A client's share that is given to none of its columns is never shown, at this cost. Its queue
    # is then empty, or at the cut-off if it is owed service.
    idle_costs = np.array(
        [costs[i][:, 0, 0 if seats.sign > 0 else cuts[i]].mean() for i in clients]
    )
    columns: list[_Column] = []
    # Here a rent is for all of a seat's queries at one node, and not for each in one spell.
    queries = _queries_by_node(seats)[:, :, None]
    rents = (first_rents[:, :: seats.periods].swapaxes(0, 1) * queries).ravel()
    weakness = None
    best_rents, floor, best = rents, -math.inf, -math.inf
    for done in range(_MOST_ROUNDS):
        # `proven` holds for queues of any length; `reached` is what the cut-off models give.
        proven = reached = constant - rents.sum()
        for client, (process, own) in enumerate(zip(processes, actions, strict=True)):
            paid = nodes * rents.reshape(nodes, -1) @ own.seats
            best_policy = process.solve(costs[client] + paid[:, :, None])
            work.spend(best_policy.improvements * efforts[client].to_improve)
            law, cost = best_policy.law, best_policy.cost
            use = nodes * (own.seats[:, best_policy.actions] * law).sum(axis=2).T.ravel()
            columns.append(_Column(client, cost - rents @ use, use, law[:, -1].sum()))
            proven, reached = proven + best_policy.least_cost, reached + cost
        floor = max(floor, proven)
        if reached > best:
            best, best_rents = reached, rents
        owners, means, uses, at_cuts = map(np.array, zip(*columns, strict=True))
        by_client = np.equal.outer(clients, owners).astype(float)
        # The master program mixes each client's policies, with each seat used once on average.
        savings = idle_costs[owners] - means
        rows = [sparse.csr_array(uses.T.clip(0)), sparse.csr_array(by_client)]
        work.spend(_PER_PROGRAM + _PER_MASTER_ENTRY * rows[0].nnz)
        try:
            mix = maximise(savings, rows, [np.ones(len(rents)), np.ones(len(cuts))])
        except UnsolvedError:  # the floor so far is still a floor
            break
        if work.spent > work.limit:
            break
        mixed_cost = idle_costs.sum() - savings @ mix.amounts
        tolerance = _TOLERANCES[nodes > 1] * abs(best) + negligible
        if constant + mixed_cost - best <= tolerance or done + 1 == _MOST_ROUNDS:
            weakness = by_client @ (mix.amounts * at_cuts)
            break
        # Dual smoothing: the master program's own prices swing wildly from round to round.
        rents = (best_rents + mix.prices[: len(rents)]) / 2
    each = best_rents.reshape(*queries.shape[:2], -1) / np.where(queries > 0, queries, np.inf)
    too_short = None if weakness is None else weakness > _WEAKNESSES[nodes > 1]
    return float(floor), too_short, each.swapaxes(0, 1).repeat(seats.periods, axis=1)
