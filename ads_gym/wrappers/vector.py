"""The wrappers for a vector env, in any autoreset mode. Each acts as its single namesake does."""

from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.vector import AutoresetMode, VectorActionWrapper, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from ads_gym.envs.base import ask_replicas
from ads_gym.wrappers import stack
from ads_gym.wrappers.actions import CorrectedRule
from ads_gym.wrappers.observations import LogScale
from ads_gym.wrappers.rewards import ShapedReward

__all__ = ["CentredReward", "ControlVariateReward", "LogObservation", "ResidualAction"]

_Step = tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


# Gymnasium's `VectorObservationWrapper` refuses same-step autoreset, so this is no subclass of it.
class LogObservation(VectorWrapper):
    """`ads_gym.wrappers.LogObservation` for a vector env. It covers `info["final_obs"]` too."""

    def __init__(self, env: VectorEnv) -> None:
        task = stack.checked_task(self, env)
        stack.require_raw_observations(env, task)
        super().__init__(env)
        self._scale = LogScale(task)
        _set_spaces(self, *stack.tagged_spaces(env, LogScale.TAG, observations=self._scale.space))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        observations, info = self.env.reset(seed=seed, options=options)
        return self._scale(observations), info

    def step(self, actions: Any) -> _Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        for replica in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][replica] = self._scale(info["final_obs"][replica])
        return self._scale(observations), rewards, terminated, truncated, info


class ResidualAction(VectorActionWrapper):
    """`ads_gym.wrappers.ResidualAction` for a vector env, with the same `reach`."""

    def __init__(self, env: VectorEnv, reach: float | None = None) -> None:
        task = stack.checked_task(self, env)
        stack.require_raw_actions(env, task)
        super().__init__(env)
        self._corrected = corrected = CorrectedRule(task, reach)
        self.rule = corrected.rule
        _set_spaces(self, *stack.tagged_spaces(env, corrected.tag, actions=corrected.space))

    def actions(self, actions: Any) -> np.ndarray:
        observations = ask_replicas(self, "raw_observations")
        return self._corrected(observations, actions, self.action_space.shape)


class ControlVariateReward(VectorWrapper):
    """`ads_gym.wrappers.ControlVariateReward` for a vector env."""

    def __init__(self, env: VectorEnv) -> None:
        task = stack.checked_task(self, env)
        stack.require_raw_steps(env)
        super().__init__(env)
        self._shaped = ShapedReward(env, task)

    def step(self, actions: Any) -> _Step:
        before = ask_replicas(self, "raw_observations")
        observations, _, terminated, truncated, info = self.env.step(actions)
        rewards = self._shaped(before, actions, _info_before_autoreset(info))
        return observations, _zero_at_autoreset(self, rewards), terminated, truncated, info


class CentredReward(VectorWrapper):
    """`ads_gym.wrappers.CentredReward` for a vector env."""

    def __init__(self, env: VectorEnv) -> None:
        self.normalisation = stack.normalisation_for(env, stack.checked_task(self, env))
        super().__init__(env)

    def step(self, actions: Any) -> _Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        rewards = _zero_at_autoreset(self, self.normalisation(rewards))
        return observations, rewards, terminated, truncated, info


def _set_spaces(wrapper: VectorWrapper, observations: Space, actions: Space) -> None:
    wrapper.single_observation_space, wrapper.single_action_space = observations, actions
    wrapper.observation_space = batch_space(observations, wrapper.num_envs)
    wrapper.action_space = batch_space(actions, wrapper.num_envs)


def _info_before_autoreset(info: dict[str, Any]) -> dict[str, Any]:
    """Under same-step autoreset, an episode's last step is described in "final_info"."""
    if "final_info" not in info:
        return info
    ended = info["_final_info"]
    return {
        key: np.where(ended, last.T, info[key].T).T
        for key, last in info["final_info"].items()
        if key in info and isinstance(last, np.ndarray)
    }


def _zero_at_autoreset(env: VectorEnv, rewards: np.ndarray) -> np.ndarray:
    """Under next-step autoreset, a step that only starts a new episode has no reward."""
    # The attribute, since Gymnasium's vector envs can share one `metadata` between their modes.
    if getattr(env.unwrapped, "autoreset_mode", None) != AutoresetMode.NEXT_STEP:
        return rewards
    return np.where(ask_replicas(env, "elapsed_steps") == 0, 0.0, rewards)
