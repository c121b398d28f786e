"""The built-in agents, and base classes for writing your own.

Every agent is built from a single or vector environment, and has Stable-Baselines3's `predict`
method. `load_agent` builds one by name, or loads a trained one.

In these docstrings, Q is a client's queue. Its *price* is the cost that an agent assigns to one
more unit of that queue. Its *offer* is the number that the matching uses to rank its ads: the
weight `1 - price` in `AdAllocation-v0`, a bonus equal to the price in `AdImpressions-v0`, and minus
the price in `AdValue-v0`.
"""

from ads_gym.agents.base import Agent, OfferAgent
from ads_gym.agents.base import Predictor as Policy
from ads_gym.agents.loading import load_agent
from ads_gym.agents.rules.adaptive import Adaptive
from ads_gym.agents.rules.adwords import MSVV, Balance
from ads_gym.agents.rules.lottery import Lottery
from ads_gym.agents.rules.max_weight import MaxWeight
from ads_gym.agents.rules.one_client import ExactBest, Threshold
from ads_gym.agents.rules.pacing import DualDescent, PIControl, Resolve, Throttle
from ads_gym.agents.rules.place_holder import LearningAided, PlaceHolder
from ads_gym.agents.rules.simple import Greedy, Random

__all__ = [
    "MSVV",
    "Adaptive",
    "Agent",
    "Balance",
    "DualDescent",
    "ExactBest",
    "Greedy",
    "LearningAided",
    "Lottery",
    "MaxWeight",
    "OfferAgent",
    "PIControl",
    "PlaceHolder",
    "Policy",
    "Random",
    "Resolve",
    "Threshold",
    "Throttle",
    "load_agent",
]
