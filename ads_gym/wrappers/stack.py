"""What a wrapper needs to know of the env and the wrappers beneath it, and the tags on its spaces.

A wrapper that changes observations or actions leaves a *tag* on both of the env's spaces.
Stable-Baselines3 saves a model's spaces, so the tags show later which wrappers it was trained with.
"""

import copy
import re
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from ads_gym.agents.base import believed_task
from ads_gym.envs import interface
from ads_gym.envs.base import SimulatedEnv
from ads_gym.envs.cold_start import cold_start_penalty
from ads_gym.errors import InputError
from ads_gym.sim.task import Task
from ads_gym.wrappers.rewards import Normalisation, calibrate

# A plain attribute, and not a subclass of `Box`, so that a saved model loads without this package.
_TAGS = "ads_gym_wrappers"
_ONLY_WATCH = re.compile(
    r"OrderEnforcing|PassiveEnvChecker|TimeLimit|Monitor|Record\w+|\w*Render\w*|\w+Observation"
)
"""The names of the wrappers that leave actions, rewards and `info` as they are."""
_SKIPS_STEPS = "MaxAndSkipObservation"


def checked_task(wrapper: Any, env: Any) -> Task:
    """Return the task of `env`, if it is the kind of env that `wrapper` takes."""
    name, takes_vector = type(wrapper).__name__, isinstance(wrapper, VectorEnv)
    if hasattr(env, "env_method"):
        raise InputError(
            f"{name} takes a Gymnasium env; for a Stable-Baselines3 VecEnv, use "
            f"make_sb3_env(..., wrappers=ads_gym.wrappers.vector.{name})"
        )
    if not isinstance(env, VectorEnv if takes_vector else gym.Env):
        raise InputError(
            f"ads_gym.wrappers.{name} takes a single env, and ads_gym.wrappers.vector.{name} a "
            f"vector env; got {env!r}"
        )
    if cold_start_penalty(env) is not None:
        raise InputError(f"{name} is made for one market, so it does not fit the cold-start env")
    return interface.task_of(env)


def require_raw_steps(env: Any) -> None:
    """Refuse an env whose actions, rewards or `info` a wrapper may have changed."""
    for name in _wrapper_names(env):
        if not _ONLY_WATCH.fullmatch(name) or name == _SKIPS_STEPS:
            raise InputError(
                "ControlVariateReward, which for_training applies, needs the env's own actions "
                f"and rewards, and {name} may change them; apply {name} afterwards, or not at all"
            )


def require_raw_actions(env: Any, task: Task) -> None:
    """Refuse an env whose actions a wrapper has changed."""
    changers = [name for name in _wrapper_names(env) if name.endswith("Action")]
    if changers or spaces_of(env)[1] != interface.action_space(task):
        raise InputError(
            f"ResidualAction gives the env's own actions, and {(changers or ['a wrapper'])[0]} "
            "changes them; apply that wrapper afterwards, or not at all"
        )


def require_raw_observations(env: Any, task: Task) -> None:
    """Refuse an env whose observation space a wrapper has changed."""
    if (space := spaces_of(env)[0]) != interface.observation_space(task):
        raise InputError(
            f"LogObservation needs the env's own observations, and a wrapper has made them "
            f"{space}; apply that wrapper afterwards, or not at all"
        )


def normalisation_for(env: Any, task: Task) -> Normalisation:
    """Return `CentredReward`'s constants. It uses the true market only if the reward does."""
    changers = [name for name in _wrapper_names(env) if name.endswith("Reward")]
    if others := [name for name in changers if name != "ControlVariateReward"]:
        raise InputError(
            f"CentredReward measures the env's own rewards, and {others[0]} changes them; apply "
            "that wrapper afterwards, or not at all"
        )
    return calibrate(task if changers else believed_task(task), is_shaped=bool(changers))


def spaces_of(env: Any) -> tuple[gym.Space, gym.Space]:
    """Return one replica's observation space and action space."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def tags_of(*spaces: gym.Space) -> list[str]:
    """Return the tags on any of these spaces. Another wrapper may have replaced one of them."""
    return sorted({tag for space in spaces for tag in getattr(space, _TAGS, ())})


def tagged_spaces(
    env: Any, tag: str, observations: gym.Space | None = None, actions: gym.Space | None = None
) -> tuple[gym.Space, gym.Space]:
    """Return the new spaces of one replica, or copies of the old, with `env`'s tags and `tag`."""
    old = spaces_of(env)
    new = observations or copy.deepcopy(old[0]), actions or copy.deepcopy(old[1])
    for space in new:
        setattr(space, _TAGS, [*tags_of(*old), tag])
    return new


def _wrapper_names(env: Any) -> list[str]:
    """The classes of the wrappers around `env`, and around its sub-envs in any process."""
    names = []
    while env is not env.unwrapped:
        names.append(type(env).__name__)
        env = env.env
    if not isinstance(env, SimulatedEnv):
        # A sub-env prints as <Outer<Inner<AdAllocationEnv<AdAllocation-v0>>>>.
        for text in env.call("__str__"):
            names += re.findall(r"<(?!Ad\w+Env\b)(\w+)(?=<)", text)
    return names
