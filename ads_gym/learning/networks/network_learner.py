"""What the learners of a network share: each corrects a starting rule, in one market or many."""

from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import ClassVar

from ads_gym.agents.learned.features import Profile, build_profile
from ads_gym.agents.learned.network import Layers, LearnedAgent
from ads_gym.agents.learned.storage import Arrays, pack_layers, unpack_layers
from ads_gym.envs.arguments import UNDERDRAFT_EPSILON
from ads_gym.learning.model_constants import learner_constants
from ads_gym.learning.run_folder import Plan, Progress
from ads_gym.sim.task import Task
from ads_gym.theory.offline.program import require_solvable

Markets = list[tuple[Task, Profile]]
_USUAL_CLIENTS = 10
_DECISIONS = 2_000_000  # network evaluations for each validation: about half a second


class NetworkLearner(ABC):
    default_steps: ClassVar[int]
    """For a market of the usual size. A step of a larger one is as many more decisions."""
    validations = 20
    leeway = 0.0

    @classmethod
    def defaults(cls, tasks: list[Task]) -> tuple[int, str]:
        for task in tasks:
            require_solvable(task.scenario)
        clients = max(_USUAL_CLIENTS, *(task.scenario.num_clients for task in tasks))
        start = (
            learner_constants(tasks[0].model).network_start if len(tasks) == 1 else "place-holder"
        )
        return cls.default_steps * _USUAL_CLIENTS // clients, start

    @classmethod
    def validation_episodes(cls, task: Task) -> int:
        return _DECISIONS // (task.episode_steps * max(task.scenario.num_clients, 2))

    def __init__(self, plan: Plan, progress: Progress) -> None:
        epsilon = None
        if plan.start == "max-weight":
            epsilon = progress.epsilons[0] or UNDERDRAFT_EPSILON
        self.markets = [(task, build_profile(task, task.penalty, epsilon)) for task in plan.tasks]

    @abstractmethod
    def layers(self) -> Layers:
        """The network as it stands."""

    def parameters(self) -> Arrays:
        return pack_layers(self.layers())

    def agent(self, parameters: Arrays, market: int) -> LearnedAgent:
        return LearnedAgent(*self.markets[market], unpack_layers(parameters))

    def untrained(self) -> LearnedAgent:
        weights, biases = self.layers()[0]
        return LearnedAgent(*self.markets[0], [(weights * 0, biases * 0)])

    def saved(self, parameters: Arrays) -> Arrays:
        """A network for any market leaves the profile to be built where it is loaded."""
        return parameters | (asdict(self.markets[0][1]) if len(self.markets) == 1 else {})
