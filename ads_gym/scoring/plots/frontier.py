"""The frontier: overdraft against log(1 / gap), beside the region that no policy can enter."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ads_gym._text import plot_text
from ads_gym.agents import MaxWeight
from ads_gym.agents.rules.max_weight import first_guess
from ads_gym.envs.interface import EnvLike, task_of
from ads_gym.envs.vector import vector_env
from ads_gym.errors import InputError, TooLargeError
from ads_gym.scoring.checks.checking import check_agent
from ads_gym.scoring.checks.slopes import Frontier, Points, fit_line, points_of
from ads_gym.scoring.checks.verdict import Check, floor_of
from ads_gym.scoring.defaults import affordable_episodes
from ads_gym.scoring.plots.reports import save_figure
from ads_gym.sim.task import Task
from ads_gym.theory.bounds.paper import papers_bound
from ads_gym.theory.bounds.sharp import sharp_bound
from ads_gym.theory.coverage import BOUND, by_rates, decides_once, uncovered
from ads_gym.theory.exact import trade_off
from ads_gym.theory.floors.overdraft_limits import OverdraftLimits
from ads_gym.theory.work import Progress, stretch

# The limits are drawn at this many gaps. Floors are slow, so they are sought around only a few.
_GAPS, _EXPLORED_GAPS = 100, 4
# For the user's series. Max-weight has the first colour, and the limits are red.
_MARKERS, _COLORS = "*DsP^Xv", ("C1", "C2", "C4", "C5", "C6", "C8", "C9")

Series = Mapping[str, Sequence[Check] | Frontier]
_LONGEST_PAIRED_LABEL = 48  # in characters; two columns of longer labels would not fit


def plot_frontier(
    env: EnvLike,
    path: str | os.PathLike[str] | Axes,
    series: Series | None = None,
    *,
    max_weight: bool = True,
    on_progress: Progress | None = None,
) -> dict[str, float]:
    """Plot overdraft against `log(1 / gap)`, with the region that no policy can enter.

    Args:
        env: The environment that gives the market and the settings. It needs overdraft budgets and
            stationary traffic.
        path: The image file to write, or the Matplotlib axes to draw on.
        series: Lists of checks or results of `trace_frontier`, by label. Simulated points get error
            bars of two standard errors.
        max_weight: Whether to also measure and plot max-weight at nine values of ε.
        on_progress: A function that is called periodically with the fraction of the work done.

    Returns:
        The fitted slope of each series, by label.
    """
    if isinstance(path, Axes):
        return _draw(path, task_of(env), series or {}, max_weight, on_progress)
    figure = Figure(figsize=(8, 5.6), layout="constrained")
    slopes = _draw(figure.subplots(), task_of(env), series or {}, max_weight, on_progress)
    save_figure(figure, path)
    return slopes


def _draw(
    axes: Axes, task: Task, series: Series, max_weight: bool, on_progress: Progress | None
) -> dict[str, float]:
    if outside := uncovered(task, BOUND):
        raise InputError(f"there is no frontier to draw for {outside}")
    slopes: dict[str, float] = {}

    def draw(name: str, points: Points, **style: Any) -> None:
        label = plot_text(name)
        if fit := fit_line(points):
            slopes[name] = fit.slope
            label += f" ({fit.label()})"
        if label.startswith("_"):  # which would hide it from the legend
            label = "\N{ZERO WIDTH SPACE}" + label
        axes.plot(*points.places.T, label=label, **style)
        if points.errors.any():
            (x, y), (across, up) = points.places.T, 2 * points.errors.T
            axes.errorbar(x, y, up, across, fmt="none", ecolor=style["color"], elinewidth=1)

    references = _max_weight_checks(task, stretch(on_progress, 0, 2)) if max_weight else []
    reference = points_of(references)
    measured = {
        name: points_of(each.checks if isinstance(each, Frontier) else each)
        for name, each in series.items()
    }
    everything = np.vstack([each.places for each in (reference, *measured.values())])
    if not len(everything):
        raise InputError("no policy has a measurable gap here, so there is no frontier to draw")
    # Along the x axis, which is log(1 / gap).
    positions = np.linspace(everything[:, 0].min() - 0.3, everything[:, 0].max() + 0.5, _GAPS)

    _shade_limits(axes, task, positions, stretch(on_progress, 2, 4))
    if decides_once(task) and task.scenario.num_clients <= trade_off.MOST_CLIENTS:
        with suppress(TooLargeError):
            curve = trade_off.trade_off_curve(
                by_rates(task.scenario),
                on_progress=stretch(on_progress, 3, 4),
                model=task.model.name,
            )
            best = np.array([(-np.log(p.gap), p.overdraft) for p in curve if p.gap > 0])
            best = best.reshape(-1, 2)
            best = best[best[:, 0] <= positions[-1] + 1]
            draw("exact best", Points(best, np.zeros_like(best)), color="black", linewidth=1)
    if max_weight:
        draw("max-weight over ε", reference, marker="o", markersize=4, linestyle=":", color="C0")
    for index, (name, points) in enumerate(measured.items()):
        marker, color = _MARKERS[index % len(_MARKERS)], _COLORS[index % len(_COLORS)]
        size = 10 if marker == "*" else 5
        draw(name, points, marker=marker, markersize=size, linestyle=":", color=color)
    axes.set(xlabel="log(1 / gap)", ylabel="mean total overdraft", xlim=positions[[0, -1]])
    axes.set_ylim(0, 1.1 * everything[:, 1].max() or 1)
    top = axes.secondary_xaxis(
        "top", (lambda x: np.divide(x, -np.log(10)), lambda x: np.multiply(x, -np.log(10)))
    )
    top.xaxis.set(major_locator=MaxNLocator(integer=True), major_formatter="$10^{{{x:g}}}$")
    top.set_xlabel("gap")
    axes.set_title(plot_text(task.scenario.name))
    _, labels = axes.get_legend_handles_labels()
    columns = 1 if any(len(label) > _LONGEST_PAIRED_LABEL for label in labels) else 2
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=columns, frameon=False, fontsize=9
    )
    return slopes


def _shade_limits(
    axes: Axes, task: Task, positions: np.ndarray, on_progress: Progress | None
) -> None:
    """Shade the region that each limit rules out. The largest is usually first, and so behind."""
    market, gaps = by_rates(task.scenario), np.exp(-positions)
    limits = OverdraftLimits(market, decides_once(task), model=task.model)
    if floor := floor_of(task)[0]:
        limits.add(task.penalty, floor)
    for part, gap in enumerate(np.geomspace(gaps[0], gaps[-1], _EXPLORED_GAPS)):
        limits.explore(gap, stretch(on_progress, part, _EXPLORED_GAPS))
    by_floors = [limits.from_floors(gap) for gap in gaps]
    used = {name for _, name in limits.floors.values() if any(name in by.name for by in by_floors)}
    names = " and ".join(sorted(used))
    for label, shade, least in (
        (f"below the {names} floors", "#f7d4d4", [limit.value for limit in by_floors]),
        (
            "below the sharp bound",
            "#eb9394",
            [sharp_bound(market, task.model, gap) for gap in gaps],
        ),
        (
            "below the paper's bound",
            "#d62728",
            [papers_bound(market, task.model, gap) for gap in gaps],
        ),
    ):
        if max(least) > 0:
            axes.fill_between(positions, least, color=shade, linewidth=0, label=label)


def _max_weight_checks(task: Task, on_progress: Progress | None) -> list[Check]:
    """Checks of max-weight at nine values of ε, each 1/√2 of the last."""
    env = vector_env(task, affordable_episodes(task), overdraft_penalty=0.01)
    epsilons = first_guess(env.task) * 2 ** np.arange(2.5, -1.6, -0.5)
    return [
        check_agent(
            MaxWeight(env, epsilon), env, on_progress=stretch(on_progress, part, len(epsilons))
        )
        for part, epsilon in enumerate(epsilons)
    ]
