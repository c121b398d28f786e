"""`ads-gym check`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from ads_gym.benchmark.options import label
from ads_gym.cli import flags
from ads_gym.cli.output import print_line, progress_bar, say
from ads_gym.cli.setup import EvaluationSetup, own_code, say_how_called


def run(
    setup: EvaluationSetup,
    plot: Annotated[Path | None, Option(help="Plot the agents' frontier to this file.")] = None,
    precision: flags.PrecisionFlag = None,
    effort: flags.EffortFlag = 1.0,
    as_json: flags.JsonFlag = False,
) -> None:
    """Check agents against the lower bounds and the regret floors. Exit with 1 on a violation."""
    from ads_gym.evaluation.checking import check
    from ads_gym.scoring.checks.verdict import VIOLATED

    if plot:
        from ads_gym.scoring.plots.reports import require_picture_path

        require_picture_path(plot)
    lengths: dict[str, Any] = setup.given_effort | {"precision": precision, "effort": effort}
    results = []
    series: dict[str, list[Any]] = {}
    for name, agent, settings in setup.agents():
        with progress_bar(f"Checking {name}") as advance, own_code(name):
            result = check(agent, setup.env, **lengths, on_progress=advance)
        say_how_called(name, result.calling)
        results.append({"agent": name, "settings": settings, **result.to_dict()})
        # Saved networks, trained at different penalties, are drawn as one series with one slope.
        is_network = hasattr(agent, "layers")
        series.setdefault("learned" if is_network else name, []).append(result)
        if not as_json:
            print_line(f"{label(name, settings, setup.task)} on {setup.task.scenario.name}")
            print(result)
    if as_json:
        setup.print_json(results)
    if plot:
        from ads_gym.scoring.plots.frontier import plot_frontier

        with progress_bar("Drawing the frontier") as advance:
            plot_frontier(setup.env, plot, series, on_progress=advance)
        say(f"Wrote {plot}")
    if any(result["verdict"] == VIOLATED for result in results):
        raise Exit(1)
