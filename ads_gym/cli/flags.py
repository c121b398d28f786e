"""The flags that several commands share."""

import json
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from typer import Option

from ads_gym._settings import help_text, plain_type
from ads_gym.agents.loading import BASELINES, SHIPPED
from ads_gym.errors import InputError
from ads_gym.experiments.options import OTHER_OPTIONS
from ads_gym.scenario.builtin import BUILT_IN
from ads_gym.sim.task import SETTINGS

Number = TypeVar("Number", int, float)

ScenarioFlag = Annotated[
    str | None,
    Option("--scenario", help=f"{', '.join(BUILT_IN)}, or a TOML file. Default: paper."),
]
JsonFlag = Annotated[bool, Option("--json", help="Print the result as JSON.")]
SeedFlag = Annotated[int, Option("--seed", help="Fixes the traffic.")]
EpisodesFlag = Annotated[
    int | None, Option("--episodes", help="Default: as many as take a second or two.")
]
WarmupFlag = Annotated[
    int | None, Option("--warmup", help="Cycles left out of the means. Default: a fifth.")
]
EpsilonFlag = Annotated[
    float | None, Option("--epsilon", help="Step size of the max-weight family. Default: tuned.")
]
AgentsFlag = Annotated[
    list[str] | None,
    Option(
        "--agent",
        help=f"{', '.join([*BASELINES, *SHIPPED])}, or a run's folder. Or your own: model.zip, "
        "package.module:name or file.py:name, which runs that pickle or code. Default: max-weight. "
        "Repeatable.",
    ),
]
NormaliserFlag = Annotated[
    Path | None,
    Option(
        "--normaliser",
        "--normalizer",
        help="The saved VecNormalize of model.zip, or none. Default: the one beside it, if the "
        "model was trained under one.",
    ),
]
SettingsFlag = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A setting of the agent or learner. Repeatable."),
]


def env_flags(**given: Any) -> dict[str, Any]:
    """Those of the env's flags that were given."""
    given = {name: value for name, value in given.items() if value is not None}
    for name in (name for name in given if name in SETTINGS and SETTINGS[name].type is np.ndarray):
        listed = numbers_of(name, [given[name]], float)
        given[name] = listed if len(listed) > 1 else listed[0]
    return given


def _env_flag(name: str, kind: Any, text: str) -> Parameter:
    kind = kind if kind in (int, float, bool) else str
    annotation = Annotated[kind | None, Option("--" + name.replace("_", "-"), help=text)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


env_flags.__signature__ = Signature(  # type: ignore[attr-defined]
    [_env_flag(name, *flag) for name, flag in OTHER_OPTIONS.items()]
    + [_env_flag(name, plain_type(each), help_text(each)) for name, each in SETTINGS.items()]
)


def with_flags_of(group: Callable[..., Any], command: Callable[..., Any]) -> Callable[..., Any]:
    """Give `command` the flags of `group` that it lacks. Its first argument is `group`'s result."""
    _, *own = signature(command).parameters.values()
    shared = {
        n: p for n, p in signature(group).parameters.items() if n not in {p.name for p in own}
    }

    def wrapped(**arguments: Any) -> Any:
        return command(group(**{name: arguments.pop(name) for name in shared}), **arguments)

    flags = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
    wrapped.__signature__, wrapped.__doc__ = Signature(flags), command.__doc__  # type: ignore[attr-defined]
    wrapped.__annotations__ = {each.name: each.annotation for each in flags}
    return wrapped


def pairs_of(flag: str, texts: list[str] | None) -> dict[str, str]:
    """NAME=VALUE flags, split at the first equals sign."""
    for text in texts or []:
        if "=" not in text:
            raise InputError(f"{flag} takes NAME=VALUE, got {text!r}")
    return {name.strip(): value for name, value in (text.split("=", 1) for text in texts or [])}


def agent_settings(texts: list[str] | None, epsilon: float | None = None) -> dict[str, Any]:
    settings = {}
    for name, text in pairs_of("--set", texts).items():
        try:
            settings[name.replace("-", "_")] = json.loads(text.lower())
        except ValueError:
            raise InputError(
                f"--set {name} takes a number, a list, true or false, got {text!r}"
            ) from None
    return settings if epsilon is None else settings | {"epsilon": epsilon}


def numbers_of(flag: str, texts: list[str] | None, kind: Callable[[str], Number]) -> list[Number]:
    """A flag that may be repeated, or hold several values between commas."""
    try:
        return [kind(part) for text in texts or [] for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers between commas, got {texts}") from None
