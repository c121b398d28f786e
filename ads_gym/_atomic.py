"""Atomic writes: a crash leaves the old file or the new one, never a partial file.

A file is written under a hidden name in the same folder, and then renamed.
"""

import os
import shutil
import stat
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from ads_gym.errors import InputError

# On Windows a file cannot be replaced while another program has it open. Virus scanners and sync
# clients open new files for a moment, so a rename is tried again after each of these waits.
_RETRY_SECONDS = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)


def atomic_path(path: str | os.PathLike[str]) -> AbstractContextManager[Path]:
    """Return a context that yields a temporary path, which replaces `path` if the block succeeds.

    The temporary path has the same suffix. A symbolic link is followed, and an existing file keeps
    its permissions. If `path` is a named pipe or a device, the finished file is copied to it.
    """
    target = Path(path).expanduser()
    try:
        found = target.stat()
    except (FileNotFoundError, NotADirectoryError):
        return _draft_then_rename(target, None)
    if stat.S_ISDIR(found.st_mode):
        raise InputError(f"{target} is a folder; give the name of a file to write")
    return (
        _draft_then_rename(target, found)
        if stat.S_ISREG(found.st_mode)
        else _draft_then_copy(target)
    )


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically, with its line ends as they are."""
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


@contextmanager
def _draft_then_rename(target: Path, old: os.stat_result | None) -> Iterator[Path]:
    real = target.resolve()
    real.parent.mkdir(parents=True, exist_ok=True)
    draft = real.with_name(f".{uuid.uuid4().hex}.draft{target.suffix}")
    try:
        if old:
            draft.touch(0o600)  # the old file may be private, so the draft starts private
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        if old:
            _copy_permissions(draft, old)
        for seconds in _RETRY_SECONDS:
            with suppress(PermissionError):
                draft.replace(real)
                return
            time.sleep(seconds)
        try:
            draft.replace(real)
        except PermissionError as error:
            raise InputError(
                f"cannot replace {target} ({error.strerror}); if it is open in another program, "
                "such as Excel, close it there and try again"
            ) from None
    finally:
        with suppress(FileNotFoundError, PermissionError):
            draft.unlink()


def _copy_permissions(draft: Path, old: os.stat_result) -> None:
    """Give the draft the old file's group, owner and mode, as far as that is allowed."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def _draft_then_copy(target: Path) -> Iterator[Path]:
    """Writers may seek, and may fail halfway, so a pipe gets only a finished draft."""
    with TemporaryDirectory(prefix="ads-gym-") as folder:
        draft = Path(folder, f"draft{target.suffix}")
        yield draft
        # A closed pipe, as after `| head`, is no error.
        with suppress(BrokenPipeError), draft.open("rb") as source, target.open("wb") as sink:
            shutil.copyfileobj(source, sink)
