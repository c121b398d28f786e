"""Argument checks whose errors name the field and the value."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from ads_gym.errors import InputError


def whole_number(field: str, value: Any, low: int = 1) -> int:
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or value < low:
        raise InputError(f"{field} must be a whole number of at least {low}, got {value!r}")
    return int(value)


def number(
    field: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite number from `low` to `high`; with `above`, `low` itself is refused."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or not low <= value <= high or (above and value == low):
        raise InputError(f"{field} must be a finite number{_span(low, high, above)}, got {value!r}")
    return float(value)


def numbers(field: str, values: Any, low: float = 0.0, high: float = math.inf) -> np.ndarray:
    """A float64 copy of `values`, every entry finite and from `low` to `high`."""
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
        raise InputError(f"{place} must be a finite number{_span(low, high)}, got {value}")
    return array


def indexes(field: str, values: Any, low: int, high: float) -> np.ndarray:
    """A one-dimensional int32 copy of `values`, every entry whole and from `low` to `high`."""
    array = numbers(field, values, low, min(high, np.iinfo(np.int32).max))
    if array.ndim != 1:
        raise InputError(f"{field} must be a flat list, got shape {array.shape}")
    whole = array.astype(np.int32)
    if (whole != array).any():
        place, value = first_entry(field, array, whole != array)
        raise InputError(f"{place} must be a whole number, got {value}")
    return whole


def per_client(field: str, values: Any, clients: int, low: float = 0.0) -> np.ndarray:
    """One number for each client, from one number for all or a list of them."""
    array = numbers(field, values, low)
    if array.ndim:
        require_shape(field, array, (clients,), "clients,")
    return np.broadcast_to(array, clients).copy()


def require_shape(field: str, array: np.ndarray, shape: tuple[int, ...], meaning: str) -> None:
    if array.shape != shape:
        raise InputError(f"{field} must have shape ({meaning}) = {shape}, got {array.shape}")


def one_of(field: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise InputError(
            f"{field} must be one of {', '.join(options)}, got {value!r}"
            + suggestion(value, options)
        )
    return value


def suggestion(value: Any, options: Iterable[str]) -> str:
    """'; did you mean ...?' for a near miss, else nothing."""
    close = difflib.get_close_matches(str(value), list(options), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def first_entry(field: str, array: np.ndarray, chosen: np.ndarray) -> tuple[str, Any]:
    """The name, such as `ctr[0, 2]`, and the value of the first chosen entry."""
    index = np.unravel_index(np.argmax(chosen), array.shape)
    place = f"{field}[{', '.join(map(str, index))}]" if index else field
    return place, array[index].item()


def brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else text[:77] + "..."


def _span(low: float, high: float, above: bool = False) -> str:
    limits = []
    if low > -math.inf:
        limits.append(f"above {low:g}" if above else f"at least {low:g}")
    if high < math.inf:
        limits.append(f"at most {high:g}")
    return ", " + " and ".join(limits) if limits else ""
