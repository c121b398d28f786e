"""`Task`: a market together with every setting that shapes its dynamics."""

import math
from collections.abc import Sequence
from dataclasses import Field, dataclass, fields, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ads_gym._settings import setting
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import as_forecast
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scenario.money import to_units, units_per_money
from ads_gym.sim.budget_rules import BUDGET_RULES, OVERDRAFT, BudgetRule, BudgetRuleName
from ads_gym.sim.matcher import Matcher
from ads_gym.sim.model import IMPRESSIONS, REVENUE, VALUE, Model
from ads_gym.sim.observing import BLOCKS


@dataclass(frozen=True, eq=False)
class Task:
    """A market together with an environment's settings, available as `env.unwrapped.task`.

    Agents use it to read observations. Its fields are the environments' arguments, and signatures,
    flags, saved runs and sweeps are all derived from them. Users may pass them by position, so a
    new field goes last.
    """

    model: Model
    scenario: Scenario = setting(
        None,
        "The market: a `Scenario`, the name of a built-in market, or the path of a scenario file.",
        takes=ScenarioLike,
    )
    overdraft_penalty: float = setting(
        0.01, "The cost of each unit of overdraft at the end of a cycle.", only=(REVENUE, VALUE)
    )
    credit_penalty: float = setting(
        0.001, "The cost of each impression still owed at the end of a cycle.", only=(IMPRESSIONS,)
    )
    cycles: int = setting(1000, "The number of cycles in an episode.")
    steps_per_cycle: int = setting(
        1, "The number of decisions in a cycle. It must divide the market's `cycle_length`."
    )
    action_mode: Literal["weights", "assignment"] = setting(
        "weights",
        "With `weights`, an action has one number for each client. With `assignment`, it chooses "
        "a client for each page slot.",
    )
    budget_rule: BudgetRuleName = setting(
        OVERDRAFT.name,
        " ".join(f"Under `{name}`, {rule.summary}." for name, rule in BUDGET_RULES.items()),
        only=(REVENUE, VALUE),
    )
    revenue: Literal["billed", "charged"] = setting(
        "billed",
        "With `billed`, the reward counts what clients pay. With `charged`, it also counts unpaid "
        "overdraft, as the paper does.",
        only=(REVENUE,),
    )
    credit_limits: np.ndarray = setting(
        None,
        "The most credit that a client can keep under underdraft: one number, or one for each "
        "client. By default, the paper's limits for ε = 0.02.",
        takes=Sequence[float] | np.ndarray | float | None,
        only=(REVENUE,),
    )
    fast_queue_update: bool = setting(
        False, "Update the queues after every step. This needs several steps in a cycle."
    )
    traffic: Literal["rates", "replay", "shuffle"] | None = setting(
        None,
        "Draw queries from the market's `rates`, `replay` its query log, or `shuffle` the log "
        "anew for each pass. By default, a market with a log replays it.",
    )
    observe_traffic: bool = setting(False, "Add the last step's queries to the observation.")
    bid_actions: bool = setting(
        False, "Interpret each client's action as its bid per unit of value.", only=(VALUE,)
    )

    @cached_property
    def impressions(self) -> bool:
        """Whether contracts are counted in impressions, and not in money."""
        return self.model.counts_impressions

    @cached_property
    def rule(self) -> BudgetRule:
        """The object for the `budget_rule` setting."""
        return BUDGET_RULES[self.budget_rule]

    @cached_property
    def penalty(self) -> float:
        """The cost of each unit in the queues at a cycle's end, in the unit of the reward."""
        return getattr(self, self.model.penalty) * self.price_scale

    @cached_property
    def price_scale(self) -> float:
        """A typical price: the forecast value per unit of charge in `AdValue-v0`, and else 1."""
        return self.model.price_scale(self.scenario)

    @cached_property
    def assigns(self) -> bool:
        """Whether the action assigns clients to page slots, instead of giving offers."""
        return self.action_mode == "assignment"

    @cached_property
    def episode_steps(self) -> int:
        """The number of steps after which an episode is truncated."""
        return self.cycles * self.steps_per_cycle

    @property
    def queries_per_step(self) -> int:
        """The most queries that a step can bring; a time slot with no arrival counts too."""
        scenario = self.scenario
        return scenario.cycle_length * scenario.queries_per_arrival // self.steps_per_cycle

    @property
    def replayed_cycles(self) -> int:
        """The number of cycles in the log that is replayed, rounded up; 0 if none is."""
        log = self.scenario.query_log
        if log is None or self.traffic != "replay":
            return 0
        return math.ceil(len(log) / self.scenario.cycle_length)

    @property
    def contracts(self) -> np.ndarray:
        """Each client's budget or requirement, per member and cycle."""
        return self.model.contracts(self.scenario)

    @property
    def unit(self) -> float:
        """What the ledger counts in: the money unit, or one impression."""
        return 1.0 if self.impressions else self.scenario.money_unit

    @cached_property
    def units_per_money(self) -> float:
        """1 / `unit`, free of rounding error."""
        return units_per_money(self.unit)

    @cached_property
    def scale(self) -> float:
        """The divisor of the queues, spend and budgets in the observation.

        It is the larger of the highest bid and the mean budget. In `AdImpressions-v0`, it is the
        larger of 1 and the mean requirement. Scaled amounts are clipped at ±1e12.
        """
        smallest = 1.0 if self.impressions else self.scenario.pairs.bids.max(initial=self.unit)
        return float(max(smallest, self.contracts.mean()))

    @property
    def bonus_reach(self) -> float:
        """The widest difference in bonus that can still change a matching, with room to spare."""
        return self.scenario.num_slots + 1.0

    @cached_property
    def bonus_sharpness(self) -> float:
        """The k in `bonus = sinh(k × action)`, large enough to rank the clients in any order."""
        return math.asinh(self.bonus_reach * self.scenario.num_clients)

    @cached_property
    def action_size(self) -> int:
        """The length of one action."""
        scenario = self.scenario
        if self.assigns:
            return scenario.num_slots
        return scenario.num_clients + self.model.owes_service * len(scenario.short_term)

    @cached_property
    def blocks(self) -> dict[str, slice]:
        """Where each part of the observation lies, by its name in `observing.BLOCKS`."""
        blocks, start = {}, 0
        for name, block in BLOCKS.items():
            if size := int(block.size(self)):
                blocks[name] = slice(start, start + size)
                start += size
        return blocks

    @cached_property
    def observation_size(self) -> int:
        """The length of one observation."""
        return max(block.stop for block in self.blocks.values())

    def as_forecast(self) -> "Task":
        """Return the task without its market's drift, which is how agents are given it."""
        return replace(self, scenario=as_forecast(self.scenario)) if self.scenario.drift else self

    def matcher(self, scenario: Scenario | None = None) -> Matcher:
        """The env's matching, on its own market or on another."""
        return Matcher(scenario or self.scenario, model=self.model)

    def difference(self, other: "Task", ignoring: Sequence[str] = ()) -> str | None:
        """The first setting in which two tasks differ, with both its values; None if none does."""
        for name in (each.name for each in fields(self) if each.name not in ignoring):
            mine, theirs = getattr(self, name), getattr(other, name)
            if mine is not theirs and np.any(mine != theirs):
                return f"{name} {mine} and {theirs}"
        return None

    def to_units(self, amounts: np.ndarray) -> np.ndarray:
        """Amounts of money, or of impressions, as float counts of the ledger's `unit`."""
        return to_units(amounts, self.unit)

    def read(self, observations: np.ndarray, block: str) -> np.ndarray:
        """Extract a block of amounts from observations, and undo the scaling.

        Args:
            observations: One unwrapped observation, or a batch of them.
            block: `"queues"`, `"spend"`, `"budget"` or `"opening"`.

        Returns:
            The amounts in money or impressions, as float64, rounded to whole multiples of `unit`.
        """
        per_observed = self.scale * self.units_per_money
        amounts = np.multiply(observations[..., self.blocks[block]], per_observed, dtype=np.float64)
        np.rint(amounts, out=amounts)
        if self.units_per_money != 1:
            amounts /= self.units_per_money
        return amounts

    def members(self, observations: np.ndarray) -> np.ndarray:
        """Return each client's members in a batch of `observations`: 1, unless it is short-term."""
        counts = np.ones((len(observations), self.scenario.num_clients))
        if self.scenario.short_term:
            clients = [kind.client for kind in self.scenario.short_term]
            counts[:, clients] = observations[:, self.blocks["members"]]
        return counts

    def keywords(self, observations: np.ndarray) -> np.ndarray:
        """Return the next keyword in each of `observations`, or `num_keywords` for no query."""
        marks = observations[:, self.blocks["keyword"]]
        return np.where(marks.any(axis=1), marks.argmax(axis=1), self.scenario.num_keywords)


SETTINGS = {each.name: each for each in fields(Task) if each.metadata}


def settings_of(model: Model) -> dict[str, Field]:
    """The fields of `Task` that are arguments of this model's env, by name."""
    return {
        name: each for name, each in SETTINGS.items() if model in (each.metadata["only"] or [model])
    }
