"""Train the leaderboard's PPO rows: stock PPO, and PPO that corrects a rule, with three seeds each.

`ads-gym leaderboard --saved OUT` then scores them. A second call trains only what is missing.
"""

import argparse
import json
import shutil
from pathlib import Path

import gymnasium as gym
import stock_ppo

from ads_gym.learning import train

USUAL_STEPS = 400_000
# One cheap problem of each track, with its env steps for each run.
STEPS = {"duo": 1_000_000} | dict.fromkeys(
    ("shock", "daily-hard", "paper-impressions", "dense-3", "bidding"), USUAL_STEPS
)


def train_stock(env_id: str, steps: int, seed: int, folder: Path) -> None:
    # Fewer replicas than in a long run, so that a short one still gets about a hundred updates.
    settings = stock_ppo.Settings(env_id, str(folder), steps, seed, num_envs=64, batch_size=1024)
    stock_ppo.train(settings)


def train_on_a_rule(env_id: str, steps: int, seed: int, folder: Path) -> None:
    train(gym.make(env_id), folder, algo="ppo", steps=steps, seed=seed)


# Each method's training function, and whether it is given the query rates.
METHODS = {"stock-ppo": (train_stock, False), "ppo-on-a-rule": (train_on_a_rule, True)}


def train_row(out: Path, method: str, problem: str, steps: int, seeds: list[int]) -> None:
    train_run, knows_rates = METHODS[method]
    row = out / method / problem
    about = {"knows_rates": knows_rates, "told": f"trained on the true simulator: {steps:,} steps"}
    about_file = row / "about.json"
    if about_file.exists() and json.loads(about_file.read_bytes()) != about:
        raise SystemExit(f"{row} holds runs of another length; choose another --out")
    row.mkdir(parents=True, exist_ok=True)
    about_file.write_text(json.dumps(about), encoding="utf-8")
    for seed in seeds:
        if not (row / str(seed)).exists():
            # A run has a hidden name until it is whole, so the leaderboard never takes half a run.
            draft = row / f".{seed}"
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            train_run(f"ads_gym/{problem}-v0", steps, seed, draft)
            draft.rename(row / str(seed))
        print(f"{method} on {problem}, seed {seed}: in {row / str(seed)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/ppo-rows"))
    parser.add_argument("--problems", nargs="+", default=list(STEPS), help="default: %(default)s")
    parser.add_argument("--steps", type=int, help="for each run; default: a million or fewer")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    arguments = parser.parse_args()
    for problem in arguments.problems:
        steps = arguments.steps or STEPS.get(problem, USUAL_STEPS)
        for method in METHODS:
            train_row(arguments.out, method, problem, steps, arguments.seeds)
