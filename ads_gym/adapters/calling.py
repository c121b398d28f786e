"""Calling an agent: which arguments it receives, and how its return value is interpreted."""

import inspect
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ads_gym._checks import brief
from ads_gym.adapters.entry import Entry, UndeclaredError
from ads_gym.errors import InputError
from ads_gym.scoring.arrays import each_array, is_instance, rows_of, to_numpy, to_tensor

_OFFERED = ("episode_start", "deterministic", "action_masks")
"""Given to an agent that names them. With `state`, they are Stable-Baselines3's arguments."""
_REJECTS_ALL_KEYWORDS = re.compile("no keyword arguments|number of positional arguments")
_MEMORY_WORDS = {"state", "states", "hidden", "memory", "carry", "h", "hx", "hc"}


class Batching(Enum):
    """How the replicas' observations are handed over."""

    BATCH = "on a batch of all replicas"
    PLAIN = "on one observation at a time"
    BATCH_OF_ONE = "on a batch of one observation at a time"


class InputFormat(NamedTuple):
    """A form in which an agent may expect its observations."""

    batching: Batching
    tensors: bool
    """Whether observations are torch tensors, and not NumPy arrays."""


class CallSignature:
    """How one agent, and every copy of it, is called."""

    def __init__(
        self, agent: Any, entry: Entry, action_shape: tuple[int, ...], deterministic: bool
    ) -> None:
        self._method, self._memory = entry.method, entry.memory
        self.action_shape, self.deterministic = action_shape, deterministic
        function = self.acting_function(agent)
        holder: Any = getattr(function, "__self__", function)
        self.is_module = is_instance(holder, "torch.nn", "Module")
        self.weights = next(holder.parameters(), None) if self.is_module else None
        """One of a module's parameters, whose type and device its input must have."""
        self._predicts = self._method is None and hasattr(agent, "predict")
        self.is_network = self.is_module and not self._predicts
        """Whether it is a torch module that is called, and so expects a batch of tensors."""

        self._open, takes_any = _open_parameters(getattr(function, "forward", function))
        self.takes = {name for name in _OFFERED if name in self._open}
        self.memory_parameter = self._find_memory_parameter(takes_any)
        self._starts_as_none = self.memory_parameter is not None and (
            self._open.get(self.memory_parameter, inspect.Parameter.empty)
            is inspect.Parameter.empty
        )
        self._guessed: set[str] = set()
        """The arguments that it is given only because it takes `**kwargs`."""
        if takes_any:
            bound = function.keywords if isinstance(function, partial) else {}
            self._guessed = {"episode_start", "deterministic"} - {*bound, *self.takes}
            self.takes |= self._guessed
            if self.memory_parameter not in (None, self._memory, *self._open):
                self._guessed.add("state")
        self.ignored_second_half = self._has_rejected_state = False

    def acting_function(self, agent: Any) -> Callable[..., Any]:
        if self._method and not callable(getattr(agent, self._method, None)):
            raise InputError(f"{brief(agent)} has no method {self._method!r}")
        function = getattr(agent, self._method or "predict", agent)
        if not callable(function) or inspect.isclass(agent):
            raise UndeclaredError(
                "agent must be a function, a torch module or an object with a predict method, got "
                f"{brief(agent)}; name the method that acts with ads_gym.Entry(agent, method=...), "
                "give a class as Entry(make=...), or load a name with agents.load_agent"
            )
        return function

    def call(
        self,
        function: Callable[..., Any],
        observation: Any,
        offered: dict[str, Any],
        memory: Any,
        rows: tuple[int, ...],
    ) -> tuple[np.ndarray, Any]:
        """The action, of shape `rows` + the action space's, and the memory for the next step."""
        arguments = {name: offered[name] for name in self.takes}
        if self.memory_parameter and (memory is not None or self._starts_as_none):
            arguments[self.memory_parameter] = memory
        answer, second_half = function(observation, **arguments), None
        if isinstance(answer, tuple) and len(answer) == 2 and not self._is_two_weights(answer):
            answer, second_half = answer
        if not isinstance(answer, np.ndarray) and is_instance(
            answer, "torch.distributions", "Distribution"
        ):
            answer = answer.mode if self.deterministic else answer.sample()
        action = _as_action(answer, rows + self.action_shape)
        if second_half is None or self.memory_parameter:
            return action, second_half
        if self._memory is None:
            self._require_safe_to_ignore(second_half)
        self.ignored_second_half = True
        return action, None

    def drop_rejected_arguments(self, error: Exception) -> bool:
        """Stop giving the guessed arguments that caused `error`, and return whether any did.

        An agent that takes `**kwargs` may only forward them, to a function that does not.
        """
        message = str(error)
        rejected = {name for name in self._guessed if f"'{name}'" in message}
        if "argument" not in message:
            return False
        if not rejected and _REJECTS_ALL_KEYWORDS.search(message):
            rejected = self._guessed
        if "state" in rejected:
            self.memory_parameter, self._has_rejected_state = None, True
        self._guessed, self.takes = self._guessed - rejected, self.takes - rejected
        return bool(rejected)

    def _find_memory_parameter(self, takes_any: bool) -> str | None:
        """Return the declared parameter, or `state`, or an unset one with a name like `hidden`."""
        if isinstance(self._memory, str):
            if self._memory not in self._open and not takes_any:
                raise InputError(
                    f"memory={self._memory!r} is not one of the agent's parameters after the "
                    f"observation, which are {list(self._open)}"
                )
            return self._memory
        if "state" in self._open:
            return "state"
        if self._memory is None:
            for name, default in self._open.items():
                if _has_no_value(default) and _MEMORY_WORDS.intersection(name.split("_")):
                    return name
        return "state" if takes_any and not self.is_network else None

    def _is_two_weights(self, pair: tuple) -> bool:
        is_number = [np.isscalar(half) or getattr(half, "ndim", None) == 0 for half in pair]
        return self.action_shape == (2,) and all(is_number)

    def _require_safe_to_ignore(self, second_half: Any) -> None:
        """Refuse a pair whose second item could be a state or a part of the action."""
        if self._has_rejected_state:
            raise UndeclaredError(
                "the agent returns a pair, and takes no `state`; name the parameter that takes "
                'its second half back with ads_gym.Entry(agent, memory="name"), or return the '
                "action alone, or declare memory=False"
            )
        for name, default in self._open.items():
            could_take_it = _has_no_value(default) or _MEMORY_WORDS.intersection(name.split("_"))
            if could_take_it and name not in _OFFERED:
                raise UndeclaredError(
                    f"the agent returns a pair; if {name!r} takes its second half back, name that "
                    f"parameter `state` or declare ads_gym.Entry(agent, memory={name!r}), and "
                    "otherwise return the action alone or declare memory=False"
                )
        if not self._predicts and tuple(getattr(second_half, "shape", ()))[-1:] == (
            self.action_shape[-1:] or None
        ):
            raise UndeclaredError(
                "the agent returns two arrays shaped like an action, such as a mean and a log "
                "deviation, and takes no state; return the action alone, name a method that does "
                "with ads_gym.Entry(agent, method=...), or declare memory=False to act on the first"
            )


class AgentGroup:
    """The agents that play one episode in each replica: one for a batch, or one for each."""

    def __init__(
        self, agents: Sequence[Any], signature: CallSignature, input_format: InputFormat
    ) -> None:
        self.agents, self._signature, self._input_format = agents, signature, input_format
        self._functions = [signature.acting_function(agent) for agent in agents]
        self.memories: list[Any] = [None] * len(agents)
        self._convert = (
            partial(to_tensor, like=signature.weights) if input_format.tensors else to_numpy
        )

    def act(self, observations: Any, masks: np.ndarray | None, starts: np.ndarray) -> np.ndarray:
        """One action for each replica. `starts` marks those whose episode has just begun."""
        given, batching = each_array(self._convert, observations), self._input_format.batching
        if batching is Batching.BATCH:
            return self._call(0, given, masks, starts, (len(starts),))
        actions = []
        for row in range(len(starts)):
            own = slice(row, row + 1)
            place, shape = (row, ()) if batching is Batching.PLAIN else (own, (1,))
            seen, own_masks = rows_of(given, place), rows_of(masks, place)
            actions.append(self._call(row, seen, own_masks, starts[own], shape))
        return np.array(actions).reshape(len(starts), *self._signature.action_shape)

    def _call(
        self, index: int, observation: Any, masks: Any, starts: np.ndarray, rows: tuple[int, ...]
    ) -> np.ndarray:
        signature = self._signature
        offered = dict(zip(_OFFERED, (starts, signature.deterministic, masks), strict=True))
        action, self.memories[index] = signature.call(
            self._functions[index], observation, offered, self.memories[index], rows
        )
        return action


def _open_parameters(function: Callable[..., Any]) -> tuple[dict[str, Any], bool]:
    """The defaults of the parameters after the observation, and whether it takes `**kwargs`.

    A parameter that `partial` has bound is the owner's choice, and is left out.
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # compiled code
        return {}, False
    bound = function.keywords if isinstance(function, partial) else {}
    defaults = {
        each.name: each.default
        for each in parameters[1:]
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) and each.name not in bound
    }
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters)
    return defaults, takes_any and parameters[0].name != "state"


def _has_no_value(default: Any) -> bool:
    return default is None or default is inspect.Parameter.empty


def _as_action(answer: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A copy, since the agent may go on to write to its own array."""
    with suppress(TypeError, ValueError):
        action = to_numpy(answer)
        fits = action.shape == shape or _squeezed(action.shape) == _squeezed(shape)
        if fits and action.dtype.kind in "biuf":
            return action.reshape(shape).copy()
    got = f"shape {tuple(answer.shape)}" if hasattr(answer, "shape") else brief(answer)
    raise InputError(
        f"the agent must answer with an action of shape {shape}, or (action, state); got {got}"
    )


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]
