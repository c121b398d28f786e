"""A picture of what was learned: each client's price against its queue."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ads_gym._text import plot_text
from ads_gym.agents.base import OfferAgent
from ads_gym.agents.learned.storage import penalty_setting
from ads_gym.envs.vector import vector_env
from ads_gym.scoring.plots.reports import save_figure

_MOST_CLIENTS = 10  # as many as there are colours
_REPLICAS, _MOST_STEPS = 4, 500  # of the short episode that finds the usual states
_POINTS = 48  # on each curve
_MARGIN = 1.25  # each curve goes this far past the longest queue that its client had


class PriceCurve(NamedTuple):
    """One client's price, as its own queue varies."""

    amounts: np.ndarray
    """Its queue; under hard budgets, its spend or its budget."""
    prices: np.ndarray
    reference_prices: np.ndarray


def plot_prices(agent: OfferAgent, reference: OfferAgent, path: Path) -> None:
    """Draw the prices of `agent` beside those of `reference`, which is max-weight, to `path`."""
    task = agent.task
    curves = price_curves(agent, reference)
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    lines = [axes.plot(curve.amounts, curve.prices)[0] for curve in curves.values()]
    labels = [plot_text(task.scenario.client_names[client]) for client in curves]

    # Max-weight's line is the same for every client, except under underdraft, so the longest does.
    by_length = sorted(curves.values(), key=lambda curve: curve.amounts[-1])
    for curve in by_length if task.rule.keeps_credit else by_length[-1:]:
        (dashed,) = axes.plot(
            curve.amounts, curve.reference_prices, color="black", linestyle="--", linewidth=1
        )
    highest = max(curve.prices.max() for curve in curves.values())
    if highest > 0:  # max-weight's line may go far higher
        axes.set_ylim(top=_MARGIN * highest)

    figure.legend(
        [*lines, dashed], [*labels, "max-weight"], loc="outside right upper", frameon=False
    )
    varied = {"queues": task.model.queue, "spend": "spend halfway through the cycle"}
    block = _varied_block(agent)
    axes.set_xlabel(f"own {varied.get(block, block)}, others as usual")
    axes.set_ylabel(f"price: {task.model.price}")
    title = f"{task.scenario.name}, penalty {penalty_setting(task):g}"
    if len(curves) < task.scenario.num_clients:
        title += f", {len(curves)} of {task.scenario.num_clients:,} clients"
    axes.set_title(plot_text(title))
    save_figure(figure, path)


def price_curves(agent: OfferAgent, reference: OfferAgent) -> dict[int, PriceCurve]:
    """Return a curve for each of the ten clients whose contract x price is largest.

    Along a curve, the rest of the observation is held at its median in a short episode.
    """
    task, block = agent.task, _varied_block(agent)
    visited = _visited_observations(agent, task.steps_per_cycle // 2 if block == "spend" else 0)
    usual, visited_amounts = np.median(visited, axis=0), task.read(visited, block)
    varied_blocks = [block]
    if block == "queues" and "opening" in task.blocks:
        varied_blocks.append("opening")

    importance = _prices(agent, usual[None])[0] * task.contracts
    curves = {}
    for client in sorted(np.argsort(-importance, kind="stable")[:_MOST_CLIENTS].tolist()):
        least = min(visited_amounts[:, client].min(), 0)
        most = _MARGIN * max(visited_amounts[:, client].max(), task.unit)
        units = np.rint(np.linspace(least, most, _POINTS) * task.units_per_money)
        amounts = np.unique(units) / task.units_per_money
        observations = np.tile(usual, (len(amounts), 1))
        for name in varied_blocks:
            observations[:, task.blocks[name].start + client] = amounts / task.scale
        curves[client] = PriceCurve(
            amounts,
            prices=_prices(agent, observations)[:, client],
            reference_prices=_prices(reference, observations)[:, client],
        )
    return curves


def _prices(agent: OfferAgent, observations: np.ndarray) -> np.ndarray:
    """(batch, clients): the prices that the agent's offers stand for."""
    return agent.task.model.prices(agent.offers(observations))


def _varied_block(agent: OfferAgent) -> str:
    """The block of the observation that goes along the horizontal axis."""
    if not agent.task.rule.caps_spend:
        return "queues"
    return "spend" if "spend" in agent.task.blocks else "budget"


def _visited_observations(agent: OfferAgent, step_in_cycle: int) -> np.ndarray:
    """The observations at this step of each cycle, in a short episode that `agent` plays."""
    task = agent.task
    env = vector_env(task, _REPLICAS)
    cycles = min(task.cycles, max(_MOST_STEPS // task.steps_per_cycle, 5))
    observations, state, seen = env.reset(seed=0)[0], None, []
    for step in range(cycles * task.steps_per_cycle):
        if step % task.steps_per_cycle == step_in_cycle:
            seen.append(observations)
        actions, state = agent.predict(observations, state)
        observations = env.step(actions)[0]
    return np.concatenate(seen)
