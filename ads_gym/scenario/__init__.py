"""Markets: the `Scenario` class, built-in markets, generators and scenario files."""

from ads_gym.scenario.derived import misestimate_ctr
from ads_gym.scenario.drift import Drift
from ads_gym.scenario.generator import generate_scenario
from ads_gym.scenario.loading import load_scenario
from ads_gym.scenario.market import Scenario
from ads_gym.scenario.provenance import Provenance
from ads_gym.scenario.short_term import ShortTermType

__all__ = [
    "Drift",
    "Provenance",
    "Scenario",
    "ShortTermType",
    "generate_scenario",
    "load_scenario",
    "misestimate_ctr",
]
