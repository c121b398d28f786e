"""What `evaluate` and `check` share: one env, and the agents that are to meet it."""

from collections.abc import Iterator
from typing import Any

from ads_gym._checks import whole_number
from ads_gym.agents import Agent
from ads_gym.agents.loading import settings_of
from ads_gym.cli.output import progress_bar
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError
from ads_gym.evaluation.effort import affordable_episodes, default_warmup
from ads_gym.evaluation.options import EnvOptions, ready_agent, require_known, shared_conditions

_MOST_REPLICAS = 1024


class Contest:
    def __init__(
        self,
        scenario: str | None,
        agents: list[str] | None,
        settings: dict[str, Any],
        env_flags: dict[str, Any],
        episodes: int | None,
        warmup: int | None,
    ) -> None:
        names = list(dict.fromkeys(agents or ["max-weight"]))
        require_known(names)
        self._settings = {
            name: {key: value for key, value in settings.items() if key in settings_of(name)}
            for name in names
        }
        for setting in settings:
            if not any(setting in own for own in self._settings.values()):
                raise InputError(f"{setting} is not a setting of {' or '.join(names)}")
        # A trained agent meets the env that it was trained in, unless a flag says otherwise.
        chosen = shared_conditions(names) | env_flags
        trained_on = chosen.pop("scenario", None)
        options = EnvOptions(**chosen)
        self.task = options.task(
            options.market(scenario or trained_on), names, settings.get("epsilon")
        )
        if episodes is None:
            episodes = affordable_episodes(self.task)
        self.episodes = whole_number("episodes", episodes)
        self.warmup = default_warmup(self.task) if warmup is None else warmup
        self.env = vector_env(self.task, min(self.episodes, _MOST_REPLICAS))

    def entrants(self) -> Iterator[tuple[str, Agent, dict[str, Any]]]:
        """Each agent's name, the agent, and its settings, given or tuned."""
        for name, given in self._settings.items():
            with progress_bar(f"Preparing {name}"):
                agent, settings = ready_agent(name, self.task, given, self.warmup)
            yield name, agent, settings


def label(name: str, settings: dict[str, Any]) -> str:
    return f"{name} (ε={settings['epsilon']:g})" if "epsilon" in settings else name
