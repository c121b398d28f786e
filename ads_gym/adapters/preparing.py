"""Turning a user's agent, class or `Entry` into a ready agent and the env that it needs."""

import inspect
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv, VectorWrapper

from ads_gym.adapters.calling import AgentGroup, Batching, CallSignature, InputFormat
from ads_gym.adapters.copying import ReachableState
from ads_gym.adapters.entry import Division, Entry, EnvKind, UndeclaredError
from ads_gym.adapters.factories import can_reset
from ads_gym.adapters.rng_state import RNGState, global_generators
from ads_gym.agents.base import Agent, believed_task
from ads_gym.envs.arguments import arguments_of
from ads_gym.envs.cold_start import ColdStartVectorEnv
from ads_gym.envs.cold_start_scoring import OneMarketVectorEnv
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError, describe
from ads_gym.scenario.priors import with_unknown_traffic
from ads_gym.scoring.arrays import is_instance
from ads_gym.scoring.driver import EnvDriver
from ads_gym.sim.task import Task
from ads_gym.wrappers.stack import spaces_of, tags_of


@dataclass(frozen=True, kw_only=True)
class PreparedEntry(Entry):
    """An `Entry` whose `agent` has been made or loaded, and has not played yet."""

    agent: Any = None
    remake: Callable[[], Any] | None = None
    """Makes another such agent from scratch, where there is a way."""
    scope: Callable[[], AbstractContextManager[Any]] = nullcontext
    """Entered while the agent's code runs."""

    def __post_init__(self) -> None:
        """It was checked as an `Entry`, and may now have both `make` and the `agent` it made."""

    @property
    def is_native_agent(self) -> bool:
        """Whether it is an `Agent` that is to be called through `predict`, on raw observations."""
        return isinstance(self.agent, Agent) and self.method is None and self.normaliser is None

    def stated(self, name: str) -> Any:
        """Return what the entry, or else the agent, says of `knows_rates` or `told`."""
        declared = getattr(self, name)
        return getattr(self.agent, name, declared) if declared in (None, "") else declared

    def isolated(self) -> "PreparedEntry":
        """Return the entry with a copy of an agent that has `reset()`, and so would play itself.

        Whatever `reset()` leaves in place is then not carried from one problem to the next.
        """
        if not can_reset(self.agent) or self.memory is False:
            return self
        return replace(self, agent=ReachableState(self.agent).snapshot(self.agent).build())


def prepare(given: Any, env: EnvLike) -> PreparedEntry:
    """Prepare an agent or an `Entry`. One that makes its agent is shown its division's market."""
    if isinstance(given, PreparedEntry):
        return given
    if given is None:
        raise InputError("agent must be a function, a torch module or an object, got None")
    entry = given if isinstance(given, Entry) else Entry(given)
    if entry.has_runs:
        raise InputError(
            "an Entry with runs or train is for the leaderboard; give evaluate and check one agent"
        )
    declared = {each.name: getattr(entry, each.name) for each in fields(Entry)}
    if entry.make:
        remake = partial(entry.make, wrapped_env(entry, prior_env(env, entry.division)))
        return PreparedEntry(**declared | {"agent": remake()}, remake=remake)
    if inspect.ismethod(entry.agent) and entry.agent.__name__ == "predict":
        declared["agent"] = entry.agent.__self__
    return PreparedEntry(**declared)


def prepare_or_make(candidate: Any, env: VectorEnv) -> PreparedEntry:
    """As `prepare`, but `candidate` may also be a class, or a function that makes an agent.

    A function whose parameter is called `env` makes one. Any other is first tried as a policy.
    """
    if isinstance(candidate, Entry) or (
        _is_agent_object(candidate) and not inspect.isclass(candidate)
    ):
        return prepare(candidate, env)
    if not callable(candidate):
        raise InputError(f"{candidate!r} is no agent, and does not make one from an env")
    forecast = cache(partial(prior_env, env))
    parameters = list(inspect.signature(candidate).parameters.values())
    if parameters and parameters[0].name == "env":
        return _made_by(lambda: candidate(forecast()), env)
    if not parameters:
        return _made_by(candidate, env)
    if inspect.isclass(candidate):
        needs_env = any(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)
        kind: Any = candidate
        return _made_by((lambda: kind(forecast())) if needs_env else kind, env)
    if (policy_error := _error_as_policy(candidate, prior_env(env))) is None:
        return prepare(candidate, env)
    try:
        return _made_by(lambda: candidate(forecast()), env)
    except Exception as maker_error:
        raise InputError(
            f"{describe_with_location(policy_error)}; and given an env, in case it makes an agent: "
            f"{describe(maker_error)}"
        ) from None


def env_needs_of(candidate: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The env settings that an agent, its class or its entry asks for, beside those `given`."""
    if getattr(candidate, "observes_traffic", False):
        return {"observe_traffic": True}
    is_our_class = inspect.isclass(candidate) and issubclass(candidate, Agent)
    return candidate.env_needs(given) if is_our_class or isinstance(candidate, Agent) else {}


def describe_with_location(error: Exception) -> str:
    """The error's message, with the file and line for one that is not ours."""
    if isinstance(error, InputError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{describe(error)} ({place.filename}, line {place.lineno})"


def _made_by(make: Callable[[], Any], env: VectorEnv) -> PreparedEntry:
    """It is made once, since that may be slow, and is then audited as any agent is."""
    made = make()
    if not (isinstance(made, Entry) or callable(made) or _is_agent_object(made)):
        raise InputError(f"it returned {type(made).__name__}, which is no agent")
    entry = prepare(made, env)
    return replace(entry, remake=entry.remake or (lambda: prepare(make(), env).agent))


def _is_agent_object(candidate: Any) -> bool:
    return hasattr(candidate, "predict") or is_instance(candidate, "torch.nn", "Module")


def _error_as_policy(function: Any, trial: Any) -> Exception | None:
    """None if a copy of `function` answers a first observation in any format; else an error."""
    reachable, space = ReachableState(function), trial.single_action_space
    snapshot = reachable.snapshot(function)
    before = RNGState(global_generators() + reachable.generators)
    observations = trial.reset(seed=0)[0]
    masks = trial.action_masks() if isinstance(space, gym.spaces.MultiDiscrete) else None
    signature = CallSignature(function, Entry(function), space.shape or (), True)
    errors: list[Exception] = []
    formats = [InputFormat(each, tensors) for tensors in (False, True) for each in Batching]
    while len(errors) < len(formats):
        input_format = formats[len(errors)]
        rows = slice(None) if input_format.batching is Batching.BATCH else slice(1)
        given = observations[rows].copy(), None if masks is None else masks[rows]
        try:
            AgentGroup([snapshot.build()], signature, input_format).act(
                *given, np.ones(len(given[0]), bool)
            )
        except UndeclaredError:  # it is a policy, and `evaluate` will say what to declare
            return None
        except Exception as error:
            if not signature.drop_rejected_arguments(error):
                errors.append(error)
        else:
            return None
        finally:
            before.restore()
    return errors[0]


def prior_task(task: Task, division: Division | None) -> Task:
    """Return `task` as an agent of this division may know it; by default, by its forecast."""
    if division == "none":
        return replace(task, scenario=with_unknown_traffic(task.scenario), traffic=None)
    return task if division == "simulator" else believed_task(task)


def prior_env(env: EnvLike, division: Division | None = None, num_envs: int = 0) -> VectorEnv:
    """Return the env from which an agent for `env` is made, or on which it is trained."""
    replicas: int = num_envs or getattr(env, "num_envs", 1)
    if isinstance(env, OneMarketVectorEnv):
        return env.training_env(replicas)
    return vector_env(prior_task(task_of(env), division), replicas)


def wrapped_env(entry: Entry, env: Any) -> Any:
    """Return `env` under the entry's wrappers, rebuilt as the kind of env that they take."""
    _require_no_hidden_normaliser(env)
    if entry.wrappers is None:
        return env
    wrapped = _rebuilt_and_wrapped(entry, entry.wrappers, env)
    if entry.division == "none" and tags_of(*spaces_of(wrapped)):
        raise InputError(
            "ResidualAction and LogObservation, which for_training applies, use the forecast "
            'query rates, so their division cannot be "none"; declare division="forecast"'
        )
    return wrapped


def _rebuilt_and_wrapped(entry: Entry, wrappers: Callable[[Any], Any], env: Any) -> Any:
    kind = EnvDriver(env).kind
    if kind == entry.wraps:
        return wrappers(env)
    if already := EnvDriver(env).wrappers:
        raise InputError(
            f"the entry wraps a {entry.wraps!r} env, and this is a {kind!r} one under "
            f"{', '.join(already)}; give an env with no wrappers, or one of the entry's kind"
        )
    replicas = getattr(env, "num_envs", 1)
    if entry.wraps == "single":
        return SyncVectorEnv([lambda: wrappers(env_of_kind(env, "single"))] * replicas)
    return wrappers(env_of_kind(env, entry.wraps))


def _require_no_hidden_normaliser(env: Any) -> None:
    """Scoring freezes a `VecEnv`'s own layers, and not the Gymnasium wrappers inside of it."""
    layer = getattr(getattr(env, "unwrapped", None), "wrapped_env", None)
    while isinstance(layer, VectorWrapper):
        if hasattr(layer, "obs_rms"):
            raise InputError(
                f"{type(layer).__name__} cannot be frozen inside make_sb3_env; score the agent on "
                "env.unwrapped.wrapped_env, which is the Gymnasium env, or use VecNormalize"
            )
        layer = layer.env


def env_of_kind(source: Any, kind: EnvKind, seed: int | None = None) -> Any:
    """Return a single, vector or SB3 env like `source`. With a `seed`, it has been reset."""
    env: Any
    if isinstance(source, ColdStartVectorEnv | OneMarketVectorEnv):
        env = source.single_env() if kind == "single" else source
    elif kind == "single":
        task = task_of(source)
        settings: dict[str, Any] = arguments_of(task) | {"scenario": task.scenario}
        env = gym.make(task.model.env_id, disable_env_checker=True, **settings)
    else:
        env = vector_env(task_of(source), getattr(source, "num_envs", 1))
    if seed is not None:
        env.reset(seed=seed)
        env.action_space.seed(seed)
    if kind != "sb3":
        return env
    from ads_gym.envs.sb3 import monitored

    return monitored(env)
