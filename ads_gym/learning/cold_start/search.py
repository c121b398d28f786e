"""Searches on the reward itself: for the rule's constants, and for the network's last layer.

The objective is the cold-start problem's: regret over the first 100 cycles, with the queue
correction, as a share of the optimum. Each generation plays its candidates on the same new markets
and the same traffic.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ads_gym._checks import whole_number
from ads_gym.agents.cold_start import ClientPolicy
from ads_gym.agents.learned.recurrent import RecurrentPolicy
from ads_gym.agents.learned.storage import Arrays
from ads_gym.agents.rules.fast_adaptive import Constants, FastAdaptivePolicy
from ads_gym.envs.arguments import build_task
from ads_gym.envs.client_rows import ClientRows
from ads_gym.envs.cold_start import CYCLES
from ads_gym.errors import InputError
from ads_gym.scenario.derived import on_average
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scoring.control_variates import score_weights
from ads_gym.sim import records
from ads_gym.sim.simulator import Simulator
from ads_gym.theory.offline.optimum import optimum_of

_CANDIDATES, _ELITES = 40, 10
_START = Constants(0.081, 0.186, 0.785, 0.344, 1.615, 0.94, 0.45)
_START_DEVIATIONS = Constants(0.4, 0.4, 0.2, 0.3, 0.3, 0.05, 0.5)  # of the constants' logarithms
_SMOOTHING = 0.4  # the share of the way to the elites' distribution that a generation goes
_ADDED_NOISE = 0.12  # a share of the first deviations, which keeps the search from collapsing

_PAIRS, _MARKETS_IN_A_GENERATION = 12, 12
_LAYER_DEVIATIONS = np.array([0.03, 0.06])  # of the weights into the level, and into the slope
_LAYER_STEP = 0.5  # in deviations, if all of a generation's rewards followed from one direction


def _relative_rewards(
    policy: ClientPolicy, candidates: int, market: ScenarioLike, seed: int
) -> np.ndarray:
    """Each candidate's mean reward in one episode, over the optimum. Each is a row of `policy`."""
    task = build_task("AdAllocation-v0", market, cycles=CYCLES)
    optimum = optimum_of(on_average(task.scenario), task.model)
    values = score_weights(task, optimum.prices, control_variates=True)
    rows = ClientRows(task, task.scenario.num_clients)
    simulator = Simulator(task, candidates)
    simulator.measure_luck(values.keywords, values.clicks)
    outcome, state = simulator.reset([seed] * candidates), None
    total = np.zeros(candidates)
    for _ in range(CYCLES):
        queues, charges = outcome.amounts[records.QUEUES], outcome.amounts[records.CHARGED]
        actions, state = policy.predict(rows.observe(queues, charges), state)
        outcome = simulator.step(actions, actions.shape)
        # The control variate's mean is the same for every candidate, so it need not be added back.
        total += outcome.totals[records.REWARD] - simulator.luck
    total += outcome.amounts[records.QUEUES] @ values.queues
    return total / (CYCLES * optimum.value or 1)


def tune_fast_adaptive(markets: Sequence[ScenarioLike], generations: int = 50) -> dict[str, float]:
    """Tune the seven constants of the `fast-adaptive` rule by the cross-entropy method.

    The objective is the cold-start problem's score.

    Args:
        markets: The markets to tune on. They are divided equally among the generations, so there
            must be at least one for each.
        generations: The number of generations. Each samples 40 candidates, and moves the search
            towards the best 10.

    Returns:
        The constants by name, averaged over the last third of the generations to reduce noise.
    """
    each = len(markets) // whole_number("generations", generations)
    if not each:
        raise InputError(f"{generations} generations need as many markets, got {len(markets)}")
    rng, centres = np.random.default_rng(0), [np.log(_START)]
    deviations = np.array(_START_DEVIATIONS)
    covariance, added = np.diag(deviations**2), np.diag((_ADDED_NOISE * deviations) ** 2)
    for generation in range(generations):
        logs = rng.multivariate_normal(centres[-1], covariance + added, _CANDIDATES)
        indexes = range(generation * each, (generation + 1) * each)
        policy = FastAdaptivePolicy(constants=Constants(*np.exp(logs).T[:, :, None]))
        rewards = np.sum([_relative_rewards(policy, len(logs), markets[i], i) for i in indexes], 0)
        moves = logs[np.argsort(-rewards)[:_ELITES]] - centres[-1]
        covariance += _SMOOTHING * (moves.T @ moves / _ELITES - covariance)
        centres.append(centres[-1] + _SMOOTHING * moves.mean(axis=0))
    tuned = np.exp(np.mean(centres[-len(centres) // 3 :], axis=0))
    return dict(zip(Constants._fields, tuned.round(3).tolist(), strict=True))


def search_last_layer(
    parameters: Arrays, markets: Sequence[ScenarioLike], generations: int, seed: int
) -> Arrays:
    """Return a recurrent network whose last layer has been improved by an evolution strategy.

    TD(λ) prices one more click. Where budgets are scarce, a weight's sign decides a whole cycle of
    clicks, and the best weight is not quite 1 minus that price. The search corrects for this.
    """
    rng, policy = np.random.default_rng(seed), RecurrentPolicy(parameters)
    centres = [np.vstack([parameters["output_weights"], parameters["output_biases"]])]
    for _ in range(generations):
        moves = _LAYER_DEVIATIONS * rng.standard_normal((_PAIRS, *centres[-1].shape))
        layers = (centres[-1] + np.concatenate([moves, -moves])).astype(np.float32)
        policy.parameters |= {"output_weights": layers[:, :-1], "output_biases": layers[:, -1:]}
        rewards = np.zeros(len(layers))
        for index in rng.integers(len(markets), size=_MARKETS_IN_A_GENERATION):
            traffic_seed = int(rng.integers(2**62))
            rewards += _relative_rewards(policy, len(layers), markets[index], traffic_seed)
        gains = rewards[:_PAIRS] - rewards[_PAIRS:]
        gains /= np.sqrt(np.mean(gains**2)) or 1
        centres.append(centres[-1] + _LAYER_STEP * np.tensordot(gains, moves, 1) / _PAIRS)
    layer: Any = np.mean(centres[-len(centres) // 3 :], axis=0, dtype=np.float32)
    return parameters | {"output_weights": layer[:-1], "output_biases": layer[-1]}
