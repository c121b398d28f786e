"""Plots of reports. They do not use pyplot, so they open no window and change no global state."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ads_gym._atomic import atomic_path
from ads_gym._text import plot_text
from ads_gym.errors import InputError
from ads_gym.scoring.report import Report
from ads_gym.scoring.statistics import rounded_down

_FEW_CYCLES = 20  # a shorter path has a dot at each cycle
# Overdrafts that differ by more than this factor are drawn on a log scale.
_WIDEST_LINEAR_RATIO = 20


def require_picture_path(path: str | os.PathLike[str]) -> str:
    """Return the picture's format, or refuse `path`. Call it before the work to be drawn."""
    kind = Path(path).suffix.lower().lstrip(".") or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes() or Path(path).is_dir():
        raise InputError(f"cannot write a plot to {path}; give a .png, .svg or .pdf file")
    return kind


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the picture atomically, in the format that its file's name gives."""
    kind = require_picture_path(path)
    with atomic_path(path) as draft:
        figure.savefig(draft, format=kind, dpi=110)


def plot_reports(
    reports: Mapping[str, Report],
    path: str | os.PathLike[str],
    floor: float | None = None,
    *,
    floor_name: str = "",
) -> None:
    """Plot each agent's regret, and its overdraft over time.

    Args:
        reports: The agents' reports, by label.
        path: The image file to write. Its suffix selects the format.
        floor: A regret floor to draw as a line.
        floor_name: The name of the floor's proof for the legend, as from `theory.best_floor`.
    """
    first = next(iter(reports.values()))
    figure = Figure(figsize=(10, max(3.6, 1.5 + 0.5 * len(reports))), layout="constrained")
    regret_axes, overdraft_axes = figure.subplots(1, 2)
    _draw_regrets(regret_axes, reports, floor, floor_name)
    _draw_overdraft_paths(overdraft_axes, list(reports.values()))
    figure.suptitle(plot_text(f"{first.task.scenario.name}, penalty {first.task.penalty:g}"))
    save_figure(figure, path)


def _draw_regrets(
    axes: Axes, reports: Mapping[str, Report], floor: float | None, floor_name: str
) -> None:
    for row, report in enumerate(reports.values()):
        regret = report.regret
        assert regret
        error = np.nan_to_num(regret.mean - regret.interval()[0])  # one episode has no interval
        bars = axes.barh(-row, regret.mean, xerr=error, color=f"C{row}", height=0.6)
        axes.bar_label(bars, [f"{regret.mean:.4g}"], padding=4)
    axes.set_yticks(-np.arange(len(reports)), [plot_text(name) for name in reports])
    axes.set_xlabel("regret per cycle, with 95% interval")
    axes.margins(x=0.15)
    if floor:
        label = f"proven floor {rounded_down(floor, 3)}"
        if floor_name:
            label += f" ({floor_name})"
        axes.axvline(floor, color="black", linestyle="--", label=plot_text(label))
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)


def _draw_overdraft_paths(axes: Axes, reports: list[Report]) -> None:
    for row, report in enumerate(reports):
        cycles = np.arange(1, len(report.overdraft_path) + 1)
        marker = "." if len(cycles) < _FEW_CYCLES else ""
        axes.plot(cycles, report.overdraft_path, color=f"C{row}", marker=marker)
    first = reports[0]
    if first.warmup:
        axes.axvspan(0, first.warmup, color="0.93", label="warm-up")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    axes.set(xlabel="cycle", ylabel=f"mean total {first.task.model.queue}")
    means = [report.overdraft.mean for report in reports]
    if max(means) > _WIDEST_LINEAR_RATIO * min(means):
        axes.set_yscale("symlog")
