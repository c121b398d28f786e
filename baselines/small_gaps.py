"""Set the check's simulated gaps beside exact chains, and measure small gaps on `paper`."""

import argparse

import gymnasium as gym

import ads_gym
from ads_gym.agents import PlaceHolder
from ads_gym.evaluation import evaluate_exactly

# The exact gaps run from about 1e-2 down to 1e-5.
MARGINS = {"single": (3.5, 6.5, 9.5, 11.5), "duo": (12.5, 20.5, 29.5, 37.5)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="one large gap, to try it")
arguments = parser.parse_args()

for scenario, margins in ({"single": (3.5,)} if arguments.quick else MARGINS).items():
    env = gym.make_vec("AdAllocation-v0", 1024, scenario=scenario, cycles=1_000_000)
    for margin in margins:
        agent = PlaceHolder(env, 1e-3, margin)
        exact = evaluate_exactly(agent, env).gap
        # Any wrapper keeps the check from solving the chain itself.
        wrapped = gym.vector.VectorWrapper(env)
        gap = ads_gym.check(agent, wrapped, precision=0.1, seed=arguments.seed).gap
        assert gap
        errors = (gap.mean - exact) / gap.stderr
        print(f"{scenario}: exact {exact:.3e}, simulated {gap}, {errors:+.1f} errors", flush=True)

if not arguments.quick:
    env = gym.make_vec("AdAllocation-v0", 256)
    for name, agent in (
        ("a margin of 80", PlaceHolder(env, 0.00025, 80)),
        ("for_gap(env, 1e-3)", PlaceHolder.for_gap(env, 1e-3, seed=arguments.seed)),
    ):
        result = ads_gym.check(agent, env, precision=0.05, seed=arguments.seed)
        print(f"paper, {name}: gap {result.gap}, overdraft {result.overdraft}", flush=True)
