"""Pictures of reports. Figures are made without pyplot, so no window or global state is touched."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ads_gym._atomic import atomic_path
from ads_gym._text import plot_text
from ads_gym.errors import InputError
from ads_gym.evaluation.report import Report
from ads_gym.evaluation.statistics import rounded_down


def require_picture_path(path: str | os.PathLike[str]) -> str:
    """The picture's format; worth calling before the work that the picture is to show."""
    kind = Path(path).suffix.lower().lstrip(".") or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes() or Path(path).is_dir():
        raise InputError(f"cannot write a plot to {path}; give a .png, .svg or .pdf file")
    return kind


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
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
    """Each agent's regret beside the path of its overdraft.

    Args:
        reports: by the label that each is to have.
        path: the picture's file.
        floor: a proven limit on regret, to draw as a line.
        floor_name: its proof, as `theory.best_floor` names it, for the legend.
    """
    first = next(iter(reports.values()))
    figure = Figure(figsize=(10, max(3.6, 1.5 + 0.5 * len(reports))), layout="constrained")
    scores, paths = figure.subplots(1, 2)
    for row, report in enumerate(reports.values()):
        score = report.regret
        assert score
        error = np.nan_to_num(score.mean - score.interval()[0])
        bars = scores.barh(-row, score.mean, xerr=error, color=f"C{row}", height=0.6)
        scores.bar_label(bars, [f"{score.mean:.4g}"], padding=4)
        cycles = np.arange(1, len(report.overdraft_path) + 1)
        paths.plot(cycles, report.overdraft_path, color=f"C{row}", marker="." * (len(cycles) < 20))
    scores.set_yticks(-np.arange(len(reports)), [plot_text(name) for name in reports])
    scores.set_xlabel("regret per cycle, with 95% interval")
    scores.margins(x=0.15)
    if floor:
        label = f"proven floor {rounded_down(floor, 3)}" + f" ({floor_name})" * bool(floor_name)
        scores.axvline(floor, color="black", linestyle="--", label=plot_text(label))
        scores.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    if first.warmup:
        paths.axvspan(0, first.warmup, color="0.93", label="warm-up")
        paths.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    paths.set(xlabel="cycle", ylabel=f"mean total {first.task.model.queue}")
    if min(heights := [r.overdraft.mean for r in reports.values()]) * 20 < max(heights):
        paths.set_yscale("symlog")
    figure.suptitle(plot_text(f"{first.task.scenario.name}, penalty {first.task.penalty:g}"))
    save_figure(figure, path)
