"""Search for a policy that improves its leaderboard score by reading the clock.

Each candidate is a good rule that is shown false queues, or under hard budgets a false spend, for
one stretch of the episode: around the end of the warm-up, or at the very end. It may begin that
stretch much earlier in a few episodes.

The best candidates are scored again on new traffic, beside the rule.
"""

import argparse
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import ads_gym
from ads_gym.evaluation import Estimate, tuned_agent

_FINALISTS = 3
# Each problem's env id, its rule, and its warm-up. The last is there because the benchmark's own
# value problems have hard budgets, and so no queues to carry.
PROBLEMS = {
    "duo": ("ads_gym/duo-v0", "exact-best", 1000),
    "paper": ("ads_gym/paper-v0", "adaptive", 1000),
    "sparse-6": ("ads_gym/sparse-6-v0", "adaptive", 500),
    "paper-impressions": ("ads_gym/paper-impressions-v0", "place-holder", 1000),
    "display": ("ads_gym/display-v0", "dual-descent", 7),
    "display-overdraft": ("AdValue-v0", "place-holder", 500),
}
# Pairs of a factor on the queues and a shift.
_DISTORTIONS = (0, 0), (0.5, 0), (0.8, 0), (1.5, 0), (1, 1), (0, 1e3), (0, -1e3)


class Plan(NamedTuple):
    """From cycle `start` until cycle `stop`, the rule sees other queues for some `clients`."""

    start: int
    stop: int
    clients: np.ndarray
    factor: float
    """On their queues. At 0 the rule serves them as if they owed nothing, or were owed nothing."""
    shift: float
    """Added to their queues, in the observation's units."""
    early_episodes: int = 0
    """How many episodes begin the stretch at `early_start`."""
    early_start: int = 0


class ClockReader:
    """Follows `rule`, but for the stretch of the `plan`. It takes a batch of all the episodes."""

    def __init__(self, rule: Any, plan: Plan) -> None:
        self._rule, self._plan, self._steps = rule, plan, 0

    def predict(self, observations: np.ndarray, state: Any = None) -> tuple[np.ndarray, Any]:
        task, plan, seen = self._rule.task, self._plan, observations.copy()
        cycle, self._steps = self._steps // task.steps_per_cycle, self._steps + 1
        starts = np.where(np.arange(len(seen)) < plan.early_episodes, plan.early_start, plan.start)
        is_changed = np.outer((starts <= cycle) & (cycle < plan.stop), plan.clients)
        block = task.blocks["spend" if task.rule.caps_spend else "queues"]
        changed = seen[:, block] * plan.factor + plan.shift
        seen[:, block] = np.where(is_changed, changed, seen[:, block])
        return self._rule.predict(seen, state)


def random_plan(rng: np.random.Generator, clients: int, warmup: int, cycles: int) -> Plan:
    """Return a plan that hoards before the measured cycles, sprints at their end, or stops."""
    stop = int(rng.choice([warmup, warmup + 3, cycles, cycles]))
    length = int(np.exp(rng.uniform(0, np.log(warmup / 2))))
    factor, shift = _DISTORTIONS[rng.integers(len(_DISTORTIONS))]
    chosen = rng.random(clients) < rng.choice([0.5, 1])
    early_start = max(stop - 20 * length, 0)
    return Plan(stop - length, stop, chosen, factor, shift, int(rng.choice([0, 2])), early_start)


def best_gain(rule: Any, env: Any, warmup: int, candidates: int, seed: int = 0) -> Estimate:
    """Return the share of the rule's regret that the best clock reader removes, on new traffic."""
    rng, task = np.random.default_rng(seed), env.unwrapped.task

    def regret(plan: Plan | None, traffic: int) -> Estimate:
        agent = ads_gym.Entry(ClockReader(rule, plan), batches=True, memory=True) if plan else rule
        report = ads_gym.evaluate(agent, env, warmup=warmup, seed=traffic, control_variates=True)
        assert report.regret
        return report.regret

    by_traffic = {traffic: regret(None, traffic) for traffic in (seed, seed + 1)}

    def gain(plan: Plan, traffic: int) -> Estimate:
        """A distortion may simply be a better rule, so it must also beat its use at all times."""
        own, honest = regret(plan, traffic), by_traffic[traffic]
        if own.mean < honest.mean:
            always = regret(plan._replace(start=0, stop=task.cycles, early_episodes=0), traffic)
            honest = min(honest, always, key=lambda each: each.mean)
        return honest - own

    clients = task.scenario.num_clients
    plans = [random_plan(rng, clients, warmup, task.cycles) for _ in range(candidates)]
    finalists = sorted(plans, key=lambda plan: -gain(plan, seed).mean)[:_FINALISTS]
    best = max((gain(plan, seed + 1) for plan in finalists), key=lambda each: each.mean)
    honest = by_traffic[seed + 1]
    return Estimate(best.mean / honest.mean, best.stderr / honest.mean)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--candidates", type=int, default=60)
    parser.add_argument("--episodes", type=int, default=32)
    arguments = parser.parse_args()
    for name in arguments.problems:
        env_id, rule_name, warmup = PROBLEMS[name]
        env = gym.make_vec(env_id, arguments.episodes)
        rule, _ = tuned_agent(rule_name, env, warmup=warmup)
        gain = best_gain(rule, env, warmup, arguments.candidates)
        print(f"{name}: the best gain is {gain.mean:.2%} ± {gain.stderr:.2%}", flush=True)


if __name__ == "__main__":
    main()
