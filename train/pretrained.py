"""Train the shipped `pretrained` agent: a default run of `td` on `paper`.

A price table is specific to one set of clients, so the script also trains a network by `cem`, which
`transfer=True` uses on other markets. Without --quick, this replaces the agent in
ads_gym/agents/shipped.
"""

import gymnasium as gym
from common.shipping import parse_arguments, train_and_ship

if __name__ == "__main__":
    arguments = parse_arguments("pretrained", __doc__)
    env = gym.make("ads_gym:AdAllocation-v0", cycles=50 if arguments.quick else 1000)
    network = {"algo": "cem", "steps": 100_000_000, "seed": 1}
    train_and_ship(arguments, env, transfer=network, algo="td", seed=1)
