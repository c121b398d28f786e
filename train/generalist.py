"""Train the shipped `generalist` agent: one network, by `cem`, for many markets and penalties.

Without --quick, this replaces the agent in ads_gym/agents/shipped.
"""

import gymnasium as gym
import numpy as np
from common.shipping import parse_arguments, train_and_ship

import ads_gym

MARKETS, STEPS, SEED = 256, 60_000_000, 0
# Generator seeds from here up are for training. Reported markets have seeds below 1,000.
FIRST_MARKET_SEED = 10_000


def training_env(index: int, cycles: int = 1000) -> gym.Env:
    """Return a random small market, since those train fastest.

    Long cycles and few bidders for each keyword make its clients resemble a large market's.
    """
    rng = np.random.RandomState(index)
    clients = rng.randint(3, 21)
    market = ads_gym.generate_scenario(
        clients=clients,
        keywords=rng.randint(3, 51),
        slots=rng.randint(1, 5),
        bidders=min(clients, rng.randint(2, 11)),
        cycle_length=int(clients * np.exp(rng.uniform(np.log(5), np.log(200)))),
        tight_share=rng.uniform(0.2, 1),
        seed=FIRST_MARKET_SEED + index,
    )
    if index % 3 == 0:  # more queries than the budgets can pay for, so that most prices are 1
        market = market.replace(budgets=np.asarray(market.budgets) * rng.uniform(0.3, 0.8))
    penalty = float(np.exp(rng.uniform(np.log(0.001), np.log(0.1))))
    return gym.make("AdAllocation-v0", scenario=market, overdraft_penalty=penalty, cycles=cycles)


if __name__ == "__main__":
    arguments = parse_arguments("generalist", __doc__)
    markets, cycles = (2, 20) if arguments.quick else (MARKETS, 1000)
    envs = [training_env(index, cycles) for index in range(markets)]
    train_and_ship(arguments, envs, algo="cem", steps=STEPS, seed=SEED)
