"""Train Stable-Baselines3's PPO with the `for_training` wrappers, and check the lower bound.

The script scores the model beside tuned max-weight and the untrained rule that its actions correct.
With --no-wrappers, it trains on the raw environment with VecNormalize, and has no prior information
about the market.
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
from ads_gym.evaluation import plot_reports, tuned_agent
from ads_gym.learning import make_sb3_env
from ads_gym.wrappers import for_training, vector


@dataclass
class Settings:
    scenario: str = "ads_gym/paper-v0"  # a problem's id, or a market
    out: str = "runs/stock-ppo"
    steps: int = 1_000_000
    seed: int = 1
    wrappers: bool = True
    num_envs: int = 256
    n_steps: int = 32
    batch_size: int = 2048
    n_epochs: int = 4
    learning_rate: float = 3e-3
    gamma: float = 0.98
    gae_lambda: float = 0.7
    log_std_init: float = -1.0
    width: int = 64
    cycles: int = 0  # in an episode; 0 leaves the env's own
    penalty: float = 0.0  # on overdraft; 0 leaves the env's own
    episodes: int = 64


def env_arguments(settings: Settings) -> tuple[str, dict[str, Any]]:
    """Return the env's id and its arguments."""
    given = {"cycles": settings.cycles, "overdraft_penalty": settings.penalty}
    arguments = {name: value for name, value in given.items() if value}
    if settings.scenario in gym.registry:
        return settings.scenario, arguments
    return "AdAllocation-v0", {"scenario": settings.scenario, **arguments}


def train(settings: Settings) -> PPO:
    """Return a trained model, which is also saved in `settings.out`, with any normaliser."""
    torch.set_num_threads(1)
    env_id, arguments = env_arguments(settings)
    if settings.wrappers:
        env = make_sb3_env(env_id, settings.num_envs, wrappers=for_training, **arguments)
    else:
        raw = make_sb3_env(env_id, settings.num_envs, **arguments)
        env = VecNormalize(raw, gamma=settings.gamma)
    # The schedule is pickled with the model, so it must not refer to this script's classes.
    # The last rollout may exceed the number of steps, which leaves a negative share remaining.
    first_rate = settings.learning_rate
    model = PPO(
        "MlpPolicy",
        env,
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
    env.seed(settings.seed << 32)  # replica i gets seed + i, so near seeds would overlap
    model.learn(settings.steps)
    Path(settings.out).mkdir(parents=True, exist_ok=True)
    model.save(Path(settings.out, "model.zip"))
    if isinstance(env, VecNormalize):
        env.save(str(Path(settings.out, "vecnormalize.pkl")))
    return model


def main(settings: Settings) -> None:
    env_id, arguments = env_arguments(settings)
    env: Any = gym.make_vec(env_id, settings.episodes, **arguments)
    print(f"Training for {settings.steps:,} steps", flush=True)
    model: Any = train(settings)

    warmup = env.task.cycles // 2
    agents = {"max-weight": tuned_agent("max-weight", env, warmup=warmup)[0]}
    if settings.wrappers:
        agents["untrained rule"] = vector.ResidualAction(env).rule
        model = ads_gym.Entry(model, wrappers=for_training, wraps="vector")
    reports = {}
    for name, agent in (agents | {"stock PPO": model}).items():
        reports[name] = ads_gym.evaluate(agent, env, warmup=warmup, control_variates=True)
        print(f"{name}: regret {reports[name].regret}", flush=True)
    verdict = ads_gym.check(model, env, report=reports["stock PPO"])
    print(verdict)
    picture = Path(settings.out, "comparison.png")
    plot_reports(reports, picture, floor=verdict.floor)
    print(f"The plot is {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for field in fields(Settings):
        flag, kind = "--" + field.name.replace("_", "-"), type(field.default)
        how: Any = {"action": argparse.BooleanOptionalAction} if kind is bool else {"type": kind}
        parser.add_argument(flag, **how, default=field.default, help="default: %(default)s")
    main(Settings(**vars(parser.parse_args())))
