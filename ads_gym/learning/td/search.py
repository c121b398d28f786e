"""The search that finishes `td` where the prices alone do not give the best offers.

It is an evolution strategy with antithetic sampling. A replica and its twin play opposite
perturbations of the table, from the same queues and on the same traffic. The learned prices value
the queues that each is left with.
"""

from typing import Any

import numpy as np

from ads_gym.agents.learned.price_inputs import PriceInputs
from ads_gym.agents.learned.price_table import PriceAgent
from ads_gym.learning.td.drifts import Drifts
from ads_gym.learning.td.twins import Twins

_LARGEST_Z_SCORE = 3


def search_round(
    agent: PriceAgent,
    price_model: np.ndarray,
    twins: Twins,
    drifts: Drifts,
    steps: int,
    noise: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Play `steps` with scores perturbed by `noise`; return a change that improves the table.

    The change has shape (clients, inputs). Its size along each search direction is the z-score of
    the gain that was measured there.
    """
    task, table, replicas = agent.task, agent.table, twins.pairs
    clients, size = price_model.shape
    directions = _search_directions(table.inputs, size)
    signs = rng.choice(np.array([-1, 1], np.float32), (clients, len(directions), replicas))
    perturbations = noise * np.concatenate([signs, -signs], axis=2)
    rewards = np.zeros(2 * replicas)
    past: Any = 0.0
    for index in range(steps):
        observations = twins.observations
        encoded = table.inputs.encode(task, observations, past=past)
        scores = table.scores(encoded) + (directions @ encoded * perturbations).sum(axis=1)
        past = table.inputs.past_after(task, past, scores)
        offers = drifts.applied_to(agent.offers_for(observations, scores))
        step = twins.play(agent.actions_for(observations, offers))
        rewards += step.rewards + step.unbilled_value  # which is billed in the end
        if (index + 1) % task.steps_per_cycle == 0:
            drifts.end_cycle(past)
            past = 0.0

    # Each replica's gain over its twin, minus the future cost of the extra queue that it ends with.
    extra_queues = step.queues[:replicas] - step.queues[replicas:]
    midway = table.inputs.encode(task, twins.observations[replicas:], extra_queues / 2)
    midway_prices = (price_model[:, None] @ midway)[:, 0]
    gains = rewards[:replicas] - rewards[replicas:] - (extra_queues.T * midway_prices).sum(axis=0)
    if task.model.earned == task.revenue == "billed":  # overdraft is billed in the end
        unbilled = np.maximum(step.queues, 0).sum(axis=1)
        gains += unbilled[:replicas] - unbilled[replicas:]
    twins.rejoin()
    z_scores = signs @ gains / max(float(np.linalg.norm(gains)), 1e-300)
    return z_scores.clip(-_LARGEST_Z_SCORE, _LARGEST_Z_SCORE) @ directions


def _search_directions(inputs: PriceInputs, size: int) -> np.ndarray:
    """(3, size): the changes to a client's coefficients along which the search moves."""
    levels = inputs.knots
    raise_all = np.ones_like(levels)
    tilt = 0.7 * np.clip(levels - 1, -2, 2)
    raise_near_empty = np.exp(-2 * np.abs(levels))
    shapes = raise_all, tilt, raise_near_empty
    directions = np.zeros((len(shapes), size), np.float32)
    directions[:, : inputs.num_hats] = np.tile(shapes, len(inputs.phases))
    return directions
