"""Control variates: the random part of each cycle's earnings, which has mean 0 for any agent.

Price each contract at its dual price δ. A cycle's earnings are then, but for the change in the
queues, the value of its queries at their best matchings, plus the contracts at their prices, minus
what the agent wasted. The queries, the clicks on the ads shown and the budget draws all have known
means that no agent can change. Taking off their deviations leaves the mean as it was, and removes
most of the noise. Any prices would do; better ones only remove more.

The change in the queues is taken off too, whatever its sign. Its mean is 0 once they have settled,
and without it an agent could gain by carrying queues into or out of the measured cycles. What is
left of each cycle's gap is a sum of terms that are never negative: unused budget at its price, and
the loss of each matching against the best one at those prices.
"""

from functools import lru_cache

import numpy as np

from ads_gym.envs.episode_statistics import ScoreWeights
from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import cycle_queries, in_state
from ads_gym.sim.matcher import Matcher
from ads_gym.sim.model import Model
from ads_gym.sim.task import Task
from ads_gym.theory.offline.optimum import optimum_of

# The optimum is solved for at this many of a day's levels, and is interpolated between them.
_SOLVED_LEVELS = 5
# Placements in all the programs that are solved for the states of moving traffic: a few seconds.
_MOST_PLACEMENTS, _SET_UP_PLACEMENTS = 60_000, 300
# Queues smooth out regimes that last for fewer cycles than this, so their own optima say little.
_LASTING_REGIME = 20


def score_weights(task: Task, prices: np.ndarray, control_variates: bool) -> ScoreWeights:
    """Return the values of the queues and of the control variate, at the dual `prices`."""
    market, model = task.scenario, task.model
    # A queue takes up later contracts, at their prices. Overdraft is also revenue still to come,
    # and in the value model the env's statistics follow the value that is still to come.
    queues = 1 - prices if model.value_is_charge else -prices
    if not control_variates:
        return ScoreWeights(queues, prices)
    click_costs = (
        0 if model.counts_impressions else prices[market.pairs.clients] * market.pairs.bids
    )
    contracts = model.sign * prices
    if model.owes_service:  # the agent can waive these, so their mean is not known
        contracts[[kind.client for kind in market.short_term]] = 0
    keywords = _best_page_values(market, model, prices)
    if task.traffic == "replay":  # where the queries are not random
        keywords = np.zeros_like(keywords)
    return ScoreWeights(
        queues, prices, keywords, model.click_values(market) - click_costs, contracts
    )


def expected_variate(
    task: Task, weights: ScoreWeights, cycles: int, traffic: tuple[np.ndarray, np.ndarray] | None
) -> np.ndarray:
    """Return the expected value of the env's control variate, as (cycles, episodes or 1).

    Where traffic moves, `traffic` has its hidden state and level in each cycle and episode.
    """
    market, drift = task.scenario, task.scenario.drift
    assert weights.keywords is not None and weights.contracts is not None
    contracts = weights.contracts @ (task.contracts * market.mean_counts)
    by_keyword = cycle_queries(market) * weights.keywords
    if drift is None or traffic is None:
        return np.full((cycles, 1), contracts + by_keyword.sum())
    by_state = drift.factors(market.num_keywords) @ by_keyword
    states, levels = traffic
    entries, regimes = np.divmod(states, len(drift.regimes))
    expected = contracts + by_state.mean(axis=1)[entries]
    if (optima := _optima_by_state(market, task.model, task.rule.caps_spend)) is None:
        return expected
    # The control variate is linear in the traffic, and the optimum levels off as budgets run out.
    curvature = optima - by_state[:, :, None] * (drift.levels if task.rule.caps_spend else 1)
    curvature -= curvature.mean(axis=(1, 2), keepdims=True)
    return expected - curvature[entries, regimes, levels if task.rule.caps_spend else 0]


def _best_page_values(market: Scenario, model: Model, prices: np.ndarray) -> np.ndarray:
    """For each keyword, the value minus the priced usage of its best matching."""
    keywords = np.arange(market.num_keywords)
    matcher = Matcher(market, ideal=True, model=model)
    nobody = np.zeros((len(keywords), 0), np.int64)
    pages = matcher.pairs_if(model.offers(prices), keywords, nobody, np.zeros(0))
    priced = model.sign * prices[market.pairs.clients, None] * model.placement_usages(market)
    # An empty page slot holds pair -1, which is this last row.
    net_values = np.vstack([model.placement_values(market) - priced, np.zeros(market.num_slots)])
    return net_values[pages, np.arange(market.num_slots)].sum(axis=1)


@lru_cache(maxsize=8)
def _optima_by_state(market: Scenario, model: Model, by_level: bool) -> np.ndarray | None:
    """(schedule, regimes, levels or 1): the optimum while the traffic stays in each state.

    None where it would not help, or would take too long.
    """
    drift = market.drift
    assert drift
    levels = drift.levels if by_level else np.ones(1)
    solved = levels[np.unique(np.linspace(0, len(levels) - 1, _SOLVED_LEVELS).astype(int))]
    is_lasting = by_level or drift.mean_stay >= _LASTING_REGIME
    work = drift.num_states * len(solved) * (market.pairs.ctr.size + _SET_UP_PLACEMENTS)
    if len(drift.regimes) * len(levels) == 1 or not is_lasting or work > _MOST_PLACEMENTS:
        return None
    optima = np.empty((drift.num_states, len(levels)))
    for state in range(drift.num_states):
        try:
            solved_values = [
                optimum_of(in_state(market, state, level), model).value for level in solved
            ]
        except InputError:  # such as requirements that a quiet regime cannot meet
            return None
        optima[state] = np.interp(levels, solved, solved_values)
    return optima.reshape(len(drift.schedule), len(drift.regimes), -1)
