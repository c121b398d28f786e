"""The agent that `td` trains: a table of offers for each client of one market."""

from dataclasses import dataclass

import numpy as np

from ads_gym.agents.base import OfferAgent, opening_queues
from ads_gym.agents.learned.price_inputs import PriceInputs
from ads_gym.agents.rules.max_weight import waived_shares
from ads_gym.envs.adapter import EnvLike

_LARGEST_SCORE = 20  # far past any useful offer, and far short of overflow
# Under hard budgets an ad costs its client nothing, so it may always have a slot that is empty.
_LEAST_HARD_WEIGHT = 1e-4


@dataclass(frozen=True)
class PriceTable:
    """An offer is `resolution` x sinh(score), and a score is linear in the inputs.

    Where budgets bind, weights are near 0, and only their signs and ratios matter. The sinh is a
    log scale that passes through 0.
    """

    inputs: PriceInputs
    coefficients: np.ndarray
    """(clients, inputs)."""
    resolution: np.ndarray
    """One number: offers smaller than this are on an even scale."""
    slope: np.ndarray
    """How fast each client's price goes on rising past the last knot."""

    def scores(self, encoded: np.ndarray) -> np.ndarray:
        """(clients, batch), from what `inputs.encode` gives."""
        return (self.coefficients[:, None] @ encoded)[:, 0]


class PriceAgent(OfferAgent):
    """Offers from a `table`.

    Prices rise without limit past its last knot, so no table can make the queues unstable.
    """

    knows_rates = True

    def __init__(self, env: EnvLike, table: PriceTable) -> None:
        super().__init__(env)
        self.table = table

    def offers(self, observations: np.ndarray) -> np.ndarray:
        encoded = self.table.inputs.encode(self.task, observations)
        return self.offers_for(observations, self.table.scores(encoded))

    def offers_for(self, observations: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(batch, clients), from `scores` of shape (clients, batch)."""
        task, table = self.task, self.table
        growth = np.exp(scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE))
        offers = (float(table.resolution) / 2 * (growth - 1 / growth)).T
        if task.rule.caps_spend:
            return np.maximum(offers, _LEAST_HARD_WEIGHT)
        beyond = opening_queues(task, observations) - table.inputs.knot_positions[:, -1]
        return offers - task.model.sign * table.slope * np.maximum(beyond, 0)

    def unfulfilled(self, observations: np.ndarray) -> np.ndarray:
        return waived_shares(self.task, observations, self.offers(observations))
