"""Gymnasium environments for online ad allocation. Importing the package registers their ids."""

from typing import TYPE_CHECKING

import gymnasium as _gym

from ads_gym._lazy import on_demand
from ads_gym.errors import InputError, TooLargeError
from ads_gym.experiments import benchmark as _benchmark
from ads_gym.experiments.unseen import generate_training_scenario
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
    from ads_gym.experiments.leaderboard import leaderboard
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
    "generate_training_scenario",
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
    "leaderboard": "experiments.leaderboard",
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
for _name, _problem in _benchmark.ALL_PROBLEMS.items():
    _gym.register(
        _benchmark.env_id_of(_name),
        entry_point="ads_gym.experiments.problem_envs:make_env",
        vector_entry_point="ads_gym.experiments.problem_envs:make_vector_env",
        kwargs={"problem": _name, **_problem.settings},
    )
