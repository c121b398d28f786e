"""`generalist` on 20 generated markets that it never saw, against rules tuned for each one.

python baselines/unseen_markets.py [FIRST_SEED [AGENT]]
"""

import sys

import gymnasium as gym
import numpy as np

import ads_gym
from ads_gym.envs.adapter import task_of
from ads_gym.evaluation.options import ready_agent

CLIENTS = np.geomspace(3, 100, 20).round().astype(int).tolist()
CYCLES, WARMUP = 2000, 1000

first_seed = int(sys.argv[1]) if len(sys.argv) > 1 else 0
names = ["max-weight", "place-holder", sys.argv[2] if len(sys.argv) > 2 else "generalist"]
print(f"{'clients':>7}" + "".join(f"{name:>22}" for name in names))
rows = []
for seed, clients in enumerate(CLIENTS, first_seed):
    market = ads_gym.generate_scenario(clients=clients, seed=seed)
    # Small markets are noisier beside their regret, and cheaper to run.
    env = gym.make_vec("AdAllocation-v0", 1600 // clients, scenario=market, cycles=CYCLES)
    agents = [ready_agent(name, task_of(env), warmup=WARMUP)[0] for name in names]
    regrets = [ads_gym.evaluate(agent, env, warmup=WARMUP, seed=seed).regret for agent in agents]
    print(f"{clients:>7}" + "".join(f"{regret!s:>22}" for regret in regrets), flush=True)
    rows.append([regret.mean for regret in regrets if regret])

*baselines, learned = np.transpose(rows)
for name, baseline in zip(names, baselines, strict=False):
    print(
        f"Against tuned {name}: better on {(learned < baseline).sum()} of {len(rows)}, "
        f"median ratio of regrets {np.median(learned / baseline):.3f}"
    )
