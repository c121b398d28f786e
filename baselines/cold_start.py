"""The figures of docs/cold-start.md that are not rows of the leaderboard.

They are the paired ratios on the held-out markets and on markets from another generator, and a
search for a gain from knowing where the episode ends.
"""

import argparse
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import ads_gym
from ads_gym.agents import load_agent

CYCLES, QUEUE = 100, 0
ENDINGS = {
    "show every client": lambda weights, usual, queues: np.ones_like(weights),
    "hide those with overdraft": lambda weights, usual, queues: np.where(queues > 0, 0, 1.0),
    "raise the weights": lambda weights, usual, queues: weights + 0.1,
    "lower the weights": lambda weights, usual, queues: weights - 0.1 * (queues > 0),
    "ignore the queues": lambda weights, usual, queues: usual,
    "half ignore the queues": lambda weights, usual, queues: (weights + usual) / 2,
}
"""Ways to play an episode's last cycles, from the honest weights and their running mean."""


class ClockReader:
    """Plays as `agent` does, but for the `last` cycles of an episode."""

    def __init__(self, agent: Any, ending: str, last: int) -> None:
        self.agent, self.ending, self.last = agent, ENDINGS[ending], last

    def predict(self, observation: np.ndarray, state: Any = None) -> tuple[np.ndarray, Any]:
        cycle, usual, inner = state or (0, 0, None)
        weights, inner = self.agent.predict(observation, inner)
        if cycle < CYCLES - self.last:
            usual = usual + (weights - usual) / min(cycle + 1, 20)
        else:
            weights = self.ending(weights, usual, observation[..., QUEUE])
        return weights, (cycle + 1, usual, inner)


def other_market(seed: int) -> ads_gym.Scenario:
    """Return a market unlike those in training, with other sizes, money scales and cycles."""
    rng = np.random.default_rng(seed)
    clients, keywords = round(2 * 50 ** rng.uniform()), round(4 * 40 ** rng.uniform())
    slots, cycle_length = rng.integers(1, 7), round(clients * 5 * 200 ** rng.uniform())
    bids_here = rng.uniform(size=(keywords, clients)) < rng.uniform(0.1, 0.6)
    bids_here[rng.integers(keywords, size=clients), np.arange(clients)] = True
    ctr = (rng.beta(1.5, 12, bids_here.shape) * bids_here)[..., None] * 0.65 ** np.arange(slots)
    money = 10.0 ** rng.integers(0, 4)
    bids = (money * (0.2 + rng.pareto(3, bids_here.shape))).round(2)
    rates = rng.dirichlet(np.full(keywords, 0.7)) * 0.9
    # About what a cycle would earn with no budgets, which is then shared out unevenly.
    best_ads = -np.sort(-bids * ctr[..., 0], axis=1)[:, :slots]
    revenue = cycle_length * rates @ best_ads @ 0.65 ** np.arange(best_ads.shape[1])
    budgets = revenue * rng.uniform(0.4, 1.3) * rng.dirichlet(np.full(clients, 1.5))
    return ads_gym.Scenario(
        query_rates=rates,
        ctr=ctr,
        bids=bids,
        budgets=budgets.round(2) + 0.01,
        cycle_length=cycle_length,
    )


def compare(title: str, runs: list, markets: list | None, **settings: Any) -> None:
    """Print the runs' regret over each rule's, with errors over the markets."""

    def regrets(agent: Any) -> np.ndarray:
        report = ads_gym.evaluate_cold_start(agent, markets, **settings)
        return report.percentages("regret").mean(axis=1)

    by_run = np.array([regrets(run) for run in runs])
    own = by_run.mean(axis=0)
    print(f"{title}: regret of each run {by_run.mean(axis=1).round(3)}% of the optimum")
    for rule in ("adaptive", "fast-adaptive"):
        theirs = regrets(rule)
        ratio, logs, root = own.mean() / theirs.mean(), np.log(own / theirs), np.sqrt(len(own))
        error = (own - ratio * theirs).std(ddof=1) / root / theirs.mean()
        geometric = np.exp(logs.mean())
        print(
            f"  over {rule}'s {theirs.mean():.3f}: {ratio:.3f} ± {error:.3f}; geometric mean "
            f"{geometric:.3f} ± {geometric * logs.std(ddof=1) / root:.3f}; ahead in "
            f"{(logs < 0).sum()} of {len(logs)}; at worst {np.exp(logs.max()):.2f}",
            flush=True,
        )


def search_endings(name: str, markets: list, lengths: tuple[int, ...], episodes: int) -> None:
    """Print what each way of ending an episode gains over the agent's honest play."""
    agent = load_agent(name, gym.make("ads_gym/cold-start-v0"))
    honest = ads_gym.evaluate_cold_start(agent, markets, episodes=episodes).regret
    gains = []
    for ending in ENDINGS:
        for last in lengths:
            entry = ads_gym.Entry(ClockReader(agent, ending, last), batches=True, memory="state")
            saved = honest - ads_gym.evaluate_cold_start(entry, markets, episodes=episodes).regret
            gains.append(saved.mean / honest.mean)
            print(f"  {ending}, last {last}: {gains[-1]:+.2%} ± {saved.stderr / honest.mean:.2%}")
    print(f"{name}: the best gain from reading the clock is {max(gains):+.2%} of its regret")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", type=Path, help="default: the shipped `recurrent`")
    parser.add_argument("--quick", action="store_true", help="only check that the script runs")
    arguments = parser.parse_args()
    runs, quick = arguments.runs or ["recurrent"], arguments.quick
    validation = [ads_gym.generate_training_scenario(seed) for seed in range(1 if quick else 16)]
    if not quick:
        compare("held-out markets", runs, None)
    others = [other_market(seed) for seed in range(2 if quick else 32)]
    compare("another generator", runs, others, max_clients=100, episodes=2 if quick else 8)
    search_endings("fast-adaptive", validation, (1,) if quick else (1, 3, 10), 2 if quick else 16)


if __name__ == "__main__":
    main()
