"""The search that finishes `td` where the prices alone do not give the best offers.

It is an evolution strategy. A replica and its twin play mirrored changes to the table, from the
same queues and on the same traffic, and the learned prices value the queues that each is left with.
"""

import numpy as np

from ads_gym.agents.learned.price_inputs import PriceInputs
from ads_gym.agents.learned.price_table import PriceAgent
from ads_gym.learning.td.twins import Twins

_LONGEST_STRIDE = 3  # in standard errors


def search_directions(inputs: PriceInputs, size: int) -> np.ndarray:
    """(3, size): raising all of a client's scores, tilting them, and raising those near 0."""
    levels = inputs.knots
    shapes = np.ones_like(levels), 0.7 * np.clip(levels - 1, -2, 2), np.exp(-2 * np.abs(levels))
    directions = np.zeros((len(shapes), size), np.float32)
    directions[:, : inputs.hats] = np.tile(shapes, len(inputs.phases))
    return directions


def search_round(
    agent: PriceAgent,
    prices: np.ndarray,
    twins: Twins,
    steps: int,
    noise: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """(clients, inputs): a change to the table that gains reward, in units of its own error."""
    task, table, pairs = agent.task, agent.table, twins.pairs
    directions = search_directions(table.inputs, prices.shape[1])
    signs = rng.choice(np.array([-1, 1], np.float32), (len(prices), len(directions), pairs))
    moves = noise * np.concatenate([signs, -signs], axis=2)
    rewards = np.zeros(2 * pairs)
    for _ in range(steps):
        observations = twins.observations
        encoded = table.inputs.encode(task, observations)
        scores = table.scores(encoded) + (directions @ encoded * moves).sum(axis=1)
        step = twins.play(agent.actions_for(observations, agent.offers_for(observations, scores)))
        rewards += step.rewards

    longer = step.queues[:pairs] - step.queues[pairs:]
    midway = table.inputs.encode(task, twins.observations[pairs:], longer / 2)
    gains = rewards[:pairs] - rewards[pairs:] - (longer.T * (prices[:, None] @ midway)[:, 0]).sum(0)
    if task.model.earned == task.revenue == "billed":  # overdraft is billed in the end
        owed = np.maximum(step.queues, 0).sum(axis=1)
        gains += owed[:pairs] - owed[pairs:]
    twins.rejoin()
    strides = signs @ gains / max(float(np.linalg.norm(gains)), 1e-300)
    return strides.clip(-_LONGEST_STRIDE, _LONGEST_STRIDE) @ directions
