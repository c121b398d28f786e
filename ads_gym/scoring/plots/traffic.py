"""Plots of how agents follow the traffic within a cycle and after a shock."""

import math
import os
from collections.abc import Mapping
from functools import cache

import numpy as np
from matplotlib.figure import Figure

from ads_gym._text import plot_text
from ads_gym.errors import InputError
from ads_gym.scenario.derived import as_believed, in_state, traffic_shares
from ads_gym.scoring.plots.reports import save_figure
from ads_gym.scoring.report import Report
from ads_gym.sim.task import Task
from ads_gym.theory.offline.optimum import optimum_of

_MOST_CLIENTS, _COLUMNS = 6, 3
_BEFORE, _AFTER = 20, 150  # cycles around a shock: max-weight takes about a hundred to settle
_SMOOTHING = 5  # cycles in each point, since one cycle's revenue is mostly noise


def require_steps(task: Task) -> None:
    """Refuse a task for which `plot_pacing` has nothing to draw."""
    if task.steps_per_cycle == 1:
        raise InputError("a plot of pacing needs steps_per_cycle above 1, got 1")


def require_shocks(task: Task) -> None:
    """Refuse a task for which `plot_recovery` has nothing to draw."""
    drift = task.scenario.drift
    if not drift or drift.num_states == 1:
        raise InputError("a plot of recovery needs a schedule or regimes, as scenario 'shock' has")


def plot_pacing(reports: Mapping[str, Report], path: str | os.PathLike[str]) -> None:
    """Plot cumulative spend within a cycle against an even pacing plan.

    The plan spends each budget in proportion to the client's forecast traffic. The plot shows the
    six clients that spend the largest fraction of their budgets in the first report.

    Args:
        reports: The agents' reports by label, from an environment with several steps per cycle.
        path: The image file to write. Its suffix selects the format.
    """
    first = next(iter(reports.values()))
    require_steps(first.task)
    results, model = first.by_client, first.task.model
    used = results.spend / np.where(results.budget > 0, results.budget, np.inf)
    shown = np.sort(np.argsort(-used, kind="stable")[:_MOST_CLIENTS])
    times = np.append(0, results.times)
    plan = traffic_shares(as_believed(first.task.scenario), times) * results.budget
    lines, columns = math.ceil(len(shown) / _COLUMNS), min(len(shown), _COLUMNS)
    figure = Figure(figsize=(max(3.4 * columns, 6), 2.6 * lines + 0.9), layout="constrained")
    for place, client in enumerate(shown, 1):
        axes = figure.add_subplot(lines, columns, place)
        handles = axes.plot(times, plan[:, client], "k--", linewidth=1)
        for report in reports.values():
            handles += axes.plot(times, np.append(0, report.by_client.spend_path[:, client]))
        axes.set_title(plot_text(results.names[client]), fontsize="medium")
    figure.supxlabel("share of the cycle gone", fontsize="medium")
    figure.supylabel(f"mean {model.service} so far", fontsize="medium")
    labels = ["plan", *map(plot_text, reports)]
    figure.legend(
        handles, labels, loc="outside upper center", ncols=min(len(labels), 4), frameon=False
    )
    save_figure(figure, path)


def plot_recovery(reports: Mapping[str, Report], path: str | os.PathLike[str]) -> None:
    """Plot the mean regret and overdraft before and after a change in the traffic.

    Regret is measured against the optimum for the current traffic. Changes that raise that optimum
    and changes that lower it are plotted separately.

    Args:
        reports: The agents' reports by label, from a market with a schedule or regimes.
        path: The image file to write. Its suffix selects the format.
    """
    task = next(iter(reports.values())).task
    require_shocks(task)

    @cache
    def optimum(state: int) -> float:
        return optimum_of(in_state(task.scenario, state), task.model).value

    figure = Figure(figsize=(10, 5.6), layout="constrained")
    panels, handles = figure.subplots(2, 2, sharex=True, sharey="row"), {}
    for color, (name, report) in enumerate(reports.items()):
        assert report.paths
        states = report.paths["traffic_state"]
        distinct, index = np.unique(states, return_inverse=True)
        best = np.array(list(map(optimum, distinct.tolist())))[index.reshape(states.shape)]
        regret, change = best - report.paths["reward"], np.diff(best, axis=0)
        for column, is_chosen in enumerate((change > 0, change < 0)):
            for row, values in enumerate((regret, report.paths["overdraft"])):
                lags, means = _around_changes(values, states, is_chosen)
                handles[plot_text(name)] = panels[row, column].plot(lags, means, f"C{color}")[0]
    for column, title in enumerate(("Traffic becomes worth more", "Traffic becomes worth less")):
        panels[0, column].set_title(title, fontsize="medium")
        panels[1, column].set_xlabel("cycles since the change")
    for axes in panels.flat:
        axes.axvline(0, color="0.7", linewidth=1)
    panels[0, 0].set_ylabel("regret per cycle")
    panels[1, 0].set_ylabel(f"total {task.model.queue}")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=4, frameon=False)
    save_figure(figure, path)


def _around_changes(
    values: np.ndarray, states: np.ndarray, is_chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return times since a change of traffic, and the mean of `values` at each of them.

    `values` and `states` are (cycles, episodes), and `is_chosen` marks the last cycle before each
    change that counts. Cycles beyond the previous change or the next are left out.
    """
    last_before, episodes = (each[:, None] for each in np.nonzero(is_chosen))
    lags = np.arange(-_BEFORE, _AFTER)
    wanted_cycles = last_before + 1 + lags  # (changes, lags)
    cycles = wanted_cycles.clip(0, len(values) - 1)

    changes_so_far = np.cumsum(np.diff(states, axis=0, prepend=0) != 0, axis=0)
    changes_since = changes_so_far[cycles, episodes] - changes_so_far[last_before, episodes]
    is_in_episode = (cycles == wanted_cycles) & np.isfinite(values[cycles, episodes])
    is_counted = is_in_episode & (changes_since == np.where(lags < 0, 0, 1))

    def sum_by_point(table: np.ndarray) -> np.ndarray:
        return table.sum(axis=0).reshape(-1, _SMOOTHING).sum(axis=1)

    sums = sum_by_point(np.where(is_counted, values[cycles, episodes], 0))
    counts = sum_by_point(is_counted)
    return lags.reshape(-1, _SMOOTHING).mean(axis=1), sums / np.where(counts, counts, np.nan)
