"""A trained network as an agent. It runs on NumPy alone, so using one needs no torch."""

import numpy as np

from ads_gym.agents.base import OfferAgent, opening_queues
from ads_gym.agents.learned.features import Profile
from ads_gym.agents.model_constants import agent_constants
from ads_gym.agents.price_levels import PriceLevels
from ads_gym.agents.rules.max_weight import waived_shares
from ads_gym.envs.interface import EnvLike

Layers = list[tuple[np.ndarray, np.ndarray]]
"""Each layer's (inputs, outputs) weights and its biases. A tanh follows every layer."""


def forward(layers: Layers, features: np.ndarray) -> np.ndarray:
    """Return a correction from -1 to 1 for each row of `features`, which is one client's."""
    for weights, biases in layers:
        features = features @ weights
        features += biases
        np.tanh(features, out=features)
    return features[..., 0]


class LearnedAgent(OfferAgent):
    """A residual policy: a starting rule plus a learned correction for each client.

    One network, given by its `layers`, serves every client. `profile` holds the rule and the
    clients' features. A correction adds between -1 and 1 to a weight. In the value model it
    multiplies the price instead, by up to about e in either direction.

    The rule's price grows with the queue and the correction is bounded, so a client with a long
    enough overdraft is never shown. No network can therefore make the overdraft unstable.
    """

    knows_rates = True

    def __init__(self, env: EnvLike, profile: Profile, layers: Layers) -> None:
        super().__init__(env)
        self.profile, self.layers = profile, layers
        self._levels = PriceLevels(self.task)

    def offers(self, observations: np.ndarray) -> np.ndarray:
        """Return the (batch, clients) weights, or bonuses."""
        features, prices = self.profile.features(self.task, observations)
        corrections = forward(self.layers, features.reshape(-1, features.shape[-1]))
        return self.corrected(prices, corrections.reshape(prices.shape))

    def corrected(self, prices: np.ndarray, corrections: np.ndarray) -> np.ndarray:
        """Return the offers at the starting rule's `prices`, moved by the `corrections`."""
        model = self.task.model
        reach = agent_constants(model).correction_reach
        return self._levels.moved(model.offers(prices), reach * corrections)

    def unfulfilled(self, observations: np.ndarray) -> np.ndarray:
        """Return the share of each short-term requirement to waive, as the starting rule would."""
        prices = self.profile.start_prices(opening_queues(self.task, observations))
        return waived_shares(self.task, observations, prices)
