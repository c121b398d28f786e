"""The cross-entropy method: search over a small network's weights, with no gradients."""

import numpy as np
from stable_baselines3.common.logger import Logger

from ads_gym.agents.features import FEATURES
from ads_gym.agents.learned import Layers, forward
from ads_gym.evaluation.statistics import spread_seed
from ads_gym.learning.gradient import Markets
from ads_gym.learning.lesson import Lesson

_HIDDEN = 8
_POPULATION, _ELITE = 48, 12
_CYCLES = 100
_SMOOTHING = 0.5
# Added to the spread and faded out, as in Szita and Lőrincz, so the search does not stall early.
_EXTRA_SPREAD = 0.3


class CrossEntropyLearner:
    """Every candidate of a generation meets the same traffic, from the same queues."""

    default_steps = 30_000_000

    def __init__(self, markets: Markets, seed: int, done: int, steps: int) -> None:
        [(task, profile)] = markets
        self._episodes = int(np.clip(steps // (_POPULATION * _CYCLES * 100), 1, 16))
        self._episodes = max(min(self._episodes, 160 // task.scenario.num_clients), 1)
        self._lesson = Lesson(task, profile, _POPULATION * self._episodes)
        cycles = min(task.cycles, max(_CYCLES // task.steps_per_cycle, 1))
        self._steps = cycles * task.steps_per_cycle
        self._rng = np.random.default_rng(spread_seed(seed, f"training {done}"))
        self._queues = np.zeros((self._episodes, task.scenario.num_clients))

        inner = (FEATURES + 1) * _HIDDEN
        self._mean = np.append(self._rng.normal(0, FEATURES**-0.5, inner), np.zeros(_HIDDEN + 1))
        self._first_spread = np.append(np.full(inner, 0.1), np.full(_HIDDEN + 1, 0.03))
        self._spread = self._first_spread.copy()

    def learn(self, progress: float, logger: Logger) -> int:
        spread = np.hypot(self._spread, _EXTRA_SPREAD * (1 - progress) * self._first_spread)
        noise = self._rng.normal(size=(_POPULATION // 2, len(self._mean)))
        candidates = self._mean + spread * np.vstack([noise, -noise])
        scores = self._scores(candidates)
        ranking = np.argsort(-scores, kind="stable")
        elite = candidates[ranking[:_ELITE]]
        self._mean += _SMOOTHING * (elite.mean(axis=0) - self._mean)
        self._spread += _SMOOTHING * (elite.std(axis=0) - self._spread)
        self._spread = np.minimum(self._spread, self._first_spread)
        self._queues = self._lesson.queues.reshape(_POPULATION, *self._queues.shape)[ranking[0]]
        logger.record("train/elite_signal", scores[ranking[:_ELITE]].mean())
        logger.record("train/spread", spread.mean())
        return self._steps * self._lesson.env.num_envs

    def layers(self) -> Layers:
        return [(weights[0], biases[0, 0]) for weights, biases in _as_layers(self._mean[None])]

    def state(self) -> dict[str, np.ndarray]:
        return {"mean": self._mean, "spread": self._spread, "queues": self._queues}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self._mean, self._spread = state["mean"], state["spread"]
        self._queues = np.resize(state["queues"], self._queues.shape)

    def _scores(self, candidates: np.ndarray) -> np.ndarray:
        seeds = np.tile(self._rng.integers(2**62, size=self._episodes), _POPULATION)
        features = self._lesson.reset(seeds.tolist(), np.tile(self._queues, (_POPULATION, 1)))
        layers, totals = _as_layers(candidates), np.zeros(len(seeds))
        for _ in range(self._steps):
            corrections = forward(layers, features.reshape(_POPULATION, -1, FEATURES))
            features, signal, _ = self._lesson.step(corrections.reshape(features.shape[:2]))
            totals += signal
        return totals.reshape(_POPULATION, -1).mean(axis=1) / self._steps


def _as_layers(candidates: np.ndarray) -> Layers:
    """A batch of networks, one for each row."""
    rows = candidates.astype(np.float32)
    inner = rows[:, : (FEATURES + 1) * _HIDDEN].reshape(len(rows), FEATURES + 1, _HIDDEN)
    outer = rows[:, (FEATURES + 1) * _HIDDEN :, None]
    return [(layer[:, :-1].copy(), layer[:, -1:].copy()) for layer in (inner, outer)]
