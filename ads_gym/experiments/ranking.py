"""Making the leaderboard's rows for one problem, and keeping them on disk."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from ads_gym._stored import code_digest, read_json, write_json
from ads_gym.agents import MaxWeight
from ads_gym.agents.loading import SHIPPED, baseline_named, build_agent
from ads_gym.agents.rules.step_size import max_weight_remark
from ads_gym.envs.vector import AdVectorEnv, vector_env
from ads_gym.errors import InputError, describe
from ads_gym.evaluation.checks.checking import check_exactly, check_report
from ads_gym.evaluation.checks.verdict import CONSISTENT, NOT_APPLICABLE, VACUOUS, VIOLATED
from ads_gym.evaluation.outside.entrant import Entrant, as_entrant
from ads_gym.evaluation.outside.loading import Loaded
from ads_gym.evaluation.rollout import evaluate
from ads_gym.evaluation.statistics import on_episodes_of, over_runs
from ads_gym.evaluation.tuning import tune, tuning_episodes
from ads_gym.experiments.benchmark import SEED, Problem
from ads_gym.experiments.entries import entrants_of, seeded_global_generators, unpacked
from ads_gym.experiments.options import env_needs
from ads_gym.experiments.runners import Outcome
from ads_gym.experiments.standings import FORMAT_VERSION, REFERENCE, Standing
from ads_gym.learning.registry import LEARNERS
from ads_gym.learning.training import learn, plan_of

_SHIPPED_TOLD = {"pretrained": "trained on paper", "generalist": "trained on other markets"}
_TRUE_SIMULATOR = "on the true simulator"
_FIGURES_BY_EPISODE = ("regret", "reward", "gap", "overdraft")
# A row of several runs gets the first of these verdicts that any of its runs has.
_WORST_VERDICT_FIRST = (VIOLATED, NOT_APPLICABLE, VACUOUS, CONSISTENT)


class LeftOut(NamedTuple):
    """An agent that does not fit a problem, and why."""

    scenario: str
    agent: str
    reason: str


class _Contender(NamedTuple):
    """An agent that is ready to be scored: an entrant for each run, and what the row says of it."""

    env: AdVectorEnv
    runs: list[Entrant]
    knows_rates: bool | None
    told: str
    settings: dict[str, Any]


@dataclass(frozen=True)
class ProblemJob:
    """The rows that one problem still lacks.

    They are made in one process, which therefore proves the problem's floor only once.
    """

    key: str
    """The problem's name."""
    problem: Problem
    our_agents: tuple[str, ...]
    """Tuned max-weight comes first, unless its row is given as `reference`."""
    own_agents: Mapping[str, Any]
    reference: Standing | None
    runs: int
    """How many times each of our learners is trained."""
    settings: dict[str, Any] = field(default_factory=lambda: {"code": code_digest()})

    def run(self) -> Outcome:
        """Return all of the rows at once, as a worker does."""
        return Outcome({"rows": list(self.rows())}, {})

    def rows(self) -> Iterator[Standing | LeftOut]:
        """Yield each agent's row, or why it has none."""
        reference = self.reference
        for name in (*self.our_agents, *self.own_agents):
            is_own = name in self.own_agents
            try:
                contender = self._own_contender(name) if is_own else self._our_contender(name)
                standing = self._standing(name, contender, reference)
            except Exception as error:
                # In our own agents, anything but a refusal is a bug.
                if name == REFERENCE or not (is_own or isinstance(error, InputError)):
                    raise
                yield LeftOut(self.key, name, describe(error))
            else:
                reference = reference or standing
                yield standing

    def _own_contender(self, name: str) -> _Contender:
        given = unpacked(self.own_agents[name])
        env = _env_for(self.problem, given.candidate if isinstance(given, Loaded) else given)
        runs = entrants_of(given, env)
        return _Contender(env, runs, runs[0].stated("knows_rates"), str(runs[0].stated("told")), {})

    def _our_contender(self, name: str) -> _Contender:
        if name in LEARNERS:
            return self._trained_contender(name)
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
        entrant = as_entrant(build_agent(name, env, **settings), env)
        return _Contender(env, [entrant], entrant.stated("knows_rates"), "; ".join(told), settings)

    def _trained_contender(self, learner: str) -> _Contender:
        env, runs, seconds = _env_for(self.problem, learner), [], 0.0
        for seed in range(self.runs):
            with TemporaryDirectory(prefix="ads-gym-") as folder:
                _, _, training = learn(plan_of(env, learner, seed=seed), Path(folder))
                runs.append(as_entrant(build_agent(folder, env), env))
            seconds += training.seconds / self.runs
        told = f"trained here: {training.steps:,} steps, {seconds:.0f} s; {_TRUE_SIMULATOR}"
        # The learner knew the rates, even where the agent that it kept is max-weight.
        return _Contender(env, runs, True, told, {"steps": training.steps, "seconds": seconds})

    def _standing(self, name: str, contender: _Contender, reference: Standing | None) -> Standing:
        """Score every run on the benchmark's traffic, and check it against the limits."""
        env, reports, checks = contender.env, [], []
        for index, entrant in enumerate(contender.runs):
            with seeded_global_generators(index, "acting"):
                report = evaluate(
                    entrant, env, warmup=self.problem.warmup, seed=SEED, control_variates=True
                )
            if report.shortest_episode < env.task.cycles:
                raise InputError(
                    "the entry's wrappers end episodes early, which changes the problem"
                )
            reports.append(report)
            checks.append(check_exactly(entrant, env) or check_report(report))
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
            knows_rates=contender.knows_rates,
            settings=contender.settings,
            regret=regret,
            versus_max_weight=regret - on_episodes_of(regret, max_weights),
            floor=worst.floor,
            verdict=worst.verdict,
            floor_name=worst.floor_name,
            told=contender.told,
            calling=reports[0].calling,
            by_episode=by_episode,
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


def kept_row(folder: Path, scenario: str, agent: str, runs: int) -> Standing | None:
    """Return a row from `folder`; None if it is missing, damaged or from other code."""
    if not _depends_only_on_the_code(agent):
        return None
    with suppress(InputError, KeyError, TypeError):
        saved = read_json(folder / f"{scenario}.{agent}.json", FORMAT_VERSION)
        row = Standing.from_stored(saved["row"])
        if saved["code"] == code_digest() and row.runs == (runs if agent in LEARNERS else 1):
            return row
    return None


def keep_row(folder: Path, row: Standing) -> None:
    """Save one of our agents' rows in `folder`, unless it is of a run whose files may change."""
    if _depends_only_on_the_code(row.agent):
        saved = {"format_version": FORMAT_VERSION, "code": code_digest(), "row": row.to_stored()}
        write_json(folder / f"{row.scenario}.{row.agent}.json", saved)


def _depends_only_on_the_code(agent: str) -> bool:
    return bool(baseline_named(agent)) or agent in (*SHIPPED, *LEARNERS)
