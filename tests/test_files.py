"""What an atomic write does to whatever is at its path."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from ads_gym import InputError
from ads_gym._atomic import atomic_path, write_text
from ads_gym.scoring.plots.reports import save_figure


@pytest.mark.parametrize("exists", [True, False])
def test_a_link_is_written_through(tmp_path, exists):
    link, real = tmp_path / "link.csv", tmp_path / "elsewhere" / "real"
    real.parent.mkdir()
    if exists:
        real.write_text("old")
    link.symlink_to("elsewhere/real")
    write_text(link, "new")
    assert link.is_symlink() and real.read_text() == "new"


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_file_keeps_its_mode_and_its_draft_is_private(tmp_path, mode):
    path = tmp_path / "kept.csv"
    path.touch()
    path.chmod(mode)
    with atomic_path(path) as draft:
        draft.write_text("new")
        assert not draft.stat().st_mode & 0o077
    assert stat.S_IMODE(path.stat().st_mode) == mode and path.read_text() == "new"


def test_a_pipe_is_sent_the_file_and_stays_a_pipe(tmp_path):
    pipe = tmp_path / "plot.png"
    os.mkfifo(pipe)
    # Open for writing too, so that nothing blocks if the pipe is replaced.
    keeper = os.open(pipe, os.O_RDWR)
    with pipe.open("rb") as end, ThreadPoolExecutor() as pool:
        received = pool.submit(end.read)
        try:
            save_figure(Figure(), pipe)
        finally:
            os.close(keeper)
        assert received.result().startswith(b"\x89PNG") and pipe.is_fifo()


@pytest.mark.slow
def test_a_file_that_another_program_holds_is_named_and_kept(tmp_path, monkeypatch):
    def refuse_as_windows_does(draft, target):
        raise PermissionError(13, "Access is denied")

    path = tmp_path / "results.csv"
    path.write_text("old")
    monkeypatch.setattr(Path, "replace", refuse_as_windows_does)
    with pytest.raises(InputError, match=r"results\.csv .* such as Excel, close it"):
        write_text(path, "new")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
