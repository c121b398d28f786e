"""Other people's agents, named on the command line. Loading one runs their code or their pickle."""

import importlib
import importlib.util
import inspect
import os
import pickle
import re
import sys
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from ads_gym.agents.loading import CODE_NAME
from ads_gym.errors import InputError, MissingExtraError, require_extra
from ads_gym.sim.task import Task

_GENERAL_NORMALISERS = ("vecnormalize.pkl", "vec_normalize.pkl")


def load_foreign(name: str, normaliser: Path | None = None) -> Any:
    """The object that `name` points to: an agent, or what makes one from an env."""
    try:
        if name.lower().endswith(".zip"):
            return SavedModel(_existing(name), normaliser and _existing(normaliser))
        if not (found := CODE_NAME.fullmatch(name)):
            raise InputError(f"say which agent in the file to take, as in {name}:policy")
        return reduce(getattr, found["name"].split("."), _module(found["source"]))
    except (InputError, MissingExtraError):
        raise
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"cannot load agent {name!r}: {type(error).__name__}: {error}") from None


def agent_for(entry: Any, env: Any) -> Any:
    """`entry` if it is an agent, or else the agent that it makes from `env`."""
    if not inspect.isclass(entry) and (hasattr(entry, "predict") or hasattr(entry, "forward")):
        return entry
    if not callable(entry):
        raise InputError(f"{entry!r} is no agent, and does not make one from an env")
    parameters = list(inspect.signature(entry).parameters.values())
    first = parameters[0].name if parameters else ""
    needs_one = any(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)
    if not (needs_one or "env" in first) and (inspect.isclass(entry) or not parameters):
        return entry()
    if inspect.isclass(entry) or "env" in first:
        return entry(env)
    if first.startswith("obs"):
        return entry
    # Its parameter's name does not tell, so see what it does with an env.
    try:
        made = entry(env)
    except Exception as error:
        is_misfit = isinstance(error, InputError) and "observation must be" not in str(error)
        if is_misfit:
            raise
        return entry
    return made if callable(made) or hasattr(made, "predict") else entry


class SavedModel:
    """The policy in a Stable-Baselines3 file, whichever algorithm saved it, with its normaliser."""

    def __init__(self, path: Path, normaliser: Path | None) -> None:
        require_extra("a saved model", "train", "stable_baselines3")
        from stable_baselines3.common.save_util import load_from_zip_file

        data, weights, _ = load_from_zip_file(path, device="cpu")
        assert data is not None
        self.observation_space, self.action_space = data["observation_space"], data["action_space"]
        self._last_obs, self._last_original_obs = data["_last_obs"], data["_last_original_obs"]
        kind, arguments = data["policy_class"], dict(data["policy_kwargs"])
        if data.get("use_sde"):
            arguments["use_sde"] = True
        if "lr_schedule" in inspect.signature(kind).parameters:
            arguments["lr_schedule"] = lambda _: 0.0
        policy = kind(self.observation_space, self.action_space, **arguments)
        policy.load_state_dict(weights["policy"])
        self.predict = policy.predict
        self.normaliser_path = normaliser or self._find_normaliser(path)
        self._normaliser = self.normaliser_path and pickle.loads(self.normaliser_path.read_bytes())
        if self.normaliser_path and not hasattr(type(self._normaliser), "normalize_obs"):
            raise InputError(f"{self.normaliser_path} does not hold a VecNormalize")

    def get_vec_normalize_env(self) -> Any:
        return self._normaliser

    def _find_normaliser(self, model: Path) -> Path | None:
        """Under the names that SB3's docs, its `CheckpointCallback` and its zoo use."""
        if self._last_original_obs is None:
            return None
        checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", model.stem)
        names = [f"{checkpoint}.pkl"]
        for general in _GENERAL_NORMALISERS:
            names += [f"{model.stem}{joint}{general}" for joint in "_./"]
        paths = (model.parent / name for name in (*names, *_GENERAL_NORMALISERS))
        return next(filter(Path.is_file, paths), None)


def was_normalised(model: Any, task: Task) -> bool:
    """Whether an SB3 model was trained on normalised observations, going by its last ones."""
    if getattr(model, "_last_original_obs", None) is None:  # kept only under VecNormalize
        return False
    last = model._last_obs
    if np.shape(last)[1:] != (task.observation_size,):
        return True
    # VecNormalize may have scaled the rewards alone. Raw queues are whole numbers of units,
    # which float32 can show only while they are small.
    units = last[:, task.blocks["queues"]] * task.scale * task.units_per_money
    return not (np.abs(units).max() < 1e4 and np.allclose(units, np.rint(units), 0, 2e-3))


def _module(source: str) -> Any:
    """As Python would run it: what lies beside the file, or in this folder, can be imported."""
    path = _existing(source).resolve() if source.endswith(".py") else None
    if (folder := str(path.parent if path else Path.cwd())) not in sys.path:
        sys.path.append(folder)
    if not path:
        return importlib.import_module(source)
    spec = importlib.util.spec_from_file_location(f"_agent_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _existing(name: str | os.PathLike[str]) -> Path:
    if not (path := Path(name).expanduser()).is_file():
        raise InputError(f"{path} is not a file")
    return path
