"""Train the leaderboard's PPO entries: with and without the wrappers, with three seeds each.

Both entries have the same hyperparameters and number of steps. Score them with
`ads-gym leaderboard --saved OUT`. Running the script again trains only the missing runs.
"""

import argparse
import json
import shutil
from pathlib import Path

import stock_ppo

USUAL_STEPS = 400_000
# One cheap problem of each track, with its env steps for each run.
STEPS = {"paper": 1_000_000} | dict.fromkeys(
    ("shock", "daily-hard", "paper-impressions", "dense-3", "bidding"), USUAL_STEPS
)
# Whether each row is trained under `for_training`, which is given the query rates.
METHODS = {"stock-ppo": False, "stock-ppo-wrapped": True}


def train_row(out: Path, method: str, problem: str, steps: int, seeds: list[int]) -> None:
    is_wrapped, row = METHODS[method], out / method / problem
    about = {
        "division": "simulator",
        "knows_rates": is_wrapped,
        "told": f"trained on the true simulator: {steps:,} steps",
    }
    if is_wrapped:
        about["wrappers"] = "for_training"
    about_file = row / "about.json"
    if about_file.exists() and json.loads(about_file.read_bytes()) != about:
        raise SystemExit(f"{row} holds runs of another length or release; choose another --out")
    row.mkdir(parents=True, exist_ok=True)
    about_file.write_text(json.dumps(about), encoding="utf-8")
    for seed in seeds:
        if not (row / str(seed)).exists():
            # A run has a hidden name until it is whole, so the leaderboard never takes half a run.
            draft = row / f".{seed}"
            shutil.rmtree(draft, ignore_errors=True)
            env_id = f"ads_gym/{problem}-v0"
            stock_ppo.train(stock_ppo.Settings(env_id, str(draft), steps, seed, is_wrapped))
            draft.rename(row / str(seed))
        print(f"{method} on {problem}, seed {seed}: in {row / str(seed)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/ppo-rows"))
    parser.add_argument("--problems", nargs="+", default=list(STEPS), help="default: %(default)s")
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--steps", type=int, help="for each run; default: a million or fewer")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    arguments = parser.parse_args()
    for problem in arguments.problems:
        steps = arguments.steps or STEPS.get(problem, USUAL_STEPS)
        for method in arguments.methods:
            train_row(arguments.out, method, problem, steps, arguments.seeds)
