"""The committed floor: for policies that decide once a cycle, on markets of many keywords.

It is the per-cycle floor's relaxation, but a client's plans are bounded in sets, not one by one.
"""

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.floors.committed_client import CommittedClient
from ads_gym.theory.floors.rent_search import RentSearch, prove
from ads_gym.theory.floors.rents import Seats, fluid_work
from ads_gym.theory.floors.traffic import Traffic
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.work import Work

_FEWEST_ROUNDS, _MOST_ROUNDS = 20, 50
_OPENING_ROUNDS = 2  # in which the costs to go settle, before the rents move
_LEAST_CLIENT_WORK = 3e7


def committed_floor(
    scenario: Scenario, penalty: float, work: Work, model: Model = REVENUE
) -> float:
    """Return a floor under the regret of every policy that decides once a cycle.

    The traffic must be steady. The clients that would cost the most work are left out first.
    """
    fluid = fluid_work(scenario, 1, scenario.pairs.ctr.size)
    work.require((_FEWEST_ROUNDS + 1) * fluid + _LEAST_CLIENT_WORK, "the committed floor")
    traffic, optimum = Traffic(scenario), optimum_of(scenario, model)
    seats = Seats(traffic, model, traffic.levels(1), optimum.prices[None])
    left = work.limit - work.spent - (_FEWEST_ROUNDS + 1) * fluid
    candidates = seats.constrained_clients()[: int(left / _LEAST_CLIENT_WORK)]
    planned = {index: CommittedClient(seats, index, penalty) for index in candidates}
    needs = np.array([_FEWEST_ROUNDS * c.trial_work + c.proof_work for c in planned.values()])
    order = np.argsort(needs, kind="stable")
    kept = np.sort(order[np.cumsum(needs[order]) <= left])
    if not (clients := {candidates[k]: planned[candidates[k]] for k in kept}):
        return 0.0

    round_work = fluid + sum(client.trial_work for client in clients.values())
    proof_work = fluid + sum(client.proof_work for client in clients.values())
    rounds = min(int((work.limit - work.spent - proof_work) / round_work), _MOST_ROUNDS)
    work.expect(rounds * round_work + proof_work)
    search = RentSearch(seats, penalty)
    for done in range(rounds):
        shown = prove(seats, clients, search.rents, True)[1]
        work.spend(round_work)
        if done >= _OPENING_ROUNDS:
            search.move(shown, 1 - done / rounds)
    ceiling = prove(seats, clients, search.rents, False)[0]
    work.spend(proof_work)
    return max(optimum.value - ceiling, 0.0)
