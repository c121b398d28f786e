"""Agents with Stable-Baselines3's `predict`: the max-weight family, baselines and learned ones."""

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
