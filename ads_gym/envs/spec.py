"""Env specs that can be written as JSON, as Minari does to make the env again."""

import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from gymnasium.envs.registration import EnvSpec

from ads_gym.scenario import Scenario


class PortableSpec(EnvSpec):
    """Keeps its arguments as they were given, and spells them out only when asked for JSON."""

    def to_json(self) -> str:
        kwargs = {name: _plain(value) for name, value in self.kwargs.items()}
        return EnvSpec.to_json(replace(self, kwargs=kwargs))


def portable(spec: EnvSpec, episode_steps: int) -> EnvSpec:
    """`spec` with its time limit set, as a `PortableSpec` unless its arguments are plain JSON."""
    is_plain = all(isinstance(value, str | int | float | None) for value in spec.kwargs.values())
    arguments = {each.name: getattr(spec, each.name) for each in fields(spec) if each.init}
    arguments["max_episode_steps"] = episode_steps
    return (EnvSpec if is_plain else PortableSpec)(**arguments)


def _plain(value: Any) -> Any:
    if isinstance(value, Scenario):
        from ads_gym.scenario.saving import scenario_content

        return scenario_content(value)
    if isinstance(value, os.PathLike):
        return str(Path(value).expanduser().resolve())
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "value", value)
