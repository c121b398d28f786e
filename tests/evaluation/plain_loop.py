"""The loop that an agent's owner would write. It shares no code with `evaluate`."""

import numpy as np

from ads_gym.scoring.statistics import spread_seed


def plain_rewards(new_episode, env, episodes):
    """Each episode's mean reward a cycle. `new_episode()` gives a function from obs to action."""
    means = []
    for episode in range(episodes):
        act, total, over = new_episode(), 0.0, False
        observation = env.reset(seed=spread_seed(0, "traffic") + episode)[0]
        while not over:
            observation, reward, _, over, _ = env.step(np.asarray(act(observation)))
            total += reward
        means.append(total / env.unwrapped.task.cycles)
    return np.array(means)
