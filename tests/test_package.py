"""What holds of the package as a whole: its imports and its stored formats."""

import ast
import graphlib
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import ads_gym
from ads_gym.agents import load_agent
from ads_gym.learning import resume
from tests.markets import ROOT, make

LAYERS = [
    "tables",
    "scenario",
    "sim",
    "theory",
    "accounts",
    "envs",
    "agents",
    "wrappers",
    "scoring",
    "learning",
    "adapters",
    "evaluation",
    "benchmark",
    "experiments",
    "cli",
]
FORMAT_1 = ROOT / "tests" / "data" / "format-1"


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False, **options
    )


def imported_by(path):
    """The modules that a file imports, and the names that it takes from them, in dotted form."""
    modules = set()
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            modules |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
        elif isinstance(node, ast.Import):
            modules |= {each.name for each in node.names}
    return modules


@pytest.mark.slow
def test_our_own_agents_are_scored_without_the_adapters_or_the_benchmark():
    result = python(
        "import sys, gymnasium as gym, ads_gym\n"
        "env = gym.make_vec('AdAllocation-v0', 2, cycles=5)\n"
        "ads_gym.evaluate(ads_gym.evaluation.tuned_agent('max-weight', env)[0], env)\n"
        "print({'ads_gym.adapters', 'ads_gym.benchmark', 'ads_gym.experiments'} & set(sys.modules))"
    )
    assert result.stdout == "set()\n", result.stderr


@pytest.mark.slow
def test_a_worker_loads_no_plotting_library():
    result = python(
        "import sys, ads_gym.benchmark.leaderboard, ads_gym.benchmark.sweeps.cells\n"
        "print('matplotlib' in sys.modules)"
    )
    assert result.stdout == "False\n", result.stderr


def test_imports_point_one_way():
    assert {path.parent.name for path in ROOT.glob("ads_gym/*/__init__.py")} == set(LAYERS)
    for index, layer in enumerate(LAYERS):
        for path in (ROOT / "ads_gym" / layer).rglob("*.py"):
            modules = imported_by(path)
            forbidden = [f"ads_gym.{later}" for later in LAYERS[index + 1 :]]
            forbidden += ["gymnasium"] * (index < LAYERS.index("envs"))
            assert not [module for module in modules if module.startswith(tuple(forbidden))], path


@pytest.mark.slow
def test_no_modules_import_each_other():
    imports = {}
    for path in (ROOT / "ads_gym").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        imports[name] = imported_by(path)
    assert "ads_gym.sim.task" in imports["ads_gym.envs.base"]
    graphlib.TopologicalSorter(imports).prepare()


@pytest.mark.slow
def test_importing_and_stepping_loads_no_heavy_library():
    result = python(
        "import sys, gymnasium as gym\n"
        "for name in ('AdAllocation-v0', 'AdImpressions-v0'):\n"
        "    env = gym.make('ads_gym:' + name)\n"
        "    from ads_gym.agents import MaxWeight\n"
        "    env.step(MaxWeight(env).predict(env.reset()[0])[0])\n"
        "heavy = {'torch', 'matplotlib', 'scipy.optimize', 'cvxpy', 'pydantic'}\n"
        "print(heavy & set(sys.modules))"
    )
    assert result.stdout == "set()\n", result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "line", "extra"),
    [("torch", ["train"], "train"), ("distributed", ["sweep", "--cluster", "x"], "cluster")],
)
def test_a_missing_extra_is_named(module, line, extra, tmp_path):
    result = python(
        f"import sys; sys.modules[{module!r}] = None\n"
        f"from ads_gym.cli import main; sys.exit(main({line}))",
        cwd=tmp_path,
    )
    assert (
        result.returncode == 2
        and f"ads-gym[{extra}]" in result.stderr
        and result.stderr.count("\n") == 1
    )


def test_every_public_name_exists():
    for package in (ads_gym, ads_gym.agents, ads_gym.theory, ads_gym.evaluation, ads_gym.wrappers):
        assert all(callable(getattr(package, name)) for name in package.__all__)


def test_format_1_scenarios_open_whole():
    expected = json.loads((FORMAT_1 / "expected.json").read_text())
    for name, fingerprint in expected["scenarios"].items():
        assert ads_gym.load_scenario(FORMAT_1 / name).fingerprint == fingerprint


@pytest.mark.slow
@pytest.mark.parametrize("run", ["run-ppo", "run-cem"])
@pytest.mark.usefixtures("no_final_evaluation")
def test_format_1_runs_load_and_resume(run, tmp_path):
    expected = json.loads((FORMAT_1 / "expected.json").read_text())[run]
    agent = load_agent(FORMAT_1 / run, make(FORMAT_1 / run / "run-markets" / "0.toml"))
    np.testing.assert_allclose(
        agent.predict(np.array(expected["observations"]))[0], expected["actions"], atol=1e-5
    )
    copy = shutil.copytree(FORMAT_1 / run, tmp_path / run)
    assert resume(copy, steps=expected["steps"] + 1).steps > expected["steps"]
