"""The agent that `td` trains: a table of offers for each client of one market."""

from dataclasses import dataclass

import numpy as np

from ads_gym.agents.base import OfferAgent, opening_queues
from ads_gym.agents.learned.price_inputs import PriceInputs
from ads_gym.agents.memory import Memory, MemoryAgent
from ads_gym.agents.rules.max_weight import waived_shares
from ads_gym.envs.interface import EnvLike

_LARGEST_SCORE = 20  # far past any useful offer, and far short of overflow
_LARGEST_DRIFT = 3  # a factor of 20, so that a long quiet spell is soon recovered from
# A hard budget cannot be overdrawn, so a weight stays above 0: the client may always take a page
# slot that nobody else wants.
_LEAST_HARD_WEIGHT = 1e-4


@dataclass(frozen=True)
class PriceTable:
    """A linear model for each client: its offer is `resolution` x sinh(coefficients @ inputs).

    The linear part is called the *score*. Where budgets bind, weights are near 0, and only their
    signs and ratios matter; the sinh puts them on a log scale that passes through 0.

    The fields' names are the arrays' names in a saved agent.
    """

    inputs: PriceInputs
    coefficients: np.ndarray
    """(clients, inputs): each client's linear model."""
    resolution: np.ndarray
    """Offers smaller than this are on a linear scale, and larger ones on a log.

    It is one number, or in the value model one for each client.
    """
    slope: np.ndarray
    """How fast each client's price goes on rising with its queue, past the last knot."""
    price_scale: float = 1.0
    """The training market's price scale. A saved table's prices stay in that market's unit."""
    following_rate: float = 0.0
    """The step size of `drifts_after`, or 0 for a table that does not follow drift."""

    def scores(self, encoded: np.ndarray) -> np.ndarray:
        """Return the (clients, batch) scores, for inputs `encoded` by `inputs.encode`."""
        return (self.coefficients[:, None] @ encoded)[:, 0]

    def drifts_after(self, drifts: np.ndarray, past: np.ndarray) -> np.ndarray:
        """Return the `drifts` for the next cycle, given the `past` scores of a whole one.

        A client's *drift* is the logarithm of a factor on all of its prices. After each cycle it
        moves `following_rate` of the way to that cycle's mean log price. This keeps the scores in
        the range that the table was trained on.
        """
        return (drifts + self.following_rate * past).clip(-_LARGEST_DRIFT, _LARGEST_DRIFT)


class PriceAgent(OfferAgent):
    """Offers from a `table`.

    Prices rise without limit past its last knot, so no table can make the queues unstable.
    """

    knows_rates = True

    def __init__(self, env: EnvLike, table: PriceTable) -> None:
        super().__init__(env)
        self.table = table

    def offers(self, observations: np.ndarray) -> np.ndarray:
        """Return the (batch, clients) weights, or bonuses."""
        encoded = self.table.inputs.encode(self.task, observations)
        return self.offers_for(observations, self.table.scores(encoded))

    def offers_for(self, observations: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the (batch, clients) offers that these (clients, batch) `scores` stand for."""
        task, table = self.task, self.table
        exponentials = np.exp(scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE))
        # This is resolution x sinh(score).
        offers = (table.resolution / 2).astype(scores.dtype) * (exponentials - 1 / exponentials).T
        if not task.rule.caps_spend:
            past_last_knot = opening_queues(task, observations) - table.inputs.knot_positions[:, -1]
            offers = offers - task.model.sign * table.slope * np.maximum(past_last_knot, 0)
        elif not task.model.offers_are_bonuses:
            offers = np.maximum(offers, _LEAST_HARD_WEIGHT)
        if task.model.bills_value:  # in double precision, so that the unit of value rounds nothing
            return table.price_scale * np.minimum(offers, 0, dtype=np.float64)
        return offers

    def unfulfilled(self, observations: np.ndarray) -> np.ndarray:
        """Return the share of each short-term requirement to waive. A bonus is its own price."""
        return waived_shares(self.task, observations, self.offers(observations))


class RememberingPriceAgent(MemoryAgent, PriceAgent):
    """Offers from a `table` whose inputs include each client's past scores in the cycle."""

    def first_memory(self) -> Memory:
        """Return each client's `past`, as `PriceInputs` reads it, and its drift."""
        return np.zeros(self.scenario.num_clients), np.zeros(self.scenario.num_clients)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Return the offers, and add their scores to the memory."""
        (past, drifts), table = memory, self.table
        begins = self.step_in_cycle(observations) == 0
        drifts[begins], past[begins] = table.drifts_after(drifts[begins], past[begins]), 0
        scores = table.scores(table.inputs.encode(self.task, observations, past=past.T))
        past[:] = table.inputs.past_after(self.task, past.T, scores).T
        return self.offers_for(observations, scores) * np.exp(drifts)
