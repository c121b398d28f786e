"""The rules that the ad industry uses to spread a hard budget over a day, which is one cycle.

Each follows a plan: the budget, spent in proportion to the client's forecast traffic. In the
value model those that set prices move them on a log-like scale (see `agents.price_levels`).
"""

import math

import numpy as np

from ads_gym._checks import number
from ads_gym.agents.base import cycle_budget, unspent_budget
from ads_gym.agents.memory import Memory, MemoryAgent
from ads_gym.agents.price_levels import PriceLevels
from ads_gym.envs.interface import EnvLike
from ads_gym.errors import InputError
from ads_gym.scenario.derived import traffic_shares
from ads_gym.sim.task import Task

_LEAST_PARTICIPATION = 0.01  # so that a throttled client can recover
_LEAST_WEIGHT = 1e-3  # a client whose price is 1 still takes page slots that nobody else wants
_MOST_SOLVES_A_CYCLE = 24
# Each solve takes this many subgradient steps on the dual program, from the last solution. The
# first has this size, in the logarithm of a weight or in a price's level, and later ones shrink.
_SUBGRADIENT_STEPS, _FIRST_STEP_SIZE = 10, 1.0
# Some ads break even at the dual prices, and rounding in the unit of value would decide those.
_OFF_TIES = 1e-6


class _Pacer(MemoryAgent):
    """A rule that compares each client's spend with its plan."""

    knows_rates = True

    def __init__(self, env: EnvLike, haste: float) -> None:
        super().__init__(env)
        steps = self.task.steps_per_cycle
        if not self.task.rule.caps_spend or steps == 1:
            raise InputError(
                f"{type(self).__name__} paces a budget through a cycle, so it needs "
                "budget_rule='hard' and steps_per_cycle above 1"
            )
        self.haste = number("haste", haste)
        shares = traffic_shares(self.scenario, np.arange(steps) / steps)
        self._plan = np.minimum(shares * (1 + self.haste), 1)
        """(steps, clients): the share of the budget that should be spent before each step."""

    def lead(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far spend is ahead of the plan, and whether the cycle is past its first step.

        The first is (batch, clients), as a share of the budget. The second is (batch, 1).
        """
        task, step = self.task, self.step_in_cycle(observations)
        budget = np.maximum(cycle_budget(task, observations), task.unit)
        return task.read(observations, "spend") / budget - self._plan[step], step[:, None] > 0


class _PricePacer(_Pacer):
    """A pacer that sets prices, starting from the dual prices of the forecast's optimum."""

    restarts_each_cycle = True

    def __init__(self, env: EnvLike, haste: float, shade: float) -> None:
        from ads_gym.theory.offline.optimum import optimum_of

        super().__init__(env, haste)
        self._price_factor = max(1 - number("shade", shade), 0)
        self._dual_prices = optimum_of(self.scenario, self.task.model).prices
        self._shaded_prices = self._price_factor * self._dual_prices
        self._levels = PriceLevels(self.task)


class DualDescent(_PricePacer):
    """Budget pacing by dual mirror descent, after Balseiro, Lu and Mirrokni.

    The rule follows a *plan*, which spends each budget in proportion to the client's forecast
    traffic. After each step, it makes this Euclidean update from that step's spend:

        price ← max(price + step × (spend - planned spend) / budget, 0)

    In `AdValue-v0`, useful prices span orders of magnitude, so the update is added to
    `arcsinh(price / r)`, where r is a tenth of the client's mean value per unit of charge. Above r
    this multiplies the price, as in the exponential form of dual descent.

    Args:
        env: The environment to act in. It must have hard budgets and `steps_per_cycle` above 1.
        step: The step size.
        shade: The fraction by which each cycle's initial prices are below the forecast market's
            dual prices.
        haste: The fraction by which the plan runs ahead of the forecast, so that it ends early.
    """

    def __init__(
        self, env: EnvLike, step: float = 1.0, shade: float = 0.2, haste: float = 0.05
    ) -> None:
        super().__init__(env, haste, shade)
        self.step = number("step", step)

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        """Return the default settings, from which tuning starts for any `task`."""
        return {"step": 1.0, "shade": 0.2, "haste": 0.05}

    def first_memory(self) -> Memory:
        """Return the initial memory: the prices, and each client's spend minus its plan."""
        return self._shaded_prices.copy(), np.zeros(self.scenario.num_clients)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Update the prices in `memory` from `observations`, and return the offers."""
        prices, last_lead = memory
        lead, mid_cycle = self.lead(observations)
        updated = np.maximum(self._levels.moved(prices, self.step * (lead - last_lead)), 0)
        prices[:] = np.where(mid_cycle, updated, self._shaded_prices)
        last_lead[:] = lead
        return self.task.model.offers(prices)


class PIControl(_PricePacer):
    """Budget pacing with a proportional-integral controller for each client's price.

    The controller's error is the client's spend minus its planned spend, as a fraction of its
    budget. The plan, and the price scale in `AdValue-v0`, are as for `DualDescent`.

    Args:
        env: The environment to act in. It must have hard budgets and `steps_per_cycle` above 1.
        proportional: The proportional gain: the rise in price for an error of 1.
        integral: The integral gain: the further rise after an error of 1 has lasted a whole cycle.
        shade: The fraction by which the price at zero error is below the forecast market's dual
            price.
        haste: The fraction by which the plan runs ahead of the forecast, so that it ends early.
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
        """Return the default settings, from which tuning starts for any `task`."""
        return {"proportional": 1.0, "integral": 0.5, "shade": 0.2, "haste": 0.05}

    def first_memory(self) -> Memory:
        """Return the initial memory: the integral of each client's error, which is 0."""
        return (np.zeros(self.scenario.num_clients),)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Add the errors in `observations` to the integrals in `memory`, and return the offers."""
        (lead_integral,) = memory
        lead, mid_cycle = self.lead(observations)
        lead_integral[:] = np.where(mid_cycle, lead_integral + lead / self.task.steps_per_cycle, 0)
        offers = self.task.model.offers(self._shaded_prices)
        offers = self._levels.moved(offers, -self.proportional * lead)
        return self._levels.moved(offers, -self.integral * lead_integral)


class Throttle(_Pacer):
    """Budget pacing by throttling, after Agarwal, Ghosh, Wei and You.

    Each client takes part in a fraction of the steps. That fraction falls when its spend is ahead
    of the plan, which is as for `DualDescent`, and rises otherwise. The original method skips
    random queries. This one skips whole steps, because an action holds for a step, and spaces them
    evenly, because a cycle has few steps.

    A client that takes part has a price of 0. In `AdValue-v0` that is an unlimited bid, so the rule
    is no better than `Greedy` where the choice of ads matters.

    Args:
        env: The environment to act in. It must have hard budgets and `steps_per_cycle` above 1.
        rate: The relative change in the participation rate after each step.
        haste: The fraction by which the plan runs ahead of the forecast, so that it ends early.
    """

    def __init__(self, env: EnvLike, rate: float = 0.1, haste: float = 0.1) -> None:
        super().__init__(env, haste)
        self.rate = number("rate", rate)

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        """Return the default settings, from which tuning starts for any `task`."""
        return {"rate": 0.1, "haste": 0.1}

    def first_memory(self) -> Memory:
        """Return the initial memory: each client's participation rate and accumulated turns."""
        return np.ones(self.scenario.num_clients), np.zeros(self.scenario.num_clients)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Update the rates in `memory` from `observations`, and return the offers."""
        participation, turns_owed = memory
        lead, mid_cycle = self.lead(observations)
        change = np.where(lead > 0, -self.rate, self.rate)
        participation *= np.where(mid_cycle, 1 + change, 1)
        participation.clip(_LEAST_PARTICIPATION, 1, out=participation)
        turns_owed += participation
        takes_part = turns_owed >= 0.5
        turns_owed[takes_part] -= 1
        model = self.task.model
        return model.offers(np.where(takes_part, 0, model.stopping_price))


class Resolve(_PricePacer):
    """Budget pacing by re-solving the offline problem, after Jasin and Kumar.

    Up to 24 times per cycle, the rule approximately solves the problem for the remaining budgets
    and forecast traffic, by a few subgradient steps on its dual. The original method samples from
    the solution's allocation. This one uses its prices, because an action holds for a whole step.

    Args:
        env: The environment to act in. It must have hard budgets and `steps_per_cycle` above 1.
        shade: The fraction by which each price is reduced.
        haste: The remaining forecast traffic is divided by `1 + haste`, so that budgets are spent
            early.
    """

    def __init__(self, env: EnvLike, shade: float = 0.1, haste: float = 0.1) -> None:
        super().__init__(env, haste, shade)
        steps, rates = self.task.steps_per_cycle, self.scenario.period_rates
        periods = len(rates)
        period_ends = np.arange(1, periods + 1)
        self._matchers = {}
        """For each step that has a solve, the matching on the traffic that is forecast after it."""
        for step in range(0, steps, math.ceil(steps / _MOST_SOLVES_A_CYCLE)):
            share_of_period_left = np.clip(period_ends - step / steps * periods, 0, 1)
            rates_left = share_of_period_left @ rates / periods
            market = self.scenario.replace(query_rates=rates_left / (1 + self.haste))
            self._matchers[step] = self.task.matcher(market)

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        """Return the default settings, from which tuning starts for any `task`."""
        return {"shade": 0.1, "haste": 0.1}

    def first_memory(self) -> Memory:
        """Return the initial memory: the offers at the forecast market's dual prices."""
        model = self.task.model
        return (self._lowered(model.offers(self._dual_prices), _OFF_TIES * model.bills_value),)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Return the offers for `observations`, after updating `memory` if a solve is due."""
        (offers,) = memory
        steps = self.step_in_cycle(observations)
        unspent = unspent_budget(self.task, observations)
        for step in self._matchers.keys() & set(steps.tolist()):
            rows = steps == step
            if step == 0:
                (offers[rows],) = self.first_memory()
            offers[rows] = self._solve(step, offers[rows], unspent[rows])
        model = self.task.model
        return model.offers(self._price_factor * model.prices(offers))

    def _solve(self, step: int, offers: np.ndarray, unspent: np.ndarray) -> np.ndarray:
        """Move `offers` towards those whose expected spend from `step` on is what is `unspent`."""
        for iteration in range(_SUBGRADIENT_STEPS):
            spend, _ = self._matchers[step].expected(offers)
            relative_overspend = (spend - unspent) / np.maximum(spend + unspent, self.task.unit)
            step_size = _FIRST_STEP_SIZE / (1 + iteration / 2)
            offers = self._lowered(offers, step_size * relative_overspend)
        return offers

    def _lowered(self, offers: np.ndarray, steps: np.ndarray | float) -> np.ndarray:
        """`offers` moved down by `steps` on a log scale, and kept to those that are of use."""
        if self.task.model.offers_are_bonuses:
            return np.minimum(self._levels.moved(offers, -steps), 0)
        return (offers * np.exp(-steps)).clip(_LEAST_WEIGHT, 1)
