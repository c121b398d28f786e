"""Errors for mistakes that the user can fix. The command line prints them as one line."""

import warnings
from importlib.util import find_spec


class InputError(ValueError):
    """An argument, action or file is wrong; the message names the cause."""


class TooLargeError(InputError):
    """A market or file is past a stated limit on size."""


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
    """An argument was given that can change nothing."""


class UnverifiedScoreWarning(UserWarning):
    """An agent's score may differ from the one that it would get in a plain loop."""


def no_effect(argument: str, reason: str) -> None:
    """Warn that an `argument` changes nothing, at the line that called our caller."""
    warnings.warn(f"{argument} has no effect: {reason}", NoEffectWarning, stacklevel=3)


def describe(error: BaseException) -> str:
    """Return an error's message, after the name of its type unless it is an InputError."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
