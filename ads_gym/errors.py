"""Errors for mistakes that the user can fix. The command line prints them as one line."""

import warnings
from importlib.util import find_spec


class InputError(ValueError):
    """An argument, action or file is invalid. The message names the cause."""


class TooLargeError(InputError):
    """A market or file exceeds a size limit. The error is raised before the work starts.

    The limits are:

    - 5 million keywords, 1 million clients and 64 page slots.
    - 100 million click rates, counted as eligible (keyword, client) pairs × page slots.
    - 100 million query rates, counted as periods × keywords × the traffic states of any drift.
    - 1 billion queries in a cycle.
    - 200 million logged queries, and 200 million rows in a table.
    - 100 million cells in a sheet of a workbook.
    - 20 GB for a text table, 2 GB for an unpacked workbook, and 100 MB for a TOML file.
    - 300,000 placements in the offline optimum. A placement is an eligible pair in one page slot.
      Each bidder that may be absent from a cycle doubles the count for its keyword.

    Beyond the last limit, `offline_optimum` raises this error, but `describe_scenario`, `evaluate`
    and rendering use an upper bound on the optimum instead.
    """


class MissingExtraError(ImportError):
    """A feature needs an optional dependency that is not installed."""


def require_extra(feature: str, extra: str, *modules: str) -> None:
    """Raise a MissingExtraError, which says what to install, unless all `modules` are there."""
    for module in (module for module in modules if find_spec(module) is None):
        raise MissingExtraError(
            f"{feature} needs the '{extra}' extra ({module} is not installed); "
            f'install ads-gym[{extra}], in a checkout with: pip install ".[{extra}]"'
        )


class NoEffectWarning(UserWarning):
    """An argument was given that has no effect."""


class UnverifiedScoreWarning(UserWarning):
    """An agent's score may differ from its score in a plain loop over observations."""


def no_effect(argument: str, reason: str) -> None:
    """Warn that `argument` has no effect. The warning points to the caller's caller."""
    warnings.warn(f"{argument} has no effect: {reason}", NoEffectWarning, stacklevel=3)


def describe(error: BaseException) -> str:
    """Return an error's message, after the name of its type unless it is an InputError."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
