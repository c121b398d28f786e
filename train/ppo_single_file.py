"""PPO in plain torch on the native vector env, in one file that reads from top to bottom.

It trains under `for_training`, logs to TensorBoard, and ends by scoring the policy beside tuned
max-weight and checking it against the lower bound. Copy it to start your own experiments.
"""

import argparse
import time
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Normal
from torch.utils.tensorboard import SummaryWriter

import ads_gym
from ads_gym.evaluation import tuned_agent
from ads_gym.wrappers import for_training, vector


@dataclass
class Settings:
    env_id: str = "ads_gym/paper-v0"
    out: str = "runs/ppo-single-file"
    steps: int = 1_000_000
    seed: int = 1
    num_envs: int = 256
    rollout_steps: int = 32  # of each replica, between updates
    minibatches: int = 4
    epochs: int = 4
    learning_rate: float = 3e-3  # it falls linearly to 0
    gamma: float = 0.98
    gae_lambda: float = 0.7
    clip_range: float = 0.2
    value_weight: float = 0.5
    max_grad_norm: float = 0.5
    log_std_init: float = -1.0
    width: int = 64
    episodes: int = 64  # for the final score


def network(inputs: int, width: int, outputs: int, last_gain: float) -> nn.Sequential:
    """Return a network with two hidden layers and orthogonal initial weights."""
    layers = nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, outputs)
    for layer, gain in zip(layers, (2**0.5, 2**0.5, last_gain), strict=True):
        nn.init.orthogonal_(layer.weight, gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


class ActorCritic(nn.Module):
    """A Gaussian policy, whose deviation does not depend on the state, and a value function."""

    def __init__(self, inputs: int, outputs: int, settings: Settings) -> None:
        super().__init__()
        # The small gain makes the first actions nearly 0, which plays the starting rule.
        self.actor = network(inputs, settings.width, outputs, last_gain=0.01)
        self.critic = network(inputs, settings.width, 1, last_gain=1.0)
        self.log_std = nn.Parameter(torch.full((outputs,), settings.log_std_init))

    def policy(self, observations: torch.Tensor) -> Normal:
        return Normal(self.actor(observations), self.log_std.exp(), validate_args=False)

    def value(self, observations: Any) -> torch.Tensor:
        return self.critic(torch.as_tensor(observations)).squeeze(-1)


def train(settings: Settings) -> ActorCritic:
    """Return the trained networks."""
    torch.set_num_threads(1)  # networks this small gain nothing from more
    torch.manual_seed(settings.seed)
    # With same-step autoreset every step is a real transition, so none has to be masked out.
    raw = gym.make_vec(settings.env_id, settings.num_envs, autoreset_mode="SameStep")
    env: Any = for_training(raw)
    (inputs,), (outputs,) = env.single_observation_space.shape, env.single_action_space.shape
    agent = ActorCritic(inputs, outputs, settings)
    optimiser = torch.optim.Adam(agent.parameters(), settings.learning_rate, eps=1e-5)
    writer, start = SummaryWriter(settings.out), time.perf_counter()

    shape = settings.rollout_steps, settings.num_envs
    observations, actions = torch.zeros(*shape, inputs), torch.zeros(*shape, outputs)
    log_probs, rewards, dones, advantages = torch.zeros(4, *shape)
    batch_size = rewards.numel()
    updates = max(settings.steps // batch_size, 1)
    # Replica i gets seed + i, so near seeds would share their traffic.
    observation, _ = env.reset(seed=settings.seed << 32)

    for update in range(updates):
        learning_rate = settings.learning_rate * (1 - update / updates)
        optimiser.param_groups[0]["lr"] = learning_rate

        # 1. Play the current policy in every replica.
        with torch.no_grad():
            for step in range(settings.rollout_steps):
                observations[step] = torch.as_tensor(observation)
                policy = agent.policy(observations[step])
                actions[step] = policy.sample()
                log_probs[step] = policy.log_prob(actions[step]).sum(-1)
                observation, reward, _, truncated, info = env.step(actions[step].numpy())
                rewards[step], dones[step] = torch.as_tensor(reward), torch.as_tensor(truncated)
                if truncated.any():
                    # Episodes end only by their time limit, so the last state keeps its value.
                    last_values = agent.value(np.stack(info["final_obs"][truncated]))
                    rewards[step, torch.as_tensor(truncated)] += settings.gamma * last_values

            # 2. Estimate the advantages (GAE), from the last step back to the first.
            values = agent.value(observations)
            next_value, next_advantage = agent.value(observation), torch.zeros(settings.num_envs)
            for step in reversed(range(settings.rollout_steps)):
                discount = settings.gamma * (1 - dones[step])
                td_error = rewards[step] + discount * next_value - values[step]
                advantages[step] = td_error + discount * settings.gae_lambda * next_advantage
                next_value, next_advantage = values[step], advantages[step]
            returns = advantages + values

        # 3. Improve the policy on the clipped objective, and fit the values to the returns.
        batch = [x.flatten(0, 1) for x in (observations, actions, log_probs, advantages, returns)]
        for _ in range(settings.epochs):
            for rows in torch.randperm(batch_size).chunk(settings.minibatches):
                seen, taken, old_log_prob, advantage, target = (x[rows] for x in batch)
                log_ratio = agent.policy(seen).log_prob(taken).sum(-1) - old_log_prob
                ratio = log_ratio.exp()
                clipped = ratio.clamp(1 - settings.clip_range, 1 + settings.clip_range)
                advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
                policy_loss = -torch.min(ratio * advantage, clipped * advantage).mean()
                value_loss = (agent.value(seen) - target).square().mean()

                optimiser.zero_grad()
                (policy_loss + settings.value_weight * value_loss).backward()
                nn.utils.clip_grad_norm_(agent.parameters(), settings.max_grad_norm)
                optimiser.step()

        # 4. Log. The reward is the wrappers', so 0 is about what the starting rule gets.
        steps_done = (update + 1) * batch_size
        metrics = {
            "rollout/shaped_reward": rewards.mean().item(),
            "rollout/total_queue": info["queues"].sum(axis=1).mean(),
            "train/policy_loss": policy_loss.item(),
            "train/value_loss": value_loss.item(),
            "train/approx_kl": (ratio - 1 - log_ratio).mean().item(),
            "train/std": agent.log_std.exp().mean().item(),
            "train/learning_rate": learning_rate,
            "time/steps_per_second": steps_done / (time.perf_counter() - start),
        }
        for name, value in metrics.items():
            writer.add_scalar(name, value, steps_done)

    writer.close()
    torch.save(agent.state_dict(), Path(settings.out, "agent.pt"))
    return agent


def score(agent: ActorCritic, settings: Settings) -> None:
    """Print the regret of the policy's mean action, beside two rules on the same traffic."""
    env: Any = gym.make_vec(settings.env_id, settings.episodes)
    warmup = env.task.cycles // 2
    # The policy needs the wrappers that it was trained under. The score is the env's own reward.
    learned = ads_gym.Entry(agent.actor, wrappers=for_training, wraps="vector", batches=True)
    contenders: dict[str, Any] = {
        "max-weight": tuned_agent("max-weight", env, warmup=warmup)[0],
        "untrained rule": vector.ResidualAction(env).rule,
        "PPO": learned,
    }
    reports = {}
    for name, contender in contenders.items():
        reports[name] = ads_gym.evaluate(contender, env, warmup=warmup, control_variates=True)
        print(f"{name}: regret {reports[name].regret}", flush=True)
    print(ads_gym.check(learned, env, report=reports["PPO"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for field in fields(Settings):
        flag, kind = "--" + field.name.replace("_", "-"), type(field.default)
        parser.add_argument(flag, type=kind, default=field.default, help="default: %(default)s")
    given = Settings(**vars(parser.parse_args()))
    score(train(given), given)
