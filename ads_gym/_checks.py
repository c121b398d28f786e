"""Argument checks. Each returns the checked value, or raises an InputError that names `field`."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from ads_gym.errors import InputError


def whole_number(field: str, value: Any, low: int = 1) -> int:
    """Return `value` as an int of at least `low`. A whole float will do, and a bool will not."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or value < low:
        raise InputError(f"{field} must be a whole number of at least {low}, got {value!r}")
    return int(value)


def number(
    field: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` as a finite float from `low` to `high`. With `above`, `low` is refused."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or not low <= value <= high or (above and value == low):
        raise InputError(
            f"{field} must be a finite number{_describe_range(low, high, above)}, got {value!r}"
        )
    return float(value)


def numbers(field: str, values: Any, low: float = 0.0, high: float = math.inf) -> np.ndarray:
    """Return a float64 copy of `values`, every entry finite and from `low` to `high`."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(
            f"{field} must be a rectangular array of numbers, got {brief(values)}"
        ) from None
    wrong = ~(np.isfinite(array) & (array >= low) & (array <= high))
    if wrong.any():
        place, value = first_entry(field, array, wrong)
        raise InputError(
            f"{place} must be a finite number{_describe_range(low, high)}, got {value}"
        )
    return array


def indexes(field: str, values: Any, low: int, high: float) -> np.ndarray:
    """Return a flat int32 copy of `values`, every entry whole and from `low` to `high`."""
    array = numbers(field, values, low, min(high, np.iinfo(np.int32).max))
    if array.ndim != 1:
        raise InputError(f"{field} must be a flat list, got shape {array.shape}")
    whole = array.astype(np.int32)
    if (whole != array).any():
        place, value = first_entry(field, array, whole != array)
        raise InputError(f"{place} must be a whole number, got {value}")
    return whole


def per_client(field: str, values: Any, clients: int, low: float = 0.0) -> np.ndarray:
    """Return one number for each client, from one number for all or a list of them."""
    array = numbers(field, values, low)
    if array.ndim:
        require_shape(field, array, (clients,), "clients,")
    return np.broadcast_to(array, clients).copy()


def require_shape(field: str, array: np.ndarray, shape: tuple[int, ...], meaning: str) -> None:
    """Refuse an array of another shape. `meaning` names the axes, for the message."""
    if array.shape != shape:
        raise InputError(f"{field} must have shape ({meaning}) = {shape}, got {array.shape}")


def one_of(field: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is among `options`."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise InputError(
            f"{field} must be one of {', '.join(options)}, got {value!r}"
            + suggestion(value, options)
        )
    return value


def suggestion(value: Any, options: Iterable[str]) -> str:
    """Return "; did you mean ...?" if `value` is close to one of `options`, and else ""."""
    close = difflib.get_close_matches(str(value), list(options), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def first_entry(field: str, array: np.ndarray, chosen: np.ndarray) -> tuple[str, Any]:
    """Return the name, such as `ctr[0, 2]`, and the value of the first entry in a mask."""
    index = np.unravel_index(np.argmax(chosen), array.shape)
    place = f"{field}[{', '.join(map(str, index))}]" if index else field
    return place, array[index].item()


def brief(value: Any) -> str:
    """Return a repr that is short enough for an error message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else text[:77] + "..."


def _describe_range(low: float, high: float, above: bool = False) -> str:
    limits = []
    if low > -math.inf:
        limits.append(f"above {low:g}" if above else f"at least {low:g}")
    if high < math.inf:
        limits.append(f"at most {high:g}")
    return ", " + " and ".join(limits) if limits else ""
