"""A market's long-run traffic, in the form that the floors use.

A *node* is a cycle's position in the repeating schedule, together with its regime. The nodes form a
Markov chain that no policy can influence, and that spends equal time in each. Stationary traffic
has one node.
"""

from typing import NamedTuple

import numpy as np

from ads_gym.errors import InputError, TooLargeError
from ads_gym.scenario import Drift, Scenario
from ads_gym.scenario.derived import in_state, on_average
from ads_gym.sim.model import Model
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.work import Work

_MOST_NODES, _MOST_SMOOTHINGS = 5000, 1000
# Operations to solve the offline program: for the calls, and for each placement.
_PER_PROGRAM, _PER_PLACEMENT = 1e7, 3e4


class Levels(NamedTuple):
    """Levels of traffic in groups. A client is given its group's top, and pays rent on the mean."""

    means: np.ndarray
    tops: np.ndarray
    chances: np.ndarray

    @classmethod
    def grouped(cls, levels: np.ndarray, chances: np.ndarray, count: int) -> "Levels":
        """Return at most `count` groups of rising `levels`, narrower where those are likelier."""
        if len(levels) <= count:
            return cls(levels, levels, chances)
        # Equal shares of this measure make the mean distance to a group's top least.
        measure = np.cumsum(np.sqrt(np.gradient(levels) * chances) + 1e-300)
        starts = np.flatnonzero(np.diff(np.ceil(measure / measure[-1] * count), prepend=-1))
        totals = np.add.reduceat(chances, starts)
        means = np.add.reduceat(chances * levels, starts) / totals
        return cls(means, np.maximum.reduceat(levels, starts), totals)


class Traffic:
    """The nodes of a market, and the levels that each cycle draws anew."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.drift = scenario, scenario.drift or Drift()
        regimes = len(self.drift.regimes)
        if len(self.drift.lap) * regimes > _MOST_NODES:
            raise TooLargeError(f"the schedule's lap is past the limit of {_MOST_NODES:,} cycles")
        self.states = self.drift.entries(self.drift.lap)[:, None] * regimes + np.arange(regimes)
        """(places in the lap, regimes): each node's traffic state. Nodes are numbered by row."""
        self.nodes, self._chain = self.states.size, self.drift.regime_chain

    def levels(self, groups: int) -> Levels:
        """Return the levels of the daily noise, in at most so many groups."""
        levels = self.drift.levels
        return Levels.grouped(levels, np.full(len(levels), 1 / len(levels)), groups)

    def following(self, values: np.ndarray) -> np.ndarray:
        """Return, for each node, the mean of `values` at the next one. Nodes are the first axis."""
        ahead = np.roll(values.reshape(*self.states.shape, -1), -1, axis=0)
        return (self._chain @ ahead).reshape(values.shape)

    def preceding(self, values: np.ndarray) -> np.ndarray:
        """As `following`, but at the node before."""
        behind = np.roll(values.reshape(*self.states.shape, -1), 1, axis=0)
        return (self._chain.T @ behind).reshape(values.shape)

    def prices(self, model: Model, penalty: float, work: Work) -> np.ndarray:
        """Return (nodes, clients): prices near each state's own, that no queue can profit from.

        None is below 0, and none is expected to fall by more than `penalty` in a cycle.
        """
        usual = optimum_of(self.scenario, model).prices
        if self.nodes == 1:
            return usual[None]
        states, of_node = np.unique(self.states.ravel(), return_inverse=True)
        programs = len(states) * program_work(self.scenario)
        work.require(programs, "the optimum of each state of the traffic")
        work.spend(programs)
        own = np.tile(usual, (len(states), 1))
        for row, state in zip(own, states, strict=True):
            try:
                row[:] = optimum_of(in_state(self.scenario, state), model).prices
            except InputError:  # requirements that can only be made up for in other states
                continue
        prices = own = own[of_node]
        for _ in range(_MOST_SMOOTHINGS):
            before, prices = prices, np.minimum(prices, penalty + self.following(prices))
            if (before - prices).max() <= 1e-3 * penalty:
                break
        # Whatever fall is left is cured by drawing the prices toward their mean.
        fall = np.maximum((prices - self.following(prices)).max(axis=0), penalty)
        offsets = (prices - prices.mean(axis=0)) * (1 - 1e-6) * penalty / fall
        return np.maximum(own.mean(axis=0) + offsets, 0)


def in_the_long_run(scenario: Scenario) -> Scenario:
    """Return the market with no drift if its cycles end up all alike, and else as it is."""
    if (drift := scenario.drift) and not drift.noise:
        factors = drift.factors(scenario.num_keywords)[0 if drift.repeats else -1 :]
        if (factors == factors[0, 0]).all():
            return on_average(scenario)
    return scenario


def program_work(scenario: Scenario) -> float:
    """Return about how many operations the offline program takes."""
    return _PER_PROGRAM + _PER_PLACEMENT * scenario.pairs.ctr.size
