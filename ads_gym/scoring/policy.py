"""`Policy`: the only form in which scoring takes an agent."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ads_gym.agents.base import Agent, RandomisedAgent
from ads_gym.errors import InputError
from ads_gym.scoring.arrays import to_numpy
from ads_gym.scoring.statistics import spread_seed
from ads_gym.sim.task import Task


class Policy(ABC):
    """An agent as the rollout loop calls it: on a batch, with a row for each replica of the env.

    For each batch of episodes the loop calls `reset` once, `act` at every step, and then `finish`.
    """

    agent: Any
    """The object that chooses the actions."""
    takes_masks = False
    """Whether `act` is to be given the env's action masks."""
    is_verified = True
    """False if the score might differ from that of the same agent in its owner's own loop."""

    @abstractmethod
    def reset(self, observations: Any, seed: int) -> None:
        """Forget earlier episodes. `seed` is the evaluation's, and is the same for every batch."""

    @abstractmethod
    def act(
        self, observations: Any, masks: np.ndarray | None, starts: np.ndarray, running: np.ndarray
    ) -> np.ndarray:
        """Return the actions.

        `starts` marks the replicas whose episode has just begun, and `running` those that are
        still in the episode that is being scored.
        """

    def finish(self) -> None:  # noqa: B027 (most policies have nothing to do here)
        """Note that the batch of episodes has ended."""

    @abstractmethod
    def description(self) -> str:
        """Return one sentence that says how the agent was called."""


class AgentPolicy(Policy):
    """One of this package's agents, which take batches and keep any memory in `state`."""

    def __init__(self, agent: Agent) -> None:
        self.agent, self._is_seeded = agent, False

    def reset(self, observations: Any, seed: int) -> None:
        if not self._is_seeded:
            self.agent, self._is_seeded = seeded_copy(self.agent, seed), True
        self._state = None

    def act(
        self, observations: Any, masks: np.ndarray | None, starts: np.ndarray, running: np.ndarray
    ) -> np.ndarray:
        actions, self._state = self.agent.predict(to_numpy(observations), self._state, starts)
        return actions

    def description(self) -> str:
        return "Called as a built-in agent."


class StationaryPolicy(NamedTuple):
    """An agent as a function of the observation alone, which is what an exact chain needs."""

    agent: Any
    act: Callable[[np.ndarray, np.ndarray | None], np.ndarray]
    """From a batch of observations and their masks to a batch of actions."""
    takes_masks: bool = False

    @classmethod
    def of(cls, agent: Agent) -> "StationaryPolicy":
        """Return one of this package's agents in this form."""
        return cls(agent, lambda observations, masks: agent.predict(observations)[0])


def seeded_copy(agent: Any, seed: int) -> Any:
    """Return a `RandomisedAgent` seeded for one evaluation, and any other agent as it is."""
    if isinstance(agent, RandomisedAgent):
        agent = copy.copy(agent)  # other threads may be using the original
        agent.reseed(spread_seed(seed, "agent"))
    return agent


def require_fit(agent: Any, task: Task) -> None:
    """Refuse one of our agents that would misread this env's observations."""
    names = "model", "action_mode", "bid_actions", "scale", "price_scale", "blocks"
    if isinstance(agent, Agent) and any(getattr(agent.task, n) != getattr(task, n) for n in names):
        raise InputError(
            f"this {type(agent).__name__} was built for an env with other observations or "
            "actions; build it from the env that it is to run in"
        )
