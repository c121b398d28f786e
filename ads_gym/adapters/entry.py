"""`Entry`: the one way to declare how an agent is to be called."""

import os
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, Literal, get_args

from ads_gym._checks import brief, one_of, whole_number
from ads_gym.errors import InputError

EnvKind = Literal["single", "vector", "sb3"]
Division = Literal["none", "forecast", "simulator"]
"""The prior information about a problem's traffic that an agent has, from least to most."""


class UndeclaredError(InputError):
    """How to call an agent cannot be known; the message says what to declare."""


@dataclass(frozen=True)
class Entry:
    """An agent, with what its owner declares about it. It goes wherever an agent does.

    What is declared is trusted. What is left as None is found out by an audit, or asked for.

    Args:
        agent: a function, a torch module, or an object with `predict` or the named `method`.
        make: in place of `agent`, a function that takes an env and returns a fresh agent. It is
            called for each agent that is needed, with a vector env of the forecast market.
        train: in place of `agent`, for the leaderboard: a function that takes an env and a seed,
            and returns a trained agent or its `Entry`. It is called for each run on each problem.
            The env holds the forecast market, is of the kind `wraps`, and is under `wrappers`.
        runs: for the leaderboard, whose intervals then cover the runs as well as the traffic. In
            place of `agent`, a list with an agent or an `Entry` from each run of one method. Or
            with `train`, how many runs to train; by default 3.
        num_envs: the replicas of the env that `train` is given, unless it is a single env.
        deterministic: False to score a policy as it samples, and not at its mode.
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
        division: for the leaderboard, its prior information: "none" about the traffic, the
            "forecast" market, or the true "simulator". It also sets the market that `make` and
            `train` are given; under "none" that has made-up traffic. By default it is "forecast"
            with `train`, and otherwise "simulator", since the agent could have used anything.
    """

    agent: object = None
    _: KW_ONLY
    make: Callable[[Any], Any] | None = None
    train: Callable[[Any, int], Any] | None = None
    runs: Sequence[object] | int | None = None
    num_envs: int = 64
    deterministic: bool = True
    method: str | None = None
    batches: bool | None = None
    memory: bool | str | None = None
    normaliser: Any = None
    wrappers: Callable[[Any], Any] | None = None
    wraps: EnvKind = "single"
    observes_traffic: bool = False
    knows_rates: bool | None = None
    told: str = ""
    division: Division | None = None

    def __post_init__(self) -> None:
        listed_runs = self.runs if self.train is None else None
        if sum(each is not None for each in (self.agent, self.make, self.train, listed_runs)) != 1:
            raise InputError("an Entry needs exactly one of agent and make, train or runs")
        if listed_runs is not None:
            if not isinstance(listed_runs, list | tuple) or not listed_runs:
                raise InputError(f"runs must list an agent from each run, got {brief(listed_runs)}")
        elif self.runs is not None:
            whole_number("with train, runs", self.runs)
        whole_number("num_envs", self.num_envs)
        if isinstance(self.agent, Entry):
            raise InputError("agent is already an Entry; use dataclasses.replace to change it")
        one_of("wraps", self.wraps, get_args(EnvKind))
        if self.division is not None:
            one_of("division", self.division, get_args(Division))
        is_normaliser = (
            self.normaliser is False
            or isinstance(self.normaliser, str | os.PathLike)
            or hasattr(self.normaliser, "normalize_obs")
        )
        for name, is_valid, expected in (
            ("make", callable(self.make), "a function"),
            ("train", callable(self.train), "a function"),
            ("deterministic", isinstance(self.deterministic, bool), "True or False"),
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

    @property
    def has_runs(self) -> bool:
        """Whether it stands for a method with several runs, and not for one agent."""
        return self.train is not None or self.runs is not None

    def for_run(self, run: object) -> "Entry":
        """Return the entry of one run. What the run does not declare for itself comes from here."""
        own = run if isinstance(run, Entry) else Entry(run)
        if own.has_runs:
            raise InputError("a run must be one agent, and not an Entry with runs of its own")
        inherited = {
            each.name: getattr(self, each.name)
            for each in fields(self)
            if each.name not in ("agent", "make", "train", "runs")
            and getattr(own, each.name) == each.default
        }
        return replace(own, **inherited)
