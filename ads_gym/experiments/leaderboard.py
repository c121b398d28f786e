"""`leaderboard`: choose the rows, have the missing ones made, and gather them."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ads_gym._checks import one_of, whole_number
from ads_gym.agents.loading import require_known
from ads_gym.errors import InputError, no_effect
from ads_gym.experiments.benchmark import ALL_PROBLEMS, PROBLEMS, problem_name
from ads_gym.experiments.board import Leaderboard
from ads_gym.experiments.entries import packed
from ads_gym.experiments.ranking import LeftOut, ProblemJob, keep_row, kept_row
from ads_gym.experiments.runners import require_one_place, run_locally, run_on_cluster
from ads_gym.experiments.standings import REFERENCE, Standing
from ads_gym.learning.registry import LEARNERS


class AllThatSuit(tuple[str, ...]):
    """Stands for every agent of ours that suits a problem. It lists the best known of them."""


STANDARD_AGENTS = AllThatSuit(
    ("place-holder", "learning-aided", "generalist", "pretrained", "exact-best")
)


def leaderboard(
    own_agents: Mapping[str, Any] | None = None,
    *,
    agents: Sequence[str] = STANDARD_AGENTS,
    scenarios: Sequence[str] = tuple(PROBLEMS),
    out: str | os.PathLike[str] | None = None,
    on_standing: Callable[[Standing], None] | None = None,
    runs: int = 1,
    jobs: int | None = None,
    cluster: str | None = None,
) -> Leaderboard:
    """Score agents on the benchmark, beside tuned max-weight.

    Args:
        own_agents: by name, an agent, an `Entry`, or what makes an agent from a vector env of the
            believed market. Or a dict of these by problem, which skips the problems that it lacks.
        agents: names for `load_agent`, or a learner's name to train it on each problem. By
            default, all of ours that suit each problem, `adaptive` and `td` among them.
        scenarios: the problems, by name or env id; by default the first six with steady traffic.
        out: a folder in which to keep our agents' rows, so that a later call need not redo them.
        on_standing: called with each row as it is finished.
        runs: how many times each of our learners is trained, with seeds from 0.
        jobs: how many local processes share the problems; 1 is this process itself. By default
            there is one for each core, or with `own_agents`, which would have to be pickled, 1.
        cluster: the address of a Dask scheduler whose workers share them instead.

    Returns:
        A board. It has the rows as `standings`, and by (problem, agent) the reason why any were
            `left_out`. `score(agent, track=None)` gives one summary score, and `summary()` a table
            of them all. Printing the board gives the table of rows.
    """
    own_agents = {name: _by_problem(given) for name, given in (own_agents or {}).items()}
    is_standard = isinstance(agents, AllThatSuit)
    require_known(() if is_standard else agents, LEARNERS)
    require_one_place(jobs, cluster)
    if whole_number("runs", runs) > 1 and not (is_standard or set(agents) & set(LEARNERS)):
        no_effect("runs", f"only {', '.join(LEARNERS)} are trained; see Entry for your own runs")
    problems = list(dict.fromkeys(map(_checked_problem, scenarios)))
    for name in own_agents.keys() & {REFERENCE, *agents}:
        raise InputError(f"own_agents may not reuse the name {name!r}")
    ours = {}
    for name in problems:
        wanted = dict.fromkeys(
            [REFERENCE, *(ALL_PROBLEMS[name].entrants if is_standard else agents)]
        )
        ours[name] = [agent for agent in wanted if agent not in own_agents]
    folder = None if out is None else Path(out).expanduser()

    results: dict[tuple[str, str], Standing | LeftOut] = {}

    def record(row: Standing | LeftOut) -> None:
        results[row.scenario, row.agent] = row
        if on_standing and isinstance(row, Standing):
            on_standing(row)

    pending = []
    for name in problems:
        kept = {agent: kept_row(folder, name, agent, runs) for agent in ours[name] if folder}
        for standing in filter(None, kept.values()):
            record(standing)
        missing = tuple(agent for agent in ours[name] if not kept.get(agent))
        entered = {agent: given[name] for agent, given in own_agents.items() if name in given}
        if missing or entered:
            reference = kept.get(REFERENCE)
            pending.append(ProblemJob(name, ALL_PROBLEMS[name], missing, entered, reference, runs))

    if own_agents and not (jobs or cluster):
        jobs = 1
    for row in _rows_of(pending, jobs, cluster):
        if folder and isinstance(row, Standing) and row.agent not in own_agents:
            keep_row(folder, row)
        record(row)

    places = [(name, agent) for name in problems for agent in (*ours[name], *own_agents)]
    rows = [results[place] for place in places if place in results]
    left_out = {(row.scenario, row.agent): row.reason for row in rows if isinstance(row, LeftOut)}
    return Leaderboard([row for row in rows if isinstance(row, Standing)], left_out)


def _checked_problem(name_or_id: Any) -> str:
    return problem_name(name_or_id) or one_of("scenario", name_or_id, ALL_PROBLEMS)


def _by_problem(given: Any) -> dict[str, Any]:
    """What a user's entry puts forward on each problem that it does not skip."""
    if isinstance(given, Mapping):
        return {_checked_problem(name): agent for name, agent in given.items()}
    return dict.fromkeys(ALL_PROBLEMS, given)


def _rows_of(
    pending: list[ProblemJob], jobs: int | None, cluster: str | None
) -> Iterator[Standing | LeftOut]:
    """Yield the jobs' rows as they come. A job that fails in a worker stops no other."""
    if not pending or (not cluster and (jobs == 1 or len(pending) == 1)):
        for job in pending:
            yield from job.rows()
        return
    portable = [
        replace(job, own_agents={name: packed(given) for name, given in job.own_agents.items()})
        for job in pending
    ]
    failures = []
    for name, outcome in (
        run_on_cluster(portable, cluster) if cluster else run_locally(portable, jobs)
    ):
        if outcome.error:
            failures.append(f"{name}: {outcome.error}")
        else:
            yield from outcome.figures["rows"]
    if failures:
        raise InputError(f"a worker failed on {'; '.join(failures)}; jobs=1 uses no workers")
