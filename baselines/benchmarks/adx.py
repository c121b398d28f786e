"""Display contracts of two AdX publishers, from Balseiro, Feldman, Mirrokni and Muthukrishnan.

Their paper is "Yield Optimization of Display Advertising with Ad Exchange" (2014). Each impression
goes to at most one contract, which gains its quality, and each contract has a cap on impressions.
"""

from pathlib import Path

import gymnasium as gym
import numba
import numpy as np
from benchmarks.common import print_table, trained_td

import ads_gym

CHECKSUMS = {
    "pub1-sample.txt": "5450b3381df4e6ca",
    "pub1-ads.txt": "78f97287f3e06170",
    "pub3-sample.txt": "04c315c56d1b0a52",
    "pub3-ads.txt": "585304a57e7fb336",
}
PUBLISHERS = (1, 3)
_IMPRESSIONS_PER_DECISION = 100  # of td
_STEP_SIZES = np.geomspace(1e-7, 1e-1, 25)


def halves(folder: Path, publisher: int) -> list[ads_gym.Scenario]:
    """Return the two halves of a publisher's impressions, each with half of every cap."""
    values, caps = (folder / f"pub{publisher}-{end}.txt" for end in ("sample", "ads"))
    half = len(values.read_bytes().split()) // 2
    return [
        ads_gym.import_scenario(values, capacities=caps, normalise=True, rows=rows).scenario
        for rows in ((1, half), (half + 1, 2 * half))
    ]


@numba.njit
def dual_descent(
    qualities: np.ndarray, caps: np.ndarray, first_prices: np.ndarray, step_size: float
) -> float:
    """Return the quality that Balseiro, Lu and Mirrokni's dual subgradient descent delivers.

    An impression goes to the open contract whose quality is farthest above its price. Each price
    then moves by the step size times what the contract got, less its share of an impression.
    """
    prices, left, delivered = first_prices.copy(), caps.copy(), 0.0
    for quality in qualities:
        gains = np.where(left >= 1, quality - prices, 0)
        best = gains.argmax()
        if gains[best] > 0:
            delivered += quality[best]
            left[best] -= 1
            prices[best] += step_size
        prices = np.maximum(prices - step_size * caps / len(qualities), 0)
    return delivered


def shares(
    training: ads_gym.Scenario, held_out: ads_gym.Scenario, seed: int, quick: bool
) -> dict[str, str]:
    """Return each method's share of the held-out half's optimum."""
    steps = held_out.cycle_length // _IMPRESSIONS_PER_DECISION
    training_env, env = (
        gym.make("AdValue-v0", scenario=half, budget_rule="hard", steps_per_cycle=steps, cycles=1)
        for half in (training, held_out)
    )
    agent, seconds = trained_td(training_env, env, seed, quick)
    assert held_out.values is not None and held_out.query_log is not None
    qualities, caps = held_out.values[held_out.query_log], np.array(held_out.budgets)
    no_prices, first_prices = np.zeros(len(caps)), ads_gym.offline_optimum(training).prices.copy()

    def at_its_best_step(prices: np.ndarray) -> float:
        return max(dual_descent(qualities, caps, prices, size) for size in _STEP_SIZES)

    delivered = {
        "greedy": dual_descent(qualities, caps, no_prices, 0.0),
        "dual descent": at_its_best_step(no_prices),
        "dual descent, from the first half's prices": at_its_best_step(first_prices),
        "`td`": ads_gym.evaluate(agent, env, episodes=8).reward.mean,
    }
    best = ads_gym.offline_optimum(held_out).value
    return (
        {"hindsight, in quality": f"{best:,.1f}"}
        | {name: f"{quality / best:.4f}" for name, quality in delivered.items()}
        | {"`td`'s training, in CPU seconds": f"{seconds:.0f}"}
    )


def run(folder: Path, seed: int, quick: bool) -> None:
    columns = []
    for publisher in PUBLISHERS:
        training, held_out = halves(folder, publisher)
        columns.append(shares(training, held_out, seed, quick))
    header = ["Method", *(f"Publisher {publisher}" for publisher in PUBLISHERS)]
    print_table("AdX, held out: the share of the hindsight optimum", header, columns)
