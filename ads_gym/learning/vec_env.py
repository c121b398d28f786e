"""The simulator as a native Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ads_gym.envs import adapter
from ads_gym.envs.arguments import ALLOCATION_ID, build_task
from ads_gym.envs.vector import AdVectorEnv, vector_env

_ROW_METHODS = ("action_masks", "query_counts", "render")


def make_sb3_env(
    env_id: str = ALLOCATION_ID,
    num_envs: int = 1,
    *,
    seed: int | None = None,
    num_threads: int = 1,
    render_mode: str | None = None,
    **arguments: Any,
) -> VecEnv:
    """A monitored `VecEnv` in which one kernel call steps every replica."""
    task = build_task(env_id, **arguments)
    env = AdVecEnv(vector_env(task, num_envs, num_threads=num_threads, render_mode=render_mode))
    env.seed(adapter.checked_seed(seed))
    return VecMonitor(env)


class SharedVecEnv(VecEnv):
    """The bookkeeping of a `VecEnv` whose replicas are rows of arrays and not separate envs."""

    render_mode: str | None = None
    _actions: np.ndarray

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._owner(), attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name}: the replicas share one immutable task")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name not in _ROW_METHODS:
            raise AttributeError(f"env_method takes one of {_ROW_METHODS}, got {method_name!r}")
        rows = getattr(self._owner(), method_name)(*args, **kwargs)
        return [rows[index] for index in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _owner(self) -> Any:
        """The object whose attributes and methods stand for each replica's."""
        return self


class AdVecEnv(SharedVecEnv):
    """Resets within an episode's last step, as SB3 expects."""

    def __init__(self, env: AdVectorEnv) -> None:
        self._env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        options = [adapter.checked_options(each, "queues") for each in self._options]
        empty = np.zeros(self._env.scenario.num_clients)
        queues = [each.get("queues", empty) for each in options]
        observations, info = self._env.reset(seed=self._seeds, options={"queues": queues})
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = _rows(info)
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self._env.step(self._actions)
        info["TimeLimit.truncated"] = truncated
        if truncated[0]:  # the replicas start together, so they end together
            info["terminal_observation"] = observations
            observations, fresh_info = self._env.reset()
            self.reset_infos = _rows(fresh_info)
        return observations, rewards.astype(np.float32), truncated, _rows(info)

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self._env.render()

    def _owner(self) -> Any:
        return self._env


def _rows(info: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    keys = [key for key in info if not key.startswith("_")]
    columns = [info[key].tolist() if info[key].ndim == 1 else info[key] for key in keys]
    return [dict(zip(keys, row, strict=False)) for row in zip(*columns, strict=True)]
