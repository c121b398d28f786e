"""Where a fresh agent for each episode comes from."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ads_gym.evaluation.outside.copying import Footprint
from ads_gym.evaluation.outside.entry import UndeclaredError
from ads_gym.evaluation.outside.generators import Bookmark


class Supply:
    """The agent itself, every time: right for one with no memory of its own."""

    description = ""

    def __init__(self, agent: Any) -> None:
        self.agent = agent

    def for_play(self, count: int) -> list[Any]:
        """Agents for `count` episodes that are played side by side."""
        return [self.agent] * count

    def for_audit(self) -> Any:
        """One more agent, as the first of those began."""
        return self.agent

    def require_independent_draws(self) -> None:
        """Refuse if the episodes so far have repeated each other's random numbers."""

    def forget_play(self) -> None:
        """The episodes so far are to be played again."""


class Copies(Supply):
    """Copies of the agent as it was handed over, which stays as it was."""

    def __init__(self, agent: Any, footprint: Footprint) -> None:
        super().__init__(agent)
        self._blueprint = footprint.blueprint(agent)
        self.lends_original = False
        """Set for a function whose closure only keeps records, which its owner may want to read."""
        self.description = "a fresh copy for each episode"

    def for_play(self, count: int) -> list[Any]:
        if self.lends_original:
            return [self.agent] * count
        return [self._blueprint.build() for _ in range(count)]

    def for_audit(self) -> Any:
        return self._blueprint.build()


class Resets(Supply):
    """The agent after its own `reset()`. Episodes side by side each get a copy of it then."""

    description = "reset() before each episode"

    def __init__(self, agent: Any, footprint: Footprint) -> None:
        super().__init__(agent)
        self._footprint = footprint

    def for_play(self, count: int) -> list[Any]:
        self._before_reset = self._footprint.blueprint(self.agent)
        if count == 1:
            return [_after_reset(self.agent)]
        return [self._footprint.blueprint(_after_reset(self.agent)).build() for _ in range(count)]

    def for_audit(self) -> Any:
        return _after_reset(self._before_reset.build())


class Remakes(Supply):
    """A new agent from `make`, every time. `first` is one that is made and has not played."""

    description = "made anew for each episode"

    def __init__(self, first: Any, make: Callable[[], Any]) -> None:
        super().__init__(first)
        self._make, self._unused = make, [first]
        self._first_two: list[dict[int, Bookmark]] = []

    def for_play(self, count: int) -> list[Any]:
        agents = [self.for_audit() for _ in range(count)]
        for agent in agents[: 2 - len(self._first_two)]:
            generators = Footprint(agent).generators
            self._first_two.append({id(each): Bookmark([each]) for each in generators})
        return agents

    def for_audit(self) -> Any:
        return _after_reset(self._unused.pop() if self._unused else self._make())

    def forget_play(self) -> None:
        self._first_two = []

    def require_independent_draws(self) -> None:
        if len(self._first_two) < 2:
            return
        first, second = self._first_two
        used = [
            {state for key in own.keys() - other.keys() for state in own[key].passed()}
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
