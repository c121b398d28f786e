"""The cross-entropy method: search over a small network's weights, with no gradients."""

from dataclasses import dataclass

import numpy as np

from ads_gym._settings import setting
from ads_gym.agents.learned.features import FEATURES
from ads_gym.agents.learned.network import Layers, forward
from ads_gym.errors import InputError
from ads_gym.evaluation.statistics import spread_seed
from ads_gym.learning.networks.network_learner import NetworkLearner
from ads_gym.learning.networks.residual_env import ResidualEnv
from ads_gym.learning.registry import Metrics
from ads_gym.learning.run_folder import Plan, Progress

# Episodes for each candidate: as many as leave 100 generations, and keep a step in the cache.
_GENERATIONS, _MOST_EPISODES, _MOST_QUEUES = 100, 16, 160
# The first spread of each layer's weights. The output's is small, to start near the starting rule.
_INNER_SPREAD, _OUTER_SPREAD = 0.1, 0.03


class CrossEntropyLearner(NetworkLearner):
    """Every candidate of a generation meets the same traffic, from the same queues."""

    default_steps = 30_000_000

    @dataclass(frozen=True)
    class Hyperparameters:
        population: int = setting(48, "Candidates in a generation, in mirrored pairs.", low=2)
        elite: int = setting(12, "How many of the best set the next generation.")
        horizon: int = setting(100, "How many steps each candidate plays, in whole cycles.")
        markets: int = setting(12, "How many of the markets a generation plays.")
        smoothing: float = setting(0.5, "How far a generation moves the search.", high=1)
        extra_spread: float = setting(0.3, "Added and faded out, so the search does not stall.")
        hidden: int | None = setting(None, "Hidden units. Default: 8, or 12 for several markets.")

        def __post_init__(self) -> None:
            if self.population % 2 or self.elite > self.population:
                raise InputError(f"population must be even and at least elite, got {self}")

    def __init__(self, plan: Plan, progress: Progress, chosen: Hyperparameters) -> None:
        super().__init__(plan, progress)
        markets = self.markets
        self._chosen, size = chosen, chosen.population
        clients = max(task.scenario.num_clients for task, _ in markets)
        affordable = plan.steps // (size * chosen.horizon * _GENERATIONS)
        episodes = min(affordable, _MOST_EPISODES, _MOST_QUEUES // clients)
        self._episodes = max(episodes, 1) if len(markets) == 1 else 1
        self._envs = [ResidualEnv(*market, size * self._episodes) for market in markets]
        self._queues = [np.zeros((self._episodes, t.scenario.num_clients)) for t, _ in markets]
        per_cycle, shortest = markets[0][0].steps_per_cycle, min(t.cycles for t, _ in markets)
        self._steps = min(shortest, max(chosen.horizon // per_cycle, 1)) * per_cycle
        self._rng = np.random.default_rng(spread_seed(plan.seed, f"training {progress.steps}"))

        self._hidden = chosen.hidden or (8 if len(markets) == 1 else 12)
        inner, outer = (FEATURES + 1) * self._hidden, self._hidden + 1
        self._mean = np.append(self._rng.normal(0, FEATURES**-0.5, inner), np.zeros(outer))
        self._first_spread = np.repeat([_INNER_SPREAD, _OUTER_SPREAD], [inner, outer])
        self._spread = self._first_spread.copy()

    def learn(self, progress: float, metrics: Metrics) -> int:
        chosen, size = self._chosen, self._chosen.population
        spread = np.hypot(self._spread, chosen.extra_spread * (1 - progress) * self._first_spread)
        noise = self._rng.normal(size=(size // 2, len(self._mean)))
        candidates = self._mean + spread * np.vstack([noise, -noise])
        played = self._rng.permutation(len(self._envs))[: chosen.markets]
        signals = np.array([self._signals(candidates, market) for market in played])
        # Markets differ in scale, so each one's signals are standardised before they are added.
        scores = (signals / np.maximum(signals.std(axis=1, keepdims=True), 1e-12)).sum(axis=0)
        best = np.argsort(-scores, kind="stable")[: chosen.elite]
        self._mean += chosen.smoothing * (candidates[best].mean(axis=0) - self._mean)
        self._spread += chosen.smoothing * (candidates[best].std(axis=0) - self._spread)
        self._spread = np.minimum(self._spread, self._first_spread)
        for market in played:
            ends = self._envs[market].queues
            self._queues[market] = ends.reshape(size, self._episodes, -1)[best[0]]
        metrics |= {"train/elite_signal": signals[:, best].mean(), "train/spread": spread.mean()}
        return len(played) * self._steps * size * self._episodes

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
        env, size = self._envs[market], len(candidates)
        seeds = np.tile(self._rng.integers(2**62, size=self._episodes), size)
        features = env.reset(seeds.tolist(), np.tile(self._queues[market], (size, 1)))
        layers, totals = self._networks(candidates), np.zeros(len(seeds))
        for _ in range(self._steps):
            corrections = forward(layers, features.reshape(size, -1, FEATURES))
            features, signal, _ = env.step(corrections.reshape(features.shape[:2]))
            totals += signal
        return totals.reshape(size, -1).mean(axis=1) / self._steps

    def _networks(self, candidates: np.ndarray) -> Layers:
        """A batch of networks, one for each row."""
        rows, split = candidates.astype(np.float32), (FEATURES + 1) * self._hidden
        inner = rows[:, :split].reshape(len(rows), FEATURES + 1, self._hidden)
        return [
            (each[:, :-1].copy(), each[:, -1:].copy()) for each in (inner, rows[:, split:, None])
        ]
