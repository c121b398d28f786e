"""Train agents at several penalties, and draw them on the frontiers of `single` and `paper`.

python train/frontier.py [FOLDER [PICTURE]]
"""

import sys
from pathlib import Path

import gymnasium as gym
from matplotlib.figure import Figure

import ads_gym
from ads_gym.agents import load_agent
from ads_gym.envs.adapter import task_of
from ads_gym.evaluation.checking import Check
from ads_gym.evaluation.frontier import draw_frontier
from ads_gym.evaluation.plots import save_figure
from ads_gym.learning import resume, train

# For each market: the learner, its steps, and the penalties.
RECIPES = {
    "single": ("ppo", 4_000_000, (0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)),
    "paper": ("cem", 30_000_000, (0.1, 0.03, 0.01, 0.003)),
}
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/frontier")
picture = sys.argv[2] if len(sys.argv) > 2 else "docs/images/frontier.png"


def learned(scenario: str, penalty: float, algo: str, steps: int) -> Check:
    env = gym.make_vec("AdAllocation-v0", 512, scenario=scenario, overdraft_penalty=penalty)
    run = folder / f"{scenario}-{penalty:g}"
    if (run / "run.json").exists():
        resume(run)
    else:
        train(env, run, algo=algo, steps=steps)
    return ads_gym.check(load_agent(run, env), env)


figure = Figure(figsize=(11, 4.2), layout="constrained")
for axes, (scenario, (algo, steps, penalties)) in zip(
    figure.subplots(1, 2), RECIPES.items(), strict=True
):
    checks = []
    for penalty in penalties:
        checks.append(learned(scenario, penalty, algo, steps))
        print(f"{scenario}, penalty {penalty:g}\n{checks[-1]}", flush=True)
    task = task_of(gym.make("AdAllocation-v0", scenario=scenario))
    print("slopes:", draw_frontier(axes, task, {f"{algo.upper()} over penalties": checks}))
save_figure(figure, picture)
