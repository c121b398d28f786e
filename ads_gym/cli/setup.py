"""The env and the agents that the `evaluate` and `check` commands build from their flags."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from ads_gym._checks import whole_number
from ads_gym.adapters.loading import AgentSource
from ads_gym.adapters.preparing import describe_with_location
from ads_gym.agents.base import Agent, RandomisedAgent
from ads_gym.agents.held_out import HeldOut, training_task
from ads_gym.agents.loading import (
    MODEL_NAME,
    baseline_named,
    is_foreign,
    require_known,
    settings_of,
)
from ads_gym.benchmark.options import (
    market_of,
    problem_id_of,
    task_for,
    training_conditions,
    warmup_for,
)
from ads_gym.cli import flags
from ads_gym.cli.output import print_json, progress_bar, say
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError, no_effect
from ads_gym.scenario import Scenario
from ads_gym.scoring.defaults import affordable_episodes, repeats_itself
from ads_gym.scoring.policy import seeded_copy
from ads_gym.scoring.tuning import build_tuned

_MOST_REPLICAS = 1024
_EPISODES_IF_ALL_ARE_ALIKE = 4


class EvaluationSetup:
    """The env and the agents that the flags describe. Its arguments are those flags."""

    def __init__(
        self,
        env_flags: dict[str, Any],
        scenario: flags.ScenarioFlag = None,
        agent: flags.AgentsFlag = None,
        normaliser: flags.NormaliserFlag = None,
        sample: flags.SampleFlag = False,
        epsilon: flags.EpsilonFlag = None,
        changes: flags.SettingsFlag = None,
        episodes: flags.EpisodesFlag = None,
        warmup: flags.WarmupFlag = None,
        seed: flags.SeedFlag = 0,
    ) -> None:
        names = list(dict.fromkeys(agent or ["max-weight"]))
        settings = flags.agent_settings(changes, epsilon)
        ours, self._users_agents = split_agents(names, normaliser, sample)
        require_known(ours if agent else ())
        self._settings = _settings_by_agent(settings, names, ours)

        # A trained agent meets the env that it was trained in, unless a flag says otherwise.
        trained_in = training_conditions(ours)
        players = [*ours, *(source.candidate for source in self._users_agents.values())]
        self.task = task_for(scenario, env_flags, players, settings.get("epsilon"), trained_in)
        episode_count = affordable_episodes(self.task) if episodes is None else episodes
        if episodes is None and repeats_itself(self.task) and not any(map(_may_draw, names)):
            episode_count = _EPISODES_IF_ALL_ARE_ALIKE
        episode_count = whole_number("episodes", episode_count)
        self.env = vector_env(self.task, min(episode_count, _MOST_REPLICAS))

        problem = problem_id_of(scenario, env_flags.get("env"))
        self.effort: dict[str, Any] = {
            "episodes": episode_count,
            "warmup": warmup_for(problem, self.task) if warmup is None else warmup,
            "seed": seed,
        }
        """The arguments for `evaluate`, with the defaults filled in."""
        self.given_effort: dict[str, Any] = {"episodes": episodes, "warmup": warmup, "seed": seed}
        """The same as the user gave them, for `check`, which may not need to simulate."""

    def agents(self, tune_on: str | None = None) -> Iterator[tuple[str, Any, dict[str, Any]]]:
        """Yield each agent's name, the agent, and its settings, given or tuned.

        With `tune_on`, our agents are built and tuned on that market, and not on the scored one.
        """
        agent: Any
        training = None if tune_on is None else market_of(tune_on)
        if training == self.task.scenario:
            raise InputError(f"--tune-on {tune_on} is the market being scored; give another part")
        if training and self._users_agents:
            no_effect(f"for {', '.join(self._users_agents)}, --tune-on", "it is not our agent")
        for name, given in self._settings.items():
            with progress_bar(f"Preparing {name}", in_pipes=True), own_code(name):
                if name in self._users_agents:
                    agent, settings = self._users_agents[name].prepare(self.env), given
                elif training:
                    agent, settings = self._built_on(training, name, given)
                else:
                    agent, settings = build_tuned(name, self.task, given, self.effort["warmup"])
            yield name, agent, settings

    def rules_that_know_the_log(self) -> list[str]:
        """Return the baselines that plan from the market's traffic, if that is a replayed log."""
        kinds = {name: baseline_named(name) for name in self._settings}
        is_replay = self.task.traffic == "replay"
        return [name for name, kind in kinds.items() if is_replay and kind and kind.knows_rates]

    def _built_on(
        self, market: Scenario, name: str, given: dict[str, Any]
    ) -> tuple[Agent, dict[str, Any]]:
        """Return one of our agents as it is built and tuned on `market`, and its settings."""
        if training_conditions([name]).get("scenario") == market:
            given = {"transfer": True} | given  # since the budgets may differ from its own
        task = training_task(self.task, market)
        agent, settings = build_tuned(name, task, given, self.given_effort["warmup"])
        return HeldOut(self.task, seeded_copy(agent, self.effort["seed"])), settings

    def print_json(self, results: list[dict[str, Any]]) -> None:
        """Print all agents' results, with the first agent's repeated at the top level."""
        print_json({"scenario": self.task.scenario.name, **results[0], "agents": results})


def _may_draw(name: str) -> bool:
    """Whether an agent may choose its actions at random."""
    kind = baseline_named(name)
    return is_foreign(name) or (kind is not None and issubclass(kind, RandomisedAgent))


def _settings_by_agent(
    settings: dict[str, Any], names: list[str], ours: list[str]
) -> dict[str, dict[str, Any]]:
    """Give each setting to those of our agents that have it. One that none has is refused."""
    by_agent: dict[str, dict[str, Any]] = {name: {} for name in names}
    if "seed" in settings:
        no_effect("--set seed", "an agent's draws follow --seed")
    for setting, value in settings.items():
        takers = [name for name in ours if setting in settings_of(name)]
        if not takers:
            raise InputError(f"{setting} is not a setting of {' or '.join(names)}")
        for name in takers:
            by_agent[name][setting] = value
    return by_agent


def split_agents(
    names: list[str], normaliser: Path | None, sample: bool, has_other_policies: bool = False
) -> tuple[list[str], dict[str, AgentSource]]:
    """Return the names of our agents and of runs; and the user's own agents, loaded, by name."""
    ours = [name for name in names if not is_foreign(name)]
    users = [name for name in names if name not in ours]
    if normaliser and sum(bool(MODEL_NAME.fullmatch(name)) for name in names) != 1:
        raise InputError("--normaliser goes with exactly one --agent MODEL.zip")
    if sample and not (users or has_other_policies):
        no_effect("--sample", "our agents have only one way to act")
    with redirect_stdout(sys.stderr):  # what their code prints is no part of the result
        sources = {name: AgentSource(name, normaliser, sample) for name in users}
        for source in sources.values():
            _ = source.candidate  # so that a wrong name is refused before any work
    return ours, sources


@contextmanager
def own_code(name: str) -> Iterator[None]:
    """Report an error in the user's agent as bad input, since exit status 1 means a violation."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except Exception as error:
        if isinstance(error, InputError) or not is_foreign(name):
            raise
        raise InputError(f"agent {name!r} raised {describe_with_location(error)}") from None


def say_how_called(name: str, calling: str) -> None:
    """Tell the user how their own agent was called."""
    if calling and is_foreign(name):
        say(f"{name}: {calling}")
