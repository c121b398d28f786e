"""The agents' base classes, which provide `predict` and convert offers to actions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from ads_gym._checks import brief, first_entry
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.errors import InputError
from ads_gym.scenario.derived import as_believed
from ads_gym.sim.matcher import Matcher
from ads_gym.sim.offers import to_actions, to_offers
from ads_gym.sim.task import Task


class Predictor(Protocol):
    """The protocol for any object with a `predict` method, such as a Stable-Baselines3 model."""

    def predict(self, observation: Any, /, *more: Any, **named: Any) -> Any:
        """Return the action for an observation.

        Args:
            observation: One observation, or a batch of them.
            *more: Any further positional arguments.
            **named: Any of `state`, `episode_start`, `deterministic` and `action_masks` that the
                method accepts.

        Returns:
            The action, or the pair `(action, state)`.
        """


class Declared(Protocol):
    """An `ads_gym.Entry`: an agent, with what its owner declares about it."""

    @property
    def agent(self) -> Any: ...


AgentLike = Predictor | Callable[..., Any] | Declared
"""A policy, a function from observations to actions, a torch module, or an `Entry`."""


class Agent(ABC):
    """The base class of the built-in agents. A subclass must implement `act`.

    An agent copies the environment's market and settings, and never reads the simulator's state.

    Args:
        env: The single or vector environment to act in.

    Attributes:
        scenario: The forecast market, which has the forecast traffic and any estimated click rates
            and values in place of the true ones.
        task: That market together with the environment's settings.
    """

    knows_rates: ClassVar[bool] = False
    """Whether the agent uses the market's query rates."""
    stationary: ClassVar[bool] = True
    """Whether the action depends only on the current observation, and not on earlier steps."""
    restarts_each_cycle: ClassVar[bool] = False
    """Whether the agent needs hard budgets and clears its memory at the start of each cycle."""

    def __init__(self, env: EnvLike) -> None:
        self.task = believed_task(task_of(env))
        self.scenario = self.task.scenario

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        """Return the settings to tune, each with an initial value.

        The tuner searches on a log scale, so the values must be positive. If the user gives the
        first of these settings, the agent is not tuned.

        Args:
            task: The market and the environment's settings.

        Returns:
            The initial values, by the names of the constructor's arguments.
        """
        return {}

    @classmethod
    def env_needs(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the environment arguments that the commands should use for this agent.

        Args:
            given: The arguments that the user chose, which take precedence.
        """
        return {}

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Return the action for an observation, as a Stable-Baselines3 model does.

        Args:
            observation: One observation, or a batch of them.
            state: The state from the previous call, or None at the start of an episode.
            episode_start: For an agent with memory, a mask of the replicas whose memory to clear.
            deterministic: Ignored. It is accepted for compatibility with Stable-Baselines3.

        Returns:
            The action or batch of actions, and the `state` to pass to the next call.

        Raises:
            InputError: If the observation has the wrong shape or is not finite.
        """
        actions = self.act(self._batch(observation))
        return actions if np.ndim(observation) == 2 else actions[0], state

    @abstractmethod
    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return one action for each row of the batch `observations`."""

    def _batch(self, observation: Any) -> np.ndarray:
        rows, size = np.asarray(observation), self.task.observation_size
        if rows.ndim not in (1, 2) or rows.shape[-1] != size or rows.dtype.kind not in "fiu":
            raise InputError(
                f"observation must be {size} numbers or a batch of them, got shape {rows.shape}: "
                f"{brief(observation)}"
            )
        if not np.isfinite(rows).all():
            place, value = first_entry("observation", rows, ~np.isfinite(rows))
            raise InputError(f"{place} must be finite, got {value}")
        return rows.reshape(-1, size)

    def _require_budgets(self) -> None:
        if self.task.model.owes_service:
            raise InputError(
                f"{type(self).__name__} needs budgets, so it needs AdAllocation-v0 or AdValue-v0"
            )


class RandomisedAgent(Agent):
    """An agent that samples its actions, even if `deterministic` is true."""

    def __init__(self, env: EnvLike, seed: int = 0) -> None:
        super().__init__(env)
        self.reseed(seed)

    def reseed(self, seed: int) -> None:
        """Restart the agent's random number generator from `seed`."""
        self.rng = np.random.default_rng(seed)

    @abstractmethod
    def choices(self, observation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the possible actions for one `observation`, and their probabilities."""


class OfferAgent(Agent):
    """The base class of agents that choose an offer for each client.

    A subclass implements `offers`. This class converts them to the environment's actions, so the
    agent also works with `bid_actions` and with `action_mode="assignment"`, where it plays the
    maximum-weight matching.

    Args:
        env: The single or vector environment to act in.
    """

    @abstractmethod
    def offers(self, observations: np.ndarray) -> np.ndarray:
        """Return each client's offer.

        Offers are weights in `AdAllocation-v0`, bonuses in `AdImpressions-v0`, and negated prices
        in `AdValue-v0`. `self.task.model.offers(prices)` computes them from prices in all three.

        Args:
            observations: A batch of observations.

        Returns:
            An array of shape `(batch, clients)`.
        """

    def unfulfilled(self, observations: np.ndarray) -> np.ndarray:
        """Return the fraction of each short-term type's impression requirement to waive.

        Args:
            observations: A batch of observations.

        Returns:
            An array of shape `(batch, short-term types)`, which is zero by default.
        """
        return np.zeros((len(observations), len(self.scenario.short_term)))

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the actions that apply the agent's offers for a batch of `observations`."""
        return self.actions_for(observations, self.offers(observations))

    def actions_for(self, observations: np.ndarray, offers: np.ndarray) -> np.ndarray:
        """Convert offers to the environment's actions.

        Args:
            observations: A batch of observations.
            offers: The offers for those observations, with shape `(batch, clients)`.

        Returns:
            One action for each observation.
        """
        task = self.task
        actions = to_actions(task, offers)
        if task.assigns:
            return self._assign(observations, to_offers(task, actions))
        if task.action_size > self.scenario.num_clients:
            return np.hstack([actions, self.unfulfilled(observations)], dtype=np.float32)
        return actions

    def _assign(self, observations: np.ndarray, offers: np.ndarray) -> np.ndarray:
        task = self.task
        if self.scenario.short_term:
            offers = offers * (task.members(observations) > 0)
        room = None
        if task.rule.caps_spend:
            room = np.rint(unspent_budget(task, observations) * task.units_per_money)
        return self._matcher.clients(offers, task.keywords(observations), room)

    @cached_property
    def _matcher(self) -> Matcher:
        return self.task.matcher()


def believed_task(task: Task) -> Task:
    """Return `task` with the forecast market, which is all that an agent may see."""
    market = as_believed(task.scenario)
    return task if market is task.scenario else replace(task, scenario=market)


def is_built_in(agent: Any) -> bool:
    """Whether it is of one of this package's own classes, and not of a user's subclass."""
    return type(agent).__module__.startswith(f"{__package__}.")


def opening_queues(task: Task, observations: np.ndarray) -> np.ndarray:
    """The queues as this cycle began."""
    return task.read(observations, "opening" if task.fast_queue_update else "queues")


def cycle_budget(task: Task, observations: np.ndarray) -> np.ndarray:
    """This cycle's budgets: the draw where it is observed, else the mean."""
    if "budget" in task.blocks:
        return task.read(observations, "budget")
    return task.contracts * task.members(observations)


def unspent_budget(task: Task, observations: np.ndarray) -> np.ndarray:
    budget = cycle_budget(task, observations)
    return budget - task.read(observations, "spend") if "spend" in task.blocks else budget
