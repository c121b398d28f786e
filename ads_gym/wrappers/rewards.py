"""The shaped reward of `ControlVariateReward` and of our own learners, and its normalisation."""

from typing import Any, NamedTuple

import numpy as np

from ads_gym.agents.base import opening_queues
from ads_gym.envs.base import ask_replicas
from ads_gym.scenario.derived import cycle_queries, on_average
from ads_gym.sim.offers import to_offers
from ads_gym.sim.records import NOBODY
from ads_gym.sim.task import Task
from ads_gym.theory.valuation import Valuation
from ads_gym.wrappers.calibration import calibration_env, play_starting_rule

# Expected service matches every keyword, which is too slow above this many for each query.
_MOST_KEYWORDS_PER_QUERY = 8
# A return sums tens of correlated rewards, so this keeps a critic's targets near 1.
_NORMALISED_STD = 0.1


class ShapedReward:
    """A reward with the same long-run mean as the env's own, and much less noise.

    `ControlVariateReward` gives the formula. It differs from the env's reward by potential-based
    shaping, and by control variates with mean 0. Any `prices` preserve the mean, and the default is
    the dual prices of the true optimum. If a step's expected value and usage are unknown, `env` is
    asked to measure the noise in its queries and clicks.
    """

    def __init__(self, env: Any, task: Task, prices: np.ndarray | None = None) -> None:
        if prices is None:
            from ads_gym.theory.offline.optimum import optimum_of

            prices = optimum_of(task.scenario, task.model).prices
        self._env, self._task, self._prices = env, task, prices
        self._matcher = task.matcher() if _has_known_means(task) else None
        if self._matcher is None:
            by_keyword, by_click = _luck_weights(task, prices)
            ask_replicas(env, "measure_luck", by_keyword, by_click)
            queries = cycle_queries(on_average(task.scenario, range(task.cycles)))
            self._mean_luck = by_keyword @ queries / task.steps_per_cycle
        self._ones = np.ones(task.scenario.num_clients)
        self._mean_contracts = task.contracts * task.scenario.mean_counts
        # The agent can waive a short-term requirement, so its draw is not just noise.
        self._can_be_waived = np.zeros(task.scenario.num_clients, bool)
        if task.model.owes_service:
            self._can_be_waived[[kind.client for kind in task.scenario.short_term]] = True

    def __call__(self, observations: np.ndarray, actions: Any, info: dict[str, Any]) -> np.ndarray:
        """Return each replica's reward for the step that the env has just taken.

        Args:
            observations: the raw observations from before the step, as a batch.
            actions: the actions that the env was given.
            info: the step's `info`.
        """
        task = self._task
        usage, value = self._usage_and_value(observations, actions, info)
        spare = self._mean_contracts / task.steps_per_cycle - usage
        net = task.model.sign * spare - self._waste(observations, info)
        costs = task.penalty * info["cost"] + info.get("unhappiness", 0)
        if self._matcher is None:
            costs = costs + ask_replicas(self._env, "last_luck") - self._mean_luck
        return value @ self._ones + net @ self._prices - costs

    def _waste(self, observations: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        """Budget that was left unused, or impressions beyond those owed; 0 in mid-cycle."""
        task, model = self._task, self._task.model
        contracts = np.where(self._can_be_waived, self._mean_contracts, info[model.contract])
        growth = info["queues"] - opening_queues(task, observations)
        waste = growth + model.sign * (contracts - info[model.service])
        if task.steps_per_cycle == 1:
            return waste
        step = np.rint(observations[:, task.blocks["phase"]] * np.float64(task.steps_per_cycle))
        ends_cycle = step == task.steps_per_cycle - 1
        return ends_cycle * (waste - model.sign * task.read(observations, "spend"))

    def _usage_and_value(
        self, observations: np.ndarray, actions: Any, info: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """How much of its contract each client used in the step, and the value that it earned.

        They are the expected amounts where those are known, and else the sampled ones.
        """
        task = self._task
        if self._matcher is None:
            usage = info[task.model.service]
            return usage, usage if task.model.value_is_charge else info[task.model.aim]
        offers = to_offers(task, np.atleast_2d(actions))
        if task.scenario.short_term:
            offers[task.members(observations) == 0] = -np.inf  # an absent client is never shown
        cycle_usage, cycle_value = self._matcher.expected(offers)
        return cycle_usage / task.steps_per_cycle, cycle_value / task.steps_per_cycle


def _luck_weights(task: Task, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What a query for each keyword, and a click on each pair's ad, earns net of the `prices`."""
    market, model = task.scenario, task.model
    by_click = model.click_values(market)
    if not model.counts_impressions:
        by_click = by_click - prices[market.pairs.clients] * market.pairs.bids
    if task.traffic == "replay":  # replayed queries are not random
        return np.zeros(market.num_keywords), by_click
    keywords, nobody = np.arange(market.num_keywords), np.zeros((market.num_keywords, 0), np.int64)
    pages = task.matcher().pairs_if(model.offers(prices), keywords, nobody, np.zeros(0))
    shown = Valuation(market, model).net_values(prices)[pages, np.arange(market.num_slots)]
    return np.where(pages == NOBODY, 0, shown).sum(axis=1), by_click


def _has_known_means(task: Task) -> bool:
    """Whether a step's mean service follows from its offers alone, and is cheap to find."""
    scenario = task.scenario
    steps_are_alike = len(scenario.period_rates) == 1 or task.steps_per_cycle == 1
    return (
        steps_are_alike
        and not scenario.drift
        and task.traffic == "rates"
        and not task.rule.caps_spend
        and not task.assigns
        and scenario.num_keywords <= _MOST_KEYWORDS_PER_QUERY * task.queries_per_step
    )


class Normalisation(NamedTuple):
    """Two constants that centre and scale a market's rewards."""

    mean: float
    factor: float

    @classmethod
    def of(cls, rewards: list[np.ndarray], least_std: float) -> "Normalisation":
        """Return the constants for a run's `rewards`."""
        std = max(float(np.std(rewards)), least_std)
        return cls(float(np.mean(rewards)), _NORMALISED_STD / std)

    def __call__(self, rewards: Any) -> Any:
        """Return the normalised rewards."""
        return (rewards - self.mean) * self.factor


def calibrate(task: Task, is_shaped: bool) -> Normalisation:
    """Return the normalisation of the starting rule's rewards: the env's own, or the shaped."""
    env = calibration_env(task)
    shaped = ShapedReward(env, task) if is_shaped else None
    rewards = [
        shaped(step.observations, step.actions, step.info) if shaped else step.rewards
        for step in play_starting_rule(env)
    ]
    return Normalisation.of(rewards, task.price_scale * task.unit / 100)
