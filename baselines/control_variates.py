"""How much control variates sharpen the regret of `td`, on the same episodes."""

import argparse
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym

import ads_gym
from ads_gym.agents import load_agent
from ads_gym.learning import train

STEADY = {"cycles": 2000}
DAYS = {"cycles": 77, "budget_rule": "hard", "steps_per_cycle": 24}
# The leaderboard's problems: the env, its market and settings, the episodes and the warm-up.
PROBLEMS: dict[str, tuple[str, str, dict[str, Any], int, int]] = {
    "paper": ("AdAllocation-v0", "paper", STEADY, 1024, 1000),
    "daily": ("AdAllocation-v0", "daily", STEADY, 256, 1000),
    "paper-impressions": ("AdImpressions-v0", "paper-impressions", STEADY, 128, 1000),
    "shock": ("AdAllocation-v0", "shock", STEADY, 1024, 1000),
    "daily-hard": ("AdAllocation-v0", "daily", DAYS, 128, 7),
    "pacing": ("AdAllocation-v0", "pacing", DAYS, 128, 7),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to try the script")
    quick = parser.parse_args().quick
    problems = {"duo": ("AdAllocation-v0", "duo", {"cycles": 20}, 8, 5)} if quick else PROBLEMS
    print("| Problem | Plain mean | With control variates | Error, times smaller |")
    print("| --- | --- | --- | --- |")
    for name, (env_id, market, settings, episodes, warmup) in problems.items():
        env = gym.make_vec(env_id, episodes, scenario=market, **settings)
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
