"""The `recurrent` agent: one small gated recurrent network, shared by all clients.

Each client has a hidden state of its own. Clients meet only through means over the market, so the
network serves any number of them, in any order. `network_step` is written with the functions that
NumPy and torch have in common, so training differentiates the same code that the agent runs. The
package `ads_gym.learning.cold_start` describes the training.

Saved weights depend on these definitions: a change here is a new agent format version.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ads_gym.agents.cold_start import USUAL_PENALTY, ClientPolicy, Clients
from ads_gym.agents.memory import Memory

PENALTY_RANGE = (0.001, 0.1)
"""The range of penalties in training. Any other penalty is clipped to it."""
SWING = 0.45
"""Queues are counted in the spreads that `adaptive` uses."""
BASE_SLOPE = 0.04
"""The fall in weight for each spread of queue, at the usual penalty and an output of 0."""
_SLOPE_REACH = 1.5  # the network may multiply the slope by up to e to this power, or divide it
_FIRST_LEVEL = 1.0  # an output of 0 gives an empty queue the weight (1 + tanh(this)) / 2
_LAST_COUNTED_CYCLE = 200  # the clock stops here, so a long episode shows the network nothing new
_AVERAGED_CYCLES = 50  # the memory of the running means
_CHANGING_INPUTS, _FIXED_INPUTS, _RUNNING_MEANS = 8, 6, 3


def parameter_shapes(width: int) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array of a network with this many hidden units, by name."""
    return {
        "input_weights": (_CHANGING_INPUTS + _RUNNING_MEANS, width),
        "fixed_weights": (_FIXED_INPUTS, width),
        "cell_weights": (2 * width, 2 * width),
        "cell_market_weights": (width, 2 * width),
        "cell_biases": (2 * width,),
        "head_weights": (2 * width, width),
        "head_market_weights": (width, width),
        "head_biases": (width,),
        "output_weights": (width, 2),
        "output_biases": (2,),
    }


def first_memory(clients: int, width: int) -> Memory:
    """Return each client's hidden state, running means and last weight, as an episode begins."""
    return (
        np.zeros((clients, width), np.float32),
        np.zeros((clients, _RUNNING_MEANS), np.float32),
        np.ones(clients, np.float32),
    )


def fixed_inputs(clients: Clients, penalty: float) -> np.ndarray:
    """Return the (batch, clients, 6) inputs that stay the same throughout an episode."""
    count = np.maximum(clients.mask.sum(axis=1, keepdims=True), 1)
    columns = (
        np.arcsinh(clients.budgets / clients.spreads(0)).clip(max=4) - 1,
        np.log(clients.budgets + 0.02).clip(max=3) / 2,  # budgets are in units of their mean
        np.maximum(count, 2).clip(max=64) ** -0.5 * 3 - 1,
        math.log10(np.clip(penalty, *PENALTY_RANGE) / USUAL_PENALTY),
        clients.sees_charges - 0.5,
        1,
    )
    return np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32)


def base_slope(penalty: float) -> float:
    """Return the slope that the network scales. It grows with the root of the penalty."""
    return BASE_SLOPE * math.sqrt(np.clip(penalty, *PENALTY_RANGE) / USUAL_PENALTY)


def network_step(
    xp: Any,
    parameters: Mapping[str, Any],
    clients: Clients,
    fixed: Any,
    slope: Any,
    memory: tuple[Any, ...],
    market_term: Callable[[Any, Any], Any],
) -> tuple[Any, tuple[Any, ...]]:
    """Run the network for one cycle.

    Args:
        xp: the array library, NumPy or torch.
        parameters: the arrays of `parameter_shapes`.
        clients: what is known of each client.
        fixed: the `fixed_inputs`.
        slope: the `base_slope`.
        memory: each client's hidden state, running means and last weight.
        market_term: takes each client's features and a matrix, and gives each client the product
            of that matrix with the mean features of its market.

    Returns:
        The weights and the next memory. A weight is a level between 0 and 1, minus a positive slope
        x the queue. So a client with no overdraft is always eligible, and one with enough never is.
    """
    hidden, running_means, last_weights = memory
    spreads, noise = clients.spreads(SWING), clients.spreads(0)
    lengths, noise_lengths = clients.queues / spreads, clients.queues / noise
    log_length, emptiness = xp.log1p(lengths.clip(max=100)), xp.exp(-2 * noise_lengths)
    clock = (clients.cycle.clip(max=_LAST_COUNTED_CYCLE) + 1) ** -0.5
    changing = xp.stack(
        [
            last_weights,
            emptiness,
            log_length,
            lengths.clip(max=20) / 4,
            xp.log1p(noise_lengths.clip(max=1000)) / 2,
            xp.arcsinh((clients.overspend / spreads).clip(-100, 100)),
            xp.arcsinh((clients.overspend / noise).clip(-100, 100)) / 2,
            2 * clock * clients.mask,
        ],
        -1,
    )
    # The weight, emptiness and length of past cycles: averages longer than a gradient reaches back.
    rate = 1 / (clients.cycle.clip(max=_AVERAGED_CYCLES) + 1)
    running_means = running_means + rate[..., None] * (
        changing[..., :_RUNNING_MEANS] - running_means
    )

    inputs = xp.concatenate([changing, running_means], -1)
    embedded = xp.tanh(inputs @ parameters["input_weights"] + fixed @ parameters["fixed_weights"])
    cell = xp.tanh(
        xp.concatenate([embedded, hidden], -1) @ parameters["cell_weights"]
        + market_term(embedded, parameters["cell_market_weights"])
        + parameters["cell_biases"]
    )
    width = hidden.shape[-1]
    update_gate, candidate = (1 + cell[..., :width]) / 2, cell[..., width:]
    hidden = hidden + update_gate * (candidate - hidden)
    head = xp.tanh(
        xp.concatenate([embedded, hidden], -1) @ parameters["head_weights"]
        + market_term(hidden, parameters["head_market_weights"])
        + parameters["head_biases"]
    )
    outputs = head @ parameters["output_weights"] + parameters["output_biases"]

    level = (1 + xp.tanh((outputs[..., 0] + _FIRST_LEVEL).clip(min=-4))) / 2
    weights = level - slope * xp.exp(_SLOPE_REACH * xp.tanh(outputs[..., 1])) * lengths
    weights = weights.clip(min=-1)
    return weights, (hidden, running_means, weights)


def market_shares(clients: Clients) -> np.ndarray:
    """Return each client's weight in the means over its market: its share of the spreads."""
    spreads = clients.spreads(SWING) * clients.mask
    return spreads / np.maximum(spreads.sum(axis=1, keepdims=True), np.finfo(np.float32).tiny)


class RecurrentPolicy(ClientPolicy):
    """The network with these `parameters`, for an env with this overdraft `penalty`."""

    def __init__(
        self, parameters: Mapping[str, np.ndarray], penalty: float = USUAL_PENALTY
    ) -> None:
        """Damaged parameters raise a `KeyError` or a `ValueError`."""
        self._width, self._penalty = len(parameters["head_biases"]), penalty
        self.parameters = {}
        for name, shape in parameter_shapes(self._width).items():
            self.parameters[name] = array = parameters[name].astype(np.float32)
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError(f"{name} is misshapen or not finite")

    def first_memory(self, clients: int) -> Memory:
        """Return each client's hidden state, running means and last weight."""
        return first_memory(clients, self._width)

    def decide(self, clients: Clients, memory: Memory) -> tuple[np.ndarray, Memory]:
        """Run the network, and return its weights and its next memory."""
        fixed, slope = fixed_inputs(clients, self._penalty), base_slope(self._penalty)
        shares = market_shares(clients).astype(np.float32)[:, None]
        clients = Clients(*(np.asarray(array, np.float32) for array in clients))

        def market_term(features: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            return shares @ features @ matrix

        return network_step(np, self.parameters, clients, fixed, slope, memory, market_term)
