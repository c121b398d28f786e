"""`leaderboard`: choose the rows, have the missing ones made, and gather them."""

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

    Args:
        own_agents: by name, an agent, an `Entry`, or what makes an agent from a vector env of the
            forecast market. Or a dict of these by problem, which skips the problems that it lacks.
        agents: names for `load_agent`, or a learner's name to train it on each problem. A learner
            trains on the true simulator, or as in "td-forecast" on the forecast market. By
            default, all of ours that suit each problem, `adaptive` and `td` among them.
        scenarios: the problems, by name or env id; by default the first six with steady traffic.
            "cold-start" is scored as a track of its own, apart from the overall score.
        out: a folder in which to keep our agents' rows, so that a later call need not redo them.
        on_standing: called with each row as it is finished.
        runs: how many times each of our learners is trained, with seeds from 0.
        jobs: how many local processes share the problems; 1 is this process itself. By default
            there is one for each core, or with `own_agents`, which would have to be pickled, 1.
        cluster: the address of a Dask scheduler whose workers share them instead.

    Returns:
        A board. It has the rows as `standings`, and by (problem, agent) the reason why any were
            `left_out`. `vs_best_rule(agent, track=None)` gives the headline score, `score` the
            same against max-weight, and `summary()` a table of both. Printing the board gives the
            table of rows. `to_csv()` and `to_latex()` give the tables in those formats.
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
    """What a user's entry puts forward on each problem that it does not skip."""
    if isinstance(given, Mapping):
        return {_checked_problem(name): agent for name, agent in given.items()}
    return dict.fromkeys([*ALL_PROBLEMS, COLD_START], given)


def _run(jobs: list[ProblemJob], processes: int | None, cluster: str | None) -> JobResults:
    """In this process, where there is no use for workers, each row comes as soon as it is made."""
    if cluster or (processes != 1 and len(jobs) > 1):
        return run_in_workers(jobs, processes, cluster)
    return ((job.key, JobResult({"rows": [row]}, {})) for job in jobs for row in job.rows())
