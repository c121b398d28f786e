"""The training markets of `recurrent` and `fast-adaptive`. None is a market of the benchmark."""

import numpy as np

import ads_gym

MARKETS = 3000
# Training takes seeds from here up. Those below are left for validation.
FIRST_SEED = 10_000


def training_market(index: int) -> ads_gym.Scenario:
    """Return a market from the cold-start env's generator, or for two in five, a variation.

    The generator's budgets are all a few clicks. The variations have other cycle lengths, budgets,
    and numbers of keywords, slots and bidders, so that what is learned does not depend on those.
    """
    seed, rng = FIRST_SEED + index, np.random.RandomState(index)
    if index % 5 < 3:
        return ads_gym.generate_training_scenario(seed)
    clients = round(log_uniform(rng, 1, 30))
    if index % 5 == 3:
        market = ads_gym.generate_scenario(
            clients=clients,
            keywords=round(log_uniform(rng, 2, 60)),
            slots=rng.randint(1, 5),
            bidders=min(clients, rng.randint(2, 11)),
            cycle_length=int(clients * log_uniform(rng, 8, 500)),
            tight_share=rng.uniform(0.2, 1),
            seed=seed,
        )
        longer = 1
    else:
        market = ads_gym.generate_training_scenario(seed, kind="dense", clients=clients)
        longer = round(log_uniform(rng, 1, 30))
    budgets = np.asarray(market.budgets) * longer * log_uniform(rng, 0.6, 1.3)
    return market.replace(
        budgets=budgets.round(2).clip(0.01), cycle_length=market.cycle_length * longer
    )


def log_uniform(rng: np.random.RandomState, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
