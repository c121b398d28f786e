"""Wrappers that make the envs easier to learn. `for_training` applies the recommended set.

As in Gymnasium, the classes here wrap a single env, and those of the same names in
`ads_gym.wrappers.vector` wrap a vector env.
"""

from ads_gym.wrappers import vector as vector
from ads_gym.wrappers.recommended import for_training
from ads_gym.wrappers.single import (
    CentredReward,
    ControlVariateReward,
    LogObservation,
    ResidualAction,
)

__all__ = [
    "CentredReward",
    "ControlVariateReward",
    "LogObservation",
    "ResidualAction",
    "for_training",
]
