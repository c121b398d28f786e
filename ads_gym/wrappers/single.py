"""The wrappers for a single environment."""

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
    """Put the amounts in the observation on a standardised logarithmic scale, from -10 to 10.

    An amount `x` becomes `sign(x) log(1 + |x| / unit)`. For a queue, the unit is about the standard
    deviation of the client's charges or impressions in a cycle. For spend, it is the client's
    budget or requirement. Each entry is then centred and scaled by constants, which are measured
    once by running the starting rule of `ResidualAction`. The blocks `queries`, `keyword` and
    `log_position` are unchanged.

    The wrapper uses the penalty and the forecast market, so the benchmark refuses it in the
    division with no prior information.

    Args:
        env: An environment whose observations no wrapper has changed.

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
        """Return the observation on the logarithmic scale."""
        return self._scale(observation)


class ResidualAction(gym.ActionWrapper, RecordConstructorArgs):
    """Make the action a correction, between -1 and 1 for each client, to a fixed starting rule.

    An action of 0 plays the starting rule, and a positive correction favours the client. In the
    default environment, a client with queue Q gets the weight `1 - εQ + reach × correction`. The
    correction is bounded and εQ is not, so no policy can make a queue diverge.

    The starting rule depends on the environment's settings:

    - `AdAllocation-v0` with overdraft: `MaxWeight`, at three quarters of its tuned ε.
    - `AdAllocation-v0` with underdraft: `MaxWeight`, with the environment's credit limits.
    - Hard budgets with several steps in a cycle: `PIControl` with no integral term, which paces
      each budget starting from the forecast's dual prices.
    - Hard budgets with one step in a cycle: `PlaceHolder`, which here plays the forecast's dual
      prices minus a tuned amount.
    - `AdValue-v0` with overdraft, and `AdImpressions-v0`: `PlaceHolder`, at its tuned ε.

    With assignment actions, the corrected weights, bonuses or prices choose the clients. The
    starting rule alone decides how much of a short-term requirement to leave unfulfilled.

    The rule is tuned on fixed trials of the forecast market, with the environment's penalty. It is
    therefore the same in training and in scoring, and the benchmark refuses this wrapper in the
    division with no prior information.

    Args:
        env: An environment whose actions no wrapper has changed.
        reach: How far a correction of 1 moves a weight, a bonus, or the logarithm of a price. The
            default is 0.5, or 0.25 under hard budgets. In `AdImpressions-v0`, it is the bonus that
            the rule gives for a queue of ten standard deviations of a cycle's impressions.

    Attributes:
        rule: The starting rule, as an agent for the unwrapped environment.

    Raises:
        TooLargeError: If the rule needs dual prices and the market is too large to solve.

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
        """Return the starting rule's action with the correction `action` applied."""
        observations = ask_replicas(self, "raw_observations")
        return self._corrected(observations, action, self.action_space.shape)[0]


class ControlVariateReward(gym.Wrapper, RecordConstructorArgs):
    """Replace the reward with one that has the same long-run mean and much less noise.

    Budgets are valued at the dual prices δ of the offline optimum. A step earns

        value - δ × (charges - the step's share of the mean budget)

    summed over clients, where the value is the charges in `AdAllocation-v0`. The last step of a
    cycle also loses δ × the unused budget, and the penalty. Impression requirements have the
    opposite signs. The mean is that of the reward with billed revenue, even if the environment has
    `revenue="charged"`. Use this wrapper with `ResidualAction`, because on its own it does little
    to keep the queues short.

    The value and the charges are their expectations given the action. These are unknown or too slow
    to compute with hard budgets, drift, a query log, assignment actions, query rates that differ
    between a cycle's steps, or more than eight keywords for each query in a step. The wrapper then
    uses the sampled amounts, and subtracts control variates for the noise in the clicks and the
    queries. The queries of a replayed log are not random, so they get no control variate.

    The wrapper uses the true query rates and click rates, so training with it counts as access to
    the simulator of the environment that it wraps.

    Args:
        env: An environment whose actions and rewards no wrapper has changed.

    Raises:
        TooLargeError: If the market is too large to solve for its offline optimum.

    Example:
        >>> import gymnasium as gym
        >>> from ads_gym.wrappers import ControlVariateReward, ResidualAction
        >>> env = ResidualAction(ControlVariateReward(gym.make("AdAllocation-v0")))
        >>> obs, info = env.reset(seed=0)
        >>> obs, reward, terminated, truncated, info = env.step(env.action_space.sample())
        >>> type(reward)
        <class 'float'>
    """

    def __init__(self, env: gym.Env) -> None:
        task = stack.checked_task(self, env)
        stack.require_raw_steps(env)
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._shaped = ShapedReward(env, task)

    def step(self, action: np.ndarray) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Step the environment with `action`, and replace its reward with the shaped reward."""
        before = ask_replicas(self, "raw_observations")
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, self._shaped(before, action, info).item(), terminated, truncated, info


class CentredReward(gym.RewardWrapper, RecordConstructorArgs):
    """Subtract a constant from the reward, and scale it to a standard deviation of about 0.1.

    Good policies differ by only a few percent of the reward, so a critic would otherwise spend most
    of its effort on the constant part. Episodes have a fixed length, so the best policy does not
    change. Both constants are measured once, by running the starting rule of `ResidualAction` in
    the forecast market. Around `ControlVariateReward`, they are measured in the true market.

    Args:
        env: An environment whose rewards no wrapper has changed, except `ControlVariateReward`.

    Attributes:
        normalisation: The constants `mean` and `factor`. The new reward is
            `(reward - mean) × factor`.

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
        """Return the centred and scaled reward."""
        return self.normalisation(float(reward))
