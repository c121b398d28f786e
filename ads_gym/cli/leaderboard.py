"""`ads-gym leaderboard`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ads_gym._atomic import write_text
from ads_gym._checks import one_of
from ads_gym._registration import COLD_START
from ads_gym.benchmark.problems import TRACKS
from ads_gym.cli import flags
from ads_gym.cli.output import print_json, say
from ads_gym.cli.setup import say_how_called, split_agents
from ads_gym.errors import InputError


def run(
    track: Annotated[
        list[str] | None,
        Option(
            help=f"{', '.join(TRACKS)}. Default: all of those, or steady with --agent. "
            f"Or {COLD_START}. Repeatable."
        ),
    ] = None,
    scenario: Annotated[
        list[str] | None, Option(help="One problem, by its name or its env id. Repeatable.")
    ] = None,
    agent: Annotated[
        list[str] | None,
        Option(help="As for evaluate, or a learner such as td or td-forecast. Repeatable."),
    ] = None,
    normaliser: flags.NormaliserFlag = None,
    sample: flags.SampleFlag = False,
    saved: Annotated[
        Path | None,
        Option(
            help="Also enter the runs that are saved in this folder as NAME/PROBLEM/RUN/. A run's "
            "model.zip is a pickle, which can run any code."
        ),
    ] = None,
    runs: Annotated[int, Option(help="Training runs for each built-in learner.")] = 1,
    out: Annotated[
        Path | None, Option(help="Store built-in agents' rows in this folder, and reuse them.")
    ] = None,
    jobs: Annotated[
        int | None,
        Option(help="Local processes. Default: one per core, or 1 with your own --agent."),
    ] = None,
    cluster: flags.ClusterFlag = None,
    plot: Annotated[Path | None, Option(help="Plot the scores to this file.")] = None,
    page: Annotated[
        list[Path] | None,
        Option(help="Refresh the tables between this Markdown page's markers. Repeatable."),
    ] = None,
    summary: Annotated[
        list[Path] | None, Option(help="Write the scores to this .csv or .tex file. Repeatable.")
    ] = None,
    table: Annotated[
        list[Path] | None, Option(help="Write the rows to this .csv or .tex file. Repeatable.")
    ] = None,
    as_json: flags.JsonFlag = False,
) -> None:
    """Score agents on the frozen benchmark."""
    from joblib import cpu_count

    from ads_gym.benchmark.entries import saved_entries
    from ads_gym.benchmark.leaderboard import leaderboard
    from ads_gym.benchmark.page import headed_tables, read_page, refresh_page
    from ads_gym.benchmark.picture import plot_leaderboard
    from ads_gym.benchmark.ranking import LEARNER_ROWS
    from ads_gym.scoring.plots.reports import require_picture_path

    if plot:
        require_picture_path(plot)
    for path in page or ():
        read_page(path)
    files: dict[Path, Any] = dict.fromkeys(summary or (), "summary")
    files |= dict.fromkeys(table or (), "rows")
    for path in files:
        one_of(f"the suffix of {path}", path.suffix.lower(), (".csv", ".tex"))
    if len(files) < len(summary or ()) + len(table or ()):
        raise InputError("--summary and --table each need a file of their own")
    names = list(dict.fromkeys(agent or []))
    not_learners = [name for name in names if name not in LEARNER_ROWS]
    loaded = split_agents(not_learners, normaliser, sample, has_other_policies=bool(saved))[1]
    own_agents: dict[str, Any] = {**loaded, **(saved_entries(saved, not sample) if saved else {})}
    if not (loaded or cluster) and jobs is None:
        jobs = cpu_count()  # saved runs are files, which any local worker can read
    tracks = track or _default_tracks(has_problems=bool(scenario), has_agents=bool(names))
    known: dict[str, Any] = {**TRACKS, COLD_START: [COLD_START]}
    problems = [name for each in tracks for name in known[one_of("track", each, known)]]

    with redirect_stdout(sys.stderr):  # what the user's code prints is no part of the result
        board = leaderboard(
            own_agents,
            agents=[name for name in names if name not in loaded] if names else None,
            scenarios=problems + (scenario or []),
            out=out,
            on_standing=_announce,
            runs=runs,
            jobs=jobs,
            cluster=cluster,
        )
    if as_json:
        print_json(board.to_dict())
    else:
        print(
            f"Benchmark version {board.version}. A score is the geometric mean of regret over a "
            "reference's, so lower is better. Each track's is against the best rules.\nAn agent "
            "that skips a problem has no score; its figure for the rest is in brackets. ± is half "
            "of a 95% interval."
        )
        print(f"\n{board.summary()}\n\nRegret per cycle:\n\n{headed_tables(board)}")
    for path, which in files.items():
        as_text = board.to_csv if path.suffix.lower() == ".csv" else board.to_latex
        write_text(path, as_text(which))
        say(f"Wrote {path}")
    if plot:
        plot_leaderboard(board, plot)
        say(f"Wrote {plot}")
    for path in page or ():
        refresh_page(path, board)
        say(f"Wrote {path}")
    for name in set(names) - {row.agent for row in board.standings}:
        raise InputError(f"agent {name!r} was left out of every scenario")


def _default_tracks(has_problems: bool, has_agents: bool) -> list[str]:
    if has_problems:
        return []
    return ["steady"] if has_agents else list(TRACKS)


def _announce(row: Any) -> None:
    say(f"{row.scenario}: {row.agent} {row.regret} (standard error)")
    say_how_called(row.agent, row.calling)
