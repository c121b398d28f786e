"""Markets, env settings and checks that many tests share."""

from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from ads_gym import Drift, Scenario, ShortTermType, load_scenario, misestimate_ctr

ROOT = Path(__file__).parents[1]
REVENUE, IMPRESSIONS, VALUE = "AdAllocation-v0", "AdImpressions-v0", "AdValue-v0"
AWKWARD_NAMES = ["=SUM(A1)", "[red]", "$x$", 'Café "Müller"']
PAPER = load_scenario("paper")
BOTH = PAPER.replace(requirements=[1.5, 1, 1, 2, 1, 2.25, 1, 0.5, 1, 0.3])
BUSY_THEN_QUIET = np.outer([1.4, 0.6], PAPER.query_rates)
SHORT_TERM = [ShortTermType(0, (0.3, 0.5, 0.2), 0.5, 0.05), ShortTermType(4, (0.4, 0.6), 0, 0.1, 3)]
LOGGED = BOTH.replace(query_log=[0, 2, 4, -1, 2, 0, 3, 1, 4, 4, 2, 0, -1, 3, 2, 4, 0])

_SHARED = {
    "plain": {},
    "steps": {"steps_per_cycle": 4},
    "fast": {"steps_per_cycle": 4, "fast_queue_update": True},
    "assignment": {"action_mode": "assignment"},
    "estimates": {"scenario": misestimate_ctr(BOTH, 0.5)},
    "periods": {"scenario": BOTH.replace(query_rates=BUSY_THEN_QUIET)},
    "bursts": {"scenario": BOTH.replace(queries_per_arrival=2)},
    "short-term": {"scenario": BOTH.replace(short_term=SHORT_TERM)},
    "replay": {"scenario": LOGGED},
    "shuffle": {"scenario": LOGGED, "traffic": "shuffle"},
    "schedule": {"scenario": BOTH.replace(drift=Drift([1, 1.3, [1, 2, 1, 0.5, 1]], lasts=2))},
    "regimes": {"scenario": BOTH.replace(drift=Drift(regimes=[1.3, 0.7], mean_stay=3))},
    "levels": {"scenario": BOTH.replace(drift=Drift(noise=0.14)), "steps_per_cycle": 2},
    "observe-traffic": {"observe_traffic": True},
}
_OWN = {
    REVENUE: {
        "hard": {"budget_rule": "hard"},
        "hard-assignment": {"budget_rule": "hard", "action_mode": "assignment"},
        "underdraft": {"budget_rule": "underdraft"},
        "credit-limits": {"budget_rule": "underdraft", "credit_limits": 3},
        "charged": {"revenue": "charged"},
        "penalty": {"overdraft_penalty": 0.5},
    },
    IMPRESSIONS: {"penalty": {"credit_penalty": 0.5}},
}
OPTIONS = {
    f"{env_id[2:-3]}-{name}": (env_id, {"scenario": BOTH, "cycles": 6} | arguments)
    for env_id, own in _OWN.items()
    for name, arguments in (_SHARED | own).items()
}


def with_values(market):
    """Values from a fifth to five times the bids, in an order of their own."""
    ratios = 5 ** np.sin(1.7 * np.arange(len(market.pairs.bids)))
    return market.replace_pairs(values=0.3 * market.pairs.bids * ratios)


VALUED = with_values(BOTH)
_OWN_OF_VALUE = {
    "hard": {"budget_rule": "hard"},
    "hard-steps": {"budget_rule": "hard", "steps_per_cycle": 4},
    "hard-assignment": {"budget_rule": "hard", "action_mode": "assignment"},
    "penalty": {"overdraft_penalty": 0.5},
    "estimated-values": {
        "scenario": VALUED.replace_pairs(estimated_values=VALUED.pairs.values[::-1])
    },
    "free-clicks": {"scenario": VALUED.replace_pairs(bids=BOTH.pairs.bids - 1)},
}
VALUE_OPTIONS = {
    f"Value-{name}": (VALUE, {"scenario": VALUED, "cycles": 6} | arguments)
    for name, arguments in (
        {
            name: each | {"scenario": with_values(each.get("scenario", BOTH))}
            for name, each in _SHARED.items()
        }
        | _OWN_OF_VALUE
    ).items()
}
EVERY_OPTION = OPTIONS | VALUE_OPTIONS


def without_days(market):
    """An imported account whose budgets are not daily, so its log may exceed them by far."""
    return market.replace(provenance=replace(market.provenance, cycles_per_day=None))


def make(scenario="paper", env_id=REVENUE, **arguments):
    return gym.make(env_id, scenario=scenario, **arguments)


def make_vec(num_envs, scenario="paper", env_id=REVENUE, **arguments):
    return gym.make_vec(env_id, num_envs, scenario=scenario, **arguments)


def normalised():
    """It is here so that a spawned worker need not import a test file, and torch with it."""
    return gym.wrappers.NormalizeReward(gym.wrappers.NormalizeObservation(make(cycles=24)))


def times_values(market, factor):
    return market.replace_pairs(values=factor * market.pairs.values)


def play(agent, env, steps):
    """The impressions of each step, replica and client, on the traffic of seed 0."""
    observations, state, impressions = env.reset(seed=0)[0], None, []
    for _ in range(steps):
        actions, state = agent.predict(observations, state)
        observations, _, _, _, info = env.step(actions)
        impressions.append(info["impressions"])
    return np.array(impressions)


def random_market(rng, *, clients=None, slots=None, most_bid=4, **changes):
    """Click rates that do not factor and never tie, with some placements forbidden."""
    keywords, clients = rng.integers(1, 4), clients or rng.integers(1, 7)
    shape = keywords, clients, slots or rng.integers(1, 5)
    arguments = {
        "query_rates": rng.dirichlet(np.ones(keywords + 1))[:-1],
        "ctr": rng.uniform(0.05, 1, shape) * (rng.random(shape) < 0.8),
        "bids": rng.integers(1, most_bid + 1, shape[:2]),
        "budgets": rng.integers(0, 9, clients) / 4,
        "cycle_length": 4,
    }
    return Scenario(**(arguments | changes))


def one_client(**changes):
    arguments = {
        "query_rates": [0.7],
        "ctr": [[[0.5]]],
        "bids": [2],
        "budgets": [1],
        "cycle_length": 2,
    }
    return Scenario(**(arguments | changes))


def assert_near(estimate, value, own_error=0.0):
    """Within four standard errors; `own_error` is the reference value's."""
    assert abs(estimate.mean - value) <= 4 * np.hypot(estimate.stderr, own_error), (estimate, value)


def assert_same(left, right):
    """Equal in value, dtype and structure."""
    assert data_equivalence(left, right, exact=True), (left, right)
