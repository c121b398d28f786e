"""Building an agent from its name, or loading it from a training run's folder."""

import os
import re
from collections.abc import Collection, Iterable
from inspect import signature
from pathlib import Path
from typing import Any

from ads_gym._checks import suggestion
from ads_gym.agents.base import Agent
from ads_gym.agents.cold_start import ClientPolicy
from ads_gym.agents.learned.storage import DESCRIPTION, read_agent, read_recurrent
from ads_gym.agents.rules.adaptive import Adaptive
from ads_gym.agents.rules.adwords import MSVV, Balance
from ads_gym.agents.rules.fast_adaptive import FastAdaptive, FastAdaptivePolicy
from ads_gym.agents.rules.lottery import Lottery
from ads_gym.agents.rules.max_weight import MaxWeight
from ads_gym.agents.rules.one_client import ExactBest, Threshold
from ads_gym.agents.rules.pacing import DualDescent, PIControl, Resolve, Throttle
from ads_gym.agents.rules.place_holder import LearningAided, PlaceHolder
from ads_gym.agents.rules.simple import Greedy, Random
from ads_gym.agents.rules.spend_curve import SpendCurve
from ads_gym.envs.cold_start import cold_start_penalty
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.errors import InputError

# Flags, help texts and tuning follow from this table. Export a class from `ads_gym.agents` only if
# it is to stay public, and list each name in docs/training.md.
BASELINES: dict[str, type[Agent]] = {
    "max-weight": MaxWeight,
    "place-holder": PlaceHolder,
    "learning-aided": LearningAided,
    "adaptive": Adaptive,
    "fast-adaptive": FastAdaptive,
    "greedy": Greedy,
    "random": Random,
    "lottery": Lottery,
    "msvv": MSVV,
    "balance": Balance,
    "dual-descent": DualDescent,
    "pi-control": PIControl,
    "throttle": Throttle,
    "re-solve": Resolve,
    "spend-curve": SpendCurve,
    "threshold": Threshold,
    "exact-best": ExactBest,
}
SHIPPED = ("pretrained", "generalist", "recurrent")
AgentName = str | os.PathLike[str]
CODE_NAME = re.compile(r"(?P<source>.+\.py|[\w.]{2,}):(?P<name>[\w.]+)")
MODEL_NAME = re.compile(r"(?P<file>.*\.zip)(?::(?P<wrappers>\w+))?", re.IGNORECASE)


def load_agent(name_or_path: AgentName, env: EnvLike, **settings: Any) -> Any:
    """Build a built-in agent, or load a trained one.

    Three trained agents come with the package. All are for `AdAllocation-v0` with overdraft
    budgets:

    - `"pretrained"` is `td`'s price table for the `paper` market at a penalty of 0.01. With
      `transfer=True`, other markets get a network that `cem` trained on `paper`.
    - `"generalist"` is a network for any market with one step per cycle. It was trained at
      penalties from 0.001 to 0.1.
    - `"recurrent"` is a network for any market, trained at the same penalties, which does not use
      the query rates.

    A saved agent needs the environment id, `budget_rule`, `steps_per_cycle` and `fast_queue_update`
    that it was trained with, unless it is a recurrent network.

    Args:
        name_or_path: A built-in agent's name, such as `"max-weight"`, or a training run's folder.
            Write `"./name"` for a folder that has the same name as a built-in agent.
        env: The environment to act in. `ads_gym/cold-start-v0` accepts only `"fast-adaptive"` and
            recurrent networks.
        **settings: Arguments for a rule's constructor. A trained agent accepts only
            `transfer=True`, which allows a market that it was not trained on. A price table
            transfers only to a market with the same number of clients.

    Returns:
        An agent with Stable-Baselines3's `predict` method.

    Raises:
        InputError: If the name or a setting is unknown, the saved files are damaged, or the agent
            does not support `env`.
    """
    _require_one_meaning(name_or_path)
    return build_agent(name_or_path, env, **settings)


def build_agent(name_or_path: AgentName, env: EnvLike, **settings: Any) -> Any:
    """Do what `load_agent` does, but prefer a built-in name to a folder of the same name."""
    if (penalty := cold_start_penalty(env)) is not None:
        for name in settings:
            raise InputError(f"agents for the cold-start env take no settings, got {name!r}")
        if policy := client_policy(name_or_path, penalty):
            return policy
        raise InputError(
            f"agent {os.fspath(name_or_path)!r} is made for one market, and the cold-start env "
            "draws a new one at each reset; use 'recurrent' or 'fast-adaptive', or give its name "
            "to evaluate_cold_start"
        )
    task, kind, known = task_of(env), baseline_named(name_or_path), settings_of(name_or_path)
    for name in settings.keys() - set(known):
        raise InputError(
            f"agent {os.fspath(name_or_path)!r} has no setting {name!r}{suggestion(name, known)}"
        )
    return (
        kind(task, **settings) if kind else read_agent(agent_folder(name_or_path), task, **settings)
    )


def client_policy(name_or_path: AgentName, penalty: float) -> ClientPolicy | None:
    """Return the agent in the form that plays the cold-start env, or None if it has none."""
    if kind := baseline_named(name_or_path):
        return FastAdaptivePolicy(penalty) if kind is FastAdaptive else None
    return read_recurrent(agent_folder(name_or_path), penalty)


def settings_of(name_or_path: AgentName) -> list[str]:
    kind = baseline_named(name_or_path)
    return list(signature(kind).parameters)[1:] if kind else ["transfer"]


def baseline_named(name: Any) -> type[Agent] | None:
    if not isinstance(name, str):
        return None
    plain = name.lower().replace("_", "").replace("-", "")
    return next((kind for key, kind in BASELINES.items() if key.replace("-", "") == plain), None)


def is_foreign(name: Any) -> bool:
    """Whether `name` is model.zip, model.zip:wrappers, package.module:name or file.py:name."""
    if not isinstance(name, str) or Path(name).expanduser().is_dir():
        return False
    return name.lower().endswith(".py") or any(f.fullmatch(name) for f in (MODEL_NAME, CODE_NAME))


def agent_folder(name_or_path: AgentName) -> Path:
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"agent must be a name or a folder, got {name_or_path!r}")
    if name_or_path in SHIPPED:
        return Path(__file__).parent / "shipped" / name_or_path
    folder = Path(name_or_path).expanduser()
    if not (folder / DESCRIPTION).is_file():
        if is_foreign(name_or_path):
            raise InputError(
                f"agent {name_or_path!r} would run your code or pickle, which only the commands "
                "evaluate, check and leaderboard do; in Python, pass the agent itself to them"
            )
        names = [*BASELINES, *SHIPPED]
        raise InputError(
            f"agent {os.fspath(name_or_path)!r} is neither a folder with an {DESCRIPTION} nor "
            f"one of {', '.join(names)}{suggestion(name_or_path, names)}"
        )
    return folder


def require_known(agents: Iterable[AgentName], learners: Collection[str] = ()) -> None:
    """Fail on a wrong name now, and not after the agents before it have been run."""
    for name in agents:
        _require_one_meaning(name, learners)
        if baseline_named(name) is None and name not in learners:
            agent_folder(name)


def _require_one_meaning(name: Any, learners: Collection[str] = ()) -> None:
    is_ours = isinstance(name, str) and (baseline_named(name) or name in (*SHIPPED, *learners))
    if is_ours and (Path(name) / DESCRIPTION).is_file():
        raise InputError(
            f"{name!r} is both one of ads-gym's own agents and a run in this folder; give "
            f"./{name} for the run, or rename its folder to use ours"
        )
