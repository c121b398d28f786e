"""A bidder for auction logs that has no settings to tune."""

import numpy as np

from ads_gym.agents.base import OfferAgent, unspent_budget
from ads_gym.envs.interface import EnvLike
from ads_gym.errors import InputError
from ads_gym.scenario.derived import cycle_queries, traffic_shares
from ads_gym.theory.valuation import Valuation

# Prices are set this far below an auction's break-even price, so that rounding cannot lose it.
_WINS_TIES = 1 - 1e-5


class SpendCurve(OfferAgent):
    """A rule that bids the multiple of value that would exactly spend the remaining budget.

    A client's *spend curve* gives its mean spend per cycle at each bid multiplier, on the forecast
    market's auctions. Before every step, the rule looks up the smallest multiplier that spends the
    remaining budget on the remaining traffic. It never updates the curve, so it falls behind on a
    log that drifts. The curve ignores rivals, so no two clients may share a keyword.

    Args:
        env: An `AdValue-v0` environment with hard budgets and `steps_per_cycle` above 1.
    """

    knows_rates = True

    def __init__(self, env: EnvLike) -> None:
        super().__init__(env)
        task, market = self.task, self.scenario
        pairs, steps = market.pairs, task.steps_per_cycle
        if not (task.model.bills_value and task.rule.caps_spend and steps > 1):
            raise InputError(
                "SpendCurve paces bids through a cycle, so it needs AdValue-v0, budget_rule='hard' "
                "and steps_per_cycle above 1"
            )
        if len(np.unique(pairs.keywords)) < len(pairs.keywords):
            raise InputError(
                "SpendCurve is for auction logs, in which no two clients share a keyword; "
                "use re-solve for this market"
            )
        break_even = Valuation(market, task.model).break_even_prices
        spend = cycle_queries(market)[pairs.keywords] * pairs.ctr.max(axis=1) * pairs.bids
        best_first = np.argsort(-break_even)
        self._curves = []
        """For each client, its spend in a cycle as its price falls, and those prices."""
        for client in range(market.num_clients):
            own = best_first[pairs.clients[best_first] == client]
            # A budget that all of the auctions cannot use up has a price of 0.
            self._curves.append((spend[own].cumsum(), np.append(_WINS_TIES * break_even[own], 0)))
        self._traffic_left = 1 - traffic_shares(market, np.arange(steps) / steps)

    def offers(self, observations: np.ndarray) -> np.ndarray:
        """Return the offers at the highest prices that are expected to use up the budgets."""
        task = self.task
        phase = observations[:, task.blocks["phase"].start].astype(float)
        traffic_left = self._traffic_left[np.rint(phase * task.steps_per_cycle).astype(int)]
        targets = unspent_budget(task, observations) / np.maximum(traffic_left, 1e-12)
        prices = [
            curve_prices[np.searchsorted(curve_spend, target)]
            for (curve_spend, curve_prices), target in zip(self._curves, targets.T, strict=True)
        ]
        return task.model.offers(np.column_stack(prices))
