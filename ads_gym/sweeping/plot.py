"""A sweep's picture: one panel for each scenario, averaged over seeds."""

import math
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ads_gym._text import plot_text
from ads_gym.evaluation.plots.reports import save_figure


def plot_sweep(rows: list[dict[str, Any]], path: Path) -> None:
    scenarios = list(pd.DataFrame(rows).groupby("scenario", sort=False)) if rows else []
    columns = min(max(len(scenarios), 1), 3)
    lines = max(math.ceil(len(scenarios) / columns), 1)
    figure = Figure(figsize=(5.5 * columns, 4 * lines), layout="constrained")
    for index, (name, table) in enumerate(scenarios, 1):
        axes = figure.add_subplot(lines, columns, index)
        _draw(axes, table)
        axes.set_title(plot_text(str(name)))
    if not rows:
        figure.suptitle("No cell finished")
    save_figure(figure, path)


def _draw(axes: Axes, table: pd.DataFrame) -> None:
    """Against ε where an agent has several at one penalty, else against the penalty."""
    score = "regret" if "regret" in table and table["regret"].notna().all() else "reward"
    by_epsilon = table.groupby(["agent", "penalty"])["epsilon"].nunique().max() > 1
    across = "epsilon" if by_epsilon else "penalty"
    several_penalties = by_epsilon and table["penalty"].nunique() > 1
    series = table.groupby(["agent", "penalty"] if by_epsilon else ["agent"], sort=False)
    handles: list[Any] = []
    labels = []
    for index, ((agent, *penalty), own) in enumerate(series):
        labels.append(plot_text(agent) + (f", penalty {penalty[0]:g}" if several_penalties else ""))
        if own[across].isna().all():
            handles.append(axes.axhline(own[score].mean(), color=f"C{index}", linestyle="--"))
            continue
        points = own.groupby(across)
        # Across seeds where there are several, since training varies more than one run shows.
        errors = points[score].sem().fillna(points[f"{score}_stderr"].first()).astype(float)
        means = points[score].mean()
        handles.append(axes.errorbar(means.index, means, errors, marker="o", color=f"C{index}"))
    if (table[across].dropna() > 0).all():
        axes.set_xscale("log")
    if table[score].max() > 30 * table[score].min() > 0:
        axes.set_yscale("log")
    axes.set(xlabel=across, ylabel=f"{score} per cycle, ± 1 standard error")
    axes.legend(handles, labels, frameon=False)
