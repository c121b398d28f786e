"""The exact dynamic program of one bidder under a hard budget, written slowly and plainly."""

import numpy as np


def best_value(market):
    """The most value to expect in a cycle, for a policy that may decide at every auction.

    The market has values, steady traffic, one client, one slot and a budget of whole money units.
    """
    assert market.num_clients == market.num_slots == market.queries_per_arrival == 1
    assert market.drift is None
    pairs, budget = market.pairs, market.budgets[0] / market.money_unit
    assert abs(budget - round(budget)) < 1e-9
    charges = np.rint(pairs.bids / market.money_unit).astype(int)
    left_after = np.arange(round(budget) + 1) - charges[:, None]
    rates = market.period_rates.repeat(market.cycle_length // len(market.period_rates), axis=0)

    to_go = np.zeros(round(budget) + 1)  # the value still to come, by the money that is left
    for rate in rates[::-1]:
        gains = pairs.values[:, None] + to_go[left_after.clip(min=0)] - to_go
        gains = np.where(left_after >= 0, gains.clip(min=0), 0)
        to_go = to_go + (rate[pairs.keywords] * pairs.ctr[:, 0]) @ gains
    return float(to_go[-1])
