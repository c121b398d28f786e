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
    """
    surplus = 0 * market.bids if values is None else values - market.bids
    optimum = offline_optimum(market).value if optimum is None else optimum
    unit, clients = market.money_unit, range(market.num_clients)
    ctr, bids = market.ctr, np.rint(market.bids / unit).astype(int)
    budgets = (market.budgets / unit).round(9)
    draws = [
        (np.array(draw), np.prod([1 - abs(each - mean) for each, mean in zip(draw, budgets)]))  # noqa: B905
        for draw in product(*({int(np.floor(b)), int(np.ceil(b))} for b in budgets))
    ]
    longest = 0 * bids[0] if hard else clicks_of_room * np.maximum(bids.max(axis=0), 1)
    shape = longest + np.ceil(budgets).astype(int) + 2
    money = np.indices(shape)
    burst, length = market.queries_per_arrival, market.cycle_length
    rates = market.period_rates.repeat(length // len(market.period_rates), axis=0)
    pages = [_pages(own) for own in ctr]

    def query(table, keyword, page):
        for client, slot in page:
            moved = np.minimum(np.arange(shape[client]) + bids[keyword, client], shape[client] - 1)
            table = table + ctr[keyword, client, slot] * (table.take(moved, client + 1) - table)
            table[0] -= ctr[keyword, client, slot] * surplus[keyword, client]
        return table

    def time_slot(table, time, choices):
        total = (1 - rates[time].sum()) * table
        for keyword, allowed in enumerate(choices):
            after = table
            for _ in range(burst):
                after = reduce(_cheaper, (query(after, keyword, page) for page in allowed))
            total = total + rates[time, keyword] * after
        return total

    def cycle(table):
        plans = [pages] if steps is None else [[[p] for p in plan] for plan in product(*pages)]
        for span in reversed(np.split(np.arange(length), steps or 1)):
            tried = (
                reduce(lambda t, time: time_slot(t, time, plan), span[::-1], table)
                for plan in plans
            )
            table = reduce(_cheaper, tried)
        return table

    def closing(to_go, draw):
        balances = [money[i] - draw[i] for i in clients]
        queues = tuple(balances[i].clip(0, longest[i]) for i in clients)
        overdraft = unit * sum(queues)
        cost = unit * sum(np.maximum(-each, 0) for each in balances) + penalty * overdraft
        cost = cost + FORBIDDEN * np.any([balances[i] > longest[i] for i in clients], axis=0)
        return np.array([cost, overdraft]) + to_go[(slice(None), *queues)]

    to_go = np.zeros((2, *(longest + 1)))
    for _ in range(3000):
        if steps == 1:
            opening = cycle(sum(chance * closing(to_go, draw) for draw, chance in draws))
        else:
            opening = sum(chance * cycle(closing(to_go, draw)) for draw, chance in draws)
        change = opening[(slice(None), *map(slice, longest + 1))] - to_go
        least, most = (f(change.reshape(2, -1), axis=1) for f in (np.min, np.max))
        if (most - least < 1e-7 * bids.max(initial=1) * unit * np.array([1, 100])).all():
            break
        to_go += 0.9 * (change - least.reshape(2, *[1] * len(clients)))
    regret = optimum - market.budgets.sum() + most[0]
    return Best(regret, max(regret - penalty * least[1], 0), most[1])


def _pages(ctr):
    """Every way to seat some of the clients, as (client, slot) pairs."""
    clients, slots = ctr.shape
    seatings = set(permutations([*range(slots), *[-1] * clients], clients))
    pages = [[(i, slot) for i, slot in enumerate(each) if slot >= 0] for each in sorted(seatings)]
    return [page for page in pages if all(ctr[seat] > 0 for seat in page)]


def _cheaper(first, second):
    return np.where(second[0] < first[0] - 1e-13, second, first)
