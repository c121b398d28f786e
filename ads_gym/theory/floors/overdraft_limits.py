"""The least overdraft that a gap allows: the best of both bounds and of floors across penalties."""

import math

from ads_gym._checks import number, whole_number
from ads_gym.scenario import Scenario
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.theory.bounds.paper import overdraft_lower_bound
from ads_gym.theory.bounds.sharp import sharp_overdraft_bound
from ads_gym.theory.coverage import by_rates
from ads_gym.theory.floors.floor import NEWSVENDOR, Floor, checked_effort, covered, floor_within
from ads_gym.theory.floors.newsvendor import newsvendor_floor
from ads_gym.theory.work import Progress, Work, stretch

PAPERS_BOUND, SHARP_BOUND = "the paper's bound", "the sharp bound"
# Penalties are 10 to the power of half a rung, so that checks of several agents share floors.
_LOWEST_RUNG, _FIRST_RUNG, _HIGHEST_RUNG = -22, -3, 4
_STEEP_PENALTIES = (1.0, 10.0, 100.0)
_FLOORS, _WORK_FOR_EACH = 3, 1.5e9
# A floor is a difference of sums, so its last digits are noise, which a tiny penalty would magnify.
_ROUNDING = 1e-13


class OverdraftLimits:
    """Limits on the overdraft at any gap. `explore` adds the floors that matter near one gap."""

    def __init__(self, scenario: Scenario, once: bool, effort: float = 1.0) -> None:
        scenario = covered(by_rates(scenario))
        self._scenario, self._once, self._effort = scenario, once, effort
        self.floors: dict[float, Floor] = {}
        """By penalty."""
        # Large gaps need penalties that the climb may not reach, and this floor is all but free.
        for penalty in _STEEP_PENALTIES if once else ():
            self.add(penalty, Floor(newsvendor_floor(scenario, penalty), NEWSVENDOR))

    def add(self, penalty: float, floor: Floor) -> None:
        if penalty > 0 and floor.value >= self.floors.get(penalty, floor).value:
            self.floors[penalty] = floor

    def explore(self, gap: float, on_progress: Progress | None = None) -> None:
        """Climb along the penalties: a concave floor makes the limit rise to one peak."""
        limit = _WORK_FOR_EACH * self._effort
        tried: dict[int, float] = {}
        rung, spent = _FIRST_RUNG, 0.0
        while spent <= (_FLOORS - 1) * limit:
            part = stretch(on_progress, min(len(tried), _FLOORS - 1), _FLOORS)
            penalty = 10 ** (rung / 2)
            floor, cost = floor_within(
                self._scenario, penalty, self._once, False, Work(limit, part)
            )
            self.add(penalty, floor)
            tried[rung], spent = self._line(penalty, gap), spent + cost
            best = max(tried, key=tried.__getitem__)
            steps = (1, -1) if tried[best] > 0 else (2, 1)
            untried = [best + step for step in steps if best + step not in tried]
            untried = [each for each in untried if _LOWEST_RUNG <= each <= _HIGHEST_RUNG]
            if not untried:
                return
            rung = untried[0]

    def from_floors(self, gap: float) -> Floor:
        """Regret is the gap plus the penalty times the overdraft, and is at least each floor."""
        limits = [
            Floor(self._line(penalty, gap), f"the {floor.name} floor at a penalty of {penalty:.3g}")
            for penalty, floor in self.floors.items()
        ]
        return max([Floor(0.0, ""), *limits], key=lambda limit: limit.value)

    def at(self, gap: float) -> Floor:
        limits = (
            Floor(0.0, ""),
            Floor(overdraft_lower_bound(self._scenario, gap), PAPERS_BOUND),
            Floor(sharp_overdraft_bound(self._scenario, gap), SHARP_BOUND),
            self.from_floors(gap),
        )
        return max(limits, key=lambda limit: limit.value)

    def _line(self, penalty: float, gap: float) -> float:
        assert self._scenario.budgets is not None
        noise = _ROUNDING * math.fsum(self._scenario.budgets)
        return (self.floors[penalty].value - noise - gap) / penalty


def least_overdraft(
    scenario: ScenarioLike,
    gap: float,
    *,
    steps_per_cycle: int = 1,
    effort: float = 1.0,
    on_progress: Progress | None = None,
) -> Floor:
    """The mean total overdraft that every stable policy with this gap holds at least.

    Where nothing can be ruled out, the value is 0 and the name is empty.

    Args:
        scenario: a market with budgets and no short-term clients, under overdraft budgets.
        gap: the offline optimum less mean billed revenue, per cycle.
        steps_per_cycle: how often the policy may decide.
        effort: as for `best_floor`.
        on_progress: called now and then with the share of the work that is done.
    """
    market, gap = covered(scenario), number("gap", gap)
    once = whole_number("steps_per_cycle", steps_per_cycle) == 1
    limits = OverdraftLimits(market, once, checked_effort(effort))
    limits.explore(gap, stretch(on_progress, 0, 1))
    return limits.at(gap)
