"""Checks on how queries arrive: by rates, by rates that change within a cycle, or from a log."""

from typing import Any

import numpy as np

from ads_gym._checks import brief, indexes, numbers
from ads_gym._limits import require_within
from ads_gym.errors import InputError


def checked_traffic(
    query_rates: Any, query_log: Any, cycle_length: int, num_keywords: int | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the query rates, shaped (periods, keywords), and the query log if there is one.

    With a log, the rates are each keyword's share of its time slots.
    """
    rates = None if query_rates is None else _checked_rates(query_rates, cycle_length, num_keywords)
    if query_log is None:
        if rates is None:
            raise InputError("a scenario needs query_rates or a query_log, got neither")
        return rates, None

    if rates is not None:
        num_keywords = rates.shape[1]
    require_within("logged queries", len(query_log) if hasattr(query_log, "__len__") else 1)
    log = indexes("query_log", query_log, -1, np.inf if num_keywords is None else num_keywords - 1)
    if len(log) == 0:
        raise InputError("query_log is empty")
    num_keywords = num_keywords or max(int(log.max()) + 1, 1)
    require_within("keywords", num_keywords)
    shares = np.bincount(log[log >= 0], minlength=num_keywords)[None] / len(log)
    if rates is not None and (len(rates) > 1 or not np.allclose(rates, shares, 0, 1e-9)):
        raise InputError(
            f"query_rates {brief(query_rates)} differ from the shares in query_log; "
            "leave them out and the log sets them"
        )
    return shares, log


def _checked_rates(query_rates: Any, cycle_length: int, num_keywords: int | None) -> np.ndarray:
    """Return the rates with shape (periods, keywords)."""
    given = numbers("query_rates", query_rates, 0, 1)
    if given.ndim not in (1, 2) or given.size == 0 or num_keywords not in (None, given.shape[-1]):
        expected = "" if num_keywords is None else f" with {num_keywords} keywords"
        raise InputError(
            f"query_rates must have shape (keywords,) or (periods, keywords){expected}, "
            f"got {given.shape}"
        )
    rates = np.atleast_2d(given)
    require_within("keywords", rates.shape[1])
    require_within("query rates", rates.size)
    totals = rates.sum(axis=1)
    # The slack lets shares that were normalised in float32 through.
    if totals.max() > 1 + 1e-7:
        period = f" in period {totals.argmax()}" if given.ndim == 2 else ""
        raise InputError(
            f"query_rates sum to {totals.max():.9g}{period}; a time slot brings at most one "
            "arrival, so the sum is at most 1"
        )
    if cycle_length % len(rates):
        raise InputError(
            f"query_rates has {len(rates)} periods, which must divide cycle_length {cycle_length}"
        )
    return rates
