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
_LEAST_WEIGHT = 1e-3  # a client whose price is 1 still takes the slots that nobody else wants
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
        """Return the default settings, from which tuning starts."""
        return {"step": 1.0, "shade": 0.2, "haste": 0.05}

    def first_memory(self) -> Memory:
        """Return the prices, and the lead of spend over the plan at the last step."""
        return self._shaded_prices.copy(), np.zeros(self.scenario.num_clients)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Move the prices by the last step's overspend, and return the offers."""
        prices, last_lead = memory
        lead, mid_cycle = self.lead(observations)
        updated = np.maximum(self._levels.moved(prices, self.step * (lead - last_lead)), 0)
        prices[:] = np.where(mid_cycle, updated, self._shaded_prices)
        last_lead[:] = lead
        return self.task.model.offers(prices)


class PIControl(_PricePacer):
    """Proportional-integral control of each price, on the lead of spend over the plan.

    Args:
        env: needs hard budgets, and more than one step a cycle.
        proportional: the rise in price when spend is a whole budget ahead of the plan.
        integral: the further rise when such a lead has lasted for a whole cycle.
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
        """Return the default settings, from which tuning starts."""
        return {"proportional": 1.0, "integral": 0.5, "shade": 0.2, "haste": 0.05}

    def first_memory(self) -> Memory:
        """Return the integral of each client's lead over this cycle so far."""
        return (np.zeros(self.scenario.num_clients),)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Add this step's lead to the integral, and return the offers."""
        (lead_integral,) = memory
        lead, mid_cycle = self.lead(observations)
        lead_integral[:] = np.where(mid_cycle, lead_integral + lead / self.task.steps_per_cycle, 0)
        offers = self.task.model.offers(self._shaded_prices)
        offers = self._levels.moved(offers, -self.proportional * lead)
        return self._levels.moved(offers, -self.integral * lead_integral)


class Throttle(_Pacer):
    """Throttling, after Agarwal, Ghosh, Wei and You: a client takes part in a share of the steps.

    The share shrinks by `rate` after a step in which spend leads the plan, and otherwise grows by
    it. A client's turns are spaced evenly, and not drawn at random, since a cycle has few steps.

    Args:
        env: needs hard budgets, and more than one step a cycle.
        haste: the plan runs ahead of the forecast by this share, so that it ends early.
    """

    def __init__(self, env: EnvLike, rate: float = 0.1, haste: float = 0.1) -> None:
        super().__init__(env, haste)
        self.rate = number("rate", rate)

    @classmethod
    def tuning_start(cls, task: Task) -> dict[str, float]:
        """Return the default settings, from which tuning starts."""
        return {"rate": 0.1, "haste": 0.1}

    def first_memory(self) -> Memory:
        """Return each client's participation rate, and the fraction of a turn that it is owed."""
        return np.ones(self.scenario.num_clients), np.zeros(self.scenario.num_clients)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Update the participation rates; return offers at a price of 0 for who takes part."""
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
    """Re-solving, after Jasin and Kumar: the offline program for the budgets and traffic left.

    Their policy draws from the program's allocation. An action here is an offer, so this one uses
    the program's prices. Up to 24 times a cycle, a few subgradient steps on the dual move every
    replica's prices at once.

    Args:
        env: needs hard budgets, and more than one step a cycle.
        shade: the share that is taken off each price.
        haste: the forecast of the traffic that is left is divided by 1 + this.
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
        """Return the default settings, from which tuning starts."""
        return {"shade": 0.1, "haste": 0.1}

    def first_memory(self) -> Memory:
        """Return the offers of the last solve, which start from the forecast's optimum."""
        model = self.task.model
        return (self._lowered(model.offers(self._dual_prices), _OFF_TIES * model.bills_value),)

    def decide(self, observations: np.ndarray, *memory: np.ndarray) -> np.ndarray:
        """Solve again for the replicas at a step that has a solve; return the shaded offers."""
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
