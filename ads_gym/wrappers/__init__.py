"""Wrappers that make the environments easier to learn. `for_training` applies all four.

As in Gymnasium, the classes here wrap a single environment, and those of the same names in
`ads_gym.wrappers.vector` wrap a vector environment. They work with all three main environments and
every budget rule. Apply your own wrappers outside them: each raises an `InputError` if it detects
an inner wrapper that changes what it needs.

Their constants come from short simulations with a fixed length and seed, so they do not depend on
the environment's seed or episode length. Most use only the *forecast market*, which has the
forecast query rates and the estimated click rates in place of the true ones.

`ResidualAction` and `LogObservation` tag the environment's spaces, which Stable-Baselines3 saves
with a model. Scoring refuses a model whose tags differ from the environment's. The tags are lost if
an outer wrapper replaces both spaces, and other libraries do not save them.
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
