"""Finding the examples in the manual's pages, and parsing shell commands without running them."""

import argparse
import ast
import importlib
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import PurePosixPath
from typing import NamedTuple

import gymnasium as gym
import pytest
import typer
from markdown_it import MarkdownIt

from ads_gym.cli import app
from tests.markets import ROOT

SHELLS = ("sh", "bash", "shell", "console", "bat")
INDENTED = "indented"
PUBLIC_PACKAGES = [
    "ads_gym",
    *(f"ads_gym.{name}" for name in ("agents", "evaluation", "learning", "theory")),
    "ads_gym.wrappers",
    "ads_gym.wrappers.vector",
]


class Command(NamedTuple):
    program: str
    arguments: list[str]
    variables: list[str]
    """The names of the environment variables that the line sets for the program."""
    shown: str
    """The output that the page shows under it."""


def code_blocks(markdown):
    """Each code block's language, or `INDENTED`, and its text."""
    return [
        (token.info if token.type == "fence" else INDENTED, token.content)
        for token in MarkdownIt().parse(markdown)
        if token.type in ("fence", "code_block")
    ]


def shell_commands(language, text):
    """The commands in a code block."""
    text = re.sub(r"\\\n\s*", "", text)
    if language == "bat":
        text = text.replace("\\", "/")
    if language == "console" or (language == INDENTED and text.startswith("$ ")):
        parts = [part.partition("\n") for part in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]]
        lines = [(line, shown) for line, _, shown in parts]
    elif language in SHELLS:
        lines = [(line, "") for line in text.splitlines()]
    elif language in (INDENTED, ""):  # which may also hold a formula
        lines = [(line, "") for line in text.splitlines() if _looks_like_a_command(line)]
    else:
        lines = []
    commands = []
    for line, shown in lines:
        words, variables = shlex.split(line, comments=True), []
        while words and re.match(r"\w+=", words[0]):
            variables.append(words.pop(0).partition("=")[0])
        if words[1:2] == ["-m"]:
            words = words[2:]
        if words:
            program = PurePosixPath(words[0]).name.replace("ads_gym", "ads-gym")
            commands.append(Command(program, words[1:], variables, shown))
    return commands


def _looks_like_a_command(line):
    program = "|".join(PARSERS)
    return re.match(rf"(\w+=\S+ )*(\S*/)?({program}) ", line) or re.search(r" --[a-z]", line)


@cache
def _subcommands():
    return typer.main.get_command(app).commands


def parse_ads_gym(command):
    """Return the value of each of the subcommand's parameters, by name."""
    if command.arguments in ([], ["--help"], ["--version"]):
        return {}
    name, *flags = command.arguments
    assert name in _subcommands(), f"ads-gym has no command {name!r}"
    return {} if flags == ["--help"] else _subcommands()[name].make_context(name, flags).params


class _Parsed(BaseException):
    """Stops a script once it has its arguments."""


def parse_script(command):
    def parse_and_stop(parser):
        parse(parser)
        raise _Parsed

    script, parse = ROOT / command.arguments[0], argparse.ArgumentParser.parse_args
    with pytest.MonkeyPatch.context() as patches, pytest.raises(_Parsed):
        patches.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
        patches.setattr(sys, "argv", command.arguments)
        patches.setattr(sys, "path", [str(script.parent), *sys.path])
        runpy.run_path(str(script), run_name="__main__")


def parse_make(command):
    """Return the commands that make would run."""
    line = ["make", "--dry-run", *command.arguments]
    return subprocess.check_output(line, cwd=ROOT, text=True, env=os.environ | {"MAKEFLAGS": ""})


def parse_pytest(command):
    """The test files exist, and read the variables that the line sets."""
    paths = [ROOT / word.partition("::")[0] for word in command.arguments if "tests/" in word]
    assert all(path.exists() for path in paths), paths
    files = [path for path in paths if path.is_file()]
    code = "".join(path.read_text("utf-8") for path in [ROOT / "tests" / "conftest.py", *files])
    for name in command.variables:
        assert f'"{name}"' in code, f"no test reads {name}"


def parse_pip(command):
    """The extras and the files of pinned versions exist."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    for word in command.arguments:
        if extras := re.fullmatch(r"(?:\.|ads-gym)\[(.*)\]", word):
            unknown = set(extras[1].split(",")) - project["optional-dependencies"].keys()
            assert not unknown, f"there is no extra {unknown}"
        assert not word.endswith(".txt") or (ROOT / word).is_file()


def parse_tensorboard(command):
    from tensorboard.plugins.core.core_plugin import CorePluginLoader

    parser = argparse.ArgumentParser()
    CorePluginLoader().define_flags(parser)
    parser.parse_args(command.arguments)


PARSERS = {
    "ads-gym": parse_ads_gym,
    "make": parse_make,
    "pip": parse_pip,
    "pytest": parse_pytest,
    "python": parse_script,
    "python3": parse_script,
    "tensorboard": parse_tensorboard,
}
# These only prepare the reader's shell, and name nothing of this project's that could change.
SHELL_SETUP = ("cd", "export", "git", "source", "venv")


def parse(command):
    """Fail unless the command's program would accept its arguments."""
    assert command.program in PARSERS, f"tests/manual.py has no parser for {command.program!r}"
    return PARSERS[command.program](command)


def internal_names(code, may_use_entry_points=True):
    """The dotted names of this package that `code` imports or reaches, and that are not public."""
    public = {
        f"{package}.{name}"
        for package in PUBLIC_PACKAGES
        for name in importlib.import_module(package).__all__
    }
    for spec in gym.registry.values():
        for entry_point in (spec.entry_point, spec.vector_entry_point):
            if may_use_entry_points and str(entry_point).startswith("ads_gym."):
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
