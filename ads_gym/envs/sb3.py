"""The simulator as a native Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, load_env_creator

from ads_gym._checks import one_of
from ads_gym.envs import adapter
from ads_gym.envs.arguments import arguments_of
from ads_gym.envs.base import METADATA, RenderMode
from ads_gym.envs.spec import portable
from ads_gym.envs.vector import AdVectorEnv
from ads_gym.errors import InputError, require_extra

require_extra("make_sb3_env", "train", "torch", "stable_baselines3")

from stable_baselines3.common.vec_env import VecEnv, VecMonitor  # noqa: E402
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn  # noqa: E402

_SHARED_ATTRIBUTES = ("task", "scenario", "render_mode", "observation_space", "action_space")


def make_sb3_env(
    env_id: str = "AdAllocation-v0",
    num_envs: int = 1,
    *,
    seed: int | None = None,
    num_threads: int = 1,
    render_mode: RenderMode | None = None,
    **arguments: Any,
) -> VecEnv:
    """Return a monitored `VecEnv` in which one kernel call steps every replica.

    `env_id` is a model's, such as "AdAllocation-v0", or a problem's, such as "ads_gym/tight-v0".
    It, `num_envs`, `num_threads`, `render_mode` and the other `arguments` are as for
    `gym.make_vec`. Replica i gets `seed` + i at the first reset.
    """
    entry_points = {
        name: str(spec.vector_entry_point)
        for name, spec in gym.registry.items()
        if str(spec.vector_entry_point).startswith("ads_gym.")
    }
    if "autoreset_mode" in arguments:
        raise InputError("a VecEnv always resets in an episode's last step; drop autoreset_mode")
    make = load_env_creator(entry_points[one_of("env", env_id, entry_points)])
    arguments = gym.spec(env_id).kwargs | arguments
    replicas: Any = make(
        num_envs=num_envs, num_threads=num_threads, render_mode=render_mode, **arguments
    )
    env = AdVecEnv(replicas)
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
        return [getattr(self._replica(index), attr_name) for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name}: the replicas share one immutable task")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _replica(self, index: int) -> Any:
        """Return the object on which `get_attr` looks for one replica's attributes."""
        return self


class AdVecEnv(SharedVecEnv):
    """One of our vector envs as a `VecEnv`, which resets within an episode's last step."""

    def __init__(self, env: AdVectorEnv) -> None:
        self.vector_env = env
        self._replicas = [_Replica(env, index) for index in range(env.num_envs)]
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        options = [adapter.checked_options(each, "queues") for each in self._options]
        empty = np.zeros(self.vector_env.scenario.num_clients)
        queues = [each.get("queues", empty) for each in options]
        observations, info = self.vector_env.reset(seed=self._seeds, options={"queues": queues})
        for replica, seed in zip(self._replicas, self._seeds, strict=True):
            replica.note_seed(seed)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = _split_by_replica(info)
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self.vector_env.step(self._actions)
        infos = _split_by_replica(info | {"TimeLimit.truncated": truncated})
        if truncated.any():
            last = observations.copy()
            fresh, fresh_info = self.vector_env.reset(options={"reset_mask": truncated})
            observations[truncated], fresh_infos = fresh[truncated], _split_by_replica(fresh_info)
            for index in np.flatnonzero(truncated):
                infos[index]["terminal_observation"] = last[index]
                self.reset_infos[index] = fresh_infos[index]
        return observations, rewards.astype(np.float32), truncated, infos

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if hasattr(_Replica, attr_name) or attr_name in _SHARED_ATTRIBUTES:
            super().set_attr(attr_name, value, indices)
        for index in self._get_indices(indices):
            setattr(self._replicas[index], attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name not in ("action_masks", "query_counts"):
            return super().env_method(method_name, *args, indices=indices, **kwargs)
        rows = getattr(self.vector_env, method_name)(*args, **kwargs)  # one call for all
        return [rows[index] for index in self._get_indices(indices)]

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env_method("render")

    def _replica(self, index: int) -> Any:
        return self._replicas[index]


class _Replica:
    """One row of a vector env, with a single env's attributes and all its methods but `step`."""

    metadata = METADATA

    def __init__(self, env: AdVectorEnv, index: int) -> None:
        self._env, self._index = env, index
        self._seed: int | None = None
        self.task, self.scenario, self.render_mode = env.task, env.scenario, env.render_mode
        self.observation_space = env.single_observation_space
        self.action_space = env.single_action_space

    @cached_property
    def spec(self) -> EnvSpec:
        arguments = {"scenario": self.scenario} | arguments_of(self.task)
        return portable(replace(gym.spec(self.task.model.env_id), kwargs=arguments))

    @property
    def unwrapped(self) -> "_Replica":
        return self

    @property
    def np_random_seed(self) -> int:
        return self._env.np_random_seed + self._index if self._seed is None else self._seed

    @cached_property
    def np_random(self) -> np.random.Generator:
        return np.random.default_rng(self.np_random_seed)

    def note_seed(self, seed: int | None) -> None:
        if seed is not None:
            self._seed = seed
            vars(self).pop("np_random", None)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        env, only = self._env, np.arange(self._env.num_envs) == self._index
        options = adapter.checked_options(options, "queues") | {"reset_mask": only}
        seeds = [seed if chosen else None for chosen in only]
        observations, info = env.reset(seed=seeds, options=options)
        self.note_seed(seed)
        return observations[self._index], _split_by_replica(info)[self._index]

    def action_masks(self) -> np.ndarray:
        return self._env.action_masks()[self._index]

    def query_counts(self) -> np.ndarray:
        return self._env.query_counts()[self._index]

    def render(self) -> Any:
        return self._env._view(self._index)

    def close(self) -> None:
        pass

    def has_wrapper_attr(self, name: str) -> bool:
        return hasattr(self, name)

    def get_wrapper_attr(self, name: str) -> Any:
        return getattr(self, name)


def _split_by_replica(info: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """A vector env's `info` as SB3 wants it: one dict for each replica, with no masks."""
    keys = [key for key in info if not key.startswith("_")]
    columns = [info[key].tolist() if info[key].ndim == 1 else info[key] for key in keys]
    return [dict(zip(keys, row, strict=False)) for row in zip(*columns, strict=True)]
