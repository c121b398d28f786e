"""Train the `recurrent` agent: one network for markets that it has never seen.

The script saves an agent for each seed in FOLDER/recurrent-runs/cold-start/SEED. Score them
together with `ads-gym leaderboard --scenario cold-start --saved FOLDER`. The seeds share their
training markets, and differ in their initial weights, order of markets and traffic.

By default it trains by TD(λ), and then searches over the last layer. To omit the search, pass
`--search-generations 0`. To train by imitation alone, also pass `--updates 0` and a `--teacher`.
Both alternatives had higher regret on the generator's markets with seeds 100 to 131, which are not
used in training.
"""

import argparse
import shutil
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import gymnasium as gym
import torch
from common.cold_start_markets import MARKETS, training_market
from common.shipping import SHIPPED

import ads_gym
from ads_gym.agents import load_agent
from ads_gym.learning import train, train_recurrent

TD_TEACHER_STEPS = 100_000


def teacher_for(market: ads_gym.Scenario, name: str) -> ads_gym.agents.OfferAgent:
    """Return an agent that knows the market's query rates."""
    env = gym.make("AdAllocation-v0", scenario=market.replace(drift=None), cycles=100)
    if name == "generalist":
        return load_agent("generalist", env)
    with TemporaryDirectory() as folder:
        train(env, folder, algo="td", steps=TD_TEACHER_STEPS)
        return load_agent(folder, env)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, default="runs/cold-start", help="for the agents")
    add("--name", default="recurrent-runs", help="their row's name on the leaderboard")
    add("--seeds", type=int, nargs="+", default=[0], help="they share the markets and teachers")
    add("--markets", type=int, default=MARKETS)
    add("--updates", type=int, default=2400, help="of TD(λ)")
    add("--search-generations", type=int, default=90, help="of the closing search")
    add("--long-share", type=float, default=0.375, help="the share of cycles in long episodes")
    add("--teacher", choices=["generalist", "td"], help="first imitate this; by default nobody")
    add("--taught-markets", type=int, default=300, help="markets with a teacher")
    add("--imitation-updates", type=int, default=200)
    add("--ship", action="store_true", help="replace the shipped agent with the first seed's")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    torch.set_num_threads(1)
    markets = [training_market(index) for index in range(arguments.markets)]
    taught = markets[: arguments.taught_markets] if arguments.teacher else []
    teachers = [teacher_for(market, arguments.teacher) for market in taught]
    print(f"markets and teachers: {time.process_time():.0f} CPU seconds", flush=True)
    for seed in arguments.seeds:
        start = time.process_time()
        folder = arguments.folder / arguments.name / "cold-start" / str(seed)
        train_recurrent(
            markets,
            folder,
            seed=seed,
            updates=arguments.updates,
            search_generations=arguments.search_generations,
            long_share=arguments.long_share,
            teachers=teachers,
            imitation_updates=arguments.imitation_updates,
        )
        print(f"seed {seed} trained in {time.process_time() - start:.0f} CPU seconds", flush=True)
        if arguments.ship and seed == arguments.seeds[0]:
            shutil.copytree(folder, SHIPPED / "recurrent", dirs_exist_ok=True)


if __name__ == "__main__":
    main()
