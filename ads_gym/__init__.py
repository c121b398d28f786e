"""Gymnasium environments for online ad allocation. Importing the package registers their ids."""

from typing import TYPE_CHECKING

import gymnasium as _gym

from ads_gym._lazy import on_demand
from ads_gym.errors import InputError, TooLargeError
from ads_gym.scenario import (
    Drift,
    Scenario,
    ShortTermType,
    generate_scenario,
    load_scenario,
    misestimate_ctr,
)

if TYPE_CHECKING:
    from ads_gym.evaluation.checks.checking import check
    from ads_gym.evaluation.outside.entry import Entry
    from ads_gym.evaluation.rollout import evaluate
    from ads_gym.evaluation.tuning import tune_epsilon
    from ads_gym.experiments.ranking import leaderboard
    from ads_gym.importers import import_scenario
    from ads_gym.scenario.saving import save_scenario
    from ads_gym.sweeping.grid import sweep
    from ads_gym.theory.offline.description import describe_scenario
    from ads_gym.theory.offline.optimum import offline_optimum

__version__ = "0.1.0"

__all__ = [
    "Drift",
    "Entry",
    "InputError",
    "Scenario",
    "ShortTermType",
    "TooLargeError",
    "check",
    "describe_scenario",
    "evaluate",
    "generate_scenario",
    "import_scenario",
    "leaderboard",
    "load_scenario",
    "misestimate_ctr",
    "offline_optimum",
    "save_scenario",
    "sweep",
    "tune_epsilon",
]

# Loaded on first use, so that making and stepping an env loads no solver or table library.
_ON_DEMAND = {
    "agents": "agents",
    "evaluation": "evaluation",
    "learning": "learning",
    "theory": "theory",
    "leaderboard": "experiments.ranking",
    "sweep": "sweeping.grid",
    "check": "evaluation.checks.checking",
    "Entry": "evaluation.outside.entry",
    "evaluate": "evaluation.rollout",
    "tune_epsilon": "evaluation.tuning",
    "save_scenario": "scenario.saving",
    "import_scenario": "importers",
    "describe_scenario": "theory.offline.description",
    "offline_optimum": "theory.offline.optimum",
}
__getattr__ = on_demand(__name__, _ON_DEMAND)

for _model in ("AdAllocation", "AdImpressions", "AdValue"):
    _gym.register(
        f"{_model}-v0",
        entry_point=f"ads_gym.envs.single:{_model}Env",
        vector_entry_point=f"ads_gym.envs.vector:{_model}VectorEnv",
    )
