"""Small gaps: one long simulation, which goes on until the queues settle and the gap is precise.

Under steady traffic, each cycle's gap is a sum of terms that are never negative (see
`control_variates`). Its noise therefore shrinks with the gap, and a small gap needs only a long
run. The run is extended and never restarted, so the warm-up is paid for once. Only sums over blocks
of cycles are kept, so it needs little memory.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ads_gym.envs.episode_statistics import MEASURES, StatisticsRequest
from ads_gym.envs.interface import task_of
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError
from ads_gym.scoring.control_variates import score_weights
from ads_gym.scoring.defaults import episode_work
from ads_gym.scoring.driver import EnvDriver
from ads_gym.scoring.policy import Policy
from ads_gym.scoring.rollout import WrapperGuard
from ads_gym.scoring.statistics import Estimate, spread_seed
from ads_gym.sim.task import Task
from ads_gym.theory.coverage import BOUND, uncovered
from ads_gym.theory.offline.ceiling import optimum_or_bound
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.work import Progress

USUAL_PRECISION = 0.1
SOLVER_ROUNDING = 2e-9
"""The optimum is verified to half this share of itself, so a smaller loss cannot be told from 0."""

# In the units of `episode_work`. An effort of 1 is about half a minute.
_USUAL_WORK, _WORK_FOR_A_CALL, _WORK_FOR_A_REPLICA = 8e9, 25_000, 30
_FEWEST_REPLICAS, _MOST_REPLICAS = 16, 1024
# The length of a block of cycles, and how many blocks a run has before it is first examined.
_BLOCK, _FEWEST_BLOCKS = 64, 8
_GROWTH_BETWEEN_EXAMINATIONS = 1.15
# A run stops after this share of its work if it has seen no loss, or if its overdraft still grows
# by this factor when time doubles. A random walk's grows by √2.
_PATIENCE, _UNSTABLE_GROWTH = 1 / 12, 1.35
# Two windows differ if a paired test says so at this level, shared among all the comparisons.
_FALSE_ALARMS = 0.01


@dataclass(frozen=True)
class LongRun:
    """The means per cycle after the warm-up, with one sample for each replica."""

    gap: Estimate
    overdraft: Estimate
    cycles: int
    warmup: int
    is_settled: bool
    is_growing: bool
    """Whether overdraft was still growing at least as fast as a random walk."""
    calling: str = ""
    verified: bool = True


class _Block(NamedTuple):
    """Each replica's means over one block of cycles, and its queues at the block's end."""

    gap: np.ndarray
    overdraft: np.ndarray
    queues: np.ndarray


def is_precise(gap: Estimate, precision: float) -> bool:
    """Return whether the 95% interval is within a share `precision` of a positive gap."""
    return gap.mean > 0 and gap.interval()[1] <= gap.mean * (1 + precision)


def long_run_obstacle(task: Task, effort: float) -> str:
    """Return why there can be no long run in `task`, or nothing."""
    if outside := uncovered(task, BOUND):
        return f"a long run does not cover {outside}"
    if not optimum_or_bound(task.scenario, task.model).exact:
        return "the market is too large to solve"
    return "" if effort else "effort is 0"


def long_run_shape(task: Task, effort: float) -> tuple[int, int]:
    """Return the replicas of a long run in `task`, and the most cycles that `effort` allows."""
    replicas = int(2 * _WORK_FOR_A_CALL / _replica_work(task))
    replicas = min(max(replicas, _FEWEST_REPLICAS), _MOST_REPLICAS)
    return replicas, _affordable_cycles(task, replicas, 1, effort)


def long_run_env(task: Task, effort: float) -> Any:
    """Return a vector env for `task`, whose one episode outlasts the longest run."""
    replicas, cycles = long_run_shape(task, effort)
    return vector_env(task, replicas, cycles=cycles + 1)


def measure_long_run(
    policy: Policy,
    env: Any,
    precision: float,
    effort: float,
    seed: int,
    on_progress: Progress | None = None,
) -> LongRun:
    """Play one episode in each replica of `env`, for only as long as `precision` needs.

    The run also stops before the episodes end, and when it has done the work that `effort` allows.
    """
    task, driver = task_of(env), EnvDriver(env)
    optimum = optimum_of(task.scenario, task.model)
    request = StatisticsRequest(0, score_weights(task, optimum.prices, control_variates=True))
    guard, traffic_seed = WrapperGuard(driver, policy.agent), spread_seed(seed, "long run")
    blocks: list[_Block] = []
    with driver.frozen_normalisers():
        sub_envs = len(driver.call("begin_statistics", request, driver.num_envs))
        try:
            affordable = _affordable_cycles(task, driver.num_envs, sub_envs, effort)
            # An episode's last step may reset the env, and with it the queues.
            most_blocks, next_examination = min(affordable, task.cycles - 1) // _BLOCK, 0.0
            if most_blocks < _FEWEST_BLOCKS or driver.num_envs < 2:
                raise InputError(
                    "precision needs an env with no wrappers, or else a vector env of several "
                    f"replicas and more than {_FEWEST_BLOCKS * _BLOCK} cycles"
                )
            observations, actions = driver.reset(traffic_seed), None
            policy.reset(observations, seed)
            running, starts = np.ones((2, driver.num_envs), bool)
            while True:
                for _ in range(_BLOCK * task.steps_per_cycle):
                    guard.check_step(observations, actions, running)
                    masks = driver.masks() if policy.takes_masks else None
                    actions = policy.act(observations, masks, starts, running)
                    observations, starts = driver.step(actions.copy(), running)
                blocks.append(_take_block(driver, task, SOLVER_ROUNDING * optimum.value))
                share_done = len(blocks) / most_blocks
                if on_progress:
                    on_progress(share_done)
                if len(blocks) < min(max(next_examination, _FEWEST_BLOCKS), most_blocks):
                    continue
                next_examination = len(blocks) * _GROWTH_BETWEEN_EXAMINATIONS
                run = _examine(blocks, task, precision)
                is_done = run.is_settled and is_precise(run.gap, precision)
                is_futile = run.gap.mean == 0 if run.is_settled else run.is_growing
                has_waited = len(blocks) * _BLOCK >= _PATIENCE * affordable
                if is_done or share_done >= 1 or (is_futile and has_waited):
                    break
        finally:
            recorded = driver.call("end_statistics")
        guard.check_batch(recorded, traffic_seed, run.cycles * task.steps_per_cycle)
        policy.finish()
    return replace(run, calling=policy.description(), verified=policy.is_verified)


def _take_block(driver: EnvDriver, task: Task, rounding: float) -> _Block:
    """Return the block of cycles that the env has just recorded."""
    recorded = driver.call("take_recorded_cycles")
    if any(len(each) != _BLOCK or np.isnan(each).any() for each in recorded):
        raise InputError(
            f"a wrapper among {', '.join(driver.wrappers)} ends episodes early or hides steps, so "
            "the check cannot run on to a precision; take it off"
        )
    by_cycle = dict(zip(MEASURES, np.dstack(recorded).swapaxes(0, 1), strict=True))
    # The control variate's mean is the optimum, so neither of them has to be subtracted.
    gaps = by_cycle["control_variate"] + by_cycle["carried_over"] - by_cycle["earned"]
    gaps[abs(gaps) <= rounding] = 0
    observations = np.vstack([each for _, _, each in driver.call("last_recorded_step")])
    queues = task.read(observations, "queues").astype(np.float32)
    return _Block(gaps.mean(axis=0), by_cycle["overdraft"].mean(axis=0), queues)


def _examine(blocks: list[_Block], task: Task, precision: float) -> LongRun:
    """Choose the warm-up, and return the figures after it.

    The warm-up doubles, up to half of the run, until its own second quarter agrees with all
    that follows it. A transient that is just too faint to detect would still bias the figures by
    several standard errors, so the warm-up's second half is left for it to fade further.
    """
    gaps, overdrafts, queues = (np.array(each) for each in zip(*blocks, strict=True))
    half, comparisons = len(blocks) // 2, task.scenario.num_clients + 1

    def has_settled_by(warmup: int) -> bool:
        # The gap can be many times more sensitive than a queue is, hence the smaller tolerance.
        figures = [(gaps, precision / 2, 0.0)] + [
            (each, precision / 5, task.scale) for each in np.moveaxis(queues, 2, 0)
        ]
        for values, tolerance, least_size in figures:
            before, after = (
                values[warmup // 4 : warmup // 2].mean(axis=0),
                values[warmup:].mean(axis=0),
            )
            change = Estimate.of(after - before)
            low, high = change.interval(1 - _FALSE_ALARMS / comparisons)
            if low * high > 0 and abs(change.mean) > tolerance * max(after.mean(), least_size):
                return False
        return True

    candidates = [2**power for power in range(2, math.ceil(math.log2(half)))] + [half]
    settled_at = next(filter(has_settled_by, candidates), None)
    warmup, overdraft_before = settled_at or half, overdrafts[half // 2 : half].mean()
    return LongRun(
        gap=Estimate.of(gaps[warmup:].mean(axis=0)),
        overdraft=Estimate.of(overdrafts[warmup:].mean(axis=0)),
        cycles=len(blocks) * _BLOCK,
        warmup=warmup * _BLOCK,
        is_settled=settled_at is not None,
        is_growing=bool(overdrafts[half:].mean() > _UNSTABLE_GROWTH * overdraft_before),
    )


def _replica_work(task: Task) -> float:
    """The work of one step of one replica."""
    return episode_work(task) / task.episode_steps + _WORK_FOR_A_REPLICA


def _affordable_cycles(task: Task, replicas: int, sub_envs: int, effort: float) -> int:
    step_work = sub_envs * _WORK_FOR_A_CALL + replicas * _replica_work(task)
    cycles = int(effort * _USUAL_WORK / (step_work * task.steps_per_cycle))
    return max(cycles, _FEWEST_BLOCKS * _BLOCK)
