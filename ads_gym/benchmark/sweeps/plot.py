"""A sweep's picture: one panel for each scenario, averaged over seeds."""

import math
from collections import defaultdict
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ads_gym._text import plot_text
from ads_gym.scoring.plots.reports import save_figure

Rows = list[dict[str, Any]]

_MOST_PANELS_ACROSS = 3
# Scores that differ by more than this factor are drawn on a log scale.
_WIDEST_LINEAR_RATIO = 30


def plot_sweep(rows: Rows, path: Path) -> None:
    """Draw the rows of the cells that finished, and save the picture as `path`."""
    by_scenario = _grouped(rows, "scenario")
    panels = max(len(by_scenario), 1)
    across = min(panels, _MOST_PANELS_ACROSS)
    down = math.ceil(panels / across)
    figure = Figure(figsize=(5.5 * across, 4 * down), layout="constrained")
    for index, ((scenario,), own_rows) in enumerate(by_scenario.items(), 1):
        axes = figure.add_subplot(down, across, index)
        _draw_panel(axes, own_rows)
        axes.set_title(plot_text(scenario))
    if not rows:
        figure.suptitle("No cell finished")
    save_figure(figure, path)


def _draw_panel(axes: Axes, rows: Rows) -> None:
    """Plot the score against ε where an agent has several at one penalty, else the penalty."""
    score = "regret" if all(row.get("regret") is not None for row in rows) else "reward"
    by_agent_and_penalty = _grouped(rows, "agent", "penalty")
    if any(len(_distinct(group, "epsilon")) > 1 for group in by_agent_and_penalty.values()):
        setting, curves = "epsilon", by_agent_and_penalty
    else:
        setting, curves = "penalty", _grouped(rows, "agent")

    handles, labels = [], []
    for index, curve in enumerate(curves.values()):
        handles.append(_draw_curve(axes, curve, setting, score, color=f"C{index}"))
        label = plot_text(curve[0]["agent"])
        if setting == "epsilon" and len(_distinct(rows, "penalty")) > 1:
            label += f", penalty {curve[0]['penalty']:g}"
        labels.append(label)
    if all(value > 0 for value in _distinct(rows, setting)):
        axes.set_xscale("log")
    scores = _distinct(rows, score)
    if scores[-1] > _WIDEST_LINEAR_RATIO * scores[0] > 0:
        axes.set_yscale("log")
    axes.set(xlabel=setting, ylabel=f"{score} per cycle, ± 1 standard error")
    axes.legend(handles, labels, frameon=False)


def _draw_curve(axes: Axes, rows: Rows, setting: str, score: str, color: str) -> Any:
    """Draw one agent's mean score at each value of `setting`, and return the legend's handle."""
    values = _distinct(rows, setting)
    if not values:  # an agent with no ε is a level line
        return axes.axhline(fmean(row[score] for row in rows), color=color, linestyle="--")
    points = [[row for row in rows if row[setting] == value] for value in values]
    means = [fmean(row[score] for row in seeds) for seeds in points]
    errors = [_standard_error(seeds, score) for seeds in points]
    return axes.errorbar(values, means, errors, marker="o", color=color)


def _standard_error(seeds: Rows, score: str) -> float:
    """Return it across seeds if there are several, since training varies more than a run shows."""
    if len(seeds) > 1:
        return stdev(row[score] for row in seeds) / math.sqrt(len(seeds))
    within_run = seeds[0][f"{score}_stderr"]
    return math.nan if within_run is None else within_run


def _grouped(rows: Rows, *columns: str) -> dict[tuple, Rows]:
    """Return the rows by their values in `columns`, in the order in which those first appear."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[column] for column in columns)].append(row)
    return groups


def _distinct(rows: Rows, column: str) -> list[float]:
    """Return a column's distinct values in rising order, without None."""
    return sorted({row[column] for row in rows} - {None})
