"""From a scenario to the arrays that the kernels read."""

from typing import Any

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import first_pairs
from ads_gym.scenario.money import to_units
from ads_gym.sim import records
from ads_gym.sim.arrivals import KEEP_BITS
from ads_gym.sim.draws import CLICK_RESOLUTION
from ads_gym.sim.model import Model
from ads_gym.sim.records import Arrivals, Bidders, Contracts, Search, Workspace
from ads_gym.sim.serving import NO_PAGE

# Queries handled at a time: enough to vectorise the draws, few enough to stay in the L1 cache.
_BATCH = 512


def bidder_tables(scenario: Scenario, model: Model) -> Bidders:
    """The pairs, with the values and usages by which `model` ranks them."""
    pairs = scenario.pairs
    believed_ctr = pairs.ctr if pairs.estimated_ctr is None else pairs.estimated_ctr
    charges = np.rint(to_units(pairs.bids, scenario.money_unit))
    if model.value_is_charge:  # a weight has no unit, so the exact whole charges serve
        values = usages = np.ascontiguousarray(model.usages_at(believed_ctr, charges))
        click_values = np.zeros(0)
    else:
        usages = np.ascontiguousarray(model.usages_at(believed_ctr, pairs.bids))
        click_values = np.array(model.click_values(scenario), np.float64)
        values = np.ascontiguousarray(believed_ctr * model.believed_click_values(scenario)[:, None])
    return Bidders(
        first_pair=first_pairs(scenario).astype(np.uint32),
        pairs=_rows(records.PAIR, client=pairs.clients, charge=charges),
        values=values,
        usages=usages,
        click_below=np.ceil(pairs.ctr * CLICK_RESOLUTION).astype(np.int64, order="C"),
        click_values=click_values,
        luck_weights=np.zeros(0),
    )


def arrival_tables(scenario: Scenario) -> Arrivals:
    """The alias tables for every state of the traffic, the log, and the law of the drift."""
    rates, terms = scenario.period_rates, []
    if drift := scenario.drift:
        levels, regimes = drift.levels, len(drift.regimes)
        rates = drift.rates_by_state(rates, levels[-1]).reshape(-1, scenario.num_keywords)
        terms = [len(drift.schedule), drift.lasts, drift.repeats, regimes, drift.redraw_chance]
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
    """The clients' contracts, from each one's `mean` and `credit_limit` in units."""
    kinds = scenario.short_term
    most_counts = max((len(kind.count_probabilities) for kind in kinds), default=0)
    member_chances = np.ones((len(kinds), most_counts))
    for row, kind in zip(member_chances, kinds, strict=True):
        last = np.flatnonzero(kind.count_probabilities)[-1]
        row[:last] = np.cumsum(kind.count_probabilities)[:last]
    short_term = _rows(
        records.SHORT_TERM_TYPE,
        client=[kind.client for kind in kinds],
        persistence=[kind.persistence for kind in kinds],
        unhappiness_weight=[kind.unhappiness_weight for kind in kinds],
        unhappiness_power=[kind.unhappiness_power for kind in kinds],
    )
    terms = _rows(records.CONTRACT_TERMS, mean=mean, credit_limit=credit_limit)
    return Contracts(terms, short_term, member_chances)


def workspace(bidders: Bidders, clients: int, queries_per_step: int) -> Workspace:
    """Fresh working memory for one thread."""
    keywords, slots = len(bidders.first_pair) - 1, bidders.values.shape[1]
    pages, couples = min(keywords, queries_per_step), (slots + 1) // 2
    candidates = max(int(np.diff(bidders.first_pair).max()), slots)
    page_of = _padded(np.uint32, keywords)
    page_of.fill(NO_PAGE)
    return Workspace(
        offers=_padded(records.OFFER, clients),
        deliveries=_padded(records.DELIVERY, clients),
        draws=_padded(np.uint64, _BATCH),
        batch=_padded(np.uint32, _BATCH),
        page_of=page_of,
        pages=_padded(records.PAGE, pages),
        ads=_padded(records.AD, 2 * couples, pages),
        click_patterns=_padded(np.int64, couples, 4 * pages),
        search=Search(
            costs=_padded(np.float64, slots, candidates),
            slots=_padded(records.SEARCH_SLOT, slots),
            candidates=_padded(records.SEARCH_CANDIDATE, candidates),
        ),
    )


def _rows(dtype: np.dtype, **columns: Any) -> np.ndarray:
    """A structured array with these columns."""
    rows = np.zeros(len(next(iter(columns.values()))), dtype)
    for name, column in columns.items():
        rows[name] = column
    return rows


def _padded(dtype: Any, *shape: int) -> np.ndarray:
    """An array of zeros that shares no cache line with another thread's."""
    margin = 32
    return np.zeros(np.prod(shape) + 2 * margin, dtype)[margin:-margin].reshape(shape)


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
