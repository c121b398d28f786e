"""Limits on a market's size, checked before any allocation. `TooLargeError` documents them."""

from ads_gym.errors import TooLargeError

LIMITS = {
    "keywords": 5_000_000,
    "clients": 1_000_000,
    "page slots": 64,
    "click rates": 100_000_000,
    "query rates": 100_000_000,
    "queries in a cycle": 1_000_000_000,
    "logged queries": 200_000_000,
    "table rows": 200_000_000,
}


def require_within(what: str, size: int) -> None:
    """Raise a TooLargeError if `size` exceeds the limit on `what`, a key of `LIMITS`."""
    if size > LIMITS[what]:
        raise TooLargeError(f"{size:,} {what} is past the limit of {LIMITS[what]:,}")
