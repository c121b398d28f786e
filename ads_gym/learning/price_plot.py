"""A picture of what was learned: each client's price against its queue."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ads_gym._text import plot_text
from ads_gym.agents.base import OfferAgent
from ads_gym.envs.vector import vector_env
from ads_gym.evaluation.plots.reports import save_figure

_MOST_CLIENTS = 10  # as many as there are colours
_REPLICAS, _MOST_STEPS, _POINTS = 4, 500, 48
_MARGIN = 1.25  # each curve goes this far past the longest queue that its client had


def plot_prices(agent: OfferAgent, reference: OfferAgent, path: Path) -> None:
    """The prices that `agent` acts on, beside max-weight's, for the clients whose prices matter."""
    task = agent.task
    curves = price_curves(agent, reference)
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    lines = [axes.plot(amounts, prices)[0] for amounts, prices, _ in curves.values()]
    labels = [plot_text(task.scenario.client_names[client]) for client in curves]
    # Its line is the same for every client, but under underdraft.
    longest = sorted(curves.values(), key=lambda curve: curve[0, -1])
    for amounts, _, straight in longest if task.rule.keeps_credit else longest[-1:]:
        dashed = axes.plot(amounts, straight, color="black", linestyle="--", linewidth=1)
    highest = max(prices.max() for _, prices, _ in longest)
    if highest > 0:  # max-weight's line may go far higher
        axes.set_ylim(top=_MARGIN * highest)
    figure.legend(
        [*lines, *dashed], [*labels, "max-weight"], loc="outside right upper", frameon=False
    )
    varied = {"spend": "spend halfway through the cycle", "budget": "budget"}
    axes.set_xlabel(f"own {varied.get(_varied_block(agent), task.model.queue)}, others as usual")
    axes.set_ylabel(f"price: {task.model.price}")
    shown = f", {len(curves)} of {task.scenario.num_clients:,} clients"
    shown *= len(curves) < task.scenario.num_clients
    axes.set_title(plot_text(f"{task.scenario.name}, penalty {task.penalty:g}{shown}"))
    save_figure(figure, path)


def price_curves(agent: OfferAgent, reference: OfferAgent) -> dict[int, np.ndarray]:
    """By client, three rows: its queue (under hard budgets, its spend), and both agents' prices.

    All else is held at its median in a short episode. Clients come in the order of their
    contracts' worth at the agent's prices.
    """
    task, block = agent.task, _varied_block(agent)
    seen = _visited(agent, task.steps_per_cycle // 2 if block == "spend" else 0)
    usual, amounts = np.median(seen, axis=0), task.read(seen, block)

    def prices(of: OfferAgent, observations: np.ndarray) -> np.ndarray:
        return task.model.sign * (task.model.free_offer - of.offers(observations))

    worth = prices(agent, usual[None])[0] * task.contracts
    curves = {}
    for client in sorted(np.argsort(-worth, kind="stable")[:_MOST_CLIENTS].tolist()):
        least, most = min(amounts[:, client].min(), 0), max(amounts[:, client].max(), task.unit)
        units = np.rint(np.linspace(least, _MARGIN * most, _POINTS) * task.units_per_money)
        points = np.unique(units) / task.units_per_money
        observations = np.tile(usual, (len(points), 1))
        for name in {block, "opening" if block == "queues" else block} & task.blocks.keys():
            observations[:, task.blocks[name].start + client] = points / task.scale
        both = (prices(each, observations)[:, client] for each in (agent, reference))
        curves[client] = np.array([points, *both])
    return curves


def _varied_block(agent: OfferAgent) -> str:
    if not agent.task.rule.caps_spend:
        return "queues"
    return "spend" if "spend" in agent.task.blocks else "budget"


def _visited(agent: OfferAgent, phase: int) -> np.ndarray:
    """The observations at one step of each cycle."""
    task = agent.task
    env = vector_env(task, _REPLICAS)
    cycles = min(task.cycles, max(_MOST_STEPS // task.steps_per_cycle, 5))
    observations, seen = env.reset(seed=0)[0], []
    for step in range(cycles * task.steps_per_cycle):
        if step % task.steps_per_cycle == phase:
            seen.append(observations)
        observations = env.step(agent.act(observations))[0]
    return np.concatenate(seen)
