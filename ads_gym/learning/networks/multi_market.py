"""Residual envs of one or many markets, joined into the `VecEnv` that PPO and SAC train on."""

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ads_gym.agents.learned.features import FEATURES
from ads_gym.envs.sb3 import SharedVecEnv
from ads_gym.learning.networks.residual_env import ResidualEnv

_CALIBRATION_STEPS = 200
# A return sums tens of correlated signals; this keeps the critic's targets near 1.
_SIGNAL_DEVIATION = 0.1


class MultiMarketVecEnv(SharedVecEnv):
    """Observations are (clients, FEATURES), with rows of zeros where a market has fewer clients.

    Each market's signal is centred and scaled by what the starting rule gets from it.
    """

    def __init__(self, envs: list[ResidualEnv], first_seed: int, calibration_seed: int) -> None:
        self._envs, self._first_seed = envs, first_seed
        self._widths = [env.task.scenario.num_clients for env in envs]
        edges = np.cumsum([0] + [env.num_envs for env in envs]).tolist()
        self._rows = [slice(*edges[index : index + 2]) for index in range(len(envs))]
        self._calibrations = [_calibrate(env, calibration_seed) for env in envs]
        self._shape = edges[-1], max(self._widths), FEATURES
        features = spaces.Box(-np.inf, np.inf, self._shape[1:], np.float32)
        super().__init__(edges[-1], features, spaces.Box(-1, 1, self._shape[1:2], np.float32))
        # Never written to, so one list serves every step in which no episode ends.
        self._no_news: list[dict] = [{} for _ in range(self.num_envs)]

    def reset(self) -> np.ndarray:
        pairs = zip(self._envs, self._rows, strict=True)
        return self._joined([env.reset(self._first_seed + rows.start) for env, rows in pairs])

    def step_wait(self) -> VecEnvStepReturn:
        rewards, dones = np.empty(self.num_envs, np.float32), np.zeros(self.num_envs, bool)
        parts, ended = [], []
        for index, (env, rows) in enumerate(zip(self._envs, self._rows, strict=True)):
            features, signal, over = env.step(self._actions[rows, : self._widths[index]])
            centre, scale = self._calibrations[index]
            rewards[rows], dones[rows] = (signal - centre) * scale, over
            parts.append(features)
            if over:
                ended.append(index)
        observations = self._joined(parts)
        if not ended:
            return observations, rewards, dones, self._no_news
        infos = [
            {"terminal_observation": last, "TimeLimit.truncated": True} if done else {}
            for last, done in zip(observations, dones, strict=True)
        ]
        for index in ended:
            parts[index] = self._envs[index].reset()
        return self._joined(parts), rewards, dones, infos

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        if len(parts) == 1:
            return parts[0]
        joined = np.zeros(self._shape, np.float32)
        for rows, width, part in zip(self._rows, self._widths, parts, strict=True):
            joined[rows, :width] = part
        return joined


def _calibrate(env: ResidualEnv, seed: int) -> tuple[float, float]:
    features = env.reset(seed)
    signals = []
    for _ in range(min(_CALIBRATION_STEPS * env.task.steps_per_cycle, 5000)):
        _, signal, over = env.step(np.zeros(features.shape[:2]))
        signals.append(signal)
        if over:
            env.reset()
    settled = np.array(signals[len(signals) // 4 :])
    return float(settled.mean()), _SIGNAL_DEVIATION / max(float(settled.std()), env.task.unit / 100)
