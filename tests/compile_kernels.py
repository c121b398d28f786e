"""Fill Numba's cache with every kernel, so that no two test processes compile the same one."""

import gymnasium as gym
import numpy as np

import ads_gym
from ads_gym.agents import MaxWeight
from ads_gym.sim.matcher import Matcher

if __name__ == "__main__":
    env = gym.make("AdAllocation-v0", scenario="single", cycles=5)
    ads_gym.evaluation.evaluate_exactly(MaxWeight(env, 0.5), env)
    ads_gym.theory.regret_floor("single", steps_per_cycle=2, effort=0.01)
    ads_gym.evaluate(MaxWeight(env, 0.5), env, episodes=2, hindsight=True)

    env = gym.make("AdAllocation-v0", scenario="shock", action_mode="assignment")
    env.reset(seed=0)
    env.unwrapped.action_masks()
    env = gym.make("AdAllocation-v0", scenario="shock", cycles=5)
    ads_gym.evaluate(MaxWeight(env, 0.5), env, episodes=2)
    matcher, offers = Matcher(ads_gym.load_scenario("paper"), False), np.ones(10)
    matcher.clients(offers[None], np.zeros(1, np.int64))
    matcher.expected(offers[None])
    matcher.served_if(offers, offers)
