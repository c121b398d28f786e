"""`evaluate`: run an agent in an env and report its means with their errors."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ads_gym._checks import whole_number
from ads_gym.agents.base import AgentLike
from ads_gym.envs.adapter import EnvLike
from ads_gym.errors import InputError, no_effect
from ads_gym.evaluation.clients import ClientResults
from ads_gym.evaluation.control_variates import expected_luck, is_unearned, valuation_at
from ads_gym.evaluation.playing import Rollout
from ads_gym.evaluation.report import Report
from ads_gym.evaluation.statistics import Estimate
from ads_gym.scenario.derived import on_average
from ads_gym.sim.task import Task
from ads_gym.theory.offline.ceiling import Ceiling, optimum_or_bound
from ads_gym.theory.offline.optimum import solve

Books = dict[str, np.ndarray]
"""Each of the env's measures, as (cycles, episodes); NaN after an episode's end."""
# A smaller gain from the queues, as a share of the regret's standard error, is not worth a note.
_WORTH_A_NOTE = 0.5


def evaluate(
    agent: AgentLike,
    env: EnvLike,
    *,
    episodes: int | None = None,
    warmup: int = 0,
    seed: int = 0,
    deterministic: bool = True,
    hindsight: bool = False,
    control_variates: bool = False,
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
        hindsight: also solve for the most that each episode's own traffic allowed.
        control_variates: score as the leaderboard does, and not by the ledger's plain mean. The
            luck of the traffic is taken out, which leaves the same means with far less noise, and
            so is any gain from queues that were carried into or out of the measured cycles.
        on_progress: called now and then with the share of the work that is done.
    """
    rollout = Rollout(agent, env, deterministic)
    task = rollout.task
    if hindsight and task.model.owes_service:
        raise InputError("hindsight needs budgets, so it needs AdAllocation-v0 or AdValue-v0")
    rollout.count_queries, rollout.on_progress, rollout.by_client = hindsight, on_progress, True
    books = _play(rollout, episodes, warmup, seed, control_variates)
    (length, episodes), lengths = books["reward"].shape, np.isfinite(books["reward"]).sum(axis=0)
    ceiling = _ceiling(task, warmup, length)
    samples = _scores(rollout, books, warmup, ceiling) | _spreads(books, warmup)

    if not ceiling.exact:
        rollout.notes.append(
            f"Gap and regret are from an upper bound, so may be a little high: {ceiling.obstacle}."
        )
        if hindsight:
            no_effect("hindsight", "the market is too large to solve")
    elif hindsight:
        best = samples["hindsight"] = _hindsight(rollout, lengths)
        samples["ratio"] = np.nanmean(books["earned"], 0) / np.where(best > 0, best, np.nan)
    figures: dict[str, Any] = dict.fromkeys(("revenue", "value", "hindsight", "ratio"))
    figures |= {name: Estimate.of(values) for name, values in samples.items()}
    rollout.notes += _queue_notes(
        task, figures["carried_over"], figures["regret"], control_variates
    )
    paths = {}
    if traffic := _hidden_traffic(rollout, length, episodes):
        paths = {"reward": books["reward"], "overdraft": books["overdraft"]}
        paths["traffic_state"] = traffic[0]
    # Sub-envs keep a tally each, and those past the last episode do not count.
    clients = [tally.clients for tally in rollout.tallies if tally.clients][:episodes]
    return Report(
        **figures,
        optimum=ceiling.value,
        optimum_label=ceiling.label,
        episodes=episodes,
        cycles=length,
        warmup=warmup,
        seed=seed,
        notes=tuple(rollout.notes),
        overdraft_path=np.nanmean(books["overdraft"], axis=1),
        task=task,
        by_client=ClientResults.of(clients),
        paths=paths,
        calling=rollout.caller.description(),
        shortest_episode=int(lengths.min()),
        control_variates=control_variates,
    )


def mean_regret(agent: AgentLike, env: EnvLike, episodes: int, warmup: int, seed: int) -> float:
    """The mean regret of `evaluate` with control variates, without the cost of a whole report."""
    rollout = Rollout(agent, env)
    books = _play(rollout, episodes, warmup, seed, measures_luck=True)
    ceiling = _ceiling(rollout.task, warmup, len(books["reward"]))
    return float(_scores(rollout, books, warmup, ceiling)["regret"].mean())


def _play(
    rollout: Rollout, episodes: int | None, warmup: int, seed: int, measures_luck: bool
) -> Books:
    task = rollout.task
    if whole_number("warmup", warmup, 0) >= task.cycles:
        raise InputError(f"warmup must be below the env's {task.cycles} cycles, got {warmup}")
    rollout.valuation = valuation_at(
        task, _ceiling(task, warmup, task.cycles).prices, measures_luck
    )
    return rollout.play(episodes, warmup, seed)


def _ceiling(task: Task, warmup: int, cycles: int) -> Ceiling:
    return optimum_or_bound(on_average(task.scenario, range(warmup, cycles)), task.model)


def _scores(rollout: Rollout, books: Books, warmup: int, ceiling: Ceiling) -> dict[str, np.ndarray]:
    """Each episode's means per cycle of what was earned and owed, and its gap and regret."""
    task, valuation = rollout.task, rollout.valuation
    mean = {name: np.nanmean(values[warmup:], axis=0) for name, values in books.items()}
    carried_over = mean["from_queues"]
    unearned = luck = np.zeros_like(carried_over)
    if valuation and valuation.keywords is not None:
        traffic = _hidden_traffic(rollout, *books["luck"].shape)
        surprises = books["luck"] - expected_luck(task, valuation, len(books["luck"]), traffic)
        luck = np.nanmean(surprises[warmup:], axis=0)
        if is_unearned(Estimate.of(carried_over)):
            unearned = carried_over
    earned = mean["earned"] - luck - unearned
    scores = {
        "clicks": mean["clicks"],
        "overdraft": mean["overdraft"],
        # Charges count when they are made, so paying them later adds nothing to that reward.
        "reward": mean["reward"] - luck - (unearned if task.revenue == "billed" else 0),
        "gap": ceiling.value - earned,
        "regret": ceiling.value - earned + task.penalty * mean["overdraft"],
        "carried_over": carried_over,
    }
    # Where the aim is clicks, they are reported before any unhappiness.
    scores[task.model.aim] = scores.get(task.model.aim, mean["earned"]) - luck - unearned
    return scores


def _spreads(books: Books, warmup: int) -> dict[str, np.ndarray]:
    """Each episode's figures for how service and overdraft vary from cycle to cycle."""
    samples = {"overdraft_growth": _growth(books["overdraft"][warmup:])}
    for name in ("over_service", "under_service"):
        samples[name] = np.nanmean(books[name][warmup:], axis=0)
    for name in ("over_service", "under_service", "clicks"):
        samples[f"{name}_sd"] = np.nanstd(books[name][warmup:], axis=0)
    return samples


def _queue_notes(
    task: Task, carried_over: Estimate, regret: Estimate, is_taken_out: bool
) -> list[str]:
    if not is_unearned(carried_over) or not carried_over.mean > _WORTH_A_NOTE * regret.stderr:
        return []
    cause = "grew through" if task.model.owes_service else "were carried into"
    gain = f"Queues that {cause} the measured cycles were worth {carried_over} a cycle"
    if is_taken_out:
        return [f"{gain}, which is not counted."]
    return [f"{gain}. This plain mean counts that; a score with control variates does not."]


def _hidden_traffic(
    rollout: Rollout, cycles: int, episodes: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Where traffic moves, its state and its level, each as (cycles, episodes)."""
    parts = [tally.hidden_traffic for tally in rollout.tallies if tally.hidden_traffic]
    if not parts:
        return None
    # A sub-env with a shorter episode has fewer cycles, and its books are NaN after them.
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


def _hindsight(rollout: Rollout, lengths: np.ndarray) -> np.ndarray:
    """Per cycle, over whole episodes. Replays repeat their traffic, and are solved once."""
    market = rollout.task.scenario.replace(short_term=())
    best = cache(lambda *totals: solve(market, rollout.task.model, *map(np.array, totals)).value)
    budgets = np.vstack([tally.contracts for tally in rollout.tallies])
    episodes = zip(rollout.query_counts, budgets, lengths, strict=False)
    return np.array([best(tuple(counts), tuple(own)) / cycles for counts, own, cycles in episodes])
