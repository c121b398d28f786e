"""One step of one replica, from the action to the observation. Start reading at `step`."""

import math

import numpy as np

from ads_gym.sim import draws, ledger, records
from ads_gym.sim.compiling import inlined, subroutine
from ads_gym.sim.matching import set_offer
from ads_gym.sim.observing import ABSENT, observe
from ads_gym.sim.offers import price_of_action
from ads_gym.sim.primitives import clip
from ads_gym.sim.records import Outcome, Rules, Workspace, World
from ads_gym.sim.serving import serve_by_assignment, serve_by_offers, step_luck

STEP, STEP_OR_RESET, RESET, OBSERVE = range(4)
"""Commands. RESET starts from the queues that are in the ledger, and STEP_OR_RESET from empty ones
if the episode is over. OBSERVE changes nothing."""


@inlined
def step_or_reset(
    world: World, work: Workspace, outcome: Outcome, replica: int, command: int, action: np.ndarray
) -> None:
    """Carry out one replica's command, and write its part of `outcome`."""
    state, pages = world.state, 0
    if command == STEP_OR_RESET and state.steps[replica] >= world.rules.episode_steps:
        command = RESET
        for client in range(state.ledgers.shape[1]):
            state.ledgers[replica, client].queue = 0
    for total in range(records.NUM_TOTALS):
        outcome.totals[total, replica] = 0
    if command == RESET:
        reset(world, outcome, replica)
    elif command != OBSERVE:
        pages = step(world, work, outcome, replica, action)
    if world.rules.units_per_money != 1:
        _to_money(world.rules, outcome.amounts, replica)
    observe(world, work, replica, pages, ABSENT, outcome.observations[replica])


@inlined
def step(world: World, work: Workspace, outcome: Outcome, replica: int, action: np.ndarray) -> int:
    """Serve the queries up to the next decision; return how many pages `work` holds for them."""
    rules, bidders, arrivals, contracts, _, state = world
    accounts, key, now = state.ledgers[replica], state.keys[replica], state.steps[replica]
    cycle, phase = (now, 0) if rules.steps_per_cycle == 1 else divmod(now, rules.steps_per_cycle)

    # 1. At a cycle's start, the action may waive part of the short-term requirements.
    unhappiness = 0.0
    if rules.owes_service and phase == 0 and len(contracts.short_term):
        shares = action[len(accounts) :]
        unhappiness = ledger.waive_requirements(contracts, rules, accounts, key, cycle, shares)

    # 2. Queries arrive, ads are matched to their slots, and some are clicked.
    _open_step(rules, work, accounts)
    if rules.assigns:
        rejected = serve_by_assignment(bidders, arrivals, rules, work, key, now, action)
        outcome.totals[records.REJECTED, replica] = rejected
        pages = 1
    else:
        _read_offers(rules, work, accounts, action)
        pages = serve_by_offers(bidders, arrivals, rules, work, key, now)
    if len(bidders.luck_weights):
        outcome.totals[records.LUCK, replica] = step_luck(bidders, work, pages)

    # 3. What was delivered moves the queues, which are penalised at a cycle's end.
    ends_cycle = phase + 1 == rules.steps_per_cycle
    earned, backlog = _settle(world, work, outcome, replica, phase + 1)
    cost = backlog if ends_cycle else 0.0
    outcome.totals[records.COST, replica] = cost
    outcome.totals[records.UNHAPPINESS, replica] = unhappiness
    outcome.totals[records.REWARD, replica] = earned - (rules.penalty * cost + unhappiness)

    # 4. The next cycle's contracts are drawn now, since the observation may show them.
    if ends_cycle:
        ledger.open_cycle(contracts, rules, accounts, key, cycle + 1)
    state.steps[replica] = now + 1
    return pages


@inlined
def _open_step(rules: Rules, work: Workspace, accounts: np.ndarray) -> None:
    for client in range(len(accounts)):
        delivery = work.deliveries[client]
        delivery.impressions = delivery.clicks = delivery.charges = 0
        delivery.value = delivery.luck = 0.0
        work.offers[client].room = ledger.room(rules, accounts[client])


@inlined
def _read_offers(rules: Rules, work: Workspace, accounts: np.ndarray, action: np.ndarray) -> None:
    """Turn the action into weights or bonuses, as `offers.to_offers` does for agents."""
    for client in range(len(accounts)):
        offer = action[client] if rules.bid_actions else clip(action[client], -1.0, 1.0)
        if rules.bills_value:
            offer = -price_of_action(offer, rules.price_scale, rules.bid_actions)
        elif rules.offers_are_bonuses:
            offer = math.sinh(rules.bonus_sharpness * offer)
        set_offer(work.offers[client], rules.offers_are_bonuses, offer)
        if accounts[client].members == 0:
            work.offers[client].value_weight = work.offers[client].usage_weight = 0.0


@inlined
def _settle(
    world: World, work: Workspace, outcome: Outcome, replica: int, elapsed: int
) -> tuple[float, float]:
    """Post the deliveries, `elapsed` steps into the cycle, and report them for each client.

    Returns what the step earned, and the sum of the queues that are above 0.
    """
    rules, accounts, amounts = world.rules, world.state.ledgers[replica], outcome.amounts
    units, ends_cycle = rules.units_per_money, elapsed == rules.steps_per_cycle
    revenue, value, backlog = 0.0, 0.0, 0.0
    for client in range(len(accounts)):
        account, delivery = accounts[client], work.deliveries[client]
        charged, overdraft_before = delivery.charges, max(account.queue, 0)
        service = delivery.impressions if rules.counts_impressions else charged
        queue = ledger.post(world.contracts.terms[client], rules, account, service, elapsed)
        billed = charged - (max(queue, 0) - overdraft_before)
        revenue += billed if rules.rewards_billed else charged
        if rules.bills_value:
            moves_queue = ends_cycle or rules.fast_queue_update
            billed_value = ledger.bill_value(account, delivery.value, ends_cycle, moves_queue)
            value += billed_value
            amounts[records.BILLED, replica, client] = billed_value
            amounts[records.VALUE, replica, client] = delivery.value
        else:
            value += delivery.value
            amounts[records.BILLED, replica, client] = billed
        backlog += max(queue, 0)
        amounts[records.QUEUES, replica, client] = queue
        amounts[records.CONTRACT, replica, client] = account.allowance
        amounts[records.CHARGED, replica, client] = charged
        outcome.tallies[records.IMPRESSIONS, replica, client] = delivery.impressions
        outcome.tallies[records.CLICKS, replica, client] = delivery.clicks
    return revenue / units if rules.value_is_charge else value, backlog / units


@subroutine
def reset(world: World, outcome: Outcome, replica: int) -> None:
    """Start the replica's next episode, from the queues that are in its ledger."""
    state, units = world.state, world.rules.units_per_money
    accounts, backlog = state.ledgers[replica], 0
    state.keys[replica] = draws.bits(state.keys[replica], draws.NEXT_EPISODE)
    state.steps[replica] = 0
    ledger.open_cycle(world.contracts, world.rules, accounts, state.keys[replica], 0)
    for client in range(len(accounts)):
        account = accounts[client]
        backlog += max(account.opening_queue, 0)
        outcome.amounts[records.QUEUES, replica, client] = account.opening_queue
        outcome.amounts[records.CONTRACT, replica, client] = account.allowance
        for plane in range(records.CHARGED, len(outcome.amounts)):
            outcome.amounts[plane, replica, client] = 0
        # Overdraft that an episode is given stands for clicks of typical value.
        account.unbilled_value = world.rules.price_scale * account.opening_queue / units
        account.pooled_value = account.unbilled_value
        outcome.tallies[records.IMPRESSIONS, replica, client] = 0
        outcome.tallies[records.CLICKS, replica, client] = 0
    outcome.totals[records.COST, replica] = backlog / units


@inlined
def _to_money(rules: Rules, amounts: np.ndarray, replica: int) -> None:
    """`step` and `reset` report amounts in the ledger's units, but value as it is."""
    for amount in range(records.BILLED if rules.bills_value else records.VALUE):
        for client in range(amounts.shape[2]):
            amounts[amount, replica, client] /= rules.units_per_money
