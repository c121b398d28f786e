"""The cold-start problem: one agent plays the first 100 cycles of each of 32 held-out markets.

Each market is scored by `evaluate`, with control variates and the queue correction, and with no
warm-up. Markets differ in scale, so each one's figures are taken as a percentage of its optimum.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ads_gym._checks import brief, whole_number
from ads_gym.adapters.entry import Division
from ads_gym.adapters.preparing import PreparedEntry, prepare_or_make, prior_task
from ads_gym.agents.base import AgentLike
from ads_gym.agents.loading import (
    AgentName,
    baseline_named,
    build_agent,
    client_policy,
    require_known,
)
from ads_gym.benchmark.entries import prepare_runs, seeded_global_generators
from ads_gym.benchmark.options import env_needs
from ads_gym.benchmark.problems import SEED, Problem
from ads_gym.benchmark.ranking import FIGURES_BY_EPISODE, LEARNER_ROWS, PRIOR_TRAINING, ProblemJob
from ads_gym.benchmark.standings import BEST_RULE, DIVISIONS, TRAINED_ON, Standing
from ads_gym.envs.client_rows import DEFAULT_MAX_CLIENTS
from ads_gym.envs.cold_start import CYCLES, OVERDRAFT_PENALTY, MarketSource
from ads_gym.envs.cold_start_scoring import OneMarketVectorEnv
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError
from ads_gym.evaluation.evaluating import evaluate
from ads_gym.learning.training import learn, plan_of
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scenario.unseen import cold_start_markets
from ads_gym.scoring.checks.verdict import NOT_APPLICABLE
from ads_gym.scoring.report import Report
from ads_gym.scoring.statistics import Estimate, over_runs, spread_seed
from ads_gym.scoring.tuning import tune
from ads_gym.sim.task import Task

EPISODES = 32
"""In each market."""
_TUNING_EPISODES = 8
_LEARNER_STEPS = 100_000  # in each market; a learner's default would take many minutes for 32
_held_out_markets = cache(cold_start_markets)
COLD_START_PROBLEM = Problem(
    market=lambda: _held_out_markets()[0],
    episodes=EPISODES,
    entrants=("adaptive", "recurrent", "generalist"),
    warmup=0,
    settings={"cycles": CYCLES, "overdraft_penalty": OVERDRAFT_PENALTY},
    best_rule=("fast-adaptive", {}),
)
"""Its `market` is only the first of them."""
Player = Callable[[Task, int], tuple[PreparedEntry, Any]]
"""Takes a market's task and a number of episodes, and returns an agent and its env for them."""


@dataclass(frozen=True)
class ColdStartReport:
    """One agent's results in the first cycles of several markets.

    Attributes:
        by_market: The `Report` for each market, in that market's units of money.
    """

    by_market: tuple[Report, ...]

    @property
    def regret(self) -> Estimate:
        """The regret as a percentage of each market's optimum, averaged over the markets.

        Its error covers the traffic, but not the choice of markets. Subtract two such estimates to
        get a paired difference.
        """
        return Estimate.of(self.percentages("regret").mean(axis=0))

    def percentages(self, figure: str) -> np.ndarray:
        """Return a figure as percentages of each market's optimum, of shape `(markets, episodes)`.

        Args:
            figure: The name of one of a `Report`'s figures, such as "gap".
        """
        samples = np.array([getattr(report, figure).samples for report in self.by_market])
        return 100 * samples / np.array([[report.optimum] for report in self.by_market])

    def __str__(self) -> str:
        first = self.by_market[0]
        return (
            f"regret {self.regret}% of the optimum, over the first {first.cycles} cycles of "
            f"{len(self.by_market)} markets, with {first.episodes} episodes in each "
            "(± is a standard error over the traffic)"
        )


def evaluate_cold_start(
    agent: AgentLike | AgentName,
    markets: Sequence[ScenarioLike] | None = None,
    *,
    episodes: int = EPISODES,
    seed: int = SEED,
    max_clients: int = DEFAULT_MAX_CLIENTS,
    cycles: int = CYCLES,
    overdraft_penalty: float = OVERDRAFT_PENALTY,
) -> ColdStartReport:
    """Score an agent for `ads_gym/cold-start-v0` on each of several markets.

    Each market is scored from its first cycle, with control variates and the queue correction,
    against the offline optimum for its true traffic. The agent keeps no state between markets.

    Args:
        agent: Any agent that `evaluate` accepts, or a name for `load_agent`. A named agent that is
            specific to one market, such as "adaptive", is built for each market, and tuned on it if
            it has tunable settings.
        markets: A list of markets. The default is the benchmark's 32 held-out markets, which are
            the four kinds of `generate_training_scenario` with 3, 4, 6, 9, 13, 19, 28 and 40
            clients. They come from a separate random stream, so that function never returns one.
        episodes: The number of episodes in each market.
        seed: The seed of the traffic. The default is the benchmark's.
        max_clients: The number of rows in the agent's observations.
        cycles: The number of cycles in an episode.
        overdraft_penalty: The cost of one unit of overdraft for one cycle.

    Returns:
        A `ColdStartReport`. Its `regret` is the mean percentage of the markets' optima, and
            `by_market` has each market's own `Report`.
    """
    if callable(markets):
        raise InputError(f"markets must be a list for scoring, got {brief(markets)}")
    listed = _held_out_markets() if markets is None else markets
    tasks = [
        task for task, _ in MarketSource(listed, max_clients, cycles, overdraft_penalty).listed
    ]
    episodes = whole_number("episodes", episodes)
    if isinstance(agent, str | os.PathLike):
        require_known([agent])
        player = _our_player(agent, tasks[0].penalty, max_clients)
    else:
        entry = prepare_or_make(agent, _scoring_env(tasks[0], episodes, max_clients))
        player = partial(_on_rows, entry, max_clients)
    return _play(player, tasks, episodes, seed)


class ColdStartJob(ProblemJob):
    """Some agents' rows on the cold-start problem.

    A built-in learner trains on each market separately, unlike a user's entry. `generalist` is
    given each market's forecast, and is shown for reference because no floor applies. It is not a
    bound, and its forecast is wrong on the `shifted` markets.
    """

    def _own_row(self, name: str) -> Standing:
        env = _scoring_env(self._tasks()[0], self.problem.episodes, DEFAULT_MAX_CLIENTS)
        runs = prepare_runs(self.own_agents[name], env)
        row = self._row(name, [partial(_on_rows, run, DEFAULT_MAX_CLIENTS) for run in runs])
        # An entry is never shown these markets, so its default division is "none".
        divisions: list[Division] = [run.division or "none" for run in runs]
        return replace(
            row,
            knows_rates=runs[0].stated("knows_rates"),
            told=str(runs[0].stated("told")),
            division=max(divisions, key=DIVISIONS.index),
        )

    def _our_row(self, name: str, made: dict[str, Standing]) -> Standing:
        division: Division
        if name in LEARNER_ROWS:
            learner = LEARNER_ROWS[name]
            division = "simulator" if name == learner else "forecast"
            players = [partial(_trained, learner, division, seed) for seed in range(self.runs)]
            told = f"trained on each market: {_LEARNER_STEPS:,} steps; {TRAINED_ON[division]}"
            return replace(self._row(name, players), knows_rates=True, told=told, division=division)

        assert self.problem.best_rule
        agent, task = self.problem.best_rule[0] if name == BEST_RULE else name, self._tasks()[0]
        if agent not in made:
            made[agent] = self._row(agent, [_our_player(agent, task.penalty, DEFAULT_MAX_CLIENTS)])
        baseline = baseline_named(agent)
        knows_rates = (baseline or build_agent(agent, task)).knows_rates
        if baseline and baseline.tuning_start(task):
            division, told = "simulator", f"tuned on each market; {TRAINED_ON['simulator']}"
        else:
            division = "forecast" if knows_rates else "none"
            told = PRIOR_TRAINING.get(agent, "nothing" if baseline else "trained")
        return replace(
            made[agent],
            agent=name,
            settings={"rule": agent} if name == BEST_RULE else {},
            knows_rates=knows_rates,
            told=told,
            division=division,
        )

    def _tasks(self) -> list[Task]:
        source = MarketSource(_held_out_markets(), DEFAULT_MAX_CLIENTS, **self.problem.settings)
        return [task for task, _ in source.listed]

    def _row(self, name: str, runs: Sequence[Player]) -> Standing:
        reports = []
        for index, player in enumerate(runs):
            with seeded_global_generators(index, "acting"):
                reports.append(_play(player, self._tasks(), self.problem.episodes, SEED))
        by_episode = {
            figure: [report.percentages(figure).mean(axis=0).tolist() for report in reports]
            for figure in FIGURES_BY_EPISODE
        }
        regret = over_runs(by_episode["regret"])
        return Standing(
            scenario=self.key,
            agent=name,
            knows_rates=None,
            settings={},
            regret=regret,
            versus_max_weight=regret,  # `rows` subtracts max-weight's
            # The floors are proved for the long run, and not for 100 cycles from empty queues.
            floor=None,
            verdict=NOT_APPLICABLE,
            calling=reports[0].by_market[0].calling,
            by_episode=by_episode,
            verified=all(each.verified for report in reports for each in report.by_market),
        )


def _play(player: Player, tasks: list[Task], episodes: int, seed: int) -> ColdStartReport:
    reports = []
    for index, task in enumerate(tasks):
        entry, env = player(task, episodes)
        traffic_seed = spread_seed(seed, f"market {index}")
        report = evaluate(entry, env, seed=traffic_seed, control_variates=True)
        if report.shortest_episode < task.cycles:
            raise InputError("the entry's wrappers end episodes early, which changes the problem")
        if not report.optimum:
            raise InputError(
                f"market {task.scenario.name!r} can earn nothing, so regret cannot be given as a "
                "share of its optimum; leave it out"
            )
        reports.append(report)
    return ColdStartReport(tuple(reports))


def _scoring_env(task: Task, episodes: int, max_clients: int) -> OneMarketVectorEnv:
    return OneMarketVectorEnv(
        episodes,
        max_clients,
        scenario=task.scenario,
        cycles=task.cycles,
        overdraft_penalty=task.penalty,
    )


def _on_rows(
    entry: PreparedEntry, max_clients: int, task: Task, episodes: int
) -> tuple[PreparedEntry, Any]:
    """Return an agent and its cold-start env. The agent keeps no state between markets."""
    return entry.isolated(), _scoring_env(task, episodes, max_clients)


def _our_player(name: AgentName, penalty: float, max_clients: int) -> Player:
    if policy := client_policy(name, penalty):
        return partial(_on_rows, PreparedEntry(agent=policy), max_clients)
    return partial(_built_for_market, name)


def _built_for_market(name: AgentName, task: Task, episodes: int) -> tuple[PreparedEntry, Any]:
    """One of our agents for `AdAllocation-v0`, which meets the same traffic there."""
    env = vector_env(task, episodes, observe_traffic="observe_traffic" in env_needs(name, {}))
    agent, baseline = build_agent(name, env), baseline_named(name)
    if baseline and (settings := tune(baseline, env.task, episodes=_TUNING_EPISODES, warmup=0)):
        agent = build_agent(name, env, **settings)
    return PreparedEntry(agent=agent), env


def _trained(
    learner: str, division: Division, seed: int, task: Task, episodes: int
) -> tuple[PreparedEntry, Any]:
    env, plan = (
        vector_env(task, episodes),
        plan_of(prior_task(task, division), learner, _LEARNER_STEPS, seed),
    )
    with TemporaryDirectory(prefix="ads-gym-") as folder:
        learn(plan, Path(folder))
        return PreparedEntry(agent=build_agent(folder, env)), env
