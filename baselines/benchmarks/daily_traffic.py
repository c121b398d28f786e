"""The paper's market under a year of one real search campaign's daily traffic."""

from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from benchmarks.common import print_table, trained_td

import ads_gym
from ads_gym.evaluation import tuned_agent

CHECKSUMS = {"totals.csv": "a8f1f7f53208acfd"}
_YEARS = 3  # in an episode, of which the first is the warm-up
_EPISODES, _QUICK_EPISODES = 256, 4


def market_of(impressions: np.ndarray) -> ads_gym.Scenario:
    """Return `paper`, with each cycle's traffic in proportion to one day's `impressions`."""
    paper, schedule = ads_gym.load_scenario("paper"), impressions / impressions.mean()
    # More time slots, at lower rates, make room for the busiest day.
    split = int(np.ceil(schedule.max() * paper.query_rates.sum()))
    return paper.replace(
        query_rates=paper.query_rates / split,
        cycle_length=paper.cycle_length * split,
        drift=ads_gym.Drift(schedule=schedule.tolist()),
    )


def run(folder: Path, seed: int, quick: bool) -> None:
    impressions = np.loadtxt(folder / "totals.csv", delimiter=",", skiprows=1, usecols=1, ndmin=1)
    days, episodes = len(impressions), _QUICK_EPISODES if quick else _EPISODES
    market = market_of(impressions)
    env = gym.make_vec("AdAllocation-v0", episodes, scenario=market, cycles=_YEARS * days)
    names = "max-weight", "place-holder", "adaptive", "generalist"
    agents: dict[str, Any] = {name: tuned_agent(name, env, warmup=days)[0] for name in names}
    agents["td"], _ = trained_td(env, env, seed, quick)
    regrets: dict[str, Any] = {
        f"`{name}`": ads_gym.evaluate(agent, env, warmup=days, control_variates=True).regret
        for name, agent in agents.items()
    }
    differences = {name: regret - regrets["`max-weight`"] for name, regret in regrets.items()}
    header = ["Agent", "Regret", "Less max-weight's"]
    print_table("A year of daily traffic: regret per day", header, [regrets, differences])
