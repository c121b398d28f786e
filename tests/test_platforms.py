"""Living beside other software: Windows' file locks and shells, and the user's own Numba code."""

import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest

import ads_gym
from ads_gym import _text, learning
from ads_gym._atomic import write_text
from ads_gym.cli import main

OWN_JITCLASS = """
import ads_gym.sim.compiling
from numba import int64
from numba.experimental import jitclass

@jitclass([("count", int64)])
class Counter:
    def __init__(self):
        self.count = 3

print(Counter().count)
"""


@pytest.mark.slow
def test_the_users_own_jitclass_compiles():
    # In a new process, since the listener does nothing once the simulator has been compiled.
    result = subprocess.run(
        [sys.executable, "-c", OWN_JITCLASS], capture_output=True, text=True, check=False
    )
    assert result.stdout == "3\n", result.stderr


def test_a_brief_lock_on_a_file_is_waited_out(tmp_path, monkeypatch):
    path, waits, rename = tmp_path / "checkpoint.npz", [], Path.replace
    path.write_text("old")

    def locked_for_a_second(draft, target):
        if sum(waits) < 1:
            raise PermissionError(13, "Access is denied")
        return rename(draft, target)

    monkeypatch.setattr(time, "sleep", waits.append)
    monkeypatch.setattr(Path, "replace", locked_for_a_second)
    write_text(path, "new")
    assert path.read_text() == "new" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("text", "quoted"),
    [
        (r"runs\run-1", r"runs\run-1"),
        (r"C:\Users\Jo O'Neill\run", '"C:\\Users\\Jo O\'Neill\\run"'),
        ("R&D", '"R&D"'),
        ("my runs\\", r'"my runs\\"'),
        ('cost=the "net" one', '"cost=the ""net"" one"'),
        ("", '""'),
    ],
)
def test_arguments_are_quoted_for_each_shell(text, quoted, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    assert shlex.split(_text.shell_argument(text)) == [text]
    monkeypatch.setattr(sys, "platform", "win32")
    assert _text.shell_argument(text) == quoted


def test_the_command_that_resumes_is_quoted_for_windows(tmp_path, monkeypatch, capsys):
    def stop_on_windows(task, folder, **_):
        write_text(folder / "run.json", "{}")
        monkeypatch.setattr(sys, "platform", "win32")
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(learning, "train", stop_on_windows)
    main(["train", "--algo", "td", "--out", "my run"])
    assert 'ads-gym train --resume --out "my run"\n' in capsys.readouterr().err


def test_a_suggested_column_is_not_expanded_by_the_shell(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    path = tmp_path / "report.csv"
    path.write_text("Keyword,Campaign,Impressions,Clicks,Outlay $US\nshoes,A,100,5,$2.50\n")
    (note,) = (note for note in ads_gym.import_scenario(path).notes if "no cost column" in note)
    assert note.endswith("--column 'cost=Outlay $US'")
