"""The per-cycle floor: a floor under the regret of every policy that decides once a cycle.

A *seat* is one slot of one keyword. Let each be used at most once on average, instead of every
time. The clients then separate into Markov decision processes with one queue each: this is the
Lagrangian relaxation of a weakly coupled dynamic program, and a seat's multiplier is its *rent*.
The clients' least costs, less the rents, are a floor whatever the rents are, and column generation
finds the best ones. Each least cost is certified for queues of any length, so neither the length
at which they are cut off nor a solver's tolerance can make the floor too high.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ads_gym.errors import TooLargeError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import cycle_queries
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.exact.laws import Extent, Grid
from ads_gym.theory.exact.queue_model import (
    Charges,
    Effort,
    QueueModel,
    charges_of,
    first_cut,
    require_affordable,
)
from ads_gym.theory.offline.shortfall import Shortfall
from ads_gym.theory.offline.solver import UnsolvedError, maximise
from ads_gym.theory.work import Work

MOST_ACTIONS = 2000
LONGEST_CUT = 1000
_MOST_ROUNDS = 300
# Policy improvements for each client in a usual search, and the operations of one master program.
_USUAL_IMPROVEMENTS, _PER_PROGRAM = 80, 4e6


class _Actions(NamedTuple):
    """A client's choices of a slot, or none, for each of its keywords."""

    charges: list[Charges]
    net_values: np.ndarray
    """Value - price x usage in a cycle, at the offline program's prices."""
    seats: np.ndarray
    """(keywords x slots, actions): which seats each action takes."""


class _Column(NamedTuple):
    """A column of the master program: one policy of one client, in its steady state."""

    client: int
    cost: float
    """Its mean cost in a cycle, without the rents."""
    seats: np.ndarray
    """The share of cycles in which it takes each seat."""
    at_cut: float
    """The share of cycles in which its queue is at the cut-off."""
    unproven: float
    """How far the certified least cost fell short of this policy's."""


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
    grid, clients = Grid(scenario), range(scenario.num_clients)
    plans = [_plans(scenario, client) for client in clients]
    # A client's last plan is its busiest, and stands for them all.
    extents = [[grid.extent(own[-1], scenario.cycle_length)] * len(own) for own in plans]
    cuts = np.array([cut or first_cut(grid, client, extents[client]) for client in clients])
    listing_work = sum(extent.work for own in extents for extent in own)
    _affordable_efforts(grid, extents, cuts, work, listing_work)
    shortfall = Shortfall(scenario, model)
    actions = [_actions(grid, shortfall, client, plans[client]) for client in clients]
    work.spend(listing_work)
    floor = 0.0
    while True:
        try:
            efforts = _affordable_efforts(grid, extents, cuts, work)
        except TooLargeError:
            return floor, False
        value, too_short = _certified(grid, shortfall, actions, cuts, penalty, efforts, work)
        floor = max(floor, value)
        if cut or too_short is None or not too_short.any():
            return floor, too_short is not None
        cuts[too_short] *= 2


def _affordable_efforts(
    grid: Grid, extents: list[list[Extent]], cuts: np.ndarray, work: Work, more: float = 0
) -> list[Effort]:
    """What each client will cost to solve. Raises `TooLargeError` unless that and `more` fit."""
    if cuts.max() > LONGEST_CUT:
        raise TooLargeError(
            f"a queue needs {cuts.max():,} lengths, past the limit of {LONGEST_CUT:,}"
        )
    efforts = [Effort.of(grid, [i], own, cuts[[i]]) for i, own in enumerate(extents)]
    require_affordable(sum(effort.transitions for effort in efforts))
    needed = sum(effort.to_build + _USUAL_IMPROVEMENTS * effort.to_improve for effort in efforts)
    work.require(more + needed, "the per-cycle floor")
    return efforts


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


def _actions(grid: Grid, shortfall: Shortfall, client: int, plans: np.ndarray) -> _Actions:
    return _Actions(
        charges=[charges_of(grid, [client], plan) for plan in plans],
        net_values=shortfall.worth(plans) @ cycle_queries(grid.scenario),
        seats=(plans >= 0).reshape(len(plans), -1).T.astype(float),
    )


def _certified(
    grid: Grid,
    shortfall: Shortfall,
    actions: list[_Actions],
    cuts: np.ndarray,
    penalty: float,
    efforts: list[Effort],
    work: Work,
) -> tuple[float, np.ndarray | None]:
    """The floor at these cut-offs, and a mask of the clients whose cut-off weakens it.

    The mask is None if the search for rents could not be finished.
    """
    clients = range(len(actions))
    models = [QueueModel.build(grid, [i], actions[i].charges, cuts[[i]]) for i in clients]
    work.spend(sum(effort.to_build for effort in efforts))
    costs = [
        price * model.unused[:, :, 0] - own.net_values[:, None] + penalty * model.overdraft
        for price, model, own in zip(shortfall.prices, models, actions, strict=True)
    ]
    # The gap is this, less the net value that is earned, plus the price of unused budget.
    best_net_value = shortfall.best[:-1] @ cycle_queries(grid.scenario)
    seats = len(actions[0].seats)
    step_values = grid.money * shortfall.valuation.typical_prices  # the scale of the tolerances
    # A client's share that is given to none of its columns is never shown, at this cost.
    idle_costs = np.array([own[0, 0] for own in costs])
    columns: list[_Column] = []
    policies = [np.zeros(cut + 1, int) for cut in cuts]
    rents = best_rents = np.zeros(seats)
    floor = best = -math.inf
    for _ in range(_MOST_ROUNDS):
        # `proven` holds for queues of any length; `reached` is what the cut-off models give.
        proven = reached = best_net_value - rents.sum()
        for client, (model, own) in enumerate(zip(models, actions, strict=True)):
            rented = costs[client] + (rents @ own.seats)[:, None]
            policies[client], law, least, improvements = model.solve(rented, policies[client])
            work.spend(improvements * efforts[client].to_improve)
            use = own.seats[:, policies[client]] @ law
            mean = law @ rented[policies[client], np.arange(len(law))]
            columns.append(_Column(client, mean - rents @ use, use, law[-1], mean - least))
            proven, reached = proven + least, reached + mean
        floor = max(floor, proven)
        if reached > best:
            best, best_rents = reached, rents
        owners, means, uses, at_cut, unproven = map(np.array, zip(*columns, strict=True))
        by_client = np.equal.outer(clients, owners).astype(float)
        # The master program mixes each client's policies, with each seat used once on average.
        savings = idle_costs[owners] - means
        rows = [sparse.csr_array(uses.T.clip(0)), sparse.csr_array(by_client)]
        work.spend(_PER_PROGRAM)
        try:
            mix = maximise(savings, rows, [np.ones(seats), np.ones(len(cuts))])
        except UnsolvedError:  # the floor so far is still a floor
            return float(floor), None
        if work.spent > work.limit:
            return float(floor), None
        mixed_cost = idle_costs.sum() - savings @ mix.amounts
        if best_net_value + mixed_cost - best <= 1e-5 * abs(best) + 1e-9 * step_values.max():
            break
        # Dual smoothing: the master program's own prices swing wildly from round to round.
        rents = (best_rents + mix.prices[:seats]) / 2
    return float(floor), by_client @ (
        mix.amounts * (at_cut + unproven / step_values[owners])
    ) > 1e-7
