"""Prove floors under the regret on large markets, and time them on ten times the clients."""

import argparse
import time
from typing import Any

import numpy as np

import ads_gym
from ads_gym import theory

PENALTY, COPIES = 0.01, 10

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="only `paper`, and no larger markets")
arguments = parser.parse_args()


def side_by_side(market: ads_gym.Scenario) -> ads_gym.Scenario:
    """Copies of `market`, each with its own keywords and clients, that share a longer cycle."""
    pairs, copy = market.pairs, np.arange(COPIES)[:, None]
    return ads_gym.Scenario.from_pairs(
        keywords=(pairs.keywords + copy * market.num_keywords).ravel(),
        clients=(pairs.clients + copy * market.num_clients).ravel(),
        ctr=np.tile(pairs.ctr, (COPIES, 1)),
        bids=np.tile(pairs.bids, COPIES),
        query_rates=np.tile(market.period_rates / COPIES, COPIES),
        budgets=np.tile(np.asarray(market.budgets), COPIES),
        cycle_length=COPIES * market.cycle_length,
    )


def timed(market: ads_gym.Scenario, penalty: float = PENALTY, **settings: Any) -> tuple[str, float]:
    start = time.process_time()
    value, name = theory.best_floor(market, penalty, **settings)
    return f"{np.floor(1000 * value) / 1000:.3f}, {name}", time.process_time() - start


paper, daily = ads_gym.load_scenario("paper"), ads_gym.load_scenario("daily")
hundred = ads_gym.generate_scenario(keywords=100, clients=100, seed=100)
cases: list[tuple[str, ads_gym.Scenario, dict[str, Any]]] = [
    ("`paper`", paper, {}),
    ("`paper`, 20 decisions a cycle", paper, {"steps_per_cycle": 20}),
    ("`daily`, 20 decisions a cycle", daily, {"steps_per_cycle": 20}),
    ("`daily`, hard budgets", daily, {"budget_rule": "hard"}),
    ("`hundred`, 20 decisions a cycle", hundred, {"steps_per_cycle": 20}),
]
# These are not copied ten times.
others: list[tuple[str, ads_gym.Scenario, dict[str, Any]]] = [
    ("`daily`", daily, {}),
    ("`hundred`", hundred, {}),
    ("`surge`", paper.replace(drift=ads_gym.Drift(schedule=[1.3])), {}),
    ("`shock`", ads_gym.load_scenario("shock"), {}),
    (
        "`paper-impressions`, at 0.001",
        ads_gym.load_scenario("paper-impressions"),
        {"penalty": 0.001},
    ),
    *(
        (f"`{name}`, hard budgets", ads_gym.load_scenario(name), {"budget_rule": "hard"})
        for name in ("pacing", "bidding", "display")
    ),
]

theory.best_floor("single", steps_per_cycle=2)  # so that no time below includes compiling
print("| Market | Floor | CPU seconds | Floor of ten copies | Their time, as a multiple |")
print("| --- | --- | --- | --- | --- |")
for label, market, settings in cases[:2] if arguments.quick else cases + others:
    floor, seconds = timed(market, **settings)
    larger = ["", ""]
    if not arguments.quick and (label, market, settings) in cases:
        larger_floor, longer = timed(side_by_side(market), **settings)
        larger = [larger_floor, f"{longer / seconds:.1f}"]
    print(f"| {label} | {floor} | {seconds:.1f} | {' | '.join(larger)} |", flush=True)
