"""Training agents, and the Stable-Baselines3 adapter. Only the parts that need torch load it."""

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
