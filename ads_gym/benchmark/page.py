"""Refreshing the generated parts of a Markdown page, such as the manual's leaderboard."""

import re
from pathlib import Path

from ads_gym._atomic import write_text
from ads_gym._registration import COLD_START
from ads_gym.benchmark.board import Leaderboard
from ads_gym.errors import InputError

_PART = re.compile(r"(<!-- (summary|tables) -->\n).*?(<!-- end of \2 -->)", re.DOTALL)
_COLD_START_UNIT = (
    "Regret is a percentage of each market's optimum here. The long-run floors do not apply.\n\n"
)


def read_page(path: Path) -> str:
    """Return a page's text. One with no markers is refused, so call this before the work too."""
    try:
        text = path.read_text(encoding="utf-8")
    except UnicodeDecodeError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if not _PART.search(text):
        raise InputError(
            f"{path} has no part to refresh; put the lines <!-- summary --> and "
            "<!-- end of summary --> in it, or the same with tables"
        )
    return text


def refresh_page(path: Path, board: Leaderboard) -> None:
    """Rewrite what stands between the page's markers, and leave the rest as it is."""
    parts = {"summary": board.summary(), "tables": headed_tables(board)}
    text = _PART.sub(lambda part: f"{part[1]}\n{parts[part[2]]}\n\n{part[3]}", read_page(path))
    write_text(path, text)


def headed_tables(board: Leaderboard) -> str:
    """Return each track's table of rows, under a heading."""
    return "\n\n".join(
        f"### The {track} track\n\n{_COLD_START_UNIT if track == COLD_START else ''}{table}"
        for track, table in board.tables().items()
    )
