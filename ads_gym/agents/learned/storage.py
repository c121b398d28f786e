"""Saved agents: `agent.json` describes what an agent supports, and `agent.npz` holds its arrays.

A format version also covers the definitions of the agent's inputs. Each agent is written in the
oldest format that can hold it.
"""

import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from ads_gym._stored import read_arrays, read_json, write_arrays, write_json
from ads_gym.agents.base import Agent
from ads_gym.agents.cold_start import ClientPolicyAgent
from ads_gym.agents.learned.features import FEATURES, FIXED, Profile, build_profile
from ads_gym.agents.learned.network import Layers, LearnedAgent
from ads_gym.agents.learned.price_inputs import PriceInputs
from ads_gym.agents.learned.price_table import PriceAgent, PriceTable, RememberingPriceAgent
from ads_gym.agents.learned.recurrent import RecurrentPolicy
from ads_gym.agents.rules.max_weight import MaxWeight
from ads_gym.errors import InputError, no_effect
from ads_gym.scenario import Scenario, load_scenario
from ads_gym.scenario.derived import as_believed
from ads_gym.sim.task import Task

NETWORK_FORMAT, TABLE_FORMAT, VALUE_FORMAT, RECURRENT_FORMAT = 1, 2, 3, 4
"""Format 1 holds a network. Format 2 holds a table of prices, or the max-weight that beat it.

Format 3 holds any of them for the value model, in which clients have scales of their own.
Format 4 holds a recurrent network, which fits any market.
"""
FORMAT_VERSION = RECURRENT_FORMAT
DESCRIPTION, NUMBERS = "agent.json", "agent.npz"
MARKETS = "run-markets"
"""The folder in which a run keeps its scenarios, as 0.toml, 1.toml and so on."""
TRANSFER = "transfer."
"""A table fits one set of clients. Arrays with this prefix are a network for other markets."""
_VALUE_TABLE_NUMBERS = ("price_scale", "following_rate")  # which format 2 lacks
Arrays = dict[str, np.ndarray]
"""The content of an .npz file, by name."""


def save_agent(folder: Path, arrays: Arrays, tasks: list[Task]) -> None:
    """Write an agent's `arrays` to `folder`, with a description of the `tasks` it was trained on.

    With one task, the agent is for that market; with several, it is for any market.
    """
    version = NETWORK_FORMAT if _is_network(arrays) else TABLE_FORMAT
    version = VALUE_FORMAT if tasks[0].model.bills_value else version
    # Within a run the description never changes, so a crash between the two leaves them matched.
    write_arrays(folder / NUMBERS, arrays)
    write_json(folder / DESCRIPTION, {"format_version": version, **describe_tasks(tasks)})


def describe_tasks(tasks: list[Task]) -> dict[str, Any]:
    """Return what a saved agent's description says of the `tasks` that it was trained on."""
    scenario, penalties = tasks[0].as_forecast().scenario, list(map(penalty_setting, tasks))
    market = {"name": scenario.name, "fingerprint": scenario.fingerprint}
    return {
        "settings": shared_settings(tasks[0]),
        "scenario": market if len(tasks) == 1 else None,
        "penalties": [min(penalties), max(penalties)],
    }


def save_recurrent(folder: Path, parameters: Arrays) -> None:
    """Write the `parameters` of a recurrent network to `folder`."""
    write_arrays(folder / NUMBERS, parameters)
    write_json(folder / DESCRIPTION, {"format_version": RECURRENT_FORMAT, "kind": "recurrent"})


def read_recurrent(folder: Path, penalty: float) -> RecurrentPolicy | None:
    """Return the recurrent network in `folder`, or None if it holds another kind of agent."""
    description = read_json(folder / DESCRIPTION, FORMAT_VERSION)
    if description["format_version"] < RECURRENT_FORMAT:
        return None
    arrays = read_arrays(folder / NUMBERS)
    try:
        if description["kind"] != "recurrent":
            raise ValueError(f"no agent is of the kind {description['kind']!r}")
        return RecurrentPolicy(arrays, penalty)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"the agent in {folder} is damaged: {error!r}") from None


def read_agent(folder: Path, task: Task, *, transfer: bool = False) -> Agent:
    """Return the agent saved in `folder`, set up for `task`. One that does not fit is refused.

    `transfer` allows an agent that was trained on one market to be used on another.
    """
    if recurrent := read_recurrent(folder, task.penalty):
        if transfer:
            no_effect("transfer", f"agent {folder.name!r} serves any market as it is")
        return ClientPolicyAgent(task, recurrent)
    description = read_json(folder / DESCRIPTION, FORMAT_VERSION)
    arrays, task = read_arrays(folder / NUMBERS), task.as_forecast()
    try:
        market = description["scenario"]
        least_penalty, most_penalty = map(float, description["penalties"])
        is_own_market = market is not None and _was_trained_on(task.scenario, market, folder)
        _require_same_settings(folder, description["settings"], task)
        if transfer and market is None:
            no_effect("transfer", f"agent {folder.name!r} serves any market as it is")
        if market is not None and not (is_own_market or transfer):
            raise InputError(
                f"agent {folder.name!r} was trained on scenario {market['name']!r}, a different "
                f"market from this env's {task.scenario.name!r}; use 'generalist', or train one"
            )
        version = description["format_version"]
        if version == TABLE_FORMAT or (version > TABLE_FORMAT and not _is_network(arrays)):
            transfer_network = prefixed(arrays, TRANSFER)
            if is_own_market or not transfer_network:
                return unpack_prices(arrays, task)
            arrays = transfer_network
        layers = unpack_layers(arrays)
        if is_own_market:
            return LearnedAgent(task, _stored_profile(arrays, task.scenario.num_clients), layers)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"the agent in {folder} is damaged: {error!r}") from None
    # The penalty is one of the network's features, so it is kept within the range it was shown.
    penalty = min(max(penalty_setting(task), least_penalty), most_penalty)
    return LearnedAgent(task, build_profile(task, penalty), layers)


def penalty_setting(task: Task) -> float:
    """Return the penalty as the env was given it, which is in units of the price scale."""
    return getattr(task, task.model.penalty)


def _is_network(arrays: Arrays) -> bool:
    return "weights_0" in arrays


def _was_trained_on(scenario: Scenario, described: dict[str, Any], folder: Path) -> bool:
    """A market and its forecast market count as one, since agents cannot tell them apart."""
    if described["fingerprint"] in (scenario.fingerprint, as_believed(scenario).fingerprint):
        return True
    own_copy = folder / MARKETS / "0.toml"
    return own_copy.is_file() and as_believed(load_scenario(own_copy)) == scenario


def _require_same_settings(folder: Path, trained_with: dict[str, Any], task: Task) -> None:
    for setting, value in shared_settings(task).items():
        trained = trained_with[setting]
        if trained != value:
            raise InputError(
                f"agent {folder.name!r} was trained with {setting}={json.dumps(trained)}, "
                f"and this env has {setting}={json.dumps(value)}"
            )


def prefixed(arrays: Arrays, prefix: str) -> Arrays:
    """Return the arrays whose names start with `prefix`, by the rest of their names."""
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def pack_layers(layers: Layers) -> Arrays:
    """Return a network's arrays, named weights_0, biases_0, weights_1 and so on."""
    arrays: Arrays = {}
    for index, (weights, biases) in enumerate(layers):
        arrays |= {f"weights_{index}": weights, f"biases_{index}": biases}
    return arrays


def unpack_layers(arrays: Arrays) -> Layers:
    """Return the network that `pack_layers` packed. Damaged arrays raise a `ValueError`."""
    layers: Layers = []
    width = FEATURES
    while f"weights_{len(layers)}" in arrays:
        weights, biases = (
            arrays[f"{part}_{len(layers)}"].astype(np.float32) for part in ("weights", "biases")
        )
        if weights.shape != (width, len(biases)) or not np.isfinite(weights + biases).all():
            raise ValueError(f"layer {len(layers)} is misshapen or not finite")
        layers.append((weights, biases))
        width = len(biases)
    if width != 1:
        raise ValueError("the last layer is missing")
    return layers


def pack_prices(rule: PriceTable | float | None) -> Arrays:
    """Return the arrays of a table of prices, or of max-weight.

    Max-weight is given as its ε in units of the price scale, or as None under a budget rule where
    ε has no effect.
    """
    if not isinstance(rule, PriceTable):
        return {"max_weight": np.array([] if rule is None else [rule])}
    parts = asdict(rule)
    return parts.pop("inputs") | {name: np.asarray(part) for name, part in parts.items()}


def unpack_prices(arrays: Arrays, task: Task) -> PriceAgent | MaxWeight:
    """Return the agent that `pack_prices` packed. Damaged arrays raise a `ValueError`."""
    if "max_weight" in arrays:
        return MaxWeight(task, *(task.price_scale * arrays["max_weight"]).tolist())
    inputs = PriceInputs(**{part.name: arrays[part.name] for part in fields(PriceInputs)})
    clients = len(inputs.spread)
    if clients != task.scenario.num_clients:
        raise InputError(
            f"this agent is a table of prices for {clients} clients, and this env has "
            f"{task.scenario.num_clients}; use 'generalist', or train one"
        )
    _require_sound_table(arrays, inputs, task)
    coefficients = arrays["coefficients"].astype(np.float32)
    kind = RememberingPriceAgent if inputs.remembers(task) else PriceAgent
    numbers = {name: float(arrays[name]) for name in _VALUE_TABLE_NUMBERS if name in arrays}
    table = PriceTable(inputs, coefficients, arrays["resolution"], arrays["slope"], **numbers)
    return kind(task, table)


def _require_sound_table(arrays: Arrays, inputs: PriceInputs, task: Task) -> None:
    clients = task.scenario.num_clients
    if inputs.rivals.dtype.kind != "i" or not np.isin(inputs.rivals, np.arange(clients)).all():
        raise ValueError("rivals must name clients")
    shapes = {
        "spread": (clients,),
        "knots": (max(len(inputs.knots), 2),),
        "phases": (max(len(inputs.phases), 1),),
        "pace": (max(len(inputs.pace), 2), clients),
        "rivals": (clients, inputs.rivalry.size // clients),
        "rivalry": inputs.rivals.shape,
        "coefficients": (clients, inputs.size(task)),
        "resolution": (clients,) if task.model.bills_value else (),
        "slope": (clients,),
    }
    if task.model.bills_value:
        shapes |= dict.fromkeys(_VALUE_TABLE_NUMBERS, ())
    for name, shape in shapes.items():
        if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
            raise ValueError(f"{name} is misshapen for this env, or not finite")
    if (inputs.spread <= 0).any() or (np.diff(inputs.knots) <= 0).any():
        raise ValueError("spread must be above 0, and knots must rise")


def _stored_profile(arrays: Arrays, clients: int) -> Profile:
    parts = {part.name: arrays[part.name] for part in fields(Profile)}
    for name, array in parts.items():
        if len(array) != clients or not np.isfinite(array).all():
            raise ValueError(f"{name} is misshapen or not finite")
    if parts["fixed_features"].shape != (clients, len(FIXED)):
        raise ValueError("fixed_features is misshapen")
    return Profile(**parts)


def shared_settings(task: Task) -> dict[str, Any]:
    """Return the settings that must be as in training, for an agent's inputs to mean the same."""
    return {
        "env": task.model.env_id,
        "budget_rule": task.budget_rule,
        "steps_per_cycle": task.steps_per_cycle,
        "fast_queue_update": task.fast_queue_update,
    }
