"""The task that `td` trains on: the env's own, made faster to simulate and harder to memorise."""

import math
from dataclasses import replace

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.task import Task

# Training uses about this many steps per cycle. The agent interpolates where the env has more.
_ENOUGH_STEPS_PER_CYCLE = 24
# If the steps do not divide the cycle, it is padded with empty time slots, by at most this factor.
# Padding slightly increases the variance of the number of arrivals.
_MOST_LENGTHENING = 1.03
# A log is resampled this many times over, or as often as fits in this many time slots.
_MOST_LAPS, _MOST_RESAMPLED_SLOTS = 128, 4_000_000


def practice_task(task: Task) -> Task:
    """Return `task` with weights for actions, and no more steps in a cycle than learning needs.

    Values are put in units of the price scale, as a table's prices are.
    """
    market = task.scenario
    steps, length = _steps_and_cycle_length(task)
    if length != market.cycle_length:
        market = _lengthened(market, length)
    if task.model.bills_value:
        market = _rescaled(market, task.price_scale)
    return replace(
        task,
        scenario=market,
        action_mode="weights",
        steps_per_cycle=steps,
        fast_queue_update=task.fast_queue_update and steps > 1,
        observe_traffic=False,
        bid_actions=False,
    )


def resampled(task: Task, rng: np.random.Generator) -> Task:
    """Return `task` with its log replaced by many resampled copies, or *laps*.

    This is a local bootstrap: each time slot gets a random query from the same part of the same
    cycle. It keeps the log's trends but changes the individual queries, so the agent cannot
    memorise them. The pattern within a cycle is kept if there are enough cycles to distinguish it
    from noise. A task without a log is returned unchanged.
    """
    if not (cycles := task.replayed_cycles):
        return task
    market, length = task.scenario, task.scenario.cycle_length
    log = _whole_cycles(market).ravel()
    laps = min(max(_MOST_RESAMPLED_SLOTS // len(log), 1), _MOST_LAPS)
    # Over all cycles, each part has at least a whole cycle's worth of queries.
    parts = min(cycles, _ENOUGH_STEPS_PER_CYCLE, length)
    part_of_slot = np.arange(len(log)) * parts // length
    first, stop = (np.searchsorted(part_of_slot, part_of_slot, side) for side in ("left", "right"))
    drawn = log[rng.integers(first, stop, (laps, len(log)))]
    return replace(task, scenario=market.replace(query_log=drawn.ravel()))


def _steps_and_cycle_length(task: Task) -> tuple[int, int]:
    """The fewest steps that are enough, and the cycle length that they and the periods divide."""
    length, periods = task.scenario.cycle_length, len(task.scenario.period_rates)
    most = min(task.steps_per_cycle, length)
    for steps in range(min(most, _ENOUGH_STEPS_PER_CYCLE), most):
        divisor = math.lcm(steps, periods)
        if (longer := math.ceil(length / divisor) * divisor) <= _MOST_LENGTHENING * length:
            return steps, longer
    return most, length


def _lengthened(market: Scenario, length: int) -> Scenario:
    """`market` with empty time slots spread through each cycle, so that it has this `length`."""
    if market.query_log is None:
        rates = market.period_rates * market.cycle_length / length
        return market.replace(query_rates=rates, cycle_length=length)
    added = length - market.cycle_length
    places = np.arange(added) * market.cycle_length // added
    log = np.insert(_whole_cycles(market), places, -1, axis=1)
    return market.replace(query_log=log.ravel(), cycle_length=length)


def _whole_cycles(market: Scenario) -> np.ndarray:
    """(cycles, time slots): the log, which starts again to fill its last cycle."""
    log, length = market.query_log, market.cycle_length
    assert log is not None
    return np.resize(log, (math.ceil(len(log) / length), length))


def _rescaled(market: Scenario, unit: float) -> Scenario:
    """`market` with values in this `unit`, rounded so that their old unit leaves no trace."""
    given = {"values": market.pairs.values, "estimated_values": market.pairs.estimated_values}
    return market.replace_pairs(
        **{
            name: (values / unit).astype(np.float32).astype(np.float64)
            for name, values in given.items()
            if values is not None
        }
    )
