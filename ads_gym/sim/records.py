"""The data that the compiled code works on: named tuples of arrays, and the rows of those arrays.

A *pair* is a keyword and a client that bids on it, and a *placement* is a pair in one page slot.
*Units* are what the ledger counts in whole numbers: money units, or impressions in that model.
"""

from typing import Any, NamedTuple

import numpy as np

RATES, REPLAY, SHUFFLE = range(3)
"""Values of `Rules.traffic`."""
NOBODY = -1
"""In place of an index: the pair in an empty page slot, say."""


def _row(**fields: type) -> np.dtype:
    """A structured dtype, whose fields compiled code reads as attributes."""
    return np.dtype(list(fields.items()), align=True)


class Rules(NamedTuple):
    """A task's settings as plain numbers. Most are named after an attribute that explains them."""

    # From the `Model`.
    counts_impressions: bool
    owes_service: bool
    offers_are_bonuses: bool
    value_is_charge: bool
    bills_value: bool
    # From the `BudgetRule`.
    caps_spend: bool
    # From the `Task`.
    assigns: bool
    fast_queue_update: bool
    bid_actions: bool
    rewards_billed: bool
    traffic: int
    steps_per_cycle: int
    queries_per_step: int
    episode_steps: int
    penalty: float
    bonus_sharpness: float
    price_scale: float
    units_per_money: float
    observed_per_unit: float
    # From the `Scenario`.
    cycle_length: int
    periods: int
    queries_per_arrival: int


PAIR = _row(
    client=np.uint64,
    charge=np.int64,  # for a click, in money units
)


class Bidders(NamedTuple):
    """The pairs, in order of keyword. One more keyword, with no pairs, stands for no query."""

    first_pair: np.ndarray
    """Keyword k has the pairs from `first_pair[k]` up to `first_pair[k + 1]`."""
    pairs: np.ndarray
    """A `PAIR` for each."""
    values: np.ndarray
    """(pairs, slots): a placement's estimated mean value, by which ads are ranked."""
    usages: np.ndarray
    """(pairs, slots): a placement's estimated mean usage of its client's contract."""
    click_below: np.ndarray
    """(pairs, slots): a random draw below this is a click. It follows the true click rate."""
    click_values: np.ndarray
    """What a click truly earns, for each pair. Empty where that is just its charge."""
    luck_weights: np.ndarray
    """A weight for each pair's clicks, then for each keyword, from `Simulator.measure_luck`."""


class Arrivals(NamedTuple):
    """Where keywords come from: Walker's alias tables, or a log.

    There is a table for each state of the traffic and period of the cycle. Each has a cell for
    every keyword, and one for no query.
    """

    keep: np.ndarray
    """(tables, cells): a draw below this keeps the cell's own keyword, and not its alias."""
    keywords: np.ndarray
    """(tables, cells, 2): the cell's own keyword, and its alias."""
    log: np.ndarray
    drift: np.ndarray
    """Empty where the traffic does not move; `drifting` gives its layout."""


CONTRACT_TERMS = _row(
    mean=np.float64,  # the budget or requirement for each member and cycle, in units
    credit_limit=np.int64,  # how far below 0 the queue may fall
)
SHORT_TERM_TYPE = _row(
    client=np.int64,
    persistence=np.float64,
    unhappiness_weight=np.float64,
    unhappiness_power=np.float64,
)


class Contracts(NamedTuple):
    """The clients' budgets or requirements."""

    terms: np.ndarray
    """`CONTRACT_TERMS` for each client."""
    short_term: np.ndarray
    """A `SHORT_TERM_TYPE` for each client that stands for a random number of members."""
    member_chances: np.ndarray
    """(short-term types, counts): the chance of having at most that many members."""


ACCOUNT = _row(
    queue=np.int64,  # as agents see it
    opening_queue=np.int64,  # when the cycle began
    used=np.int64,  # the cycle's charges, or impressions, so far
    allowance=np.int64,  # the cycle's budget, or requirement, as it was drawn
    members=np.int64,  # 1, unless the client is a short-term type
    unbilled_value=np.float64,  # in the value model, that of the clicks behind the overdraft
    pooled_value=np.float64,  # the same when the cycle began, plus the cycle's value so far
)


class State(NamedTuple):
    """All that a replica carries from one step to the next."""

    keys: np.ndarray
    """The key from which its episode's random numbers follow."""
    steps: np.ndarray
    """The number of steps that its episode has taken."""
    ledgers: np.ndarray
    """(replicas, clients) of `ACCOUNT`."""


class World(NamedTuple):
    """The task's tables, and the state of its replicas."""

    rules: Rules
    bidders: Bidders
    arrivals: Arrivals
    contracts: Contracts
    layout: Any
    """An `observing.Layout`: where each block of the observation starts."""
    state: State


QUEUES, CONTRACT, CHARGED, BILLED, VALUE = AMOUNTS = range(5)
"""In the value model BILLED holds billed value. Other models have no plane for VALUE."""
IMPRESSIONS, CLICKS = TALLIES = range(2)
REWARD, COST, REJECTED, UNHAPPINESS, LUCK = TOTALS = range(5)
NUM_TOTALS = len(TOTALS)


class Outcome(NamedTuple):
    """What a step returns. Results share arrays, since allocating is much of a short step."""

    observations: np.ndarray
    """(replicas, observation size)."""
    amounts: np.ndarray
    """(AMOUNTS, replicas, clients), in ordinary money."""
    tallies: np.ndarray
    """(TALLIES, replicas, clients)."""
    totals: np.ndarray
    """(TOTALS, replicas)."""


OFFER = _row(
    value_weight=np.float64,  # a placement's gain is value_weight x its value
    usage_weight=np.float64,  # + usage_weight x its usage
    room=np.int64,  # the most that the client may still be charged; -1 while it is away
)
DELIVERY = _row(
    impressions=np.int64,
    clicks=np.int64,
    charges=np.int64,
    value=np.float64,
    luck=np.float64,
)
PAGE = _row(keyword=np.uint64, queries=np.int64)
AD = _row(pair=np.int64, click_below=np.int64)
SEARCH_SLOT = _row(price=np.float64, candidate=np.int64)
SEARCH_CANDIDATE = _row(
    price=np.float64,
    slot=np.int64,  # the one that it holds
    distance=np.float64,  # the length of the shortest path to it that is known
    came_from=np.int64,  # the slot before it on that path
    settled=np.bool_,  # whether no shorter path can be found
)


class Search(NamedTuple):
    """The tables of the Hungarian method. Prices are its dual variables."""

    costs: np.ndarray
    """(slots, candidates)."""
    slots: np.ndarray
    candidates: np.ndarray


class Workspace(NamedTuple):
    """One thread's working memory, for the step of one replica at a time.

    A *page* holds the ads chosen for one keyword, which all its queries in the step are shown.
    """

    offers: np.ndarray
    """An `OFFER` for each client."""
    deliveries: np.ndarray
    """A `DELIVERY` for each client: what it has had in this step."""
    draws: np.ndarray
    """Random bits for a batch of queries."""
    batch: np.ndarray
    """The keywords of a batch of queries, which are then replaced by their pages."""
    page_of: np.ndarray
    """Each keyword's page."""
    pages: np.ndarray
    """A `PAGE` for each."""
    ads: np.ndarray
    """(slots, pages) of `AD`. A spare slot, never clicked, makes the number of slots even."""
    click_patterns: np.ndarray
    """(slots / 2, 4 x pages): for two slots of a page, how many of its queries clicked neither,
    the upper only, the lower only, and both."""
    search: Search
