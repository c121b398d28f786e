"""How `ResidualAction` turns a correction into the env's action."""

from typing import Any

import numpy as np
from gymnasium import spaces

from ads_gym._checks import brief, first_entry, number
from ads_gym.agents.price_levels import PriceLevels
from ads_gym.agents.spread import market_variance
from ads_gym.errors import InputError
from ads_gym.sim.task import Task
from ads_gym.wrappers.starting_rule import starting_rule

# These move a weight, or in the value model the logarithm of a price. A pacer starts nearer to the
# best policy than max-weight does, and its rewards are noisier.
_REACH, _REACH_UNDER_HARD_BUDGETS = 0.5, 0.25
# Useful bonuses differ by orders of magnitude between markets. So a correction of 1 moves a bonus
# as far as this many standard deviations of queue would.
_REACH_IN_DEVIATIONS = 10.0


class CorrectedRule:
    """Turns a correction for each client into the env's action.

    Saved models depend on this definition and on `starting_rule`, so a change to either needs a
    new `tag`.
    """

    def __init__(self, task: Task, reach: float | None = None) -> None:
        given = None if reach is None else number("reach", reach, above=True)
        self.rule = starting_rule(task)
        self.reach = given or _default_reach(self.rule)
        self.tag = "ResidualAction-v0" + (f"(reach={given:g})" if given else "")
        self.space = spaces.Box(-1, 1, (task.scenario.num_clients,), np.float32)
        self._levels = PriceLevels(self.rule.task)

    def __call__(
        self, observations: np.ndarray, corrections: Any, shape: tuple[int, ...] | None
    ) -> np.ndarray:
        """Return the env's actions for a batch of raw observations.

        `shape` is the one that `corrections` must have: a single env's has no axis for the batch.
        """
        steps = self.reach * _checked(corrections, shape).clip(-1, 1).reshape(len(observations), -1)
        offers = self._levels.moved(self.rule.offers(observations), steps)
        return self.rule.actions_for(observations, offers)


def _default_reach(rule: Any) -> float:
    if rule.task.model.owes_service:
        return _REACH_IN_DEVIATIONS * rule.epsilon * market_variance(rule.task) ** 0.5
    return _REACH_UNDER_HARD_BUDGETS if rule.task.rule.caps_spend else _REACH


def _checked(corrections: Any, shape: tuple[int, ...] | None) -> np.ndarray:
    """The env's own checks would come too late, since clipping and broadcasting hide mistakes."""
    try:
        given = np.asarray(corrections).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"action must be an array of numbers, got {brief(corrections)}") from None
    if given.shape != shape:
        raise InputError(f"action must have shape {shape}, got {given.shape}")
    if not np.isfinite(given).all():
        place, value = first_entry("action", given, ~np.isfinite(given))
        raise InputError(f"{place} must be finite, got {value}")
    return given
