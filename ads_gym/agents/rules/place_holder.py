"""Max-weight with a place-holder backlog, after Huang and Neely, and Huang, Liu and Hao.

Max-weight's queues must climb to about δ/ε just to stand for the dual prices δ. These agents
add most of that height as a constant, so the real queues only carry the fluctuation.
"""

from functools import lru_cache

import numpy as np

from ads_gym._checks import number
from ads_gym.agents.base import OfferAgent, opening_queues
from ads_gym.agents.memory import Memory, MemoryAgent
from ads_gym.agents.model_constants import agent_constants
from ads_gym.agents.rules.max_weight import first_guess, waived_shares
from ads_gym.envs.adapter import EnvLike
from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import as_believed, budgets_of
from ads_gym.sim.model import REVENUE
from ads_gym.sim.task import Task


class _Backlogged(OfferAgent):
    _prices: np.ndarray

    def __init__(self, env: EnvLike, epsilon: float | None = None, margin: float = 2.0) -> None:
        super().__init__(env)
        if self.task.rule.keeps_credit:
            raise InputError(
                f"{type(self).__name__} shortens overdraft, so budget_rule='underdraft' has no "
                "use for it; use MaxWeight"
            )
        epsilon = agent_constants(self.task.model).backlog_epsilon if epsilon is None else epsilon
        self.epsilon = number("epsilon", epsilon, above=True)
        self.margin = number("margin", margin)

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        return {"epsilon": first_guess(task) / 2, "margin": task.scale / 2}

    def offers(self, observations: np.ndarray) -> np.ndarray:
        return self.task.model.offers(
            self._price(self.task.read(observations, "queues"), self._prices)
        )

    def unfulfilled(self, observations: np.ndarray) -> np.ndarray:
        prices = self._price(opening_queues(self.task, observations), self._prices)
        return waived_shares(self.task, observations, prices)

    def _price(self, queues: np.ndarray, duals: np.ndarray) -> np.ndarray:
        return self.epsilon * queues + np.maximum(duals - self.epsilon * self.margin, 0)


class PlaceHolder(_Backlogged):
    """Weight 1 - εQ - max(δ - ε x `margin`, 0), with δ from the offline optimum.

    Args:
        env: gives the market and the settings.
        epsilon: the step size ε; by default 0.011, or 1e-4 for impressions.
        margin: the queue length that is left for real overdraft to fill.
    """

    knows_rates = True

    def __init__(self, env: EnvLike, epsilon: float | None = None, margin: float = 2.0) -> None:
        from ads_gym.theory.offline.optimum import optimum_of

        super().__init__(env, epsilon, margin)
        self._prices = optimum_of(as_believed(self.scenario), self.task.model).prices


class LearningAided(MemoryAgent, _Backlogged):
    """`PlaceHolder` with δ solved from the episode's own traffic, after cycles 1, 2, 4, 8, ...

    It remembers the traffic in `predict`'s `state`, which the caller passes back in.

    Args:
        env: gives the market and the settings, which must include `observe_traffic`.
        epsilon: the step size ε; by default 0.011.
        margin: the queue length that is left for real overdraft to fill.
    """

    observes_traffic = True

    def __init__(self, env: EnvLike, epsilon: float | None = None, margin: float = 2.0) -> None:
        super().__init__(env, epsilon, margin)
        self._require_revenue_model()
        if not self.task.observe_traffic:
            raise InputError("LearningAided counts queries, so it needs observe_traffic=True")
        self._market = as_believed(self.scenario)

    def first_memory(self) -> Memory:
        return (
            np.array(-1),
            np.zeros(self.scenario.num_keywords),
            np.zeros(self.scenario.num_clients),
        )

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        task, (steps, seen, prices) = self.task, memory
        steps += 1
        seen += observations[:, task.blocks["queries"]] * (steps[:, None] > 0)
        cycles, phase = np.divmod(steps, task.steps_per_cycle)
        for row in np.flatnonzero((phase == 0) & (cycles > 0) & (cycles & (cycles - 1) == 0)):
            queries = seen[row] * task.queries_per_step / cycles[row]
            prices[row] = _prices_for(self._market, tuple(queries))
        return 1 - self._price(task.read(observations, "queues"), prices)


@lru_cache(maxsize=4096)  # tuning replays the same traffic many times
def _prices_for(market: Scenario, queries: tuple[float, ...]) -> np.ndarray:
    from ads_gym.theory.offline.optimum import solve

    return solve(market, REVENUE, np.array(queries), budgets_of(market) * market.mean_counts).prices
