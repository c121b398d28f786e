"""Functions that train agents, and the adapter for Stable-Baselines3.

PyTorch is imported only by the functions and learners that need it.
"""

from ads_gym._lazy import on_demand

_MODULES = {
    "Training": "training",
    "make_sb3_env": ".envs.sb3",
    "resume": "training",
    "train": "training",
    "train_recurrent": "cold_start.network",
    "tune_fast_adaptive": "cold_start.search",
}
__all__ = list(_MODULES)
__getattr__ = on_demand(__name__, _MODULES)
