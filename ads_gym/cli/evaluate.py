"""`ads-gym evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ads_gym.benchmark.options import label
from ads_gym.cli import flags
from ads_gym.cli.output import print_clients, print_line, print_reports, progress_bar, say
from ads_gym.cli.setup import EvaluationSetup, own_code, say_how_called
from ads_gym.evaluation.evaluating import evaluate
from ads_gym.scoring.tables import report_row, write_csv


def run(
    setup: EvaluationSetup,
    tune_on: Annotated[
        str | None,
        Option(help="Build and tune built-in agents on this scenario, such as part of a log."),
    ] = None,
    hindsight: Annotated[
        bool, Option("--hindsight", help="Compare with the optimum for the actual queries.")
    ] = False,
    control_variates: Annotated[
        bool, Option("--control-variates", help="Reduce the noise, as the benchmark does.")
    ] = False,
    service: Annotated[bool, Option("--service", help="Show over- and under-service.")] = False,
    plot: Annotated[Path | None, Option(help="Plot the results to this file.")] = None,
    by_client: Annotated[bool, Option("--by-client", help="Show each client's results.")] = False,
    plot_pacing: Annotated[
        Path | None, Option(help="Plot spend within a cycle to this file.")
    ] = None,
    plot_recovery: Annotated[
        Path | None, Option(help="Plot recovery from shocks to this file.")
    ] = None,
    csv: Annotated[Path | None, Option(help="Write the results to this CSV file.")] = None,
    as_json: flags.JsonFlag = False,
) -> None:
    """Run agents on the same traffic, and report their means with standard errors."""
    if pictures := [path for path in (plot, plot_pacing, plot_recovery) if path]:
        from ads_gym.scoring.plots import reports as plots
        from ads_gym.scoring.plots import traffic as traffic_plots

        for path in pictures:
            plots.require_picture_path(path)
        if plot_pacing:
            traffic_plots.require_steps(setup.task)
        if plot_recovery:
            traffic_plots.require_shocks(setup.task)
    reports, results = {}, []
    for name, agent, settings in setup.agents(tune_on):
        with progress_bar(f"Evaluating {name}", in_pipes=True) as advance, own_code(name):
            report = evaluate(
                agent,
                setup.env,
                **setup.effort,
                hindsight=hindsight,
                control_variates=control_variates,
                on_progress=advance,
            )
        say_how_called(name, report.calling)
        reports[label(name, settings, setup.task)] = report
        first_report = next(iter(reports.values()))
        result = {"agent": name, "settings": settings, **report.to_dict()}
        result["tuned_on"] = tune_on
        result["reward_over_first"] = report.minus(first_report)["reward"].to_dict()
        result["by_episode"] = {key: each.samples for key, each in report.estimates().items()}
        if by_client:
            result["clients"] = report.by_client.rows()
        results.append(result)

    if tune_on is None and (favoured := setup.rules_that_know_the_log()):
        say(
            f"{', '.join(favoured)}: built and tuned on the log that is scored, which flatters a "
            "rule; --tune-on holds it out"
        )
    if as_json:
        setup.print_json(results)
    else:
        print_reports(reports, service or setup.task.model.owes_service)
        if tune_on:
            print_line(f"Our agents were built and tuned on {tune_on}, with these budgets.")
        if by_client:
            for name, report in reports.items():
                print_clients(name, report)
    if csv:
        rows = [
            {"scenario": setup.task.scenario.name, "agent": name, **report_row(report)}
            for name, report in reports.items()
        ]
        write_csv(csv, rows)
    if plot:
        from ads_gym.scoring.checks.verdict import floor_of

        with progress_bar("Proving the floor", in_pipes=True) as advance:
            floor, floor_name = floor_of(setup.task, advance)[0] or (None, "")
        plots.plot_reports(reports, plot, floor, floor_name=floor_name)
    if plot_pacing:
        traffic_plots.plot_pacing(reports, plot_pacing)
    if plot_recovery:
        traffic_plots.plot_recovery(reports, plot_recovery)
    for path in pictures:
        say(f"Wrote {path}")
