"""A leaderboard at a glance: each agent's regret over that of the best rule."""

import os

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ads_gym._text import plot_text
from ads_gym.benchmark.results import Results
from ads_gym.benchmark.scores import floor_score
from ads_gym.benchmark.standings import BEST_RULE, division_of
from ads_gym.scoring.plots.reports import save_figure

_COLORS = {"none": "tab:green", "forecast": "tab:blue", "simulator": "tab:orange"}
_LABELS = {
    "none": "nothing of the traffic",
    "forecast": "the forecast",
    "simulator": "the simulator",
}
_LARGEST_RATIO = 4
_TICKS = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, _LARGEST_RATIO)


def plot_leaderboard(board: Results, path: str | os.PathLike[str]) -> None:
    """Draw a line for each agent, with a dot for each problem, and save the picture as `path`."""
    best = {row.scenario: row.regret.mean for row in board.rows_of(BEST_RULE)}
    ratios = {
        agent: np.array([row.regret.mean / best[row.scenario] for row in rows])
        for agent in board.agents
        if agent != BEST_RULE
        and (rows := [r for r in board.rows_of(agent) if min(r.regret.mean, best[r.scenario]) > 0])
    }
    means = {agent: float(np.exp(np.log(each).mean())) for agent, each in ratios.items()}
    # Means over different problems cannot be ranked together, so the complete entries come first.
    agents = sorted(ratios, key=lambda agent: (len(ratios[agent]) < len(best), means[agent]))

    figure = Figure(figsize=(8.5, 0.36 * len(agents) + 2), layout="constrained")
    axes, names = figure.add_subplot(), []
    for line, agent in enumerate(agents):
        color, count = _COLORS[division_of(board.rows_of(agent))], len(ratios[agent])
        dots = np.minimum(ratios[agent], _LARGEST_RATIO)
        axes.plot(dots, np.full(count, line), ".", color=color, alpha=0.45, markersize=8)
        fill = color if count == len(best) else "white"
        place = min(means[agent], _LARGEST_RATIO), line
        axes.plot(*place, "D", markerfacecolor=fill, markeredgecolor="black", markersize=8)
        axes.text(
            1.01, line, f"{means[agent]:.3g}", transform=axes.get_yaxis_transform(), va="center"
        )
        names.append(
            plot_text(agent) + ("" if count == len(best) else f" ({count} of {len(best)})")
        )

    legend = [Line2D([], [], marker="o", linestyle="", color=color) for color in _COLORS.values()]
    labels = [f"knows {_LABELS[division]}" for division in _COLORS]
    legend.append(axes.axvline(1, color="black", linewidth=1))
    labels.append("the best rule")
    if floor := floor_score(board.rows_of(BEST_RULE)):
        legend.append(axes.axvline(floor, color="black", linestyle="--", linewidth=1))
        labels.append("the floors' mean")
    axes.set_xscale("log")
    limits = axes.get_xlim()
    axes.set_xticks(_TICKS, [f"{tick:g}" for tick in _TICKS[:-1]] + [f"{_LARGEST_RATIO} or more"])
    axes.minorticks_off()
    axes.set_yticks(range(len(agents)), names)
    axes.set(xlim=limits, ylim=(len(agents) - 0.4, -0.6))
    axes.set_xlabel(
        "Regret over the best rule's; lower is better. A dot is one problem.\n"
        "A diamond is their geometric mean, and is white if some were skipped."
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(legend, labels, loc="outside upper center", ncols=3, frameon=False)
    save_figure(figure, path)
