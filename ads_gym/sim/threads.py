"""Running a step for every replica, on one thread or on several.

Threads claim runs of replicas from an atomic counter, in a kernel that has released the GIL. The
caller never waits for a helper to wake: it starts at once, and a helper that comes late finds less
to do, or nothing. Numba's own thread pools are not used, since they do not survive a fork.
"""

import math
import os
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from time import perf_counter
from typing import Any

import numpy as np

from ads_gym.sim.compiling import bound, inlined, kernel
from ads_gym.sim.primitives import fetch_add
from ads_gym.sim.records import Outcome, Workspace, World
from ads_gym.sim.stepping import step_or_reset

_ALONE, _LEADER, _HELPER = range(3)
"""A thread's role. The leader is the caller, which returns when all the work is done."""
_CLAIMED, _CLAIMED_BY_HELPERS, _FINISHED, _CALL = range(4)
"""Entries of a call's `progress`: two counts of runs, a count of replicas, and its own number."""
_RUNS = 64
_LINGER_SPINS = 25_000  # about 0.2 ms

_inboxes: list[SimpleQueue] = []
"""One for each helper thread. All simulators share them."""

if hasattr(os, "register_at_fork"):
    # A child inherits the inboxes but not their threads.
    os.register_at_fork(after_in_child=_inboxes.clear)


class Runner:
    """Calls the step kernel on a `world`, with a thread for each of the `workspaces`."""

    def __init__(self, world: World, workspaces: Sequence[Workspace]) -> None:
        self.world, self.workspaces = world, workspaces
        self._progress, self._calls_begun = np.zeros(4, np.int64), np.zeros(1, np.int64)
        self._sharing = Sharing()

    def run(self, outcome: Outcome, actions: np.ndarray, commands: np.ndarray) -> bool:
        """Carry out each replica's command. If an action is not finite, only return False."""
        world, work, begun = self.world, self.workspaces, self._calls_begun
        if len(work) == 1:
            return _run(world, work[0], outcome, actions, commands, self._progress, begun, _ALONE)
        if not self._sharing.begin():
            finite = self.run_alone(outcome, actions, commands)
        elif finite := bool(np.isfinite(actions).all()):
            # Fresh counters, so that a helper that is late for one step cannot join the next.
            progress = np.array([0, 0, 0, begun[0] + 1], np.int64)
            shared = outcome, actions, commands, progress, begun
            _ask_helpers(_run, [(world, own, *shared, _HELPER) for own in work[1:]])
            _run(world, work[0], *shared, _LEADER)
        self._sharing.end()
        return finite

    def run_alone(self, outcome: Outcome, actions: np.ndarray, commands: np.ndarray) -> bool:
        """As `run`, on the caller's thread."""
        counters = self._progress, self._calls_begun
        return _run(self.world, self.workspaces[0], outcome, actions, commands, *counters, _ALONE)


@bound
@kernel
def _run(
    world: World,
    work: Workspace,
    outcome: Outcome,
    actions: np.ndarray,
    commands: np.ndarray,
    progress: np.ndarray,
    calls_begun: np.ndarray,
    role: int,
) -> bool:
    """One thread's part of `Runner.run`. Only a thread that is alone checks the actions."""
    replicas = len(commands)
    if role == _ALONE:
        if not _all_finite(actions):
            return False
        progress[_CLAIMED] = 0
    if role == _LEADER:
        fetch_add(calls_begun, 0, 1)
    run_length = replicas if role == _ALONE else max(replicas // _RUNS, 1)
    runs, own_runs = -(-replicas // run_length), 0
    while fetch_add(progress, _CLAIMED, 1) < runs:
        # From opposite ends, so that a replica's state mostly stays in one core's cache.
        run = own_runs
        if role == _HELPER:
            run = runs - 1 - fetch_add(progress, _CLAIMED_BY_HELPERS, 1)
        first, stop = run * run_length, min((run + 1) * run_length, replicas)
        for replica in range(max(first, 0), stop):  # max tells the compiler that none is negative
            step_or_reset(world, work, outcome, replica, commands[replica], actions[replica])
        fetch_add(progress, _FINISHED, stop - first)
        own_runs += 1
    if role == _LEADER:
        while fetch_add(progress, _FINISHED, 0) < replicas:
            pass
    if role == _HELPER:
        # Stay awake for the next call: waking would cost as much as a short step.
        for _ in range(_LINGER_SPINS):
            if fetch_add(calls_begun, 0, 0) > progress[_CALL]:
                break
    return True


@inlined
def _all_finite(actions: np.ndarray) -> bool:
    finite = True
    for action in actions.flat:
        finite &= math.isfinite(action)
    return finite


class Sharing:
    """Whether to share the next step: time both ways, take the quicker for a while, and repeat.

    Sharing loses on a short step, and on a busy machine, where the caller spins while a helper
    waits for a core. Results do not depend on it, so the clock may decide.
    """

    _TRIAL_SECONDS = 0.02  # several of the scheduler's time slices
    _REST = 30  # the quicker way is then kept for this many times as long as a trial

    def __init__(self) -> None:
        self._paces: list[float] = []
        """This round's seconds for a step: first alone, then shared."""
        self._shares, self._stage_length = False, self._TRIAL_SECONDS
        self._step_began, self._spent, self._steps = 0.0, 0.0, 0

    def begin(self) -> bool:
        """Note that a step begins; return whether to share it."""
        self._step_began = perf_counter()
        return self._shares

    def end(self) -> None:
        """Note that the step has ended."""
        self._spent += perf_counter() - self._step_began
        self._steps += 1
        if self._spent < self._stage_length:
            return
        self._paces.append(self._spent / self._steps)
        self._spent, self._steps = 0.0, 0
        match self._paces:
            case [_]:
                self._shares = True
            case [alone, shared]:
                self._shares = shared < alone
                self._stage_length = self._REST * max(alone, shared, self._TRIAL_SECONDS)
            case _:
                self._paces, self._shares, self._stage_length = [], False, self._TRIAL_SECONDS


def _ask_helpers(function: Callable[..., Any], calls: Sequence[tuple]) -> None:
    """Start each call on its own helper thread, and return at once."""
    while len(_inboxes) < len(calls):
        inbox: SimpleQueue = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="ads-gym", daemon=True).start()
        _inboxes.append(inbox)
    for inbox, call in zip(_inboxes, calls, strict=False):
        inbox.put((function, call))


def _serve(inbox: SimpleQueue) -> None:
    while True:
        function, call = inbox.get()
        function(*call)
        del call  # or it would keep a closed env's arrays alive
