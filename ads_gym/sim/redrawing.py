"""Drawing new random numbers for the rest of an episode, without changing its current state."""

import numpy as np

from ads_gym.sim import draws, ledger
from ads_gym.sim.arrivals import keyword_of
from ads_gym.sim.compiling import bound, inlined, kernel
from ads_gym.sim.drifting import level_index, traffic_state
from ads_gym.sim.observing import ABSENT
from ads_gym.sim.records import Workspace, World


@bound
@kernel
def redraw_future(world: World, work: Workspace, first_seed: int) -> None:
    """Give replica i a new key, which follows from `first_seed` + i.

    A key also fixes parts of the present. So keys are drawn until one agrees with the old on
    those (rejection sampling), which gives the future its law conditional on the present.
    """
    rules, _, _, contracts, layout, state = world
    for replica in range(len(state.keys)):
        step = state.steps[replica]
        present = _present(world, work, state.keys[replica], step)
        stream = draws.bits(np.uint64(first_seed) + np.uint64(replica), draws.NEXT_EPISODE)
        key, tries = draws.bits(stream, 0), 1
        while _present(world, work, key, step) != present:
            key, tries = draws.bits(stream, tries), tries + 1
        state.keys[replica] = key
        # The next cycle's contracts are drawn ahead, and are still unknown unless observed.
        cycle, phase = divmod(step, rules.steps_per_cycle)
        if cycle > 0 and phase == 0 and layout.budget == ABSENT:
            ledger.draw_contracts(contracts, state.ledgers[replica], key, cycle)


@inlined
def _present(world: World, work: Workspace, key: np.uint64, step: int) -> tuple[int, int, int]:
    """The traffic's last state, the level of a cycle in progress, and an observed keyword."""
    rules, arrivals = world.rules, world.arrivals
    state, level, keyword = ABSENT, ABSENT, ABSENT
    if step > 0 and len(arrivals.drift):
        cycle = (step - 1) // rules.steps_per_cycle
        state = traffic_state(arrivals.drift, key, cycle)
        if step % rules.steps_per_cycle:
            level = level_index(arrivals.drift, key, cycle)
    if rules.assigns:
        keyword = keyword_of(arrivals, rules, work, key, step)
    return state, level, keyword
