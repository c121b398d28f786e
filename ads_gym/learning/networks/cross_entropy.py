"""The cross-entropy method: search over a small network's weights, with no gradients."""

from dataclasses import dataclass

import numpy as np

from ads_gym._settings import setting
from ads_gym.agents.learned.features import FEATURES
from ads_gym.agents.learned.network import Layers, forward
from ads_gym.errors import InputError
from ads_gym.learning.networks.network_learner import NetworkLearner
from ads_gym.learning.networks.residual_env import ResidualEnv
from ads_gym.learning.registry import Metrics
from ads_gym.learning.run_folder import Plan, Progress
from ads_gym.scoring.statistics import spread_seed

# Each candidate plays as many episodes as leave the run this many generations, up to two limits.
_GENERATIONS = 100
_MOST_EPISODES = 16
_MOST_QUEUES = 160  # episodes x clients, so that a step's arrays stay in the processor's cache
# The search's first standard deviation for each layer's weights. The output layer's is small, so
# that the first candidates are near the starting rule.
_HIDDEN_STD, _OUTPUT_STD = 0.1, 0.03


class CrossEntropyLearner(NetworkLearner):
    """Keeps a Gaussian over the weights, and moves it towards each generation's best candidates.

    Every candidate of a generation meets the same traffic, from the same queues.
    """

    default_steps = 30_000_000

    @dataclass(frozen=True)
    class Hyperparameters:
        population: int = setting(48, "Candidates in a generation, in mirrored pairs.", low=2)
        elite: int = setting(12, "How many of the best candidates the search moves towards.")
        horizon: int = setting(100, "How many steps each candidate plays, in whole cycles.")
        markets: int = setting(12, "How many of the markets a generation plays.")
        smoothing: float = setting(0.5, "The search's learning rate, per generation.", high=1)
        extra_spread: float = setting(
            0.3, "Extra noise, which fades out, so that the search does not stall."
        )
        hidden: int | None = setting(None, "Hidden units. Default: 8, or 12 for several markets.")

        def __post_init__(self) -> None:
            if self.population % 2 or self.elite > self.population:
                raise InputError(f"population must be even and at least elite, got {self}")

    def __init__(self, plan: Plan, progress: Progress, hyperparameters: Hyperparameters) -> None:
        super().__init__(plan, progress)
        self._hyperparameters = hyperparameters
        population, horizon = hyperparameters.population, hyperparameters.horizon
        tasks, one_market = plan.tasks, len(plan.tasks) == 1

        self._episodes = 1
        """How many each candidate plays in a market."""
        if one_market:
            affordable = plan.steps // (population * horizon * _GENERATIONS)
            fitting = _MOST_QUEUES // tasks[0].scenario.num_clients
            self._episodes = max(min(affordable, fitting, _MOST_EPISODES), 1)
        replicas = population * self._episodes
        self._envs = [ResidualEnv(task, profile, replicas) for task, profile in self.markets]
        self._queues = [np.zeros((self._episodes, task.scenario.num_clients)) for task in tasks]
        """For each market, where the next generation starts: where the last one's best ended."""
        steps_per_cycle = tasks[0].steps_per_cycle
        cycles = min(max(horizon // steps_per_cycle, 1), *(task.cycles for task in tasks))
        self._episode_steps = cycles * steps_per_cycle
        self._rng = np.random.default_rng(spread_seed(plan.seed, f"training {progress.steps}"))

        # A candidate is one vector: the hidden layer's weights and biases, and then the output's.
        self._hidden_units = hyperparameters.hidden or (8 if one_market else 12)
        hidden_size, output_size = (FEATURES + 1) * self._hidden_units, self._hidden_units + 1
        hidden_layer = self._rng.normal(0, FEATURES**-0.5, hidden_size)
        self._mean = np.append(hidden_layer, np.zeros(output_size))
        self._first_std = np.repeat([_HIDDEN_STD, _OUTPUT_STD], [hidden_size, output_size])
        self._std = self._first_std.copy()

    def learn(self, progress: float, metrics: Metrics) -> int:
        hyperparameters, population = self._hyperparameters, self._hyperparameters.population
        std = np.hypot(self._std, hyperparameters.extra_spread * (1 - progress) * self._first_std)
        noise = self._rng.normal(size=(population // 2, len(self._mean)))
        candidates = self._mean + std * np.vstack([noise, -noise])

        markets = self._rng.permutation(len(self._envs))[: hyperparameters.markets]
        rewards = np.array([self._mean_rewards(candidates, market) for market in markets])
        # Markets differ in scale, so each one's rewards are standardised before they are added.
        scores = (rewards / np.maximum(rewards.std(axis=1, keepdims=True), 1e-12)).sum(axis=0)
        elite = np.argsort(-scores, kind="stable")[: hyperparameters.elite]

        self._mean += hyperparameters.smoothing * (candidates[elite].mean(axis=0) - self._mean)
        self._std += hyperparameters.smoothing * (candidates[elite].std(axis=0) - self._std)
        self._std = np.minimum(self._std, self._first_std)
        for market in markets:
            final_queues = self._envs[market].queues.reshape(population, self._episodes, -1)
            self._queues[market] = final_queues[elite[0]]
        metrics |= {"train/elite_signal": rewards[:, elite].mean(), "train/spread": std.mean()}
        return len(markets) * self._episode_steps * population * self._episodes

    def layers(self) -> Layers:
        batch_of_one = self._networks(self._mean[None])
        return [(weights[0], biases.ravel()) for weights, biases in batch_of_one]

    def state(self) -> dict[str, np.ndarray]:
        queues = {f"queues.{market}": each for market, each in enumerate(self._queues)}
        return {"mean": self._mean, "spread": self._std, **queues}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self._mean, self._std = state["mean"], state["spread"]
        for market, queues in enumerate(self._queues):
            # A run that is extended may play more episodes than were saved.
            self._queues[market] = np.resize(state[f"queues.{market}"], queues.shape)

    def _mean_rewards(self, candidates: np.ndarray, market: int) -> np.ndarray:
        """Play every candidate in one market, and return each one's mean shaped reward."""
        env, population = self._envs[market], len(candidates)
        seeds = np.tile(self._rng.integers(2**62, size=self._episodes), population)
        features = env.reset(seeds.tolist(), np.tile(self._queues[market], (population, 1)))
        networks, totals = self._networks(candidates), np.zeros(len(seeds))
        for _ in range(self._episode_steps):
            corrections = forward(networks, features.reshape(population, -1, FEATURES))
            features, rewards, _ = env.step(corrections.reshape(features.shape[:2]))
            totals += rewards
        return totals.reshape(population, -1).mean(axis=1) / self._episode_steps

    def _networks(self, candidates: np.ndarray) -> Layers:
        """The layers of all the `candidates` at once, with a leading axis for the candidate."""
        vectors = candidates.astype(np.float32)
        hidden_size = (FEATURES + 1) * self._hidden_units
        hidden = vectors[:, :hidden_size].reshape(len(vectors), FEATURES + 1, self._hidden_units)
        output = vectors[:, hidden_size:, None]
        # A layer's last row is its biases.
        return [(layer[:, :-1].copy(), layer[:, -1:].copy()) for layer in (hidden, output)]
