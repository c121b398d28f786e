"""Cold-start envs on one fixed market, for scoring.

They are `AdAllocation-v0` with the cold-start env's observations, actions, rewards and `info`. So
they keep the same episode statistics, and the rollout loop scores them as it does any other env.
"""

from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector.utils import batch_space

from ads_gym.envs.client_rows import ClientRows, checked_actions, row_spaces
from ads_gym.envs.cold_start import ColdStartVectorEnv
from ads_gym.envs.single import AdAllocationEnv
from ads_gym.envs.vector import AdAllocationVectorEnv, with_masks


class _AsColdStart:
    """Translates the actions and results of the env that follows it in the list of bases."""

    task: Any
    action_space: Any

    def _set_up_rows(self, max_clients: int) -> None:
        self._rows = ClientRows(self.task, max_clients)
        self.max_clients, self.cold_start_penalty = max_clients, self.task.penalty

    def reset(self, **arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
        _, info = super().reset(**arguments)  # type: ignore[misc]
        return self._translated(info)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        weights = checked_actions(actions, self.action_space)[..., : self._rows.num_clients]
        _, rewards, terminated, truncated, info = super().step(weights)  # type: ignore[misc]
        observations, info = self._translated(info)
        return observations, rewards / self._rows.reward_unit, terminated, truncated, info

    def _translated(self, info: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
        shown = {"billed": info["billed"].sum(axis=-1), "cost": info["cost"]}
        if "_cost" in info:
            shown = with_masks(shown, info["_cost"])
        return self._rows.observe(info["queues"], info["charged"]), shown


class OneMarketEnv(_AsColdStart, AdAllocationEnv):
    """The single env. Beside `max_clients`, it takes `AdAllocation-v0`'s arguments."""

    def __init__(self, max_clients: int, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._set_up_rows(max_clients)
        self.observation_space, self.action_space = row_spaces(max_clients)


class OneMarketVectorEnv(_AsColdStart, AdAllocationVectorEnv):
    """The vector env, with next-step autoreset."""

    def __init__(self, num_envs: int, max_clients: int, **arguments: Any) -> None:
        super().__init__(num_envs, **arguments)
        self._set_up_rows(max_clients)
        self.single_observation_space, self.single_action_space = spaces = row_spaces(max_clients)
        self.observation_space, self.action_space = (batch_space(s, num_envs) for s in spaces)
        self.single_env = partial(OneMarketEnv, max_clients, **arguments)
        """Makes a single env with the same settings."""

    def training_env(self, num_envs: int) -> ColdStartVectorEnv:
        """Return the public env with these settings, which gives nothing of this market away."""
        return ColdStartVectorEnv(
            num_envs,
            max_clients=self.max_clients,
            cycles=self.task.cycles,
            overdraft_penalty=self.cold_start_penalty,
        )
