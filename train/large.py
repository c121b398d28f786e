"""Train `td` on a market too large for the offline optimum, and report its time and memory.

Regret is measured from an upper bound on the optimum.
"""

import argparse
import resource
import sys
import time
from tempfile import TemporaryDirectory

import gymnasium as gym

import ads_gym
from ads_gym.learning import train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--clients", type=int, default=10_000, help="it has twice as many keywords")
parser.add_argument("--cycles", type=int, default=400, help="in an episode")
parser.add_argument("--steps", type=int, help="default: td's own")
parser.add_argument("--seed", type=int, default=1, help="for training")
arguments = parser.parse_args()

market = ads_gym.generate_scenario(keywords=2 * arguments.clients, clients=arguments.clients)
env = gym.make("AdAllocation-v0", scenario=market, cycles=arguments.cycles)
with TemporaryDirectory() as folder:
    run = train(env, folder, algo="td", steps=arguments.steps, seed=arguments.seed)
assert run.conclusion
reports = run.conclusion.reports
for name, report in reports.items():
    print(f"{name}: reward {report.reward}, regret {report.regret} from the {report.optimum_label}")
print(f"Reward over max-weight's: {reports['learned'].minus(reports['max-weight'])['reward']}")
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak //= 1024 if sys.platform == "darwin" else 1  # bytes there, and kB on Linux
print(f"{run.steps:,} steps, {time.process_time():.0f} CPU seconds, {peak / 1024:,.0f} MB at most")
