"""Kernels that answer questions about the current episodes, without stepping them."""

import numpy as np

from ads_gym.sim import ledger
from ads_gym.sim.arrivals import fill_keywords, keyword_of
from ads_gym.sim.compiling import bound, kernel
from ads_gym.sim.drifting import level_index, traffic_state
from ads_gym.sim.observing import observe
from ads_gym.sim.records import Workspace, World
from ads_gym.sim.serving import may_show


@bound
@kernel
def mark_allowed(world: World, work: Workspace, allowed: np.ndarray) -> None:
    """Set `allowed[replica, slot, client]` where the coming query may show that client."""
    rules, bidders, arrivals, _, _, state = world
    for replica in range(len(allowed)):
        keyword = keyword_of(arrivals, rules, work, state.keys[replica], state.steps[replica])
        for pair in range(np.int64(bidders.first_pair[keyword]), bidders.first_pair[keyword + 1]):
            client = bidders.pairs[pair].client
            room = ledger.room(rules, state.ledgers[replica, client])
            for slot in range(allowed.shape[1]):
                allowed[replica, slot, client] = may_show(bidders, pair, slot, room)


@bound
@kernel
def list_keywords(
    world: World, work: Workspace, replica: int, first: int, keywords: np.ndarray
) -> None:
    """Fill `keywords` with those of the replica's queries from `first` on."""
    key, done, stop = world.state.keys[replica], 0, first + len(keywords)
    while done < len(keywords):
        count = fill_keywords(world.arrivals, world.rules, work, key, first + done, stop)
        for index in range(count):
            keywords[done + index] = work.batch[index]
        done += count


@bound
@kernel
def list_traffic(
    drift: np.ndarray, keys: np.ndarray, states: np.ndarray, levels: np.ndarray
) -> None:
    """Fill `states` and `levels`, both (cycles, replicas), with those of moving traffic."""
    for cycle in range(len(states)):
        for replica in range(len(keys)):
            states[cycle, replica] = traffic_state(drift, keys[replica], cycle)
            levels[cycle, replica] = level_index(drift, keys[replica], cycle)


@bound
@kernel
def observe_states(
    world: World,
    work: Workspace,
    queues: np.ndarray,
    spend: np.ndarray,
    keywords: np.ndarray,
    observations: np.ndarray,
) -> None:
    """Put replica 0 in the state of each row in turn, and write its observation there."""
    accounts = world.state.ledgers[0]
    for row in range(len(observations)):
        for client in range(len(accounts)):
            accounts[client].queue = accounts[client].opening_queue = queues[row, client]
            accounts[client].used = spend[row, client]
        observe(world, work, 0, 0, keywords[row], observations[row])
