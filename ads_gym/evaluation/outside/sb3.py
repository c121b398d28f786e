"""What a Stable-Baselines3 model tells of the env that it was trained in."""

from typing import Any

import gymnasium as gym
import numpy as np

from ads_gym.errors import InputError
from ads_gym.evaluation.outside.arrays import is_instance
from ads_gym.evaluation.outside.driver import Driver
from ads_gym.evaluation.outside.loading import SavedModel, was_normalised
from ads_gym.sim.task import Task


def is_sb3(agent: Any) -> bool:
    return (
        isinstance(agent, SavedModel)
        or is_instance(agent, "stable_baselines3.common.base_class", "BaseAlgorithm")
        or is_instance(agent, "stable_baselines3.common.policies", "BasePolicy")
    )


def normaliser_of(agent: Any, driver: Driver, task: Task) -> Any:
    """The `VecNormalize` that a model needs, if any. A model that would misread is refused."""
    if not is_sb3(agent):
        return None
    for what, own, offered in (
        ("observations", agent.observation_space, driver.observation_space),
        ("actions", agent.action_space, driver.action_space),
    ):
        if not _alike(own, offered, what):
            raise InputError(
                f"this model was trained with {what} in {own}, and the env has {offered}; "
                "give it the settings and wrappers that it was trained with"
            )
    normaliser = getattr(agent, "get_vec_normalize_env", lambda: None)()
    env_has_one = any(vars(layer).get("norm_obs") for layer in driver.layers)
    if normaliser is None and not env_has_one and was_normalised(agent, task):
        raise InputError(
            "this model was trained under VecNormalize, and cannot act without its "
            "statistics; wrap the env with VecNormalize.load(path, env), or on the command "
            "line give --normaliser PATH"
        )
    return normaliser


def _alike(own: gym.Space, offered: gym.Space, what: str) -> bool:
    if not (isinstance(own, gym.spaces.Box) and isinstance(offered, gym.spaces.Box)):
        return own == offered
    if own.shape != offered.shape:
        return False
    if what == "observations":  # the lower ends differ between budget rules
        return bool(np.allclose(own.high, offered.high))
    # ClipAction's unbounded box changes nothing, since the env clips too.
    return own == offered or not (own.is_bounded() and offered.is_bounded())
