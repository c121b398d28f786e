"""What a score is measured against: the offline optimum, or where that is out of reach, a bound."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ads_gym.errors import InputError, TooLargeError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import cycle_queries, on_average
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.offline.descent import descend
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.offline.relaxation import Relaxation
from ads_gym.theory.offline.solver import UnsolvedError

# The descent stops once its bound is within this share of what its own plan earns.
_CLOSE_ENOUGH = 0.002
_FEWEST_STEPS, _MOST_STEPS = 100, 10_000
# Placements looked at in all: about twenty seconds' work.
_MOST_WORK = 10**9
# Far above the rounding of a sum of doubles.
_ROUNDING = 1e-10


class Ceiling(NamedTuple):
    """A `value` that no policy's long-run mean per cycle can be above."""

    value: float
    prices: np.ndarray
    """The dual prices that prove it."""
    obstacle: str | None = None
    """Why the optimum was not solved for, if it was not."""

    @property
    def exact(self) -> bool:
        """Whether `value` is the optimum itself. If not, it is a certified upper bound on it."""
        return self.obstacle is None

    @property
    def label(self) -> str:
        """What to call `value` in a report."""
        return "optimum" if self.exact else "upper bound"


def optimum_or_bound(scenario: Scenario, model: Model = REVENUE) -> Ceiling:
    """Return the optimum if it can be solved for, and otherwise `dual_bound`."""
    try:
        best = optimum_of(scenario, model)
    except (TooLargeError, UnsolvedError) as error:
        return dual_bound(on_average(scenario), model)._replace(obstacle=str(error))
    return Ceiling(best.value, best.prices)


@lru_cache(maxsize=4)  # few, since each keeps a very large market alive
def dual_bound(scenario: Scenario, model: Model = REVENUE) -> Ceiling:
    """Return an upper bound on the optimum, by dual descent, for a market of any size."""
    contracts = model.contracts(scenario) * scenario.mean_counts
    relaxed = Relaxation(scenario, model, cycle_queries(scenario), contracts)
    # Even a plan that shows nothing and waives all that it may earns this much.
    least = -scenario.cycle_length * sum(kind.unhappiness_weight for kind in scenario.short_term)
    for stage in descend(relaxed):
        if stage.bound < least:
            raise InputError(
                "requirements cannot be met: together they ask for more impressions than there "
                "are; lower them"
            )
        close = abs(stage.bound - stage.reached) <= _CLOSE_ENOUGH * abs(stage.bound)
        out_of_work = stage.steps >= _MOST_STEPS or relaxed.work >= _MOST_WORK
        if stage.steps >= _FEWEST_STEPS and (close or out_of_work):
            break
    stage.prices.flags.writeable = False
    slack = _ROUNDING * (abs(stage.bound) + stage.prices @ contracts)
    return Ceiling(float(stage.bound + slack), stage.prices, "only a bound was asked for")
