"""The Gymnasium ids, as plain data, so that registering them loads no market and no simulator."""

from typing import Any

import gymnasium as gym

_STEADY = {"cycles": 2000, "overdraft_penalty": 0.01}
_UNSEEN = {"cycles": 1000, "overdraft_penalty": 0.01}
# Eleven weeks of hard daily budgets, with a decision each hour.
_DAYS = {"cycles": 77, "budget_rule": "hard", "steps_per_cycle": 24}
PROBLEM_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(("single", "paper", "tight", "daily", "wrong-ctr", "hundred", "duo"), _STEADY),
    **dict.fromkeys(("shock", "surge"), _STEADY),
    **dict.fromkeys(("daily-hard", "pacing", "bidding", "display"), _DAYS),
    "paper-impressions": {"cycles": 2000, "credit_penalty": 0.001},
    **dict.fromkeys(("sparse-6", "sparse-40", "scarce-4", "scarce-20"), _UNSEEN),
    **dict.fromkeys(("dense-3", "dense-12", "shifted-8", "shifted-30"), _UNSEEN),
}
"""The env arguments of each of the benchmark's problems, apart from its market."""
COLD_START = "cold-start"
"""The problem with a new market at each reset. It is scored apart from the long-run problems."""


def env_id_of(problem: str) -> str:
    """Return the Gymnasium id of the problem with this name."""
    return f"ads_gym/{problem}-v0"


def register_envs() -> None:
    """Register the three models and the benchmark's problems with Gymnasium."""
    for model in ("AdAllocation", "AdImpressions", "AdValue"):
        gym.register(
            f"{model}-v0",
            entry_point=f"ads_gym.envs.single:{model}Env",
            vector_entry_point=f"ads_gym.envs.vector:{model}VectorEnv",
        )
    gym.register(
        env_id_of(COLD_START),
        entry_point="ads_gym.envs.cold_start:ColdStartEnv",
        vector_entry_point="ads_gym.envs.cold_start:ColdStartVectorEnv",
    )
    for problem, settings in PROBLEM_SETTINGS.items():
        gym.register(
            env_id_of(problem),
            entry_point="ads_gym.experiments.problem_envs:make_env",
            vector_entry_point="ads_gym.experiments.problem_envs:make_vector_env",
            kwargs={"problem": problem, **settings},
        )
