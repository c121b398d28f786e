"""Gymnasium environments for online ad allocation.

Importing the package registers the environment ids. With the prefix `ads_gym:`, as in
`gym.make("ads_gym:AdAllocation-v0")`, Gymnasium imports it for you.
"""

from typing import TYPE_CHECKING

from ads_gym._lazy import on_demand
from ads_gym._registration import register_envs as _register_envs
from ads_gym.errors import InputError, TooLargeError
from ads_gym.scenario import (
    Drift,
    Scenario,
    ShortTermType,
    generate_scenario,
    load_scenario,
    misestimate_ctr,
)
from ads_gym.scenario.unseen import generate_training_scenario

if TYPE_CHECKING:
    from ads_gym.accounts.description import describe_scenario
    from ads_gym.accounts.importers import import_scenario
    from ads_gym.adapters.entry import Entry
    from ads_gym.benchmark.cold_start import evaluate_cold_start
    from ads_gym.benchmark.leaderboard import leaderboard
    from ads_gym.benchmark.sweeps.grid import sweep
    from ads_gym.evaluation.checking import check
    from ads_gym.evaluation.evaluating import evaluate
    from ads_gym.scenario.saving import save_scenario
    from ads_gym.scoring.tuning import tune_epsilon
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
    "evaluate_cold_start",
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
    "wrappers": "wrappers",
    "leaderboard": "benchmark.leaderboard",
    "sweep": "benchmark.sweeps.grid",
    "check": "evaluation.checking",
    "Entry": "adapters.entry",
    "evaluate": "evaluation.evaluating",
    "evaluate_cold_start": "benchmark.cold_start",
    "tune_epsilon": "scoring.tuning",
    "save_scenario": "scenario.saving",
    "import_scenario": "accounts.importers",
    "describe_scenario": "accounts.description",
    "offline_optimum": "theory.offline.optimum",
}
__getattr__ = on_demand(__name__, _ON_DEMAND)

_register_envs()
