"""`ads-gym sweep`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from ads_gym.benchmark.options import problem_id_of
from ads_gym.cli import flags
from ads_gym.cli.output import print_json, print_table, progress_bar, say
from ads_gym.learning.registry import LEARNERS
from ads_gym.sim.model import MODELS, REVENUE

RepeatedFlag = list[str] | None


def run(
    env_flags: dict[str, Any],
    out: Annotated[Path, Option(help="The output folder.")] = Path("results"),
    scenario: Annotated[RepeatedFlag, Option(help="As for evaluate. Repeatable.")] = None,
    agent: Annotated[
        RepeatedFlag,
        Option(
            help=f"A built-in agent, a run's folder, or {', '.join(LEARNERS)} to train. Repeatable."
        ),
    ] = None,
    epsilon: Annotated[
        RepeatedFlag, Option(help="Step sizes, such as 0.01,0.03. Default: tuned.")
    ] = None,
    penalty: Annotated[RepeatedFlag, Option(help="Penalties, such as 0.01,0.05.")] = None,
    seed: Annotated[RepeatedFlag, Option(help="Seeds, such as 0,1,2. Default: 0.")] = None,
    episodes: flags.EpisodesFlag = None,
    warmup: flags.WarmupFlag = None,
    steps: Annotated[int | None, Option(help="Env steps for each training run.")] = None,
    jobs: Annotated[int | None, Option(help="Local processes. Default: one per core.")] = None,
    cluster: flags.ClusterFlag = None,
    as_json: flags.JsonFlag = False,
) -> None:
    """Evaluate or train agents over a grid of settings, reusing any stored results."""
    from ads_gym.benchmark.sweeps.cells import FORMAT_VERSION
    from ads_gym.benchmark.sweeps.grid import PLOT, TABLE, sweep

    env_id = env_flags.get("env", "")
    default_scenario = problem_id_of(None, env_id) or MODELS.get(env_id, REVENUE).scenario
    with progress_bar("Sweeping") as advance:
        result = sweep(
            out,
            scenarios=scenario or [default_scenario],
            agents=agent or ["max-weight"],
            epsilons=flags.numbers_of("--epsilon", epsilon, float),
            penalties=flags.numbers_of("--penalty", penalty, float),
            seeds=flags.numbers_of("--seed", seed, int) or [0],
            episodes=episodes,
            warmup=warmup,
            steps=steps,
            jobs=jobs,
            cluster=cluster,
            on_progress=advance,
            **env_flags,
        )

    if as_json:
        print_json({"format_version": FORMAT_VERSION, **vars(result)})
    else:
        names = ["scenario", "agent", "penalty", "epsilon", "seed", "overdraft", "reward", "regret"]
        print_table(names, ([_table_entry(row, name) for name in names] for row in result.rows))
    failures = (
        f"{row['agent']} on {row['scenario']}: {row['error']}"
        for row in result.rows
        if row["error"]
    )
    for message in dict.fromkeys(failures):
        say(f"Failed: {message}")
    say(
        f"Cells: {result.computed} computed, {result.reused} reused, {result.failed} failed. "
        f"Wrote {out / TABLE} and {out / PLOT}"
    )
    if result.failed:
        raise Exit(1)


def _table_entry(row: dict[str, Any], name: str) -> Any:
    """Return what the printed table shows of one figure, with its standard error if it has one."""
    from ads_gym.scoring.statistics import Estimate

    if row.get(name) is None:
        return "failed" if row["error"] and name == "reward" else ""
    stderr = f"{name}_stderr"
    return Estimate(row[name], row[stderr] or 0) if stderr in row else row[name]
