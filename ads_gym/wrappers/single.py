"""The wrappers for a single env."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from ads_gym.envs.base import ask_replicas
from ads_gym.wrappers import stack
from ads_gym.wrappers.actions import CorrectedRule
from ads_gym.wrappers.observations import LogScale
from ads_gym.wrappers.rewards import ShapedReward


class LogObservation(gym.ObservationWrapper, RecordConstructorArgs):
    """Put the amounts in the observation on a standardised log scale, between -10 and 10.

    An amount x becomes sign(x) log(1 + |x| / unit). A queue's unit is about the standard deviation
    of its client's service in a cycle, and the unit of spend is the client's contract. Each entry
    is then centred and scaled by constants, so a running normaliser is not needed. They are
    measured once, by playing `ResidualAction`'s rule on fixed traffic. Keywords and the position
    in a log stay as they are.

    Information used: the believed market, with its forecast query rates, and the penalty.

    Args:
        env: an env whose observations no wrapper has changed.

    Example:
        >>> import gymnasium as gym
        >>> from ads_gym.wrappers import LogObservation
        >>> LogObservation(gym.make("AdAllocation-v0")).observation_space
        Box(-10.0, 10.0, (10,), float32)
    """

    def __init__(self, env: gym.Env) -> None:
        task = stack.checked_task(self, env)
        stack.require_raw_observations(env, task)
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._scale = LogScale(task)
        spaces = stack.tagged_spaces(env, LogScale.TAG, observations=self._scale.space)
        self.observation_space, self.action_space = spaces

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return self._scale(observation)


class ResidualAction(gym.ActionWrapper, RecordConstructorArgs):
    """Take the action as a correction, from -1 to 1 for each client, to a stabilising rule.

    An action of 0 plays the rule, which is the attribute `rule`. For revenue under overdraft, a
    client's weight is 1 - εQ + `reach` x its correction. The correction is bounded and εQ is not,
    so no policy can make the queues diverge.

    Information used: the believed market, with its forecast query rates, and the penalty. The
    rule's ε is tuned on fixed trials of that market, so it is the same in training and in scoring.

    Args:
        env: an env whose actions no wrapper has changed.
        reach: how far a correction of 1 moves a weight, a bonus or the logarithm of a price. By
            default 0.5, or 0.25 under hard budgets; for impressions it follows from the rule's ε.

    Example:
        >>> import gymnasium as gym
        >>> from ads_gym.wrappers import ResidualAction
        >>> env = ResidualAction(gym.make("AdAllocation-v0"))
        >>> type(env.rule).__name__
        'MaxWeight'
    """

    def __init__(self, env: gym.Env, reach: float | None = None) -> None:
        task = stack.checked_task(self, env)
        stack.require_raw_actions(env, task)
        RecordConstructorArgs.__init__(self, reach=reach)
        gym.ActionWrapper.__init__(self, env)
        self._corrected = CorrectedRule(task, reach)
        self.rule = self._corrected.rule
        spaces = stack.tagged_spaces(env, self._corrected.tag, actions=self._corrected.space)
        self.observation_space, self.action_space = spaces

    def action(self, action: np.ndarray) -> np.ndarray:
        observations = ask_replicas(self, "raw_observations")
        return self._corrected(observations, action, self.action_space.shape)[0]


class ControlVariateReward(gym.Wrapper, RecordConstructorArgs):
    """Replace the reward with one that has the same long-run mean, and far less noise.

    Contracts are valued at the offline optimum's dual prices, so a step pays at once for the
    budget that it uses. The luck of the step's queries and clicks is taken out. Use it with
    `ResidualAction`: on its own it does little to keep the queues short.

    Information used: the env's true query rates and click rates, and their dual prices. This
    counts as access to the simulator of the env that it wraps.

    Args:
        env: an env whose actions and rewards no wrapper has changed.

    Example:
        >>> import gymnasium as gym
        >>> from ads_gym.wrappers import ControlVariateReward, ResidualAction
        >>> ResidualAction(ControlVariateReward(gym.make("AdAllocation-v0"))).action_space
        Box(-1.0, 1.0, (10,), float32)
    """

    def __init__(self, env: gym.Env) -> None:
        task = stack.checked_task(self, env)
        stack.require_raw_steps(env)
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._shaped = ShapedReward(env, task)

    def step(self, action: np.ndarray) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        before = ask_replicas(self, "raw_observations")
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, self._shaped(before, action, info).item(), terminated, truncated, info


class CentredReward(gym.RewardWrapper, RecordConstructorArgs):
    """Subtract a constant from the reward, and scale it to a standard deviation of about 0.1.

    Policies differ by a few percent of the reward, so a critic would otherwise spend its effort on
    the constant part. Episodes have a fixed length, so the best policy stays the same. Both
    constants are measured once, by playing `ResidualAction`'s rule on fixed traffic.

    Information used: the believed market. Around `ControlVariateReward`, what that uses.

    Args:
        env: an env whose rewards no wrapper has changed, other than `ControlVariateReward`.

    Example:
        >>> import gymnasium as gym
        >>> from ads_gym.wrappers import CentredReward
        >>> round(CentredReward(gym.make("AdAllocation-v0")).normalisation.mean)
        39
    """

    def __init__(self, env: gym.Env) -> None:
        self.normalisation = stack.normalisation_for(env, stack.checked_task(self, env))
        RecordConstructorArgs.__init__(self)
        gym.RewardWrapper.__init__(self, env)

    def reward(self, reward: SupportsFloat) -> float:
        return self.normalisation(float(reward))
