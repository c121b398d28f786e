"""What `evaluate` and `check` share: one env, and the agents that are to meet it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from ads_gym._checks import whole_number
from ads_gym.agents.loading import is_foreign, require_known, settings_of
from ads_gym.cli import flags
from ads_gym.cli.output import print_json, progress_bar, say
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError, no_effect
from ads_gym.evaluation.defaults import affordable_episodes, default_warmup
from ads_gym.evaluation.outside.entrant import located
from ads_gym.evaluation.outside.loading import Loaded, load_outside
from ads_gym.evaluation.tuning import build_tuned
from ads_gym.experiments.options import task_for, training_conditions

_MOST_REPLICAS = 1024


class EvaluationSetup:
    def __init__(
        self,
        env_flags: dict[str, Any],
        scenario: flags.ScenarioFlag = None,
        agent: flags.AgentsFlag = None,
        normaliser: flags.NormaliserFlag = None,
        epsilon: flags.EpsilonFlag = None,
        changes: flags.SettingsFlag = None,
        episodes: flags.EpisodesFlag = None,
        warmup: flags.WarmupFlag = None,
        seed: flags.SeedFlag = 0,
    ) -> None:
        names, settings = (
            list(dict.fromkeys(agent or ["max-weight"])),
            flags.agent_settings(changes, epsilon),
        )
        ours, self._foreign = split_agents(names, normaliser)
        require_known(ours if agent else ())
        self._settings = {
            name: {k: v for k, v in settings.items() if name in ours and k in settings_of(name)}
            for name in names
        }
        if "seed" in settings:
            no_effect("--set seed", "an agent's draws follow --seed")
        for setting in settings:
            if not any(setting in own for own in self._settings.values()):
                raise InputError(f"{setting} is not a setting of {' or '.join(names)}")
        # A trained agent meets the env that it was trained in, unless a flag says otherwise.
        agents = [*ours, *(loaded.candidate for loaded in self._foreign.values())]
        trained_in = training_conditions(ours)
        task = self.task = task_for(
            scenario, env_flags, agents, settings.get("epsilon"), trained_in
        )
        count = whole_number(
            "episodes", affordable_episodes(task) if episodes is None else episodes
        )
        self.env = vector_env(task, min(count, _MOST_REPLICAS))
        self.given: dict[str, Any] = {"episodes": episodes, "warmup": warmup, "seed": seed}
        self.effort: dict[str, Any] = self.given | {
            "episodes": count,
            "warmup": default_warmup(task) if warmup is None else warmup,
        }

    def entrants(self) -> Iterator[tuple[str, Any, dict[str, Any]]]:
        """Each agent's name, the agent, and its settings, given or tuned."""
        agent: Any
        for name, given in self._settings.items():
            with progress_bar(f"Preparing {name}"), own_code(name):
                if name in self._foreign:
                    agent, settings = self._foreign[name].entrant(self.env), given
                else:
                    agent, settings = build_tuned(name, self.task, given, self.effort["warmup"])
            yield name, agent, settings

    def print_json(self, results: list[dict[str, Any]]) -> None:
        """The first agent's figures also stand at the top, which is all that one agent needs."""
        print_json({"scenario": self.task.scenario.name, **results[0], "agents": results})


def split_agents(names: list[str], normaliser: Path | None) -> tuple[list[str], dict[str, Loaded]]:
    """The names of our agents and of runs; and the user's own agents, loaded."""
    ours = [name for name in names if not is_foreign(name)]
    if normaliser and sum(name.lower().endswith(".zip") for name in names) != 1:
        raise InputError("--normaliser goes with exactly one --agent MODEL.zip")
    with redirect_stdout(sys.stderr):  # what their code prints is no part of the result
        foreign = {name: load_outside(name, normaliser) for name in names if name not in ours}
    return ours, foreign


@contextmanager
def own_code(name: str) -> Iterator[None]:
    """An error in the user's agent is a mistake in the input, and exit status 1 means otherwise."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except Exception as error:
        if isinstance(error, InputError) or not is_foreign(name):
            raise
        raise InputError(f"agent {name!r} raised {located(error)}") from None


def say_how_called(name: str, calling: str) -> None:
    if calling and is_foreign(name):
        say(f"{name}: {calling}")
