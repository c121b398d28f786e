"""What agents share: SB3's `predict`, and turning weights into any env's action."""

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
    """Anything that predicts, as Stable-Baselines3's models do."""

    def predict(self, observation: Any, /, *more: Any, **named: Any) -> Any:
        """The action for an `observation`, or (action, state).

        It may also take any of `state`, `episode_start`, `deterministic` and `action_masks`.
        """


class Declared(Protocol):
    """An `ads_gym.Entry`: an agent, with what its owner declares about it."""

    @property
    def agent(self) -> Any: ...


AgentLike = Predictor | Callable[..., Any] | Declared
"""A policy, a function from observations to actions, a torch module, or an `Entry`."""


class Agent(ABC):
    """A policy for the market and settings of `env`. It keeps no link to the env's state.

    Its `scenario` is the believed market: the forecast traffic, and the estimated click rates.
    """

    knows_rates: ClassVar[bool] = False
    """Whether it uses the scenario's query rates."""
    stationary: ClassVar[bool] = True
    """Whether its choice depends on the observation alone, and not on the episode so far."""
    restarts_each_cycle: ClassVar[bool] = False
    """Whether it clears its memory as each cycle begins, and needs hard budgets."""

    def __init__(self, env: EnvLike) -> None:
        self.task = believed_task(task_of(env))
        self.scenario = self.task.scenario

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        """The positive settings that are worth tuning for `task`, each with a first guess."""
        return {}

    @classmethod
    def env_needs(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """The env settings that commands choose for this agent, beside those `given`."""
        return {}

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """The action for one `observation`, or for each of a batch, and the next `state`.

        An agent with memory keeps it in `state`, and clears it for the replicas that are marked in
        `episode_start`. `deterministic` is there for SB3's sake.
        """
        actions = self.act(self._batch(observation))
        return actions if np.ndim(observation) == 2 else actions[0], state

    @abstractmethod
    def act(self, observations: np.ndarray) -> np.ndarray:
        """One action for each row of `observations`."""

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
    """An agent whose policy is a lottery, whatever `deterministic` says."""

    def __init__(self, env: EnvLike, seed: int = 0) -> None:
        super().__init__(env)
        self.reseed(seed)

    def reseed(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)

    @abstractmethod
    def choices(self, observation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The actions that one observation can lead to, and their chances."""


class OfferAgent(Agent):
    """An agent that prices the clients of `env`, and leaves the matching to maximum weight."""

    @abstractmethod
    def offers(self, observations: np.ndarray) -> np.ndarray:
        """(batch, clients): weights on revenue, bonuses on clicks, or for value minus prices."""

    def unfulfilled(self, observations: np.ndarray) -> np.ndarray:
        """(batch, short-term types): the share of each impression requirement to waive."""
        return np.zeros((len(observations), len(self.scenario.short_term)))

    def act(self, observations: np.ndarray) -> np.ndarray:
        return self.actions_for(observations, self.offers(observations))

    def actions_for(self, observations: np.ndarray, offers: np.ndarray) -> np.ndarray:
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
    """The task as every agent is shown it, with no word of its true traffic or click rates."""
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
