"""`for_training`: the recommended set of wrappers, in the order in which they must be applied."""

from typing import Any

from gymnasium.vector import VectorEnv

from ads_gym.wrappers import single, vector


def for_training(env: Any) -> Any:
    """Apply the recommended wrappers for training with a standard RL algorithm.

    From the innermost to the outermost, they are `ControlVariateReward`, `CentredReward`,
    `ResidualAction` and `LogObservation`. No further normalisation is needed. The observations and
    actions use only the forecast market. The reward uses the environment's true rates, so training
    with it counts as access to that simulator.

    Score the trained agent as `ads_gym.Entry(agent, wrappers=for_training, wraps="vector")`.

    Args:
        env: A single environment, a vector environment, or a `VecEnv` from `make_sb3_env`. The
            cold-start environment is not supported.

    Returns:
        The wrapped environment, of the same kind.

    Example:
        >>> import gymnasium as gym
        >>> from ads_gym.wrappers import for_training
        >>> env = for_training(gym.make_vec("AdAllocation-v0", num_envs=4))
        >>> obs, info = env.reset(seed=0)
        >>> obs.shape
        (4, 10)
    """
    if hasattr(env, "env_method"):
        from ads_gym.envs.sb3 import with_vector_wrappers

        return with_vector_wrappers(env, for_training)
    wrappers: Any = vector if isinstance(env, VectorEnv) else single
    env = wrappers.CentredReward(wrappers.ControlVariateReward(env))
    return wrappers.LogObservation(wrappers.ResidualAction(env))
