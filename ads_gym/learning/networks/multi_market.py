"""Residual envs of one or many markets, joined into the `VecEnv` that PPO and SAC train on."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ads_gym.agents.learned.features import FEATURES
from ads_gym.envs.sb3 import SharedVecEnv
from ads_gym.learning.networks.residual_env import ResidualEnv
from ads_gym.wrappers.rewards import Normalisation

# The starting rule is played for this long to measure a market's rewards.
_CALIBRATION_CYCLES, _MOST_CALIBRATION_STEPS = 200, 5000


class _Market(NamedTuple):
    """One market's env, and how it fits into the batch."""

    env: ResidualEnv
    rows: slice
    """Its replicas' rows of the batch."""
    clients: int
    normalisation: Normalisation


class MultiMarketVecEnv(SharedVecEnv):
    """Observations are (clients, FEATURES), with rows of zeros where a market has fewer clients.

    Each market's shaped rewards are centred and scaled by those that its starting rule gets.
    """

    def __init__(self, envs: list[ResidualEnv], first_seed: int, calibration_seed: int) -> None:
        self._first_seed = first_seed
        row_edges = np.cumsum([0] + [env.num_envs for env in envs]).tolist()
        self._markets = []
        for env, (first, end) in zip(envs, pairwise(row_edges), strict=True):
            normalisation = _reward_normalisation(env, calibration_seed)
            clients = env.task.scenario.num_clients
            self._markets.append(_Market(env, slice(first, end), clients, normalisation))
        replicas, most_clients = row_edges[-1], max(market.clients for market in self._markets)
        self._batch_shape = replicas, most_clients, FEATURES
        observation_space = spaces.Box(-np.inf, np.inf, (most_clients, FEATURES), np.float32)
        action_space = spaces.Box(-1, 1, (most_clients,), np.float32)
        super().__init__(replicas, observation_space, action_space)
        # Never written to, so one list serves every step in which no episode ends.
        self._empty_infos: list[dict] = [{} for _ in range(replicas)]

    def reset(self) -> np.ndarray:
        """Start every replica on a seed of its own, and return the observations."""
        return self._batch(
            [market.env.reset(self._first_seed + market.rows.start) for market in self._markets]
        )

    def step_wait(self) -> VecEnvStepReturn:
        """Return observations, rewards, dones and infos. A market whose episode ends is reset."""
        rewards, dones = np.empty(self.num_envs, np.float32), np.zeros(self.num_envs, bool)
        features_by_market, ended = [], []
        for index, market in enumerate(self._markets):
            corrections = self._actions[market.rows, : market.clients]
            features, shaped_rewards, truncated = market.env.step(corrections)
            rewards[market.rows] = market.normalisation(shaped_rewards)
            dones[market.rows] = truncated
            features_by_market.append(features)
            if truncated:
                ended.append(index)
        observations = self._batch(features_by_market)
        if not ended:
            return observations, rewards, dones, self._empty_infos
        infos = [
            {"terminal_observation": last, "TimeLimit.truncated": True} if done else {}
            for last, done in zip(observations, dones, strict=True)
        ]
        for index in ended:
            features_by_market[index] = self._markets[index].env.reset()
        return self._batch(features_by_market), rewards, dones, infos

    def _batch(self, features_by_market: list[np.ndarray]) -> np.ndarray:
        if len(features_by_market) == 1:
            return features_by_market[0]
        batch = np.zeros(self._batch_shape, np.float32)
        for market, features in zip(self._markets, features_by_market, strict=True):
            batch[market.rows, : market.clients] = features
        return batch


def _reward_normalisation(env: ResidualEnv, seed: int) -> Normalisation:
    """The normalisation of the shaped rewards that the profile's starting rule gets."""
    env.reset(seed)
    no_corrections = np.zeros((env.num_envs, env.task.scenario.num_clients))
    rewards = []
    for _ in range(min(_CALIBRATION_CYCLES * env.task.steps_per_cycle, _MOST_CALIBRATION_STEPS)):
        _, step_rewards, truncated = env.step(no_corrections)
        rewards.append(step_rewards)
        if truncated:
            env.reset()
    return Normalisation.of(rewards[len(rewards) // 4 :], env.task.unit / 100)
