"""The integer ledger: contracts drawn at a cycle's start, and queues moved by each step.

A replica's ledger has a `records.ACCOUNT` for each client.
"""

from typing import Any

import numpy as np

from ads_gym.sim import draws
from ads_gym.sim.compiling import inlined, subroutine
from ads_gym.sim.records import Contracts, Rules

_NO_LIMIT = 2**63 - 1


@inlined
def open_cycle(
    contracts: Contracts, rules: Rules, accounts: np.ndarray, key: np.uint64, cycle: int
) -> None:
    """Draw the cycle's short-term members, and each client's budget or requirement."""
    if len(contracts.short_term):
        _draw_members(contracts, accounts, key, cycle)
    draw_contracts(contracts, accounts, key, cycle)
    for client in range(len(accounts)):
        account = accounts[client]
        account.opening_queue = account.queue
        account.used = 0
        if rules.owes_service and rules.fast_queue_update:
            account.queue += account.allowance


@inlined
def draw_contracts(contracts: Contracts, accounts: np.ndarray, key: np.uint64, cycle: int) -> None:
    """Draw each client's budget or requirement for the cycle."""
    stream, clients = draws.bits(key, draws.CONTRACTS), len(accounts)
    for client in range(clients):
        account = accounts[client]
        mean = contracts.terms[client].mean * account.members
        account.allowance = _round_at_random(mean, stream, cycle * clients + client)


@inlined
def room(rules: Rules, account: Any) -> int:
    """The most that the client may still be charged in this cycle; -1 while it is away."""
    if account.members == 0:
        return -1
    return account.allowance - account.used if rules.caps_spend else _NO_LIMIT


@inlined
def post(terms: Any, rules: Rules, account: Any, service: int, elapsed: int) -> int:
    """Enter a step's charges or impressions, `elapsed` steps into the cycle; return the queue."""
    account.used += service
    ends_cycle = elapsed == rules.steps_per_cycle
    if ends_cycle or rules.fast_queue_update:
        if rules.owes_service:
            account.queue = max(account.opening_queue + account.allowance - account.used, 0)
        else:
            released = account.allowance
            if not ends_cycle:  # allowance x elapsed // steps, in parts that cannot overflow
                each, spare = divmod(account.allowance, rules.steps_per_cycle)
                released = each * elapsed + spare * elapsed // rules.steps_per_cycle
            queue = account.opening_queue + account.used - released
            account.queue = max(queue, -terms.credit_limit)
    return account.queue


@inlined
def bill_value(account: Any, value: float, ends_cycle: bool, moves_queue: bool) -> float:
    """Enter a step's value, after its charges are posted; return the value that is now paid for.

    Value is billed in the same proportion as the charges that it was bought with. So value bought
    on overdraft counts only as that is paid off, and running up a debt earns nothing.
    """
    account.pooled_value += value
    before = account.unbilled_value
    if moves_queue:
        owed = account.opening_queue + account.used
        share = account.queue / owed if account.queue > 0 else 0.0
        account.unbilled_value = account.pooled_value * share
    if ends_cycle:
        account.pooled_value = account.unbilled_value
    return value - (account.unbilled_value - before)


@subroutine
def waive_requirements(
    contracts: Contracts,
    rules: Rules,
    accounts: np.ndarray,
    key: np.uint64,
    cycle: int,
    shares: np.ndarray,
) -> float:
    """Leave a share α of each short-term requirement unfulfilled; return the unhappiness."""
    stream, clients = draws.bits(key, draws.CONTRACTS), len(accounts)
    unhappiness = 0.0
    for index in range(len(contracts.short_term)):
        kind, share = contracts.short_term[index], min(max(shares[index], 0.0), 1.0)
        account = accounts[kind.client]
        mean = (1 - share) * contracts.terms[kind.client].mean * account.members
        account.allowance = _round_at_random(mean, stream, cycle * clients + kind.client)
        unhappiness += kind.unhappiness_weight * share**kind.unhappiness_power
    return rules.cycle_length * unhappiness


@inlined
def _round_at_random(mean: float, stream: np.uint64, counter: int) -> np.int64:
    """One of the two nearest whole numbers, with chances that keep the mean."""
    below = np.int64(mean)
    if below == mean:
        return below
    return below + (draws.uniform(stream, counter) < mean - below)


@subroutine
def _draw_members(contracts: Contracts, accounts: np.ndarray, key: np.uint64, cycle: int) -> None:
    stream, kinds = draws.bits(key, draws.COUNTS), len(contracts.short_term)
    for index in range(kinds):
        kind, counter = contracts.short_term[index], 2 * (cycle * kinds + index)
        if cycle and draws.uniform(stream, counter) < kind.persistence:
            continue
        point, members = draws.uniform(stream, counter + 1), 0
        while point >= contracts.member_chances[index, members]:
            members += 1
        accounts[kind.client].members = members
