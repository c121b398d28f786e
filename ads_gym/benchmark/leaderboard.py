"""`leaderboard`, which selects the benchmark's rows, and computes those that are missing."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ads_gym._checks import one_of, whole_number
from ads_gym._registration import COLD_START, env_id_of
from ads_gym.agents.loading import require_known
from ads_gym.benchmark.board import Leaderboard
from ads_gym.benchmark.cold_start import COLD_START_PROBLEM, ColdStartJob
from ads_gym.benchmark.problems import ALL_PROBLEMS, PROBLEMS, problem_name
from ads_gym.benchmark.ranking import LEARNER_ROWS, LeftOut, ProblemJob
from ads_gym.benchmark.runners import (
    JobResult,
    JobResults,
    require_one_place,
    run_in_workers,
    run_stored_jobs,
)
from ads_gym.benchmark.standings import BEST_RULE, REFERENCE, Standing
from ads_gym.errors import InputError, no_effect
from ads_gym.learning.registry import LEARNERS


def leaderboard(
    own_agents: Mapping[str, Any] | None = None,
    *,
    agents: Sequence[str] | None = None,
    scenarios: Sequence[str] = tuple(PROBLEMS),
    out: str | os.PathLike[str] | None = None,
    on_standing: Callable[[Standing], None] | None = None,
    runs: int = 1,
    jobs: int | None = None,
    cluster: str | None = None,
) -> Leaderboard:
    """Score agents on the benchmark, beside tuned max-weight and each problem's best rule.

    Every agent plays the same episodes, and is scored with control variates. An agent that does not
    fit a problem, or that raises an error, is listed with the reason and gets no score there.

    Args:
        own_agents: Your entries, by name. Each is an agent, an `Entry`, or a class or function that
            builds an agent from a vector environment of the forecast market. It can also be a
            dictionary of these by problem, which skips the problems that it omits.
        agents: Names for `load_agent`, or names of learners to train on each problem. A learner
            trains on the true simulator, or on the forecast market if its name has the suffix
            "-forecast". The default is the built-in agents that suit each problem, including `td`.
        scenarios: The problems, by name or environment id. The default is the steady track without
            `duo`. "cold-start" is a separate track, which is not part of the overall score.
        out: A folder that stores the built-in agents' rows, so that a later call can reuse them.
        on_standing: A function that is called with each row when it is finished.
        runs: The number of training runs for each built-in learner, with seeds from 0.
        jobs: The number of local processes that share the problems, where 1 means this process. The
            default is one for each core, or 1 if there are `own_agents`. Other processes must be
            able to unpickle your agents.
        cluster: The address of a Dask scheduler to use instead of local processes, as for `sweep`.

    Returns:
        A `Leaderboard`. Its `vs_best_rule(agent, track=None)` gives the headline score, `score`
            gives the same relative to max-weight, and `summary()` gives a table of both. The rows
            are in `standings`, and `left_out` has the reason for each missing row. Print the board
            for a table of the rows, or export it with `to_csv()`, `to_latex()` or `to_dict()`.
    """
    own_agents = {name: _by_problem(given) for name, given in (own_agents or {}).items()}
    require_known(agents or (), LEARNER_ROWS)
    require_one_place(jobs, cluster)
    if whole_number("runs", runs) > 1 and not (agents is None or set(agents) & set(LEARNER_ROWS)):
        no_effect("runs", f"only {', '.join(LEARNERS)} are trained; see Entry for your own runs")
    problems = list(dict.fromkeys(map(_checked_problem, scenarios)))
    for name in own_agents.keys() & {REFERENCE, BEST_RULE, *(agents or ())}:
        raise InputError(f"own_agents may not reuse the name {name!r}")
    problem_jobs, places = [], []
    for name in problems:
        is_cold_start = name == COLD_START
        problem = COLD_START_PROBLEM if is_cold_start else ALL_PROBLEMS[name]
        references = [REFERENCE, BEST_RULE] if problem.best_rule else [REFERENCE]
        wanted = [*references, *(problem.entrants if agents is None else agents)]
        ours = tuple(agent for agent in dict.fromkeys(wanted) if agent not in own_agents)
        entered = {agent: given[name] for agent, given in own_agents.items() if name in given}
        job = ColdStartJob if is_cold_start else ProblemJob
        problem_jobs.append(job(name, problem, ours, entered, runs))
        places += [(name, agent) for agent in (*ours, *own_agents)]

    run = partial(_run, processes=1 if own_agents and not jobs else jobs, cluster=cluster)
    folder = None if out is None else Path(out).expanduser()
    results: dict[tuple[str, str], Standing | LeftOut] = {}
    failures = []
    for name, result in run_stored_jobs(problem_jobs, folder, run):
        if result.error:
            failures.append(f"{name}: {result.error}")
        for row in result.figures.get("rows", ()):
            results[row.scenario, row.agent] = row
            if on_standing and isinstance(row, Standing) and row.agent != BEST_RULE:
                on_standing(row)
    if failures:
        raise InputError(f"a worker failed on {'; '.join(failures)}; jobs=1 uses no workers")

    rows = [results[place] for place in places if place in results]
    left_out = {(row.scenario, row.agent): row.reason for row in rows if isinstance(row, LeftOut)}
    standings = [row for row in rows if isinstance(row, Standing)]
    best_rules = [row for row in standings if row.agent == BEST_RULE]
    standings = [row for row in standings if row.agent != BEST_RULE]
    return Leaderboard(standings, left_out, best_rules=best_rules)


def _checked_problem(name_or_id: Any) -> str:
    if isinstance(name_or_id, str) and name_or_id == env_id_of(COLD_START):
        return COLD_START
    return problem_name(name_or_id) or one_of("scenario", name_or_id, [*ALL_PROBLEMS, COLD_START])


def _by_problem(given: Any) -> dict[str, Any]:
    """Return a user's entry for each problem that it does not skip."""
    if isinstance(given, Mapping):
        return {_checked_problem(name): agent for name, agent in given.items()}
    return dict.fromkeys([*ALL_PROBLEMS, COLD_START], given)


def _run(jobs: list[ProblemJob], processes: int | None, cluster: str | None) -> JobResults:
    """Run the jobs. Without workers, each row is yielded as soon as it is computed."""
    if cluster or (processes != 1 and len(jobs) > 1):
        return run_in_workers(jobs, processes, cluster)
    return ((job.key, JobResult({"rows": [row]}, {})) for job in jobs for row in job.rows())
