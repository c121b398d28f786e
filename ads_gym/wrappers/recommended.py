"""`for_training`: the recommended set of wrappers, in the order in which they must be applied."""

from typing import Any

from gymnasium.vector import VectorEnv

from ads_gym.wrappers import single, vector


def for_training(env: Any) -> Any:
    """Wrap an env so that a stock learner can learn it, with no further normalisation.

    From the inside out, it applies `ControlVariateReward`, `CentredReward`, `ResidualAction` and
    `LogObservation`. The observations and actions use only the believed market. The reward uses
    the env's true rates, so training under it counts as access to that env's simulator.

    Score the trained agent as `ads_gym.Entry(agent, wrappers=for_training, wraps="vector")`.

    Args:
        env: a single env, a vector env or a `VecEnv` from `make_sb3_env`, of any model.

    Returns:
        The wrapped env, of the same kind.

    Example:
        >>> import gymnasium as gym
        >>> from ads_gym.wrappers import for_training
        >>> env = for_training(gym.make_vec("AdAllocation-v0", num_envs=4))
        >>> env.reset(seed=0)[0].shape
        (4, 10)
    """
    if hasattr(env, "env_method"):
        from ads_gym.envs.sb3 import with_vector_wrappers

        return with_vector_wrappers(env, for_training)
    wrappers: Any = vector if isinstance(env, VectorEnv) else single
    env = wrappers.CentredReward(wrappers.ControlVariateReward(env))
    return wrappers.LogObservation(wrappers.ResidualAction(env))
