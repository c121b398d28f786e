"""`td`: temporal-difference learning of each client's price, and of the offer that follows.

Two linear models share their inputs. One is the price, which learns from itself one step later.
The other is the agent's table, which is fitted to the prices of the lumps that decisions turn on.
`price_targets` derives both targets.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ads_gym._settings import setting
from ads_gym.agents.base import Agent
from ads_gym.agents.learned.price_table import PriceAgent, PriceTable
from ads_gym.agents.learned.storage import Arrays, pack_prices, unpack_prices
from ads_gym.errors import InputError
from ads_gym.evaluation.defaults import affordable_episodes
from ads_gym.evaluation.statistics import spread_seed
from ads_gym.learning.model_constants import learner_constants
from ads_gym.learning.registry import Metrics
from ads_gym.learning.run_folder import Plan, Progress
from ads_gym.learning.td.regression import Regression, keep_rising
from ads_gym.learning.td.search import search_round
from ads_gym.learning.td.start import build_start, practice_task, try_max_weight
from ads_gym.learning.td.targets import TargetMaker
from ads_gym.learning.td.twins import Twins
from ads_gym.sim.task import Task

_ROUNDS, _ROUND_STEPS = 200, 8
"""Replicas are set so that a run has this many rounds, each of at least this many steps."""
_FEWEST_REPLICAS, _MOST_REPLICAS, _MOST_INPUTS = 4, 256, 100_000_000  # 400 MB
_ROUNDS_AN_EVALUATION = 94  # by default, play this many rounds for the work of one evaluation
_SEARCH_SHARE, _SEARCH_ROUND = 2 / 3, 12  # of the steps; and its length, in ordinary rounds
# Budgets are scarce below this share of what greedy would charge. The search's gain there is a few
# per cent, which it finds only with this many replicas.
_SCARCE, _SEARCH_REPLICAS = 0.6, 128
# Step sizes fall over the last 60% of the rounds to a tenth, and the agent is a running mean of
# about the last sixth of the tables so far.
_FADING, _LAST_STEP, _AVERAGED = 0.6, 0.1, 0.15
_PRICE_LIMIT, _SCORE_LIMIT = 0.06, 0.3  # on any coefficient's change in a round
# A step in which the twin was served alike counts as a lump of this many spreads, so that offers
# far from any decision still follow the price.
_IDLE_WEIGHT = 0.04


class TemporalDifferenceLearner:
    """Until its first round, its agent is tuned max-weight: the one that a table has to beat."""

    validations = 3
    leeway = 2.0  # tables come to differ by less than validation can see, and later ones are calmer

    @dataclass(frozen=True)
    class Hyperparameters:
        price_rate: float = setting(0.5, "How far a round moves the prices.", high=1)
        offer_rate: float = setting(0.3, "How far a round moves the offers.", high=1)
        td_lambda: float = setting(0.8, "The decay of the trace, for each cycle.", high=1)
        twin_noise: float = setting(0.035, "About a twin's relative change to each offer.", high=1)
        rivals: int = setting(6, "How many rivals' positions each client's price reads.", low=0)
        replicas: int | None = setting(None, "Pairs of envs. Default: by the run's size.")
        search: float | None = setting(
            None,
            "The share of the steps that goes to the closing search. Default: 2/3 with estimated "
            "click rates or scarce budgets, else 0.",
            high=1,
        )
        search_noise: float = setting(0.03, "The same for the search's changes.", high=1)
        search_rate: float = setting(0.015, "Its step for each standard error; it falls to 0.")

    @classmethod
    def defaults(cls, tasks: list[Task]) -> tuple[int, str]:
        if len(tasks) > 1:
            raise InputError(
                f"td learns the prices of one market, got {len(tasks)}; use cem for several"
            )
        task = practice_task(tasks[0])
        steps = _ROUNDS * _round_steps(task) * 2 * _usual_replicas(task)
        return round(steps / (1 - _search_share(task))), "place-holder"

    @classmethod
    def validation_episodes(cls, task: Task) -> int:
        return max(affordable_episodes(task) // 4, _FEWEST_REPLICAS)

    def __init__(self, plan: Plan, progress: Progress, chosen: Hyperparameters) -> None:
        self._chosen, self._env_task, self._epsilon = chosen, plan.tasks[0], progress.epsilons[0]
        task = self._task = practice_task(self._env_task)
        trial = try_max_weight(
            task, self._epsilon, np.random.default_rng(spread_seed(plan.seed, "calibration"))
        )
        epsilon = self._epsilon if plan.start == "max-weight" else None
        self._start = build_start(task, trial, chosen.rivals, epsilon)
        self._table, self._prices = self._start.table, self._start.prices.copy()
        self._mean, self._found = self._table.coefficients.copy(), np.zeros_like(self._prices)
        self._rounds = 0
        self._regression = Regression(self._table.inputs, self._prices.shape[1])

        self._search = _search_share(task) if chosen.search is None else chosen.search
        self._steps = _round_steps(task)
        wanted = round(plan.steps * (1 - self._search) / (_ROUNDS * self._steps * 2))
        most = min(_MOST_REPLICAS, _MOST_INPUTS // (self._steps * self._prices.size))
        self._replicas = chosen.replicas or max(min(wanted, most), _FEWEST_REPLICAS)
        self._rng = np.random.default_rng(spread_seed(plan.seed, f"training {progress.steps}"))
        self._begin(None)

    def learn(self, progress: float, metrics: Metrics) -> int:
        if progress < 1 - self._search:
            left = 1 - progress / (1 - self._search)
            self._regress(min(_LAST_STEP + (1 - _LAST_STEP) * left / _FADING, 1), metrics)
            return 2 * self._replicas * self._steps
        agent, steps = PriceAgent(self._task, self._result()), _SEARCH_ROUND * self._steps
        noise = self._chosen.search_noise
        change = search_round(agent, self._prices, self._twins, steps, noise, self._rng)
        self._found += self._chosen.search_rate * (1 - progress) / self._search * change
        metrics["train/search_shift"] = float(np.abs(self._found).max(axis=1).mean())
        return 2 * self._replicas * steps

    def parameters(self) -> Arrays:
        begun = self._rounds or self._found.any()
        return pack_prices(self._result() if begun else self._epsilon)

    def agent(self, parameters: Arrays, market: int) -> Agent:
        return unpack_prices(parameters, self._env_task)

    def untrained(self) -> None:
        return None

    def saved(self, parameters: Arrays) -> Arrays:
        return parameters

    def state(self) -> Arrays:
        return pack_prices(self._table) | {
            "prices": self._prices,
            "mean": self._mean,
            "found": self._found,
            "rounds": np.array(self._rounds),
            "queues": self._twins.queues,
        }

    def restore(self, state: Arrays) -> None:
        agent = unpack_prices(state, self._task)
        assert isinstance(agent, PriceAgent)
        self._table, self._rounds = agent.table, int(state["rounds"])
        self._prices, self._mean, self._found = state["prices"], state["mean"], state["found"]
        self._begin(np.resize(state["queues"], self._twins.queues.shape))

    def _begin(self, queues: np.ndarray | None) -> None:
        seeds = self._rng.integers(2**62, size=self._replicas).tolist()
        self._twins = Twins(self._task, seeds, queues)

    def _result(self) -> PriceTable:
        return replace(self._table, coefficients=self._mean + self._found)

    def _regress(self, pace: float, metrics: Metrics) -> None:
        """Play a round, then move both models part of the way to their least-squares fits."""
        chosen, inputs = self._chosen, self._table.inputs
        models = np.stack([self._prices, self._table.coefficients], axis=1)
        encoded, errors, weights = self._play(models)
        changes = self._regression.changes(models, encoded, errors, weights)
        changes *= pace * np.array([[chosen.price_rate], [chosen.offer_rate]])
        limits = np.array([[_PRICE_LIMIT * self._start.worth], [_SCORE_LIMIT]])
        changes /= np.maximum(np.abs(changes).max(axis=2, keepdims=True) / limits, 1)
        self._prices += changes[:, 0]
        keep_rising(self._prices, inputs)
        scores = (self._table.coefficients + changes[:, 1]).astype(np.float32)
        self._table = replace(self._table, coefficients=scores)
        self._mean += (scores - self._mean) / (1 + _AVERAGED * self._rounds)
        self._rounds += 1
        metrics["train/td_error"] = float(np.sqrt(np.square(errors[:, :, 0]).mean()))
        metrics["train/offer_change"] = float(np.abs(changes[:, 1]).max(axis=1).mean())

    def _play(self, models: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By step and client: the inputs, both models' weighted errors, and the offers' weights."""
        task, table, twins, pairs = self._task, self._table, self._twins, self._replicas
        agent, clients = PriceAgent(task, table), len(self._prices)
        maker = TargetMaker(task, twins.queues, self._start.lump)
        encoded = np.empty((self._steps, *self._prices.shape, pairs), np.float32)
        errors = np.empty((self._steps, clients, 2, pairs), np.float32)
        weights, carried = np.empty((2, self._steps, clients, pairs), np.float32)
        resolution = float(table.resolution)
        damping = self._start.worth * learner_constants(task.model).offer_damping

        now = table.inputs.encode(task, twins.observations[:pairs])
        prices, scores = (models @ now).swapaxes(0, 1)
        for index in range(self._steps):
            encoded[index], observations = now, twins.observations
            noise = self._rng.uniform(-1, 1, scores.shape).astype(np.float32)
            tried = scores + 3**0.5 * self._chosen.twin_noise * noise
            offers = agent.offers_for(observations, np.hstack([scores, tried]))
            step = twins.play(agent.actions_for(observations, offers))
            twins.rejoin()
            now = table.inputs.encode(task, twins.observations[:pairs])
            before, (prices, scores) = prices, (models @ now).swapaxes(0, 1)
            prices_at = partial(self._prices_at, twins.observations[:pairs])
            targets = maker.after(step, offers, np.maximum(prices, 0), prices_at)

            made = np.ascontiguousarray(offers[:pairs].T, np.float32)
            per_score = np.sqrt(made * made + resolution**2) + damping
            errors[index, :, 0], carried[index] = targets.price - before, targets.carried
            errors[index, :, 1] = (task.model.offers(targets.lump_price) - made) / per_score
            weights[index] = targets.lump

        decay = self._chosen.td_lambda ** (1 / task.steps_per_cycle)
        for index in reversed(range(self._steps - 1)):
            errors[index, :, 0] += decay * carried[index] * errors[index + 1, :, 0]
        weights /= table.inputs.spread[:, None]
        weights += _IDLE_WEIGHT / task.steps_per_cycle**0.5
        weights /= weights.mean(axis=(0, 2), keepdims=True)
        errors[:, :, 1] *= weights
        return encoded, errors, weights

    def _prices_at(self, observations: np.ndarray, moved: np.ndarray) -> np.ndarray:
        encoded = self._table.inputs.encode(self._task, observations, moved)
        return np.maximum(self._prices[:, None] @ encoded, 0)[:, 0]


def _round_steps(task: Task) -> int:
    """Whole cycles."""
    return -(-_ROUND_STEPS // task.steps_per_cycle) * task.steps_per_cycle


def _usual_replicas(task: Task) -> int:
    cycles = _ROUNDS_AN_EVALUATION * _round_steps(task) // task.steps_per_cycle
    return min(affordable_episodes(replace(task, cycles=cycles)), _MOST_REPLICAS)


def _search_share(task: Task) -> float:
    """The search runs where a client's own price is not enough to set its offer.

    On wrong click rates the matching is not the best one, which the envelope theorem needs. And
    where budgets are scarce, a weight's sign starts and stops all of a client's ads.
    """
    if task.scenario.pairs.estimated_ctr is not None:
        return _SEARCH_SHARE
    if task.impressions or task.rule.caps_spend or _usual_replicas(task) < _SEARCH_REPLICAS:
        return 0
    market = task.scenario
    supply = task.matcher().expected(np.ones((1, market.num_clients)))[0].sum()
    return _SEARCH_SHARE * bool(task.contracts @ market.mean_counts < _SCARCE * supply)
