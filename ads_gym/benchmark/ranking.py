"""Making the leaderboard's rows for one problem, and keeping them on disk."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from ads_gym._stored import code_digest, read_json, write_json
from ads_gym.adapters.entry import Division
from ads_gym.adapters.loading import AgentSource
from ads_gym.adapters.preparing import PreparedEntry, prior_task
from ads_gym.adapters.stationary import adapted_steady_state
from ads_gym.agents import MaxWeight
from ads_gym.agents.loading import SHIPPED, baseline_named, build_agent
from ads_gym.agents.rules.step_size import max_weight_remark
from ads_gym.benchmark.entries import prepare_runs, seeded_global_generators
from ads_gym.benchmark.options import env_needs
from ads_gym.benchmark.problems import SEED, Problem
from ads_gym.benchmark.runners import JobResult
from ads_gym.benchmark.standings import (
    BEST_RULE,
    DIVISIONS,
    FORMAT_VERSION,
    REFERENCE,
    TRAINED_ON,
    Standing,
)
from ads_gym.envs.vector import AdVectorEnv, vector_env
from ads_gym.errors import InputError, describe
from ads_gym.evaluation.evaluating import evaluate
from ads_gym.learning.registry import LEARNERS
from ads_gym.learning.training import learn, plan_of
from ads_gym.scenario.priors import with_forecast_errors
from ads_gym.scoring.checks.checking import check_exactly, check_report
from ads_gym.scoring.checks.verdict import CONSISTENT, NOT_APPLICABLE, VACUOUS, VIOLATED
from ads_gym.scoring.statistics import over_runs
from ads_gym.scoring.tuning import tune, tuning_episodes
from ads_gym.sim.task import Task

PRIOR_TRAINING = {
    "pretrained": "trained on paper",
    "generalist": "trained on other markets",
    "recurrent": "trained on other markets",
    "fast-adaptive": "tuned on other markets",
}
_ON_THE_FORECAST = "-forecast"
LEARNER_ROWS = {name + suffix: name for name in LEARNERS for suffix in ("", _ON_THE_FORECAST)}
"""The learner behind each row that is trained here: on the true simulator, or on the forecast."""
FIGURES_BY_EPISODE = ("regret", "reward", "gap", "overdraft")
# A row of several runs gets the first of these verdicts that any of its runs has.
_WORST_VERDICT_FIRST = (VIOLATED, NOT_APPLICABLE, VACUOUS, CONSISTENT)


class LeftOut(NamedTuple):
    """An agent that does not fit a problem, and why."""

    scenario: str
    agent: str
    reason: str


@dataclass(frozen=True)
class ProblemJob:
    """Some agents' rows on one problem.

    They are made in one process, which therefore proves the problem's floor only once.
    """

    key: str
    """The problem's name."""
    problem: Problem
    our_agents: tuple[str, ...]
    """Tuned max-weight comes first, unless its row is given as `reference`."""
    own_agents: Mapping[str, Any]
    runs: int
    """How many times each of our learners is trained."""
    reference: Standing | None = None
    settings: dict[str, Any] = field(default_factory=lambda: {"code": code_digest()})

    def run(self) -> JobResult:
        """Return all of the rows at once, as a worker does."""
        return JobResult({"rows": list(self.rows())}, {})

    def rows(self) -> Iterator[Standing | LeftOut]:
        """Yield each agent's row, or why it has none."""
        reference = self.reference
        made: dict[str, Standing] = {}
        for name in (*self.our_agents, *self.own_agents):
            is_own = name in self.own_agents
            try:
                standing = self._own_row(name) if is_own else self._our_row(name, made)
            except Exception as error:
                # In our own agents, anything but a refusal is a bug.
                if name in (REFERENCE, BEST_RULE) or not (is_own or isinstance(error, InputError)):
                    raise
                yield LeftOut(self.key, name, describe(error))
            else:
                reference = reference or standing
                yield replace(standing, versus_max_weight=standing.regret - reference.regret)

    def look_up(self, folder: Path) -> "tuple[JobResult, ProblemJob | None]":
        """Return the rows that `folder` holds, and the job of making the others."""
        rows = {name: row for name in self.our_agents if (row := self._stored_row(folder, name))}
        missing = tuple(name for name in self.our_agents if name not in rows)
        rest = replace(self, our_agents=missing, reference=rows.get(REFERENCE))
        is_done = not (missing or self.own_agents)
        return JobResult({"rows": list(rows.values())}, {}), None if is_done else rest

    def store(self, folder: Path, result: JobResult) -> JobResult:
        """Write the rows that depend on nothing but this package's code."""
        for row in result.figures["rows"]:
            if isinstance(row, Standing) and self._is_storable(row.agent):
                stored = {"format_version": FORMAT_VERSION, **self.settings, "row": row.to_stored()}
                write_json(folder / f"{self.key}.{row.agent}.json", stored)
        return result

    def _stored_row(self, folder: Path, agent: str) -> Standing | None:
        """Return None if the row is missing, damaged or from other code."""
        if self._is_storable(agent):
            with suppress(InputError, KeyError, TypeError):
                stored = read_json(folder / f"{self.key}.{agent}.json", FORMAT_VERSION)
                row = Standing.from_stored(stored["row"])
                runs = self.runs if agent in LEARNER_ROWS else 1
                if stored["code"] == code_digest() and row.runs == runs:
                    return row
        return None

    def _is_storable(self, agent: str) -> bool:
        is_ours = bool(baseline_named(agent)) or agent in (*SHIPPED, *LEARNER_ROWS, BEST_RULE)
        return is_ours and agent in self.our_agents

    def _own_row(self, name: str) -> Standing:
        given = self.own_agents[name]
        env = env_for(self.problem, given.candidate if isinstance(given, AgentSource) else given)
        return self._standing(name, env, prepare_runs(given, env))

    def _our_row(self, name: str, made: dict[str, Standing]) -> Standing:
        """`made` holds the results so far, since two rows may stand for the very same agents."""
        if name in LEARNER_ROWS:
            return self._learners_row(name, made)
        if name == BEST_RULE and self.problem.best_rule:
            agent, settings = self.problem.best_rule
        else:
            agent, settings = name, tuned_settings(name, self.problem)
        env, baseline = env_for(self.problem, agent), baseline_named(agent)
        if (key := f"{agent} {settings}") not in made:
            entry = PreparedEntry(agent=build_agent(agent, env, **settings))
            made[key] = self._standing(name, env, [entry])

        division: Division
        if settings:
            division, told = "simulator", ["tuned here", TRAINED_ON["simulator"]]
        elif baseline or agent in SHIPPED:
            division = "forecast" if made[key].knows_rates else "none"
            told = [PRIOR_TRAINING.get(agent, "nothing" if baseline else "trained")]
        else:  # a run's folder
            division, told = "simulator", ["trained"]
        if baseline is MaxWeight and (remark := max_weight_remark(env.task)):
            told.append(remark)
        if env.task.observe_traffic:
            told.append("past queries")
        shown = {"rule": agent, **settings} if name == BEST_RULE else dict(settings)
        return replace(
            made[key], agent=name, settings=shown, told="; ".join(told), division=division
        )

    def _learners_row(self, name: str, made: dict[str, Standing]) -> Standing:
        learner, env = LEARNER_ROWS[name], env_for(self.problem, LEARNER_ROWS[name])
        division: Division = "simulator" if name == learner else "forecast"
        task = training_task(env.task, division)
        if (key := f"{learner} {task.scenario.fingerprint}") not in made:
            runs, seconds = [], 0.0
            for seed in range(self.runs):
                with TemporaryDirectory(prefix="ads-gym-") as folder:
                    _, _, training = learn(plan_of(task, learner, seed=seed), Path(folder))
                    # The learner knew the rates, even where the agent that it kept is max-weight.
                    runs.append(PreparedEntry(agent=build_agent(folder, env), knows_rates=True))
                seconds += training.seconds / self.runs
            settings = {"steps": training.steps, "seconds": seconds}
            made[key] = replace(self._standing(name, env, runs), settings=settings)
        told = f"trained here: {made[key].settings['steps']:,} steps; {TRAINED_ON[division]}"
        if division == "forecast" and task.scenario.drift:
            told += "; with random errors in its traffic"
        return replace(made[key], agent=name, told=told, division=division)

    def _standing(self, name: str, env: AdVectorEnv, runs: list[PreparedEntry]) -> Standing:
        """Score every run on the benchmark's traffic, and check it against the limits."""
        reports, checks = [], []
        for index, entry in enumerate(runs):
            with seeded_global_generators(index, "acting"):
                report = evaluate(
                    entry, env, warmup=self.problem.warmup, seed=SEED, control_variates=True
                )
            if report.shortest_episode < env.task.cycles:
                raise InputError(
                    "the entry's wrappers end episodes early, which changes the problem"
                )
            reports.append(report)
            solve = partial(adapted_steady_state, entry, env.task)
            checks.append(
                (report.verified and check_exactly(solve, env.task)) or check_report(report)
            )
        by_episode = {
            figure: [list(getattr(report, figure).samples) for report in reports]
            for figure in FIGURES_BY_EPISODE
        }
        regret = over_runs(by_episode["regret"])
        worst = min(checks, key=lambda check: _WORST_VERDICT_FIRST.index(check.verdict))
        return Standing(
            scenario=self.key,
            agent=name,
            knows_rates=runs[0].stated("knows_rates"),
            settings={},
            regret=regret,
            versus_max_weight=regret,  # `rows` subtracts max-weight's
            floor=worst.floor,
            verdict=worst.verdict,
            floor_name=worst.floor_name,
            told=str(runs[0].stated("told")),
            calling=reports[0].calling,
            by_episode=by_episode,
            verified=all(report.verified for report in reports),
            division=max((run.division or "simulator" for run in runs), key=DIVISIONS.index),
        )


def env_for(problem: Problem, agent: Any, episodes: int | None = None) -> AdVectorEnv:
    """Return an env with a replica for each episode. An agent may only ask to observe traffic."""
    observes_traffic = "observe_traffic" in env_needs(agent, {})
    return vector_env(
        problem.task(), episodes or problem.episodes, observe_traffic=observes_traffic
    )


def training_task(task: Task, division: Division) -> Task:
    """Return the task on which the built-in learners train in a division.

    With non-stationary traffic, the forecast division trains with random errors in its forecast,
    because it may know that the forecast is wrong but not how.
    """
    if division == "forecast" and task.scenario.drift:
        return replace(task, scenario=with_forecast_errors(task.scenario))
    return prior_task(task, division)


@lru_cache(maxsize=256)  # problems are frozen, and tuning is most of a small leaderboard's time
def tuned_settings(name: str, problem: Problem) -> Mapping[str, Any]:
    """Return a baseline's settings, tuned on the true simulator. Other agents have none."""
    if not (baseline := baseline_named(name)):
        return {}
    task = env_for(problem, name).task
    build_agent(name, task)  # so that one that does not fit is refused in its own words
    cycles, warmup = problem.tuning or (task.cycles, problem.warmup)
    trials = replace(task, cycles=cycles)
    return tune(baseline, trials, episodes=tuning_episodes(task), warmup=warmup)
