"""The best policy of a tiny market, by value iteration over every client's money at once.

It shares no code with the theory, and counts in money units with no rounding.
"""

from functools import reduce
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from ads_gym import offline_optimum

FORBIDDEN = 1e6


class Best(NamedTuple):
    """Of a policy that exists, so no true floor is above it."""

    regret: float
    gap: float
    overdraft: float


def best_policy(
    market, penalty, steps=None, hard=False, clicks_of_room=9, values=None, optimum=None
):
    """`steps` decisions a cycle, each any page for each keyword; None decides at every query.

    Only a policy that decides once a cycle is kept from seeing the budget draw. Tables hold the
    cost to go and the overdraft to go, with an axis for each client's queue plus charges.

    `values` is what each (keyword, client)'s click is worth, by default its bid, and `optimum` is
    the offline optimum at those values. The cost is unused budget, less any value beyond the bids.

    A market with no budgets is taken in the impressions model, whose cost is minus the clicks.
    Where traffic moves, a policy is told each cycle's state, and its level unless it decides once.
    """
    owed = market.budgets is None
    surplus = 0 * market.bids + owed if values is None else values - market.bids
    optimum = offline_optimum(market).value if optimum is None else optimum
    unit, clients = 1 if owed else market.money_unit, range(market.num_clients)
    ctr, bids = market.ctr, np.rint(market.bids / unit).astype(int)
    budgets = market.requirements if owed else (market.budgets / unit).round(9)
    bids = np.ones_like(bids) if owed else bids
    draws = [
        (np.array(draw), np.prod([1 - abs(each - mean) for each, mean in zip(draw, budgets)]))  # noqa: B905
        for draw in product(*({int(np.floor(b)), int(np.ceil(b))} for b in budgets))
    ]
    longest = 0 * bids[0] if hard else clicks_of_room * np.maximum(bids.max(axis=0), 1)
    shape = longest + np.ceil(budgets).astype(int) + 2
    money = np.indices(shape)
    burst, length = market.queries_per_arrival, market.cycle_length
    factors, moves, levels = _traffic(market)
    forecast = market.period_rates.repeat(length // len(market.period_rates), axis=0)
    pages = [_pages(own) for own in ctr]

    def query(table, keyword, page):
        for client, slot in page:
            moved = np.minimum(np.arange(shape[client]) + bids[keyword, client], shape[client] - 1)
            chance = 1 if owed else ctr[keyword, client, slot]
            table = table + chance * (table.take(moved, client + 1) - table)
            table[0] -= ctr[keyword, client, slot] * surplus[keyword, client]
        return table

    def time_slot(table, rates, choices):
        total = (1 - rates.sum()) * table
        for keyword, allowed in enumerate(choices):
            after = table
            for _ in range(burst):
                after = reduce(_cheaper, (query(after, keyword, page) for page in allowed))
            total = total + rates[keyword] * after
        return total

    def cycle(table, rates, hidden_levels=(1,)):
        plans = [pages] if steps is None else [[[p] for p in plan] for plan in product(*pages)]

        def through(table, span, plan, level):
            return reduce(lambda t, own: time_slot(t, own * level, plan), span[::-1], table)

        for span in reversed(np.split(rates, steps or 1)):
            tried = (
                np.mean([through(table, span, plan, level) for level in hidden_levels], axis=0)
                for plan in plans
            )
            table = reduce(_cheaper, tried)
        return table

    def closing(to_go, draw):
        balances = [money[i] - draw[i] for i in clients]
        if owed:  # an axis then counts impressions, from the longest queue down
            balances = [longest[i] - balances[i] for i in clients]
        queues = [balances[i].clip(0, longest[i]) for i in clients]
        overdraft = unit * sum(queues)
        unused = 0 if owed else unit * sum(np.maximum(-each, 0) for each in balances)
        too_long = np.any([balances[i] > longest[i] for i in clients], axis=0)
        cost = unused + penalty * overdraft + (dropping if owed else FORBIDDEN) * too_long
        places = [longest[i] - queues[i] for i in clients] if owed else queues
        return np.array([cost, overdraft]) + to_go[(slice(None), *places)]

    def opening(to_go, rates):
        if steps == 1:
            return cycle(
                sum(chance * closing(to_go, draw) for draw, chance in draws), rates, levels
            )
        return sum(
            chance / len(levels) * cycle(closing(to_go, draw), rates * level)
            for draw, chance in draws
            for level in levels
        )

    # No policy can keep a credit queue from growing in a quiet cycle. Past the longest, it pays far
    # more than making the impressions up would cost.
    dropping = 30
    to_go, queues = np.zeros((len(factors), 2, *(longest + 1))), (..., *map(slice, longest + 1))
    for _ in range(3000):
        ahead = np.tensordot(moves, to_go, 1)
        change = np.array(
            [opening(own, forecast * f) for own, f in zip(ahead, factors, strict=True)]
        )
        change = change[queues] - to_go
        # Every state is as frequent as any other, whatever the policy does.
        flat = change.reshape(len(factors), 2, -1)
        least, most = flat.min(axis=2).mean(axis=0), flat.max(axis=2).mean(axis=0)
        if (most - least < 1e-7 * bids.max(initial=1) * unit * np.array([1, 100])).all():
            break
        to_go += 0.9 * (change - flat.min(axis=2).reshape(-1, 2, *[1] * len(clients)))
    regret = optimum - (0 if owed else market.budgets.sum()) + most[0]
    return Best(regret, max(regret - penalty * least[1], 0), most[1])


def _traffic(market):
    """In the long run: each state's factors, the chances of the next state, and the levels."""
    if (drift := market.drift) is None:
        return [1], np.ones((1, 1)), [1]
    lap = [f for f in drift.schedule for _ in range(drift.lasts)]
    lap = lap if drift.repeats else lap[-1:]
    count = len(drift.regimes)
    leaves = 1 / drift.mean_stay if count > 1 else 0
    regimes = np.where(np.eye(count), 1 - leaves, leaves / max(count - 1, 1))
    moves = np.kron(np.roll(np.eye(len(lap)), 1, axis=1), regimes)
    return [np.multiply(*each) for each in product(lap, drift.regimes)], moves, drift.levels


def _pages(ctr):
    """Every way to seat some of the clients, as (client, slot) pairs."""
    clients, slots = ctr.shape
    seatings = set(permutations([*range(slots), *[-1] * clients], clients))
    pages = [[(i, slot) for i, slot in enumerate(each) if slot >= 0] for each in sorted(seatings)]
    return [page for page in pages if all(ctr[seat] > 0 for seat in page)]


def _cheaper(first, second):
    return np.where(second[0] < first[0] - 1e-13, second, first)
