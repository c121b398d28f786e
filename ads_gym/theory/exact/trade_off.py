"""The exact best trade-off between gap and overdraft: one or two clients, one decision a cycle."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product

import numpy as np
from numpy.typing import ArrayLike

from ads_gym._checks import number, numbers
from ads_gym.errors import InputError, TooLargeError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import as_believed, cycle_queries
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.sim.matcher import Matcher
from ads_gym.theory.coverage import RANDOM_TRAFFIC, covered_market
from ads_gym.theory.exact.chains import stationary_law
from ads_gym.theory.exact.laws import Grid
from ads_gym.theory.exact.queue_model import (
    Effort,
    QueueModel,
    charges_of,
    first_cut,
    require_affordable,
)
from ads_gym.theory.offline.shortfall import Shortfall
from ads_gym.theory.work import MOST_WORK, Progress, Work, stretch

SMALLEST_PENALTY = 1e-11
MOST_CLIENTS = 2
MOST_STATES = 40_000
# Two clients' weights can give a new plan for each pair of a keyword's placements.
_MOST_JOINT_PLACEMENTS = 100
_USUAL_IMPROVEMENTS = 10
_CURVE_PENALTIES = {1: np.logspace(0, -10, 61), 2: np.logspace(0, -3, 13)}


@dataclass(frozen=True, eq=False)
class TradeOff:
    """The policy with the least regret at one penalty, and its exact steady state."""

    penalty: float
    gap: float
    overdraft: float
    floor: float
    """A proven lower bound on the regret of every policy; it meets `regret` up to rounding."""
    weights: np.ndarray
    """The action, with one axis for each client's queue in its `queue_steps`, and one for the
    clients. A queue that is longer than its axis counts as the last entry."""
    queue_steps: np.ndarray

    @property
    def regret(self) -> float:
        return self.gap + self.penalty * self.overdraft

    @property
    def shows(self) -> np.ndarray:
        """Whether the first client is shown at a queue of 0, 1, 2, ... times `queue_step`."""
        return self.weights[..., 0] > 0

    @property
    def queue_step(self) -> float:
        return float(self.queue_steps[0])

    def weights_at(self, queues: np.ndarray) -> np.ndarray:
        """The action for each row of `queues`, which are in money."""
        steps = np.rint(queues / self.queue_steps).clip(0, np.subtract(self.weights.shape[:-1], 1))
        return self.weights[tuple(steps.astype(int).T)]


def best_trade_off(
    scenario: ScenarioLike, penalty: float, *, on_progress: Progress | None = None
) -> TradeOff:
    """The best of all policies that choose weights once a cycle, under overdraft budgets.

    Raises `TooLargeError`, before any long work, where the queues have too many states.

    Args:
        scenario: a market of one or two long-term clients.
        penalty: the cost of a unit of overdraft at a cycle's end.
        on_progress: called now and then with the share of the work that is done.
    """
    penalty = number("penalty", penalty, SMALLEST_PENALTY)
    return solve(_small(scenario), penalty, Work(MOST_WORK, stretch(on_progress, 0, 1)))


def trade_off_curve(
    scenario: ScenarioLike,
    penalties: ArrayLike | None = None,
    *,
    on_progress: Progress | None = None,
) -> list[TradeOff]:
    """The distinct best policies, by falling gap. Mixing two neighbours fills in the curve.

    Args:
        scenario: as for `best_trade_off`.
        penalties: by default from 1 down to 1e-10 for one client, and to 1e-3 for two.
        on_progress: called now and then with the share of the work that is done.
    """
    market = _small(scenario)
    given = _CURVE_PENALTIES[market.num_clients] if penalties is None else penalties
    rising = np.sort(numbers("penalties", given).ravel())
    # The smallest penalty has the longest queues, so if any is refused it is the first.
    share = min(4 * MOST_WORK / max(len(rising), 1), MOST_WORK)
    points = [
        solve(
            market,
            number("penalty", penalty, SMALLEST_PENALTY),
            Work(share, stretch(on_progress, index, len(rising))),
        )
        for index, penalty in enumerate(rising)
    ]
    return list({f"{p.gap:.8e} {p.overdraft:.8e}": p for p in reversed(points)}.values())


@lru_cache(maxsize=256)
def solve(scenario: Scenario, penalty: float, work: Work) -> TradeOff:
    grid, clients = Grid(scenario), range(scenario.num_clients)
    weights, plans = distinct_actions(scenario)
    extents = [grid.extent(plan, scenario.cycle_length) for plan in plans]
    deviations = 8 if len(clients) == 1 else 3  # a second queue squares the number of states
    cuts = np.array([first_cut(grid, client, extents, deviations) for client in clients])

    def announce(more: float = 0) -> Effort:
        if (states := np.prod(cuts + 1.0)) > MOST_STATES + 1:
            raise TooLargeError(
                f"the queues need {states:,.0f} states, past the limit of {MOST_STATES:,}"
            )
        effort = Effort.of(grid, clients, extents, cuts)
        require_affordable(effort.transitions)
        needed = more + effort.to_build + _USUAL_IMPROVEMENTS * effort.to_improve
        work.require(needed, "the exact best policy")
        return effort

    listing = sum(extent.work for extent in extents)
    announce(listing)
    charges = [charges_of(grid, clients, plan) for plan in plans]
    work.spend(listing)
    shortfall, keywords = Shortfall(scenario), np.arange(scenario.num_keywords)
    losses = shortfall.loss(plans, keywords) @ cycle_queries(scenario)
    while True:
        effort = announce()
        model = QueueModel.build(grid, clients, charges, cuts)
        work.spend(effort.to_build)
        gaps = model.unused @ shortfall.prices + losses[:, None]
        costs = gaps + penalty * model.overdraft
        affordable = int((work.limit - work.spent) / effort.to_improve)
        policy, _, floor, improvements = model.solve(costs, most=affordable)
        work.spend(improvements * effort.to_improve)
        law, chosen = stationary_law(model.chain(policy), work), (policy, model.states)
        regret, lengths = law @ costs[chosen], _marginals(law.reshape(cuts + 1))
        short = np.array([own[-1] > 1e-12 * regret for own in lengths])
        if not short.any() and floor >= regret * (1 - 1e-8) - 1e-12:
            gap, overdraft = float(law @ gaps[chosen]), float(law @ model.overdraft[chosen])
            table = _within_reach(weights[policy].reshape(*(cuts + 1), -1), lengths)
            return TradeOff(penalty, gap, overdraft, max(floor, 0), table, grid.money)
        longer = cuts * 2 if len(cuts) == 1 else cuts * 3 // 2
        cuts = np.where(short | ~short.any(), longer, cuts)


def _small(scenario: ScenarioLike) -> Scenario:
    market = covered_market(scenario, RANDOM_TRAFFIC)
    if market.num_clients > MOST_CLIENTS:
        raise InputError(
            f"the exact best policy needs one long-term client, or two; {market.name!r} has "
            f"{market.num_clients}"
        )
    return market


def distinct_actions(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """Weights for each plan that any weights can give, and those plans. The first shows no one."""
    rows = [list(signs) for signs in product((-1.0, 1.0), repeat=scenario.num_clients)]
    if scenario.num_clients == 2:
        turns = _turning_ratios(scenario)
        edges = np.concatenate([turns[:1] / 4, turns, turns[-1:] * 4])
        ratios = [*np.sqrt(edges[:-1] * edges[1:]), *turns]
        # Before equal weights, so that a plan is not reached through a tie if it need not be.
        rows[3:3] = [[min(1 / ratio, 1), min(ratio, 1)] for ratio in ratios]
    weights = np.array(rows, np.float32).astype(float)  # as the env will get them
    keywords = np.arange(scenario.num_keywords)
    plans = Matcher(scenario).pairs(
        weights.repeat(len(keywords), axis=0), np.tile(keywords, len(weights))
    )
    plans = plans.reshape(len(weights), len(keywords), -1)
    firsts = np.sort(np.unique(plans, axis=0, return_index=True)[1])
    return weights[firsts], plans[firsts]


def _turning_ratios(scenario: Scenario) -> np.ndarray:
    """The ratios of the second weight to the first at which two of a keyword's pages tie."""
    if (placements := np.count_nonzero(scenario.pairs.ctr)) > _MOST_JOINT_PLACEMENTS:
        raise TooLargeError(
            f"two clients with {placements:,} placements have too many plans to list; "
            f"the limit is {_MOST_JOINT_PLACEMENTS}"
        )
    pairs, ratios = as_believed(scenario).pairs, []
    for keyword in np.flatnonzero(np.bincount(pairs.keywords) == 2):
        own = pairs.keywords == keyword
        # A client's rival takes one slot at most, so it gets its best, its second best, or none.
        worths = np.sort(np.pad(pairs.ctr[own] * pairs.bids[own, None], ((0, 0), (2, 0))))[:, -2:]
        first, second = ([b - a for a, b in combinations([0, *row], 2) if b > a] for row in worths)
        ratios += [lost / gained for lost, gained in product(first, second)]
    return np.unique(ratios)


def _marginals(law: np.ndarray) -> list[np.ndarray]:
    return [
        np.moveaxis(law, axis, 0).reshape(size, -1).sum(1) for axis, size in enumerate(law.shape)
    ]


def _within_reach(weights: np.ndarray, lengths: list[np.ndarray]) -> np.ndarray:
    """Near a cut, showing looks cheaper than it is. Stop where the policy never takes a queue."""
    weights = np.pad(weights, [(0, 1)] * len(lengths) + [(0, 0)], mode="edge")
    for client, law in enumerate(lengths):
        np.moveaxis(weights, client, 0)[np.flatnonzero(law)[-1] + 1 :, ..., client] = -1
    return weights
