"""Stable-Baselines3's models: loading one, finding its normaliser, and sampling from it.

A saved model does not say whether it was trained under `VecNormalize`. It does keep its last
observations, though, and normalised ones are unlike any that an env can give.
"""

import gc
import inspect
import os
import pickle
import re
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ads_gym._checks import one_of
from ads_gym.adapters.entry import UndeclaredError
from ads_gym.errors import InputError, require_extra
from ads_gym.scoring.arrays import is_instance
from ads_gym.scoring.driver import EnvDriver, is_unfitted, set_temporarily
from ads_gym.sim.task import Task
from ads_gym.wrappers import for_training, vector
from ads_gym.wrappers.observations import LogScale
from ads_gym.wrappers.stack import tags_of

_ALGORITHMS, _POLICIES = "stable_baselines3.common.base_class", "stable_baselines3.common.policies"
_USUAL_NORMALISER_FILES = ("vecnormalize.pkl", "vec_normalize.pkl")
# Every combination of our wrappers that changes observations or actions.
_WRAPPERS = {
    "for_training": for_training,
    "LogObservation": vector.LogObservation,
    "ResidualAction": vector.ResidualAction,
}
_MONEY_BLOCKS = ("queues", "spend", "budget", "opening")
# Several times float32's rounding.
_ROUNDING = 1e-6


class SavedModel:
    """The policy in a Stable-Baselines3 file, whichever algorithm saved it."""

    def __init__(self, path: Path) -> None:
        require_extra("a saved model", "train", "stable_baselines3")
        from stable_baselines3.common.save_util import load_from_zip_file

        data, weights, _ = load_from_zip_file(path, device="cpu")
        assert data is not None
        self.observation_space, self.action_space = data["observation_space"], data["action_space"]
        # Under a model's own names, so that one test serves both.
        self._last_obs, self._last_original_obs = data["_last_obs"], data["_last_original_obs"]
        for name in ("replay_buffer_class", "n_steps", "sde_sample_freq", "train_freq"):
            setattr(self, name, data.get(name))
        kind, arguments = data["policy_class"], dict(data["policy_kwargs"])
        if data.get("use_sde"):
            arguments["use_sde"] = True
        if "lr_schedule" in inspect.signature(kind).parameters:
            arguments["lr_schedule"] = lambda _: 0.0
        policy = kind(self.observation_space, self.action_space, **arguments)
        policy.load_state_dict(weights["policy"])
        self.policy, self.predict, self._path = policy, policy.predict, path

    def normaliser_beside(self) -> Path | None:
        """A file under the names that SB3's docs, its `CheckpointCallback` and its zoo use."""
        stem = self._path.stem
        names = [re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", stem) + ".pkl"]
        for usual in _USUAL_NORMALISER_FILES:
            names += [f"{stem}{joint}{usual}" for joint in "_./"]
        paths = (self._path.parent / name for name in (*names, *_USUAL_NORMALISER_FILES))
        return next(filter(Path.is_file, paths), None)


class ExplorationNoise:
    """Draws a gSDE model's noise as its training did: for each replica, and at set intervals.

    `predict` alone keeps one noise matrix for good, so every episode would share a single draw.
    """

    def __init__(self, agent: Any, distribution: Any, undo: ExitStack) -> None:
        self._policy, model = getattr(agent, "policy", agent), _model_behind(agent)
        for name in ("weights_dist", "exploration_mat", "exploration_matrices"):
            set_temporarily(undo, distribution, name, getattr(distribution, name))
        # Training also draws at the start of each rollout. None stands for once an episode.
        rollout, train_freq = getattr(model, "n_steps", None), getattr(model, "train_freq", None)
        if train_freq is not None:
            rollout = train_freq.frequency if train_freq.unit.value == "step" else None
        intervals = rollout, getattr(model, "sde_sample_freq", None)
        self._interval = min((each for each in intervals if each and each > 0), default=None)

    @classmethod
    def of(cls, agent: Any, undo: ExitStack) -> "ExplorationNoise | None":
        """Return None unless `agent` explores with gSDE. `undo` puts its old noise back."""
        policy = getattr(agent, "policy", agent)
        distribution = getattr(getattr(policy, "actor", policy), "action_dist", None)
        return cls(agent, distribution, undo) if hasattr(distribution, "exploration_mat") else None

    def before_step(self, step: int, num_envs: int) -> None:
        """Draw new noise, if it is due at this `step` of the episodes."""
        if step == 0 or (self._interval and step % self._interval == 0):
            self._policy.reset_noise(num_envs)


def is_sb3(agent: Any) -> bool:
    return (
        isinstance(agent, SavedModel)
        or is_instance(agent, _ALGORITHMS, "BaseAlgorithm")
        or is_instance(agent, _POLICIES, "BasePolicy")
    )


def declared_wrappers(name: Any) -> dict[str, Any]:
    """Return an `Entry`'s arguments for the wrappers that a saved model is said to need, if any."""
    if name is None:
        return {}
    return {"wrappers": _WRAPPERS[one_of("a model's wrappers", name, _WRAPPERS)], "wraps": "vector"}


def existing_file(name: str | os.PathLike[str]) -> Path:
    if not (path := Path(name).expanduser()).is_file():
        raise InputError(f"{path} is not a file")
    return path


def normaliser_for(agent: Any, declared: Any, driver: EnvDriver, task: Task) -> tuple[Any, str]:
    """The `VecNormalize` to apply, if any, and a phrase for it. A misfit model is refused.

    `declared` is an `Entry`'s `normaliser`.
    """
    if is_sb3(agent):
        _require_same_wrappers(agent, driver)
        _require_same_spaces(agent, driver)
    env_has_one = any(vars(layer).get("norm_obs") for layer in driver.layers)
    unnormalised = None, "normalised by the env" if env_has_one else "on raw observations"
    if declared is False:
        return unnormalised
    if isinstance(declared, str | os.PathLike):
        return _checked(
            _read_normaliser(declared), driver, env_has_one
        ), f"normalised by {declared}"
    if declared is not None:
        return _checked(declared, driver, env_has_one), "normalised as declared"
    if not is_sb3(agent):
        return None, ""
    model = _model_behind(agent)
    own = getattr(model, "get_vec_normalize_env", lambda: None)()
    if own is not None and not (env_has_one and _is_unfitted(own)):
        return _checked(own, driver, env_has_one), "through its own VecNormalize"
    if env_has_one or not _was_normalised(model, task):
        return unnormalised
    if isinstance(model, SavedModel) and (path := model.normaliser_beside()):
        return normaliser_for(agent, path, driver, task)
    raise UndeclaredError(
        "this model was trained under VecNormalize, and cannot act without its statistics; "
        "declare ads_gym.Entry(model, normaliser=PATH), or on the command line give --normaliser "
        "PATH. If it took raw observations, declare normaliser=False, or give --normaliser none"
    )


def lend_statistics(normaliser: Any, driver: EnvDriver, undo: ExitStack) -> bool:
    """Have the env's `VecNormalize` use a model's statistics; return False if the env has none."""
    layer = next((each for each in driver.layers if "norm_obs" in vars(each)), None)
    for name in ("norm_obs", "obs_rms", "clip_obs", "epsilon") if layer else ():
        set_temporarily(undo, layer, name, vars(normaliser).get(name))
    return layer is not None


def _read_normaliser(name: str | os.PathLike[str]) -> Any:
    path = existing_file(name)
    try:
        normaliser = pickle.loads(path.read_bytes())
    except Exception as error:  # unpickling damaged bytes can raise anything
        raise InputError(f"cannot read {path}: {type(error).__name__}: {error}") from None
    if not hasattr(type(normaliser), "normalize_obs"):
        raise InputError(f"{path} does not hold a VecNormalize")
    return normaliser


def _checked(normaliser: Any, driver: EnvDriver, env_has_one: bool) -> Any:
    if _is_unfitted(normaliser):
        raise UndeclaredError(
            "the model's VecNormalize has no statistics yet; load the one that it was trained "
            "with, by VecNormalize.load(path, env) or ads_gym.Entry(model, normaliser=PATH), or "
            "declare normaliser=False"
        )
    shape = getattr(getattr(vars(normaliser).get("obs_rms"), "mean", None), "shape", None)
    if not env_has_one and shape not in (None, driver.observation_space.shape):
        raise InputError(
            f"the VecNormalize is for observations of shape {shape}, and the env gives "
            f"{driver.observation_space.shape}; put it among the env's wrappers, where it stood "
            "in training"
        )
    return normaliser


def _is_unfitted(normaliser: Any) -> bool:
    """Whether it normalises observations, and has seen none but those of one reset."""
    if not vars(normaliser).get("norm_obs"):
        return False
    seen = round(getattr(normaliser.obs_rms, "count", 0))
    return is_unfitted(normaliser.obs_rms) or 0 < seen <= normaliser.num_envs


def _model_behind(agent: Any) -> Any:
    """The algorithm that holds a bare policy, which has no link back to it; else `agent`."""
    if not is_instance(agent, _POLICIES, "BasePolicy") or _ALGORITHMS not in sys.modules:
        return agent
    algorithm = sys.modules[_ALGORITHMS].BaseAlgorithm
    for model in (each for each in gc.get_objects() if issubclass(type(each), algorithm)):
        policy = getattr(model, "policy", None)
        if policy is not None and any(part is agent for part in policy.modules()):
            return model
    return agent


def _was_normalised(model: Any, task: Task) -> bool:
    """Infer this from `_last_obs`, which the policy saw, and the raw `_last_original_obs`."""
    seen, raw = getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)
    if raw is None:
        return False
    is_log_scaled = LogScale.TAG in tags_of(model.observation_space, model.action_space)
    is_whole_money = partial(_is_whole_money, task=task, is_log_scaled=is_log_scaled)
    if getattr(model, "replay_buffer_class", None) is None:
        if getattr(model, "n_steps", None) is None:
            return True  # ARS and its like keep only their first observation, which shows nothing
        # An on-policy model keeps raw observations only under VecNormalize, which may still have
        # scaled the rewards alone.
        return seen is None or not (_is_within(seen, model) and is_whole_money(seen))
    # An off-policy model keeps them always. They show which signs of a raw observation hold under
    # the market and the wrappers that it was trained with.
    if seen is None:
        return False
    left_bounds = _is_within(raw, model) and not _is_within(seen, model)
    return left_bounds or (is_whole_money(raw) and not is_whole_money(seen))


def _is_within(observations: Any, model: Any) -> bool:
    """Whether none is below the space's lower end, as about half of all normalised ones are."""
    if isinstance(observations, dict):
        return not any(np.any(part < 0) for part in observations.values())
    return bool(np.all(observations >= getattr(model.observation_space, "low", 0)))


def _is_whole_money(observations: Any, task: Task, is_log_scaled: bool) -> bool:
    """Whether every amount is a whole number of the ledger's units, in each stacked frame."""
    if isinstance(observations, dict) or observations[0].size % task.observation_size:
        return True  # nothing can be told
    frames = np.reshape(observations, (-1, task.observation_size)).astype(float)
    if is_log_scaled:
        frames = LogScale(task).inverse(frames)
    amounts = np.hstack([frames[:, task.blocks[b]] for b in _MONEY_BLOCKS if b in task.blocks])
    units = amounts * task.scale * task.units_per_money
    # Undoing the log scale leaves an error even in an amount of 0.
    slack = is_log_scaled * _ROUNDING * (task.scale * task.units_per_money + np.abs(units))
    return bool(np.all(np.abs(units - np.rint(units)) <= _ROUNDING * np.abs(units) + slack))


def _require_same_wrappers(model: Any, driver: EnvDriver) -> None:
    """`ResidualAction` leaves the bounds of both spaces as they were, so only its tag shows it."""
    trained = tags_of(model.observation_space, model.action_space)
    offered = tags_of(driver.observation_space, driver.action_space)
    if trained == offered:
        return
    advice = "give it the env without them"
    if trained:
        name = "for_training" if len(trained) > 1 else trained[0].partition("-")[0]
        wrap = name if len(trained) > 1 else f"vector.{name}"
        advice = (
            f'declare ads_gym.Entry(model, wrappers=ads_gym.wrappers.{wrap}, wraps="vector"), or '
            f"on the command line give --agent MODEL.zip:{name}; with a reach of your own, declare "
            "the wrappers that it was trained with"
        )
    trained_under, env_has = (" and ".join(tags) or "none" for tags in (trained, offered))
    raise UndeclaredError(
        f"of ads_gym.wrappers, this model was trained under {trained_under}, and the env has "
        f"{env_has}; {advice}"
    )


def _require_same_spaces(model: Any, driver: EnvDriver) -> None:
    for what, own, offered in (
        ("observations", model.observation_space, driver.observation_space),
        ("actions", model.action_space, driver.action_space),
    ):
        if not _alike(own, offered, what):
            raise InputError(
                f"this model was trained with {what} in {own}, and the env has {offered}; "
                "give it the settings and wrappers that it was trained with"
            )


def _alike(own: gym.Space, offered: gym.Space, what: str) -> bool:
    if not (isinstance(own, gym.spaces.Box) and isinstance(offered, gym.spaces.Box)):
        return own == offered
    if own.shape != offered.shape:
        return False
    if what == "observations":  # the lower ends differ between budget rules
        return bool(np.allclose(own.high, offered.high))
    # ClipAction's unbounded box changes nothing, since the env clips too.
    return own == offered or not (own.is_bounded() and offered.is_bounded())
