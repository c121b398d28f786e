"""Making the leaderboard's rows for one problem, and keeping them on disk."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from ads_gym._stored import code_digest, read_json, write_json
from ads_gym.adapters.loading import AgentSource
from ads_gym.adapters.preparing import PreparedEntry
from ads_gym.adapters.stationary import adapted_steady_state
from ads_gym.agents import MaxWeight
from ads_gym.agents.loading import SHIPPED, baseline_named, build_agent
from ads_gym.agents.rules.step_size import max_weight_remark
from ads_gym.benchmark.entries import prepare_runs, seeded_global_generators
from ads_gym.benchmark.options import env_needs
from ads_gym.benchmark.problems import SEED, Problem
from ads_gym.benchmark.runners import JobResult
from ads_gym.benchmark.standings import FORMAT_VERSION, REFERENCE, Standing
from ads_gym.envs.vector import AdVectorEnv, vector_env
from ads_gym.errors import InputError, describe
from ads_gym.evaluation.evaluating import evaluate
from ads_gym.learning.registry import LEARNERS
from ads_gym.learning.training import learn, plan_of
from ads_gym.scoring.checks.checking import check_exactly, check_report
from ads_gym.scoring.checks.verdict import CONSISTENT, NOT_APPLICABLE, VACUOUS, VIOLATED
from ads_gym.scoring.statistics import on_episodes_of, over_runs
from ads_gym.scoring.tuning import tune, tuning_episodes

_SHIPPED_TOLD = {"pretrained": "trained on paper", "generalist": "trained on other markets"}
_TRUE_SIMULATOR = "on the true simulator"
_FIGURES_BY_EPISODE = ("regret", "reward", "gap", "overdraft")
# A row of several runs gets the first of these verdicts that any of its runs has.
_WORST_VERDICT_FIRST = (VIOLATED, NOT_APPLICABLE, VACUOUS, CONSISTENT)
_Prepared = tuple[AdVectorEnv, list[PreparedEntry], dict[str, Any]]
"""The env that an agent plays in, an entry for each of its runs, and its settings."""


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
        for name in (*self.our_agents, *self.own_agents):
            is_own = name in self.own_agents
            try:
                prepared = self._prepare_own(name) if is_own else self._prepare_ours(name)
                standing = self._standing(name, *prepared, reference)
            except Exception as error:
                # In our own agents, anything but a refusal is a bug.
                if name == REFERENCE or not (is_own or isinstance(error, InputError)):
                    raise
                yield LeftOut(self.key, name, describe(error))
            else:
                reference = reference or standing
                yield standing

    def look_up(self, folder: Path) -> "tuple[JobResult, ProblemJob | None]":
        """Return the rows that `folder` holds, and the job of making the others."""
        rows = {name: row for name in self.our_agents if (row := self._stored_row(folder, name))}
        missing = tuple(name for name in self.our_agents if name not in rows)
        rest = replace(self, our_agents=missing, reference=rows.get(REFERENCE))
        return JobResult(
            {"rows": [*rows.values()]}, {}
        ), rest if missing or self.own_agents else None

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
                row, runs = (
                    Standing.from_stored(stored["row"]),
                    self.runs if agent in LEARNERS else 1,
                )
                if stored["code"] == code_digest() and row.runs == runs:
                    return row
        return None

    def _is_storable(self, agent: str) -> bool:
        is_ours = bool(baseline_named(agent)) or agent in (*SHIPPED, *LEARNERS)
        return is_ours and agent in self.our_agents

    def _prepare_own(self, name: str) -> _Prepared:
        given = self.own_agents[name]
        env = _env_for(self.problem, given.candidate if isinstance(given, AgentSource) else given)
        return env, prepare_runs(given, env), {}

    def _prepare_ours(self, name: str) -> _Prepared:
        if name in LEARNERS:
            return self._prepare_trained(name)
        env, baseline = _env_for(self.problem, name), baseline_named(name)
        settings = dict(_tuned_settings(name, self.problem)) if baseline else {}
        if settings:
            told = ["tuned here", _TRUE_SIMULATOR]
        else:
            told = ["nothing" if baseline else _SHIPPED_TOLD.get(name, "trained")]
        if baseline is MaxWeight and (remark := max_weight_remark(env.task)):
            told.append(remark)
        if env.task.observe_traffic:
            told.append("past queries")
        return (
            env,
            [PreparedEntry(agent=build_agent(name, env, **settings), told="; ".join(told))],
            settings,
        )

    def _prepare_trained(self, learner: str) -> _Prepared:
        env, agents, seconds = _env_for(self.problem, learner), [], 0.0
        for seed in range(self.runs):
            with TemporaryDirectory(prefix="ads-gym-") as folder:
                _, _, training = learn(plan_of(env, learner, seed=seed), Path(folder))
                agents.append(build_agent(folder, env))
            seconds += training.seconds / self.runs
        told = f"trained here: {training.steps:,} steps, {seconds:.0f} s; {_TRUE_SIMULATOR}"
        # The learner knew the rates, even where the agent that it kept is max-weight.
        runs = [PreparedEntry(agent=agent, knows_rates=True, told=told) for agent in agents]
        return env, runs, {"steps": training.steps, "seconds": seconds}

    def _standing(
        self,
        name: str,
        env: AdVectorEnv,
        runs: list[PreparedEntry],
        settings: dict[str, Any],
        reference: Standing | None,
    ) -> Standing:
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
            for figure in _FIGURES_BY_EPISODE
        }
        regret = over_runs(by_episode["regret"])
        max_weights = reference.regret if reference else regret
        worst = min(checks, key=lambda check: _WORST_VERDICT_FIRST.index(check.verdict))
        return Standing(
            scenario=self.key,
            agent=name,
            knows_rates=runs[0].stated("knows_rates"),
            settings=settings,
            regret=regret,
            versus_max_weight=regret - on_episodes_of(regret, max_weights),
            floor=worst.floor,
            verdict=worst.verdict,
            floor_name=worst.floor_name,
            told=str(runs[0].stated("told")),
            calling=reports[0].calling,
            by_episode=by_episode,
            verified=all(report.verified for report in reports),
        )


def _env_for(problem: Problem, agent: Any) -> AdVectorEnv:
    """A replica for each episode. Observing the traffic is all that an agent may ask to change."""
    observes_traffic = "observe_traffic" in env_needs(agent, {})
    fewer = problem.fewer_episodes.get(agent) if isinstance(agent, str) else None
    episodes = fewer or problem.ranked_episodes or problem.episodes
    return vector_env(problem.task(), episodes, observe_traffic=observes_traffic)


@lru_cache(maxsize=256)  # problems are frozen, and tuning is most of a small leaderboard's time
def _tuned_settings(name: str, problem: Problem) -> dict[str, Any]:
    task, baseline = _env_for(problem, name).task, baseline_named(name)
    assert baseline
    build_agent(name, task)  # so that one that does not fit is refused in its own words
    cycles, warmup = problem.tuning or (task.cycles, problem.warmup)
    trials = replace(task, cycles=cycles)
    return tune(baseline, trials, episodes=tuning_episodes(task), warmup=warmup)
