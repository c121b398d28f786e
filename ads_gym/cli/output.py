"""Printing for the commands: tables in a terminal, plain text in a pipe, JSON on request."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from ads_gym._stored import to_json
from ads_gym._text import printable

if TYPE_CHECKING:
    from ads_gym.scoring.report import Report

MOST_ROWS = 40
SECONDS_BETWEEN_PROGRESS_LINES = 15.0


def console(*, stderr: bool = False) -> Console:
    """Return a console on which users' text stays text, and which never folds lines in a pipe."""
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 10_000
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table whose first column is a label. The others are right-aligned."""
    table = Table(
        box=box.SIMPLE_HEAD if sys.stdout.isatty() else None,
        pad_edge=False,
        show_edge=False,
        padding=(0, 0 if sys.stdout.isatty() else 1, 0, 1),
    )
    for index, header in enumerate(headers):
        table.add_column(printable(header), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(printable(str(cell)) for cell in row))
    console().print(table)


def print_json(result: Any) -> None:
    print(to_json(result))


def say(message: str) -> None:
    """Print a remark. It goes to stderr, so that a pipe gets the result alone."""
    print(printable(message), file=sys.stderr, flush=True)


def print_line(text: str) -> None:
    print(printable(text))


def print_reports(reports: Mapping[str, "Report"], service: bool) -> None:
    """Print a row for each agent, and then how each later one differs from the first."""
    (first_name, first), *others = reports.items()
    method = ", with control variates" if first.control_variates else ""
    print_line(
        f"{first.task.scenario.name}: means per cycle ± standard errors, over {first.episodes} "
        f"episodes of {first.cycles} cycles less {first.warmup} of warm-up{method}; "
        f"{first.optimum_label} {first.optimum:.7g}"
    )
    shown = [name for name in first.headline() if name != "reward"]
    rows = [[name, *(report.headline()[key] for key in shown)] for name, report in reports.items()]
    print_table(["agent", *shown], rows)
    if service:
        figures = ("over_service", "over_service_sd", "under_service", "under_service_sd")
        rows = [
            [name, *(f"{getattr(report, figure).mean:.3f}" for figure in figures)]
            for name, report in reports.items()
        ]
        print_table(["agent", "over-service", "sd", "under-service", "sd"], rows)
    for name, report in others:
        print_line(f"Reward of {name} less that of {first_name}: {report.minus(first)['reward']}")
    for note in dict.fromkeys(note for report in reports.values() for note in report.notes):
        say(note)


def print_clients(name: str, report: "Report") -> None:
    """Print each client's spend against its budget, under the agent's `name`."""
    results, model, source = report.by_client, report.task.model, report.task.scenario.provenance
    cycle = "day" if source.cycles_per_day == 1 else "cycle"
    title = f"{name}, by client: means per {cycle}"
    if source.currency and not model.counts_impressions:
        title += f", in {source.currency}"
    print()
    print_line(title)
    shown = range(min(len(results.names), MOST_ROWS))
    columns: dict[str, Any] = {
        "client": results.names,
        model.contract: [f"{results.budget[client]:,.2f}" for client in shown],
        model.service: [results.estimate(client) for client in shown],
    }
    for heading, shares in (
        # A hard budget is never passed, and runs out instead.
        (f"{cycle}s over", results.over_budget if results.ran_out is None else None),
        (f"{cycle}s run out", results.ran_out),
        (f"at share of {cycle}", results.ran_out_at),
    ):
        if shares is not None:
            columns[heading] = [_percentage(share) for share in shares[:MOST_ROWS]]
    print_table(list(columns), zip(*columns.values(), strict=False))
    if len(results.names) > MOST_ROWS:
        say(f"Showing the first {MOST_ROWS} clients; --json lists all.")


def _percentage(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.0%}"


@contextmanager
def _progress_lines(title: str) -> Iterator[Callable[[float], None]]:
    """Say now and then that the work goes on. A thread does, since some work never reports."""
    start, finished, share_done = time.monotonic(), threading.Event(), ""

    def advance(share: float) -> None:
        nonlocal share_done
        share_done = f", {share:.0%} done"

    def report() -> None:
        while not finished.wait(SECONDS_BETWEEN_PROGRESS_LINES):
            say(f"{title}: {time.monotonic() - start:.0f} s so far{share_done}")

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield advance
    finally:
        finished.set()
        thread.join()


@contextmanager
def progress_bar(title: str, in_pipes: bool = False) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. The bar is on stderr, in a terminal only.

    With `in_pipes`, long work writes a line now and then where stderr is not a terminal.
    """
    if in_pipes and not sys.stderr.isatty():
        with _progress_lines(title) as advance:
            yield advance
        return
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(
        *columns, TaskProgressColumn(), console=console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task(printable(title), total=None)
        yield lambda share: bar.update(task, completed=share, total=1)
