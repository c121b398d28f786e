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
from ads_gym.benchmark.options import OTHER_OPTIONS
from ads_gym.errors import InputError
from ads_gym.scenario.builtin import BUILT_IN
from ads_gym.sim.task import SETTINGS

Number = TypeVar("Number", int, float)

ScenarioFlag = Annotated[
    str | None,
    Option(
        "--scenario",
        help=f"{', '.join(BUILT_IN)}, or a TOML file. Or a leaderboard problem with its settings: "
        "by its id, such as ads_gym/pacing-v0, or by a name that no market has. Default: paper.",
    ),
]
SampleFlag = Annotated[
    bool, Option("--sample", help="Sample your policy's actions instead of taking the mode.")
]
ClusterFlag = Annotated[
    str | None, Option("--cluster", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
JsonFlag = Annotated[bool, Option("--json", help="Print the result as JSON.")]
SeedFlag = Annotated[int, Option("--seed", help="The seed of the traffic.")]
EpisodesFlag = Annotated[
    int | None,
    Option("--episodes", help="Episodes to run. Default: as many as take a second or two."),
]
PrecisionFlag = Annotated[
    float | None,
    Option(
        "--precision",
        help="Simulate until the queues are steady and the gap's 95% interval is within this "
        "fraction of it. Default: 0.1 for built-in agents without memory, if they need it.",
    ),
]
EffortFlag = Annotated[
    float, Option("--effort", help="The limit on that simulation. 1 is about half a minute.")
]
WarmupFlag = Annotated[
    int | None, Option("--warmup", help="Initial cycles to exclude. Default: usually a fifth.")
]
EpsilonFlag = Annotated[
    float | None, Option("--epsilon", help="Step size of the max-weight family. Default: tuned.")
]
AgentsFlag = Annotated[
    list[str] | None,
    Option(
        "--agent",
        help=f"{', '.join([*BASELINES, *SHIPPED])}, or a run's folder. Or your own: model.zip, "
        "package.module:name or file.py:name. These load a pickle or run code, so use only files "
        "that you trust. For a model trained with the wrappers, use model.zip:for_training. "
        "Default: max-weight. Repeatable.",
    ),
]
NormaliserFlag = Annotated[
    Path | None,
    Option(
        "--normaliser",
        "--normalizer",
        help="The saved VecNormalize of model.zip, or none. It is a pickle, which can run any "
        "code. Default: the file beside the model, if it was trained with one.",
    ),
]
SettingsFlag = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A setting of the agent or learner. Repeatable."),
]


def env_flags(**given: Any) -> dict[str, Any]:
    """Return those of the env's flags that were given, with lists of numbers parsed."""
    given = {name: value for name, value in given.items() if value is not None}
    for name in given.keys() & SETTINGS.keys():
        if SETTINGS[name].type is np.ndarray:  # one number for all clients, or one for each
            numbers = numbers_of(name, [given[name]], float)
            given[name] = numbers if len(numbers) > 1 else numbers[0]
    return given


def _env_flag(name: str, kind: Any, text: str) -> Parameter:
    kind = kind if kind in (int, float, bool) else str
    annotation = Annotated[kind | None, Option("--" + name.replace("_", "-"), help=text)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


# Typer makes flags from a signature, so each of the env's settings becomes a flag by itself.
env_flags.__signature__ = Signature(  # type: ignore[attr-defined]
    [_env_flag(name, *flag) for name, flag in OTHER_OPTIONS.items()]
    + [_env_flag(name, plain_type(each), help_text(each)) for name, each in SETTINGS.items()]
)


def with_flags_of(group: Callable[..., Any], command: Callable[..., Any]) -> Callable[..., Any]:
    """Return `command` with the flags of `group` added to its own, as Typer has no such groups.

    `group` is called with its flags, and what it returns is `command`'s first argument.
    """
    _, *own = signature(command).parameters.values()
    own_names = {flag.name for flag in own}
    in_group = signature(group).parameters
    shared = {name: flag for name, flag in in_group.items() if name not in own_names}

    def wrapped(**arguments: Any) -> Any:
        return command(group(**{name: arguments.pop(name) for name in shared}), **arguments)

    flags = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
    wrapped.__signature__, wrapped.__doc__ = Signature(flags), command.__doc__  # type: ignore[attr-defined]
    wrapped.__annotations__ = {each.name: each.annotation for each in flags}
    return wrapped


def pairs_of(flag: str, texts: list[str] | None) -> dict[str, str]:
    """Return the values of a repeated NAME=VALUE flag, by name."""
    for text in texts or []:
        if "=" not in text:
            raise InputError(f"{flag} takes NAME=VALUE, got {text!r}")
    return {name.strip(): value for name, value in (text.split("=", 1) for text in texts or [])}


def agent_settings(texts: list[str] | None, epsilon: float | None = None) -> dict[str, Any]:
    """Return the settings that `--set` and `--epsilon` give."""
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
    """Return the numbers of a flag that may be repeated, or hold several between commas."""
    try:
        return [kind(part) for text in texts or [] for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers between commas, got {texts}") from None
