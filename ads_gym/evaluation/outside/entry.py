"""`Entry`: the one way to declare how an agent is to be called."""

import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, get_args

from ads_gym._checks import brief, one_of
from ads_gym.errors import InputError

EnvKind = Literal["single", "vector", "sb3"]


class UndeclaredError(InputError):
    """How to call an agent cannot be known; the message says what to declare."""


@dataclass(frozen=True)
class Entry:
    """An agent, with what its owner declares about it. It goes wherever an agent does.

    What is declared is trusted. What is left as None is found out by an audit, or asked for.

    Args:
        agent: a function, a torch module, or an object with `predict` or the named `method`.
        make: in place of `agent`, a function that takes an env and returns a fresh agent. It is
            called for each agent that is needed, with a vector env of the believed market.
        method: the name of the method that acts, if it is not `predict` or a call.
        batches: True if it takes one row for each replica and treats the rows apart, or False if
            it takes one observation at a time.
        memory: False if it has none, so that the agent itself serves every episode. True if it
            keeps all of it on itself. Or the name of the parameter that takes back the second
            half of an `(action, memory)` answer.
        normaliser: the `VecNormalize` that its observations go through, or the path of a saved
            one, which is a pickle. False if it takes raw observations.
        wrappers: a function that takes an env and returns it wrapped as the agent needs, such as
            for frame stacking.
        wraps: what `wrappers` takes: a "single" Gymnasium env, a Gymnasium "vector" env, or an
            "sb3" `VecEnv`. The last two are far quicker.
        observes_traffic: whether the commands and the leaderboard are to add the last step's
            queries to its observations.
        knows_rates: for the leaderboard, whether it was given the query rates.
        told: for the leaderboard, what else it was given, in a few words.
    """

    agent: object = None
    _: KW_ONLY
    make: Callable[[Any], Any] | None = None
    method: str | None = None
    batches: bool | None = None
    memory: bool | str | None = None
    normaliser: Any = None
    wrappers: Callable[[Any], Any] | None = None
    wraps: EnvKind = "single"
    observes_traffic: bool = False
    knows_rates: bool | None = None
    told: str = ""

    def __post_init__(self) -> None:
        if (self.agent is None) == (self.make is None):
            raise InputError("an Entry needs exactly one of agent and make")
        if isinstance(self.agent, Entry):
            raise InputError("agent is already an Entry; use dataclasses.replace to change it")
        one_of("wraps", self.wraps, get_args(EnvKind))
        is_normaliser = (
            self.normaliser is False
            or isinstance(self.normaliser, str | os.PathLike)
            or hasattr(self.normaliser, "normalize_obs")
        )
        for name, is_valid, expected in (
            ("make", callable(self.make), "a function"),
            ("method", isinstance(self.method, str), "a method's name"),
            ("batches", isinstance(self.batches, bool), "True or False"),
            ("memory", isinstance(self.memory, bool | str), "True, False or a parameter's name"),
            ("normaliser", is_normaliser, "a VecNormalize, a path or False"),
            ("wrappers", callable(self.wrappers), "a function"),
            ("observes_traffic", isinstance(self.observes_traffic, bool), "True or False"),
            ("knows_rates", isinstance(self.knows_rates, bool), "True or False"),
            ("told", isinstance(self.told, str), "text"),
        ):
            if (value := getattr(self, name)) is not None and not is_valid:
                raise InputError(f"{name} must be {expected}, got {brief(value)}")
