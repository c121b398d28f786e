"""What the learners of a network share: each corrects a starting rule, in one market or many."""

from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import ClassVar, NamedTuple

import numpy as np

from ads_gym.agents.learned.features import Profile, build_profile
from ads_gym.agents.learned.network import Layers, LearnedAgent
from ads_gym.agents.learned.storage import Arrays, pack_layers, penalty_setting, unpack_layers
from ads_gym.envs.arguments import UNDERDRAFT_EPSILON
from ads_gym.learning.model_constants import learner_constants
from ads_gym.learning.registry import RunDefaults
from ads_gym.learning.run_folder import Plan, Progress
from ads_gym.sim.task import Task
from ads_gym.theory.offline.program import require_solvable

_USUAL_CLIENTS = 10
_FORWARD_PASSES_PER_VALIDATION = 2_000_000  # one for each client and step: about half a second


class Market(NamedTuple):
    """One of a run's tasks, with its clients' features and starting rule."""

    task: Task
    profile: Profile


class NetworkLearner(ABC):
    """`registry.Learner` says what each public method does."""

    default_steps: ClassVar[int]
    """For a market of up to the usual size. A larger one gets fewer, in proportion."""
    validations = 20
    leeway = 0.0

    @classmethod
    def defaults(cls, tasks: list[Task]) -> RunDefaults:
        for task in tasks:
            require_solvable(task.scenario)  # the features need the offline optimum
        clients = max(_USUAL_CLIENTS, *(task.scenario.num_clients for task in tasks))
        steps = cls.default_steps * _USUAL_CLIENTS // clients
        if len(tasks) > 1:  # no one ε suits them all
            return RunDefaults(steps, start="place-holder")
        return RunDefaults(steps, start=learner_constants(tasks[0].model).network_start)

    @classmethod
    def validation_episodes(cls, task: Task) -> int:
        passes_per_episode = task.episode_steps * max(task.scenario.num_clients, 2)
        return _FORWARD_PASSES_PER_VALIDATION // passes_per_episode

    def __init__(self, plan: Plan, progress: Progress) -> None:
        epsilon = None
        if plan.start == "max-weight":
            epsilon = progress.epsilons[0] or UNDERDRAFT_EPSILON * plan.tasks[0].price_scale
        self.markets = [
            Market(task, build_profile(task, penalty_setting(task), epsilon)) for task in plan.tasks
        ]

    @abstractmethod
    def layers(self) -> Layers:
        """Return the policy's network as it stands."""

    def parameters(self) -> Arrays:
        return pack_layers(self.layers())

    def agent(self, parameters: Arrays, market: int) -> LearnedAgent:
        task, profile = self.markets[market]
        return LearnedAgent(task, profile, unpack_layers(parameters))

    def untrained(self) -> LearnedAgent:
        task, profile = self.markets[0]
        weights, biases = self.layers()[0]
        no_correction = [(np.zeros_like(weights), np.zeros_like(biases))]
        return LearnedAgent(task, profile, no_correction)

    def saved(self, parameters: Arrays) -> Arrays:
        if len(self.markets) > 1:  # it is for any market, so its profile is built on loading
            return parameters
        return parameters | asdict(self.markets[0].profile)
