"""Exact steady states on small markets: ask the agent what it does in each state, then solve."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ads_gym.errors import InputError, TooLargeError
from ads_gym.scoring.checks.transition_kernel import TransitionKernel
from ads_gym.scoring.policy import StationaryPolicy, require_fit
from ads_gym.sim.task import Task
from ads_gym.theory.coverage import EXACT_CHAIN, uncovered
from ads_gym.theory.exact.chains import stationary_law
from ads_gym.theory.offline.optimum import optimum_of
from ads_gym.theory.work import Work

MOST_CLIENTS = 3
MOST_STATES = 40_000
MOST_TRANSITIONS = 5_000_000
MOST_TRANSITIONS_OF_ONE_CLIENT = 50_000_000
_STATES_BEFORE_SUSPICION = 2000
_BRANCHES_AT_A_TIME = 1_000_000
_WORTH_A_STATE = 1e-11
# In observed units: far past any sensible threshold, yet steps of a hundredth survive in float32.
# A rule with a tiny step size reacts only farther out, so it gets a second chance there.
_FAR_QUEUES = (2**16, 2**32)


@dataclass(frozen=True)
class SteadyState:
    """A policy's exact long-run means per cycle.

    Attributes:
        stable: Whether the queues have a steady state. If not, the overdraft and the regret are
            infinite, and the revenue and the gap are NaN.
        revenue: The billed revenue, or the billed value in `AdValue-v0`.
        gap: The offline optimum minus `revenue`.
        overdraft: The total overdraft at the end of a cycle.
        regret: The gap plus the penalty on overdraft.
        states: The number of states in the Markov chain.
    """

    stable: bool
    revenue: float
    gap: float
    overdraft: float
    regret: float
    states: int


class _Solved(NamedTuple):
    gap: float
    queues: np.ndarray
    overflow: np.ndarray
    """What the cut-off drops from each queue, per cycle."""
    drift: np.ndarray
    states: int


def steady_state(policy: StationaryPolicy, task: Task, work: Work) -> SteadyState:
    """Return the steady state of `policy` from empty queues, as `evaluate_exactly` describes."""
    require_a_chain(policy.agent, task)
    cycle = TransitionKernel(policy, task, work)
    cuts = np.array([law.values.max() for law in cycle.grid.budgets]) + cycle.top_bids + 6
    first_cuts, solved = cuts, _solve(cycle, cuts)
    least_cuts = _least_cuts(cycle)
    # Gaps below 1e-12 of a money unit are beyond what is promised.
    price = cycle.shortfall.valuation.typical_price
    while (short := solved.overflow > 1e-11 * max(solved.gap / price, 1e-10 * task.unit)).any():
        longer = np.maximum(cuts * (2 if len(cuts) == 1 else 1.5), least_cuts)
        cuts = np.where(short, longer, cuts).astype(int)
        if math.prod(cuts.tolist()) > _STATES_BEFORE_SUSPICION and _escapes(
            cycle, first_cuts, short
        ):
            return SteadyState(False, math.nan, math.nan, math.inf, math.inf, solved.states)
        solved = _solve(cycle, cuts)
    overdraft, optimum = float(solved.queues.sum()), optimum_of(task.scenario, task.model).value
    regret = solved.gap + task.penalty * overdraft
    return SteadyState(True, optimum - solved.gap, solved.gap, overdraft, regret, solved.states)


def require_a_chain(agent: Any, task: Task) -> None:
    """Refuse an agent or a task that no exact chain covers."""
    require_fit(agent, task)
    memory = None if getattr(agent, "stationary", True) else "an agent with a memory"
    if what := uncovered(task, EXACT_CHAIN) or memory:
        raise InputError(f"exact evaluation does not cover {what}")
    pairs = task.scenario.pairs
    is_free = (pairs.bids == 0) & (task.model.click_values(task.scenario) > 0)
    if not task.contracts[pairs.clients[is_free]].all():
        # Their value would wait for good behind any overdraft, and the chain takes it as billed.
        raise InputError("exact evaluation does not cover free clicks of a client with no budget")
    if task.scenario.num_clients > MOST_CLIENTS:
        raise TooLargeError(
            f"an exact chain has at most {MOST_CLIENTS} clients, got {task.scenario.num_clients}"
        )


def _least_cuts(cycle: TransitionKernel) -> np.ndarray:
    """How far one cycle can take empty queues. Creeping up on that would only delay a refusal."""
    branches, _ = cycle.from_queues(np.zeros((1, len(cycle.top_bids)), np.int64))
    likely = cycle.charges(branches)[branches.chance > _WORTH_A_STATE]
    return likely.max(axis=0, initial=0) - [law.values.max() for law in cycle.grid.budgets]


def _escapes(cycle: TransitionKernel, cuts: np.ndarray, suspects: np.ndarray) -> bool:
    """Return whether the `suspects` queues keep growing when the agent sees them as huge.

    A queue may grow only while another is as long, and so lead to a state from which both drain.
    Every subset of the suspects is therefore made huge in turn. One client's queue must grow in all
    subsets that include it, or else the total must grow in all of them.
    """
    choices = [(False, True) if is_suspect else (False,) for is_suspect in suspects]
    subsets = np.array(list(itertools.product(*choices))[1:])
    client_grows, total_grows, tolerance = suspects.copy(), True, 1e-7 * cycle.grid.money
    for far_queue, is_far in itertools.product(_FAR_QUEUES, subsets):
        offsets = is_far * (far_queue * cycle.task.scale // cycle.grid.money).astype(int)
        drift = _solve(cycle, cuts, offsets).drift + tolerance
        client_grows &= (drift >= 0) | ~is_far
        total_grows &= bool(drift[suspects].sum() >= 0)
        if not (client_grows.any() or total_grows):
            return False
    return True


def _solve(cycle: TransitionKernel, cuts: np.ndarray, offsets: Any = 0) -> _Solved:
    shape = tuple((cuts + 1).tolist())
    count = math.prod(shape)
    if count > MOST_STATES:
        raise TooLargeError(f"the chain has {count:,} states or more, past {MOST_STATES:,}")
    queues = np.indices(shape).reshape(len(shape), -1).T
    most = MOST_TRANSITIONS if len(shape) > 1 else MOST_TRANSITIONS_OF_ONE_CLIENT
    parts, done, transitions, batch = [], 0, 0, 8
    while done < count:
        before = cycle.branch_work
        moves, *means, branches = _rows(cycle, queues[done : done + batch], cuts, offsets)
        # Longer queues get fewer ads, so the states to come are taken at half the cost of these.
        to_come = (cycle.branch_work - before) / batch * max(count - done - batch, 0)
        cycle.work.require(to_come / 2, "the chain")
        parts.append((moves, *means))
        done, transitions = done + batch, transitions + moves.nnz
        batch = min(max(batch * _BRANCHES_AT_A_TIME // branches, 1), batch * 16)
        if transitions > most:
            raise TooLargeError(f"the chain has more than {most:,} transitions")
    rows, *columns = zip(*parts, strict=True)
    law, money = stationary_law(sparse.vstack(rows, format="csr"), cycle.work), cycle.grid.money
    unused, overflow, loss = (law @ np.concatenate(column) for column in columns)
    return _Solved(
        gap=float(cycle.shortfall.prices @ (unused * money) + loss),
        queues=law @ queues * money,
        overflow=overflow * money,
        drift=(overflow - unused) * money,
        states=int(np.count_nonzero(law)),
    )


def _rows(
    cycle: TransitionKernel, queues: np.ndarray, cuts: np.ndarray, offsets: Any
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray, int]:
    """From each of `queues`: the transitions, and the mean unused budget, overflow and loss."""
    branches, losses = cycle.from_queues(queues + offsets)
    owed = queues[branches.state] + cycle.charges(branches)
    shape, count = tuple(cuts + 1), len(branches.state)
    moves = sparse.csr_array((len(queues), math.prod(shape)))
    mean = sparse.csr_array(
        (branches.chance, (branches.state, np.arange(count))), (len(queues), count)
    )
    unused, overflow = np.zeros((2, *queues.shape))
    for budget, chance in cycle.grid.budget_draws():
        following = np.ravel_multi_index(tuple((owed - budget).T), shape, mode="clip")
        moves += sparse.csr_array(
            (branches.chance * chance, (branches.state, following)), moves.shape
        )
        unused += chance * (mean @ np.maximum(budget - owed, 0))
        overflow += chance * (mean @ np.maximum(owed - budget - cuts, 0))
    return moves, unused, overflow, losses, count
