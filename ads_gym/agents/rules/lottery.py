"""The offline optimum as a policy: the paper's OPT."""

from typing import Any

import numpy as np

from ads_gym.agents.base import RandomisedAgent
from ads_gym.envs.interface import EnvLike
from ads_gym.errors import InputError, TooLargeError
from ads_gym.sim.offers import to_actions, to_offers
from ads_gym.sim.task import Task

_MOST_CLIENTS_BY_WEIGHTS = 200
_MOST_ROUNDS = 1000  # of column generation
# Each round tries prices at these shares of the way from the offline optimum's to the master
# program's. The offers that end up in the lottery are the ones next to the optimum's.
_TRIAL_DISTANCES = np.array([[1], [1e-2], [1e-4]])
_RELATIVE_TOLERANCE = 1e-7  # how far the lottery's value may fall short of the optimum


class Lottery(RandomisedAgent):
    """A randomised policy that follows the offline optimum's allocation: the paper's OPT.

    It earns the optimum on average but ignores the queues, which therefore behave as random walks.
    With `action_mode="assignment"`, it samples a matching for each query. Otherwise it samples, at
    each step, one of a few weight vectors whose matchings average to the optimum.

    Args:
        env: The environment to act in. Its market must have no short-term types. With more than 200
            clients, it needs `action_mode="assignment"`.
        seed: The seed for sampling actions. `evaluate` replaces it with one of its own.
    """

    knows_rates = True

    def __init__(self, env: EnvLike, seed: int = 0) -> None:
        from ads_gym.theory.offline.birkhoff import matching_lotteries
        from ads_gym.theory.offline.optimum import optimum_of

        super().__init__(env, seed)
        if self.scenario.short_term:
            raise InputError("the lottery is fixed in advance and cannot follow short_term clients")
        if self.task.assigns:
            shares = optimum_of(self.scenario, self.task.model).shares
            lotteries = matching_lotteries(self.scenario, shares)
        else:
            lotteries = [_weight_lottery(self.task)]
        # Lotteries are padded to one length, with actions of chance 0, to draw a batch at once.
        longest = max(len(chances) for _, chances in lotteries)
        padded_actions, padded_chances = [], []
        for actions, chances in lotteries:
            missing = longest - len(chances)
            padded_actions.append(np.pad(actions, ((0, missing), (0, 0)), mode="edge"))
            padded_chances.append(np.pad(chances, (0, missing)))
        self._actions, self._chances = np.stack(padded_actions), np.stack(padded_chances)
        self._cumulative_chances = self._chances.cumsum(axis=1)[:, :-1]

    def choices(self, observation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the possible actions for one `observation`, and their probabilities."""
        lottery = self._lottery_indexes(observation[None])[0]
        return self._actions[lottery], self._chances[lottery]

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Sample one action for each of the `observations`."""
        lotteries = self._lottery_indexes(observations)
        uniforms = self.rng.random((len(observations), 1))
        drawn = (uniforms >= self._cumulative_chances[lotteries]).sum(axis=1)
        return self._actions[lotteries, drawn]

    def _lottery_indexes(self, observations: np.ndarray) -> np.ndarray:
        """With assignments each keyword has a lottery of its own; with weights there is one."""
        if self.task.assigns:
            return self.task.keywords(observations)
        return np.zeros(len(observations), int)


def _weight_lottery(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """Actions, and chances of them, whose mean usage and value are the offline optimum's.

    This is column generation. Each action gives one vertex of the region of achievable mean usages.
    The master program mixes the actions found so far, and its dual prices suggest the next ones.
    """
    from ads_gym.theory.offline.optimum import optimum_of

    scenario, clients = task.scenario, task.scenario.num_clients
    if scenario.pairs.estimated_ctr is not None:
        raise InputError("with estimated_ctr the lottery needs action_mode='assignment'")
    if clients > _MOST_CLIENTS_BY_WEIGHTS:
        raise TooLargeError(f"with {clients} clients the lottery needs action_mode='assignment'")
    optimum, matcher = optimum_of(scenario, task.model), task.matcher()
    # Missing a contract is allowed at a cost above any dual price, so early rounds are feasible.
    # The solver's tolerances are absolute, so it is given values in units of the price scale.
    scale = task.price_scale
    violation_cost = 2 * optimum.prices.max() / scale + 1
    actions = np.zeros((0, clients), np.float32)
    usages, values = np.zeros((0, clients)), np.zeros(0)
    prices = optimum.prices
    for _ in range(_MOST_ROUNDS):
        trial_prices = optimum.prices + _TRIAL_DISTANCES * (prices - optimum.prices)
        new_actions = to_actions(task, task.model.offers(trial_prices))
        new_usages, new_values = matcher.expected(to_offers(task, new_actions))
        actions = np.vstack([actions, new_actions])
        usages = np.vstack([usages, new_usages])
        values = np.append(values, new_values.sum(axis=1) / scale)
        mix = _solve_master_program(task, usages, values, violation_cost)
        if not mix.success:
            break
        if -mix.fun * scale >= optimum.value * (1 - _RELATIVE_TOLERANCE):
            chances = mix.x[: len(values)]
            used = chances > 0
            return actions[used], chances[used] / chances[used].sum()
        prices = -mix.ineqlin.marginals * scale
    raise InputError("no lottery over weights was found; use action_mode='assignment'")


def _solve_master_program(
    task: Task, usages: np.ndarray, values: np.ndarray, violation_cost: float
) -> Any:
    """SciPy's result for the best mix of the actions that have these `usages` and `values`.

    The variables are the actions' chances, and then the amount by which each contract is missed.
    """
    from scipy.optimize import linprog

    clients = task.scenario.num_clients
    return linprog(
        c=np.append(-values, np.full(clients, violation_cost)),
        A_ub=np.hstack([task.model.sign * usages.T, -np.eye(clients)]),
        b_ub=task.model.sign * task.contracts,
        A_eq=[np.append(np.ones(len(values)), np.zeros(clients))],
        b_eq=[1],
    )
