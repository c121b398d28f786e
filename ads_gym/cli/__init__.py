"""The `ads-gym` command, which only parses arguments and prints results.

Results go to stdout, and progress and remarks go to stderr.
"""

import errno
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, TextIO

import typer

from ads_gym import __version__
from ads_gym.cli import check, describe, evaluate, frontier, importing, leaderboard, sweep, train
from ads_gym.cli.flags import env_flags, with_flags_of
from ads_gym.cli.output import say
from ads_gym.cli.setup import EvaluationSetup
from ads_gym.errors import InputError, MissingExtraError, NoEffectWarning, UnverifiedScoreWarning

USER_MISTAKE, INTERRUPTED = 2, 130  # exit statuses

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_setup = with_flags_of(env_flags, EvaluationSetup)
_COMMANDS: dict[str, Any] = {
    "describe": describe.run,
    "evaluate": with_flags_of(_setup, evaluate.run),
    "train": with_flags_of(env_flags, train.run),
    "check": with_flags_of(_setup, check.run),
    "frontier": with_flags_of(env_flags, frontier.run),
    "leaderboard": leaderboard.run,
    "sweep": with_flags_of(env_flags, sweep.run),
    "import": importing.run,
}
for _name, _command in _COMMANDS.items():
    app.command(_name, short_help=_command.__doc__)(_command)  # or Typer cuts it short


@app.callback(invoke_without_command=True)
def _overview(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", help="Show the version."),
) -> None:
    """Online ad allocation: evaluate, train and check agents against proven limits."""
    if version or context.invoked_subcommand is None:
        print(f"ads-gym {__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a pipe in a legacy code page has no ε or ±
            stream.reconfigure(errors="backslashreplace")
    stdout: Any = _BrokenPipeGuard(sys.stdout)
    stderr: Any = _BrokenPipeGuard(sys.stderr)
    with redirect_stdout(stdout), redirect_stderr(stderr):
        return _run_command(arguments)


def _run_command(arguments: list[str] | None) -> int:
    """Return the exit status. Invalid input is reported in one line, with no traceback."""
    try:
        with _warnings_as_remarks():
            status = app(arguments, prog_name="ads-gym", standalone_mode=False)
        sys.stdout.flush()
        return status or 0
    except (KeyboardInterrupt, typer.Abort) as stop:
        if isinstance(stop.__cause__, EOFError):  # Typer takes any file's end for the user's Ctrl-D
            raise stop.__cause__ from None
        return INTERRUPTED
    except (InputError, MissingExtraError, OSError) as error:
        say(f"ads-gym: {error}")
    except Exception as error:
        # A usage error. Its class is Click's or Typer's own, depending on Typer's version.
        if not hasattr(error, "format_message"):
            raise
        message = error.format_message()
        full_stop = "" if message.endswith((".", "?", ")")) else "."
        say(f"ads-gym: {message}{full_stop} See ads-gym --help.")
    return USER_MISTAKE


class _BrokenPipeGuard:
    """A stream that goes quiet once its reader has left, as `head` does.

    The command then finishes, and its status keeps its meaning. Typer and Rich would exit with 1.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., Any], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives the second
                raise
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def _warnings_as_remarks() -> Iterator[None]:
    """Say once, and in one line, that an argument has no effect or a score is unverified."""
    with warnings.catch_warnings():
        show, said = warnings.showwarning, set()

        def remark(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if category not in (NoEffectWarning, UnverifiedScoreWarning):
                show(message, category, *place, **more)
            elif str(message) not in said:
                said.add(str(message))
                say(f"ads-gym: {message}")

        warnings.simplefilter("always", NoEffectWarning)
        warnings.showwarning = remark
        yield
