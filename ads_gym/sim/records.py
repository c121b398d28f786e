"""The records that kernels work on.

They cross from Python as plain tuples, which Numba unpacks many times faster than named ones,
and get their names back inside. "Units" are money units, or impressions in that model.
"""

from typing import Any, NamedTuple

import numpy as np

RATES, REPLAY, SHUFFLE = range(3)
NOBODY = -1
"""The pair in an empty page slot."""

# Rows of one replica's ledger.
QUEUE, OPENING, USED, ALLOWANCE, MEMBERS = range(5)
LEDGER_ROWS = 5
# Planes of a step's amounts, tallies and totals.
QUEUES, CONTRACT, CHARGED, BILLED = range(4)
IMPRESSIONS, CLICKS = range(2)
REWARD, COST, REJECTED, UNHAPPINESS, LUCK = range(5)


class Rules(NamedTuple):
    impressions: int
    hard: int
    assigns: int
    fast_queue_update: int
    reward_billed: int
    traffic: int
    cycle_length: int
    periods: int
    queries_per_arrival: int
    steps_per_cycle: int
    queries_per_step: int
    episode_steps: int


class Scales(NamedTuple):
    units_per_money: float
    observed_per_unit: float
    penalty: float
    bonus_sharpness: float


class Bidders(NamedTuple):
    """Eligible pairs by keyword. One more keyword, with no pairs, stands for no query."""

    first_pair: np.ndarray
    client: np.ndarray
    worth: np.ndarray
    """(pairs, slots): the believed click rate, times the bid where revenue is the aim."""
    click_below: np.ndarray
    """(pairs, slots): a draw below this is a click."""
    bid: np.ndarray
    luck_weights: np.ndarray
    """A weight for each pair's clicks, then for each keyword. Empty unless luck is measured."""


class Arrivals(NamedTuple):
    """Walker's alias tables, (states of the traffic x periods, keywords + 1), and the log."""

    keep: np.ndarray
    keywords: np.ndarray
    """For each cell, its own keyword and its alias."""
    log: np.ndarray
    drift: np.ndarray
    """Empty where the traffic does not move; `drifting` gives its layout."""


class Contracts(NamedTuple):
    mean: np.ndarray
    """Budget or requirement per member and cycle, in units."""
    credit_limit: np.ndarray
    short_term: np.ndarray
    """The client behind each short-term type."""
    terms: np.ndarray
    """By type: persistence, unhappiness weight and power, then the count's cumulative chances."""


class State(NamedTuple):
    keys: np.ndarray
    steps: np.ndarray
    ledgers: np.ndarray


class Outcome(NamedTuple):
    observations: np.ndarray
    amounts: np.ndarray
    """(4, replicas, clients), in ordinary money."""
    tallies: np.ndarray
    totals: np.ndarray


class Workspace(NamedTuple):
    """One thread's working memory. A "page" holds the ads chosen for one keyword in one step."""

    offers: np.ndarray
    """(2, clients): a placement gains worth x offers[0] + offers[1]."""
    flows: np.ndarray
    """(4, clients): this step's impressions, clicks and charges, and the room for more."""
    luck: np.ndarray
    """One number: the weighted sum of clicks less their chances, where ads are shown one by one."""
    bits: np.ndarray
    batch: np.ndarray
    """The keywords, then the pages, of a run of queries."""
    page_of: np.ndarray
    pages: np.ndarray
    """One row for each page; `matching.column` gives its layout."""
    costs: np.ndarray
    links: np.ndarray
    """With `costs`, the Hungarian method's tables."""


class World(NamedTuple):
    """Give helpers only the parts that they need: passing the whole slows compiling greatly."""

    bidders: Bidders
    arrivals: Arrivals
    contracts: Contracts
    rules: Rules
    scales: Scales
    layout: Any
    """Where each block of the observation starts."""
    state: State
