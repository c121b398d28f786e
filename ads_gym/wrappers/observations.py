"""The log scale of `LogObservation`."""

import numpy as np
from gymnasium import spaces

from ads_gym.agents.base import believed_task
from ads_gym.agents.spread import client_spreads, typical_pieces
from ads_gym.envs.adapter import observation_space
from ads_gym.sim.task import Task

# A queue this high on the log scale is 22,000 spreads long, which no useful policy comes near.
_HIGHEST_LOG = 10.0


class LogScale:
    """Maps each amount x in an observation to sign(x) log(1 + |x| / its unit), and keeps shares.

    Saved models depend on this definition, so a change to it needs a new `TAG`.
    """

    TAG = "LogObservation-v0"

    def __init__(self, task: Task) -> None:
        task = believed_task(task)
        market, raw_space = task.scenario, observation_space(task)
        # Counting every keyword as equally busy keeps the query rates out of the observation.
        spreads = client_spreads(task, typical_pieces(task, market, np.ones(market.num_keywords)))
        contracts = np.maximum(task.contracts * market.mean_counts, spreads)
        units = {"queues": spreads, "opening": spreads, "spend": contracts, "budget": contracts}
        self._factors = np.ones(task.observation_size, np.float32)
        for block in units.keys() & task.blocks.keys():
            self._factors[task.blocks[block]] = task.scale / units[block]
        self._is_amount = raw_space.high > 1
        low, high = np.clip([raw_space.low, raw_space.high], -_HIGHEST_LOG, _HIGHEST_LOG)
        self.space = spaces.Box(low, high, dtype=np.float32)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Return one raw observation, or a batch of them, on the log scale."""
        logs = np.minimum(np.log1p(np.abs(observations) * self._factors), _HIGHEST_LOG)
        return np.where(self._is_amount, np.copysign(logs, observations), observations)

    def inverse(self, observations: np.ndarray) -> np.ndarray:
        """Return the raw observations that these stand for, but for rounding and clipping."""
        amounts = np.copysign(np.expm1(np.abs(observations)) / self._factors, observations)
        return np.where(self._is_amount, amounts, observations)
