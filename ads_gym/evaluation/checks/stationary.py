"""An agent as a function of the observation alone, which is what an exact chain needs."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ads_gym.agents.base import RandomisedAgent, is_built_in
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError, describe
from ads_gym.evaluation.outside.caller import Caller
from ads_gym.evaluation.outside.driver import require_finite
from ads_gym.evaluation.outside.entrant import Entrant
from ads_gym.evaluation.outside.tape import same_actions
from ads_gym.evaluation.playing import Rollout
from ads_gym.sim.task import Task

_TRIAL_REPLICAS, _MOST_TRIAL_STEPS = 8, 5000


class StationaryPolicy:
    """Gives the actions for any batch of observations."""

    def __init__(self, entrant: Entrant, caller: Caller | None, takes_masks: bool) -> None:
        self.agent, self._caller, self.takes_masks = entrant.agent, caller, takes_masks

    def __call__(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        if self._caller is None:
            actions = self.agent.predict(observations)[0]
        else:
            actions = self._caller.without_memory(observations, masks)
        require_finite(actions)
        return actions


@contextmanager
def stationary_policy(entrant: Entrant, task: Task) -> Iterator[StationaryPolicy]:
    """Refuses an agent that has a memory or acts at random, wherever it keeps that memory.

    The user's agent plays a few episodes, and a fresh one is then asked about those
    observations all at once and in reverse. Only a function of the observation answers the same.
    """
    agent, entry = entrant.agent, entrant.entry
    if entry.wrappers or entry.memory:
        raise InputError("the agent has no known chain: it declares wrappers or a memory")
    is_as_built = entry.method is None and entry.normaliser is None
    if is_as_built and (is_built_in(agent) or isinstance(agent, RandomisedAgent)):
        yield StationaryPolicy(entrant, None, takes_masks=False)
        return
    cycles = min(task.cycles, max(_MOST_TRIAL_STEPS // task.steps_per_cycle, 2))
    trial = Rollout(entrant, vector_env(task, _TRIAL_REPLICAS, cycles=cycles))
    caller = trial.caller
    takes_masks = task.assigns and "action_masks" in caller.contract.takes
    policy = StationaryPolicy(entrant, caller, takes_masks)
    with trial.session(seed=0):
        try:
            trial.play_in_session(None, warmup=0, seed=0)
            is_stationary = not caller.drew and _answers_alike_in_reverse(policy, caller)
        except Exception as error:  # such as a memory that is shaped like the first batch
            raise InputError(f"the agent has no known chain: {describe(error)}") from None
        if not is_stationary:
            raise InputError("the agent keeps a state or acts at random, so it has no known chain")
        yield policy


def _answers_alike_in_reverse(policy: StationaryPolicy, caller: Caller) -> bool:
    assert caller.tape
    for episode in caller.tape.episodes():
        masks = None if episode.masks is None else episode.masks[::-1].copy()
        if not same_actions(
            policy(episode.observations[::-1].copy(), masks), episode.actions[::-1]
        ):
            return False
    return True
