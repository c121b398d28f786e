"""Max-weight with a place-holder backlog, after Huang and Neely, and Huang, Liu and Hao.

Max-weight's queues must climb to about δ/ε just to stand for the dual prices δ. These agents
add most of that height as a constant, the place-holder backlog, so the real queues only carry
the fluctuation.
"""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ads_gym._checks import number, per_client, whole_number
from ads_gym.agents.base import OfferAgent, opening_queues
from ads_gym.agents.memory import Memory, MemoryAgent
from ads_gym.agents.model_constants import agent_constants
from ads_gym.agents.rules.max_weight import first_guess, waived_shares
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.sim.model import Model
from ads_gym.sim.task import Task
from ads_gym.theory import coverage
from ads_gym.theory.valuation import Valuation


class _BacklogAgent(OfferAgent):
    """Prices each client at εQ plus most of its dual price. Subclasses find the dual prices."""

    _dual_prices: np.ndarray

    def __init__(self, env: EnvLike, epsilon: float | None = None, margin: ArrayLike = 2.0) -> None:
        super().__init__(env)
        if self.task.rule.keeps_credit:
            raise InputError(
                f"{type(self).__name__} shortens overdraft, so budget_rule='underdraft' has no "
                "use for it; use MaxWeight"
            )
        if epsilon is None:
            epsilon = agent_constants(self.task.model).backlog_epsilon or first_guess(self.task) / 2
        self.epsilon = number("epsilon", epsilon, above=True)
        self.margin: Any = (
            per_client("margin", margin, self.scenario.num_clients)
            if isinstance(margin, list | tuple | np.ndarray)
            else number("margin", margin)
        )

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        """Return first guesses at ε and the margin."""
        return {"epsilon": first_guess(task) / 2, "margin": task.scale / 2}

    def offers(self, observations: np.ndarray) -> np.ndarray:
        """Return the (batch, clients) weights, or bonuses."""
        queues = self.task.read(observations, "queues")
        return self.task.model.offers(self._prices(queues, self._dual_prices))

    def unfulfilled(self, observations: np.ndarray) -> np.ndarray:
        """Return the share of each short-term type's requirement to waive."""
        prices = self._prices(opening_queues(self.task, observations), self._dual_prices)
        return waived_shares(self.task, observations, prices)

    def _prices(self, queues: np.ndarray, dual_prices: np.ndarray) -> np.ndarray:
        place_holder = np.maximum(dual_prices - self.epsilon * self.margin, 0)
        return self.epsilon * queues + place_holder


class PlaceHolder(_BacklogAgent):
    """Max-weight with a place-holder backlog, after Huang and Neely.

    Max-weight's queues must grow to about δ/ε before its prices reach the dual prices δ. This rule
    adds most of δ as a constant, so that the queues stay short:

        price = εQ + max(δ - ε × margin, 0)

    Args:
        env: The environment to act in. It must not have `budget_rule="underdraft"`.
        epsilon: The step size ε. The default is 0.011 in `AdAllocation-v0`, 1e-4 in
            `AdImpressions-v0`, and a rough estimate from the market in `AdValue-v0`.
        margin: The queue length at which a client's price reaches its dual price. Give one number,
            or one for each client. In the second case, clients with no budget are never shown.
    """

    knows_rates = True

    def __init__(self, env: EnvLike, epsilon: float | None = None, margin: ArrayLike = 2.0) -> None:
        from ads_gym.theory.offline.optimum import optimum_of

        super().__init__(env, epsilon, margin)
        self._dual_prices = optimum_of(self.scenario, self.task.model).prices
        if np.ndim(self.margin) and not self.task.model.owes_service:
            # With no budget, any high price is a dual price. The solver's may tie with a rival's,
            # and the queue, which never falls, would then grow to about 1/ε.
            prohibitive = 2 * Valuation(self.scenario, self.task.model).stopping_prices
            self._dual_prices = np.where(self.task.contracts > 0, self._dual_prices, prohibitive)

    @classmethod
    def for_gap(cls, env: EnvLike, gap: float, *, seed: int = 0) -> Self:
        """Return an agent with little overdraft whose long-run gap is at most `gap`.

        The method searches for a small ε and a margin for each client, by simulating for up to
        about half a minute. It allows for two standard errors of noise, and extrapolates if the gap
        is too small to simulate.

        Args:
            env: The environment to act in. It must have overdraft budgets, steady traffic and known
                click rates.
            gap: The offline optimum minus the mean billed revenue, or value, per cycle.
            seed: The seed for the search's traffic.

        Returns:
            The agent. Its `epsilon` and `margin` attributes hold the result of the search.

        Raises:
            TooLargeError: If the gap can be reached neither by simulation nor by extrapolation.
        """
        from ads_gym.agents.rules.margin_search import margins_for_gap

        task, gap = task_of(env), number("gap", gap, above=True)
        if outside := coverage.uncovered(task, coverage.BOUND):
            raise InputError(f"PlaceHolder.for_gap does not cover {outside}")
        market = coverage.covered_market(coverage.by_rates(task.scenario), coverage.MAX_WEIGHT_GAP)
        coverage.require_true_values(market, task.model)
        rule = partial(cls, task)
        return rule(*margins_for_gap(task, rule, gap, whole_number("seed", seed, 0)))


class LearningAided(MemoryAgent, _BacklogAgent):
    """`PlaceHolder` with dual prices estimated from observed traffic, after Huang, Liu and Hao.

    The rule solves for the dual prices after cycles 1, 2, 4, 8 and so on. It keeps the query counts
    in `predict`'s `state`, which you must pass back in.

    Args:
        env: The environment to act in. It must have budgets and `observe_traffic=True`.
        epsilon: The step size ε. The default is as for `PlaceHolder`.
        margin: The queue length at which a client's price reaches its dual price. Give one number,
            or one for each client.
    """

    @classmethod
    def env_needs(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return `observe_traffic=True`, whatever is `given`."""
        return {"observe_traffic": True}

    def __init__(self, env: EnvLike, epsilon: float | None = None, margin: ArrayLike = 2.0) -> None:
        super().__init__(env, epsilon, margin)
        self._require_budgets()
        if not self.task.observe_traffic:
            raise InputError("LearningAided counts queries, so it needs observe_traffic=True")

    def first_memory(self) -> Memory:
        """Return the initial memory: the step index, the query counts and the dual prices."""
        return (
            np.array(-1),
            np.zeros(self.scenario.num_keywords),
            np.zeros(self.scenario.num_clients),
        )

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Update the counts and dual prices in `memory` from `observations`; return the offers."""
        task = self.task
        steps, traffic_seen, dual_prices = memory
        steps += 1
        # An episode's first observation follows no step, so it has no traffic to count.
        traffic_seen += np.where(steps[:, None] > 0, observations[:, task.blocks["queries"]], 0)
        cycles, step_in_cycle = np.divmod(steps, task.steps_per_cycle)
        is_power_of_two = (cycles > 0) & (cycles & (cycles - 1) == 0)
        if (is_due := (step_in_cycle == 0) & is_power_of_two).any():
            # Traffic is observed as a share of the most queries that a step can bring.
            cycle_queries = traffic_seen[is_due] * task.queries_per_step / cycles[is_due, None]
            dual_prices[is_due] = _dual_prices(self.scenario, task.model, cycle_queries.tobytes())
        return task.model.offers(self._prices(task.read(observations, "queues"), dual_prices))


@lru_cache(maxsize=32)  # tuning replays the same traffic many times
def _dual_prices(market: Scenario, model: Model, cycle_queries: bytes) -> np.ndarray:
    """The offline optimum's prices for each row of mean queries, which come as an array's bytes."""
    from ads_gym.theory.offline.optimum import prices_for_each

    queries = np.frombuffer(cycle_queries).reshape(-1, market.num_keywords)
    return prices_for_each(market, model, queries)
