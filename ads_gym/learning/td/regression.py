"""The ridge regressions of `td`: two for each client in each round, on shared inputs."""

from typing import NamedTuple

import numpy as np

from ads_gym.agents.learned.price_inputs import PriceInputs

PRICE, OFFER = 0, 1
"""The two models' indexes, along the axis of length 2 in arrays that hold both."""

_MOMENT_DECAY = 0.8  # the share of the inputs' second moments that is kept from round to round
# Penalties on a round's change. The first is on differences between neighbouring knots, so that
# knots which play never reached follow their neighbours.
_ROUGHNESS_PENALTY = 0.003
_HAT_RIDGE, _OTHER_RIDGE = 1e-5, 1e-3
# Weight decay on the coefficients for other clients. Left to wander, they misprice rare states.
_WEIGHT_DECAY = 1e-4
_CLIENTS_AT_ONCE = 256  # bounds the memory
_FEW_REPLICAS = 64  # with fewer, one product over all steps is quicker than one for each
_EVERY_FOURTH_STEP, _EVERY_STEP = slice(None, None, 4), slice(None)


class Samples(NamedTuple):
    """What one round of play gives the regressions."""

    inputs: np.ndarray
    """(steps, clients, inputs, replicas)."""
    errors: np.ndarray
    """(steps, clients, 2, replicas): target minus output. The offers' are already weighted."""
    offer_weights: np.ndarray
    """(steps, clients, replicas): each sample's weight in the offer model's regression."""


class Regression:
    """Fits changes to each client's price model and offer model, which have `size` inputs."""

    def __init__(self, inputs: PriceInputs, size: int) -> None:
        self._moments: np.ndarray | None = None
        """(clients, 2, size, size): a running mean of the inputs' outer products."""
        # The moments only precondition the step, so a sample will do, unless steps differ in phase.
        self._moment_steps = _EVERY_FOURTH_STEP if len(inputs.phases) == 1 else _EVERY_STEP
        hats = inputs.num_hats
        is_hat = np.arange(size) < hats
        self._weight_decay = np.where(is_hat, 0, _WEIGHT_DECAY)
        self._penalties = np.diag(np.where(is_hat, _HAT_RIDGE, _OTHER_RIDGE))
        self._penalties[:hats, :hats] += _ROUGHNESS_PENALTY * _roughness(inputs)

    def changes(self, models: np.ndarray, samples: Samples) -> np.ndarray:
        """Return what to add to the (clients, 2, inputs) `models` to fit the `samples`."""
        clients, _, size = models.shape
        decay = _MOMENT_DECAY
        if self._moments is None:
            self._moments, decay = np.zeros((clients, 2, size, size), np.float32), 0
        changes = np.empty(models.shape)
        for first in range(0, clients, _CLIENTS_AT_ONCE):
            chunk = slice(first, first + _CLIENTS_AT_ONCE)
            moments = self._moments[chunk]
            sampled = inputs = _pooled(samples.inputs[:, chunk])
            if self._moment_steps != _EVERY_STEP:
                sampled = _pooled(samples.inputs[self._moment_steps, chunk])
            weighted = sampled * _pooled(samples.offer_weights[self._moment_steps, chunk, None])
            for model, left in ((PRICE, sampled), (OFFER, weighted)):
                latest = _mean_outer_products(left, sampled)
                moments[:, model] = decay * moments[:, model] + (1 - decay) * latest
            # The right-hand sides of the normal equations.
            sides = _mean_outer_products(_pooled(samples.errors[:, chunk]), inputs)
            sides -= self._weight_decay * models[chunk]
            changes[chunk] = np.linalg.solve(moments + self._penalties, sides[..., None])[..., 0]
        return changes


def make_nondecreasing(price_model: np.ndarray, inputs: PriceInputs) -> None:
    """Change `price_model` in place so that no price falls as the client's own queue grows.

    The cost of a queue is convex, so the true price never does.
    """
    clients, hats = len(price_model), inputs.num_hats
    by_knot = price_model[:, :hats].reshape(clients, len(inputs.phases), -1)
    upper_envelope = np.maximum.accumulate(by_knot, axis=2)
    lower_envelope = np.minimum.accumulate(by_knot[..., ::-1], axis=2)[..., ::-1]
    price_model[:, :hats] = ((upper_envelope + lower_envelope) / 2).reshape(clients, -1)


def _roughness(inputs: PriceInputs) -> np.ndarray:
    """The quadratic form that sums the squared differences between neighbouring hats' coefficients.

    Neighbours in phase count a third as much as neighbours in level.
    """
    each_knot, each_phase = np.eye(len(inputs.knots)), np.eye(len(inputs.phases))
    knot_steps, phase_steps = np.diff(each_knot, axis=0), np.diff(each_phase, axis=0)
    along_levels = np.kron(each_phase, knot_steps.T @ knot_steps)
    along_phases = np.kron(phase_steps.T @ phase_steps, each_knot)
    return along_levels + along_phases / 3


def _mean_outer_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(clients, m, n), from (steps, clients, m, replicas) and (steps, clients, n, replicas)."""
    replicas = right.shape[-1]
    return (left @ right.swapaxes(2, 3)).mean(axis=0) / replicas


def _pooled(samples: np.ndarray) -> np.ndarray:
    """(steps, clients, m, replicas) `samples`; where replicas are few, as one step of many."""
    if samples.shape[-1] >= _FEW_REPLICAS:
        return samples
    return np.moveaxis(samples, 0, 2).reshape(1, *samples.shape[1:3], -1)
