"""Converting between points of the action box and offers: weights, bonuses or prices."""

from typing import Any

import numpy as np

from ads_gym.sim.compiling import inlined
from ads_gym.sim.task import Task

HIGHEST_BID = 1e30
"""The upper bound of a bid action. It wins any auction whose value is not negligible."""
_NEARLY_0 = 1e-30
"""Keeps the highest price finite, so that a free ad is still shown at it."""
_WINS_TIES = 1 - 1e-12
"""A bid that equals the market price wins, even where rounding puts it just below."""


def _price_of_action(action: Any, scale: float, is_bid: bool) -> Any:
    """The price that an action stands for.

    From the box [-1, 1] it is `scale` x ((1 - a) / (1 + a))². That is 0 at 1, `scale` at 0 and
    without limit at -1, and is close to a log scale between. It needs no slow function.
    """
    if is_bid:
        return _WINS_TIES / np.maximum(action, _NEARLY_0)
    odds = (1 - action) / (1 + action + _NEARLY_0**0.5)
    return scale * odds * odds


price_of_action = inlined(_price_of_action)


def prices_of_actions(actions: np.ndarray, scale: float, are_bids: bool) -> np.ndarray:
    """The prices that the env reads from `actions`."""
    return _price_of_action(actions if are_bids else actions.clip(-1, 1), scale, are_bids)


def actions_of_prices(prices: np.ndarray, scale: float, as_bids: bool) -> np.ndarray:
    """The actions that stand for these prices. One below 0 counts as 0."""
    if as_bids:
        return 1 / np.maximum(prices, 1 / HIGHEST_BID)
    return 2 / (1 + np.sqrt(np.maximum(prices, 0) / scale)) - 1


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
