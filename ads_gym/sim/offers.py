"""Converting between offers, which are weights or bonuses, and points of the action box."""

import numpy as np

from ads_gym.sim.prices import actions_of_prices, prices_of_actions
from ads_gym.sim.task import Task


def to_actions(task: Task, offers: np.ndarray) -> np.ndarray:
    """The point of the action box that gives the same matchings as `offers`."""
    if task.model.bills_value:
        prices = task.model.prices(offers)
        return actions_of_prices(prices, task.price_scale, task.bid_actions).astype(np.float32)
    if task.model.offers_are_bonuses:
        offers = np.arcsinh(_narrowed(offers, task.bonus_reach)) / task.bonus_sharpness
    actions = offers.astype(np.float32)
    return actions.clip(-1, 1, out=actions)


def to_offers(task: Task, actions: np.ndarray) -> np.ndarray:
    """The weights or bonuses that the env reads from `actions`."""
    actions = actions[..., : task.scenario.num_clients].astype(np.float64)
    if task.model.bills_value:
        return task.model.offers(prices_of_actions(actions, task.price_scale, task.bid_actions))
    clipped = np.clip(actions, -1, 1)
    return np.sinh(task.bonus_sharpness * clipped) if task.model.offers_are_bonuses else clipped


def _narrowed(bonuses: np.ndarray, reach: float) -> np.ndarray:
    """Close every gap between positive bonuses that is wider than `reach`.

    Swapping one client for another changes a page's clicks by at most the number of slots. A
    wider gap in bonus decides the swap just as a gap of `reach` does, so the best matching is
    kept, and bonuses of any size fit the box.
    """
    if bonuses.max(initial=0) <= reach:
        return bonuses
    order = np.argsort(bonuses, axis=1)
    rising = np.take_along_axis(np.maximum(bonuses, 0), order, axis=1)
    narrowed = np.empty_like(rising)
    steps = np.minimum(np.diff(rising, axis=1, prepend=0), reach)
    np.put_along_axis(narrowed, order, steps.cumsum(axis=1), axis=1)
    return narrowed + np.minimum(bonuses, 0)
