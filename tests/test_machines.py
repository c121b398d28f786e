"""Other people's shells, caches and platforms."""

import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest

from ads_gym.cli import main
from tests.markets import ROOT

# One small kernel, compiled and cached as the simulator's are.
KERNEL = """
import numpy as np
from ads_gym.sim.compiling import kernel
from ads_gym.sim.draws import bits

@kernel
def draw(key):
    return bits(key, max(3, 4))

print(draw(np.uint64(2**63)), sum(draw.stats.cache_hits.values()))
"""


def python(*arguments, **variables):
    paths = os.pathsep.join([str(ROOT), os.environ["PYTHONPATH"]])
    environment = os.environ | {"PYTHONPATH": paths} | variables
    result = subprocess.run([sys.executable, *arguments], capture_output=True, env=environment)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout.split()


@pytest.fixture
def script(tmp_path):
    (path := tmp_path / "script.py").write_text(KERNEL)
    return path


@pytest.mark.slow
def test_a_damaged_cache_is_written_again(script):
    cache = {"NUMBA_CACHE_DIR": str(script.parent)}
    value, _ = python(script, **cache)
    for suffix, kept in (("nbi", 0), ("nbc", 100)):
        [file] = script.parent.rglob(f"*.{suffix}")
        file.write_bytes(file.read_bytes()[:kept])
        assert python(script, **cache) == [value, b"0"]
    assert python(script, **cache) == [value, b"1"]


@pytest.mark.slow
def test_disabling_numba_changes_nothing(script):
    stepping = (
        "import gymnasium as gym; env = gym.make('ads_gym:AdAllocation-v0'); env.reset(seed=0)\n"
        "print(env.step([1.0] * 10)[:2])"
    )
    for program in ([script], ["-c", stepping]):
        disabled = python(*program, NUMBA_DISABLE_JIT="1")
        assert disabled[:-1] == python(*program)[:-1] != []


def test_a_file_that_ends_early_is_not_taken_for_ctrl_c(monkeypatch, tmp_path):
    def end_early(text):
        raise EOFError("Ran out of input")

    (tmp_path / "market.toml").write_text("format_version = 1")
    monkeypatch.setattr(tomllib, "loads", end_early)
    with pytest.raises(EOFError):
        main(["describe", "--scenario", str(tmp_path / "market.toml")])


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("describe", 0),
        ("describe --json", 0),
        ("evaluate --help", 0),
        ("describe --scenario nowhere", 2),
    ],
)
def test_a_closed_pipe_leaves_the_status_as_it_is(line, status, monkeypatch):
    for name in ("stdout", "stderr"):
        reader, writer = os.pipe()
        os.close(reader)
        monkeypatch.setattr(sys, name, os.fdopen(writer, "w", buffering=1))
    with sys.stdout, sys.stderr:
        assert main(line.split()) == status


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_plots")
def test_a_run_trained_with_assignments_needs_no_flag_again(cli):
    line = "train --scenario single --action-mode assignment --algo cem --cycles 20 --steps 500"
    assert cli(*line.split(), "--out", "run")[0] == 0
    for command in ("evaluate", "check"):
        status, _, err = cli(command, "--agent", "run", "--episodes", 2)
        assert status == 0, err


@pytest.mark.parametrize(
    ("lacking", "pinned", "last", "said"),
    [
        ("nothing", "", "--constraint constraints.txt --editable .[train,dev]", ""),
        ("constraints.txt", "", "torch --editable .[train,dev]", "the package's own ranges"),
        ("train", "", "torch --editable .[dev]", "Intel Macs"),
        ("constraints.txt", "1", None, ""),
    ],
)
def test_an_install_falls_back_and_says_so(tmp_path, lacking, pinned, last, said):
    pip = tmp_path / "pip"
    pip.write_text(f'#!/bin/sh\ncase "$*" in *{lacking}*) exit 1;; esac\necho "$*"\n')
    pip.chmod(0o755)
    line = ["bash", ROOT / ".ci" / "install", pip, "train,dev"]
    result = subprocess.run(
        line, capture_output=True, text=True, env=os.environ | {"PINNED": pinned}
    )
    assert result.returncode == (last is None)
    assert result.stdout.strip().endswith(last) if last else not result.stdout
    assert said in result.stderr and bool(said) == bool(result.stderr)


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_the_demo_installs_only_what_it_needs():
    line = ["make", "--dry-run", "--always-make", "demo"]
    planned = subprocess.check_output(line, cwd=ROOT, text=True)
    assert re.findall(r"\.ci/install \S+ (.*)", planned) == ["train"]


def test_every_lower_bound_is_tried():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["train"], *extras["cluster"]]
    tried = subprocess.check_output(["bash", ROOT / ".ci" / "lower-bounds"], text=True).split()
    assert tried[:-1] == [re.sub(r"(\[.*\])?>=([^,]+).*", r"==\2", each) for each in declared]
