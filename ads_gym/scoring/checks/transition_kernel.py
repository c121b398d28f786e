"""The transition kernel: the exact law of a cycle's charges under an agent, from any queues."""

import math
from typing import Any, NamedTuple

import numpy as np

from ads_gym.agents.base import RandomisedAgent
from ads_gym.errors import InputError, TooLargeError
from ads_gym.scoring.driver import require_finite
from ads_gym.scoring.policy import StationaryPolicy
from ads_gym.sim.offers import to_offers
from ads_gym.sim.simulator import Simulator
from ads_gym.sim.task import Task
from ads_gym.theory.exact.laws import NEGLIGIBLE, Grid, Law
from ads_gym.theory.offline.shortfall import Shortfall
from ads_gym.theory.work import Work

MOST_BRANCHES = 6_000_000
# Operations: for the calls of one step, to ask the agent in one state, and to follow one branch.
_PER_STEP, _PER_QUESTION, _PER_BRANCH = 500_000, 1500, 60


class Branches(NamedTuple):
    """Ways that a cycle can have gone so far: one row for each."""

    state: np.ndarray
    spend: np.ndarray
    """Every client's charges in one number, as Σ strides[i] x charges[i]."""
    keyword: np.ndarray
    chance: np.ndarray

    def take(self, rows: np.ndarray) -> "Branches":
        return Branches(*(column[rows] for column in self))


class TransitionKernel:
    def __init__(self, policy: StationaryPolicy, task: Task, work: Work) -> None:
        scenario, self.work = task.scenario, work
        self._policy, self.task, self._matcher = policy, task, task.matcher()
        self._simulator = Simulator(task)
        self.grid, self.shortfall = Grid(scenario), Shortfall(scenario, task.model)
        self.top_bids = np.zeros(scenario.num_clients, np.int64)
        np.maximum.at(self.top_bids, scenario.pairs.clients, self.grid.bids)
        self._radix = self.top_bids * task.queries_per_step * task.steps_per_cycle + 1
        if self._radix.prod(dtype=float) > 2.0**60:
            raise TooLargeError("a cycle's charges have too many outcomes to list")
        self._strides = np.append(1, np.cumprod(self._radix)[:-1])
        self._pair_of = np.full((scenario.num_keywords + 1, scenario.num_clients + 1), -1)
        self._pair_of[scenario.pairs.keywords, scenario.pairs.clients] = range(len(self.grid.bids))
        self._ctr = np.vstack([scenario.pairs.ctr, np.zeros(scenario.num_slots)])
        idle = np.maximum(1 - scenario.period_rates.sum(axis=1, keepdims=True), 0)
        self._rates = np.hstack([scenario.period_rates, idle])
        self._laws: dict[tuple[bytes, int], Law] = {}
        # Each budget draw sends a branch to another state.
        draws = math.prod(len(law.values) for law in self.grid.budgets)
        self._per_branch = _PER_BRANCH * (scenario.num_clients + draws) / 2
        self.branch_work = 0.0
        """The part of the work so far that grows with the number of states."""

    def from_queues(self, queues: np.ndarray) -> tuple[Branches, np.ndarray]:
        """The cycle's outcomes from each row of `queues` (in grid steps), and its matching loss."""
        task, count = self.task, len(queues)
        per_arrival = task.scenario.queries_per_arrival
        zeros = np.zeros(count, np.int64)
        branches, losses = Branches(np.arange(count), zeros, zeros, np.ones(count)), np.zeros(count)
        for step in range(task.steps_per_cycle):
            if task.assigns and step % per_arrival == 0:
                branches = self._meet_keywords(branches, step // per_arrival)
            asking = len(branches.state) * (
                _PER_QUESTION + _PER_BRANCH * task.scenario.pairs.ctr.size * (not task.assigns)
            )
            # Branches only multiply, so no later step is cheaper than this one.
            self.work.require((asking + _PER_STEP) * (task.steps_per_cycle - step), "the chain")
            branches, actions = self._ask(branches, queues, step)
            pages, loss = self._serve(branches, actions, step)
            losses += np.bincount(branches.state, branches.chance * loss, count)
            branches = self._charge(branches, pages, step)
            cost = asking + self._per_branch * len(branches.state)
            self.branch_work += cost
            self.work.spend(cost + _PER_STEP)
            if step + 1 < task.steps_per_cycle:
                same_arrival = task.assigns and (step + 1) % per_arrival > 0
                branches = _merged(branches._replace(keyword=branches.keyword * same_arrival))
                _require_few(len(branches.state) * task.steps_per_cycle // 4)
        return branches, losses

    def charges(self, branches: Branches) -> np.ndarray:
        return branches.spend[:, None] // self._strides % self._radix

    def _period(self, time_slots: Any) -> Any:
        return time_slots * len(self._rates) // self.task.scenario.cycle_length

    def _meet_keywords(self, branches: Branches, time_slot: int) -> Branches:
        rates = self._rates[self._period(time_slot)]
        keywords, count = np.flatnonzero(rates), len(branches.state)
        _require_few(count * len(keywords))
        spread, met = (
            branches.take(np.arange(count).repeat(len(keywords))),
            np.tile(keywords, count),
        )
        return spread._replace(keyword=met, chance=spread.chance * rates[met])

    def _ask(
        self, branches: Branches, queues: np.ndarray, step: int
    ) -> tuple[Branches, np.ndarray]:
        task, agent = self.task, self._policy.agent
        _require_few(len(branches.state) * task.observation_size // 8)
        owed, spend = (
            queues[branches.state] * self.grid.units,
            self.charges(branches) * self.grid.units,
        )
        seen = self._simulator.observe(owed, spend, branches.keyword, step)

        if isinstance(agent, RandomisedAgent):
            actions, chances = zip(*map(agent.choices, seen), strict=True)
            spread = branches.take(np.arange(len(seen)).repeat(list(map(len, chances))))
            spread = spread._replace(chance=spread.chance * np.concatenate(chances))
            return spread.take(spread.chance > 0), np.concatenate(actions)[spread.chance > 0]
        masks = None
        if self._policy.takes_masks:
            allowed = self._ctr[self._pair_of[branches.keyword]].swapaxes(1, 2) > 0
            allowed[:, :, -1] = True
            masks = allowed.reshape(len(seen), -1)
        actions = self._policy.act(seen, masks)
        require_finite(actions)
        return branches, actions

    def _serve(
        self, branches: Branches, actions: np.ndarray, step: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's pages, as (rows, keywords that may come, slots), and what they lose."""
        task, scenario = self.task, self.task.scenario
        if task.assigns:
            if ((actions < 0) | (actions > scenario.num_clients)).any():
                raise InputError(f"the agent names clients outside 0 to {scenario.num_clients}")
            pages = self._pair_of[branches.keyword[:, None], actions.astype(int)]
            for slot in range(scenario.num_slots):
                repeated = (pages[:, :slot] == pages[:, slot, None]).any(axis=1)
                pages[repeated | (self._ctr[pages[:, slot], slot] == 0), slot] = -1
            return pages[:, None], self.shortfall.loss(pages, branches.keyword)
        keywords = np.arange(scenario.num_keywords)
        weights = to_offers(task, actions)
        if scenario.num_clients == 1 and not task.model.offers_are_bonuses:
            weights = np.sign(weights)  # all that matters of them, and far fewer to match
        weights, kind = np.unique(weights, axis=0, return_inverse=True)
        _require_few(max(len(weights) * 4, len(actions) // 4) * len(keywords))
        pages = self._matcher.pairs(
            weights.repeat(len(keywords), axis=0), np.tile(keywords, len(weights))
        ).reshape(len(weights), len(keywords), -1)
        periods = np.bincount(
            self._period(np.arange(*self._span(step))), minlength=len(self._rates)
        )
        queries = periods @ scenario.period_rates * scenario.queries_per_arrival
        return pages[kind.ravel()], (self.shortfall.loss(pages, keywords) @ queries)[kind.ravel()]

    def _span(self, step: int) -> tuple[int, int]:
        length = self.task.scenario.cycle_length // self.task.steps_per_cycle
        return step * length, (step + 1) * length

    def _charge(self, branches: Branches, pages: np.ndarray, step: int) -> Branches:
        flat = np.ascontiguousarray(pages).reshape(len(pages), -1)
        as_bytes = flat.view(f"V{flat.shape[1] * flat.itemsize}").ravel()
        _, examples, plan_of = np.unique(as_bytes, return_index=True, return_inverse=True)
        parts, total = [], 0
        for index, example in enumerate(examples):
            law, own = self._law(pages[example], step), np.flatnonzero(plan_of == index)
            total += len(own) * len(law.values)
            _require_few(total)
            spread = branches.take(own.repeat(len(law.values)))
            spend = spread.spend + np.tile(law.values, len(own))
            chance = spread.chance * np.tile(law.chances, len(own))
            parts.append(spread._replace(spend=spend, chance=chance))
        return Branches(*map(np.concatenate, zip(*parts, strict=True)))

    def _law(self, plan: np.ndarray, step: int) -> Law:
        key = plan.tobytes(), step if len(self._rates) > 1 else 0
        if key not in self._laws and self.task.assigns:
            self._laws[key] = self.grid.page_law(plan[0], self._strides)
        elif key not in self._laws:
            first, stop = self._span(step)
            listing = self.grid.extent(plan, stop - first).work
            self.work.require(listing, "the chain")
            self._laws[key] = self.grid.span_law(plan, self._strides, first, stop)
            self.work.spend(listing)
        return self._laws[key]


def _merged(branches: Branches) -> Branches:
    ordered = branches.take(np.lexsort(branches[:3]))
    differs = np.any([np.diff(column) != 0 for column in ordered[:3]], axis=0)
    starts = np.flatnonzero(np.append(True, differs))
    merged = ordered.take(starts)._replace(chance=np.add.reduceat(ordered.chance, starts))
    return merged.take(merged.chance > NEGLIGIBLE)


def _require_few(branches: int) -> None:
    if branches > MOST_BRANCHES:
        raise TooLargeError(f"the chain has more than {MOST_BRANCHES:,} transitions")
