"""The entry points behind the problems' env ids, such as `ads_gym/tight-v0`."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from ads_gym._checks import one_of
from ads_gym.benchmark.problems import ALL_PROBLEMS
from ads_gym.envs.base import METADATA
from ads_gym.sim.model import model_for


def make_env(problem: str, **settings: Any) -> gym.Env:
    """Return an env on a problem's market. Gymnasium passes the id's frozen `settings`."""
    return _make("entry_point", problem, settings)


def make_vector_env(problem: str, **settings: Any) -> gym.vector.VectorEnv:
    """Return a vector env, as `make_env` returns a single one."""
    return _make("vector_entry_point", problem, settings)


# `gym.make` looks here for the render modes, to offer "human" and "rgb_array_list" on top of them.
make_env.metadata = METADATA  # type: ignore[attr-defined]


def _make(entry_point: str, problem: str, settings: dict[str, Any]) -> Any:
    market = ALL_PROBLEMS[one_of("problem", problem, ALL_PROBLEMS)].market()
    env_class = load_env_creator(getattr(gym.spec(model_for(market).env_id), entry_point))
    return env_class(**{"scenario": market} | settings)
