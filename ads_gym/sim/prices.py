"""The value model's scale from actions to prices, which the kernel and the agents share."""

from typing import Any

import numpy as np

from ads_gym.sim.compiling import inlined

HIGHEST_BID = 1e30
"""The top of the action space when actions are bids. Any value that matters then wins."""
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
