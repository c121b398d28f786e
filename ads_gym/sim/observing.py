"""The observation: its blocks, and the compiled code that writes them."""

from collections import namedtuple
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ads_gym.sim.arrivals import keyword_of
from ads_gym.sim.compiling import inlined
from ads_gym.sim.primitives import clip
from ads_gym.sim.records import Rules, Workspace, World

OBSERVATION_LIMIT = 1e12
ABSENT = -1
"""The offset of a block that the env's settings leave out."""


class Block(NamedTuple):
    """One part of the observation."""

    text: str
    """What it holds, for the envs' docstrings and the manual."""
    condition: str
    """When it is present, in words."""
    size: Callable[[Any], int]
    """Its length for a `Task`, which is 0 where the block is left out."""
    most: float = OBSERVATION_LIMIT
    """The upper bound of its entries."""
    can_be_credit: bool = False
    """Whether its entries can fall below 0, under a budget rule that keeps credit."""


def _shows_contracts(task: Any) -> bool:
    short_term = task.model.owes_service and bool(task.scenario.short_term)
    return task.rule.caps_spend or task.fast_queue_update or short_term


BLOCKS = {
    "queues": Block(
        "Each client's queue.",
        "always",
        lambda task: task.scenario.num_clients,
        can_be_credit=True,
    ),
    "spend": Block(
        "Each client's charges, or impressions, so far in this cycle.",
        "with several steps in a cycle",
        lambda task: task.scenario.num_clients * (task.steps_per_cycle > 1),
    ),
    "phase": Block(
        "The fraction of the cycle that has passed.",
        "with several steps in a cycle",
        lambda task: task.steps_per_cycle > 1,
        most=1,
    ),
    "budget": Block(
        "Each client's budget, or requirement, for this cycle.",
        "with hard budgets, the fast queue update or short-term requirements",
        lambda task: task.scenario.num_clients * _shows_contracts(task),
    ),
    "opening": Block(
        "Each client's queue at the start of the cycle.",
        "with the fast queue update",
        lambda task: task.scenario.num_clients * task.fast_queue_update,
        can_be_credit=True,
    ),
    "members": Block(
        "The number of members of each short-term type.",
        "if the market has short-term types",
        lambda task: len(task.scenario.short_term),
    ),
    "log_position": Block(
        "The fraction of the query log that has been played.",
        "when a log is played",
        lambda task: task.traffic != "rates",
        most=1,
    ),
    "queries": Block(
        "Each keyword's share of the last step's queries.",
        "with `observe_traffic`",
        lambda task: task.scenario.num_keywords * task.observe_traffic,
        most=1,
    ),
    "keyword": Block(
        "The next query's keyword, one-hot, or zeros for an empty time slot.",
        "with assignment actions",
        lambda task: task.scenario.num_keywords * task.assigns,
        most=1,
    ),
}
Layout: Any = namedtuple("Layout", BLOCKS)  # type: ignore[misc]
"""Where each block starts."""


@inlined
def observe(
    world: World, work: Workspace, replica: int, pages: int, keyword: int, observation: np.ndarray
) -> None:
    """Write the replica's `observation`.

    `pages` is how many `work` holds from the step just taken. `keyword` is the coming query's, and
    is looked up if it is ABSENT.
    """
    accounts = world.state.ledgers[replica]
    for client in range(len(accounts)):
        observation[client] = _scaled(world.rules, accounts[client].queue)
    if len(observation) > len(accounts):
        _observe_rest(world, work, replica, pages, keyword, observation)


@inlined
def _observe_rest(
    world: World, work: Workspace, replica: int, pages: int, keyword: int, observation: np.ndarray
) -> None:
    """Every block but the queues."""
    rules, _, arrivals, contracts, layout, state = world
    accounts, step, keywords = state.ledgers[replica], state.steps[replica], len(work.page_of) - 1
    for client in range(len(accounts)):
        account = accounts[client]
        if layout.spend != ABSENT:
            observation[np.uint64(layout.spend + client)] = _scaled(rules, account.used)
        if layout.budget != ABSENT:
            observation[np.uint64(layout.budget + client)] = _scaled(rules, account.allowance)
        if layout.opening != ABSENT:
            observation[np.uint64(layout.opening + client)] = _scaled(rules, account.opening_queue)
    if layout.phase != ABSENT:
        observation[layout.phase] = step % rules.steps_per_cycle / rules.steps_per_cycle
    for index in range(len(contracts.short_term)):
        observation[layout.members + index] = accounts[contracts.short_term[index].client].members
    if layout.log_position != ABSENT:
        time_slot = step * rules.queries_per_step // rules.queries_per_arrival
        observation[layout.log_position] = time_slot % len(arrivals.log) / len(arrivals.log)
    if layout.queries != ABSENT:
        shares = observation[layout.queries : layout.queries + keywords]
        _clear(shares)
        for page in range(pages):
            asked = np.int64(work.pages[page].keyword)
            if asked < keywords:
                shares[asked] = work.pages[page].queries / rules.queries_per_step
    if layout.keyword != ABSENT:
        one_hot = observation[layout.keyword : layout.keyword + keywords]
        _clear(one_hot)
        if keyword == ABSENT:
            keyword = keyword_of(arrivals, rules, work, state.keys[replica], step)
        if keyword < keywords:
            one_hot[keyword] = 1


@inlined
def _scaled(rules: Rules, units: int) -> float:
    return clip(units * rules.observed_per_unit, -OBSERVATION_LIMIT, OBSERVATION_LIMIT)


@inlined
def _clear(block: np.ndarray) -> None:
    for index in range(len(block)):
        block[index] = 0
