"""Train agents at several penalties, and draw them on the frontiers of `single` and `paper`.

python train/frontier.py [FOLDER [PICTURE]]
"""

import sys
from pathlib import Path

import gymnasium as gym
from matplotlib.figure import Figure

from ads_gym.envs.adapter import task_of
from ads_gym.evaluation.checking import Check
from ads_gym.evaluation.frontier import draw_frontier
from ads_gym.evaluation.plots import save_figure
from ads_gym.learning import resume, train

STEPS = {"ppo": 4_000_000, "cem": 30_000_000}
# The learner for each market and penalty. At the smallest penalty PPO is 29% off the best.
RECIPES = {
    "single": dict.fromkeys((0.2, 0.1, 0.01, 0.0005, 0.0003, 0.0002), "ppo") | {0.0001: "cem"},
    "paper": dict.fromkeys((0.1, 0.03, 0.01, 0.003), "cem"),
}
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/frontier")
picture = sys.argv[2] if len(sys.argv) > 2 else "docs/images/frontier.png"


def learned(scenario: str, penalty: float, algo: str) -> Check:
    env = gym.make("AdAllocation-v0", scenario=scenario, overdraft_penalty=penalty)
    run = folder / f"{scenario}-{penalty:g}"
    fresh = not (run / "run.json").exists()
    training = train(env, run, algo=algo, steps=STEPS[algo]) if fresh else resume(run)
    assert training.conclusion
    untrained = training.conclusion.reports["untrained"].regret
    print(f"{scenario}, penalty {penalty:g}: regret before training {untrained}")
    print(training.conclusion.check, flush=True)
    return training.conclusion.check


figure = Figure(figsize=(11, 4.2), layout="constrained")
for axes, (scenario, learners) in zip(figure.subplots(1, 2), RECIPES.items(), strict=True):
    checks = [learned(scenario, penalty, algo) for penalty, algo in learners.items()]
    task = task_of(gym.make("AdAllocation-v0", scenario=scenario))
    print("slopes:", draw_frontier(axes, task, {"learned, over penalties": checks}))
save_figure(figure, picture)
