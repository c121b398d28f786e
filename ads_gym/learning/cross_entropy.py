"""The cross-entropy method: search over a small network's weights, with no gradients."""

import numpy as np
from stable_baselines3.common.logger import Logger

from ads_gym.agents.features import FEATURES
from ads_gym.agents.learned import Layers, forward
from ads_gym.evaluation.statistics import spread_seed
from ads_gym.learning.gradient import Markets
from ads_gym.learning.lesson import Lesson

_POPULATION, _ELITE = 48, 12
_CYCLES = 100
_MARKETS_A_GENERATION = 12
_SMOOTHING = 0.5
# Added to the spread and faded out, so that the search does not stall early.
_EXTRA_SPREAD = 0.3


class CrossEntropyLearner:
    """Every candidate of a generation meets the same traffic, from the same queues."""

    default_steps = 30_000_000

    def __init__(self, markets: Markets, seed: int, done: int, steps: int) -> None:
        clients = max(task.scenario.num_clients for task, _ in markets)
        episodes = min(steps // (_POPULATION * _CYCLES * 100), 16, 160 // clients)
        self._episodes = max(episodes, 1) if len(markets) == 1 else 1
        self._lessons = [Lesson(*market, _POPULATION * self._episodes) for market in markets]
        self._queues = [np.zeros((self._episodes, t.scenario.num_clients)) for t, _ in markets]
        task = markets[0][0]
        shortest = min(each.cycles for each, _ in markets)
        self._steps = min(shortest, max(_CYCLES // task.steps_per_cycle, 1)) * task.steps_per_cycle
        self._rng = np.random.default_rng(spread_seed(seed, f"training {done}"))

        self._hidden = 8 if len(markets) == 1 else 12
        inner, outer = (FEATURES + 1) * self._hidden, self._hidden + 1
        self._mean = np.append(self._rng.normal(0, FEATURES**-0.5, inner), np.zeros(outer))
        self._first_spread = np.append(np.full(inner, 0.1), np.full(outer, 0.03))
        self._spread = self._first_spread.copy()

    def learn(self, progress: float, logger: Logger) -> int:
        spread = np.hypot(self._spread, _EXTRA_SPREAD * (1 - progress) * self._first_spread)
        noise = self._rng.normal(size=(_POPULATION // 2, len(self._mean)))
        candidates = self._mean + spread * np.vstack([noise, -noise])
        chosen = self._rng.permutation(len(self._lessons))[:_MARKETS_A_GENERATION]
        signals = np.array([self._signals(candidates, market) for market in chosen])
        # Markets differ in scale, so each one's signals are standardised before they are added.
        scores = (signals / np.maximum(signals.std(axis=1, keepdims=True), 1e-12)).sum(axis=0)
        best = np.argsort(-scores, kind="stable")[:_ELITE]
        self._mean += _SMOOTHING * (candidates[best].mean(axis=0) - self._mean)
        self._spread += _SMOOTHING * (candidates[best].std(axis=0) - self._spread)
        self._spread = np.minimum(self._spread, self._first_spread)
        for market in chosen:
            ends = self._lessons[market].queues
            self._queues[market] = ends.reshape(_POPULATION, self._episodes, -1)[best[0]]
        logger.record("train/elite_signal", signals[:, best].mean())
        logger.record("train/spread", spread.mean())
        return len(chosen) * self._steps * _POPULATION * self._episodes

    def layers(self) -> Layers:
        return [(weights[0], biases[0, 0]) for weights, biases in self._networks(self._mean[None])]

    def state(self) -> dict[str, np.ndarray]:
        queues = {f"queues.{market}": each for market, each in enumerate(self._queues)}
        return {"mean": self._mean, "spread": self._spread, **queues}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self._mean, self._spread = state["mean"], state["spread"]
        for market, queues in enumerate(self._queues):
            self._queues[market] = np.resize(state[f"queues.{market}"], queues.shape)

    def _signals(self, candidates: np.ndarray, market: int) -> np.ndarray:
        """Each candidate's mean training signal."""
        lesson = self._lessons[market]
        seeds = np.tile(self._rng.integers(2**62, size=self._episodes), _POPULATION)
        features = lesson.reset(seeds.tolist(), np.tile(self._queues[market], (_POPULATION, 1)))
        layers, totals = self._networks(candidates), np.zeros(len(seeds))
        for _ in range(self._steps):
            corrections = forward(layers, features.reshape(_POPULATION, -1, FEATURES))
            features, signal, _ = lesson.step(corrections.reshape(features.shape[:2]))
            totals += signal
        return totals.reshape(_POPULATION, -1).mean(axis=1) / self._steps

    def _networks(self, candidates: np.ndarray) -> Layers:
        """A batch of networks, one for each row."""
        rows, split = candidates.astype(np.float32), (FEATURES + 1) * self._hidden
        inner = rows[:, :split].reshape(len(rows), FEATURES + 1, self._hidden)
        return [
            (each[:, :-1].copy(), each[:, -1:].copy()) for each in (inner, rows[:, split:, None])
        ]
