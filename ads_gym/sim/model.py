"""All that differs between the paper's two models, outside the kernels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.sim import records


@dataclass(frozen=True, repr=False)
class Model:
    """A contract is a budget or a requirement, and service is what counts against it."""

    name: str
    env_id: str
    scenario: str
    """The default market."""
    penalty: str
    """The name of the setting."""
    contract: str
    service: str
    earned: str
    """With the two above, keys of `info`."""
    aim: str
    queue: str
    price: str
    """With `aim` and `queue`, the words for what is earned, for the queues and for a price."""
    sign: int
    """1 where service lengthens a queue, and -1 where it shortens one."""
    free_offer: float
    """The weight or bonus of a client whose price is 0."""
    stopping_price: float
    """The price at which a client is no longer shown."""

    def __repr__(self) -> str:
        return self.env_id

    def offers(self, prices: Any) -> np.ndarray:
        """The weights, 1 - price, or the bonuses, which are the prices themselves."""
        return self.free_offer - self.sign * prices

    def contracts(self, scenario: Scenario) -> np.ndarray:
        """Each client's budget or requirement, per member and cycle."""
        if (amounts := getattr(scenario, f"{self.contract}s")) is None:
            raise InputError(
                f"scenario {scenario.name!r} has no {self.contract}s; use it with "
                f"{model_for(scenario)}, or add them with scenario.replace({self.contract}s=...)"
            )
        return amounts

    def served(self, amounts: np.ndarray, tallies: np.ndarray) -> np.ndarray:
        """Each client's service, from what a step of the simulator returns."""
        return amounts[records.CHARGED] if self == REVENUE else tallies[records.IMPRESSIONS]

    def click_values(self, scenario: Scenario) -> np.ndarray:
        """What a click earns, for each pair."""
        return scenario.pairs.bids if self == REVENUE else np.ones(len(scenario.pairs.bids))

    def placement_values(self, scenario: Scenario) -> np.ndarray:
        """(pairs, slots): the mean value of showing an ad once, by the true click rates."""
        return scenario.pairs.ctr * self.click_values(scenario)[:, None]

    def placement_usages(self, scenario: Scenario) -> np.ndarray:
        """(pairs, slots): the mean amount of its client's contract that showing it once uses."""
        pairs = scenario.pairs
        return pairs.ctr * pairs.bids[:, None] if self == REVENUE else 1.0 * (pairs.ctr > 0)


REVENUE = Model(
    name="revenue",
    env_id="AdAllocation-v0",
    scenario="paper",
    penalty="overdraft_penalty",
    contract="budget",
    service="charged",
    earned="billed",
    aim="revenue",
    queue="overdraft",
    price="1 - weight",
    sign=1,
    free_offer=1.0,
    stopping_price=1.0,
)
IMPRESSIONS = Model(
    name="impressions",
    env_id="AdImpressions-v0",
    scenario="paper-impressions",
    penalty="credit_penalty",
    contract="requirement",
    service="impressions",
    earned="clicks",
    aim="clicks",
    queue="credit queue",
    price="the bonus",
    sign=-1,
    free_offer=0.0,
    stopping_price=np.inf,
)
MODELS = {model.env_id: model for model in (REVENUE, IMPRESSIONS)}


def model_for(scenario: Scenario) -> Model:
    """The model that a market is taken in when the user does not say."""
    return IMPRESSIONS if scenario.budgets is None else REVENUE
