"""Train `td` at several penalties, and draw them on the frontiers of `single` and `paper`."""

import argparse
from pathlib import Path
from typing import Any

import gymnasium as gym
from matplotlib.figure import Figure

from ads_gym.evaluation import plot_frontier
from ads_gym.learning import resume, train

PENALTIES = {
    "single": (0.2, 0.1, 0.01, 0.003, 0.0005, 0.0002, 0.0001),
    "paper": (0.1, 0.03, 0.01, 0.003),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", type=Path, default="runs/frontier", help="for the runs")
parser.add_argument("picture", nargs="?", default="docs/images/frontier.png")
parser.add_argument("--quick", action="store_true", help="one short run, to try it")
arguments = parser.parse_args()
CYCLES = 50 if arguments.quick else 1000
if arguments.quick:
    PENALTIES = {"single": (0.01,)}


def train_and_check(scenario: str, penalty: float) -> Any:
    """Train `td`, or resume its run, and return the lower-bound check of the learned agent."""
    env = gym.make("AdAllocation-v0", scenario=scenario, overdraft_penalty=penalty, cycles=CYCLES)
    run, steps = arguments.folder / f"{scenario}-{penalty:g}", 3000 if arguments.quick else None
    fresh = not (run / "run.json").exists()
    training = train(env, run, algo="td", steps=steps) if fresh else resume(run)
    assert training.conclusion
    reference = training.conclusion.reports["max-weight"].regret
    print(f"{scenario}, penalty {penalty:g}: tuned max-weight's regret is {reference}")
    print(training.conclusion.check, flush=True)
    return training.conclusion.check


figure = Figure(figsize=(11, 4.2), layout="constrained")
for axes, (scenario, penalties) in zip(figure.subplots(1, 2), PENALTIES.items(), strict=False):
    checks = [train_and_check(scenario, penalty) for penalty in penalties]
    env = gym.make("AdAllocation-v0", scenario=scenario, cycles=CYCLES)
    print("slopes:", plot_frontier(env, axes, {"td, over penalties": checks}))
figure.savefig(arguments.picture, dpi=110)
