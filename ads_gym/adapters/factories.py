"""Where a fresh agent for each episode comes from."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ads_gym.adapters.copying import ReachableState
from ads_gym.adapters.entry import UndeclaredError
from ads_gym.adapters.rng_state import RNGState


class AgentFactory:
    """Gives the agent itself every time, which is right for one with no memory of its own."""

    description = ""

    def __init__(self, agent: Any) -> None:
        self.agent = agent

    def for_episodes(self, count: int) -> list[Any]:
        """Agents for `count` episodes that are played side by side."""
        return [self.agent] * count

    def for_audit(self) -> Any:
        """One more agent, in the state in which the first of those began."""
        return self.agent

    def require_independent_draws(self) -> None:
        """Refuse if the episodes so far have repeated each other's random numbers."""

    def forget_episodes(self) -> None:
        """The episodes so far are to be played again."""


class CopyingFactory(AgentFactory):
    """Gives copies of the agent as it was handed over, and leaves the original unchanged."""

    def __init__(self, agent: Any, reachable: ReachableState) -> None:
        super().__init__(agent)
        self._snapshot = reachable.snapshot(agent)
        self.reuses_agent = False
        """Set for a function whose closure only keeps records, which its owner may want to read."""
        self.description = "a fresh copy for"

    def for_episodes(self, count: int) -> list[Any]:
        if self.reuses_agent:
            return [self.agent] * count
        return [self._snapshot.build() for _ in range(count)]

    def for_audit(self) -> Any:
        return self._snapshot.build()


class ResettingFactory(AgentFactory):
    """The agent after its own `reset()`. Episodes side by side each get a copy of it then."""

    description = "reset() before"

    def __init__(self, agent: Any, reachable: ReachableState) -> None:
        super().__init__(agent)
        self._reachable = reachable

    def for_episodes(self, count: int) -> list[Any]:
        self._before_reset = self._reachable.snapshot(self.agent)
        if count == 1:
            return [_after_reset(self.agent)]
        return [self._reachable.snapshot(_after_reset(self.agent)).build() for _ in range(count)]

    def for_audit(self) -> Any:
        return _after_reset(self._before_reset.build())


class RemakingFactory(AgentFactory):
    """A new agent from `make`, every time. `first` is one that is made and has not played."""

    description = "made anew for"

    def __init__(self, first: Any, make: Callable[[], Any]) -> None:
        super().__init__(first)
        self._make, self._unused = make, [first]
        self._first_two: list[dict[int, RNGState]] = []

    def for_episodes(self, count: int) -> list[Any]:
        agents = [self.for_audit() for _ in range(count)]
        for agent in agents[: 2 - len(self._first_two)]:
            generators = ReachableState(agent).generators
            self._first_two.append({id(each): RNGState([each]) for each in generators})
        return agents

    def for_audit(self) -> Any:
        return _after_reset(self._unused.pop() if self._unused else self._make())

    def forget_episodes(self) -> None:
        self._first_two = []

    def require_independent_draws(self) -> None:
        if len(self._first_two) < 2:
            return
        first, second = self._first_two
        used = [
            {state for key in own.keys() - other.keys() for state in own[key].advanced()}
            for own, other in ((first, second), (second, first))
        ]
        if used[0] & used[1]:
            raise UndeclaredError(
                "each fresh agent is made with the same seed, so every episode would repeat the "
                "same random draws and the errors would be too small; let the agents share one "
                "generator, or seed each differently"
            )


def can_reset(agent: Any) -> bool:
    """Whether it has a `reset` method that takes no arguments."""
    with suppress(AttributeError, TypeError, ValueError):
        inspect.signature(agent.reset).bind()
        return True
    return False


def _after_reset(agent: Any) -> Any:
    if can_reset(agent):
        agent.reset()
    return agent
