"""Asking any agent for its actions, in whatever form it takes observations and gives answers."""

import copy
import inspect
import random
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import product
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ads_gym._checks import brief
from ads_gym.agents.base import Agent
from ads_gym.errors import InputError
from ads_gym.evaluation.outside.arrays import (
    each_array,
    is_instance,
    is_tensor,
    to_numpy,
    to_tensor,
)
from ads_gym.evaluation.outside.driver import Driver
from ads_gym.evaluation.outside.sb3 import is_sb3

_SB3_ARGUMENTS = ("state", "episode_start", "deterministic")
# A network's float32 sums differ by about this much between a batch and one of its rows.
_ROUNDING = 1e-5
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random, gym.Space
_STATE_NAMES = re.compile(r"state|hidden|memory|carry|^h[cx]?$")


class Exchange(NamedTuple):
    observations: Any
    masks: np.ndarray | None
    actions: np.ndarray


class Form(NamedTuple):
    tensors: bool
    batched: bool


def owner_of(agent: Any) -> Any:
    """The object behind `model.predict`; anything else as it is."""
    is_predict = inspect.ismethod(agent) and agent.__name__ == "predict"
    return agent.__self__ if is_predict else agent


def same_actions(left: Any, right: Any) -> bool:
    return bool(np.allclose(left, right, rtol=_ROUNDING, atol=_ROUNDING))


def fresh_copy(agent: Any, shared: Sequence[Any] = ()) -> Any:
    """A copy with a memory of its own; the agent itself if it cannot be copied.

    Weights are shared to save memory, and generators so that copies do not repeat each other.
    """
    holder = getattr(agent, "__self__", agent)
    kept = list(shared)
    for part in (holder, *getattr(holder, "__dict__", {}).values()):
        if is_instance(part, "torch.nn", "Module"):
            kept += part.parameters()
        elif isinstance(part, _GENERATORS):
            kept.append(part)
    try:
        return copy.deepcopy(agent, {id(part): part for part in kept})
    except Exception:  # such as a lock or an open file
        return agent


class Caller:
    """Takes and gives a row for each replica, and finds on its first call what the agent takes.

    An agent that cannot take a batch is asked replica by replica, each with a copy of its own.
    """

    def __init__(self, agent: Any, driver: Driver, deterministic: bool = True) -> None:
        self.agent, function = agent, getattr(agent, "predict", agent)
        if not callable(function) or inspect.isclass(agent):
            raise InputError(
                "agent must be a function, a torch module or an object with a predict method, "
                f"got {brief(agent)}; see agents.load_agent"
            )
        holder = getattr(function, "__self__", agent)
        self._module = holder if is_instance(holder, "torch.nn", "Module") else None
        self._weights = next(holder.parameters(), None) if self._module is not None else None
        self.takes, self._open = _parameters(getattr(function, "forward", function))
        self._state_name = next(filter(_STATE_NAMES.search, sorted(self.takes)), None)
        self.takes_batches = isinstance(agent, Agent) or is_sb3(agent)
        """Known to treat the rows of a batch apart."""
        self.can_explore = not isinstance(agent, Agent) or type(agent).predict is not Agent.predict
        self.can_explore &= "deterministic" in self.takes or self._module is not None
        self._forgets = _resetter(agent) is not None or "episode_start" in self.takes
        self._driver, self._deterministic = driver, deterministic
        self._shape = driver.action_space.shape or ()
        self.normaliser: Any = None
        self.form: Form | None = None
        self.begin()

    @contextmanager
    def inference(self) -> Iterator[None]:
        """No gradients and no dropout, and afterwards a module is in the mode that it was in."""
        with ExitStack() as undo:
            if self._module is not None:
                undo.enter_context(sys.modules["torch"].no_grad())
                for part in self._module.modules():
                    undo.callback(setattr, part, "training", part.training)
                    part.training = False
            yield

    def begin(self, *, apart: bool = False) -> None:
        """Start new episodes. With `apart`, the user's own object is left as it is."""
        self._apart = apart
        self._players: list[Callable[..., Any]] = []
        self._states: list[Any] = []

    def __call__(
        self, observations: Any, masks: np.ndarray | None, fresh: np.ndarray
    ) -> np.ndarray:
        if self.normaliser is not None:
            observations = self.normaliser.normalize_obs(each_array(to_numpy, observations))
        if self.form:
            return self._answer(self.form, observations, masks, fresh)
        errors = []
        for form in self._forms(is_tensor(observations)):
            try:
                actions = self._answer(form, observations, masks, fresh)
            except Exception as error:
                errors.append(error)
                self.begin(apart=True)
            else:
                self.form = form
                return actions
        raise errors[0]

    def _replay(self, exchanges: Sequence[Exchange], rows: slice = slice(None)) -> np.ndarray:
        """A fresh copy's answers to the same observations in turn, for some of the replicas."""
        self.begin(apart=True)
        answers: list[np.ndarray] = []
        for observations, masks, _ in exchanges:
            some = each_array(lambda array: array[rows], observations)
            fresh = np.full(self._driver.batch, not answers)[rows]
            answers.append(self(some, None if masks is None else masks[rows], fresh))
        return np.array(answers)

    def without_memory(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """The answers of an agent that is taken to need no memory, so one player serves all."""
        self.begin()
        count = len(observations)
        self._players, self._states = [self._player(False)] * count, [None] * count
        actions = self(observations, masks, np.ones(count, bool))
        if self._state_name and self._states[0] is not None:
            raise InputError("it keeps a state")
        return actions

    def split_if_rows_mix(self, exchanges: Sequence[Exchange]) -> bool:
        """Go over to asking replica by replica, if that changes the answers.

        A rule written for one observation, such as `obs / obs.max()`, takes a batch without an
        error and answers it wrongly.
        """
        form = self.form
        if self.takes_batches or not form or not form.batched or self._driver.batch == 1:
            return False
        with suppress(Exception):  # then it is an agent for batches alone
            together = self._replay(exchanges)
            if same_actions(together, self._replay(exchanges)):
                self.form = form._replace(batched=False)
                ends = slice(None, None, self._driver.batch - 1)
                if not same_actions(together[:, ends], self._replay(exchanges, ends)):
                    return True
        self.form = form
        return False

    def _forms(self, given_tensors: bool) -> list[Form]:
        """The forms to try, the likeliest first."""
        if self.takes_batches:
            return [Form(tensors=False, batched=not self._driver.single)]
        calls_module = self._module is not None and not hasattr(self.agent, "predict")
        tensors, batched = given_tensors or calls_module, calls_module or not self._driver.single
        containers = (tensors, not tensors) if sys.modules.get("torch") else (False,)
        return [Form(*each) for each in product(containers, (batched, not batched))]

    def _answer(
        self, form: Form, observations: Any, masks: np.ndarray | None, fresh: np.ndarray
    ) -> np.ndarray:
        given = each_array(
            (lambda array: to_tensor(array, self._weights)) if form.tensors else to_numpy,
            observations,
        )
        if not self._players:
            count = 1 if form.batched else len(fresh)
            self._players = [self._player(count > 1) for _ in range(count)]
            self._states = [None] * count
        if form.batched:
            return self._call(0, given, masks, fresh, (len(fresh),))
        answers = []
        for row in range(len(fresh)):
            own = each_array(lambda array, row=row: array[row], given)  # type: ignore[misc]
            own_masks = None if masks is None else masks[row : row + 1]
            answers.append(self._call(row, own, own_masks, fresh[row : row + 1], ()))
        return np.array(answers)

    def _player(self, one_of_many: bool) -> Callable[..., Any]:
        """An agent that can be told to forget is told so, and any other is copied."""
        agent = self.agent
        if (one_of_many or self._apart or not self._forgets) and not is_sb3(agent):
            agent = fresh_copy(agent, self._driver.layers)
        if reset := _resetter(agent):
            reset()
        return getattr(agent, "predict", agent)

    def _call(
        self, index: int, observation: Any, masks: Any, fresh: np.ndarray, rows: tuple[int, ...]
    ) -> np.ndarray:
        offered = {"episode_start": fresh, "deterministic": self._deterministic}
        arguments = {name: value for name, value in offered.items() if name in self.takes}
        if masks is not None:
            arguments["action_masks"] = masks
        if self._state_name:
            arguments[self._state_name] = self._states[index]
        answer = self._players[index](observation, **arguments)
        is_pair = isinstance(answer, tuple) and len(answer) == 2
        if is_pair and not (self._shape == (2,) and all(map(np.isscalar, answer))):
            answer, self._states[index] = answer
            if self._open and not self._state_name and self._states[index] is not None:
                raise InputError(
                    f"the agent returns a pair; if {self._open!r} takes its second half back, name "
                    "that parameter `state`, and otherwise return the action alone"
                )
        if is_instance(answer, "torch.distributions", "Distribution"):
            answer = answer.mode if self._deterministic else answer.sample()
        return self._checked(answer, rows + self._shape)

    def _checked(self, answer: Any, shape: tuple[int, ...]) -> np.ndarray:
        with suppress(TypeError, ValueError):
            actions = to_numpy(answer)
            if actions.dtype.kind in "biuf" and _squeezed(actions.shape) == _squeezed(shape):
                return actions.reshape(shape)
        got = f"shape {tuple(answer.shape)}" if hasattr(answer, "shape") else brief(answer)
        raise InputError(
            f"the agent must answer with an action of shape {shape}, or (action, state); got {got}"
        )


def _parameters(function: Callable[..., Any]) -> tuple[set[str], str | None]:
    """The names after the first that `function` takes, and one that might be its memory."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # compiled code
        return set(), None
    named = [p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    takes = {each.name for each in named}
    if any(each.kind == each.VAR_KEYWORD for each in parameters):
        takes |= set(_SB3_ARGUMENTS) - {parameters[0].name}
    unknown = (p.name for p in named if p.default is None and p.name not in _SB3_ARGUMENTS)
    return takes, next((name for name in unknown if name != "action_masks"), None)


def _resetter(agent: Any) -> Callable[[], Any] | None:
    """The agent's `reset` method, if it has one that takes no arguments."""
    with suppress(AttributeError, TypeError, ValueError):
        inspect.signature(agent.reset).bind()
        return agent.reset
    return None


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]
