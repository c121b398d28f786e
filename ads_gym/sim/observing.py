"""Writing one replica's state as a flat observation."""

import numpy as np

from ads_gym.sim.arrivals import fill_keywords
from ads_gym.sim.compiling import inlined, subroutine
from ads_gym.sim.matching import KEYWORD, QUERIES
from ads_gym.sim.records import (
    ABSENT,
    ALLOWANCE,
    MEMBERS,
    OPENING,
    QUEUE,
    USED,
    Arrivals,
    Contracts,
    Layout,
    Rules,
    Scales,
    Workspace,
)


@inlined
def observe_row(scales: Scales, ledger: np.ndarray, row: int, seen: np.ndarray, start: int) -> None:
    limit = scales.observation_limit
    for client in range(ledger.shape[1]):
        scaled = ledger[row, client] * scales.observed_per_unit
        seen[np.uint64(start + client)] = max(min(scaled, limit), -limit)


@inlined
def observe(
    arrivals: Arrivals,
    contracts: Contracts,
    rules: Rules,
    scales: Scales,
    layout: Layout,
    work: Workspace,
    ledger: np.ndarray,
    key: np.uint64,
    step: int,
    pages: int,
    seen: np.ndarray,
) -> None:
    """`step` is the step to come, and `pages` how many keywords the last one met."""
    observe_row(scales, ledger, QUEUE, seen, 0)
    if len(seen) > ledger.shape[1]:
        _observe_rest(
            arrivals, contracts, rules, scales, layout, work, ledger, key, step, pages, seen
        )


@subroutine
def _observe_rest(
    arrivals: Arrivals,
    contracts: Contracts,
    rules: Rules,
    scales: Scales,
    layout: Layout,
    work: Workspace,
    ledger: np.ndarray,
    key: np.uint64,
    step: int,
    pages: int,
    seen: np.ndarray,
) -> None:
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
        fill_keywords(arrivals, rules, work, key, step, step + 1)
        if work.batch[0] < keywords:
            seen[layout.keyword + work.batch[0]] = 1
