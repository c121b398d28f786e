"""The money unit: the step in which the integer ledger counts."""

from typing import Any

import numpy as np

from ads_gym._checks import number
from ads_gym.errors import InputError

_DEFAULT_UNITS = (1.0, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6)
# Below this, float64 holds a count of units with room to tell whole from fractional.
_MOST_UNITS = 1e15


def units_per_money(unit: float) -> float:
    """Return 1 / unit, without the rounding error that makes 1 / 1e-5 miss 100000."""
    return float(_snap_to_whole(np.asarray(1 / unit)))


def to_units(money: Any, unit: float) -> np.ndarray:
    """Return money as a float count of units. Counts within rounding error of whole are whole."""
    return _snap_to_whole(np.asarray(money, dtype=np.float64) * units_per_money(unit))


def choose_unit(bids: np.ndarray, given: float | None) -> float:
    """Return the `given` unit if it divides every bid, or by default the largest that does."""
    if given is None:
        return next((u for u in _DEFAULT_UNITS if not _is_fractional(bids, u).any()), 1e-6)
    unit = number("money_unit", given, 1e-12)
    undivided = _is_fractional(bids, unit)
    if undivided.any():
        raise InputError(f"money_unit {unit:g} does not divide the bid {bids[undivided][0]}")
    return unit


def require_countable(field: str, amounts: np.ndarray, unit: float) -> None:
    """Refuse amounts that are too many units for the ledger to count exactly."""
    if amounts.max(initial=0) > _MOST_UNITS * unit:
        raise InputError(
            f"{field} holds {amounts.max():g}, more than the ledger's {_MOST_UNITS:g} "
            f"units of {unit:g}; use a larger currency unit"
        )


def _is_fractional(bids: np.ndarray, unit: float) -> np.ndarray:
    """Return a mask of the bids that are not a whole number of units."""
    units = to_units(bids, unit)
    return units != np.rint(units)


def _snap_to_whole(values: np.ndarray) -> np.ndarray:
    nearest = np.rint(values)
    return np.where(np.abs(values - nearest) <= 1e-13 * np.abs(nearest), nearest, values)
