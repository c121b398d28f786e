"""The manual's examples run, print what it shows, and link to what exists."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import pytest

import ads_gym
from ads_gym.benchmark.problems import ALL_PROBLEMS
from tests import manual
from tests.markets import ROOT

PAGES = {path.name: path for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]}
TUTORIALS = ("tutorial-agent.md", "tutorial-bounds.md", "walkthrough.md")
LONG_COMMANDS = ("train", "sweep", "leaderboard")
NUMBER = r"\d+(?:\.\d+)?"


def blocks(page):
    """Each code block's language and text. Examples that need more are fenced as "py"."""
    return manual.code_blocks(PAGES[page].read_text(encoding="utf-8"))


def commands(language, text):
    found = manual.shell_commands(language, text)
    return [command for command in found if command.program not in manual.SHELL_SETUP]


def has_examples(page):
    return any(block[0] in ("python", "toml") or commands(*block) for block in blocks(page))


def needs_only_what_is_here(parameters, unmade):
    """Whether a command reads none of the reader's own files, and none that was never made."""
    names = []
    for key in ("file", "scenario", "agent"):
        given = parameters.get(key) or []
        names += map(str, given if isinstance(given, list | tuple) else [given])
    # A word in capitals, such as FILE, stands for a name of the reader's.
    files = [name for name in names if re.search(r"[./:]|^[A-Z_]+$", name)]
    files = [name for name in files if name not in gym.registry]
    return unmade.isdisjoint(names) and all(Path(name).exists() for name in files)


def run_demo(tmp_path):
    small = "TRAINING=--scenario single --cycles 20 --steps 100"
    installed = f"BIN={Path(sys.executable).parent}", "READY_TO_TRAIN="
    line = ["make", "demo", f"RUNS={tmp_path}", small, *installed]
    out = subprocess.check_output(line, cwd=ROOT, text=True, env=os.environ | {"MAKEFLAGS": ""})
    scored = re.findall(r"^([\w -]+): regret .*±", out, re.MULTILINE)
    assert scored == ["max-weight", "untrained rule", "stock PPO"] and "verdict" in out
    assert list(tmp_path.glob("demo-*/comparison.png"))


def assert_prints(out, shown, exactly):
    assert re.sub(NUMBER, "#", out).split() == re.sub(NUMBER, "#", shown).split()
    ours, theirs = ([float(each) for each in re.findall(NUMBER, text)] for text in (out, shown))
    # Training rounds differently on each processor.
    assert ours == (theirs if exactly else pytest.approx(theirs, rel=0.05, abs=0.02))


class Shell:
    """Takes one page's commands in order. It parses them all, and runs those that it can afford.

    A tutorial's commands, and any whose output is shown, run as they are written. Elsewhere a
    command runs on short episodes, unless it is long by nature or needs the reader's own files.
    """

    def __init__(self, cli, folder, is_tutorial=False):
        self.cli, self.folder, self.is_tutorial = cli, folder, is_tutorial
        self.has_trained, self.unmade = False, set()

    def take(self, command):
        parsed = manual.parse(command)
        if (command.program, command.arguments) == ("make", ["demo"]):
            run_demo(self.folder)
        elif command.program == "make" and command.arguments in (["test"], ["test-all"]):
            assert "/pytest " in parsed  # which is what runs this
        elif command.program == "ads-gym":
            self.take_ours(command, parsed)

    def take_ours(self, command, parameters):
        name = "".join(command.arguments[:1])
        if self.is_tutorial or command.shown:
            status, out, err = self.cli(*command.arguments)
        elif name in LONG_COMMANDS or not needs_only_what_is_here(parameters, self.unmade):
            self.unmade.add(str(parameters.get("out")))
            return
        else:
            status, out, err = self.run_briefly(command.arguments, parameters)
        assert status == 0, err
        self.has_trained |= name == "train"
        if command.shown:
            assert_prints(out, command.shown, exactly=not self.has_trained)

    def run_briefly(self, arguments, parameters):
        if "episodes" in parameters:
            arguments = [*arguments, "--cycles", min(parameters["cycles"] or 100, 100)]
            arguments += ["--episodes", 8] + ["--warmup", 0] * bool(parameters["warmup"])
        with pytest.MonkeyPatch.context() as patches:
            # Tuning takes as many episodes as fill a fixed time, however short they are.
            patches.setattr("ads_gym.scoring.tuning.tuning_episodes", lambda task: 2)
            return self.cli(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in sorted(PAGES) if has_examples(page)])
def test_a_pages_examples_run(page, cli, tmp_path, monkeypatch):
    if page == "tutorial-agent.md":  # which shows no figures
        few = replace(ALL_PROBLEMS["paper"], episodes=8, tuning=(100, 20))
        monkeypatch.setitem(ALL_PROBLEMS, "paper", few)
    if page == "tutorial-bounds.md":  # whose chains are solved exactly, at any episode length
        monkeypatch.setitem(gym.spec("AdAllocation-v0").kwargs, "cycles", 100)
    shutil.copytree(ROOT / "ads_gym" / "examples", "ads_gym/examples")
    namespace, shell = {}, Shell(cli, tmp_path, is_tutorial=page in TUTORIALS)
    for language, text in blocks(page):
        if language == "python":
            exec(text, namespace)
        elif language == "toml":
            Path("market.toml").write_text(text, encoding="utf-8")
            ads_gym.load_scenario("market.toml")
        for command in commands(language, text):
            shell.take(command)
    if page == "tutorial-agent.md":
        reports = namespace["reports"]
        difference = reports["my PPO"].minus(reports["max-weight"])["regret"]
        assert difference.mean < -4 * difference.stderr
        assert namespace["result"].verdict == "consistent"
    if page in TUTORIALS:
        ending = re.search(r"\]\(images/(.*)\)\n$", PAGES[page].read_text(encoding="utf-8"))
        assert Path(ending[1]).stat().st_size > 0


@pytest.mark.parametrize(
    "layout", ["    {}\n", "```sh\n{}\n```", "- A list:\n\n  ```\n  {}\n  ```"]
)
@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("ads-gym train --algorithm td", "No such option"),
        ("ads-gym train \\\n      --steps many", "valid int"),
        ("ads-gym evaluate --agent gredy", "did you mean 'greedy'"),
        ("ads-gym simulate", "no command 'simulate'"),
        ("adsgym train --algo td", "no parser for 'adsgym'"),
        ("python baselines/floors.py --fast", "^2$"),
        ("python baselines/missing.py", "missing.py"),
        ("make missing", "non-zero exit status"),
        ("pip install '.[missing]'", "no extra"),
        ("MISSING=1 pytest tests/test_files.py", "no test reads"),
    ],
)
def test_a_wrong_command_is_noticed(layout, line, complaint, cli, tmp_path):
    [block] = manual.code_blocks(layout.format(line))
    [command] = commands(*block)
    with pytest.raises((Exception, SystemExit), match=complaint):
        Shell(cli, tmp_path).take(command)


@pytest.mark.parametrize("page", sorted(PAGES))
def test_a_pages_links_resolve(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", PAGES[page].read_text(encoding="utf-8")):
        assert (PAGES[page].parent / target).exists(), target


@pytest.mark.parametrize("page", sorted(PAGES))
def test_a_pages_examples_use_only_public_names(page):
    for language, text in blocks(page):
        if language in ("python", "py"):
            assert manual.internal_names(text) == set()


@pytest.mark.parametrize(
    ("code", "internal"),
    [
        ("from ads_gym.scenario import Provenance", "ads_gym.scenario.Provenance"),
        ("from ads_gym.agents import loading", "ads_gym.agents.loading"),
        ("import ads_gym.sim.task", "ads_gym.sim.task"),
        ("ads_gym.scenario.Provenance()", "ads_gym.scenario"),
    ],
)
def test_an_internal_name_in_an_example_is_noticed(code, internal):
    assert manual.internal_names(code) == {internal}


def test_the_tables_of_env_arguments_and_observations_match_the_source():
    """If this fails, run `python docs/env_tables.py`."""
    script = runpy.run_path(str(ROOT / "docs" / "env_tables.py"))
    for part, (page, _) in script["PARTS"].items():
        text = PAGES[page].read_text(encoding="utf-8")
        assert f"<!-- {part} -->" in text and script["refreshed"](text) == text
