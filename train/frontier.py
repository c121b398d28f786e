"""Plot gap against overdraft on `paper` for max-weight, the place-holder, `td` and standard PPO.

Each learner is trained once at each penalty, with one seed.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import stock_ppo
from matplotlib.figure import Figure

import ads_gym
from ads_gym.evaluation import plot_frontier, trace_frontier
from ads_gym.wrappers import for_training


def stock_ppo_agent(env: Any, folder: Path, **settings: Any) -> ads_gym.Entry:
    """Train Stable-Baselines3's PPO under `for_training`, at the penalty of `env`."""
    market, penalty = env.task.scenario.name, env.task.overdraft_penalty
    out = str(folder / f"ppo-{penalty:g}")
    model = stock_ppo.train(stock_ppo.Settings(market, out, penalty=penalty, **settings))
    return ads_gym.Entry(model, wrappers=for_training, wraps="vector")


def families(folder: Path, quick: bool) -> dict[str, tuple[Any, str, tuple, dict[str, Any]]]:
    """Return each series' family, its parameter, that parameter's values and its fixed settings."""
    ppo = partial(stock_ppo_agent, folder=folder)
    if quick:
        tiny = {"steps": 64, "num_envs": 2, "batch_size": 64}
        return {
            "place-holder": ("place-holder", "gap", (0.1, 0.01), {}),
            "stock PPO": (ppo, "penalty", (0.1, 0.01), tiny),
        }
    return {
        "place-holder, a margin for each client": (
            "place-holder",
            "gap",
            (0.1, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5),
            {},
        ),
        "place-holder, one margin": (
            "place-holder",
            "margin",
            (5, 20, 40, 80, 120, 160),
            {"epsilon": 1e-4},
        ),
        "max-weight": ("max-weight", "epsilon", (0.1, 0.03, 0.01, 0.005, 0.003, 0.002), {}),
        "td": ("td", "penalty", (0.1, 0.01, 0.001, 1e-4), {}),
        "stock PPO": (ppo, "penalty", (0.1, 0.01, 0.001), {}),
    }


def trace(env: Any, name: str, family: tuple, quick: bool) -> Any:
    """Return one series' frontier, after printing it."""
    *arguments, settings = family
    precision = None if quick else 0.1
    frontier = trace_frontier(env, *arguments, settings=settings, precision=precision, effort=2)
    print(f"{name}\n{frontier}\n", flush=True)
    return frontier


def draw(env: Any, series: dict[str, Any], picture: str) -> None:
    figure = Figure(figsize=(8.5, 7), layout="constrained")
    print("slopes:", plot_frontier(env, figure.subplots(), series, max_weight=False))
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default="runs/frontier", help="for results")
    parser.add_argument("picture", nargs="?", default="docs/images/frontier.png")
    parser.add_argument("--quick", action="store_true", help="a few short runs, to try it")
    arguments = parser.parse_args()
    quick, folder = arguments.quick, arguments.folder
    market = {"scenario": "single", "cycles": 50} if quick else {"scenario": "paper"}
    env = gym.make("AdAllocation-v0", **market)
    series = {name: trace(env, name, each, quick) for name, each in families(folder, quick).items()}
    folder.mkdir(parents=True, exist_ok=True)
    results = {name: frontier.to_dict() for name, frontier in series.items()}
    (folder / "frontier.json").write_text(json.dumps(results), encoding="utf-8")
    draw(env, series, arguments.picture)
