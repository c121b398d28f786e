"""Collect rollouts with TorchRL from a single and a vector env, and score the actor's network."""

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import GymEnv, GymWrapper

import ads_gym

network = torch.nn.Sequential(torch.nn.Linear(10, 10), torch.nn.Tanh())
actor = TensorDictModule(network, in_keys=["observation"], out_keys=["action"])

single = GymEnv("AdAllocation-v0", cycles=50)
# TorchRL needs same-step autoreset in a vector env.
vector = GymWrapper(gym.make_vec("AdAllocation-v0", 8, cycles=50, autoreset_mode="SameStep"))
for env in (single, vector):
    print(env.rollout(120, actor, break_when_any_done=False)["next", "reward"].shape)

print(ads_gym.evaluate(network, gym.make_vec("AdAllocation-v0", 16), warmup=200))
