"""The best lower bound on overdraft at a given gap, from both bounds and the regret floors."""

from ads_gym._checks import number, whole_number
from ads_gym.scenario import Scenario
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.bounds.paper import papers_bound
from ads_gym.theory.bounds.sharp import sharp_bound
from ads_gym.theory.coverage import RANDOM_TRAFFIC, by_rates, covered_market
from ads_gym.theory.floors.floor import (
    NEWSVENDOR,
    Floor,
    checked_effort,
    floor_within,
    floored_market,
)
from ads_gym.theory.floors.newsvendor import newsvendor_floor
from ads_gym.theory.valuation import ModelName, Valuation, budget_model
from ads_gym.theory.work import Progress, Work, stretch

PAPERS_BOUND, SHARP_BOUND = "the paper's bound", "the sharp bound"
# The penalties that are tried form a ladder, so that checks of several agents share their floors.
# Rung k is 10 ** (k / 2) times the market's typical price, which is 1 in the revenue model.
_LOWEST_RUNG, _FIRST_RUNG, _HIGHEST_RUNG = -22, -3, 4
_STEEP_RUNGS = (0, 2, 4)
_FLOORS, _WORK_FOR_EACH = 3, 1.5e9
# A floor is a difference of sums, so its last digits are noise, which a tiny penalty would magnify.
_ROUNDING = 1e-13


class OverdraftLimits:
    """Lower limits on the mean overdraft at any gap.

    A log is taken by its rates, so the caller must first have checked the env with
    `coverage.uncovered`.

    Args:
        scenario: a market under overdraft budgets.
        once: whether policies decide once a cycle.
        effort: a multiple of the usual work for `explore`.
        model: says what a placement earns.
    """

    def __init__(
        self, scenario: Scenario, once: bool, effort: float = 1.0, model: Model = REVENUE
    ) -> None:
        self._scenario = scenario = floored_market(by_rates(scenario), model, RANDOM_TRAFFIC)
        self._once, self._effort, self._model = once, effort, model
        valuation = Valuation(scenario, model)
        self._typical_price = valuation.typical_price
        self._noise = _ROUNDING * float(valuation.typical_prices @ model.contracts(scenario))
        self.floors: dict[float, Floor] = {}
        """The floors that are known so far, by penalty."""
        # Large gaps need penalties that the climb may not reach, and this floor is all but free.
        for penalty in map(self._penalty, _STEEP_RUNGS if once else ()):
            self.add(penalty, Floor(newsvendor_floor(scenario, penalty, model), NEWSVENDOR))

    def add(self, penalty: float, floor: Floor) -> None:
        """Keep a floor, unless a higher one is known at its penalty."""
        if penalty > 0 and floor.value >= self.floors.get(penalty, floor).value:
            self.floors[penalty] = floor

    def explore(self, gap: float, on_progress: Progress | None = None) -> None:
        """Add the floors that matter near `gap`, by hill climbing on the ladder of penalties.

        The floor is concave in the penalty, so the limit that it gives has one peak.
        """
        allowed = _WORK_FOR_EACH * self._effort
        tried: dict[int, float] = {}
        rung, spent = _FIRST_RUNG, 0.0
        while spent <= (_FLOORS - 1) * allowed:
            work = Work(allowed, stretch(on_progress, min(len(tried), _FLOORS - 1), _FLOORS))
            penalty = self._penalty(rung)
            floor, cost = floor_within(
                self._scenario, penalty, self._once, False, work, self._model
            )
            self.add(penalty, floor)
            tried[rung], spent = self._limit(penalty, gap), spent + cost
            best = max(tried, key=tried.__getitem__)
            steps = (1, -1) if tried[best] > 0 else (2, 1)
            untried = [best + step for step in steps if best + step not in tried]
            untried = [each for each in untried if _LOWEST_RUNG <= each <= _HIGHEST_RUNG]
            if not untried:
                return
            rung = untried[0]

    def from_floors(self, gap: float) -> Floor:
        """Return the highest limit that the known floors give at `gap`, and its source."""
        scale = self._model.price_scale(self._scenario)  # the env's setting is in this unit
        limits = [
            Floor(
                self._limit(penalty, gap),
                f"the {floor.name} floor at a penalty of {penalty / scale:.3g}",
            )
            for penalty, floor in self.floors.items()
        ]
        return max([Floor(0.0, ""), *limits], key=lambda limit: limit.value)

    def at(self, gap: float) -> Floor:
        """Return the highest limit at `gap`, from the known floors or from either bound."""
        gap = number("gap", gap)
        limits = (
            Floor(0.0, ""),
            Floor(papers_bound(self._scenario, self._model, gap), PAPERS_BOUND),
            Floor(sharp_bound(self._scenario, self._model, gap), SHARP_BOUND),
            self.from_floors(gap),
        )
        return max(limits, key=lambda limit: limit.value)

    def _penalty(self, rung: int) -> float:
        return self._typical_price * 10 ** (rung / 2)

    def _limit(self, penalty: float, gap: float) -> float:
        """Regret is the gap plus the penalty times the overdraft, and is at least the floor."""
        return (self.floors[penalty].value - self._noise - gap) / penalty


def least_overdraft(
    scenario: ScenarioLike,
    gap: float,
    *,
    steps_per_cycle: int = 1,
    effort: float = 1.0,
    on_progress: Progress | None = None,
    model: ModelName = None,
) -> Floor:
    """Return the best known lower bound on any stable policy's mean total overdraft at a given gap.

    This is the largest of `overdraft_lower_bound`, `sharp_overdraft_bound` and the bounds
    `(floor - gap) / penalty` that regret floors imply at several penalties. It assumes overdraft
    budgets.

    Args:
        scenario: A market with budgets and stationary traffic, and with no query log or short-term
            types.
        gap: The offline optimum minus the mean billed revenue, per cycle.
        steps_per_cycle: The number of decisions in a cycle.
        effort: A multiplier on the work limit, as for `best_floor`.
        on_progress: A function that is called periodically with the fraction of the work done.
        model: `"revenue"` or `"value"`, with the same default as in `offline_optimum`.

    Returns:
        The bound's `value`, and the `name` of its source. If every bound is vacuous, the value is 0
            and the name is empty.
    """
    market, gap = covered_market(scenario, RANDOM_TRAFFIC), number("gap", gap)
    once = whole_number("steps_per_cycle", steps_per_cycle) == 1
    limits = OverdraftLimits(market, once, checked_effort(effort), budget_model(market, model))
    limits.explore(gap, stretch(on_progress, 0, 1))
    return limits.at(gap)
