"""`evaluate`: run an agent in an env and report its means with their errors."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ads_gym.agents.base import AgentLike
from ads_gym.envs.adapter import EnvLike, task_of
from ads_gym.errors import InputError, no_effect
from ads_gym.evaluation.clients import ClientResults
from ads_gym.evaluation.playing import Rollout
from ads_gym.evaluation.report import Report
from ads_gym.evaluation.statistics import Estimate
from ads_gym.scenario.derived import on_average
from ads_gym.theory.offline.ceiling import optimum_or_bound
from ads_gym.theory.offline.optimum import hindsight_optimum


def evaluate(
    agent: AgentLike,
    env: EnvLike,
    *,
    episodes: int | None = None,
    warmup: int = 0,
    seed: int = 0,
    deterministic: bool = True,
    hindsight: bool = False,
    on_progress: Callable[[float], None] | None = None,
) -> Report:
    """Step exactly `env`, wrappers included, and take every figure from the env's own ledger.

    Returns a `Report`. The agent scores as it would in a plain loop, one episode at a time with a
    fresh agent for each, or is refused with word of what to declare in an `Entry`. Normalisers are
    frozen meanwhile, and an SB3 model's own `VecNormalize` is applied.

    Args:
        agent: a function, a torch module, anything with `predict`, or an `Entry`.
        env: a Gymnasium env, a vector env or an SB3 `VecEnv`.
        episodes: by default one for each replica of a vector env, or else 10.
        warmup: cycles at the start of each episode that are left out of the means.
        seed: fixes the traffic. Episode j is the same in a single env and a vector env.
        deterministic: passed to an agent that takes it.
        hindsight: also solve for the most revenue that each episode's own traffic allowed.
        on_progress: called now and then with the share of the work that is done.
    """
    rollout, task = Rollout(agent, env, deterministic), task_of(env)
    if hindsight and task.impressions:
        raise InputError("hindsight needs budgets, so it needs AdAllocation-v0")
    rollout.count_queries, rollout.on_progress, rollout.by_client = hindsight, on_progress, True
    cycles = rollout.play(episodes, warmup, seed)
    length, episodes = cycles["reward"].shape
    lengths = np.isfinite(cycles["reward"]).sum(axis=0)
    measured = {name: values[warmup:] for name, values in cycles.items()}
    mean = {name: np.nanmean(values, axis=0) for name, values in measured.items()}

    # Under impressions the aim is "clicks", which are reported before any unhappiness.
    samples = {task.model.aim: mean["earned"]} | {k: v for k, v in mean.items() if k != "earned"}
    for name in ("over_service", "under_service", "clicks"):
        samples[f"{name}_sd"] = np.nanstd(measured[name], axis=0)
    samples["overdraft_growth"] = _growth(measured["overdraft"])
    ceiling = optimum_or_bound(on_average(task.scenario, range(warmup, length)), task.model)
    samples |= {"gap": ceiling.value - mean["earned"], "regret": ceiling.value - mean["reward"]}
    if not ceiling.exact:
        rollout.notes.append(
            f"Gap and regret are from an upper bound, so may be a little high: {ceiling.obstacle}."
        )
        if hindsight:
            no_effect("hindsight", "the market is too large to solve")
    elif hindsight:
        best = samples["hindsight"] = _hindsight(rollout, lengths)
        samples["ratio"] = np.nanmean(cycles["earned"], 0) / np.where(best > 0, best, np.nan)
    figures: dict[str, Any] = dict.fromkeys(("revenue", "hindsight", "ratio"))
    paths = {}
    if states := [t.traffic_states for t in rollout.tallies if t.traffic_states is not None]:
        paths = {name: cycles[name] for name in ("reward", "overdraft")}
        paths["traffic_state"] = np.hstack([each[:length] for each in states])[:, :episodes]
    # Sub-envs keep a tally each, and those past the last episode do not count.
    clients = [tally.clients for tally in rollout.tallies if tally.clients][:episodes]
    return Report(
        **figures | {name: Estimate.of(values) for name, values in samples.items()},
        optimum=ceiling.value,
        optimum_label=ceiling.label,
        episodes=episodes,
        cycles=length,
        warmup=warmup,
        seed=seed,
        notes=tuple(rollout.notes),
        overdraft_path=np.nanmean(cycles["overdraft"], axis=1),
        task=task,
        by_client=ClientResults.of(clients),
        paths=paths,
        shortest_episode=int(lengths.min()),
        calling=rollout.caller.description(),
    )


def _growth(overdraft: np.ndarray) -> np.ndarray:
    growth = np.zeros(overdraft.shape[1])
    for episode, path in enumerate(overdraft.T):
        path = path[np.isfinite(path)]
        if half := len(path) // 2:
            growth[episode] = path[-half:].mean() - path[:half].mean()
    return growth


def _hindsight(rollout: Rollout, lengths: np.ndarray) -> np.ndarray:
    """Per cycle, over whole episodes. Replays repeat their traffic, and are solved once."""
    solve = cache(lambda *totals: hindsight_optimum(rollout.task.scenario, *totals).value)
    budgets = np.vstack([tally.contracts for tally in rollout.tallies])
    episodes = zip(rollout.query_counts, budgets, lengths, strict=False)
    return np.array([solve(tuple(counts), tuple(own)) / cycles for counts, own, cycles in episodes])
