"""The `Learner` protocol, and the table of learners from which flags and help texts are made."""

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
"""Figures to log, by their TensorBoard tags."""


class RunDefaults(NamedTuple):
    """What a run uses where the user does not say."""

    steps: int
    start: str
    """The name of the starting rule."""


class Learner(Protocol):
    """What the training loop needs from a learning algorithm."""

    validations: ClassVar[int]
    """About how many times a run is validated."""
    leeway: ClassVar[float]
    """By how many standard errors a later checkpoint may trail the best, and still be kept."""
    Hyperparameters: ClassVar[Any]
    """A dataclass of `setting` fields, which `train` and `--set` accept and the run saves."""

    @classmethod
    def defaults(cls, tasks: list[Task]) -> RunDefaults:
        """Return a run's defaults for `tasks`. Markets that it cannot train on are refused."""

    @classmethod
    def validation_episodes(cls, task: Task) -> int:
        """Return how many episodes a validation can afford, if `task` is the run's only one."""

    def __init__(self, plan: Plan, progress: Progress, hyperparameters: Any) -> None:
        """Get ready to carry out `plan`, from the `progress` made before a resume."""

    def learn(self, progress: float, metrics: Metrics) -> int:
        """Train for one round, add its figures to `metrics`, and return the env steps it took.

        `progress` is the share of the run that is done, from 0 to 1.
        """

    def parameters(self) -> Arrays:
        """Return the policy's arrays as they stand. Later rounds leave these arrays alone."""

    def agent(self, parameters: Arrays, market: int) -> Agent:
        """Return the policy of `parameters`, for the plan's task with the index `market`."""

    def untrained(self) -> Agent | None:
        """Return the policy before any learning, or None if that is just tuned max-weight."""

    def saved(self, parameters: Arrays) -> Arrays:
        """Return what a saved agent holds: `parameters`, and any more that it needs to act."""

    def state(self) -> Arrays:
        """Return all that a checkpoint must hold. The arrays' names are a stored format."""

    def restore(self, state: Arrays) -> None:
        """Go on from a checkpoint's `state`."""


class LearnerSpec(NamedTuple):
    """Where to find a learner's class, which is imported only when it is used."""

    module: str
    class_name: str
    summary: str
    """For the help texts."""
    needs_torch: bool


LEARNERS = {
    "ppo": LearnerSpec("networks.gradient", "PPOLearner", "proximal policy optimisation", True),
    "sac": LearnerSpec("networks.gradient", "SACLearner", "soft actor-critic", True),
    "cem": LearnerSpec(
        "networks.cross_entropy", "CrossEntropyLearner", "the cross-entropy method", False
    ),
    "td": LearnerSpec(
        "td.learner",
        "TemporalDifferenceLearner",
        "temporal-difference learning of the prices, in seconds",
        False,
    ),
}


def learner_named(algo: str) -> type[Learner]:
    """Return the learner's class. An unknown name, or a missing extra, is refused."""
    entry = LEARNERS[one_of("algo", algo, LEARNERS)]
    if entry.needs_torch:
        require_extra(f"training with {algo}", "train", "torch", "stable_baselines3")
    return getattr(import_module(f"ads_gym.learning.{entry.module}"), entry.class_name)


def hyperparameters_of(algo: str, given: Mapping[str, Any]) -> Any:
    """Return the learner's `Hyperparameters`, with the `given` values checked and filled in."""
    hyperparameters = learner_named(algo).Hyperparameters
    known = {each.name: each for each in fields(hyperparameters)}
    for name in given:
        one_of(f"a hyperparameter of {algo}", name, known)
    return hyperparameters(**{name: checked(known[name], value) for name, value in given.items()})
