"""The scripts in baselines/ and train/ are examples: each must run, and on public names alone."""

import runpy
import sys

import pytest

from tests.manual import internal_names
from tests.markets import ROOT

SCRIPTS = sorted(
    path.relative_to(ROOT).as_posix()
    for folder in ("baselines", "train")
    for path in (ROOT / folder).glob("*.py")
)
IMPORTED_BY_SCRIPTS = sorted(
    path.relative_to(ROOT).as_posix()
    for folder in ("baselines", "train")
    for path in (ROOT / folder).glob("*/*.py")
)
NEED_DATA = ["baselines/published.py"]  # which test_published.py runs
SMALL = {
    "baselines/animate.py": ("episode.gif --cycles 2", "Wrote 2 frames"),
    "baselines/clock_search.py": ("--problems duo --candidates 1 --episodes 2", "the best gain"),
    "baselines/cold_start.py": ("--quick", "the best gain"),
    "baselines/control_variates.py": ("--quick", "times smaller"),
    "baselines/evaluate.py": ("single --episodes 4", "lottery"),
    "baselines/floors.py": ("--quick", "0.684, per-cycle"),
    "baselines/ranking.py": ("--size 5", "share of the best matching: 0."),
    "baselines/reproduce_paper.py": ("--quick", "Theorem 4"),
    "baselines/small_gaps.py": ("--quick", "exact 9.877e-03"),
    "baselines/speed.py": ("--quick", "ten times the rows"),
    "train/fast_adaptive.py": ("--quick", "tuned in"),
    "train/frontier.py": ("runs picture.png --quick", "slopes"),
    "train/generalist.py": ("--quick", "steps trained"),
    "train/large.py": ("--clients 3 --cycles 20 --steps 200", "MB at most"),
    "train/ppo.py": ("--scenario single --steps 100", "verdict"),
    "train/ppo_rows.py": ("--problems single --steps 1 --seeds 1", "stock-ppo-wrapped on single"),
    "train/ppo_single_file.py": (
        "--env-id ads_gym/single-v0 --steps 128 --num-envs 2 --episodes 4",
        "verdict",
    ),
    "train/pretrained.py": ("--quick", "steps trained"),
    "train/recurrent.py": ("--markets 5 --updates 2 --search-generations 1", "seed 0 trained"),
    "train/recurrent_ppo.py": ("--steps 1 --num-envs 2 --group-size 1 --seeds 0", "in the env"),
    "train/stock_ppo.py": (
        "--scenario single --steps 128 --num-envs 2 --batch-size 64 --episodes 4",
        "stock PPO: regret",
    ),
}


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    def run(script, line):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend((ROOT / script).parent)
        monkeypatch.setattr(sys, "argv", [script, *line.split()])
        runpy.run_path(str(ROOT / script), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_script_has_help(script, run, capsys, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        run(script, "--help")
    assert capsys.readouterr().out.startswith("usage:") and not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("script", [each for each in SCRIPTS if each not in NEED_DATA])
def test_a_script_runs_small(script, run, request):
    if script == "train/ppo_rows.py":  # which reads no run's result
        request.getfixturevalue("no_final_evaluation")
    line, expected = SMALL[script]
    assert expected and expected in run(script, line)


@pytest.mark.slow
def test_the_speed_script_compares_the_learners_when_asked(run):
    assert "td's time over PPO's" in run("baselines/speed.py", "learners --quick")


@pytest.mark.parametrize("script", SCRIPTS + IMPORTED_BY_SCRIPTS)
def test_a_script_uses_only_public_names(script):
    # RLlib takes an env's class, and not its id.
    allowed = {"ads_gym.envs.single.AdAllocationEnv"} if script.endswith("rllib.py") else set()
    assert internal_names((ROOT / script).read_bytes(), may_use_entry_points=False) == allowed
