"""Vector versions of the wrappers in `ads_gym.wrappers`. They support every autoreset mode."""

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
    """Put the amounts in the observations on a standardised logarithmic scale, from -10 to 10.

    This is the vector version of `ads_gym.wrappers.LogObservation`. It also transforms
    `info["final_obs"]`.

    Args:
        env: A vector environment whose observations no wrapper has changed.

    Example:
        >>> import gymnasium as gym
        >>> from ads_gym.wrappers.vector import LogObservation
        >>> LogObservation(gym.make_vec("AdAllocation-v0", num_envs=4)).observation_space
        Box(-10.0, 10.0, (4, 10), float32)
    """

    def __init__(self, env: VectorEnv) -> None:
        task = stack.checked_task(self, env)
        stack.require_raw_observations(env, task)
        super().__init__(env)
        self._scale = LogScale(task)
        _set_spaces(self, *stack.tagged_spaces(env, LogScale.TAG, observations=self._scale.space))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Reset the environment with `seed` and `options`, and transform its observations."""
        observations, info = self.env.reset(seed=seed, options=options)
        return self._scale(observations), info

    def step(self, actions: Any) -> _Step:
        """Step the environment with `actions`, and transform its observations."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        for replica in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][replica] = self._scale(info["final_obs"][replica])
        return self._scale(observations), rewards, terminated, truncated, info


class ResidualAction(VectorActionWrapper):
    """Make each action a correction, between -1 and 1 for each client, to a fixed starting rule.

    This is the vector version of `ads_gym.wrappers.ResidualAction`, which has the details. An
    action of 0 plays the starting rule, which depends on the environment's settings:

    - `AdAllocation-v0` with overdraft: `MaxWeight`, at three quarters of its tuned ε.
    - `AdAllocation-v0` with underdraft: `MaxWeight`, with the environment's credit limits.
    - Hard budgets with several steps in a cycle: `PIControl` with no integral term.
    - Hard budgets with one step in a cycle, `AdValue-v0` with overdraft, and `AdImpressions-v0`:
      `PlaceHolder`, at its tuned ε.

    Args:
        env: A vector environment whose actions no wrapper has changed.
        reach: How far a correction of 1 moves a weight, a bonus, or the logarithm of a price. The
            default is the same as for a single environment.

    Attributes:
        rule: The starting rule, as an agent for the unwrapped environment.

    Example:
        >>> import gymnasium as gym
        >>> from ads_gym.wrappers.vector import ResidualAction
        >>> env = ResidualAction(gym.make_vec("AdAllocation-v0", num_envs=4))
        >>> type(env.rule).__name__
        'MaxWeight'
    """

    def __init__(self, env: VectorEnv, reach: float | None = None) -> None:
        task = stack.checked_task(self, env)
        stack.require_raw_actions(env, task)
        super().__init__(env)
        self._corrected = corrected = CorrectedRule(task, reach)
        self.rule = corrected.rule
        _set_spaces(self, *stack.tagged_spaces(env, corrected.tag, actions=corrected.space))

    def actions(self, actions: Any) -> np.ndarray:
        """Return the starting rule's actions with the corrections `actions` applied."""
        observations = ask_replicas(self, "raw_observations")
        return self._corrected(observations, actions, self.action_space.shape)


class ControlVariateReward(VectorWrapper):
    """Replace the rewards with ones that have the same long-run mean and much less noise.

    This is the vector version of `ads_gym.wrappers.ControlVariateReward`.

    Args:
        env: A vector environment whose actions and rewards no wrapper has changed.

    Example:
        >>> import gymnasium as gym
        >>> from ads_gym.wrappers.vector import ControlVariateReward
        >>> env = ControlVariateReward(gym.make_vec("AdAllocation-v0", num_envs=4))
        >>> obs, info = env.reset(seed=0)
        >>> obs, rewards, terminated, truncated, info = env.step(env.action_space.sample())
        >>> rewards.shape
        (4,)
    """

    def __init__(self, env: VectorEnv) -> None:
        task = stack.checked_task(self, env)
        stack.require_raw_steps(env)
        super().__init__(env)
        self._shaped = ShapedReward(env, task)

    def step(self, actions: Any) -> _Step:
        """Step the environment with `actions`, and replace its rewards with the shaped rewards."""
        before = ask_replicas(self, "raw_observations")
        observations, _, terminated, truncated, info = self.env.step(actions)
        rewards = self._shaped(before, actions, _info_before_autoreset(info))
        return observations, _zero_at_autoreset(self, rewards), terminated, truncated, info


class CentredReward(VectorWrapper):
    """Subtract a constant from the rewards, and scale them to a standard deviation of about 0.1.

    This is the vector version of `ads_gym.wrappers.CentredReward`.

    Args:
        env: A vector environment whose rewards no wrapper has changed, except
            `ControlVariateReward`.

    Example:
        >>> import gymnasium as gym
        >>> from ads_gym.wrappers.vector import CentredReward
        >>> round(CentredReward(gym.make_vec("AdAllocation-v0", num_envs=4)).normalisation.mean)
        39
    """

    def __init__(self, env: VectorEnv) -> None:
        self.normalisation = stack.normalisation_for(env, stack.checked_task(self, env))
        super().__init__(env)

    def step(self, actions: Any) -> _Step:
        """Step the environment with `actions`, and centre and scale its rewards."""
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
