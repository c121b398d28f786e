"""Tuning a built-in rule's settings, on traffic that is never used for scoring."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from ads_gym.agents.base import Agent, believed_task
from ads_gym.agents.loading import AgentName, baseline_named, build_agent, require_known
from ads_gym.agents.rules.max_weight import MaxWeight
from ads_gym.agents.rules.step_size import has_effect
from ads_gym.envs.arguments import UNDERDRAFT_EPSILON
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.envs.vector import vector_env
from ads_gym.errors import no_effect
from ads_gym.scoring.defaults import affordable_episodes, default_warmup, repeats_itself
from ads_gym.scoring.policy import AgentPolicy
from ads_gym.scoring.scores import mean_regret
from ads_gym.scoring.statistics import spread_seed
from ads_gym.sim.records import REWARD
from ads_gym.sim.simulator import Simulator
from ads_gym.sim.task import Task

# A setting lies on a grid around its first guess, on which four steps double it. The search takes
# strides of this many steps, from coarse to fine, and goes no further than this from the guess.
_STEPS_TO_DOUBLE = 4
_STRIDES = (8, 4, 2, 1)
_FARTHEST_STEP = 60


def tune_epsilon(
    env: EnvLike, *, episodes: int | None = None, warmup: int | None = None, seed: int = 0
) -> float:
    """Return the ε that minimises max-weight's regret.

    The search uses a geometric grid with four points for each doubling. Every trial plays the same
    episodes, which differ from those of `evaluate`, and is scored with control variates. A trial
    gets no credit for queues that grew, because in short episodes that would favour settings that
    are slow to reach a steady state.

    Args:
        env: The environment that gives the market, the penalty and the episode length.
        episodes: The number of episodes in each trial. The default depends on the market's size.
        warmup: The number of cycles to exclude from each episode. The default is a fifth of it.
        seed: The seed from which the trials' traffic is derived.

    Returns:
        The best ε found. If ε has no effect under the budget rule, a fixed value is returned with a
            warning.
    """
    task = task_of(env)
    if task.rule.why_no_epsilon:
        no_effect("tuning ε", task.rule.why_no_epsilon)
        return UNDERDRAFT_EPSILON
    return tune(MaxWeight, task, episodes=episodes, warmup=warmup, seed=seed)["epsilon"]


def tuned_agent(
    name: AgentName, env: EnvLike, *, warmup: int | None = None, seed: int = 0, **settings: Any
) -> tuple[Agent, dict[str, Any]]:
    """Build an agent as `load_agent` does, and tune the settings that are not given.

    The search is that of `tune_epsilon`, over all of a built-in rule's tunable settings. Trained
    agents are not tuned.

    Args:
        name: The agent's name or folder, as for `load_agent`.
        env: The environment to build and tune the agent for.
        warmup: The number of cycles to exclude from each trial episode, as for `tune_epsilon`.
        seed: The seed from which the trials' traffic is derived.
        **settings: Fixed settings of the agent. If they include the rule's first tunable setting,
            such as `epsilon`, nothing is tuned.

    Returns:
        The agent, and a dictionary of its given and tuned settings.
    """
    require_known([name])
    return build_tuned(name, task_of(env), settings, warmup, seed)


def build_tuned(
    name: AgentName, task: Task, settings: dict[str, Any], warmup: int | None, seed: int = 0
) -> tuple[Agent, dict[str, Any]]:
    """Return what `tuned_agent` does, for a name that is ours whatever folders there are."""
    agent, baseline = build_agent(name, task, **settings), baseline_named(name)
    epsilon = settings.get("epsilon")
    if baseline is MaxWeight and epsilon is not None and not has_effect(epsilon, task):
        return agent, {key: value for key, value in settings.items() if key != "epsilon"}
    tunable = list(baseline.tuning_start(task)) if baseline else []
    if not baseline or not tunable or tunable[0] in settings:
        return agent, settings
    settings = tune(baseline, task, settings, warmup=warmup, seed=seed)
    return baseline(task, **settings), settings


def tuning_episodes(task: Task) -> int:
    """Return how many episodes each trial plays by default."""
    return 2 if repeats_itself(task) else max(affordable_episodes(task) // 4, 2)


def tune(
    kind: type[Agent],
    task: Task,
    given: Mapping[str, Any] = {},
    *,
    episodes: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """Return the settings of least regret for a `kind` of agent, among those that are not `given`.

    It is a pattern search: move to the best neighbour on the grid until none is better, and then
    shorten the stride. Every trial meets the same traffic.
    """
    guesses = {name: guess for name, guess in kind.tuning_start(task).items() if name not in given}
    if not guesses:
        return dict(given)
    episodes = tuning_episodes(task) if episodes is None else episodes
    warmup = default_warmup(task) if warmup is None else warmup
    env, traffic_seed = vector_env(task, episodes), spread_seed(seed, "tuning")
    believed = believed_task(task)

    def settings_at(point: tuple[int, ...]) -> dict[str, Any]:
        searched = {
            name: float(f"{guess * 2 ** (step / _STEPS_TO_DOUBLE):.3g}")
            for (name, guess), step in zip(guesses.items(), point, strict=True)
        }
        return searched | dict(given)

    # In these cases a log's cycles are independent, and so can be played side by side.
    by_cycle = kind.restarts_each_cycle and repeats_itself(task) and not warmup
    simulator = Simulator(task, task.cycles) if by_cycle else None

    @cache
    def regret_at(point: tuple[int, ...]) -> float:
        agent = kind(believed, **settings_at(point))
        if simulator:  # regret is a constant minus the reward
            return -mean_reward_by_cycle(agent, simulator, traffic_seed)
        return mean_regret(AgentPolicy(agent), env, episodes, warmup, traffic_seed)

    best = (0,) * len(guesses)
    for stride in _STRIDES:
        while True:
            best_neighbour = min(_neighbours(best, stride), key=regret_at)
            if regret_at(best_neighbour) >= regret_at(best):
                break
            best = best_neighbour
    return settings_at(best)


def mean_reward_by_cycle(agent: Agent, simulator: Simulator, seed: int) -> float:
    """Return the mean reward of a cycle, with replica i playing only cycle i of the episode."""
    task, state, reward = simulator.task, None, 0.0
    observations = simulator.reset(range(seed, seed + simulator.replicas)).observations
    simulator.steps[:] = np.arange(simulator.replicas) * task.steps_per_cycle
    for _ in range(task.steps_per_cycle):
        actions, state = agent.predict(observations, state)
        outcome = simulator.step(actions, actions.shape)
        observations, reward = outcome.observations, reward + outcome.totals[REWARD].mean()
    return float(reward)


def _neighbours(point: tuple[int, ...], stride: int) -> list[tuple[int, ...]]:
    """The points of the grid that are one `stride` away in one setting."""
    return [
        (*point[:axis], point[axis] + move, *point[axis + 1 :])
        for axis in range(len(point))
        for move in (-stride, stride)
        if abs(point[axis] + move) <= _FARTHEST_STEP
    ]
