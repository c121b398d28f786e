"""Printing for the commands: tables in a terminal, plain text in a pipe, JSON on request."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from ads_gym._stored import to_json
from ads_gym._text import printable


def console(*, stderr: bool = False) -> Console:
    """A console on which users' text stays text, and which never folds lines in a pipe."""
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 10_000
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """The first column is a label; the others are right-aligned."""
    table = Table(box=box.SIMPLE_HEAD if sys.stdout.isatty() else None, pad_edge=False)
    for index, header in enumerate(headers):
        table.add_column(printable(header), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(printable(str(cell)) for cell in row))
    console().print(table)


def print_json(result: Any) -> None:
    print(to_json(result))


def say(message: str) -> None:
    """A remark beside the result. It goes to stderr, so a pipe gets the result alone."""
    console(stderr=True).print(printable(message), soft_wrap=True)


def progress_bar() -> Progress:
    """Drawn on stderr, and only in a terminal."""
    return Progress(console=console(stderr=True), transient=True, disable=not sys.stderr.isatty())
