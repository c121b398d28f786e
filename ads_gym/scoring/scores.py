"""`score`: play a policy in an env, and turn the rollout into a report."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ads_gym._checks import whole_number
from ads_gym.envs.episode_statistics import StatisticsRequest
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.errors import InputError, no_effect
from ads_gym.scenario.derived import on_average
from ads_gym.scoring.clients import ClientResults
from ads_gym.scoring.control_variates import expected_variate, score_weights
from ads_gym.scoring.policy import Policy
from ads_gym.scoring.report import UNVERIFIED, Report
from ads_gym.scoring.rollout import Rollout, play_episodes
from ads_gym.scoring.statistics import Estimate
from ads_gym.sim.task import Task
from ads_gym.theory.offline.ceiling import Ceiling, optimum_or_bound
from ads_gym.theory.offline.optimum import solve

# The change in the queues gets a note if it exceeds this many of its own standard errors, and this
# share of the regret's. That decides only the note, and never a figure.
_NOTED_ERRORS, _NOTED_SHARE = 2.5, 0.5


def score(
    policy: Policy,
    env: EnvLike,
    *,
    episodes: int | None = None,
    warmup: int = 0,
    seed: int = 0,
    hindsight: bool = False,
    control_variates: bool = False,
    on_progress: Callable[[float], None] | None = None,
) -> Report:
    """Return the report of `policy` in `env`. The arguments are those of `ads_gym.evaluate`."""
    task = task_of(env)
    if hindsight and task.model.owes_service:
        raise InputError("hindsight needs budgets, so it needs AdAllocation-v0 or AdValue-v0")
    request = _request(task, warmup, control_variates)._replace(by_client=True)
    rollout = play_episodes(policy, env, episodes, seed, request, on_progress, hindsight)
    by_cycle, notes = rollout.by_cycle, list(rollout.notes)
    (cycles, episodes), lengths = by_cycle["reward"].shape, np.isfinite(by_cycle["reward"]).sum(0)
    ceiling = _ceiling(task, warmup, cycles)
    samples = _episode_scores(rollout, task, request, ceiling) | _variability(by_cycle, warmup)

    if not ceiling.exact:
        notes.append(
            f"Gap and regret are from an upper bound, so may be a little high: {ceiling.obstacle}."
        )
        if hindsight:
            no_effect("hindsight", "the market is too large to solve")
    elif hindsight:
        best = samples["hindsight"] = _hindsight(rollout, task, lengths)
        samples["ratio"] = np.nanmean(by_cycle["earned"], 0) / np.where(best > 0, best, np.nan)
    figures: dict[str, Any] = dict.fromkeys(("revenue", "value", "hindsight", "ratio"))
    figures |= {name: Estimate.of(values) for name, values in samples.items()}
    notes += _queue_notes(task, figures["carried_over"], figures["regret"], control_variates)
    if not policy.is_verified:
        notes.append(UNVERIFIED)
    paths = {}
    if traffic := _hidden_traffic(rollout):
        paths = {"reward": by_cycle["reward"], "overdraft": by_cycle["overdraft"]}
        paths["traffic_state"] = traffic[0]
    # Each sub-env keeps its own statistics, and those past the last episode do not count.
    clients = [each.clients for each in rollout.statistics if each.clients][:episodes]
    return Report(
        **figures,
        optimum=ceiling.value,
        optimum_label=ceiling.label,
        episodes=episodes,
        cycles=cycles,
        warmup=warmup,
        seed=seed,
        notes=tuple(notes),
        overdraft_path=np.nanmean(by_cycle["overdraft"], axis=1),
        task=task,
        by_client=ClientResults.of(clients),
        paths=paths,
        calling=policy.description(),
        verified=policy.is_verified,
        shortest_episode=int(lengths.min()),
        control_variates=control_variates,
    )


def mean_regret(policy: Policy, env: EnvLike, episodes: int, warmup: int, seed: int) -> float:
    """Return the mean regret that tuning minimises, without making a whole report.

    It is that of `score` with control variates, but with no credit for queues that grew. In short
    trials, that credit would favour settings that are slow to settle.
    """
    task = task_of(env)
    request = _request(task, warmup, control_variates=True)
    rollout = play_episodes(policy, env, episodes, seed, request)
    ceiling = _ceiling(task, warmup, len(rollout.by_cycle["reward"]))
    scores = _episode_scores(rollout, task, request, ceiling)
    return float(scores["regret"].mean() + max(-scores["carried_over"].mean(), 0))


def _request(task: Task, warmup: int, control_variates: bool) -> StatisticsRequest:
    if whole_number("warmup", warmup, 0) >= task.cycles:
        raise InputError(f"warmup must be below the env's {task.cycles} cycles, got {warmup}")
    prices = _ceiling(task, warmup, task.cycles).prices
    return StatisticsRequest(warmup, score_weights(task, prices, control_variates))


def _ceiling(task: Task, warmup: int, cycles: int) -> Ceiling:
    return optimum_or_bound(on_average(task.scenario, range(warmup, cycles)), task.model)


def _episode_scores(
    rollout: Rollout, task: Task, request: StatisticsRequest, ceiling: Ceiling
) -> dict[str, np.ndarray]:
    """Each episode's means per cycle of what was earned and owed, and its gap and regret."""
    by_cycle, warmup, weights = rollout.by_cycle, request.warmup, request.weights
    mean = {name: np.nanmean(values[warmup:], axis=0) for name, values in by_cycle.items()}
    carried_over = mean["carried_over"]
    correction = noise = np.zeros_like(carried_over)
    if weights and weights.has_control_variate:
        variate = by_cycle["control_variate"]
        expected = expected_variate(task, weights, len(variate), _hidden_traffic(rollout))
        noise = np.nanmean((variate - expected)[warmup:], axis=0)
        correction = carried_over
    earned = mean["earned"] - noise - correction
    scores = {
        "clicks": mean["clicks"],
        "overdraft": mean["overdraft"],
        # Charges count when they are made, so paying them later adds nothing to that reward.
        "reward": mean["reward"] - noise - (correction if task.revenue == "billed" else 0),
        "gap": ceiling.value - earned,
        "regret": ceiling.value - earned + task.penalty * mean["overdraft"],
        "carried_over": carried_over,
    }
    # Where the aim is clicks, they are reported before any unhappiness.
    scores[task.model.aim] = scores.get(task.model.aim, mean["earned"]) - noise - correction
    return scores


def _variability(by_cycle: dict[str, np.ndarray], warmup: int) -> dict[str, np.ndarray]:
    """Each episode's figures for how service and overdraft vary from cycle to cycle."""
    samples = {"overdraft_growth": _growth(by_cycle["overdraft"][warmup:])}
    for name in ("over_service", "under_service"):
        samples[name] = np.nanmean(by_cycle[name][warmup:], axis=0)
    for name in ("over_service", "under_service", "clicks"):
        samples[f"{name}_sd"] = np.nanstd(by_cycle[name][warmup:], axis=0)
    return samples


def _queue_notes(
    task: Task, carried_over: Estimate, regret: Estimate, is_taken_out: bool
) -> list[str]:
    least = max(_NOTED_ERRORS * np.nan_to_num(carried_over.stderr), _NOTED_SHARE * regret.stderr)
    if is_taken_out and carried_over.mean < -least:
        cost = Estimate(-carried_over.mean, carried_over.stderr)
        return [
            f"The queues had not settled. Their change was worth {cost} a cycle, which this score "
            "adds to what was earned; a plain mean does not."
        ]
    if not carried_over.mean > least:
        return []
    cause = "grew through" if task.model.owes_service else "were carried into"
    gain = f"Queues that {cause} the measured cycles were worth {carried_over} a cycle"
    if is_taken_out:
        return [f"{gain}, which is not counted."]
    return [f"{gain}. This plain mean counts that; a score with control variates does not."]


def _hidden_traffic(rollout: Rollout) -> tuple[np.ndarray, np.ndarray] | None:
    """Where traffic moves, its state and its level, each as (cycles, episodes)."""
    parts = [each.hidden_traffic for each in rollout.statistics if each.hidden_traffic]
    if not parts:
        return None
    cycles, episodes = rollout.by_cycle["reward"].shape
    # A sub-env with a shorter episode has fewer cycles, and its measures are NaN after them.
    states, levels = (
        np.hstack([each[np.minimum(np.arange(cycles), len(each) - 1)] for each in arrays])
        for arrays in zip(*parts, strict=True)
    )
    return states[:, :episodes], levels[:, :episodes]


def _growth(overdraft: np.ndarray) -> np.ndarray:
    growth = np.zeros(overdraft.shape[1])
    for episode, path in enumerate(overdraft.T):
        path = path[np.isfinite(path)]
        if half := len(path) // 2:
            growth[episode] = path[-half:].mean() - path[:half].mean()
    return growth


def _hindsight(rollout: Rollout, task: Task, lengths: np.ndarray) -> np.ndarray:
    """Per cycle, over whole episodes. Replays repeat their traffic, and are solved once."""
    market = task.scenario.replace(short_term=())
    best = cache(lambda *totals: solve(market, task.model, *map(np.array, totals)).value)
    budgets = np.vstack([each.contracts for each in rollout.statistics])
    episodes = zip(rollout.query_counts, budgets, lengths, strict=False)
    return np.array([best(tuple(counts), tuple(own)) / cycles for counts, own, cycles in episodes])
