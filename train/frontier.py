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

# For each market: the learner, its steps, and the penalties.
RECIPES = {
    "single": ("ppo", 4_000_000, (0.2, 0.1, 0.01, 0.0005, 0.0003, 0.0002, 0.0001)),
    "paper": ("cem", 30_000_000, (0.1, 0.03, 0.01, 0.003)),
}
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/frontier")
picture = sys.argv[2] if len(sys.argv) > 2 else "docs/images/frontier.png"


def learned(scenario: str, penalty: float, algo: str, steps: int) -> Check:
    env = gym.make("AdAllocation-v0", scenario=scenario, overdraft_penalty=penalty)
    run = folder / f"{scenario}-{penalty:g}"
    fresh = not (run / "run.json").exists()
    training = train(env, run, algo=algo, steps=steps) if fresh else resume(run)
    assert training.conclusion
    untrained = training.conclusion.reports["untrained"].regret
    print(f"{scenario}, penalty {penalty:g}: regret before training {untrained}")
    print(training.conclusion.check, flush=True)
    return training.conclusion.check


figure = Figure(figsize=(11, 4.2), layout="constrained")
for axes, (scenario, (algo, steps, penalties)) in zip(
    figure.subplots(1, 2), RECIPES.items(), strict=True
):
    checks = [learned(scenario, penalty, algo, steps) for penalty in penalties]
    task = task_of(gym.make("AdAllocation-v0", scenario=scenario))
    print("slopes:", draw_frontier(axes, task, {f"{algo.upper()} over penalties": checks}))
save_figure(figure, picture)
