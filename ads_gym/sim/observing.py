"""The observation: its blocks, and the one kernel code that writes them."""

from collections import namedtuple
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ads_gym.sim.arrivals import fill_keywords
from ads_gym.sim.compiling import inlined, subroutine
from ads_gym.sim.matching import KEYWORD, QUERIES
from ads_gym.sim.records import (
    ALLOWANCE,
    MEMBERS,
    OPENING,
    QUEUE,
    USED,
    Arrivals,
    Contracts,
    Rules,
    Scales,
    Workspace,
)

OBSERVATION_LIMIT = 1e12
ABSENT = -1
"""The offset of a block that the env's settings leave out."""


class Block(NamedTuple):
    text: str
    size: Callable[[Any], int]
    """For a `Task`; 0 where the block is left out."""
    most: float = OBSERVATION_LIMIT
    can_be_credit: bool = False


def _budget_matters(task: Any) -> bool:
    short_term = task.impressions and bool(task.scenario.short_term)
    return task.rule.caps_spend or task.fast_queue_update or short_term


BLOCKS = {
    "queues": Block("each client's queue.", lambda t: t.scenario.num_clients, can_be_credit=True),
    "spend": Block(
        "each client's service so far in this cycle, with more than one step a cycle.",
        lambda t: t.scenario.num_clients * (t.steps_per_cycle > 1),
    ),
    "phase": Block("with spend, the share of the cycle gone.", lambda t: t.steps_per_cycle > 1, 1),
    "budget": Block(
        "this cycle's contracts, under hard budgets, the fast update or short-term requirements.",
        lambda t: t.scenario.num_clients * _budget_matters(t),
    ),
    "opening": Block(
        "the queues as the cycle began, under the fast update.",
        lambda t: t.scenario.num_clients * t.fast_queue_update,
        can_be_credit=True,
    ),
    "members": Block("the count of each short-term type.", lambda t: len(t.scenario.short_term)),
    "log_position": Block("the share of a log played.", lambda t: t.traffic != "rates", 1),
    "queries": Block(
        "each keyword's share of the last step's queries, with observe_traffic.",
        lambda t: t.scenario.num_keywords * t.observe_traffic,
        1,
    ),
    "keyword": Block(
        "the coming query's keyword, one-hot, with assignments.",
        lambda t: t.scenario.num_keywords * t.assigns,
        1,
    ),
}
Layout: Any = namedtuple("Layout", BLOCKS)  # type: ignore[misc]
"""Where each block starts."""


@inlined
def observe_row(scales: Scales, ledger: np.ndarray, row: int, seen: np.ndarray, start: int) -> None:
    for client in range(ledger.shape[1]):
        scaled = ledger[row, client] * scales.observed_per_unit
        seen[np.uint64(start + client)] = max(min(scaled, OBSERVATION_LIMIT), -OBSERVATION_LIMIT)


@inlined
def observe(
    arrivals: Arrivals,
    contracts: Contracts,
    rules: Rules,
    scales: Scales,
    layout: Any,
    work: Workspace,
    ledger: np.ndarray,
    moment: tuple,
    seen: np.ndarray,
) -> None:
    """`moment` is the episode's key, its step, how many keywords the last step met, and the
    coming keyword, which is looked up if it is ABSENT."""
    observe_row(scales, ledger, QUEUE, seen, 0)
    if len(seen) > ledger.shape[1]:
        _observe_rest(arrivals, contracts, rules, scales, layout, work, ledger, moment, seen)


@subroutine
def _observe_rest(
    arrivals: Arrivals,
    contracts: Contracts,
    rules: Rules,
    scales: Scales,
    layout: Any,
    work: Workspace,
    ledger: np.ndarray,
    moment: tuple,
    seen: np.ndarray,
) -> None:
    key, step, pages, keyword = moment
    keywords = arrivals.keep.shape[1] - 1
    for index in range(ledger.shape[1], len(seen)):
        seen[index] = 0
    for row, start in ((USED, layout.spend), (ALLOWANCE, layout.budget), (OPENING, layout.opening)):
        if start != ABSENT:
            observe_row(scales, ledger, row, seen, start)
    if layout.phase != ABSENT:
        seen[layout.phase] = step % rules.steps_per_cycle / rules.steps_per_cycle
    for kind in range(len(contracts.short_term)):
        seen[layout.members + kind] = ledger[MEMBERS, contracts.short_term[kind]]
    if layout.log_position != ABSENT:
        time = step * rules.queries_per_step // rules.queries_per_arrival
        seen[layout.log_position] = time % len(arrivals.log) / len(arrivals.log)
    if layout.queries != ABSENT:
        for page in range(pages):
            if work.pages[page, KEYWORD] < keywords:
                share = work.pages[page, QUERIES] / rules.queries_per_step
                seen[layout.queries + work.pages[page, KEYWORD]] = share
    if layout.keyword != ABSENT:
        if keyword == ABSENT:
            fill_keywords(arrivals, rules, work, key, step, step + 1)
            keyword = np.int64(work.batch[0])
        if keyword < keywords:
            seen[layout.keyword + keyword] = 1
