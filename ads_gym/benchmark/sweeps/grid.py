"""`sweep`, which lays out a grid, runs its missing cells and collects the results."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from ads_gym._checks import number, one_of, whole_number
from ads_gym._stored import plain
from ads_gym.agents.learned.storage import DESCRIPTION, NUMBERS
from ads_gym.agents.loading import agent_folder, baseline_named, require_known, settings_of
from ads_gym.benchmark.options import OTHER_OPTIONS, market_of, problem_id_of
from ads_gym.benchmark.runners import JobResult, require_one_place, run_in_workers, run_stored_jobs
from ads_gym.benchmark.sweeps.cells import Cell
from ads_gym.benchmark.sweeps.plot import plot_sweep
from ads_gym.errors import InputError, no_effect
from ads_gym.learning.registry import LEARNERS
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scoring.tables import write_csv
from ads_gym.sim.task import SETTINGS

TABLE, PLOT = "results.csv", "results.png"


@dataclass(frozen=True)
class Sweep:
    """The results of `sweep`.

    Attributes:
        rows: A dictionary for each cell, in the grid's order. A failed cell has an `error` and no
            figures.
        computed: The number of cells that were computed in this call.
        reused: The number of cells that were read from an earlier sweep.
        failed: The number of cells that failed.
    """

    rows: list[dict[str, Any]]
    computed: int
    reused: int
    failed: int


def sweep(
    out: str | os.PathLike[str],
    *,
    scenarios: Sequence[ScenarioLike] = ("paper",),
    agents: Sequence[str] = ("max-weight",),
    epsilons: Sequence[float] = (),
    penalties: Sequence[float] = (),
    seeds: Sequence[int] = (0,),
    episodes: int | None = None,
    warmup: int | None = None,
    steps: int | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    on_progress: Callable[[float], None] | None = None,
    **env_options: Any,
) -> Sweep:
    """Evaluate every combination of markets, agents, values of ε, penalties and seeds.

    Each combination is a *cell*, and is scored by plain means, without control variates. A cell
    that fails or kills its worker does not affect the others. Calling `sweep` again computes only
    the missing and failed cells, and restarts any unfinished training from the beginning. The
    folder `out` receives:

    - `results.csv`, with each cell's settings, its figures with their `_stderr`, and any `error`.
    - `results.png`, a plot of regret against ε or the penalty, averaged over the seeds.
    - `cells/KEY.json` for each finished cell. The key is a digest of the cell's settings, its input
      files and the package's source, so an outdated result is never reused.
    - `runs/KEY/` for each trained agent, which `load_agent` can load.

    **On a cluster,** every worker needs the same version of ads-gym, but no shared disk. Give each
    worker one thread, because training seeds PyTorch for the whole process, so a process runs one
    cell at a time. Keep Dask's nannies enabled to restart dead workers, because a sweep with no
    workers waits indefinitely. Dask exchanges pickles, so use only a cluster that you trust. This
    recipe for SLURM is **untested**, as is any cluster of several machines:

        from dask_jobqueue import SLURMCluster

        with SLURMCluster(cores=8, processes=8, memory="16GB", walltime="02:00:00") as slurm:
            slurm.scale(jobs=4)
            ads_gym.sweep("out", agents=["ppo"], seeds=range(32), cluster=slurm.scheduler_address)

    Args:
        out: The output folder.
        scenarios: The markets, or the ids of benchmark problems, which bring their own settings.
        agents: Names for `load_agent`, or names of learners such as "ppo", which are trained first.
        epsilons: The values of ε for the rules that have that setting. By default, it is tuned.
        penalties: The penalties. The default is the environment's own.
        seeds: The seeds. Each gives different traffic and a different training run.
        episodes: The number of episodes in each cell. The default is as many as take a second or
            two to simulate.
        warmup: The number of cycles to exclude from each episode. The default is a problem's own
            warm-up, or else a fifth of the episode, or 0 under hard budgets.
        steps: The number of environment steps in each training run.
        jobs: The number of local processes. The default is one for each core.
        cluster: The address of a Dask scheduler to use instead. This needs the `cluster` extra.
        on_progress: A function that is called with the fraction of the cells that are done.
        **env_options: The environment's arguments, or `env`, `penalty`, `ctr_error` and
            `unfavourable`, which work like the command's flags.

    Returns:
        A `Sweep`, with a dictionary for each cell in `rows`, and the numbers of cells that were
            `computed`, `reused` and `failed`.
    """
    for name in env_options:
        one_of("an env option", name, {*SETTINGS, *OTHER_OPTIONS} - {"scenario"})
    lists = {"scenarios": scenarios, "agents": agents, "seeds": seeds}
    for name, values in lists.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) == 0:
            raise InputError(f"{name} must be a list with at least one entry, got {values!r}")
    for name, count in (("episodes", episodes), ("steps", steps)):
        if count is not None:
            whole_number(name, count)
    require_one_place(jobs, cluster)
    require_known(agents, LEARNERS)
    with_epsilon = {agent for agent in agents if "epsilon" in settings_of(agent)}
    if len(epsilons) and not with_epsilon:
        raise InputError(f"epsilon is for the max-weight family, and the agents are {list(agents)}")
    if steps and not set(agents) & set(LEARNERS):
        no_effect("steps", f"only {', '.join(LEARNERS)} are trained")
    options = plain({name: value for name, value in env_options.items() if value is not None})
    options_by_penalty = [options | {"penalty": number("penalty", each)} for each in penalties]
    step_sizes: list[float | None] = [number("epsilon", each, above=True) for each in epsilons]
    files = {agent: _agent_files(agent) for agent in agents}
    markets = [(market_of(each), problem_id_of(each)) for each in scenarios]
    cells = [
        Cell(
            scenario=market,
            agent=agent,
            epsilon=epsilon,
            seed=whole_number("seed", seed, 0),
            options=cell_options,
            episodes=episodes,
            warmup=warmup,
            steps=steps if agent in LEARNERS else None,
            agent_files=files[agent],
            problem=problem,
        )
        for (market, problem), agent in product(markets, agents)
        for cell_options in options_by_penalty or [options]
        for epsilon in (step_sizes if step_sizes and agent in with_epsilon else [None])
        for seed in seeds
    ]
    return _run_missing_cells(cells, Path(out).expanduser(), jobs, cluster, on_progress)


def _run_missing_cells(
    cells: list[Cell],
    folder: Path,
    jobs: int | None,
    cluster: str | None,
    on_progress: Callable[[float], None] | None,
) -> Sweep:
    """Run the cells with no saved result, write the table and the plot, and return the result."""
    distinct, results = {cell.key: cell for cell in cells}, {}
    run = partial(run_in_workers, processes=jobs, cluster=cluster)
    for key, result in run_stored_jobs(list(distinct.values()), folder, run):
        results[key] = result
        if on_progress and not result.is_reused:
            on_progress(len(results) / len(distinct))
    rows = [_row(cell, results[cell.key]) for cell in cells]
    write_csv(folder / TABLE, rows)
    plot_sweep([row for row in rows if not row["error"]], folder / PLOT)
    failed = sum(result.error is not None for result in results.values())
    reused = sum(result.is_reused for result in results.values())
    return Sweep(rows, len(results) - reused - failed, reused, failed)


def _agent_files(agent: str) -> dict[str, bytes]:
    """Return a saved agent's files by name. A baseline or a learner has none."""
    if agent in LEARNERS or baseline_named(agent):
        return {}
    return {name: (agent_folder(agent) / name).read_bytes() for name in (DESCRIPTION, NUMBERS)}


def _row(cell: Cell, result: JobResult) -> dict[str, Any]:
    """Return a cell's row in the table of results."""
    trained = cell.agent in LEARNERS and not result.error
    return {
        "scenario": cell.problem or cell.scenario.name,
        "agent": cell.agent,
        "penalty": cell.options.get("penalty"),
        "epsilon": cell.epsilon,
        "seed": cell.seed,
        **result.figures,
        "run": f"runs/{cell.key}" if trained else None,
        "error": result.error,
    }
