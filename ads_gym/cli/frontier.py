"""`ads-gym frontier`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from ads_gym.agents.loading import baseline_named
from ads_gym.benchmark.options import task_for
from ads_gym.cli import flags
from ads_gym.cli.output import print_json, print_line, progress_bar, say
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError
from ads_gym.learning.registry import LEARNERS

_PENALTY_NAMES = {"penalty", "overdraft_penalty"}


def run(
    env_flags: dict[str, Any],
    over: Annotated[
        str,
        Option(
            metavar="NAME=VALUE,VALUE,...",
            help="The parameter to vary: a setting of the rule, gap (for place-holder and "
            "threshold), or penalty. A rule is tuned, or a learner trained, at each penalty.",
        ),
    ],
    scenario: flags.ScenarioFlag = None,
    agent: Annotated[
        str, Option(help=f"A built-in rule, or one of the learners {', '.join(LEARNERS)}.")
    ] = "max-weight",
    changes: flags.SettingsFlag = None,
    precision: flags.PrecisionFlag = None,
    effort: flags.EffortFlag = 1.0,
    seed: flags.SeedFlag = 0,
    plot: Annotated[Path | None, Option(help="Plot the frontier to this file.")] = None,
    as_json: flags.JsonFlag = False,
) -> None:
    """Check a family of agents, and fit the slope of overdraft against log(1 / gap)."""
    from ads_gym.evaluation.frontier import trace_frontier
    from ads_gym.scoring.checks.verdict import VIOLATED

    if plot:
        from ads_gym.scoring.plots.reports import require_picture_path

        require_picture_path(plot)
    ((parameter, listed),) = flags.pairs_of("--over", [over]).items()
    parameter = parameter.replace("-", "_")
    numbers = flags.numbers_of("--over", [listed], float)
    values = [int(each) if each.is_integer() else each for each in numbers]
    if parameter in _PENALTY_NAMES and env_flags.keys() & _PENALTY_NAMES:
        raise InputError("the penalty is what varies, so it cannot also be given by a flag")
    task = task_for(scenario, env_flags, [agent] if baseline_named(agent) else [])
    env, name = vector_env(task, 1), f"{agent} over {parameter}"
    with progress_bar(f"Checking {name}", in_pipes=True) as advance:
        frontier = trace_frontier(
            env,
            agent,
            parameter,
            values,
            settings=flags.agent_settings(changes),
            precision=precision,
            effort=effort,
            seed=seed,
            on_progress=advance,
        )
    if as_json:
        print_json({"scenario": task.scenario.name, "agent": agent, **frontier.to_dict()})
    else:
        print_line(f"{name} on {task.scenario.name}")
        print(frontier)
    if plot:
        from ads_gym.scoring.plots.frontier import plot_frontier

        is_another_family = baseline_named(agent) is not baseline_named("max-weight")
        with progress_bar("Drawing the frontier") as advance:
            series = {name: frontier}
            plot_frontier(env, plot, series, max_weight=is_another_family, on_progress=advance)
        say(f"Wrote {plot}")
    if any(check.verdict == VIOLATED for check in frontier.checks):
        raise Exit(1)
