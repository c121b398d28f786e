"""Everything that imports torch: the SB3 adapter, the networks and training."""

from importlib.util import find_spec

from ads_gym.errors import MissingExtraError

for _module in ("torch", "stable_baselines3", "tensorboard"):
    if find_spec(_module) is None:
        raise MissingExtraError("training", "train", _module)

from ads_gym.learning.training import Training, resume, train  # noqa: E402
from ads_gym.learning.vec_env import make_sb3_env  # noqa: E402

__all__ = ["Training", "make_sb3_env", "resume", "train"]
