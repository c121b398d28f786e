"""The value model's dual prices in markets drawn from the posterior of an account's log."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ads_gym.accounts.fit import LogCheck
from ads_gym.accounts.gains import contested
from ads_gym.errors import InputError
from ads_gym.scenario.click_values import ClickValues
from ads_gym.scenario.derived import budgets_of, cycle_queries
from ads_gym.theory.offline.program import placements
from ads_gym.theory.offline.solver import maximise

_DRAWS = 400
# Variables in all the draws' programs together, which is about ten seconds' work. A larger account
# gets fewer draws, as long as those still give the ends of an interval.
_MOST_WORK, _FEWEST_DRAWS = 1_000_000, 50
# Small programs are solved side by side, as one of about this many variables.
_VARIABLES_AT_ONCE = 2000
# Pseudo-clicks added to an ad's own clicks, for the precision that pooling gives its click rate.
_POOLED_CLICKS = 3


class _Program(NamedTuple):
    """One draw's variables: the contested placements, and then shares of uncontested ads."""

    clients: np.ndarray
    values: np.ndarray
    charges: np.ndarray
    budgets: np.ndarray
    """What is left after the ads that are surely bought."""


class Draws:
    """Draws from the posterior: the market's own click rates and values, times random factors."""

    def __init__(self, check: LogCheck) -> None:
        market, pairs = check.market, check.market.pairs
        assert pairs.values is not None
        self._check, self._pairs, self._posterior = check, pairs, ClickValues(check.log)
        # A value that the user has edited is scaled, and keeps the original's relative uncertainty.
        self._value_scales = pairs.values / self._posterior.means()
        self._least_values = 1e-4 * pairs.values  # which keeps a program in the solver's range
        self._rng = np.random.RandomState(np.random.MT19937(0))

        queries, is_contested = cycle_queries(market), contested(market)
        self._queries, self._is_contested = queries[pairs.keywords], is_contested[pairs.keywords]
        self._contested = placements(market, queries * is_contested)
        self._most_spend = self._queries * pairs.ctr.max(axis=1) * pairs.bids

    def average_values(self) -> np.ndarray:
        """Return (draws, clients): the value of a unit of spend under the logged allocation."""
        check = self._check
        clicks = self._queries * (check.log.shares * self._pairs.ctr).sum(axis=1)
        spend = check.by_client(check.spend_by_ad)
        values = [check.by_client(clicks * self._values()) for _ in range(_DRAWS)]
        return np.array(values) / np.where(spend > 0, spend, np.inf)

    def prices(self) -> np.ndarray:
        """Return (draws, clients): the budgets' dual prices. Raises `InputError` if too large."""
        variables = len(self._program().values) + 1
        count = min(_DRAWS, _MOST_WORK // (variables + len(self._queries) // 50))
        if count < _FEWEST_DRAWS:
            raise InputError("the account has too many competing ads to solve for many draws")
        batches = np.array_split(
            range(count), min(count * variables // _VARIABLES_AT_ONCE + 1, count)
        )
        return np.vstack([self._solve([self._program() for _ in batch]) for batch in batches])

    def _values(self) -> np.ndarray:
        return np.maximum(self._posterior.draw(self._rng) * self._value_scales, self._least_values)

    def _program(self) -> _Program:
        """Return a new draw's program, without the ads whose allocation is already known.

        A client takes the keywords that it has to itself in order of value per unit of charge. So
        it surely buys those that it could afford after every contested click, and surely not those
        that come after its whole budget.
        """
        pairs, where, by_client = self._pairs, self._contested, self._check.by_client
        counts = self._check.log.clicks + _POOLED_CLICKS
        values, click_factors = self._values(), self._rng.gamma(counts, 1 / counts)
        spend = self._most_spend * click_factors
        # Against a budget of exactly 0, any high price would be a dual price.
        budgets = np.maximum(budgets_of(self._check.market), 1e-6 * by_client(spend))

        own = np.flatnonzero(~self._is_contested & (spend > 0))
        own = own[np.lexsort((-values[own] / pairs.bids[own], pairs.clients[own]))]
        clients, own_spend = pairs.clients[own], by_client(spend * ~self._is_contested)
        spent_by_then = spend[own].cumsum() - (own_spend.cumsum() - own_spend)[clients]
        is_sure = spent_by_then < (budgets - by_client(spend * self._is_contested))[clients]
        undecided = own[~is_sure & (spent_by_then - spend[own] <= budgets[clients])]

        ads = np.concatenate([where.pair, undecided])
        clicks = click_factors[ads] * np.concatenate(
            [where.ctr, self._most_spend[undecided] / pairs.bids[undecided]]
        )
        left = budgets - np.bincount(clients, spend[own] * is_sure, len(budgets))
        return _Program(pairs.clients[ads], clicks * values[ads], clicks * pairs.bids[ads], left)

    def _solve(self, programs: list[_Program]) -> np.ndarray:
        """Return (programs, clients): their dual prices, from one block-diagonal program."""
        where, clients = self._contested, len(programs[0].budgets)
        rows = np.concatenate([each.clients + i * clients for i, each in enumerate(programs)])
        _, values, charges, budgets = map(np.concatenate, zip(*programs, strict=True))
        usage = sparse.csr_array((charges, (rows, np.arange(len(rows)))), (len(budgets), len(rows)))
        is_share = np.concatenate([np.arange(len(p.values)) >= len(where.pair) for p in programs])
        variables = sparse.csr_array(sparse.identity(len(rows)))
        capacity = sparse.kron(sparse.identity(len(programs)), where.capacity_rows, "csr")
        solution = maximise(
            values,
            [usage, capacity @ variables[~is_share], variables[is_share]],
            [budgets.clip(min=0), np.tile(where.capacity, len(programs)), np.ones(is_share.sum())],
        )
        return solution.prices[: len(budgets)].reshape(len(programs), clients)
