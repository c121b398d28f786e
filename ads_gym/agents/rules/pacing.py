"""The rules that the ad industry uses to spread a hard budget over a day, which is one cycle.

Each follows a plan: the budget, spent in proportion to the client's forecast traffic.
"""

import numpy as np

from ads_gym._checks import number
from ads_gym.agents.base import cycle_budget, unspent_budget
from ads_gym.agents.memory import Memory, MemoryAgent
from ads_gym.envs.adapter import EnvLike
from ads_gym.errors import InputError
from ads_gym.scenario.derived import as_believed, traffic_shares
from ads_gym.sim.task import Task

_LEAST_SHARE = 0.01  # so that a throttled client can recover
_LEAST_WEIGHT = 1e-3  # a client whose price is 1 still takes the slots that nobody else wants
_MOST_SOLVES = 24
# Steps on the dual program, from the last solution, and the first one's length in log weight.
_ITERATIONS, _FIRST_STRIDE = 10, 1.0


class _Pacer(MemoryAgent):
    knows_rates = True

    def __init__(self, env: EnvLike, haste: float, shade: float = 0.0) -> None:
        from ads_gym.theory.offline.optimum import optimum_of

        super().__init__(env)
        steps = self.task.steps_per_cycle
        if not self.task.rule.caps_spend or steps == 1:
            raise InputError(
                f"{type(self).__name__} paces a budget through a cycle, so it needs "
                "budget_rule='hard' and steps_per_cycle above 1"
            )
        self.haste, self._kept = number("haste", haste), max(1 - number("shade", shade), 0)
        self._market = as_believed(self.scenario)
        self._prices = optimum_of(self._market).prices
        shares = traffic_shares(self._market, np.arange(steps) / steps)
        self._plan = np.minimum(shares * (1 + self.haste), 1)

    def lead(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far spend is ahead of the plan, in budgets; and the rows whose cycle is under way."""
        task, step = self.task, self.step_in_cycle(observations)
        budget = np.maximum(cycle_budget(task, observations), task.unit)
        return task.read(observations, "spend") / budget - self._plan[step], step[:, None] > 0


class DualDescent(_Pacer):
    """Dual mirror descent, after Balseiro, Lu and Mirrokni, in its Euclidean form.

    After each step, price ← max(price + `step` x (spend - planned spend) / budget, 0).

    Args:
        env: needs hard budgets, and more than one step a cycle.
        shade: each cycle starts from the forecast's dual prices, less this share of them.
        haste: the plan runs ahead of the forecast by this share, so that it ends early.
    """

    def __init__(
        self, env: EnvLike, step: float = 1.0, shade: float = 0.2, haste: float = 0.05
    ) -> None:
        super().__init__(env, haste, shade)
        self.step = number("step", step)

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        return {"step": 1.0, "shade": 0.2, "haste": 0.05}

    def first_memory(self) -> Memory:
        return self._kept * self._prices, np.zeros(len(self._prices))

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        (prices, last_lead), (lead, under_way) = memory, self.lead(observations)
        moved = np.maximum(prices + self.step * (lead - last_lead), 0)
        prices[:], last_lead[:] = np.where(under_way, moved, self._kept * self._prices), lead
        return 1 - prices


class PIControl(_Pacer):
    """Proportional-integral control of each price, on the lead of spend over the plan.

    Args:
        env: needs hard budgets, and more than one step a cycle.
        proportional: the price of a lead of one budget.
        integral: the price of such a lead that has lasted for a whole cycle.
        shade: the control is added to the forecast's dual prices, less this share of them.
        haste: the plan runs ahead of the forecast by this share, so that it ends early.
    """

    def __init__(
        self,
        env: EnvLike,
        proportional: float = 1.0,
        integral: float = 0.5,
        shade: float = 0.2,
        haste: float = 0.05,
    ) -> None:
        super().__init__(env, haste, shade)
        self.proportional = number("proportional", proportional)
        self.integral = number("integral", integral)

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        return {"proportional": 1.0, "integral": 0.5, "shade": 0.2, "haste": 0.05}

    def first_memory(self) -> Memory:
        return (np.zeros(len(self._prices)),)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        (total,), (lead, under_way) = memory, self.lead(observations)
        total[:] = (total + lead / self.task.steps_per_cycle) * under_way
        return 1 - self._kept * self._prices - self.proportional * lead - self.integral * total


class Throttle(_Pacer):
    """Throttling, after Agarwal, Ghosh, Wei and You: a client takes part in a share of the steps.

    The share shrinks by `rate` after a step in which spend leads the plan, and otherwise grows by
    it. Turns are spaced evenly and not drawn, since a cycle has few steps.

    Args:
        env: needs hard budgets, and more than one step a cycle.
        haste: the plan runs ahead of the forecast by this share, so that it ends early.
    """

    def __init__(self, env: EnvLike, rate: float = 0.1, haste: float = 0.1) -> None:
        super().__init__(env, haste)
        self.rate = number("rate", rate)

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        return {"rate": 0.1, "haste": 0.1}

    def first_memory(self) -> Memory:
        return np.ones(len(self._prices)), np.zeros(len(self._prices))

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        (share, owed), (lead, under_way) = memory, self.lead(observations)
        share *= 1 + np.where(lead > 0, -self.rate, self.rate) * under_way
        owed += share.clip(_LEAST_SHARE, 1, out=share)
        takes_part = owed >= 0.5
        owed -= takes_part
        return takes_part.astype(float)


class Resolve(_Pacer):
    """Re-solving, after Jasin and Kumar: the offline program for the budgets and traffic left.

    They follow its allocation at random. An action is a weight, so here its prices are used. Up to
    24 times a cycle, a few subgradient steps on the dual move every replica's prices at once.

    Args:
        env: needs hard budgets, and more than one step a cycle.
        shade: the share that is taken off each price.
        haste: the forecast of the traffic that is left is divided by 1 + this.
    """

    def __init__(self, env: EnvLike, shade: float = 0.1, haste: float = 0.1) -> None:
        super().__init__(env, haste, shade)
        steps, rates = self.task.steps_per_cycle, self._market.period_rates
        spacing, ends = -(-steps // _MOST_SOLVES), np.arange(1, len(rates) + 1)
        self._matchers = {}
        for step in range(0, steps, spacing):
            left = np.clip(ends - step / steps * len(rates), 0, 1) @ rates / len(rates)
            market = self._market.replace(query_rates=left / (1 + self.haste))
            self._matchers[step] = self.task.matcher(market)

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        return {"shade": 0.1, "haste": 0.1}

    def first_memory(self) -> Memory:
        return (np.maximum(1 - self._prices, _LEAST_WEIGHT),)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        (weights,), steps = memory, self.step_in_cycle(observations)
        unspent = unspent_budget(self.task, observations)
        for step in self._matchers.keys() & set(steps.tolist()):
            rows = steps == step
            start = weights[rows] if step else self.first_memory()[0][None].repeat(rows.sum(), 0)
            weights[rows] = self._solve(step, start, unspent[rows])
        return 1 - self._kept * (1 - weights)

    def _solve(self, step: int, weights: np.ndarray, unspent: np.ndarray) -> np.ndarray:
        for iteration in range(_ITERATIONS):
            spend = self._matchers[step].expected(weights)[0]
            excess = (spend - unspent) / np.maximum(spend + unspent, self.task.unit)
            weights = weights * np.exp(-_FIRST_STRIDE / (1 + iteration / 2) * excess)
            weights = weights.clip(_LEAST_WEIGHT, 1)
        return weights
