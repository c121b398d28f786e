"""`evaluate`: run an agent in an env and report its means with their errors."""

from collections.abc import Callable
from inspect import signature
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from ads_gym._checks import whole_number
from ads_gym.agents.base import Agent, RandomisedAgent
from ads_gym.envs.adapter import task_of
from ads_gym.errors import InputError, TooLargeError
from ads_gym.evaluation.report import Report
from ads_gym.evaluation.statistics import Estimate, spread_seed
from ads_gym.evaluation.tally import MEASURES, Tally
from ads_gym.sim.task import Task
from ads_gym.theory.optimum import hindsight_optimum, optimum_of

_DEFAULT_EPISODES = 10


class Episodes(NamedTuple):
    cycles: dict[str, np.ndarray]
    """Each measure, as (cycles, episodes)."""
    query_counts: list[np.ndarray]
    contracts: list[np.ndarray]


def evaluate(
    agent: Any,
    env: gym.Env | VectorEnv,
    *,
    episodes: int | None = None,
    warmup: int = 0,
    seed: int = 0,
    deterministic: bool = True,
    hindsight: bool = False,
    on_progress: Callable[[float], None] | None = None,
) -> Report:
    """Step exactly `env`, wrappers included, with anything that has SB3's `predict`.

    Args:
        episodes: by default one for each replica of a vector env, or else 10.
        warmup: cycles at the start of each episode that are left out of the means.
        seed: fixes the traffic. Episode j is the same in a single env and a vector env.
        hindsight: also solve for the most revenue that each episode's own traffic allowed.
        on_progress: called now and then with the share of the work that is done.
    """
    task = task_of(env)
    if hindsight and task.impressions:
        raise InputError("hindsight needs budgets, so it needs AdAllocation-v0")
    played = play(agent, env, episodes, warmup, seed, deterministic, hindsight, on_progress)
    measured = {name: values[warmup:] for name, values in played.cycles.items()}
    mean = {name: np.nanmean(values, axis=0) for name, values in measured.items()}

    def deviation(name: str) -> Estimate:
        return Estimate.of(np.nanstd(measured[name], axis=0))

    optimum = best = None
    notes: tuple[str, ...] = ()
    try:
        optimum = optimum_of(task.scenario, task.impressions).value
        best = _hindsight(task, played) if hindsight else None
    except TooLargeError as error:
        notes = (f"No gap or regret: {error}.",)
    whole_episode = np.nanmean(played.cycles["earned"], axis=0)
    return Report(
        revenue=None if task.impressions else Estimate.of(mean["earned"]),
        clicks=Estimate.of(mean["clicks"]),
        overdraft=Estimate.of(mean["overdraft"]),
        reward=Estimate.of(mean["reward"]),
        gap=None if optimum is None else Estimate.of(optimum - mean["earned"]),
        regret=None if optimum is None else Estimate.of(optimum - mean["reward"]),
        over_service=Estimate.of(mean["over_service"]),
        over_service_sd=deviation("over_service"),
        under_service=Estimate.of(mean["under_service"]),
        under_service_sd=deviation("under_service"),
        clicks_sd=deviation("clicks"),
        overdraft_growth=Estimate.of(_growth(measured["overdraft"])),
        hindsight=None if best is None else Estimate.of(best),
        ratio=None
        if best is None
        else Estimate.of(whole_episode / np.where(best > 0, best, np.nan)),
        optimum=optimum,
        episodes=len(whole_episode),
        cycles=len(played.cycles["reward"]),
        warmup=warmup,
        seed=seed,
        notes=notes,
        overdraft_path=np.nanmean(played.cycles["overdraft"], axis=1),
        task=task,
    )


def play(
    agent: Any,
    env: gym.Env | VectorEnv,
    episodes: int | None,
    warmup: int,
    seed: int,
    deterministic: bool = True,
    count_queries: bool = False,
    on_progress: Callable[[float], None] | None = None,
) -> Episodes:
    """The raw record behind `evaluate`."""
    task, driver = task_of(env), _Driver(env)
    require_fit(agent, task)
    if count_queries and getattr(env.unwrapped, "autoreset_mode", None) == AutoresetMode.SAME_STEP:
        raise InputError(
            "hindsight needs next-step autoreset: this env clears an episode's query counts "
            "in the step that ends it"
        )
    if episodes is None:
        episodes = driver.batch if driver.batch > 1 else _DEFAULT_EPISODES
    episodes = whole_number("episodes", episodes)
    if whole_number("warmup", warmup, 0) >= task.cycles:
        raise InputError(f"warmup must be below the env's {task.cycles} cycles, got {warmup}")
    first_seed = spread_seed(seed, "traffic")
    if isinstance(agent, RandomisedAgent):
        agent.reseed(spread_seed(seed, "agent"))
    masked = task.assigns and "action_masks" in signature(agent.predict).parameters

    rounds, counts, contracts = [], [], []
    starts = range(0, episodes, driver.batch)
    for done, first in enumerate(starts):
        tally, running = Tally(task, driver.batch), np.arange(driver.batch) < episodes - first
        wanted = int(running.sum())
        queries = np.zeros((driver.batch, task.scenario.num_keywords * count_queries))
        observation, state = driver.reset(first_seed + first), None
        fresh, step = np.ones(driver.batch, bool), 0
        while running.any():
            masks = {"action_masks": driver.call("action_masks")} if masked else {}
            action, state = agent.predict(
                observation, state=state, episode_start=fresh, deterministic=deterministic, **masks
            )
            observation, rewards, ended, info = driver.step(action)
            tally.add(rewards, info, running)
            if count_queries and (ended & running).any():
                queries[ended & running] = driver.call("query_counts")[ended & running]
            running, fresh, step = running & ~ended, ended, step + 1
            if on_progress and step % 16 == 0:
                on_progress((done + min(step / task.episode_steps, 1)) / len(starts))
        rounds.append(np.reshape(tally.cycles, (-1, len(MEASURES), driver.batch))[..., :wanted])
        counts += list(queries[:wanted])
        contracts += list(tally.contracts[:wanted])
    return Episodes(_side_by_side(rounds, warmup), counts, contracts)


def require_fit(agent: Any, task: Task) -> None:
    """Refuse one of our agents that would misread this env's observations."""
    if not callable(getattr(agent, "predict", None)):
        raise InputError(f"agent must have a predict method, got {agent!r}; see agents.load_agent")
    if isinstance(agent, Agent):
        own = agent.task
        if (own.impressions, own.action_mode, own.scale, own.blocks) != (
            task.impressions,
            task.action_mode,
            task.scale,
            task.blocks,
        ):
            raise InputError(
                f"this {type(agent).__name__} was built for an env with other observations or "
                "actions; build it from the env that it is to run in"
            )


class _Driver:
    """One way to step a single env and a vector env."""

    def __init__(self, env: Any) -> None:
        if not isinstance(env, gym.Env | VectorEnv):
            raise InputError(f"env must come from gym.make or gym.make_vec, got {env!r}")
        self._env: Any = env
        self._single = isinstance(env, gym.Env)
        self.batch: int = env.num_envs if isinstance(env, VectorEnv) else 1

    def reset(self, seed: int) -> np.ndarray:
        return self._env.reset(seed=seed)[0]

    def step(self, action: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._env.step(action)
        ended = np.atleast_1d(terminated | truncated)
        if "final_info" in info:  # same-step autoreset has put the next episode's info on top
            last = info["final_info"]
            info = {
                key: np.where(ended, last[key].T, value.T).T
                for key, value in info.items()
                if isinstance(last.get(key), np.ndarray)
            }
        return observation, reward, ended, info

    def call(self, method: str) -> np.ndarray:
        """An env method's result, with one row for each replica."""
        base = self._env.unwrapped
        if self._single:
            return self._env.get_wrapper_attr(method)()[None]
        return getattr(base, method)() if hasattr(base, method) else np.stack(base.call(method))


def _side_by_side(rounds: list[np.ndarray], warmup: int) -> dict[str, np.ndarray]:
    longest = max(map(len, rounds))
    padded = [
        np.pad(each, ((0, longest - len(each)), (0, 0), (0, 0)), constant_values=np.nan)
        for each in rounds
    ]
    cycles = dict(zip(MEASURES, np.concatenate(padded, axis=2).swapaxes(0, 1), strict=True))
    shortest = np.isfinite(cycles["overdraft"]).sum(axis=0).min()
    if shortest <= warmup:
        raise InputError(f"an episode ended after {shortest} cycles, within warmup={warmup}")
    return cycles


def _growth(overdraft: np.ndarray) -> np.ndarray:
    growth = np.zeros(overdraft.shape[1])
    for episode, path in enumerate(overdraft.T):
        path = path[np.isfinite(path)]
        if half := len(path) // 2:
            growth[episode] = path[-half:].mean() - path[:half].mean()
    return growth


def _hindsight(task: Task, played: Episodes) -> np.ndarray:
    """Per cycle, over whole episodes. Replays repeat their traffic, and are solved once."""
    solved: dict[bytes, float] = {}
    values = []
    for counts, budgets in zip(played.query_counts, played.contracts, strict=True):
        key = counts.tobytes() + budgets.tobytes()
        if key not in solved:
            solved[key] = hindsight_optimum(task.scenario, counts, budgets).value
        values.append(solved[key])
    return np.array(values) / np.isfinite(played.cycles["earned"]).sum(axis=0)
