"""Redraw the simulated figures of "Online Advertisement, Optimization and Stochastic Networks".

It writes four pictures, and prints each figure that the manual quotes.
"""

import argparse
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

import ads_gym
from ads_gym import theory
from ads_gym.agents import Lottery, MaxWeight

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", type=Path, default="results/paper")
parser.add_argument("--quick", action="store_true", help="a twentieth of the cycles, to try it")
ARGUMENTS = parser.parse_args()
CYCLES = 50 if ARGUMENTS.quick else 1000
EPSILON, TIME_SLOTS = 1e-4, 1440


def save(figure: Figure, name: str) -> None:
    ARGUMENTS.folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(ARGUMENTS.folder / name, dpi=110)


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(min(4.6 * count, 13), 3.4), layout="constrained")
    return figure, figure.subplots(1, count)


def record(agent: Any, env: Any, steps: int, *keys: str, **options: Any) -> list[np.ndarray]:
    """The path of some `info` keys, each as (steps, replicas, clients)."""
    observation, _ = env.reset(seed=0, options=options)
    paths = []
    for _ in range(steps):
        observation, _, _, _, info = env.step(agent.predict(observation)[0])
        paths.append([info[key] for key in keys])
    return [np.array(path) for path in zip(*paths, strict=True)]


def temporary_unfairness() -> None:
    """One client starts at its threshold, and the other with all the credit that it may hold."""
    market = ads_gym.Scenario(
        query_rates=[0.5],
        queries_per_arrival=2,
        ctr=[[[0.5], [0.5]]],
        bids=[1, 1],
        budgets=[0.6, 0.6],
        cycle_length=1,
    )
    thresholds = theory.underdraft_thresholds(market)
    figure, axes = panels(2)
    for panel, epsilon in zip(axes, (0.01, 0.005), strict=True):
        limits = theory.paper_credit_limits(market, epsilon)
        env = gym.make_vec(
            "AdAllocation-v0", 256, scenario=market, budget_rule="underdraft", credit_limits=limits
        )
        start = [thresholds[0], -limits[1]]
        queues, shown = record(MaxWeight(env), env, 500, "queues", "impressions", queues=start)
        wait = (shown[:, :, 0] > 0).argmax(axis=0).mean()
        print(
            f"unfairness: at ε={epsilon}, client 1 first gets an impression after {wait:.0f} cycles"
        )
        panel.plot(thresholds - queues[:, 0], label=["client 1", "client 2"])
        panel.set(title=f"ε = {epsilon}", xlabel="cycle", ylabel="weight Γ - Q")
        panel.legend(frameon=False)
    save(figure, "unfairness.png")


def max_weight_cycles(updates: int) -> list[np.ndarray]:
    """Impressions, requirements, clicks and queues, as (cycles, clients)."""
    env = gym.make_vec("AdImpressions-v0", steps_per_cycle=updates, fast_queue_update=updates > 1)
    keys = "impressions", "requirement", "clicks", "queues"
    paths = record(MaxWeight(env, EPSILON), env, CYCLES * updates, *keys)
    shown, required, clicks, queues = (path.reshape(CYCLES, updates, -1) for path in paths)
    return [shown.sum(axis=1), required[:, -1], clicks.sum(axis=1), queues[:, -1]]


def lottery_cycles() -> list[np.ndarray]:
    """The lottery ignores the queues, so its cycles can run side by side and be chained after."""
    env = gym.make_vec("AdImpressions-v0", CYCLES, action_mode="assignment")
    shown, required, clicks = record(
        Lottery(env), env, TIME_SLOTS, "impressions", "requirement", "clicks"
    )
    walk = np.cumsum(required[-1] - shown.sum(axis=0), axis=0)
    queues = walk - np.minimum.accumulate(np.minimum(walk, 0), axis=0)
    return [shown.sum(axis=0), required[-1], clicks.sum(axis=0), queues]


def service_figures(
    shown: np.ndarray, required: np.ndarray, clicks: np.ndarray
) -> dict[str, float]:
    total = required.mean(axis=0).sum()
    over = np.maximum(shown - required, 0).sum(axis=1) / total
    under = np.maximum(required - shown, 0).sum(axis=1) / total
    all_clicks = clicks.sum(axis=1)
    return {
        "over-service": over.mean(),
        "under-service": under.mean(),
        "sd of over-service": over.std(),
        "sd of under-service": under.std(),
        "clicks: sd / mean": all_clicks.std() / all_clicks.mean(),
        "clicks": all_clicks.mean(),
    }


def fast_queue_update() -> None:
    updates = (1, 2, 4, 8, 24, 48)
    runs = {f"T={count}": max_weight_cycles(count) for count in updates} | {"OPT": lottery_cycles()}
    measured = {name: service_figures(*run[:3]) for name, run in runs.items()}
    for name, figures in measured.items():
        print(f"{name}: " + ", ".join(f"{key} {value:.5g}" for key, value in figures.items()))

    figure, axes = panels(5)
    for panel, key in zip(axes, measured["OPT"], strict=False):
        panel.axhline(measured["OPT"][key], color="C2", linestyle=":", label="OPT")
        panel.axhline(measured["T=1"][key], color="C0", linestyle="--", label="MWM")
        panel.plot(
            updates, [measured[f"T={count}"][key] for count in updates], "C1o-", label="MWM-Fast"
        )
        panel.set(title=key, xlabel="queue updates a cycle, T")
    axes[0].legend(frameon=False)
    save(figure, "service.png")

    figure, axes = panels(3)
    for panel, (title, run) in zip(
        axes, {"OPT": "OPT", "MWM": "T=1", "MWM-Fast": "T=24"}.items(), strict=True
    ):
        queues = runs[run][3]
        panel.plot(queues, linewidth=0.7)
        panel.set(title=title, xlabel="cycle", ylabel="credit queue of each client")
        settled = queues[CYCLES // 5 :]
        print(
            f"{title}: after cycle {CYCLES // 5}, total queue {settled.sum(axis=1).mean():.0f}, "
            f"mean sd of a client's queue {settled.std(axis=0).mean():.1f}"
        )
    save(figure, "queues.png")
    print(
        f"Theorem 4: queue at most {theory.credit_queue_bound('paper-impressions', EPSILON):.0f}; "
        f"Theorem 5: gap at most {theory.click_gap_bound('paper-impressions', EPSILON):.1f}"
    )


def revenue_beside_bounds() -> None:
    figure, (by_epsilon, by_error) = panels(2)
    paper, epsilons, gaps = ads_gym.load_scenario("paper"), (0.003, 0.01, 0.03, 0.1, 0.3), []
    for epsilon in epsilons:
        env = gym.make_vec("AdAllocation-v0", 512, cycles=6 * CYCLES)
        report = ads_gym.evaluate(MaxWeight(env, epsilon), env, warmup=2 * CYCLES)
        assert report.gap
        gaps.append(report.gap.mean)
        bound = theory.gap_bound(paper, epsilon)
        print(f"ε={epsilon}: gap {report.gap}, Theorem 1 {bound:.4g}, overdraft {report.overdraft}")
    by_epsilon.loglog(epsilons, gaps, "o-", label="max-weight")
    by_epsilon.loglog(
        epsilons, [theory.gap_bound(paper, e) for e in epsilons], "k--", label="Theorem 1"
    )
    by_epsilon.set(xlabel="ε", ylabel="gap per cycle")
    by_epsilon.legend(frameon=False)

    errors, epsilon = np.linspace(0, 0.5, 6), 0.001
    for label, unfavourable in (("random errors", False), ("unfavourable errors", True)):
        revenues = []
        for error in errors:
            market = ads_gym.misestimate_ctr(paper, error, unfavourable=unfavourable)
            env = gym.make_vec("AdAllocation-v0", 64, scenario=market, cycles=8 * CYCLES)
            revenue = ads_gym.evaluate(MaxWeight(env, epsilon), env, warmup=4 * CYCLES).revenue
            assert revenue
            revenues.append(revenue.mean)
        by_error.plot(errors, revenues, "o-", label=label)
        print(f"{label}, Δ from 0 to 0.5: revenue {np.round(revenues, 2)}")
    line = (1 - errors) / (1 + errors) * ads_gym.offline_optimum(paper).value
    print(f"Corollary 1's line as ε → 0: {line.round(2)}")
    by_error.plot(errors, line, "k--", label="Corollary 1, as ε → 0")
    bounds = [theory.misestimated_revenue_bound(paper, epsilon, error) for error in errors]
    by_error.plot(errors, bounds, "k:", label=f"Corollary 1, at ε = {epsilon}")
    by_error.set(xlabel="relative error in click rates, Δ", ylabel="revenue per cycle")
    by_error.legend(frameon=False)
    save(figure, "bounds.png")


def abstract_on_estimation() -> None:
    """Two ads that are nearly tied in their estimates, and as far apart in truth as Δ allows."""
    error = 0.5
    market = ads_gym.Scenario(
        query_rates=[0.9],
        ctr=[[[0.6], [0.6 * (1 - error) / (1 + error) * 1.001]]],
        bids=[1, 1],
        budgets=[20, 20],
        cycle_length=20,
    )
    env = gym.make_vec(
        "AdAllocation-v0", 64, scenario=ads_gym.misestimate_ctr(market, error, unfavourable=True)
    )
    report = ads_gym.evaluate(MaxWeight(env), env)
    assert report.gap and report.optimum
    print(f"worst case at Δ={error}: {report.gap.mean / report.optimum:.3f} of revenue is lost")


if __name__ == "__main__":
    temporary_unfairness()
    fast_queue_update()
    revenue_beside_bounds()
    abstract_on_estimation()
    print(f"The pictures are in {ARGUMENTS.folder}")
