"""A floor under the regret of every policy that decides once a cycle.

Let each (keyword, slot) be used at most once on average, instead of every time. The clients then
separate into one-dimensional decision processes, tied only by those capacities. Charge a rent for
each seat: the clients' least costs, less the rents, are a floor whatever the rents are, and column
generation finds the best ones. Each least cost is certified for queues of any length, so neither
the cut-off nor a solver's tolerance can make the floor too high.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from ads_gym._checks import number
from ads_gym.errors import InputError, TooLargeError
from ads_gym.scenario import Scenario, load_scenario
from ads_gym.scenario.derived import cycle_queries
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.theory.client_model import ClientModel, first_cut, require_affordable, transition_count
from ads_gym.theory.laws import Grid, Law
from ads_gym.theory.one_client import SMALLEST_PENALTY, best_trade_off
from ads_gym.theory.shortfall import Shortfall

MOST_ACTIONS = 2000
LONGEST_CUT = 1000
_MOST_ROUNDS = 300


class _Actions(NamedTuple):
    """A client's choices of a slot, or none, for each of its keywords."""

    charges: list[Law]
    worth: np.ndarray
    seats: np.ndarray
    """(keywords x slots, actions): which seats each action takes."""


class _Column(NamedTuple):
    """One policy of one client, in its steady state."""

    client: int
    cost: float
    seats: np.ndarray
    at_cut: float
    unproven: float
    """How far the certified least cost fell short of this policy's."""


def regret_floor(scenario: ScenarioLike, penalty: float = 0.01, *, cut: int | None = None) -> float:
    """The least long-run regret with overdraft budgets, random traffic and one step a cycle.

    With one client it is the exact optimum. Queues are cut off at a length that is doubled while
    it matters and is affordable, or at `cut` grid steps; a short cut gives a lower floor, never a
    wrong one. Raises `TooLargeError` where the clients have too many actions or queue lengths.
    """
    market = load_scenario(scenario)
    if market.short_term:
        raise InputError("the regret floor does not cover short_term clients")
    if number("penalty", penalty) < SMALLEST_PENALTY:
        return 0.0
    if market.num_clients == 1 and cut is None:
        return best_trade_off(market, penalty).floor
    choices = np.log(1 + np.count_nonzero(market.pairs.ctr, axis=1))
    if np.exp(np.bincount(market.pairs.clients, choices).clip(max=99)).sum() > MOST_ACTIONS + 0.5:
        raise TooLargeError(
            f"the clients have more than {MOST_ACTIONS} ways to choose slots for their keywords"
        )
    return _floor(market, float(penalty), cut)


@lru_cache(maxsize=64)
def _floor(scenario: Scenario, penalty: float, cut: int | None) -> float:
    grid, shortfall = Grid(scenario), Shortfall(scenario)
    actions = [_actions(grid, shortfall, client) for client in range(scenario.num_clients)]
    cuts = np.array([cut or first_cut(grid, i, own.charges) for i, own in enumerate(actions)])
    floor = -math.inf
    while True:
        try:
            value, short = _certified(grid, shortfall, actions, cuts, penalty)
        except TooLargeError:
            if floor == -math.inf:
                raise
            return max(floor, 0)
        floor = max(floor, value)
        if cut or not short.any():
            return max(floor, 0)
        cuts[short] *= 2


def _actions(grid: Grid, shortfall: Shortfall, client: int) -> _Actions:
    scenario, pairs = grid.scenario, grid.scenario.pairs
    own = np.flatnonzero(pairs.clients == client)
    plans = []
    for slots in product(*([None, *np.flatnonzero(pairs.ctr[pair])] for pair in own)):
        plan = np.full((scenario.num_keywords, scenario.num_slots), -1)
        for pair, slot in zip(own, slots, strict=True):
            if slot is not None:
                plan[pairs.keywords[pair], slot] = pair
        plans.append(plan)
    strides = np.ones(scenario.num_clients, int)
    return _Actions(
        charges=[grid.span_law(plan, strides, 0, scenario.cycle_length) for plan in plans],
        worth=shortfall.worth(np.array(plans)) @ cycle_queries(scenario),
        seats=(np.array(plans) >= 0).reshape(len(plans), -1).T.astype(float),
    )


def _certified(
    grid: Grid, shortfall: Shortfall, actions: list[_Actions], cuts: np.ndarray, penalty: float
) -> tuple[float, np.ndarray]:
    """The floor at these cuts, and the clients whose cut still weakens it."""
    clients = range(len(actions))
    require_affordable(sum(transition_count(grid, i, actions[i].charges, cuts[i]) for i in clients))
    if cuts.max() > LONGEST_CUT:
        raise TooLargeError(
            f"a queue needs {cuts.max():,} lengths, past the limit of {LONGEST_CUT:,}"
        )
    models = [ClientModel.build(grid, i, actions[i].charges, cuts[i]) for i in clients]
    costs = [
        price * model.unused - own.worth[:, None] + penalty * model.overdraft
        for price, model, own in zip(shortfall.prices, models, actions, strict=True)
    ]
    ceiling = shortfall.best[:-1] @ cycle_queries(grid.scenario)
    seats = len(actions[0].seats)
    # Never showing anyone makes the first program feasible.
    columns = [_Column(client, costs[client][0, 0], np.zeros(seats), 0, 0) for client in clients]
    policies = [np.zeros(cut + 1, int) for cut in cuts]
    rents = best_rents = np.zeros(seats)
    floor = best = -math.inf
    for _ in range(_MOST_ROUNDS):
        proven = reached = ceiling - rents.sum()
        for client, (model, own) in enumerate(zip(models, actions, strict=True)):
            rented = costs[client] + (rents @ own.seats)[:, None]
            policies[client], law, least = model.solve(rented, policies[client])
            use = own.seats[:, policies[client]] @ law
            mean = law @ rented[policies[client], np.arange(len(law))]
            columns.append(_Column(client, mean - rents @ use, use, law[-1], mean - least))
            proven, reached = proven + least, reached + mean
        floor = max(floor, proven)
        if reached > best:
            best, best_rents = reached, rents
        owners, means, uses, at_cut, unproven = map(np.array, zip(*columns, strict=True))
        one_each = np.equal.outer(clients, owners).astype(float)
        mix = linprog(means, uses.T, np.ones(seats), one_each, np.ones(len(cuts)))
        if not mix.success:  # the floor so far is still a floor
            return float(floor), np.zeros(len(cuts), bool)
        if ceiling + mix.fun - best <= 1e-5 * abs(best) + 1e-9 * grid.money.max():
            break
        # Halfway to the best rents so far: the program's own swing wildly from round to round.
        rents = (best_rents + np.maximum(-mix.ineqlin.marginals, 0)) / 2
    return float(floor), one_each @ (mix.x * (at_cut + unproven / grid.money[owners])) > 1e-7
