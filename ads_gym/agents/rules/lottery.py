"""The offline optimum as a policy: the paper's OPT."""

import numpy as np

from ads_gym.agents.base import RandomisedAgent
from ads_gym.envs.adapter import EnvLike
from ads_gym.errors import InputError, TooLargeError
from ads_gym.sim.offers import to_actions, to_offers
from ads_gym.sim.task import Task

_MOST_CLIENTS_BY_WEIGHTS = 200
_MOST_ROUNDS = 1000


class Lottery(RandomisedAgent):
    """Earn the optimum on average while ignoring the queues, which therefore wander.

    With assignments it draws a matching for each query. With weights it draws, for each step,
    one of a few weight vectors whose matchings average to the optimum of `env`. `seed` starts its
    draws, and `evaluate` sets it anew.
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
        longest = max(len(chances) for _, chances in lotteries)
        self._actions = np.stack(
            [np.pad(a, ((0, longest - len(a)), (0, 0)), mode="edge") for a, _ in lotteries]
        )
        self._chances = np.stack([np.pad(c, (0, longest - len(c))) for _, c in lotteries])
        self._cumulative = self._chances.cumsum(axis=1)[:, :-1]

    def choices(self, observation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lottery = self._lotteries(observation[None])[0]
        return self._actions[lottery], self._chances[lottery]

    def act(self, observations: np.ndarray) -> np.ndarray:
        lotteries, points = self._lotteries(observations), self.rng.random((len(observations), 1))
        return self._actions[lotteries, (points >= self._cumulative[lotteries]).sum(axis=1)]

    def _lotteries(self, observations: np.ndarray) -> np.ndarray:
        if self.task.assigns:
            return self.task.keywords(observations)
        return np.zeros(len(observations), int)


def _weight_lottery(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """Column generation: each weight vector is a corner of the region of mean spends."""
    from scipy.optimize import linprog

    from ads_gym.theory.offline.optimum import optimum_of

    scenario, clients = task.scenario, task.scenario.num_clients
    if scenario.pairs.estimated_ctr is not None:
        raise InputError("with estimated_ctr the lottery needs action_mode='assignment'")
    if clients > _MOST_CLIENTS_BY_WEIGHTS:
        raise TooLargeError(f"with {clients} clients the lottery needs action_mode='assignment'")
    best, matcher = optimum_of(scenario, task.model), task.matcher()
    # Missing a contract is allowed at a price above any dual, so the first rounds are feasible.
    fine = np.full(clients, 2 * best.prices.max() + 1)
    actions, usage, values = np.zeros((0, clients), np.float32), np.zeros((0, clients)), np.zeros(0)
    prices = best.prices
    for _ in range(_MOST_ROUNDS):
        # Corners next to the optimum's own prices are the ones that end up in the lottery.
        tried = best.prices + np.array([[1], [1e-2], [1e-4]]) * (prices - best.prices)
        fresh = to_actions(task, task.model.offers(tried))
        service, earned = matcher.expected(to_offers(task, fresh))
        actions, values = np.vstack([actions, fresh]), np.append(values, earned.sum(axis=1))
        usage = np.vstack([usage, service])
        mix = linprog(
            np.append(-values, fine),
            np.hstack([task.model.sign * usage.T, -np.eye(clients)]),
            task.model.sign * task.contracts,
            [np.append(np.ones(len(values)), np.zeros(clients))],
            [1],
        )
        if not mix.success:
            break
        if -mix.fun >= best.value * (1 - 1e-7):
            chances = mix.x[: len(values)]
            return actions[chances > 0], chances[chances > 0] / chances[chances > 0].sum()
        prices = -mix.ineqlin.marginals
    raise InputError("no lottery over weights was found; use action_mode='assignment'")
