"""`Entry`, which declares how an agent is to be called."""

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
    """Raised if how to call an agent cannot be inferred. The message says what to declare."""


@dataclass(frozen=True)
class Entry:
    """An agent together with declarations of how to call it.

    An entry is accepted wherever an agent is, including `--agent mine.py:entry`. Give exactly one
    of `agent`, `make`, `train` and a list of `runs`. Declarations are trusted. Anything left as
    None is inferred and audited as `evaluate` describes, or else an error asks you to declare it.

    **Stable-Baselines3 models.** A model, or its `policy`, acts through its own `VecNormalize`. It
    is refused if the environment has different spaces or different training wrappers. A model that
    samples with gSDE gets new noise in each episode, and then as often as it did in training.

    A saved model does not contain its normaliser, so one that was trained with a normaliser is
    refused without it. The commands look beside `model.zip` for `vecnormalize.pkl`,
    `model_vecnormalize.pkl` or the name that `CheckpointCallback` uses. A normaliser cannot be
    detected for an off-policy model that was loaded with `load(path, env)`, or for a policy without
    its model. These receive raw observations unless you declare `normaliser`.

    Warning:
        A `normaliser` that is given as a path is loaded as a pickle, which can run arbitrary code.
        Use only files that you trust.

    Args:
        agent: A function, a PyTorch module, or an object with `predict` or the named `method`.
        make: A function that takes an environment and returns a fresh agent. It is called whenever
            one is needed, with a vector environment of the forecast market under `wrappers`.
        train: For the benchmark, a function that takes an environment and a seed, and returns a
            trained agent or its `Entry`. It is called for each run on each problem. The environment
            has the forecast market, is of the kind `wraps`, and has `wrappers` applied.
        runs: For the benchmark, a list with an agent or an `Entry` from each training run of one
            method. With `train`, it is instead the number of runs to train, 3 by default. The
            benchmark's intervals then cover the variation between runs.
        num_envs: The number of replicas in the vector environment that `train` receives.
        deterministic: False to sample the policy's actions instead of taking the most likely one.
        method: The name of the method that returns an action. By default, `predict` is used if it
            exists, and otherwise the agent itself is called.
        batches: True if the agent takes a batch with one row for each replica, and treats the rows
            independently. False if it takes one observation at a time. Either value skips the audit
            of batching, but not the check that each episode gets a fresh agent.
        memory: False if the agent has no state, so that it plays every episode without being
            copied. True if all of its state is in its attributes. If it returns `(action, state)`,
            the name of the parameter that receives that state in the next call.
        normaliser: The `VecNormalize` to apply to the agent's observations, the path of a saved one
            (see the warning), or False if the agent takes raw observations.
        wrappers: A function that takes an environment and wraps it as the agent requires, for
            example to stack frames. It receives the real environment, so it must not pass the true
            market on to the agent. Those in `ads_gym.wrappers` pass on only the forecast market.
        wraps: The kind of environment that `wrappers` takes. It is "single" or "vector" for a
            Gymnasium environment, or "sb3" for a `VecEnv`. "single" is by far the slowest.
        observes_traffic: Whether the commands and the benchmark should add the last step's queries
            to the agent's observations.
        knows_rates: For the benchmark's tables, whether the agent was given the query rates.
        told: For the benchmark's tables, a few words on any other prior information.
        division: The agent's prior information about the traffic, which is "none", the "forecast"
            market or the true "simulator". If declared, it also selects the market that `make` and
            `train` receive, which has random query rates for "none". By default, an entry is listed
            in "forecast" if it has `train`, and otherwise in "simulator", because it could have
            used anything. In the cold-start problem, the default is "none", and `make` and `train`
            always receive the cold-start training environment.

    Raises:
        InputError: If a declaration is invalid.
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
        """Whether the entry describes several training runs instead of one agent."""
        return self.train is not None or self.runs is not None

    def for_run(self, run: object) -> "Entry":
        """Return the entry for one training run.

        Args:
            run: The run's agent, or its own `Entry`.

        Returns:
            An entry that inherits from this one every declaration that `run` leaves at its default.
        """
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
