"""Env specs that report the episode's length, and that can be written as JSON, as Minari does."""

import os
import sys
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from gymnasium.envs.registration import EnvSpec

from ads_gym.scenario import Scenario

# The modules that copy a spec, or make an env from one.
_SPEC_CONSUMERS = (EnvSpec.__module__, "dataclasses")


class PortableSpec(EnvSpec):
    """A spec that keeps its arguments as they were given, and converts them only for JSON."""

    episode_steps: int | None = None
    _time_limit: int | None = None

    @property
    def max_episode_steps(self) -> int | None:
        """The time limit that was asked for, or else the length of the env's own episodes.

        Gymnasium has one field for both. If `gym.make` saw the env's own length here, it would
        impose it as a limit, and `gym.make(spec, cycles=more)` would silently keep the old length.
        """
        if sys._getframe(1).f_globals.get("__name__") in _SPEC_CONSUMERS:
            return self._time_limit
        return self._time_limit or self.episode_steps

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        self._time_limit = limit

    def __eq__(self, other: object) -> bool:
        """Compare equal to a plain `EnvSpec` too, such as the one that is read back from JSON."""
        return isinstance(other, EnvSpec) and _arguments(self) == _arguments(other)

    def to_json(self) -> str:
        kwargs = {name: _plain(value) for name, value in self.kwargs.items()}
        return EnvSpec.to_json(replace(self, kwargs=kwargs))


def portable(spec: EnvSpec, episode_steps: int) -> PortableSpec:
    """Return a copy of `spec` for an env whose episodes have `episode_steps` steps."""
    copy = PortableSpec(**_arguments(spec))
    copy.episode_steps = episode_steps
    return copy


def _arguments(spec: EnvSpec) -> dict[str, Any]:
    arguments = {each.name: getattr(spec, each.name) for each in fields(spec) if each.init}
    return arguments | {"max_episode_steps": getattr(spec, "_time_limit", spec.max_episode_steps)}


def _plain(value: Any) -> Any:
    if isinstance(value, Scenario):
        from ads_gym.scenario.saving import scenario_content

        return scenario_content(value)
    if isinstance(value, os.PathLike):
        return str(Path(value).expanduser().resolve())
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "value", value)
