"""Compare an imported market with its source data, and decide which findings to withhold.

A finding about a budget depends on that campaign's model, and on those of the campaigns that
compete for its queries. Doubt therefore spreads along shared keywords, if the fraction of a budget
at stake on them exceeds the fit's tolerance. It stops at a campaign that could not spend its budget
even on all of its keywords' queries, because that budget never binds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import budgets_of, cycle_queries
from ads_gym.theory.offline.optimum import Optimum

NEARLY_SPENT = 0.95
"""A campaign that spent at least this fraction of its budget may have been limited by it."""
_FIGURES = ("impressions", "clicks", "spend")
_TOLERANCE = 0.05
# A click rate from fewer clicks than this is not known to within a third.
_FEW_CLICKS = 10
# A campaign that spent less than this share of its budget was not held back by it.
_FAR_FROM_SPENT = 0.5
# Platforms may overspend a daily budget, but by no more than this factor.
_MOST_OVERSPEND = 2

OVERSPENT = "its logged spend is over twice its daily budget"
LIMITED = "the platform says that it is limited by budget, and in the model it is not"
MISFIT = "the model does not reproduce its log"
THIN_RATE = "it rests on a click rate from a few clicks, carried to a rival's queries"
NOT_WON = "it rests on queries that the campaign did not win, though it had budget to spare"
UNLISTED = "the report's totals hold spend that may be this campaign's"
RIVAL = "it rests on a rival whose model is in doubt"


@dataclass(frozen=True)
class Fit:
    """One campaign's logged and modelled totals. See `describe_scenario` for the fields."""

    logged_impressions: float
    modelled_impressions: float
    logged_clicks: float
    modelled_clicks: float
    logged_spend: float
    modelled_spend: float
    holds: bool


def has_log(market: Scenario) -> bool:
    """Whether the market records the allocation that its source logged."""
    source = market.provenance
    return source.ads is not None and bool(source.logged_impressions and source.logged_cycles)


class LogCheck:
    """Compares a market that `has_log`, as it now stands, with that log."""

    def __init__(self, market: Scenario) -> None:
        source, pairs, clients = market.provenance, market.pairs, market.num_clients
        assert source.ads is not None
        self.market, self.log = market, source.ads.by_pair(pairs)
        self.logged_spend = source.column("logged_spend", clients)
        self.logged_cycles = source.column("logged_cycles", clients)
        self._queries = cycle_queries(market)[pairs.keywords]
        self.spend_by_ad = self._spend(self.log.shares)
        """Each ad's spend in a cycle, under the logged allocation."""

        shown = self.log.shares * self._queries[:, None] * (pairs.ctr > 0)
        by_ad = shown.sum(axis=1), (shown * pairs.ctr).sum(axis=1), self.spend_by_ad
        modelled = np.array([self.by_client(each) for each in by_ad])
        clicks = np.bincount(source.ads.clients, source.ads.clicks, clients)[:clients]
        impressions = source.column("logged_impressions", clients)
        logged = np.array([impressions, clicks / self.logged_cycles, self.logged_spend])
        # A client that was added by hand has no log to match, and a file may give no cost.
        agrees = ~(abs(modelled - logged) > _TOLERANCE * logged + 1e-6)
        # If the log has no click, a modelled total below half a click matches it.
        unclicked = (clicks == 0) & (modelled[1] * self.logged_cycles < 0.5)
        agrees[1] |= unclicked
        agrees[2] |= unclicked & (self.logged_spend == 0)
        self.holds = agrees.all(axis=0)
        self._logged, self._modelled = logged, modelled

    def fit(self, client: int) -> Fit:
        """Return one campaign's figures, for a day or else for a cycle."""
        cycles_per_day = self.market.provenance.cycles_per_day or 1
        figures = {
            f"{side}_{figure}": float(amount * cycles_per_day)
            for side, amounts in (("logged", self._logged), ("modelled", self._modelled))
            for figure, amount in zip(_FIGURES, amounts[:, client], strict=True)
        }
        return Fit(**figures, holds=bool(self.holds[client]))

    def by_client(self, amounts: np.ndarray) -> np.ndarray:
        """Return each client's sum of a figure that is given by pair."""
        return np.bincount(self.market.pairs.clients, amounts, self.market.num_clients)

    def doubts(self, plan: Optimum | None, also_in_doubt: Any = False) -> list[str | None]:
        """Return for each campaign why a finding that follows `plan` is withheld, or None.

        `also_in_doubt` is a mask of campaigns that the caller doubts. Their rivals share the doubt.
        """
        market, pairs, budgets = self.market, self.market.pairs, budgets_of(self.market)
        most_by_ad = self._spend(_best_slots(market))
        most_spend = self.by_client(most_by_ad)
        source = market.provenance
        is_overspent = self.logged_spend > _MOST_OVERSPEND * budgets
        is_overspent &= source.cycles_per_day is not None
        is_limited = source.column("limited_by_budget", len(budgets)) > 0
        if plan is not None:
            is_limited &= (plan.prices <= 0) | (most_spend <= budgets)
        never_binds = self.holds & (most_spend < budgets) & ~is_limited
        may_lack_spend = is_thin = not_won = np.zeros(market.num_clients, bool)
        on_thin_rates = np.zeros(len(most_by_ad))
        unlisted = source.unlisted_spend or 0.0
        if unlisted > _TOLERANCE * np.nansum(self.logged_spend):
            never_binds &= most_spend + unlisted < budgets
            may_lack_spend = ~never_binds
        if plan is not None:
            carried = np.maximum(self._spend(plan.shares) - self.spend_by_ad, 0)
            on_thin_rates = carried * (self.log.clicks < _FEW_CLICKS)
            is_thin = self.by_client(on_thin_rates) > _TOLERANCE * plan.allocation + 1e-9
            usual_spend = self.by_client(self.spend_by_ad)
            not_won = (usual_spend < _FAR_FROM_SPENT * budgets) & (plan.prices > 0)

        causes = {
            MISFIT: ~self.holds,
            OVERSPENT: is_overspent,
            UNLISTED: may_lack_spend,
            LIMITED: is_limited,
            THIN_RATE: is_thin,
            NOT_WON: not_won,
        }
        in_doubt = (np.any(list(causes.values()), axis=0) | also_in_doubt) & ~never_binds
        thin_ads = is_thin[pairs.clients] & (on_thin_rates > 0)
        while True:
            doubtful = pairs.keywords[in_doubt[pairs.clients] | thin_ads]
            at_stake = self.by_client(most_by_ad * np.isin(pairs.keywords, doubtful))
            if not (reached := (at_stake > _TOLERANCE * budgets) & ~never_binds & ~in_doubt).any():
                break
            in_doubt |= reached
        reasons = np.select(list(causes.values()), list(causes), RIVAL).tolist()
        return [reason if doubt else None for reason, doubt in zip(reasons, in_doubt, strict=True)]

    def _spend(self, shares: np.ndarray) -> np.ndarray:
        """Return each ad's spend in a cycle, when it has these shares of each slot."""
        pairs = self.market.pairs
        return self._queries * pairs.bids * (shares * pairs.ctr).sum(axis=1)


def _best_slots(market: Scenario) -> np.ndarray:
    """Return the shares, by pair and slot, of an ad that always has its best slot."""
    return np.eye(market.num_slots)[market.pairs.ctr.argmax(axis=1)]
