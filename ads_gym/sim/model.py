"""The three models (revenue, impressions and value), and the properties in which they differ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.sim import records


@dataclass(frozen=True, repr=False)
class Model:
    """What an ad earns, what it uses up, and the names for both.

    A *contract* is a client's budget or its required impressions, and *service* is what counts
    against it. Showing an ad has a *value*, and a *usage* of its client's contract. An *offer* is
    the weight or bonus with which an agent ranks a client, and a *price* is the dual variable of a
    contract. The matching ranks ads as follows:

    - Revenue: by weight × value. Both value and usage are click rate × bid.
    - Impressions: by value + bonus × usage. The value is the click rate, and the usage is 1.
    - Value: by value + bonus × usage, where the bonus is minus the price. The value is click rate ×
      the click's value, and the usage is click rate × bid.

    Code asks a model for the property that it needs, and never compares models. Kernels get a
    property through the field of the same name in `records.Rules`.

    A new model needs:

    - An instance of this class, listed in `MODELS`.
    - A place in the `only` of each restricted `Task` setting that it takes, such as its penalty.
    - Env classes in `envs/single.py` and `envs/vector.py`, the latter listed in `_VECTOR_ENVS`.
    - An id in `_registration.py`.
    - Tuned constants in `agents/model_constants.py` and `learning/model_constants.py`.
    """

    name: str
    env_id: str
    scenario: str
    """The name of the default market."""
    penalty: str
    """The name of the setting that penalises the queues."""
    contract: str
    """The key of `info` that holds the cycle's contracts."""
    service: str
    """The key of `info` that holds the step's service."""
    earned: str
    """The key of `info` that holds what was earned."""
    aim: str
    """The word for what is earned, in reports and plots."""
    queue: str
    """The word for the queues."""
    price: str
    """The words for a price, in terms of the action."""
    click_values: Callable[[Scenario], np.ndarray]
    """Gives what a click earns, for each of a market's pairs."""
    believed_click_values: Callable[[Scenario], np.ndarray]
    """Gives the estimate of what a click earns, by which ads are ranked."""
    value_is_charge: bool
    """Whether a click earns just what it charges, so that the ledger holds the reward."""
    counts_impressions: bool
    """Whether service is counted in impressions, and not in charges."""
    offers_are_bonuses: bool
    """Whether ads are ranked by value + offer x usage, and not by offer x value."""
    sign: int
    """1 where service lengthens a queue, and -1 where it shortens one."""
    offer_at_zero_price: float
    """The offer for a client whose price is 0."""
    stopping_price: float
    """The price at which a client is no longer shown; infinite if that depends on the market."""

    @cached_property
    def owes_service(self) -> bool:
        """Whether a contract is the least service that a client must get, and not the most."""
        return self.sign < 0

    @property
    def bills_value(self) -> bool:
        """Whether a click has a value apart from its charge, which counts once it is paid for."""
        return not (self.value_is_charge or self.owes_service)

    def __repr__(self) -> str:
        return self.env_id

    def offers(self, prices: Any) -> np.ndarray:
        """The offers at these prices: 1 - price, or the price itself, or minus it, by model."""
        return self.offer_at_zero_price - self.sign * prices

    def prices(self, offers: Any) -> np.ndarray:
        """The prices that give these offers."""
        return self.sign * (self.offer_at_zero_price - offers)

    def price_scale(self, scenario: Scenario) -> float:
        """Return the forecast value per unit of charge if every ad were shown: a typical price.

        Actions and the penalty are measured against it, so that no decision depends on the unit of
        value. It is 1 in the paper's models.
        """
        if not self.bills_value:
            return 1.0
        pairs = scenario.pairs
        believed_ctr = pairs.ctr if pairs.estimated_ctr is None else pairs.estimated_ctr
        clicks = scenario.query_rates[pairs.keywords] * believed_ctr.max(axis=1)
        value, charge = clicks @ self.believed_click_values(scenario), clicks @ pairs.bids
        return float(value / charge) if value > 0 and charge > 0 else 1.0

    def contracts(self, scenario: Scenario) -> np.ndarray:
        """Each client's budget or requirement, per member and cycle."""
        if (amounts := getattr(scenario, f"{self.contract}s")) is None:
            raise InputError(
                f"scenario {scenario.name!r} has no {self.contract}s; use it with "
                f"{model_for(scenario)}, or add them with scenario.replace({self.contract}s=...)"
            )
        return amounts

    def served(self, amounts: np.ndarray, tallies: np.ndarray) -> np.ndarray:
        """Each client's service, from those fields of a step's `records.Outcome`."""
        return tallies[records.IMPRESSIONS] if self.counts_impressions else amounts[records.CHARGED]

    def placement_values(self, scenario: Scenario) -> np.ndarray:
        """(pairs, slots): the mean value of showing an ad once, by the true click rates."""
        return scenario.pairs.ctr * self.click_values(scenario)[:, None]

    def placement_usages(self, scenario: Scenario) -> np.ndarray:
        """(pairs, slots): the mean amount of its client's contract that showing it once uses."""
        return self.usages_at(scenario.pairs.ctr, scenario.pairs.bids)

    def usages_at(self, ctr: np.ndarray, charges: np.ndarray) -> np.ndarray:
        """As `placement_usages`, at these click rates and these charges for a click."""
        return 1.0 * (ctr > 0) if self.counts_impressions else ctr * charges[:, None]


def _bids(scenario: Scenario) -> np.ndarray:
    return scenario.pairs.bids


def _one_each(scenario: Scenario) -> np.ndarray:
    return np.ones(len(scenario.pairs.bids))


def _values(scenario: Scenario) -> np.ndarray:
    if scenario.pairs.values is None:
        raise InputError(
            f"scenario {scenario.name!r} has no values; use it with {model_for(scenario)}, or add "
            "them with scenario.replace(values=...)"
        )
    return scenario.pairs.values


def _believed_values(scenario: Scenario) -> np.ndarray:
    estimates = scenario.pairs.estimated_values
    return _values(scenario) if estimates is None else estimates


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
    click_values=_bids,
    believed_click_values=_bids,
    value_is_charge=True,
    counts_impressions=False,
    offers_are_bonuses=False,
    sign=1,
    offer_at_zero_price=1.0,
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
    click_values=_one_each,
    believed_click_values=_one_each,
    value_is_charge=False,
    counts_impressions=True,
    offers_are_bonuses=True,
    sign=-1,
    offer_at_zero_price=0.0,
    stopping_price=np.inf,
)
VALUE = Model(
    name="value",
    env_id="AdValue-v0",
    scenario="display",
    penalty="overdraft_penalty",
    contract="budget",
    service="charged",
    earned="billed_value",
    aim="value",
    queue="overdraft",
    price="value for each unit of charge",
    click_values=_values,
    believed_click_values=_believed_values,
    value_is_charge=False,
    counts_impressions=False,
    offers_are_bonuses=True,
    sign=1,
    offer_at_zero_price=0.0,
    stopping_price=np.inf,
)
MODELS = {model.env_id: model for model in (REVENUE, IMPRESSIONS, VALUE)}


def model_for(scenario: Scenario) -> Model:
    """Return the default model for a market."""
    if scenario.budgets is None:
        return IMPRESSIONS
    # An imported account is about spend, also where its report happens to give conversions.
    is_about_value = scenario.pairs.values is not None and scenario.provenance.outcome is None
    return VALUE if is_about_value else REVENUE
