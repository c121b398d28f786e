"""The kernels that step and restart replicas."""

import math

import numpy as np

from ads_gym.sim import draws, matching, records
from ads_gym.sim.arrivals import fill_keywords
from ads_gym.sim.compiling import inlined, kernel
from ads_gym.sim.drifting import level_index, traffic_state
from ads_gym.sim.ledger import open_cycle, post, room, waive_requirements
from ads_gym.sim.observing import ABSENT, Layout, observe
from ads_gym.sim.records import ALLOWANCE, MEMBERS, QUEUE, Outcome, Rules, Scales, Workspace, World
from ads_gym.sim.serving import may_show, serve_by_assignment, serve_by_offers, step_luck
from ads_gym.sim.threads import fetch_add

STEP, STEP_OR_RESTART, RESTART, WATCH = range(4)
"""Orders. A restart takes its queues from the ledger; WATCH changes nothing."""
ALONE, LEADER, HELPER = range(3)
CLAIMED, FROM_THE_END, FINISHED, CALL = range(4)
"""Entries of `progress`. CALL is the count in `calls` once this call's leader has begun."""
_SHARES = 64
_LINGER_SPINS = 25_000  # about 0.2 ms


@inlined
def _named(fields: tuple) -> World:
    return World(
        records.Bidders(*fields[0]),
        records.Arrivals(*fields[1]),
        records.Contracts(*fields[2]),
        Rules(*fields[3]),
        Scales(*fields[4]),
        Layout(*fields[5]),
        records.State(*fields[6]),
    )


@kernel
def run(
    world_fields: tuple,
    work_fields: tuple,
    outcome_fields: tuple,
    actions: np.ndarray,
    orders: np.ndarray,
    progress: np.ndarray,
    calls: np.ndarray,
    role: int,
) -> bool:
    """Carry out each replica's order, unless an action is not finite.

    Threads that share `progress` share the work, and the LEADER returns when all of it is done.
    They do not check the actions, which must be known to be finite before any of them starts.
    """
    world, work, outcome = _named(world_fields), Workspace(*work_fields), Outcome(*outcome_fields)
    replicas = len(orders)
    if role == ALONE:
        finite = True
        for replica in range(replicas):
            for index in range(actions.shape[1]):
                finite &= math.isfinite(actions[replica, index])
        if not finite:
            return False
        progress[CLAIMED] = progress[FROM_THE_END] = 0
    if role == LEADER:
        fetch_add(calls, 0, 1)
    size = replicas if role == ALONE else max(replicas // _SHARES, 1)
    shares, own = -(-replicas // size), 0
    while fetch_add(progress, CLAIMED, 1) < shares:
        # From opposite ends, so that a replica's state mostly stays in one core's cache.
        share = shares - 1 - fetch_add(progress, FROM_THE_END, 1) if role == HELPER else own
        first, stop = share * size, min((share + 1) * size, replicas)
        for replica in range(first, stop):
            _obey(world, work, outcome, replica, orders[replica], actions[replica])
        fetch_add(progress, FINISHED, stop - first)
        own += 1
    finished = 0 if role == LEADER else replicas
    while finished < replicas:
        finished = fetch_add(progress, FINISHED, 0)
    if role == HELPER:
        _linger(calls, progress[CALL])
    return True


@kernel
def mark_allowed(world_fields: tuple, work_fields: tuple, allowed: np.ndarray) -> None:
    """Set `allowed[replica, slot, client]` where the coming query may show that client."""
    bidders, arrivals, _, rules, _, _, state = _named(world_fields)
    work = Workspace(*work_fields)
    for replica in range(len(allowed)):
        query = state.steps[replica]
        fill_keywords(arrivals, rules, work, state.keys[replica], query, query + 1)
        keyword = work.batch[0]
        for pair in range(np.int64(bidders.first_pair[keyword]), bidders.first_pair[keyword + 1]):
            client = bidders.client[pair]
            left = room(rules, state.ledgers[replica], client)
            for slot in range(allowed.shape[1]):
                allowed[replica, slot, client] = may_show(bidders, pair, slot, left)


@kernel
def list_keywords(
    fields: tuple, work_fields: tuple, key: np.uint64, first: int, keywords: np.ndarray
) -> None:
    """Fill `keywords` with those of the queries from `first` on."""
    world, work, done, stop = _named(fields), Workspace(*work_fields), 0, first + len(keywords)
    while done < len(keywords):
        count = fill_keywords(world.arrivals, world.rules, work, key, first + done, stop)
        for index in range(count):
            keywords[done + index] = work.batch[index]
        done += count


@kernel
def list_traffic_states(drift: np.ndarray, keys: np.ndarray, found: np.ndarray) -> None:
    """Fill `found[:, cycle, replica]` with the traffic's state and the index of its level."""
    for cycle in range(found.shape[1]):
        for replica in range(len(keys)):
            found[0, cycle, replica] = traffic_state(drift, keys[replica], cycle)
            found[1, cycle, replica] = level_index(drift, keys[replica], cycle)


@kernel
def observe_states(fields: tuple, work_fields: tuple, states: tuple, seen: np.ndarray) -> None:
    """Put replica 0 in each of these states in turn, and write what it would show."""
    _, arrivals, contracts, rules, scales, layout, state = _named(fields)
    work, ledger, (queues, spend, keywords) = Workspace(*work_fields), state.ledgers[0], states
    for row in range(len(seen)):
        for client in range(ledger.shape[1]):
            ledger[QUEUE, client] = ledger[records.OPENING, client] = queues[row, client]
            ledger[records.USED, client] = spend[row, client]
        moment = state.keys[0], state.steps[0], np.int64(0), keywords[row]
        observe(arrivals, contracts, rules, scales, layout, work, ledger, moment, seen[row])


@inlined
def _linger(calls: np.ndarray, call: int) -> None:
    """Stay awake, without the GIL, for the next call: waking would cost as much as a short step."""
    for _ in range(_LINGER_SPINS):
        if fetch_add(calls, 0, 0) > call:
            break


@inlined
def _obey(
    world: World, work: Workspace, outcome: Outcome, replica: int, order: int, action: np.ndarray
) -> None:
    _, arrivals, contracts, rules, scales, layout, state = world
    ledger, pages = state.ledgers[replica], 0
    if order == STEP_OR_RESTART and state.steps[replica] >= rules.episode_steps:
        order = RESTART
        for client in range(ledger.shape[1]):
            ledger[QUEUE, client] = 0
    for total in range(len(outcome.totals)):
        outcome.totals[total, replica] = 0
    if order == RESTART:
        _restart(world, outcome, replica)
    elif order != WATCH:
        pages = _step(world, work, outcome, replica, action)
    moment = state.keys[replica], state.steps[replica], pages, np.int64(ABSENT)
    seen = outcome.observations[replica]
    observe(arrivals, contracts, rules, scales, layout, work, ledger, moment, seen)


@inlined
def _restart(world: World, outcome: Outcome, replica: int) -> None:
    state, units = world.state, world.scales.units_per_money
    ledger = state.ledgers[replica]
    state.keys[replica] = draws.bits(state.keys[replica], draws.NEXT_EPISODE)
    state.steps[replica] = 0
    overdraft = 0
    for client in range(ledger.shape[1]):
        overdraft += max(ledger[QUEUE, client], 0)
        outcome.amounts[records.QUEUES, replica, client] = ledger[QUEUE, client] / units
        outcome.amounts[records.CHARGED, replica, client] = 0
        outcome.amounts[records.BILLED, replica, client] = 0
        outcome.tallies[records.IMPRESSIONS, replica, client] = 0
        outcome.tallies[records.CLICKS, replica, client] = 0
    outcome.totals[records.COST, replica] = overdraft / units
    open_cycle(world.contracts, world.rules, ledger, state.keys[replica], 0)
    for client in range(ledger.shape[1]):
        outcome.amounts[records.CONTRACT, replica, client] = ledger[ALLOWANCE, client] / units


@inlined
def _step(world: World, work: Workspace, outcome: Outcome, replica: int, action: np.ndarray) -> int:
    bidders, arrivals, contracts, rules, scales, _, state = world
    ledger, key, step = state.ledgers[replica], state.keys[replica], state.steps[replica]
    clients = ledger.shape[1]
    cycle, phase = (step, 0) if rules.steps_per_cycle == 1 else divmod(step, rules.steps_per_cycle)

    if rules.impressions and phase == 0 and len(contracts.short_term):
        unhappiness = waive_requirements(contracts, rules, ledger, key, cycle, action[clients:])
        outcome.totals[records.UNHAPPINESS, replica] = unhappiness
    for client in range(clients):
        for flow in range(matching.ROOM):
            work.flows[flow, client] = 0
        work.flows[matching.ROOM, client] = room(rules, ledger, client)
    if rules.assigns:
        rejected = serve_by_assignment(bidders, arrivals, rules, work, key, step, action)
        outcome.totals[records.REJECTED, replica] = rejected
        pages = 1
    else:
        _make_offers(rules, scales, work, ledger, action)
        pages = serve_by_offers(bidders, arrivals, rules, work, key, step)
    if len(bidders.luck_weights):
        outcome.totals[records.LUCK, replica] = step_luck(bidders, rules, work, pages)

    _settle(world, work, outcome, replica, phase + 1)
    if phase + 1 == rules.steps_per_cycle:
        open_cycle(contracts, rules, ledger, key, cycle + 1)
    state.steps[replica] = step + 1
    return pages


@inlined
def _make_offers(
    rules: Rules, scales: Scales, work: Workspace, ledger: np.ndarray, action: np.ndarray
) -> None:
    for client in range(ledger.shape[1]):
        present = ledger[MEMBERS, client] > 0
        clipped = min(max(action[client], -1.0), 1.0) * present
        if rules.impressions:
            work.offers[0, client] = present
            work.offers[1, client] = math.sinh(scales.bonus_sharpness * clipped)
        else:
            work.offers[0, client] = clipped * matching.WEIGHT_SCALE


@inlined
def _settle(world: World, work: Workspace, outcome: Outcome, replica: int, elapsed: int) -> None:
    rules, units = world.rules, world.scales.units_per_money
    ledger, amounts = world.state.ledgers[replica], outcome.amounts
    earned, overdraft = 0.0, 0.0
    for client in range(ledger.shape[1]):
        shown, clicks = work.flows[matching.SHOWN, client], work.flows[matching.CLICKED, client]
        charged = work.flows[matching.CHARGES, client]
        before = max(ledger[QUEUE, client], 0)
        amount = shown if rules.impressions else charged
        queue = post(world.contracts, rules, ledger, client, amount, elapsed)
        billed = charged - (max(queue, 0) - before)
        earned += clicks if rules.impressions else billed if rules.reward_billed else charged
        overdraft += max(queue, 0)
        amounts[records.QUEUES, replica, client] = queue / units
        amounts[records.CONTRACT, replica, client] = ledger[ALLOWANCE, client] / units
        amounts[records.CHARGED, replica, client] = charged / units
        amounts[records.BILLED, replica, client] = billed / units
        outcome.tallies[records.IMPRESSIONS, replica, client] = shown
        outcome.tallies[records.CLICKS, replica, client] = clicks
    cost = overdraft / units if elapsed == rules.steps_per_cycle else 0.0
    losses = world.scales.penalty * cost + outcome.totals[records.UNHAPPINESS, replica]
    outcome.totals[records.COST, replica] = cost
    outcome.totals[records.REWARD, replica] = earned / units - losses
