"""The scale along which agents move a price.

In the paper's models useful prices lie between 0 and about 1, so a step adds to a price. Where a
click's value differs from its charge they span orders of magnitude, and differ as much between
clients. There a step adds to the price's *level*, arcsinh(price / resolution), which is a log scale
that passes through 0.
"""

import numpy as np

from ads_gym.sim.task import Task
from ads_gym.theory.valuation import Valuation

_RESOLUTION = 0.1  # as a share of the client's mean value for each unit of charge
_HIGHEST_LEVEL = 40  # far past any useful price, and far short of overflow


class PriceLevels:
    """The scale of each client's prices in `task`, which should have the forecast market."""

    def __init__(self, task: Task) -> None:
        self._resolutions = None
        if task.model.bills_value:
            self._resolutions = _RESOLUTION * Valuation(task.scenario, task.model).typical_prices

    def moved(self, prices: np.ndarray, steps: np.ndarray | float) -> np.ndarray:
        """Return `prices` raised by these `steps`. Offers can be moved in the same way."""
        if self._resolutions is None:
            return prices + steps
        levels = np.arcsinh(prices / self._resolutions) + steps
        return self._resolutions * np.sinh(levels.clip(-_HIGHEST_LEVEL, _HIGHEST_LEVEL))

    def units(self, prices: np.ndarray) -> np.ndarray:
        """Return how far a small step moves each of the `prices`, for each unit of the step.

        Constants that were made for prices of about 1 serve any price that is counted in these.
        """
        if self._resolutions is None:
            return np.ones_like(prices)
        return np.hypot(prices, self._resolutions)
