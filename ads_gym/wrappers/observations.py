"""The standardised log scale of `LogObservation`."""

from dataclasses import replace

import numpy as np
from gymnasium import spaces

from ads_gym.agents.base import believed_task
from ads_gym.agents.spread import client_spreads, typical_pieces
from ads_gym.envs.interface import observation_space
from ads_gym.sim.task import Task
from ads_gym.wrappers.calibration import calibration_env, play_starting_rule

_BOUND = 10.0
# The blocks that are rescaled, each with the least standard deviation that it is divided by. A
# learner moves the queues far more than they vary under the starting rule.
_LEAST_STD = {"queues": 0.6, "opening": 0.6}
_LEAST_STD |= dict.fromkeys(("spend", "phase", "budget", "members"), 0.2)


class LogScale:
    """Maps an amount x to sign(x) log(1 + |x| / its unit), and then standardises it.

    The mean and the deviation are those under the starting rule, in the forecast market. Saved
    models depend on this definition, so a change to it needs a new `TAG`.
    """

    TAG = "LogObservation-v0"

    def __init__(self, task: Task) -> None:
        task = believed_task(task)
        market, raw_space = task.scenario, observation_space(task)
        spreads = client_spreads(task, typical_pieces(task, market, market.query_rates))
        contracts = np.maximum(task.contracts * market.mean_counts, spreads)
        units = {"queues": spreads, "opening": spreads, "spend": contracts, "budget": contracts}
        self._factors, self._stds = np.ones((2, task.observation_size), np.float32)
        self._means = np.zeros(task.observation_size, np.float32)
        self._is_rescaled = np.zeros(task.observation_size, bool)

        # Queries are drawn by their rates, so that the order of a log stays unknown.
        trial = replace(task, traffic="rates", observe_traffic=False)
        blocks = _LEAST_STD.keys() & task.blocks.keys()
        width = max(trial.blocks[block].stop for block in blocks)  # keywords can be very many
        seen = np.vstack(
            [
                step.observations[:, :width].copy()
                for step in play_starting_rule(calibration_env(trial))
            ]
        )
        for block in blocks:
            place = task.blocks[block]
            self._factors[place] = task.scale / units.get(block, task.scale)
            logs = _signed_log(seen[:, trial.blocks[block]] * self._factors[place])
            self._means[place] = logs.mean(axis=0, dtype=np.float64)
            self._stds[place] = np.maximum(logs.std(axis=0, dtype=np.float64), _LEAST_STD[block])
            self._is_rescaled[place] = True
        low = np.where(self._is_rescaled, -_BOUND, raw_space.low)
        high = np.where(self._is_rescaled, _BOUND, raw_space.high)
        self.space = spaces.Box(low, high, dtype=np.float32)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Return one raw observation, or a batch of them, on this scale."""
        scores = (_signed_log(observations * self._factors) - self._means) / self._stds
        return np.where(self._is_rescaled, scores.clip(-_BOUND, _BOUND), observations)

    def inverse(self, observations: np.ndarray) -> np.ndarray:
        """Return the raw observations, up to rounding and clipping."""
        logs = observations * self._stds + self._means
        amounts = np.copysign(np.expm1(np.abs(logs)), logs) / self._factors
        return np.where(self._is_rescaled, amounts, observations)


def _signed_log(amounts: np.ndarray) -> np.ndarray:
    return np.copysign(np.log1p(np.abs(amounts)), amounts)
