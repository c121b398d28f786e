"""A leaderboard at a glance: a panel of bars for each problem."""

import math
import os
from typing import Any

from matplotlib.figure import Figure

from ads_gym._text import plot_text
from ads_gym.benchmark.board import Leaderboard
from ads_gym.scoring.plots.reports import save_figure

_COLUMNS = 4
# By whether an agent knows the rates.
_COLORS = {True: "tab:blue", False: "tab:orange", None: "tab:gray"}
_LABELS = {True: "given the query rates", False: "not given the query rates", None: "not stated"}


def plot_leaderboard(board: Leaderboard, path: str | os.PathLike[str]) -> None:
    """Draw each agent's regret on each problem, with the floor, and save it as `path`."""
    scenarios = list(dict.fromkeys(row.scenario for row in board.standings))
    columns, lines = min(len(scenarios), _COLUMNS), math.ceil(len(scenarios) / _COLUMNS)
    figure = Figure(figsize=(max(3.5 * columns, 6), 2.1 * lines + 0.8), layout="constrained")
    legend: dict[str, Any] = {}
    for place, scenario in enumerate(scenarios, 1):
        axes = figure.add_subplot(lines, columns, place)
        rows = [row for row in board.standings if row.scenario == scenario]
        for height, row in enumerate(rows):
            bars = axes.barh(-height, row.regret.mean, color=_COLORS[row.knows_rates])
            axes.bar_label(bars, [f"{row.regret.mean:.3g}"], padding=2, fontsize="small")
            legend[_LABELS[row.knows_rates]] = bars
        if rows[0].floor:
            legend["proven floor"] = axes.axvline(rows[0].floor, color="black", linestyle="--")
        axes.set_yticks(range(0, -len(rows), -1), [plot_text(row.agent) for row in rows])
        axes.set(title=scenario, xticks=[])
        axes.margins(x=0.25)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    title = "Regret per cycle: shorter is better"
    figure.legend(
        legend.values(), legend, title=title, loc="outside upper center", ncols=4, frameon=False
    )
    save_figure(figure, path)
