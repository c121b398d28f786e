"""What a learner is, and the list of them. Flags, help texts and sweeps follow from that list."""

from collections.abc import Mapping
from dataclasses import fields
from importlib import import_module
from typing import Any, ClassVar, NamedTuple, Protocol

from ads_gym._checks import one_of
from ads_gym._settings import checked
from ads_gym.agents.base import Agent
from ads_gym.agents.learned.storage import Arrays
from ads_gym.errors import require_extra
from ads_gym.learning.run_folder import Plan, Progress
from ads_gym.sim.task import Task

Metrics = dict[str, float]


class Learner(Protocol):
    validations: ClassVar[int]
    """About how many a run has."""
    leeway: ClassVar[float]
    """By how many standard errors a later checkpoint may trail the best, and still be kept."""
    Hyperparameters: ClassVar[Any]
    """A dataclass of `setting` fields."""

    @classmethod
    def defaults(cls, tasks: list[Task]) -> tuple[int, str]:
        """A run's steps and starting rule. Markets that it cannot train on are refused."""

    @classmethod
    def validation_episodes(cls, task: Task) -> int:
        """How many a validation can afford, if `task` is the run's only one."""

    def __init__(self, plan: Plan, progress: Progress, chosen: Any) -> None:
        """Ready to carry out `plan`, from the `progress` made before a resume."""

    def learn(self, progress: float, metrics: Metrics) -> int:
        """Train for one round, `progress` of the way through the run; return its steps."""

    def parameters(self) -> Arrays:
        """The policy as it stands. Later rounds leave these arrays alone."""

    def agent(self, parameters: Arrays, market: int) -> Agent:
        """The policy of `parameters`, for one of the plan's markets."""

    def untrained(self) -> Agent | None:
        """The policy before any learning; None if that is just tuned max-weight."""

    def saved(self, parameters: Arrays) -> Arrays:
        """What a saved agent holds: `parameters`, and any more that it needs to act."""

    def state(self) -> Arrays:
        """All that `restore` needs to go on."""

    def restore(self, state: Arrays) -> None: ...


class Entry(NamedTuple):
    module: str
    name: str
    summary: str
    needs_torch: bool


LEARNERS = {
    "ppo": Entry("networks.gradient", "PPOLearner", "proximal policy optimisation", True),
    "sac": Entry("networks.gradient", "SACLearner", "soft actor-critic", True),
    "cem": Entry(
        "networks.cross_entropy", "CrossEntropyLearner", "the cross-entropy method", False
    ),
    "td": Entry(
        "td.learner",
        "TemporalDifferenceLearner",
        "temporal-difference learning of the prices, in seconds",
        False,
    ),
}


def learner_named(algo: str) -> type[Learner]:
    entry = LEARNERS[one_of("algo", algo, LEARNERS)]
    if entry.needs_torch:
        require_extra(f"training with {algo}", "train", "torch", "stable_baselines3")
    return getattr(import_module(f"ads_gym.learning.{entry.module}"), entry.name)


def hyperparameters_of(algo: str, given: Mapping[str, Any]) -> Any:
    """The learner's dataclass, with the `given` values checked and filled in."""
    kind = learner_named(algo).Hyperparameters
    known = {each.name: each for each in fields(kind)}
    named = {one_of(f"a hyperparameter of {algo}", name, known): v for name, v in given.items()}
    return kind(**{name: checked(known[name], value) for name, value in named.items()})
