"""NumPy arrays and torch tensors, alone or in dicts. Torch is never loaded unless it already is."""

import sys
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import numpy as np

# A network's float32 sums differ by about this share between a batch and one of its rows.
_ROUNDING = 1e-5


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """`isinstance` for a library that need not be installed: if it is not loaded, then no."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def is_tensor(value: Any) -> bool:
    return is_instance(value, "torch", "Tensor")


def each_array(function: Callable[[Any], Any], value: Any) -> Any:
    """`function` of an array, or of each array in a dict."""
    if type(value) is not np.ndarray and isinstance(value, Mapping):
        return {key: each_array(function, part) for key, part in value.items()}
    return function(value)


def rows_of(batch: Any, rows: Any) -> Any:
    """`batch[rows]`, for each array in a dict too; None stays None."""
    return None if batch is None else each_array(itemgetter(rows), batch)


def to_numpy(value: Any) -> np.ndarray:
    if type(value) is np.ndarray:
        return value
    return value.detach().cpu().numpy() if is_tensor(value) else np.asarray(value)


def to_tensor(value: Any, like: Any = None) -> Any:
    """With `like`, real numbers get that tensor's type and device."""
    tensor = value if is_tensor(value) else sys.modules["torch"].tensor(np.asarray(value))
    return tensor.to(like) if like is not None and tensor.is_floating_point() else tensor


def same_actions(left: Any, right: Any) -> bool:
    """Equal but for rounding. Only the ratios of weights matter, so their own size is the scale."""
    left, right = np.asarray(left, float), np.asarray(right, float)
    scale = min(np.abs(right).max(initial=0), 1)
    return bool(np.allclose(left, right, rtol=_ROUNDING, atol=_ROUNDING * scale))
