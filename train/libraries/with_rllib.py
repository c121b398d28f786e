"""Sample episodes with an RLlib env runner, without a Ray cluster, and score its module.

The env classes accept RLlib's config dict.
"""

import gymnasium as gym
import numpy as np
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner

import ads_gym
from ads_gym.envs.single import AdAllocationEnv

config = PPOConfig().environment(AdAllocationEnv, env_config={"scenario": "paper", "cycles": 50})
runner = SingleAgentEnvRunner(config=config)
print([episode.get_return() for episode in runner.sample(num_episodes=2)])


def policy(obs: np.ndarray) -> torch.Tensor:
    moments = runner.module.forward_inference({"obs": torch.as_tensor(obs)})["action_dist_inputs"]
    return moments[:, :10]  # the means; the rest are log deviations


print(ads_gym.evaluate(policy, gym.make_vec("AdAllocation-v0", 16), warmup=200))
