"""From a scenario to the arrays that the kernels read."""

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import first_pairs
from ads_gym.scenario.money import to_units
from ads_gym.sim.arrivals import KEEP_BITS
from ads_gym.sim.draws import CLICK_RESOLUTION
from ads_gym.sim.ledger import FIRST_CHANCE
from ads_gym.sim.matching import COUPLE_WIDTH, FIRST_SLOT
from ads_gym.sim.records import Arrivals, Bidders, Contracts, Workspace
from ads_gym.sim.serving import UNSEEN

# Queries handled at a time: enough to vectorise the draws, few enough to stay in the L1 cache.
_BATCH = 512


def bidder_tables(scenario: Scenario, impressions: bool) -> Bidders:
    pairs = scenario.pairs
    believed = pairs.ctr if pairs.estimated_ctr is None else pairs.estimated_ctr
    bids = np.rint(to_units(pairs.bids, scenario.money_unit))
    return Bidders(
        first_pair=first_pairs(scenario).astype(np.uint32),
        client=pairs.clients.astype(np.uint32),
        worth=believed.copy() if impressions else believed * bids[:, None],
        click_below=np.ceil(pairs.ctr * CLICK_RESOLUTION).astype(np.int64),
        bid=bids.astype(np.int64),
        luck_weights=np.zeros(0),
    )


def arrival_tables(scenario: Scenario) -> Arrivals:
    rates, terms = scenario.period_rates, []
    if drift := scenario.drift:
        levels, regimes = drift.levels, len(drift.regimes)
        factors = drift.factors(scenario.num_keywords)[:, :, None] * levels[-1]
        rates = (factors * rates).reshape(-1, scenario.num_keywords)
        # A redraw may give the same regime again.
        redraw = regimes / max(regimes - 1, 1) / drift.mean_stay
        terms = [len(drift.schedule), drift.lasts, drift.repeats, regimes, redraw]
        terms += (levels / levels[-1]).tolist()
    keep, alias = zip(*map(_alias_table, rates), strict=True)
    log = np.zeros(0) if scenario.query_log is None else scenario.query_log
    return Arrivals(
        keep=np.rint(np.multiply(keep, 2**KEEP_BITS)).astype(np.uint64),
        keywords=np.stack(np.broadcast_arrays(np.arange(len(alias[0])), alias), 2).astype(
            np.uint32
        ),
        log=np.where(log < 0, scenario.num_keywords, log).astype(np.uint32),
        drift=np.array(terms, np.float64),
    )


def contract_tables(scenario: Scenario, mean: np.ndarray, credit_limit: np.ndarray) -> Contracts:
    kinds = scenario.short_term
    longest = max((len(kind.count_probabilities) for kind in kinds), default=0)
    terms = np.ones((len(kinds), FIRST_CHANCE + longest))
    for row, kind in zip(terms, kinds, strict=True):
        last = np.flatnonzero(kind.count_probabilities)[-1]
        row[:FIRST_CHANCE] = kind.persistence, kind.unhappiness_weight, kind.unhappiness_power
        row[FIRST_CHANCE : FIRST_CHANCE + last] = np.cumsum(kind.count_probabilities)[:last]
    return Contracts(
        mean=np.array(mean, dtype=np.float64),
        credit_limit=np.array(credit_limit, dtype=np.int64),
        short_term=np.array([kind.client for kind in kinds], dtype=np.int64),
        terms=terms,
    )


def workspace(bidders: Bidders, clients: int, queries_per_step: int) -> Workspace:
    keywords, slots = len(bidders.first_pair) - 1, bidders.worth.shape[1]
    seats = max(int(np.diff(bidders.first_pair).max()), slots)
    page_shape = min(keywords, queries_per_step), FIRST_SLOT + COUPLE_WIDTH * ((slots + 1) // 2)
    return Workspace(
        offers=_padded((2, clients), np.float64),
        flows=_padded((4, clients), np.int64),
        luck=_padded((1,), np.float64),
        bits=_padded((_BATCH,), np.uint64),
        batch=_padded((_BATCH,), np.uint32),
        page_of=_padded((keywords,), np.uint32, UNSEEN),
        pages=_padded(page_shape, np.int64),
        costs=_padded((slots + 3, seats), np.float64),
        links=_padded((4, seats), np.int64),
    )


def _padded(shape: tuple[int, ...], dtype: type, fill: int = 0) -> np.ndarray:
    """An array that shares no cache line with another thread's."""
    margin = 32
    return np.full(np.prod(shape) + 2 * margin, fill, dtype)[margin:-margin].reshape(shape)


def _alias_table(rates: np.ndarray) -> tuple[list[float], list[int]]:
    """Vose's construction, over the keywords and a last cell for no query."""
    chances = np.append(rates, max(1 - rates.sum(), 0))
    chances[-1] *= chances[-1] > 1e-12  # rates that sum to 1 but for rounding leave no idle slot
    mass = (chances * (len(chances) / chances.sum())).tolist()
    keep, alias = [1.0] * len(mass), list(range(len(mass)))
    light = [cell for cell in alias if mass[cell] < 1]
    heavy = [cell for cell in alias if mass[cell] >= 1]
    while light and heavy:
        cell, donor = light.pop(), heavy[-1]
        keep[cell], alias[cell] = mass[cell], donor
        mass[donor] -= 1 - mass[cell]
        if mass[donor] < 1:
            light.append(heavy.pop())
    return keep, alias
