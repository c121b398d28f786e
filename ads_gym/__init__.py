"""Gymnasium environments for online ad allocation."""

from ads_gym.scenario import Scenario, ShortTermType, generate_scenario, load_scenario

__version__ = "0.1.0"

__all__ = ["Scenario", "ShortTermType", "generate_scenario", "load_scenario"]
