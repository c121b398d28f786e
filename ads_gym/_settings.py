"""Settings declared once, as dataclass fields: type, default, check and help text."""

from collections.abc import Callable
from dataclasses import Field, field
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

import numpy as np

from ads_gym._checks import number, one_of, whole_number
from ads_gym.errors import InputError


def setting(default: Any, text: str, *, takes: Any = None, only: Any = None, **limits: Any) -> Any:
    """Return a dataclass field that users set, as an argument or a flag.

    Args:
        default: its default value.
        text: its help text.
        takes: the type that users may give, if that is wider than the field's own.
        only: the models that have this setting, if not all do.
        limits: `low`, `high` and `above`, for a number.
    """
    return field(default=default, metadata={"text": text, "takes": takes, "only": only} | limits)


def plain_type(declared: Field) -> Any:
    """Return the field's type without its `| None`."""
    kinds = get_args(declared.type) if get_origin(declared.type) in (Union, UnionType) else ()
    return next((kind for kind in kinds if kind is not NoneType), declared.type)


def checked(declared: Field, value: Any) -> Any:
    """Return `value` as the field's type. Only choices, flags and numbers are checked here."""
    name, kind = declared.name, plain_type(declared)
    if value is None and declared.default is None:
        return None
    if get_origin(kind) is Literal:
        return one_of(name, value, get_args(kind))
    if kind is bool and not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, got {value!r}")
    checks: dict[type, Callable[..., Any]] = {int: whole_number, float: number}
    if kind in checks:
        limits = {k: v for k, v in declared.metadata.items() if k in ("low", "high", "above")}
        return checks[kind](name, value, **limits)
    return bool(value) if kind is bool else value


def help_text(declared: Field) -> str:
    """Return the field's help text, followed by its default."""
    default = "" if declared.default is None else f" Default: {declared.default}."
    return declared.metadata["text"] + default
