"""The rollout loop. Its figures come from the env's own statistics, and not from any wrapper."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from ads_gym._checks import whole_number
from ads_gym.agents.base import Agent
from ads_gym.envs.episode_statistics import MEASURES, EpisodeStatistics, StatisticsRequest
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.errors import InputError
from ads_gym.scoring.arrays import same_actions, to_numpy
from ads_gym.scoring.driver import EnvDriver
from ads_gym.scoring.policy import Policy, require_fit
from ads_gym.scoring.statistics import spread_seed

_DEFAULT_EPISODES = 10
_STEPS_BETWEEN_PROGRESS = 16
_STANDARD_WRAPPERS = {*gym.wrappers.__all__, *gym.wrappers.vector.__all__}


@dataclass(frozen=True)
class Rollout:
    """The record of some episodes."""

    by_cycle: dict[str, np.ndarray]
    """Each of the env's `MEASURES`, as (cycles, episodes); NaN after an episode's end."""
    statistics: list[EpisodeStatistics]
    """What each env, or each sub-env, recorded in each batch of episodes."""
    query_counts: list[np.ndarray]
    """How often each keyword came up in each episode, if they were counted."""
    notes: list[str]


def play_episodes(
    policy: Policy,
    env: EnvLike,
    episodes: int | None,
    seed: int,
    request: StatisticsRequest,
    on_progress: Callable[[float], None] | None = None,
    count_queries: bool = False,
) -> Rollout:
    """Play `episodes` in batches, with one episode in each replica of `env` at a time."""
    task, driver = task_of(env), EnvDriver(env)
    require_fit(policy.agent, task)
    if count_queries and driver.resets_in_last_step:
        raise InputError(
            "hindsight needs next-step autoreset: this env clears an episode's query counts "
            "in the step that ends it"
        )
    if episodes is None:
        episodes = driver.num_envs if driver.num_envs > 1 else _DEFAULT_EPISODES
    episodes = whole_number("episodes", episodes)
    batches, guard = -(-episodes // driver.num_envs), WrapperGuard(driver, policy.agent)
    statistics: list[EpisodeStatistics] = []
    query_counts: dict[int, np.ndarray] = {}

    def play_batch(traffic_seed: int, batches_done: int) -> int:
        """Return the number of decisions that the policy made."""
        running, starts = np.ones((2, driver.num_envs), bool)
        observations, actions, step = driver.reset(traffic_seed), None, 0
        policy.reset(observations, seed)
        while running.any():
            guard.check_step(observations, actions, running)
            masks = driver.masks() if policy.takes_masks else None
            actions = policy.act(observations, masks, starts, running)
            observations, done = driver.step(actions.copy(), running)
            step += 1
            # The env knows when its episodes are over, even if a wrapper hides their end.
            is_over = step % task.episode_steps == 0 and not driver.is_recording()
            ended = running & (done | is_over)
            if count_queries and ended.any():
                numbers = batches_done * driver.num_envs + np.flatnonzero(ended)
                query_counts.update(zip(numbers, driver.rows("query_counts")[ended], strict=True))
            running, starts = running & ~ended, done
            if on_progress and step % _STEPS_BETWEEN_PROGRESS == 0:
                on_progress((batches_done + min(step / task.episode_steps, 1)) / batches)
        return step

    with driver.frozen_normalisers():
        for batch in range(batches):
            played = batch * driver.num_envs
            traffic_seed = spread_seed(seed, "traffic") + played
            driver.call("begin_statistics", request, episodes - played)
            try:
                decisions = play_batch(traffic_seed, batch)
            except BaseException:
                with suppress(Exception):  # a worker that has died would hide the cause
                    driver.call("end_statistics")
                raise
            recorded = driver.call("end_statistics")
            guard.check_batch(recorded, traffic_seed, decisions)
            policy.finish()
            statistics += recorded
    counts = [query_counts[episode] for episode in sorted(query_counts)]
    by_cycle = _by_cycle(statistics, episodes, request.warmup)
    if np.isnan(by_cycle["reward"]).any():
        guard.notes["Episodes differ in length, and each counts the same."] = None
    return Rollout(by_cycle, statistics, counts, list(guard.notes))


def _by_cycle(
    statistics: list[EpisodeStatistics], episodes: int, warmup: int
) -> dict[str, np.ndarray]:
    longest = max(1, *(len(each.cycles) for each in statistics))
    table = np.dstack([each.table(longest) for each in statistics])[..., :episodes]
    lengths = np.isfinite(table[:, 0]).sum(axis=0)
    if (shortest := lengths.min()) <= warmup:
        raise InputError(f"an episode ended after {shortest} cycles, within warmup={warmup}")
    return dict(zip(MEASURES, table[: lengths.max()].swapaxes(0, 1), strict=True))


class WrapperGuard:
    """Notices wrappers that change the problem, and refuses them or writes a note."""

    def __init__(self, driver: EnvDriver, agent: Any) -> None:
        self._driver, self._agent = driver, agent
        self._wrapper = f"wrapper among {', '.join(driver.wrappers)}"
        # An `Agent` reads the env's own observations and gives the env's own actions.
        self._needs_raw_env = isinstance(agent, Agent) and bool(driver.wrappers)
        self.notes: dict[str, None] = {}
        """An ordered set."""

    def check_step(
        self, observations: Any, actions: np.ndarray | None, running: np.ndarray
    ) -> None:
        """Compare what an `Agent` sees, and what it last did, with what the simulator had."""
        if not self._needs_raw_env:
            return
        _, applied, observed = zip(*self._driver.call("last_recorded_step"), strict=True)
        raw, shown = np.vstack(observed), to_numpy(observations)
        if shown.shape != raw.shape or not np.array_equal(shown[running], raw[running]):
            self._found("changes the observations", refuse=True)
        if self._driver.action_space.shape != (self._agent.task.action_size,):
            self._found("changes the actions", refuse=True)
        is_comparable = actions is not None and running.all()
        if is_comparable and not same_actions(np.reshape(applied, (len(raw), -1)), actions):
            self._found("changes the agent's actions")

    def check_batch(self, statistics: list[EpisodeStatistics], seed: int, decisions: int) -> None:
        """Look for what the wrappers did to a batch of episodes that was reset with `seed`."""
        seeds = [each for recorded in statistics for each in recorded.seeds]
        if seeds != list(range(seed, seed + self._driver.num_envs)):
            raise InputError(
                f"a {self._wrapper} changes the seed or resets again, so the episodes would not "
                "be those that other agents meet; take it off"
            )
        if max(recorded.steps for recorded in statistics) != decisions:
            self._found("hides steps from the agent")
        if any(recorded.began_with_queues for recorded in statistics):
            self.notes["A wrapper sets the first queues."] = None

    def _found(self, change: str, refuse: bool = False) -> None:
        """A wrapper that the user wrote is taken to be a deliberate change to the problem."""
        is_standard = _STANDARD_WRAPPERS.issuperset(self._driver.wrappers)
        if refuse or (self._needs_raw_env and is_standard):
            raise InputError(
                f"a {self._wrapper} {change}, and {type(self._agent).__name__} is made for "
                "the env as it is; evaluate it without that wrapper, or pass "
                "`lambda obs: agent.predict(obs)` to score the two together"
            )
        self.notes[f"A {self._wrapper} {change}; the score is of both together."] = None
