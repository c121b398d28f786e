"""One way to step a single env, a vector env and an SB3 `VecEnv`, under any wrappers."""

import copy
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from ads_gym._checks import first_entry
from ads_gym.envs.base import SimulatedEnv
from ads_gym.errors import InputError
from ads_gym.scoring.arrays import each_array, is_tensor, to_numpy, to_tensor

_PASSIVE_WRAPPERS = {"OrderEnforcing", "PassiveEnvChecker", "Monitor", "VecMonitor"}
"""Wrappers that come with `gym.make` and SB3's `make_vec_env`, and change nothing."""
_STATISTICS = ("obs_rms", "return_rms", "ret_rms")
"""Where Gymnasium's and SB3's normalisers keep their running statistics."""


class EnvDriver:
    """Observations and actions have one row for each replica, whatever the env's kind."""

    def __init__(self, env: Any) -> None:
        self._env, self._is_sb3 = env, hasattr(env, "env_method")
        if not (isinstance(env, gym.Env | VectorEnv) or self._is_sb3):
            raise InputError(
                f"env must come from gym.make, gym.make_vec or Stable-Baselines3, got {env!r}"
            )
        self.is_single = isinstance(env, gym.Env)
        self.kind = "single" if self.is_single else "sb3" if self._is_sb3 else "vector"
        self.num_envs: int = 1 if self.is_single else env.num_envs
        self.observation_space = getattr(env, "single_observation_space", env.observation_space)
        self.action_space = getattr(env, "single_action_space", env.action_space)
        self.layers = [env]
        """The wrappers from the outermost in, and last the env that they wrap."""
        while self.layers[-1] is not env.unwrapped:
            self.layers.append(getattr(self.layers[-1], "venv" if self._is_sb3 else "env"))
        self._base = getattr(env.unwrapped, "vector_env", env.unwrapped)
        self._has_sub_envs = not isinstance(self._base, SimulatedEnv)
        self._mode = getattr(self._base, "autoreset_mode", None)
        self.resets_in_last_step = self._is_sb3 or self._mode == AutoresetMode.SAME_STEP
        self._wants_tensors = False

    @cached_property
    def wrappers(self) -> list[str]:
        """The names of the wrappers that the user added, those of sub-envs included."""
        names = [type(layer).__name__ for layer in self.layers[:-1]]
        for text in self.call("__str__") if self._has_sub_envs else ():
            names += re.findall(r"<(?!Ad\w+Env\b)(\w+)(?=<)", text)
        return [name for name in dict.fromkeys(names) if name not in _PASSIVE_WRAPPERS]

    def reset(self, seed: int) -> Any:
        if self._is_sb3:
            self._env.seed(seed)
            return self._batched(self._env.reset())
        return self._batched(self._env.reset(seed=seed)[0])

    def step(self, actions: np.ndarray, running: np.ndarray) -> tuple[Any, np.ndarray]:
        """The next observations, and which episodes have just ended."""
        given = to_tensor(actions) if self._wants_tensors else actions
        try:
            observations, _, *endings, _ = self._env.step(given[0] if self.is_single else given)
        except Exception:
            require_finite(actions)  # a worker process dies without saying why
            raise
        ended = np.atleast_1d(np.logical_or(to_numpy(endings[0]), to_numpy(endings[-1])))
        if self._mode == AutoresetMode.DISABLED and ended.any() and (running & ~ended).any():
            observations, _ = self._env.reset(options={"reset_mask": ended.copy()})
        return self._batched(observations), ended

    def call(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of each sub-env, or of the one env that there is."""
        if self._has_sub_envs:
            return list(
                getattr(self._base, "env_method" if self._is_sb3 else "call")(method, *arguments)
            )
        owner = self._env.get_wrapper_attr if self.is_single else partial(getattr, self._base)
        return [owner(method)(*arguments)]

    def is_recording(self) -> bool:
        """Whether any episode whose statistics are being recorded is still running."""
        return any(is_running for is_running, *_ in self.call("last_recorded_step"))

    def rows(self, method: str) -> np.ndarray:
        """A method's result, with one row for each replica."""
        return np.reshape(self.call(method), (self.num_envs, -1))

    def masks(self) -> np.ndarray | None:
        """The outermost `action_masks`, a wrapper's included; None where there are none.

        An env without assignments answers with None only while it records statistics.
        """
        for layer in self.layers[:-1]:
            if "action_masks" in vars(layer) or hasattr(type(layer), "action_masks"):
                return to_numpy(layer.action_masks()).reshape(self.num_envs, -1)
        masks = self.call("action_masks")
        return None if masks[0] is None else np.reshape(masks, (self.num_envs, -1))

    @contextmanager
    def frozen_normalisers(self) -> Iterator[None]:
        """Keep the statistics of every normaliser in the env from being updated."""
        with ExitStack() as undo:
            for layer, name in product(self.layers[:-1], _STATISTICS):
                if (live := vars(layer).get(name)) is not None:
                    in_use = name == "obs_rms" and vars(layer).get("norm_obs", True)
                    set_temporarily(undo, layer, name, self._frozen(live, in_use))
            for name in _STATISTICS if self._has_sub_envs and self.wrappers else ():
                if any(present := self.call("has_wrapper_attr", name)):
                    if not all(present):
                        raise InputError("only some sub-envs have a normaliser; wrap them alike")
                    live = self.call("get_wrapper_attr", name)
                    frozen = [self._frozen(each, name == "obs_rms") for each in live]
                    undo.callback(self._set_in_sub_envs, name, live)
                    self._set_in_sub_envs(name, frozen)
            yield

    def _frozen(self, statistics: Any, must_be_fitted: bool) -> Any:
        if isinstance(statistics, dict):
            return {key: self._frozen(each, must_be_fitted) for key, each in statistics.items()}
        if must_be_fitted and is_unfitted(statistics):
            raise InputError(
                f"the observation normaliser among {', '.join(self.wrappers)} has no statistics "
                "yet; give the env that the agent was trained in, copy its obs_rms, or take the "
                "wrapper off"
            )
        frozen = copy.copy(statistics)
        frozen.update = _ignore
        return frozen

    def _set_in_sub_envs(self, name: str, values: list[Any]) -> None:
        if not self._is_sb3:
            self._base.set_attr(name, values)
        for index, value in enumerate(values if self._is_sb3 else ()):
            self._base.env_method("set_wrapper_attr", name, value, indices=index)

    def _batched(self, observations: Any) -> Any:
        self._wants_tensors = is_tensor(observations)
        if not self.is_single:
            return observations
        return each_array(lambda a: (a if is_tensor(a) else np.asarray(a))[None], observations)


def set_temporarily(undo: ExitStack, owner: Any, name: str, value: Any) -> None:
    """Set an attribute until `undo` closes."""
    undo.callback(setattr, owner, name, vars(owner).get(name))
    setattr(owner, name, value)


def require_finite(actions: np.ndarray) -> None:
    if not np.isfinite(actions).all():
        place, value = first_entry("action", actions, ~np.isfinite(actions))
        raise InputError(f"{place} must be finite, got {value}") from None


def is_unfitted(statistics: Any) -> bool:
    """Whether a normaliser's running mean and variance are frozen as they were made."""
    if isinstance(statistics, dict):
        return any(map(is_unfitted, statistics.values()))
    return not np.any(statistics.mean) and bool(np.all(statistics.var == 1))


def _ignore(*batch: Any) -> None:
    """In place of a normaliser's update. Not a lambda, since it may go to another process."""
