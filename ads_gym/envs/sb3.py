"""The simulator as a native Stable-Baselines3 `VecEnv`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, load_env_creator
from gymnasium.vector import VectorEnv

from ads_gym._checks import brief, one_of
from ads_gym.envs import interface
from ads_gym.envs.arguments import arguments_of
from ads_gym.envs.base import METADATA, RenderMode
from ads_gym.envs.cold_start import ColdStartVectorEnv
from ads_gym.envs.fixed_settings import FixedSettings
from ads_gym.envs.spec import portable
from ads_gym.envs.vector import AdVectorEnv
from ads_gym.errors import InputError, require_extra

require_extra("make_sb3_env", "train", "torch", "stable_baselines3")

from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor  # noqa: E402
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn  # noqa: E402

_SHARED_ATTRIBUTES = ("task", "render_mode", "observation_space", "action_space")
Wrap = Callable[[VectorEnv], VectorEnv]


def make_sb3_env(
    env_id: str = "AdAllocation-v0",
    num_envs: int = 1,
    *,
    seed: int | None = None,
    num_threads: int = 1,
    render_mode: RenderMode | None = None,
    wrappers: Wrap | Sequence[Wrap] | None = None,
    **arguments: Any,
) -> VecEnv:
    """Make a Stable-Baselines3 `VecEnv` that steps all its replicas in one compiled call.

    Except for the cold-start environment, `get_attr` and `env_method` treat each replica as a
    single environment.

    Args:
        env_id: The id of an environment, such as `"AdAllocation-v0"`, or of a benchmark problem,
            such as `"ads_gym/tight-v0"`.
        num_envs: The number of replicas.
        seed: The seed of the first reset. Replica `i` gets `seed + i`.
        num_threads: The number of threads that share a step.
        render_mode: `"ansi"` to render text, or `"rgb_array"` to render images.
        wrappers: A function that wraps a Gymnasium vector environment, such as
            `ads_gym.wrappers.for_training`, or a list of them from the innermost to the outermost.
        **arguments: The environment's other arguments, as for `gym.make_vec`, except
            `autoreset_mode`.

    Returns:
        The environment inside a `VecMonitor`, which records the rewards after `wrappers`.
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
    env = monitored(_wrapped(replicas, wrappers))
    env.seed(interface.checked_seed(seed))
    return env


def monitored(env: VectorEnv) -> VecEnv:
    """Return one of our vector envs, wrapped or not, as a `VecEnv` under a `VecMonitor`."""
    adapted = (ColdStartVecEnv if isinstance(env.unwrapped, ColdStartVectorEnv) else AdVecEnv)(env)
    return VecMonitor(adapted if env is env.unwrapped else VectorWrappers(adapted))


def with_vector_wrappers(env: Any, wrap: Wrap) -> VecEnv:
    """Return a `VecEnv` from `make_sb3_env` as if it had been given `wrappers=wrap`."""
    inner = env.venv if type(env) is VecMonitor else env
    if not isinstance(inner, AdVecEnv):
        raise InputError(
            "only a VecEnv straight from make_sb3_env can be wrapped afterwards; use "
            "make_sb3_env(..., wrappers=for_training), or wrap each single env, as "
            "make_vec_env(..., wrapper_class=for_training) does"
        )
    wrapped: Any = monitored(wrap(inner.wrapped_env))
    wrapped.unwrapped._seeds, wrapped.unwrapped._options = inner._seeds, inner._options
    return wrapped


def _wrapped(env: VectorEnv, wrappers: Any) -> VectorEnv:
    base = env
    for wrap in wrappers if isinstance(wrappers, list | tuple) else filter(None, [wrappers]):
        is_for_one_env = isinstance(wrap, type) and issubclass(wrap, gym.Wrapper)
        if callable(wrap) and not is_for_one_env:
            env = wrap(env)
            if isinstance(env, VectorEnv) and env.unwrapped is base:
                continue
        raise InputError(
            "wrappers must take a Gymnasium vector env and return it wrapped, as for_training and "
            f"the classes in ads_gym.wrappers.vector do; got {brief(wrap)}"
        )
    return env


class VectorWrappers(VecEnvWrapper):
    """A marker that the `AdVecEnv` beneath it contains Gymnasium wrappers. It changes nothing.

    Scoring inspects a `VecEnv`'s layers to find out whether the env is wrapped.
    """

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        return self.venv.step_wait()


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
    """One of our vector envs, wrapped or not, as a `VecEnv`. It resets in the last step."""

    def __init__(self, env: Any) -> None:
        self.wrapped_env: VectorEnv = env
        self.vector_env: AdVectorEnv = env.unwrapped
        self._replicas = [_Replica(env, index) for index in range(env.num_envs)]
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        options = [interface.checked_options(each, "queues") for each in self._options]
        empty = np.zeros(self.vector_env.scenario.num_clients)
        queues = [each.get("queues", empty) for each in options]
        seeds: Any = self._seeds
        observations, info = self.wrapped_env.reset(seed=seeds, options={"queues": queues})
        for replica, seed in zip(self._replicas, self._seeds, strict=True):
            replica.note_seed(seed)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = _split_by_replica(info)
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.wrapped_env.step(self._actions)
        infos = _split_by_replica(info | {"TimeLimit.truncated": truncated & ~terminated})
        if (dones := terminated | truncated).any():
            last = observations.copy()
            fresh, fresh_info = self.wrapped_env.reset(options={"reset_mask": dones.copy()})
            observations[dones], fresh_infos = fresh[dones], _split_by_replica(fresh_info)
            for index in np.flatnonzero(dones):
                infos[index]["terminal_observation"] = last[index]
                self.reset_infos[index] = fresh_infos[index]
        return observations, rewards.astype(np.float32), dones, infos

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        is_shared = hasattr(_Replica, attr_name) or attr_name in _SHARED_ATTRIBUTES
        if is_shared and not hasattr(FixedSettings, attr_name):  # a setting gives its own reason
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


class ColdStartVecEnv(SharedVecEnv):
    """The cold-start env as a `VecEnv`. Its replicas all end their episodes in the same step."""

    def __init__(self, env: Any) -> None:
        self._env, self.vector_env = env, env.unwrapped
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        for options in self._options:
            interface.checked_options(options)
        observations, info = self._env.reset(seed=self._seeds)
        self._reset_seeds()
        self.reset_infos = _split_by_replica(info)
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self._env.step(self._actions)
        infos = _split_by_replica(info | {"TimeLimit.truncated": truncated})
        if truncated.any():
            for own_info, last in zip(infos, observations, strict=True):
                own_info["terminal_observation"] = last
            observations = self.reset()
        return observations, rewards.astype(np.float32), truncated, infos


class _Replica(FixedSettings):
    """One row of a vector env, with a single env's attributes and all its methods but `step`."""

    metadata = METADATA

    def __init__(self, wrapped: Any, index: int) -> None:
        env: AdVectorEnv = wrapped.unwrapped
        self._wrapped, self._env, self._index = wrapped, env, index
        self._seed: int | None = None
        self.task, self.render_mode = env.task, env.render_mode
        self.observation_space = wrapped.single_observation_space
        self.action_space = wrapped.single_action_space

    @cached_property
    def spec(self) -> EnvSpec:
        arguments = {"scenario": self.scenario} | arguments_of(self.task)
        spec = replace(gym.spec(self.task.model.env_id), kwargs=arguments)
        return portable(spec, self.task.episode_steps)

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
        env, only = self._wrapped, np.arange(self._env.num_envs) == self._index
        options = interface.checked_options(options, "queues") | {"reset_mask": only}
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


def _split_by_replica(info: dict[str, Any]) -> list[dict[str, Any]]:
    """A vector env's `info` as SB3 wants it: one dict for each replica, with no masks."""
    keys = [key for key in info if not key.startswith("_")]
    columns = [_column(info[key]) for key in keys]
    rows = [dict(zip(keys, row, strict=False)) for row in zip(*columns, strict=False)]
    for key in keys:
        for absent in np.flatnonzero(np.logical_not(info.get(f"_{key}", ()))):
            del rows[absent][key]
    return rows


def _column(entry: Any) -> Any:
    """An entry of `info` for each replica. A wrapper may add a dict, or one value for them all."""
    if isinstance(entry, dict):
        return _split_by_replica(entry) or repeat(entry)
    if np.ndim(entry) == 0:
        return repeat(entry)
    return np.asarray(entry).tolist() if np.ndim(entry) == 1 else entry
