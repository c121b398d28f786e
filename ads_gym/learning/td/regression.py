"""The ridge regressions of `td`: two for each client in each round, on shared inputs."""

import numpy as np

from ads_gym.agents.learned.price_inputs import PriceInputs

_MEMORY = 0.8  # of the inputs' second moments, from round to round
# Penalties on a round's change. With roughness among them, knots that play never reached follow
# their neighbours.
_ROUGHNESS, _HAT_RIDGE, _RIDGE = 0.003, 1e-5, 1e-3
# On the coefficients for other clients. Left to wander, they misprice states that are rare.
_SHRINKAGE = 1e-4
_CLIENTS_AT_ONCE = 256  # bounds the memory
_SAMPLED_STEPS = slice(None, None, 4)


class Regression:
    """Of the prices, and of the offers, whose samples are weighted."""

    def __init__(self, inputs: PriceInputs, size: int) -> None:
        self._moments: np.ndarray | None = None
        # Second moments only set the stride, so a sample will do, unless steps differ in phase.
        self._sample = _SAMPLED_STEPS if len(inputs.phases) == 1 else slice(None)
        knots, phases = (np.eye(len(each)) for each in (inputs.knots, inputs.phases))
        by_knot, by_phase = (np.diff(eye, axis=0) for eye in (knots, phases))
        roughness = np.kron(phases, by_knot.T @ by_knot) + np.kron(by_phase.T @ by_phase, knots) / 3
        own = np.arange(size) < inputs.hats
        self._shrinkage = _SHRINKAGE * ~own
        self._penalties = np.diag(np.where(own, _HAT_RIDGE, _RIDGE))
        self._penalties[: inputs.hats, : inputs.hats] += _ROUGHNESS * roughness

    def changes(
        self, models: np.ndarray, encoded: np.ndarray, errors: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """What to add to `models`, of shape (clients, 2, inputs), to fit their `errors`.

        The other three go by step and client, and have the replicas last. The offers' errors are
        already weighted.
        """
        clients, _, size = models.shape
        memory, replicas = 0 if self._moments is None else _MEMORY, encoded.shape[-1]
        if self._moments is None:
            self._moments = np.zeros((clients, 2, size, size), np.float32)
        changes = np.empty(models.shape)
        for first in range(0, clients, _CLIENTS_AT_ONCE):
            some = slice(first, first + _CLIENTS_AT_ONCE)
            seen, moments = encoded[self._sample, some], self._moments[some]
            for model, weighted in enumerate((seen, seen * weights[self._sample, some, None])):
                fresh = (weighted @ seen.swapaxes(2, 3)).mean(axis=0) / replicas
                moments[:, model] = memory * moments[:, model] + (1 - memory) * fresh
            pulls = (errors[:, some] @ encoded[:, some].swapaxes(2, 3)).mean(axis=0) / replicas
            pulls -= self._shrinkage * models[some]
            changes[some] = np.linalg.solve(moments + self._penalties, pulls[..., None])[..., 0]
        return changes


def keep_rising(prices: np.ndarray, inputs: PriceInputs) -> None:
    """The cost of a queue is convex, so its price never falls as it grows."""
    own = prices[:, : inputs.hats].reshape(len(prices), len(inputs.phases), -1)
    above = np.maximum.accumulate(own, axis=2)
    below = np.minimum.accumulate(own[..., ::-1], axis=2)[..., ::-1]
    prices[:, : inputs.hats] = ((above + below) / 2).reshape(len(prices), -1)
