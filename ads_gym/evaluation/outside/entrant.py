"""From whatever a user hands over to an agent that is ready to play, and the env that it needs."""

import inspect
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv

from ads_gym.agents.base import Agent, believed_task
from ads_gym.envs.adapter import EnvLike, action_space, task_of
from ads_gym.envs.arguments import arguments_of
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError, describe
from ads_gym.evaluation.outside.arrays import is_instance
from ads_gym.evaluation.outside.copying import Footprint
from ads_gym.evaluation.outside.driver import Driver
from ads_gym.evaluation.outside.entry import Entry, UndeclaredError
from ads_gym.evaluation.outside.generators import Bookmark, global_generators
from ads_gym.evaluation.outside.players import Contract, Form, Players, Way
from ads_gym.evaluation.outside.supply import can_reset
from ads_gym.sim.task import Task


@dataclass(frozen=True)
class Entrant:
    """An `entry`, with an `agent` of it that has not played."""

    entry: Entry
    agent: Any
    remake: Callable[[], Any] | None = None
    """Makes another such agent from scratch, where there is a way."""
    scope: Callable[[], AbstractContextManager[Any]] = nullcontext
    """Entered while the agent's code runs."""

    def stated(self, name: str) -> Any:
        """What the entry, or else the agent, says of `knows_rates` or `told`."""
        declared = getattr(self.entry, name)
        return getattr(self.agent, name, declared) if declared in (None, "") else declared

    def as_handed_over(self) -> "Entrant":
        """With a copy in place of an agent that has `reset()`, which play would use itself.

        Whatever `reset()` leaves in place is then not carried from one problem to the next.
        """
        if not can_reset(self.agent) or self.entry.memory is False:
            return self
        return replace(self, agent=Footprint(self.agent).blueprint(self.agent).build())

    def env_for(self, env: Any) -> Any:
        """`env` under the entry's own wrappers."""
        return _wrapped(self.entry, env)


def as_entrant(given: Any, env: EnvLike) -> Entrant:
    """From an agent or an `Entry`. One that makes its agent is shown the believed market."""
    if isinstance(given, Entrant):
        return given
    entry = given if isinstance(given, Entry) else _bare_entry(given)
    if entry.has_runs:
        raise InputError(
            "an Entry with runs or train is for the leaderboard; give evaluate and check one agent"
        )
    if entry.make is None:
        if inspect.ismethod(entry.agent) and entry.agent.__name__ == "predict":
            return Entrant(entry, entry.agent.__self__)
        return Entrant(entry, entry.agent)
    make, shown = entry.make, _wrapped(entry, _believed_env(env))
    return Entrant(entry, make(shown), partial(make, shown))


def entrant_from(candidate: Any, env: VectorEnv) -> Entrant:
    """As `as_entrant`, but `candidate` may also be a class, or a function that makes an agent.

    A function whose parameter is called `env` makes one. Any other is first tried as a policy.
    """
    if isinstance(candidate, Entry) or (
        _is_agent_object(candidate) and not inspect.isclass(candidate)
    ):
        return as_entrant(candidate, env)
    if not callable(candidate):
        raise InputError(f"{candidate!r} is no agent, and does not make one from an env")
    believed = cache(partial(_believed_env, env))
    parameters = list(inspect.signature(candidate).parameters.values())
    if parameters and parameters[0].name == "env":
        return _made_by(lambda: candidate(believed()), env)
    if not parameters:
        return _made_by(candidate, env)
    if inspect.isclass(candidate):
        needs_env = any(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)
        kind: Any = candidate
        return _made_by((lambda: kind(believed())) if needs_env else kind, env)
    if (policy_error := _error_as_policy(candidate, believed())) is None:
        return as_entrant(candidate, env)
    try:
        return _made_by(lambda: candidate(believed()), env)
    except Exception as maker_error:
        raise InputError(
            f"{located(policy_error)}; and given an env, in case it makes an agent: "
            f"{describe(maker_error)}"
        ) from None


def env_needs_of(candidate: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The env settings that an agent, its class or its entry asks for, beside those `given`."""
    if getattr(candidate, "observes_traffic", False):
        return {"observe_traffic": True}
    is_our_class = inspect.isclass(candidate) and issubclass(candidate, Agent)
    return candidate.env_needs(given) if is_our_class or isinstance(candidate, Agent) else {}


def located(error: Exception) -> str:
    """The error's message, with the file and line for one that is not ours."""
    if isinstance(error, InputError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{describe(error)} ({place.filename}, line {place.lineno})"


def _bare_entry(agent: Any) -> Entry:
    if agent is None:
        raise InputError("agent must be a function, a torch module or an object, got None")
    return Entry(agent)


def _made_by(make: Callable[[], Any], env: VectorEnv) -> Entrant:
    """It is made once, since that may be slow, and is then audited as any agent is."""
    made = make()
    if not (isinstance(made, Entry) or callable(made) or _is_agent_object(made)):
        raise InputError(f"it returned {type(made).__name__}, which is no agent")
    entrant = as_entrant(made, env)
    return replace(entrant, remake=entrant.remake or (lambda: as_entrant(make(), env).agent))


def _is_agent_object(candidate: Any) -> bool:
    return hasattr(candidate, "predict") or is_instance(candidate, "torch.nn", "Module")


def _error_as_policy(function: Any, env: VectorEnv) -> Exception | None:
    """None if a copy of `function` answers a first observation in any way; else its first error."""
    task, footprint = task_of(env), Footprint(function)
    blueprint = footprint.blueprint(function)
    before = Bookmark(global_generators() + footprint.generators)
    trial = vector_env(task, env.num_envs)
    observations = trial.reset(seed=0)[0]
    masks = trial.action_masks() if task.assigns else None
    contract = Contract(function, Entry(function), action_space(task).shape or (), True)
    errors: list[Exception] = []
    for way in (Way(form, tensors) for tensors in (False, True) for form in Form):
        rows = slice(None) if way.form is Form.BATCH else slice(1)
        given = observations[rows].copy(), None if masks is None else masks[rows]
        try:
            Players([blueprint.build()], contract, way).act(*given, np.ones(len(given[0]), bool))
        except UndeclaredError:  # it is a policy, and `evaluate` will say what to declare
            return None
        except Exception as error:
            errors.append(error)
        else:
            return None
        finally:
            before.rewind()
    return errors[0]


def _believed_env(env: EnvLike) -> VectorEnv:
    return vector_env(believed_task(task_of(env)), getattr(env, "num_envs", 1))


def _wrapped(entry: Entry, env: Any) -> Any:
    if entry.wrappers is None:
        return env
    kind = Driver(env).kind
    if kind == entry.wraps:
        return entry.wrappers(env)
    if already := Driver(env).wrappers:
        raise InputError(
            f"the entry wraps a {entry.wraps!r} env, and this is a {kind!r} one under "
            f"{', '.join(already)}; give an env with no wrappers, or one of the entry's kind"
        )
    task, replicas, wrappers = task_of(env), getattr(env, "num_envs", 1), entry.wrappers
    if entry.wraps == "single":
        return SyncVectorEnv([lambda: wrappers(_single_env(task))] * replicas)
    if entry.wraps == "vector":
        return wrappers(vector_env(task, replicas))
    from ads_gym.envs.sb3 import AdVecEnv

    return wrappers(AdVecEnv(vector_env(task, replicas)))


def _single_env(task: Task) -> gym.Env:
    settings: dict[str, Any] = arguments_of(task) | {"scenario": task.scenario}
    return gym.make(task.model.env_id, disable_env_checker=True, **settings)
