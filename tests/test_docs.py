"""The manual's examples run, print what it shows, and link to what exists."""

import ast
import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import pytest

import ads_gym
from ads_gym.benchmark.problems import ALL_PROBLEMS
from tests.markets import ROOT

PAGES = {path.name: path for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]}
TUTORIALS = ("tutorial-agent.md", "tutorial-bounds.md", "walkthrough.md")
PUBLIC_PACKAGES = [
    "ads_gym",
    *(f"ads_gym.{name}" for name in ("agents", "evaluation", "learning", "theory")),
]
NUMBER = r"\d+(?:\.\d+)?"


def blocks(page):
    """Each fenced block's language and text. Examples that need more are fenced as "py"."""
    return re.findall(r"```(\w+)\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL)


def run_make(target, tmp_path):
    if target == "test":  # which is what runs this
        plan = subprocess.check_output(["make", "--dry-run", target], cwd=ROOT, text=True)
        assert re.search(r"/pytest ", plan)
        return
    small = "TRAINING=--scenario single --cycles 20 --steps 100"
    installed = f"BIN={Path(sys.executable).parent}", "READY_TO_TRAIN="
    line = ["make", target, f"RUNS={tmp_path}", small, *installed]
    out = subprocess.check_output(line, cwd=ROOT, text=True, env=os.environ | {"MAKEFLAGS": ""})
    assert re.findall(r"^([\w-]+) .*±.*±", out, re.MULTILINE) == ["max-weight", "ppo", "td"]
    assert list(tmp_path.glob("demo-*/comparison.png"))


def assert_prints(out, shown, exactly):
    assert re.sub(NUMBER, "#", out).split() == re.sub(NUMBER, "#", shown).split()
    ours, theirs = ([float(each) for each in re.findall(NUMBER, text)] for text in (out, shown))
    # Training rounds differently on each processor.
    assert ours == (theirs if exactly else pytest.approx(theirs, rel=0.05, abs=0.02))


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(PAGES))
def test_a_pages_examples_run(page, cli, tmp_path, monkeypatch):
    if page == "tutorial-agent.md":  # which shows no figures
        few = replace(ALL_PROBLEMS["paper"], episodes=8, tuning=(100, 20))
        monkeypatch.setitem(ALL_PROBLEMS, "paper", few)
    if page == "tutorial-bounds.md":  # whose chains are solved exactly, at any episode length
        monkeypatch.setitem(gym.spec("AdAllocation-v0").kwargs, "cycles", 100)
    shutil.copytree(ROOT / "ads_gym" / "examples", "ads_gym/examples")
    namespace, trained = {}, False
    for language, text in blocks(page):
        if language == "python":
            exec(text, namespace)
        elif language == "toml":
            Path("market.toml").write_text(text, encoding="utf-8")
            ads_gym.load_scenario("market.toml")
        elif page in ("README.md", *TUTORIALS):
            command, _, shown = text.partition("\n")
            lines = {"sh": text.splitlines(), "console": [command.removeprefix("$ ")]}[language]
            for program, *arguments in (shlex.split(line, comments=True) for line in lines):
                if program == "make":
                    run_make(*arguments, tmp_path)
                    continue
                if (page, language, arguments[0]) == ("README.md", "sh", "evaluate"):
                    arguments += ["--cycles", 100]
                status, out, err = cli(*arguments)
                assert (program, status) == ("ads-gym", 0), err
                trained |= arguments[0] == "train"
                if language == "console":
                    assert_prints(out, shown, exactly=not trained)
    if page in TUTORIALS:
        ending = re.search(r"\]\(images/(.*)\)\n$", PAGES[page].read_text(encoding="utf-8"))
        assert Path(ending[1]).stat().st_size > 0


@pytest.mark.parametrize("page", sorted(PAGES))
def test_a_pages_links_resolve(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", PAGES[page].read_text(encoding="utf-8")):
        assert (PAGES[page].parent / target).exists(), target


def internal_names(code):
    """The dotted names of this package that `code` imports or reaches, and that are not public."""
    public = {
        f"{package}.{name}"
        for package in PUBLIC_PACKAGES
        for name in importlib.import_module(package).__all__
    }
    for spec in gym.registry.values():
        for entry_point in (spec.entry_point, spec.vector_entry_point):
            if str(entry_point).startswith("ads_gym."):
                public.add(entry_point.replace(":", "."))
    used = set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom):
            used |= {f"{node.module}.{each.name}" for each in node.names}
        elif isinstance(node, ast.Import):
            used |= {each.name for each in node.names}
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in PUBLIC_PACKAGES:
            used.add(ast.unparse(node))
    return {name for name in used if name.startswith("ads_gym.")} - public - {*PUBLIC_PACKAGES}


@pytest.mark.parametrize("page", sorted(PAGES))
def test_a_pages_examples_use_only_public_names(page):
    for language, text in blocks(page):
        if language in ("python", "py"):
            assert internal_names(text) == set()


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
    assert internal_names(code) == {internal}
