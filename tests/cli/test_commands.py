import contextlib
import csv
import dataclasses
import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from ads_gym import load_scenario, save_scenario
from ads_gym.adapters import stationary
from tests.markets import AWKWARD_NAMES, PAPER

QUICK = "--cycles", 100, "--episodes", 8


def test_describe(cli):
    status, out, _ = cli("describe")
    assert status == 0 and "41.216862" in out and "0.7394" in out and "\x1b" not in out
    summary = json.loads(cli("describe", "--scenario", "paper-impressions", "--json")[1])
    assert summary["click_optimum"] == pytest.approx(1311.918) and summary["optimum"] is None


def test_evaluate_pairs_agents_and_writes_a_plot_and_a_table(cli):
    agents = "--agent", "max-weight", "--agent", "greedy"
    status, out, _ = cli(
        "evaluate",
        *agents,
        "--epsilon",
        0.03,
        *QUICK,
        "--json",
        "--plot",
        "a/b.png",
        "--csv",
        "t.csv",
    )
    first, second = json.loads(out)["agents"]
    assert status == 0 and first["settings"] == {"epsilon": 0.03}
    assert second["reward_over_first"]["mean"] == pytest.approx(
        second["reward"]["mean"] - first["reward"]["mean"]
    )
    assert Path("a/b.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader(Path("t.csv").read_text(encoding="utf-8").splitlines()))
    assert float(rows[1]["regret"]) == second["regret"]["mean"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--budget-rule underdraft --epsilon 0.1",
        "--budget-rule hard --agent msvv --agent balance --hindsight",
        "--ctr-error 0.3 --unfavourable --set scale_free=true",
        "--steps-per-cycle 4 --fast-queue-update --service",
        "--env AdImpressions-v0 --agent lottery --agent max-weight --epsilon 1e-4",
        "--agent learning-aided --agent place-holder --epsilon 0.01 --set margin=1",
        "--scenario daily --env AdImpressions-v0 --agent greedy",
    ],
)
def test_every_system_is_evaluated_and_plotted_by_the_same_command(cli, flags):
    status, out, _ = cli(
        "evaluate", *flags.split(), "--cycles", 20, "--episodes", 2, "--plot", "p.svg"
    )
    assert status == 0 and "regret" in out and Path("p.svg").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate --scenario papr", "did you mean 'paper'"),
        ("evaluate --agent gredy", "did you mean 'greedy'"),
        ("evaluate --epsilon -1", "epsilon must be"),
        ("evaluate --epsilon x", "--epsilon"),
        ("evaluate --agent greedy --epsilon 0.1", "epsilon is not a setting of greedy"),
        ("evaluate --plot a.xyz", "cannot write a plot"),
        ("evaluate --episodes 0", "episodes"),
        ("evaluate --steps-per-cycle 0", "steps_per_cycle"),
        ("evaluate --unfavourable", "ctr_error"),
        ("evaluate --bogus", "--bogus"),
        ("check --scenario daily --agent pretrained", "trained on scenario 'paper'"),
        ("train --resume", "--out"),
        ("train --resume --out nowhere", "no run to resume"),
        ("train --algo dqn", "ppo, sac, cem"),
        ("sweep --epsilon a,b", "--epsilon takes numbers"),
        ("sweep --agent nobody", "'nobody'"),
        ("import missing.csv", "missing.csv is not a file"),
        ("import x.csv --column client", "NAME=VALUE"),
        ("frobnicate", "frobnicate"),
    ],
)
@pytest.mark.slow
def test_a_mistake_gets_one_line_and_status_2(cli, line, message):
    status, out, err = cli(*line.split())
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err


@pytest.mark.slow
def test_check_exits_with_1_on_a_violation(cli, monkeypatch):
    line = "check", "--scenario", "single", "--agent", "threshold", "--set", "threshold=8", "--json"
    status, out, _ = cli(*line, "--plot", "frontier.png")
    assert (status, json.loads(out)["verdict"]) == (0, "consistent") and Path(
        "frontier.png"
    ).exists()
    assert json.loads(out)["bound"] == pytest.approx(0.8218, abs=5e-5)
    honest = stationary.steady_state
    monkeypatch.setattr(
        stationary, "steady_state", lambda *a: dataclasses.replace(honest(*a), overdraft=0.5)
    )
    status, out, _ = cli(*line)
    assert (status, json.loads(out)["verdict"]) == (1, "violated")


@pytest.mark.slow
def test_names_stay_text_everywhere(cli):
    table = [
        ["campaign", "keyword", "impressions", "clicks"],
        *([name, name, 100, 9] for name in AWKWARD_NAMES),
    ]
    with Path("$x_{$.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(table)
    assert cli("import", "$x_{$.csv", "--out", "m.toml")[0] == 0
    assert set(load_scenario("m.toml").client_names) == set(AWKWARD_NAMES)
    assert all(name in cli("describe", "--scenario", "m.toml")[1] for name in AWKWARD_NAMES)
    assert (
        cli("evaluate", "--scenario", "m.toml", "--agent", "greedy", *QUICK, "--plot", "p.svg")[0]
        == 0
    )
    assert "$x_{$" in Path("p.svg").read_text(encoding="utf-8")
    save_scenario(PAPER.replace(name="=SUM(A1)\x1b[2J"), "p.toml")
    assert (
        "\x1b"
        not in cli(
            "evaluate", "--scenario", "p.toml", "--agent", "greedy", *QUICK, "--csv", "t.csv"
        )[1]
    )
    assert "\n'=SUM(A1)" in Path("t.csv").read_text(encoding="utf-8")


def test_import_reports_and_never_writes_over_its_input(cli):
    Path("r.csv").write_text("Title\nkeyword,impressions,clicks\na,10,1\nb,20,2\n")
    status, out, _ = cli("import", "r.csv", "--out", "m.toml", "--budget", "3")
    assert status == 0 and all(word in out for word in ("Read 2 rows", "skipped title", "assumed"))
    assert load_scenario("m.toml").budgets.tolist() == [3]
    summary = json.loads(cli("import", "r.csv", "--json")[1])
    assert [summary[key] for key in ("clients", "keywords", "impressions", "clicks")] == [
        1,
        2,
        30,
        3,
    ]
    assert cli("import", "r.csv", "--out", "./r.csv")[0] == 2


@pytest.mark.slow
def test_the_adwords_baselines(cli, outside_data):
    folder = outside_data / "adwords"
    cli(
        "import",
        folder / "bidder_dataset.csv",
        "--queries",
        folder / "queries.txt",
        "--out",
        "a.toml",
    )
    agents = "--agent", "greedy", "--agent", "msvv", "--agent", "balance"
    out = cli(
        "evaluate",
        "--scenario",
        "a.toml",
        "--budget-rule",
        "hard",
        *agents,
        "--episodes",
        2,  # a replayed log with sure clicks, so every episode is the same
        "--hindsight",
        "--json",
    )[1]
    results = json.loads(out)["agents"]
    assert [each["revenue"]["mean"] for each in results] == pytest.approx(
        [16734.6, 17671.4, 12314.9], abs=1e-6
    )
    assert results[0]["hindsight"]["mean"] == pytest.approx(17843.83, abs=0.005)


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_plots")
def test_the_open_bandit_log_imports_evaluates_and_trains(cli, outside_data):
    log, columns = (
        outside_data / "open_bandit" / "random_men.csv",
        ("--column", "keyword=user_feature_0"),
    )
    summary = json.loads(cli("import", log, *columns, "--out", "b.toml", "--json")[1])
    assert [summary[key] for key in ("clients", "keywords", "impressions", "clicks")] == [
        34,
        3,
        10_000,
        46,
    ]
    assert (
        cli("train", "--scenario", "b.toml", "--cycles", 10, "--steps", 100, "--out", "run")[0] == 0
    )
    assert cli("evaluate", "--scenario", "b.toml", "--agent", "run", *QUICK)[0] == 0


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_plots")
def test_ppo_trains_on_impressions_and_resumes(cli):
    line = "train", "--scenario", "paper-impressions", "--cycles", 10, "--out", "run", "--json"
    status, out, _ = cli(*line, "--steps", 100)
    assert status == 0 and json.loads(out)["check"]["verdict"] == "not applicable"
    assert cli(*line)[0] == cli(*line, "--resume", "--seed", 4)[0] == 2
    assert json.loads(cli(*line, "--resume", "--steps", 200)[1])["steps"] >= 200
    assert (
        json.loads(cli("evaluate", "--agent", "run", *QUICK, "--json")[1])["scenario"]
        == "paper-impressions"
    )


@pytest.mark.slow
@pytest.mark.usefixtures("no_final_plots")
def test_ctrl_c_says_how_to_resume(cli):
    line = [
        sys.executable,
        "-m",
        "ads_gym",
        "train",
        "--scenario",
        "single",
        "--cycles",
        "50",
        "--steps",
        "9000000",
    ]
    with subprocess.Popen(
        line,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert any("regret" in said for said in process.stderr)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert (
        process.returncode == 130
        and "--resume --out runs/run-1" in rest
        and "Traceback" not in rest
    )
    assert cli("train", "--resume", "--out", "runs/run-1", "--steps", 100)[0] == 0


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar_and_word_of_the_first_compile(tmp_path):
    ours, theirs = pty.openpty()
    line = [sys.executable, "-m", "ads_gym", "evaluate", "--epsilon", "0.03", "--cycles", "100"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "TERM": "xterm"}
    environment["NUMBA_OPT"] = "0"  # this copy of the simulator is compiled for one short run
    with subprocess.Popen(line, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert process.returncode == 0
    assert shown.count(b"compiling the simulator") == 1 and b"Evaluating max-weight" in shown
