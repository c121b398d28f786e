"""An agent as a function of the observation alone, which is what an exact chain needs."""

from typing import Any

import numpy as np

from ads_gym.agents.base import RandomisedAgent
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError, describe
from ads_gym.evaluation.outside.caller import fresh_copy, owner_of, same_actions
from ads_gym.evaluation.outside.sb3 import is_sb3
from ads_gym.evaluation.playing import Rollout
from ads_gym.sim.task import Task

_TRIAL_REPLICAS, _MOST_TRIAL_STEPS = 32, 5000


def is_built_in(agent: Any) -> bool:
    return type(owner_of(agent)).__module__.startswith("ads_gym.agents.") and not is_sb3(agent)


class StationaryPolicy:
    """Refuses an agent that has a memory or acts at random, wherever it keeps that memory.

    A copy of the user's agent plays an episode, and is then asked about some of those observations
    all at once and in reverse. Only a function of the observation gives the same answers.
    """

    def __init__(self, agent: Any, task: Task) -> None:
        self.agent = agent = owner_of(agent)
        cycles = min(task.cycles, max(_MOST_TRIAL_STEPS // task.steps_per_cycle, 2))
        env = vector_env(task, _TRIAL_REPLICAS, cycles=cycles)
        trusted = is_built_in(agent) or isinstance(agent, RandomisedAgent)
        trial = Rollout(agent if trusted or is_sb3(agent) else fresh_copy(agent), env)
        self._caller = trial.caller
        self.masked = task.assigns and "action_masks" in trial.caller.takes
        if trusted:
            return
        try:
            trial.play(None, 0, 0)
            seen, masks, answers = zip(*reversed(trial.exchanges), strict=True)
            again = self(np.vstack(seen), np.vstack(masks) if self.masked else None)
        except Exception as error:  # such as a memory that is shaped like the first batch
            raise InputError(f"the agent has no known chain: {describe(error)}") from None
        if not same_actions(again, np.vstack(answers)):
            raise InputError("the agent keeps a state or acts at random, so it has no known chain")

    def __call__(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        with self._caller.inference():
            actions = self._caller.without_memory(observations, masks)
        if not np.isfinite(actions).all():
            raise InputError(f"the agent must answer with finite actions, got {actions!r}")
        return actions
