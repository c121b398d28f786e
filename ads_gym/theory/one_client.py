"""The exact best trade-off between gap and overdraft for one client, deciding once a cycle."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ads_gym._checks import number, numbers
from ads_gym.errors import InputError, TooLargeError
from ads_gym.scenario import Scenario, load_scenario
from ads_gym.scenario.derived import cycle_queries
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.sim.matcher import Matcher
from ads_gym.theory.chains import stationary_law
from ads_gym.theory.client_model import ClientModel, first_cut
from ads_gym.theory.laws import Grid
from ads_gym.theory.shortfall import Shortfall

SMALLEST_PENALTY = 1e-11
LONGEST_CUT = 40_000


@dataclass(frozen=True, eq=False)
class TradeOff:
    """The policy with the least regret at one penalty, and its exact steady state."""

    penalty: float
    gap: float
    overdraft: float
    floor: float
    """A proven lower bound on the regret of every policy; it meets `regret` up to rounding."""
    shows: np.ndarray
    """Whether ads are shown at a queue of 0, 1, 2, ... times `queue_step`; never beyond."""
    queue_step: float

    @property
    def regret(self) -> float:
        return self.gap + self.penalty * self.overdraft


def best_trade_off(scenario: ScenarioLike, penalty: float) -> TradeOff:
    market = load_scenario(scenario)
    if market.num_clients != 1 or market.short_term:
        raise InputError(
            f"the exact best policy needs one long-term client; {market.name!r} has "
            f"{market.num_clients}, of which {len(market.short_term)} short_term"
        )
    return _solve(market, number("penalty", penalty, SMALLEST_PENALTY))


def trade_off_curve(scenario: ScenarioLike, penalties: ArrayLike | None = None) -> list[TradeOff]:
    """The distinct best policies, by falling gap. Mixing two neighbours fills in the curve."""
    given = np.logspace(0, -10, 61) if penalties is None else numbers("penalties", penalties)
    points = [best_trade_off(scenario, penalty) for penalty in sorted(given.ravel(), reverse=True)]
    return list({f"{p.gap:.8e} {p.overdraft:.8e}": p for p in points}.values())


@lru_cache(maxsize=256)
def _solve(scenario: Scenario, penalty: float) -> TradeOff:
    grid, shortfall = Grid(scenario), Shortfall(scenario)
    keywords = np.arange(scenario.num_keywords)
    shown = Matcher(scenario).pairs(np.ones((len(keywords), 1)), keywords)
    plans = [np.full_like(shown, -1), shown]
    charges = [grid.span_law(plan, np.ones(1, int), 0, scenario.cycle_length) for plan in plans]
    losses = np.array([shortfall.loss(plan, keywords) @ cycle_queries(scenario) for plan in plans])

    cut = first_cut(grid, 0, charges)
    while cut <= LONGEST_CUT:
        model = ClientModel.build(grid, 0, charges, cut)
        gaps = shortfall.prices[0] * model.unused + losses[:, None]
        costs = gaps + penalty * model.overdraft
        policy, _, floor = model.solve(costs)
        law, chosen = stationary_law(model.chain(policy)), (policy, np.arange(cut + 1))
        regret, shows = law @ costs[chosen], policy == 1
        if law[-1] <= 1e-12 * regret and floor >= regret * (1 - 1e-8) - 1e-12:
            gap, overdraft = float(law @ gaps[chosen]), float(law @ model.overdraft[chosen])
            # Near the cut, showing looks cheaper than it is; the policy never gets that far.
            shows[np.flatnonzero(law)[-1] + 1 :] = False
            return TradeOff(penalty, gap, overdraft, max(floor, 0), shows, float(grid.money[0]))
        cut *= 2
    raise TooLargeError(f"the queue needs {cut:,} lengths, past the limit of {LONGEST_CUT:,}")
