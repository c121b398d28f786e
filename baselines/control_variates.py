"""How much control variates sharpen the regret of `td`, on the same episodes."""

import argparse
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym

import ads_gym
from ads_gym.agents import load_agent
from ads_gym.learning import train

# Some of the leaderboard's problems, each with the episodes and the warm-up to score it by.
PROBLEMS = {
    "paper": (1024, 1000),
    "daily": (256, 1000),
    "paper-impressions": (128, 1000),
    "shock": (1024, 1000),
    "daily-hard": (128, 7),
    "pacing": (128, 7),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to try the script")
    quick = parser.parse_args().quick
    problems = {"duo": (8, 5)} if quick else PROBLEMS
    settings: dict[str, Any] = {"cycles": 20} if quick else {}
    print("| Problem | Plain mean | With control variates | Error, times smaller |")
    print("| --- | --- | --- | --- |")
    for name, (episodes, warmup) in problems.items():
        env = gym.make_vec(f"ads_gym/{name}-v0", episodes, **settings)
        with TemporaryDirectory() as folder:
            train(env, folder, algo="td", steps=200 if quick else None)
            agent = load_agent(folder, env)
        plain, sharp = (
            ads_gym.evaluate(agent, env, warmup=warmup, control_variates=flag).regret
            for flag in (False, True)
        )
        assert plain and sharp
        print(f"| `{name}` | {plain} | {sharp} | {plain.stderr / sharp.stderr:.1f} |", flush=True)


if __name__ == "__main__":
    main()
