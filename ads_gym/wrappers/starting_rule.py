"""The rule that `ResidualAction` corrects. It depends only on the forecast market.

Saved models depend on this module, so a change needs a new tag in `actions.CorrectedRule`.
"""

from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from ads_gym.agents.base import OfferAgent, believed_task
from ads_gym.agents.rules.max_weight import MaxWeight, first_guess
from ads_gym.agents.rules.pacing import PIControl
from ads_gym.agents.rules.place_holder import PlaceHolder
from ads_gym.agents.spread import market_variance
from ads_gym.envs.arguments import build_task
from ads_gym.envs.vector import vector_env
from ads_gym.scenario import Scenario
from ads_gym.sim.model import Model
from ads_gym.sim.task import Task

# A learned correction can stand for part of each price, so the queues need to supply less of it.
_SHARE_OF_TUNED_EPSILON = 0.75
# In standard deviations of a cycle's service: the queue at which a price reaches its dual price.
_MARGIN = 5.0
# The trials are fixed here, and do not follow `tune_epsilon`, which suits the episode's length.
_TRIAL_CYCLES, _TRIAL_SEED = 1000, 0x7374617274
_QUERIES_IN_A_TRIAL_STEP, _MOST_TRIAL_REPLICAS = 1000, 32
# ε lies on a grid around its first guess, on which two steps double it.
_STRIDES, _FARTHEST_STEP = (4, 2, 1), 24


def starting_rule(task: Task) -> OfferAgent:
    """Return a memoryless rule that keeps the queues stable, or paces a hard budget.

    It does not depend on the episode's length, the seed, or the true traffic and click rates.
    """
    task = believed_task(task)
    if task.rule.keeps_credit:
        return MaxWeight(task)
    if task.rule.caps_spend and task.steps_per_cycle > 1:
        return PIControl(task, integral=0.0, shade=0.0)
    penalty = getattr(task, task.model.penalty)
    epsilon = _tuned_epsilon(task.scenario, task.model, task.budget_rule, penalty)
    return _rule(task, epsilon if _needs_prices(task) else _SHARE_OF_TUNED_EPSILON * epsilon)


def _needs_prices(task: Task) -> bool:
    """Whether the rule must start from dual prices, because a correction could not reach them."""
    return task.model.offers_are_bonuses or task.rule.caps_spend


def _rule(task: Task, epsilon: float) -> OfferAgent:
    if _needs_prices(task):
        margin = min(_MARGIN * market_variance(task) ** 0.5, task.scale / 2)
        return PlaceHolder(task, epsilon, margin)
    return MaxWeight(task, epsilon)


@lru_cache(maxsize=64)  # many single envs of one market may be wrapped in turn
def _tuned_epsilon(market: Scenario, model: Model, budget_rule: str, penalty: float) -> float:
    """The best ε by a pattern search, with one step a cycle, and with queries drawn by rates."""
    task = build_task(model.env_id, market, traffic="rates", cycles=_TRIAL_CYCLES)
    task = replace(task, budget_rule=budget_rule, **{model.penalty: penalty})  # type: ignore[arg-type]
    replicas = np.clip(_QUERIES_IN_A_TRIAL_STEP // task.queries_per_step, 1, _MOST_TRIAL_REPLICAS)
    env, guess = vector_env(task, int(replicas)), first_guess(task)

    def epsilon_at(point: int) -> float:
        return float(f"{guess * 2 ** (point / 2):.3g}")

    @cache
    def reward_at(point: int) -> float:
        rule, observations = _rule(task, epsilon_at(point)), env.reset(seed=_TRIAL_SEED)[0]
        rewards = np.empty((_TRIAL_CYCLES, env.num_envs))
        for cycle in range(_TRIAL_CYCLES):
            observations, rewards[cycle], *_ = env.step(rule.act(observations))
        return float(rewards[_TRIAL_CYCLES // 2 :].mean())

    best = 0
    for stride in _STRIDES:
        while True:
            neighbours = [p for p in (best - stride, best + stride) if abs(p) <= _FARTHEST_STEP]
            if reward_at(neighbour := max(neighbours, key=reward_at)) <= reward_at(best):
                break
            best = neighbour
    return epsilon_at(best)
