"""The search behind `PlaceHolder.for_gap`: a margin for each client, by simulation.

With a small ε, the gap is almost all unused budget, and client i's part of it falls like
exp(-margin / scale), at a *tail scale* of its own. The total of the margins is then least when each
client's part is in proportion to its scale. One simulation runs throughout. Each round measures the
parts, refits the scales, and moves the margins towards a gap that is a few times smaller. Where the
next round would cost too much, the fitted exponentials are followed the rest of the way.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ads_gym.agents.base import OfferAgent
from ads_gym.agents.spread import client_spreads, typical_pieces
from ads_gym.envs.vector import vector_env
from ads_gym.errors import TooLargeError
from ads_gym.sim.offers import to_actions, to_offers
from ads_gym.sim.task import Task
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.valuation import Valuation

Rule = Callable[[float, np.ndarray], OfferAgent]
"""Builds the agent from ε and the margins."""

_REPLICAS, _BLOCK, _STEPS_BETWEEN_SAMPLES = 256, 50, 7
# In queries and array entries that the simulator handles: about half a minute.
_MOST_WORK, _WORK_FOR_A_REPLICA = 9e9, 100
_FALL_IN_A_ROUND, _FALL_FOR_A_FIT, _MOST_SUCCESSES = 3, 5, 4
# The relative standard errors that a round seeks, on the way and at the wanted gap.
_ROUGH_ERROR, _FINAL_ERROR = 0.07, 0.035
# The last rounds aim at this share of the gap, which leaves room for their error.
_AIM = 0.85
# Scales are fitted with errors, so they are taken to be this much larger where they are followed.
_SAFETY = 1.15
# Past this growth from one round to the next, the scales are no guide to much smaller gaps.
_STEADY_SCALES = 1.3
# A larger ε keeps queues shorter. By the paper's drift argument, it loses at most about ε x half
# the variance of the charges, and usually far less. It starts at this x the gap over that variance.
_FIRST_EPSILON = 8
# In typical prices for each spread of queue. Actions are float32, which would lose a smaller ε.
_LEAST_EPSILON = 1e-5


class _Round(NamedTuple):
    """What was measured at some margins, per cycle."""

    margins: np.ndarray
    parts: np.ndarray
    """Each client's unused budget, at its dual price."""
    matching_loss: float
    most_gap: float
    """The total, plus two standard errors."""
    blocks: int
    """How many blocks of cycles were measured."""


def margins_for_gap(task: Task, rule: Rule, gap: float, seed: int) -> tuple[float, np.ndarray]:
    """Return an ε and margins with which `rule` has at most `gap` in `task`."""
    market = task.scenario
    spreads = client_spreads(task, typical_pieces(task, market, market.query_rates))
    simulation = _Simulation(task, seed)
    priced = Valuation(market, task.model).is_priced(simulation.prices) & (task.contracts > 0)
    least_epsilon = _LEAST_EPSILON * task.price_scale / spreads.mean()
    epsilon = max(_FIRST_EPSILON * gap / (spreads @ spreads), least_epsilon)

    def on_grid(margins: np.ndarray) -> np.ndarray:
        """Round up to halfway between two queue lengths, where no price ties with a dual price."""
        return (np.ceil(margins.clip(0) / task.unit - 0.5 - 1e-9) + 0.5) * task.unit * priced

    margins, scales, error = on_grid(spreads), spreads * priced, _ROUGH_ERROR
    rounds: list[_Round] = []
    scale_growth, successes = math.inf, 0
    while successes < _MOST_SUCCESSES:
        # A queue's drift is about its variance over twice its scale, and it must cross the margin.
        warmup = 10 * (margins * scales / spreads**2).max()
        latest = simulation.measure(rule(epsilon, margins), margins, warmup, error, gap / 4)
        if latest is None:
            break
        # Past δ / ε, a client has no place-holder left, so a wider margin changes nothing.
        epsilon_loss = latest.matching_loss + latest.parts @ (epsilon * margins > simulation.prices)
        if epsilon_loss > gap / 2:
            if epsilon == least_epsilon:
                raise TooLargeError(
                    f"no ε is small enough for a gap of {gap:g} on {market.name!r}: the least "
                    f"that float32 actions can express still loses {epsilon_loss:.2g} a cycle"
                )
            epsilon, rounds, successes = max(epsilon / 2, least_epsilon), [], 0
            continue
        rounds.append(latest)
        if (fitted := _fitted_scales(rounds, spreads)) is not None:
            scale_growth, scales = fitted.sum() / scales.sum(), fitted
        is_final = error == _FINAL_ERROR
        if not priced.any() or (is_final and _AIM**2 * gap < latest.most_gap <= gap):
            break
        final_aim = _AIM * gap - latest.matching_loss
        aim = max(latest.parts.sum() / _FALL_IN_A_ROUND, final_aim)
        moved = on_grid(margins + scales * _log_excess(latest.parts, scales, aim))
        if is_final and np.array_equal(moved, margins):
            break
        next_error = _FINAL_ERROR if aim == final_aim else _ROUGH_ERROR
        # A round must see a number of losses, which are rarer in proportion to the gap.
        blocks = latest.blocks * latest.parts.sum() / aim * (error / next_error) ** 2
        if blocks > simulation.blocks_left:
            break
        margins, error = moved, next_error
        successes += latest.most_gap <= gap

    if enough := [each.margins for each in rounds if each.most_gap <= gap]:
        return epsilon, min(enough, key=np.sum)
    is_near = bool(rounds) and rounds[-1].most_gap <= 2 * gap and math.isfinite(scale_growth)
    if not (is_near or (rounds and scale_growth <= _STEADY_SCALES)):
        reached = f"; it reached {rounds[-1].most_gap:.2g}" if rounds else ""
        raise TooLargeError(
            f"the search for a gap of {gap:g} on {market.name!r} ran out of work before the gap "
            f"fell exponentially with the margins{reached}. It is only proved to if "
            "theory.has_unique_prices is true of the market"
        )
    last = rounds[-1]
    fall = math.log((last.most_gap - last.matching_loss) / (gap - last.matching_loss))
    margins = on_grid(last.margins + max(_SAFETY, scale_growth) * scales * fall)
    # ε shrinks as the margins grow, so that prices stay as near to the dual prices as they were.
    shrinkage = np.min(last.margins[priced] / margins[priced], initial=1)
    return max(epsilon * float(shrinkage), least_epsilon), margins


def _log_excess(parts: np.ndarray, scales: np.ndarray, aim: float) -> np.ndarray:
    """Return by how many of its scales each margin should rise, for the parts to sum to `aim`."""
    total = parts.sum()
    if total < aim / math.e:  # including no loss at all, which says little about the margins
        return np.full(len(parts), -1.0)
    fair_parts = total * scales / scales.sum()
    imbalance = np.divide(parts, fair_parts, out=np.ones(len(parts)), where=scales > 0)
    # Only half of an imbalance is corrected, since a higher margin shifts some loss to the others.
    return math.log(total / aim) + np.log(imbalance.clip(1 / math.e, 10)) / 2


def _fitted_scales(rounds: list[_Round], spreads: np.ndarray) -> np.ndarray | None:
    """Return how far each margin must rise for the gap to fall by a factor of e.

    Clients that tie for a page slot move together, so one's part depends on the others' margins.
    The rises are therefore set against the fall in the whole gap, since the last round in which it
    was much larger. None if there was no such round.
    """
    *earlier, latest = rounds
    lost = latest.parts.sum()
    larger = [each for each in earlier if each.parts.sum() > _FALL_FOR_A_FIT * lost > 0]
    if not larger:
        return None
    rises = (latest.margins - larger[-1].margins) / math.log(larger[-1].parts.sum() / lost)
    # A margin that happened not to rise must still keep its share of the total.
    sizes = (latest.margins + spreads) * (latest.margins > 0)
    return np.maximum(rises, rises.sum() * sizes / sizes.sum()) if rises.sum() > 0 else None


class _Simulation:
    """One endless episode in each replica, and the work that is left for it."""

    def __init__(self, task: Task, seed: int) -> None:
        self._task, self._matcher = task, task.matcher()
        self.prices = optimum_of(task.scenario, task.model).prices
        self._best_net_value = self._net_values(task.model.offers(self.prices)[None])[0]
        step_work = task.queries_per_step + task.scenario.pairs.ctr.size + _WORK_FOR_A_REPLICA
        block_work = step_work * task.steps_per_cycle * _REPLICAS * _BLOCK
        self.blocks_left = int(_MOST_WORK / block_work)
        self._env = vector_env(task, _REPLICAS, cycles=self.blocks_left * _BLOCK + 1)
        first_seed = int(np.random.default_rng(seed).integers(2**62))
        self._observations, info = self._env.reset(seed=first_seed)
        self._queues = info["queues"]

    def measure(
        self, agent: OfferAgent, margins: np.ndarray, warmup: float, error: float, small_gap: float
    ) -> _Round | None:
        """Play until the gap has this relative `error`, or is surely below `small_gap`.

        Returns None if the work runs out with more than twice that error.
        """
        warmup_blocks = max(math.ceil(warmup / _BLOCK), 2)
        if self.blocks_left < 3 * warmup_blocks:
            return None
        for _ in range(warmup_blocks):
            self._play_block(agent)
        sums, blocks, is_done = 0.0, 0, False
        while self.blocks_left and not is_done:
            sums, blocks = sums + self._play_block(agent), blocks + 1
            losses = np.divide(sums, blocks)
            gaps = losses.sum(axis=1)
            mean, stderr = gaps.mean(), gaps.std(ddof=1) / math.sqrt(_REPLICAS)
            # One lost money unit is added, so that a run too short to meet any loss goes on.
            unseen = self._task.unit * self.prices.max() / (blocks * _BLOCK * _REPLICAS)
            stderr += unseen
            is_known = stderr <= error * mean or mean + 4 * stderr <= small_gap
            is_done = is_known and blocks >= 2 * warmup_blocks
        if not is_done and stderr > 2 * error * mean:
            return None
        *parts, matching_loss = losses.mean(axis=0)
        return _Round(margins, np.array(parts), matching_loss, mean + 2 * stderr, blocks)

    def _play_block(self, agent: OfferAgent) -> np.ndarray:
        """Return (replicas, clients + 1): each client's part of the gap, then the matching loss."""
        task, net_values = self._task, []
        self.blocks_left -= 1
        unused = -self._queues
        for step in range(_BLOCK * task.steps_per_cycle):
            offers = agent.offers(self._observations)
            if step % _STEPS_BETWEEN_SAMPLES == 0:
                net_values.append(self._net_values(to_offers(task, to_actions(task, offers))))
            actions = agent.actions_for(self._observations, offers)
            self._observations, *_, info = self._env.step(actions)
            unused = unused - info["charged"]
            if (step + 1) % task.steps_per_cycle == 0:
                unused += info["budget"]
        self._queues = info["queues"]
        unused = np.rint((unused + self._queues) / task.unit) * task.unit
        matching_loss = (self._best_net_value - np.mean(net_values, axis=0)).clip(0)
        return np.column_stack([unused * self.prices / _BLOCK, matching_loss])

    def _net_values(self, offers: np.ndarray) -> np.ndarray:
        """What a cycle of each row of `offers` earns on average, net of its priced charges."""
        charged, earned = self._matcher.expected(offers)
        return (earned - charged * self.prices).sum(axis=1)
