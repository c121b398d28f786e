"""`ads-gym leaderboard`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ads_gym._checks import one_of
from ads_gym.cli import flags
from ads_gym.cli.output import print_json, say
from ads_gym.cli.setup import say_how_called, split_agents
from ads_gym.errors import InputError
from ads_gym.experiments.benchmark import TRACKS
from ads_gym.learning.registry import LEARNERS


def run(
    track: Annotated[
        list[str] | None,
        Option(help=f"{', '.join(TRACKS)}. Default: all, or steady with --agent. Repeatable."),
    ] = None,
    scenario: Annotated[list[str] | None, Option(help="One problem. Repeatable.")] = None,
    agent: Annotated[
        list[str] | None,
        Option(help="As for evaluate, or a learner to train. Default: ours. Repeatable."),
    ] = None,
    normaliser: flags.NormaliserFlag = None,
    out: Annotated[
        Path | None, Option(help="Keep our agents' rows in this folder, and resume from it.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Write a picture of the table here.")] = None,
    as_json: flags.JsonFlag = False,
) -> None:
    """Score agents on the frozen benchmark."""
    from ads_gym.evaluation.plots.reports import require_picture_path
    from ads_gym.experiments.picture import plot_leaderboard
    from ads_gym.experiments.ranking import leaderboard

    if plot:
        require_picture_path(plot)
    names = list(dict.fromkeys(agent or []))
    own = split_agents([name for name in names if name not in LEARNERS], normaliser)[1]
    chosen: dict[str, Any] = (
        {"agents": [name for name in names if name not in own]} if names else {}
    )
    tracks = track or ([] if scenario else ["steady"] if names else TRACKS)
    problems = [name for each in tracks for name in TRACKS[one_of("track", each, TRACKS)]]
    chosen |= {"scenarios": problems + (scenario or []), "out": out}
    with redirect_stdout(sys.stderr):
        board = leaderboard(own, on_standing=_narrate, **chosen)
    if as_json:
        print_json(board.to_dict())
    else:
        print(f"Benchmark version {board.version}. Regret per cycle, ± half of its 95% interval.")
        print(f"\n{board}")
    if plot:
        plot_leaderboard(board, plot)
        say(f"Wrote {plot}")
    for name in set(agent or ()) - {row.agent for row in board.standings}:
        raise InputError(f"agent {name!r} was left out of every scenario")


def _narrate(row: Any) -> None:
    say(f"{row.scenario}: {row.agent} {row.regret}")
    say_how_called(row.agent, row.calling)
