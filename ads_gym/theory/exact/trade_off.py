"""The optimal trade-off between gap and overdraft, for up to two clients and one step per cycle."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ads_gym._checks import number, numbers
from ads_gym.errors import InputError, TooLargeError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import cycle_queries
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.coverage import RANDOM_TRAFFIC, covered_market
from ads_gym.theory.exact.actions import distinct_actions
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
from ads_gym.theory.valuation import ModelName, budget_model
from ads_gym.theory.work import MOST_WORK, Progress, Work, stretch

SMALLEST_PENALTY = 1e-11
MOST_CLIENTS = 2
MOST_STATES = 40_000
_USUAL_IMPROVEMENTS = 10
_CURVE_PENALTIES = {1: np.logspace(0, -10, 61), 2: np.logspace(0, -3, 13)}


@dataclass(frozen=True, eq=False)
class TradeOff:
    """The policy with the least regret at one penalty, and its exact steady state."""

    penalty: float
    """The cost of a unit of overdraft. For value, it is the argument times the price scale."""
    gap: float
    """The offline optimum minus the mean revenue per cycle."""
    overdraft: float
    """The mean total overdraft."""
    floor: float
    """A proven lower bound on every policy's regret. It equals `regret` up to rounding."""
    weights: np.ndarray
    """The table of actions. It has one axis for each client's queue, in units of `queue_steps`,
    and a last axis for the clients. A queue beyond the end of its axis uses the last entry. For
    value, the entries are the negated prices."""
    queue_steps: np.ndarray
    """The amount of money between two entries on each client's axis of `weights`."""

    @property
    def regret(self) -> float:
        """The gap plus the penalty times the overdraft."""
        return self.gap + self.penalty * self.overdraft

    @property
    def shows(self) -> np.ndarray:
        """Whether the first client is shown at a queue of 0, 1, 2, ... times `queue_step`."""
        return self.weights[..., 0] > self.weights[-1, ..., 0]  # the last entry stops it

    @property
    def queue_step(self) -> float:
        """The first client's entry of `queue_steps`."""
        return float(self.queue_steps[0])

    def weights_at(self, queues: np.ndarray) -> np.ndarray:
        """Return the action for each row of `queues`, which holds unscaled amounts of money."""
        steps = np.rint(queues / self.queue_steps).clip(0, np.subtract(self.weights.shape[:-1], 1))
        return self.weights[tuple(steps.astype(int).T)]


def best_trade_off(
    scenario: ScenarioLike,
    penalty: float,
    *,
    on_progress: Progress | None = None,
    model: ModelName = None,
) -> TradeOff:
    """Return the policy with the least regret among those that choose weights once per cycle.

    The policy is found by policy iteration, under overdraft budgets. The `exact-best` agent plays
    it.

    Args:
        scenario: A market with one or two clients and stationary traffic, and with no query log or
            short-term types.
        penalty: The environment's `overdraft_penalty`.
        on_progress: A function that is called periodically with the fraction of the work done.
        model: `"revenue"` or `"value"`, with the same default as in `offline_optimum`.

    Returns:
        A `TradeOff` with the policy's exact steady-state `gap`, `overdraft` and `regret`, and a
            proven `floor` that equals the regret up to rounding. Its method `weights_at(queues)`
            returns the policy's weights.

    Raises:
        TooLargeError: If the queues need more than 40,000 states, or too much work. This is checked
            before each long computation.
    """
    penalty = number("penalty", penalty, SMALLEST_PENALTY)
    market, work = _small(scenario), Work(MOST_WORK, stretch(on_progress, 0, 1))
    chosen = budget_model(market, model)
    return solve(market, penalty * chosen.price_scale(market), work, chosen)


def trade_off_curve(
    scenario: ScenarioLike,
    penalties: ArrayLike | None = None,
    *,
    on_progress: Progress | None = None,
    model: ModelName = None,
) -> list[TradeOff]:
    """Return the optimal policies over a range of penalties.

    Mixtures of neighbouring policies attain the points between them.

    Args:
        scenario: As for `best_trade_off`.
        penalties: The overdraft penalties. By default they range from 1 down to 1e-10 for one
            client, and down to 1e-3 for two.
        on_progress: A function that is called periodically with the fraction of the work done.
        model: `"revenue"` or `"value"`, with the same default as in `offline_optimum`.

    Returns:
        The distinct results of `best_trade_off`, in order of decreasing gap.
    """
    market = _small(scenario)
    chosen = budget_model(market, model)
    given = _CURVE_PENALTIES[market.num_clients] if penalties is None else penalties
    rising = np.sort(numbers("penalties", given).ravel())
    # The smallest penalty has the longest queues, so if any is refused it is the first.
    share = min(4 * MOST_WORK / max(len(rising), 1), MOST_WORK)
    points = [
        solve(
            market,
            number("penalty", penalty, SMALLEST_PENALTY) * chosen.price_scale(market),
            Work(share, stretch(on_progress, index, len(rising))),
            chosen,
        )
        for index, penalty in enumerate(rising)
    ]
    return list({f"{p.gap:.8e} {p.overdraft:.8e}": p for p in reversed(points)}.values())


@lru_cache(maxsize=256)
def solve(scenario: Scenario, penalty: float, work: Work, model: Model = REVENUE) -> TradeOff:
    """Return the best policy by policy iteration, for a market that is covered.

    Queues are cut off at lengths that grow until the policy all but never reaches them, and its
    regret meets the certified floor.
    """
    grid, clients = Grid(scenario), range(scenario.num_clients)
    weights, plans = distinct_actions(scenario, model)
    extents = [grid.extent(plan, scenario.cycle_length) for plan in plans]
    deviations = 8 if len(clients) == 1 else 3  # a second queue squares the number of states
    cuts = np.array([first_cut(grid, client, extents, deviations) for client in clients])

    def affordable_effort(more: float = 0) -> Effort:
        if (states := np.prod(cuts + 1.0)) > MOST_STATES + 1:
            raise TooLargeError(
                f"the queues need {states:,.0f} states, past the limit of {MOST_STATES:,}"
            )
        effort = Effort.of(grid, clients, extents, cuts)
        require_affordable(effort.transitions)
        needed = more + effort.to_build + _USUAL_IMPROVEMENTS * effort.to_improve
        work.require(needed, "the exact best policy")
        return effort

    listing_work = sum(extent.work for extent in extents)
    affordable_effort(listing_work)
    charges = [charges_of(grid, clients, plan) for plan in plans]
    work.spend(listing_work)
    shortfall, keywords = Shortfall(scenario, model), np.arange(scenario.num_keywords)
    losses = shortfall.loss(plans, keywords) @ cycle_queries(scenario)
    stopped = weights[0]
    while True:
        effort = affordable_effort()
        queues = QueueModel.build(grid, clients, charges, cuts)
        work.spend(effort.to_build)
        gaps = queues.unused @ shortfall.prices + losses[:, None]
        costs = gaps + penalty * queues.overdraft
        affordable = int((work.limit - work.spent) / effort.to_improve)
        policy, _, floor, improvements = queues.solve(costs, most=affordable)
        work.spend(improvements * effort.to_improve)
        law, chosen = stationary_law(queues.chain(policy), work), (policy, queues.states)
        regret, lengths = law @ costs[chosen], _marginals(law.reshape(cuts + 1))
        too_short = np.array([own[-1] > 1e-12 * regret for own in lengths])
        if not too_short.any() and floor >= regret * (1 - 1e-8) - 1e-12:
            gap, overdraft = float(law @ gaps[chosen]), float(law @ queues.overdraft[chosen])
            table = _within_reach(weights[policy].reshape(*(cuts + 1), -1), lengths, stopped)
            return TradeOff(penalty, gap, overdraft, max(floor, 0), table, grid.money)
        longer = cuts * 2 if len(cuts) == 1 else cuts * 3 // 2
        cuts = np.where(too_short | ~too_short.any(), longer, cuts)


def _small(scenario: ScenarioLike) -> Scenario:
    market = covered_market(scenario, RANDOM_TRAFFIC)
    if market.num_clients > MOST_CLIENTS:
        raise InputError(
            f"the exact best policy needs one long-term client, or two; {market.name!r} has "
            f"{market.num_clients}"
        )
    return market


def _marginals(law: np.ndarray) -> list[np.ndarray]:
    """The distribution of each client's own queue."""
    return [
        np.moveaxis(law, axis, 0).reshape(size, -1).sum(1) for axis, size in enumerate(law.shape)
    ]


def _within_reach(
    weights: np.ndarray, lengths: list[np.ndarray], stopped: np.ndarray
) -> np.ndarray:
    """The table of actions, with each client `stopped` past the longest queue that it reaches.

    Near a cut-off, showing looks cheaper than it is, so the solved actions there are not safe.
    """
    weights = np.pad(weights, [(0, 1)] * len(lengths) + [(0, 0)], mode="edge")
    for client, law in enumerate(lengths):
        np.moveaxis(weights, client, 0)[np.flatnonzero(law)[-1] + 1 :, ..., client] = stopped[
            client
        ]
    return weights
