"""Record max-weight with Minari, and score a behaviour-cloned policy.

A dataset records how to make its env again, even when the market is a `Scenario` object.
"""

import gymnasium as gym
import minari
import numpy as np

import ads_gym
from ads_gym.agents import MaxWeight

market = ads_gym.generate_scenario(clients=4, keywords=6)
limits = np.full(4, 200.0)
env = minari.DataCollector(
    gym.make(
        "AdAllocation-v0",
        scenario=market,
        cycles=200,
        budget_rule="underdraft",
        credit_limits=limits,
    )
)
expert = MaxWeight(env)
obs, truncated = env.reset(seed=0)[0], False
while not truncated:
    obs, _, _, truncated, _ = env.step(expert.predict(obs)[0])
dataset = env.create_dataset("ads/max-weight-v0", algorithm_name="max-weight")

# Behaviour cloning, by least squares.
(episode,) = dataset.iterate_episodes()
inputs = np.column_stack([episode.observations[:-1], np.ones(len(episode))])
fit = np.linalg.lstsq(inputs, episode.actions)[0]
print(ads_gym.evaluate(lambda obs: obs @ fit[:-1] + fit[-1], dataset.recover_environment()))
