"""Text and picture views of an episode: queues, spend against budget, revenue against optimum."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ads_gym._text import printable
from ads_gym.errors import InputError
from ads_gym.sim.task import Task

_MOST_CLIENTS_SHOWN, _MOST_LETTERS = 20, 16


class _View(NamedTuple):
    """The clients that are shown. `used` and `earned` are means for a cycle."""

    names: list[str]
    queues: np.ndarray
    used: np.ndarray
    contracts: np.ndarray
    earned: float
    cycles: float


class Recorder:
    """Keeps the running totals that a view needs. Only envs with a `render_mode` have one."""

    def __init__(self, task: Task, replicas: int) -> None:
        self._task = task
        self._queues = np.zeros((replicas, task.scenario.num_clients))
        self._used = np.zeros_like(self._queues)
        self._earned, self._steps = np.zeros(replicas), np.zeros(replicas)

    def record(self, info: dict[str, Any], steps: np.ndarray, chosen: Any = slice(None)) -> None:
        """Add a step or a reset. `steps` is how many each replica's episode has taken."""
        self._queues[chosen] = np.atleast_2d(info["queues"])[chosen]
        self._used += info[self._task.model.service]
        self._earned += info[self._task.model.earned].sum(axis=-1)
        self._steps[:] = steps
        self._used[steps == 0] = self._earned[steps == 0] = 0

    def totals(self) -> tuple[np.ndarray, ...]:
        """Return a copy of the running totals, for `restore`."""
        return tuple(map(np.copy, (self._queues, self._used, self._earned, self._steps)))

    def restore(self, totals: Any) -> None:
        """Go back to some earlier `totals`."""
        self._queues[:], self._used[:], self._earned[:], self._steps[:] = totals

    def render(self, replica: int, mode: str | None) -> str | np.ndarray:
        """The replica's episode so far: text for the mode "ansi", and otherwise an RGB array."""
        task, scenario = self._task, self._task.scenario
        cycles = self._steps[replica] / task.steps_per_cycle
        longest = np.argsort(-self._queues[replica], kind="stable")[:_MOST_CLIENTS_SHOWN]
        shown = np.sort(longest)
        view = _View(
            names=[scenario.client_names[client] for client in shown],
            queues=self._queues[replica, shown],
            used=self._used[replica, shown] / (cycles or 1),
            contracts=(task.contracts * scenario.mean_counts)[shown],
            earned=self._earned[replica] / (cycles or 1),
            cycles=cycles,
        )
        return self._text(view) if mode == "ansi" else self._picture(view)

    @cached_property
    def _ceiling(self) -> dict[str, float]:
        """The optimum or its upper bound, by label; nothing if the requirements cannot be met."""
        from ads_gym.theory.offline.ceiling import optimum_or_bound

        try:
            ceiling = optimum_or_bound(self._task.scenario, self._task.model)
        except InputError:
            return {}
        return {ceiling.label: ceiling.value}

    def _headline(self, view: _View) -> str:
        ceiling = "".join(f", {label} {value:.2f}" for label, value in self._ceiling.items())
        line = f"cycle {view.cycles:g}: {self._task.model.aim} {view.earned:.2f} a cycle"
        clients = self._task.scenario.num_clients
        if len(view.names) < clients:
            return f"{line}{ceiling} (the {len(view.names)} longest of {clients} queues)"
        return f"{line}{ceiling}"

    def _text(self, view: _View) -> str:
        names = [printable(name) for name in view.names]
        width = max(map(len, ["client", *names]))
        model = self._task.model
        titles = model.queue, model.service, model.contract
        columns = view.queues, view.used, view.contracts
        header = "client".ljust(width) + "".join(f"{word:>14}" for word in titles)
        rows = [
            f"{name:<{width}}{queue:14.2f}{used:14.2f}{contract:14.2f}"
            for name, queue, used, contract in zip(names, *columns, strict=True)
        ]
        return "\n".join([self._headline(view), header, *rows]) + "\n"

    def _picture(self, view: _View) -> np.ndarray:
        from ads_gym.envs.picture import Frame, draw

        model = self._task.model
        frame = Frame(
            headline=self._headline(view),
            names=[printable(name)[:_MOST_LETTERS] for name in view.names],
            titles=(model.queue, f"{model.service} a cycle, against {model.contract}"),
            queues=view.queues,
            used=view.used,
            contracts=view.contracts,
            totals={model.aim: view.earned} | self._ceiling,
        )
        return draw(frame)
