"""Train Stable-Baselines3's own PPO on the raw env, and score it beside tuned max-weight.

It is told nothing of the market: no features, no prices and no starting rule. The model is saved
with its normaliser, so `ads-gym leaderboard --scenario paper --agent OUT/model.zip` scores it too.
"""

import argparse
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import ads_gym
from ads_gym.agents import Policy
from ads_gym.evaluation import tuned_agent
from ads_gym.learning import make_sb3_env


@dataclass
class Settings:
    scenario: str = "paper"  # a market, or a problem's id such as ads_gym/pacing-v0
    out: str = "runs/stock-ppo"
    steps: int = 8_000_000
    seed: int = 1
    num_envs: int = 256
    n_steps: int = 64
    batch_size: int = 2048
    n_epochs: int = 4
    learning_rate: float = 1e-3
    gamma: float = 0.95
    gae_lambda: float = 0.8
    log_std_init: float = -1.0
    width: int = 64
    episodes: int = 256


def env_arguments(settings: Settings) -> tuple[str, dict[str, Any]]:
    """Return the env's id and its arguments."""
    if settings.scenario in gym.registry:
        return settings.scenario, {}
    return "AdAllocation-v0", {"scenario": settings.scenario}


def train(settings: Settings) -> PPO:
    """Return a trained model, which is also saved in `settings.out` with its normaliser."""
    torch.set_num_threads(1)
    env_id, arguments = env_arguments(settings)
    raw = make_sb3_env(env_id, settings.num_envs, **arguments)
    normalised = VecNormalize(raw, gamma=settings.gamma)
    # The schedule is pickled with the model, so it must not refer to this script's classes.
    # The last rollout may pass the number of steps, which leaves a negative share remaining.
    first_rate = settings.learning_rate
    model = PPO(
        "MlpPolicy",
        normalised,
        n_steps=settings.n_steps,
        batch_size=settings.batch_size,
        n_epochs=settings.n_epochs,
        learning_rate=lambda remaining: first_rate * max(remaining, 0),
        gamma=settings.gamma,
        gae_lambda=settings.gae_lambda,
        policy_kwargs={"log_std_init": settings.log_std_init, "net_arch": [settings.width] * 2},
        seed=settings.seed,
        device="cpu",
    )
    normalised.seed(settings.seed << 32)  # replica i gets seed + i, so near seeds would overlap
    model.learn(settings.steps)
    Path(settings.out).mkdir(parents=True, exist_ok=True)
    model.save(Path(settings.out, "model.zip"))
    normalised.save(str(Path(settings.out, "vecnormalize.pkl")))
    return model


def main(settings: Settings) -> None:
    model = train(settings)
    env_id, arguments = env_arguments(settings)
    env: Any = gym.make_vec(env_id, settings.episodes, **arguments)
    agents: dict[str, Policy] = {
        "max-weight": tuned_agent("max-weight", env)[0],
        "stock PPO": model,
    }
    for name, agent in agents.items():
        report = ads_gym.evaluate(agent, env, warmup=env.task.cycles // 5, seed=settings.seed)
        print(f"{name}: regret {report.regret}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for field in fields(Settings):
        flag, kind = "--" + field.name.replace("_", "-"), type(field.default)
        parser.add_argument(flag, type=kind, default=field.default, help="default: %(default)s")
    main(Settings(**vars(parser.parse_args())))
