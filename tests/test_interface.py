"""The released interface, as `tests/data/release-*` recorded it. Those records never change."""

import hashlib
import importlib
import inspect
import json
import shutil
from itertools import groupby
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer

import ads_gym
from ads_gym.benchmark.standings import Standing
from ads_gym.cli import app
from tests.markets import EVERY_OPTION, ROOT, assert_same

RELEASES = sorted((ROOT / "tests" / "data").glob("release-*"))


def recorded(name, release=RELEASES[0]):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def ever_recorded(name):
    """Each (key, value) of any release. One that a later release repeats is listed once."""
    releases = [release for release in RELEASES if (release / f"{name}.json").exists()]
    entries = [entry for release in releases for entry in recorded(name, release).items()]
    return [entry for index, entry in enumerate(entries) if entry not in entries[:index]]


def resolve(dotted):
    module, _, path = dotted.partition(":")
    found = importlib.import_module(module)
    for part in path.split("."):
        found = getattr(found, part)
    return found


def parameters(function):
    """Each named parameter as [name, whether it may be given by position, its default]."""
    return [
        [each.name, each.kind == each.POSITIONAL_OR_KEYWORD, repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    ]


def flags():
    commands = typer.main.get_command(app).commands
    return {name: sorted(o for p in each.params for o in p.opts) for name, each in commands.items()}


def trajectory(env_id, arguments):
    """A digest of all that two seeded episodes return."""
    env, digest = gym.make(env_id, **arguments), hashlib.sha256()
    rng, space = np.random.RandomState(0), env.action_space

    def note(observation, *rest):
        *numbers, info = rest
        for value in (observation, *numbers, *(info[key] for key in sorted(info))):
            digest.update(np.rint(np.multiply(value, 1e4, dtype=float)).astype("<i8").tobytes())

    for seed in (11, None):
        note(*env.reset(seed=seed))
        truncated = False
        while not truncated:
            assigns = hasattr(space, "nvec")
            step = env.step(
                rng.randint(space.nvec) if assigns else rng.uniform(-0.5, 1, space.shape)
            )
            note(*step)
            truncated = step[3]
    return digest.hexdigest()[:16]


@pytest.mark.parametrize(("name", "released"), ever_recorded("signatures"))
def test_released_calls_still_bind(name, released):
    now = parameters(resolve(name))
    by_position = [each[0] for each in released if each[1]]
    assert [each[0] for each in now if each[1]][: len(by_position)] == by_position
    defaults, required = {each[0]: each[2] for each in now}, repr(inspect.Parameter.empty)
    for parameter, _, default in released:
        if name.endswith(":leaderboard") and parameter == "agents":
            default = "None"  # the released tuple was a marker for what None now means
        assert default in (defaults.pop(parameter), required), parameter
    assert required not in defaults.values()


@pytest.mark.parametrize(("package", "names"), ever_recorded("names"))
def test_released_names_are_still_exported(package, names):
    assert set(names) <= set(importlib.import_module(package).__all__)


@pytest.mark.parametrize(("env_id", "released"), ever_recorded("envs"))
def test_released_specs_make_the_same_env(env_id, released):
    spec = gym.spec(env_id)
    assert [spec.entry_point, spec.vector_entry_point] == released["entry_points"]
    defaults = released["defaults"]
    envs = gym.make(env_id), gym.make(env_id, **defaults)
    envs += (resolve(spec.entry_point)(*defaults.values()),)
    steps = [(env.reset(seed=0), env.step(np.ones(env.action_space.shape))) for env in envs]
    assert_same(steps[0], steps[1])
    assert_same(steps[0], steps[2])
    assert gym.make_vec(env_id, 2, num_threads=2, render_mode=None, **defaults).num_envs == 2


def test_released_flags_are_still_taken():
    for command, released in ever_recorded("flags"):
        assert set(released) <= set(flags()[command])


@pytest.mark.parametrize(("name", "released"), ever_recorded("trajectories"))
def test_seeded_trajectories_are_as_released(name, released):
    assert trajectory(*EVERY_OPTION[name]) == released


def spaces_of(env):
    """The observation and action spaces, with bounds as [value, how many times it repeats]."""

    def runs(bounds):
        return [[value, len(list(repeats))] for value, repeats in groupby(bounds.tolist())]

    return [
        {"nvec": space.nvec.tolist(), "dtype": str(space.dtype)}
        if hasattr(space, "nvec")
        else {"low": runs(space.low), "high": runs(space.high), "dtype": str(space.dtype)}
        for space in (env.observation_space, env.action_space)
    ]


@pytest.mark.parametrize(("name", "released"), ever_recorded("spaces"))
def test_spaces_are_as_released(name, released):
    env_id, arguments = EVERY_OPTION[name]
    assert spaces_of(gym.make(env_id, **arguments)) == released


@pytest.mark.parametrize(("env_id", "released"), ever_recorded("problems"))
def test_the_problems_ids_are_as_released(env_id, released):
    spec = gym.spec(env_id)
    assert [spec.entry_point, spec.vector_entry_point] == released["entry_points"]
    assert spec.kwargs == released["kwargs"]
    assert spaces_of(gym.make(env_id)) == released["spaces"]
    assert trajectory(env_id, {"cycles": 3}) == released["trajectory"]


def assert_holds(now, released, place=""):
    """Every released key is there, with a value of the same kind."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(now[key], value, f"{place}.{key}")
    elif isinstance(released, list) and released:
        assert_holds(now[0], released[0], place)
    elif released is not None:
        assert type(now) is type(released), place


@pytest.mark.slow
@pytest.mark.parametrize(("line", "released"), ever_recorded("json-output"))
def test_json_output_keeps_its_keys(cli, line, released):
    shutil.copy(RELEASES[0] / "report.csv", ".")
    status, out, _ = cli(*line.split())
    assert status == 0
    assert_holds(json.loads(out), released)


@pytest.mark.slow
def test_a_released_sweep_folder_is_reopened_and_keeps_its_cells(cli):
    folder = shutil.copytree(ROOT / "tests" / "data" / "format-1" / "sweep", "old")
    (cell,) = (ROOT / "tests" / "data" / "format-1" / "sweep" / "cells").iterdir()
    line = "--epsilon", 0.03, "--cycles", 50, "--episodes", 4, "--jobs", 1, "--json"
    (row,) = json.loads(cli("sweep", "--out", folder, *line)[1])["rows"]
    figures = json.loads(cell.read_bytes())["figures"]
    assert {name: row[name] for name in figures} == pytest.approx(figures)
    assert Path(folder, "cells", cell.name).read_bytes() == cell.read_bytes()


def test_released_leaderboard_rows_open_whole():
    for path in sorted(ROOT.glob("tests/data/release-*/leaderboard-rows/*")):
        stored = json.loads(path.read_bytes())["row"]
        reopened = json.loads(json.dumps(Standing.from_stored(stored).to_stored()))
        assert stored.items() <= reopened.items()


@pytest.mark.slow
def test_a_released_leaderboard_folder_is_taken_up_again(tmp_path):
    folder = shutil.copytree(RELEASES[1] / "leaderboard-rows", tmp_path / "rows")
    board = ads_gym.leaderboard(agents=["adaptive"], scenarios=["single"], out=folder)
    for row in board.standings:
        path = RELEASES[1] / "leaderboard-rows" / f"single.{row.agent}.json"
        released = Standing.from_stored(json.loads(path.read_bytes())["row"]).regret
        assert abs(row.regret.mean - released.mean) < 4 * released.stderr
