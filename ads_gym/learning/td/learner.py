"""`td`'s training rounds and default run length. The package's docstring explains the method."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ads_gym._settings import setting
from ads_gym.agents.base import Agent, believed_task
from ads_gym.agents.learned.price_table import PriceAgent, PriceTable
from ads_gym.agents.learned.storage import Arrays, pack_prices, unpack_prices
from ads_gym.errors import InputError
from ads_gym.learning.model_constants import learner_constants
from ads_gym.learning.registry import Metrics, RunDefaults
from ads_gym.learning.run_folder import Plan, Progress
from ads_gym.learning.td.drifts import Drifts
from ads_gym.learning.td.lost_value import lost_value
from ads_gym.learning.td.practice import practice_task, resampled
from ads_gym.learning.td.regression import OFFER, PRICE, Regression, Samples, make_nondecreasing
from ads_gym.learning.td.search import search_round
from ads_gym.learning.td.start import build_start, try_max_weight
from ads_gym.learning.td.targets import TargetMaker
from ads_gym.learning.td.twins import Twins
from ads_gym.scoring.defaults import affordable_episodes
from ads_gym.scoring.statistics import spread_seed
from ads_gym.sim.task import Task

# The number of replicas is set so that a run has about this many rounds of regression.
_ROUNDS = 200
_LEAST_ROUND_STEPS = 8
_FEWEST_REPLICAS, _MOST_REPLICAS = 4, 256
_MOST_INPUTS_IN_A_ROUND = 100_000_000  # 400 MB
# A default run has as many replicas as let it play this many rounds for the cost of one evaluation.
_ROUNDS_PER_EVALUATION = 94

# A default run has fewer rounds where they would take more than this many steps of one client in
# one replica, which is a few minutes' work; but no fewer than this.
_MOST_CLIENT_STEPS, _FEWEST_ROUNDS = 64_000_000, 40

_SEARCH_SHARE = 2 / 3  # of a run's steps, where there is a search
_SEARCH_ROUND_LENGTH = 12  # in rounds of regression
# Budgets are scarce below this share of what greedy would charge. The search's gain there is a few
# per cent, which it finds only with this many replicas.
_SCARCE_BUDGET_SHARE, _LEAST_SEARCH_REPLICAS = 0.6, 128

# Learning rates fall linearly over this last share of the regression, to this share of their peak.
_DECAY_SHARE, _FINAL_RATE_FACTOR = 0.6, 0.1
# The agent is a running mean (a Polyak average) of about this last share of the tables so far.
_AVERAGED_SHARE = 0.15
# The most that any coefficient of each model may change in a round.
_LARGEST_PRICE_CHANGE, _LARGEST_OFFER_CHANGE = 0.06, 0.3
# A sample for the offer model is weighted by its service difference, in spreads, plus this. So
# offers that are far from changing any matching still follow the price.
_LEAST_SAMPLE_WEIGHT = 0.04


class TemporalDifferenceLearner:
    """The `registry.Learner` for `td`. Before the first round, its agent is tuned max-weight."""

    validations = 3
    # Tables come to differ by less than validation can detect, and later ones are less noisy.
    leeway = 2.0

    @dataclass(frozen=True)
    class Hyperparameters:
        price_rate: float = setting(0.5, "The learning rate of the prices, per round.", high=1)
        offer_rate: float = setting(0.3, "The learning rate of the offers, per round.", high=1)
        td_lambda: float = setting(0.8, "The λ of TD(λ), for each cycle.", high=1)
        following_rate: float = setting(
            0.3, "For values under hard budgets: how fast prices follow a log's drift.", high=1
        )
        twin_noise: float = setting(
            0.035, "Exploration: about the share by which a twin's offers differ.", high=1
        )
        rivals: int = setting(6, "How many rivals' queues each client's price reads.", low=0)
        replicas: int | None = setting(None, "Pairs of envs. Default: by the run's size.")
        search: float | None = setting(
            None,
            "The share of the steps that goes to the closing search. Default: 2/3 with estimated "
            "click rates or values, or scarce budgets, else 0.",
            high=1,
        )
        search_noise: float = setting(
            0.03, "About the share by which the search perturbs the offers.", high=1
        )
        search_rate: float = setting(
            0.015, "The search's step for each standard error of gain; it falls to 0."
        )

    @classmethod
    def defaults(cls, tasks: list[Task]) -> RunDefaults:
        if len(tasks) > 1:
            raise InputError(
                f"td learns the prices of one market, got {len(tasks)}; use cem for several"
            )
        task = practice_task(tasks[0])
        replica_steps = _round_steps(task) * _default_replicas(task)
        affordable_rounds = _MOST_CLIENT_STEPS // (replica_steps * task.scenario.num_clients)
        regression_steps = min(max(affordable_rounds, _FEWEST_ROUNDS), _ROUNDS) * 2 * replica_steps
        steps = round(regression_steps / (1 - _default_search_share(task)))
        return RunDefaults(steps, start="place-holder")

    @classmethod
    def validation_episodes(cls, task: Task) -> int:
        return max(affordable_episodes(task) // 4, _FEWEST_REPLICAS)

    def __init__(self, plan: Plan, progress: Progress, hyperparameters: Hyperparameters) -> None:
        self._hyperparameters = hyperparameters
        self._env_task, epsilon = plan.tasks[0], progress.epsilons[0]
        self._tuned_epsilon = epsilon and epsilon / self._env_task.price_scale
        traffic_rng = np.random.default_rng(spread_seed(plan.seed, "resampling"))
        task = self._task = resampled(practice_task(self._env_task), traffic_rng)

        trial_rng = np.random.default_rng(spread_seed(plan.seed, "calibration"))
        trial = try_max_weight(task, self._tuned_epsilon, trial_rng)
        start_epsilon = self._tuned_epsilon if plan.start == "max-weight" else None
        self._start = build_start(task, trial, hyperparameters.rivals, start_epsilon)
        self._lost_value = lost_value(believed_task(task), trial.prices)

        self._price_model = self._start.price_model.copy()
        follows_drift = task.replayed_cycles and self._start.table.inputs.remembers(task)
        following_rate = hyperparameters.following_rate if follows_drift else 0.0
        self._table = replace(self._start.table, following_rate=following_rate)
        """Holds the current offer model, which is the one that plays in rounds of regression."""
        self._mean_offer_model = self._table.coefficients.copy()
        self._search_shift = np.zeros_like(self._price_model)
        """What the search has added to the mean offer model."""
        self._rounds = 0
        self._regression = Regression(self._table.inputs, self._table.inputs.size(task))

        search = hyperparameters.search
        self._search_share = _default_search_share(task) if search is None else search
        self._round_steps = _round_steps(task)
        self._replicas = hyperparameters.replicas or self._replicas_for(plan.steps)
        self._rng = np.random.default_rng(spread_seed(plan.seed, f"training {progress.steps}"))
        self._twins = self._new_twins(queues=None)
        self._drifts = Drifts(self._table, self._replicas, self._rng)

    def learn(self, progress: float, metrics: Metrics) -> int:
        regression_share = 1 - self._search_share
        if progress < regression_share:
            steps = self._regression_round(1 - progress / regression_share, metrics)
        else:
            steps = self._search_round(progress, metrics)
        return 2 * self._replicas * steps  # the twins' steps count too

    def parameters(self) -> Arrays:
        if not (self._rounds or self._search_shift.any()):
            return pack_prices(self._tuned_epsilon)
        table = replace(self._learned_table(), price_scale=self._env_task.price_scale)
        if table.following_rate:
            # An agent's drifts start at 0, and it is to go on from where the log left off.
            table = replace(table, resolution=table.resolution * np.exp(self._latest_drifts()))
        return pack_prices(table)

    def agent(self, parameters: Arrays, market: int) -> Agent:
        return unpack_prices(parameters, self._env_task)

    def untrained(self) -> None:
        return None

    def saved(self, parameters: Arrays) -> Arrays:
        return parameters

    def state(self) -> Arrays:
        state = pack_prices(self._table) | {
            "prices": self._price_model,
            "mean": self._mean_offer_model,
            "found": self._search_shift,
            "rounds": np.array(self._rounds),
            "queues": self._twins.queues,
        }
        if self._table.following_rate:
            state |= {"drifts": self._drifts.values, "cycles": self._twins.cycles}
        return state

    def restore(self, state: Arrays) -> None:
        agent = unpack_prices(state, self._task)
        assert isinstance(agent, PriceAgent)
        self._table = agent.table
        self._price_model = state["prices"]
        self._mean_offer_model = state["mean"]
        self._search_shift = state["found"]
        self._rounds = int(state["rounds"])
        # A run that is extended may have more replicas than were saved.
        self._twins = self._new_twins(np.resize(state["queues"], self._twins.queues.shape))
        if self._table.following_rate:
            self._drifts.values = np.resize(state["drifts"], self._drifts.values.shape)
            self._twins.skip_to(np.resize(state["cycles"], self._replicas))

    def _replicas_for(self, run_steps: int) -> int:
        """As many as give a run of this length its rounds, within the limit on memory."""
        wanted = round(run_steps * (1 - self._search_share) / (_ROUNDS * self._round_steps * 2))
        fitting = _MOST_INPUTS_IN_A_ROUND // (self._round_steps * self._price_model.size)
        return max(min(wanted, fitting, _MOST_REPLICAS), _FEWEST_REPLICAS)

    def _new_twins(self, queues: np.ndarray | None) -> Twins:
        seeds = self._rng.integers(2**62, size=self._replicas).tolist()
        twins = Twins(self._task, seeds, queues)
        if cycles := self._task.replayed_cycles:
            twins.skip_to(self._rng.integers(cycles, size=self._replicas))
        return twins

    def _latest_drifts(self) -> np.ndarray:
        """Each client's mean drift, in the tenth of the replicas that are nearest the log's end."""
        places = self._twins.cycles % self._env_task.replayed_cycles
        return self._drifts.values[places >= np.quantile(places, 0.9)].mean(axis=0)

    def _learned_table(self) -> PriceTable:
        return replace(self._table, coefficients=self._mean_offer_model + self._search_shift)

    def _search_round(self, progress: float, metrics: Metrics) -> int:
        """Take one step of the search, and return how many env steps each replica played."""
        noise, peak_rate = self._hyperparameters.search_noise, self._hyperparameters.search_rate
        agent = PriceAgent(self._task, self._learned_table())
        steps = _SEARCH_ROUND_LENGTH * self._round_steps
        direction = search_round(
            agent, self._price_model, self._twins, self._drifts, steps, noise, self._rng
        )
        self._search_shift += peak_rate * (1 - progress) / self._search_share * direction
        metrics["train/search_shift"] = _mean_largest(self._search_shift)
        return steps

    def _regression_round(self, share_left: float, metrics: Metrics) -> int:
        """Play a round, and move both models part of the way to their least-squares fits.

        `share_left` is the share of the regression that is still to come. It returns how many env
        steps each replica played.
        """
        models = np.stack([self._price_model, self._table.coefficients], axis=1)
        samples = self._play_round(models)
        changes = self._regression.changes(models, samples)
        self._shorten(changes, share_left)

        self._price_model += changes[:, PRICE]
        make_nondecreasing(self._price_model, self._table.inputs)
        offer_model = (self._table.coefficients + changes[:, OFFER]).astype(np.float32)
        self._table = replace(self._table, coefficients=offer_model)
        averaged_rounds = 1 + _AVERAGED_SHARE * self._rounds
        self._mean_offer_model += (offer_model - self._mean_offer_model) / averaged_rounds
        self._rounds += 1

        metrics["train/td_error"] = float(np.sqrt(np.square(samples.errors[:, :, PRICE]).mean()))
        metrics["train/offer_change"] = _mean_largest(changes[:, OFFER])
        return self._round_steps

    def _shorten(self, changes: np.ndarray, share_left: float) -> None:
        """Apply the learning rates to `changes`, and scale down any that are still too large."""
        decay = min(_FINAL_RATE_FACTOR + (1 - _FINAL_RATE_FACTOR) * share_left / _DECAY_SHARE, 1)
        changes[:, PRICE] *= decay * self._hyperparameters.price_rate
        changes[:, OFFER] *= decay * self._hyperparameters.offer_rate
        largest_price_change = _LARGEST_PRICE_CHANGE * self._start.price_scale
        for model, limit in ((PRICE, largest_price_change), (OFFER, _LARGEST_OFFER_CHANGE)):
            largest = np.abs(changes[:, model]).max(axis=1, keepdims=True)
            changes[:, model] /= np.maximum(largest / limit, 1)

    def _play_round(self, models: np.ndarray) -> Samples:
        """Play one round with the (clients, 2, inputs) `models`, and return their errors."""
        task, twins, inputs = self._task, self._twins, self._table.inputs
        steps, replicas = self._round_steps, self._replicas
        clients, size = self._price_model.shape
        agent = PriceAgent(task, self._table)
        lost_value = self._drifts.taken_out_of(self._lost_value)
        target_maker = TargetMaker(task, twins.queues, self._start.pieces, lost_value)
        encoded = np.empty((steps, clients, size, replicas), np.float32)
        errors = np.empty((steps, clients, 2, replicas), np.float32)
        service_differences = np.empty((steps, clients, replicas), np.float32)
        continuations = np.empty((steps, clients, replicas), np.float32)

        next_inputs = inputs.encode(task, twins.observations[:replicas])
        next_outputs = models @ next_inputs
        past: Any = 0.0
        for index in range(steps):
            encoded[index] = next_inputs
            prices, scores = next_outputs[:, PRICE], next_outputs[:, OFFER]
            observations = twins.observations
            offers = agent.offers_for(observations, np.hstack([scores, self._perturbed(scores)]))
            step = twins.play(agent.actions_for(observations, self._drifts.applied_to(offers)))
            twins.rejoin()

            next_observations = twins.observations[:replicas]
            ends_cycle = (index + 1) % task.steps_per_cycle == 0
            past = inputs.past_after(task, past, scores)
            next_inputs = inputs.encode(task, next_observations, past=0.0 if ends_cycle else past)
            next_outputs = models @ next_inputs
            targets = target_maker.after(
                step,
                offers,
                next_prices=np.maximum(next_outputs[:, PRICE], 0),
                shifted_prices=partial(self._shifted_prices, next_observations),
            )
            errors[index, :, PRICE] = targets.price - prices
            errors[index, :, OFFER] = self._score_errors(offers[:replicas], targets.decision_price)
            service_differences[index] = targets.service_difference
            continuations[index] = targets.continuation
            if ends_cycle:
                self._drifts.end_cycle(past)
                past = 0.0

        # Turn the one-step errors of the prices into those of TD(λ), from the last step back.
        trace_decay = self._hyperparameters.td_lambda ** (1 / task.steps_per_cycle)
        price_errors = errors[:, :, PRICE]
        for index in reversed(range(steps - 1)):
            price_errors[index] += trace_decay * continuations[index] * price_errors[index + 1]
        offer_weights = self._to_offer_weights(service_differences)
        errors[:, :, OFFER] *= offer_weights
        return Samples(encoded, errors, offer_weights)

    def _perturbed(self, scores: np.ndarray) -> np.ndarray:
        """The twins' scores: `scores` plus uniform noise whose deviation is `twin_noise`."""
        noise = self._rng.uniform(-1, 1, scores.shape).astype(np.float32)
        return scores + 3**0.5 * self._hyperparameters.twin_noise * noise

    def _score_errors(self, offers: np.ndarray, target_prices: np.ndarray) -> np.ndarray:
        """(clients, replicas): damped changes in score, from `offers` to those at the targets."""
        model = self._task.model
        offers = np.ascontiguousarray(offers.T, np.float32)
        # An offer is resolution x sinh(score), and this is its derivative.
        squared_resolution = np.square(self._table.resolution)[..., None].astype(np.float32)
        offer_per_score = np.sqrt(offers * offers + squared_resolution)
        damping = self._start.price_scale * learner_constants(model).offer_damping
        damping = damping.astype(np.float32)
        return (model.offers(target_prices) - offers) / (offer_per_score + damping)

    def _to_offer_weights(self, service_differences: np.ndarray) -> np.ndarray:
        """Turn these, in place, into sample weights whose mean is 1 for each client."""
        weights = service_differences
        weights /= self._table.inputs.spread[:, None]
        weights += _LEAST_SAMPLE_WEIGHT / self._task.steps_per_cycle**0.5
        weights /= weights.mean(axis=(0, 2), keepdims=True)
        return weights

    def _shifted_prices(self, observations: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """(clients, replicas): the price model's prices, with `shift` added to each position."""
        encoded = self._table.inputs.encode(self._task, observations, shift)
        return np.maximum(self._price_model[:, None] @ encoded, 0)[:, 0]


def _mean_largest(changes: np.ndarray) -> float:
    """The largest of a client's (clients, inputs) `changes`, averaged over the clients."""
    return float(np.abs(changes).max(axis=1).mean())


def _round_steps(task: Task) -> int:
    """The steps in a round of regression, which is a whole number of cycles."""
    return math.ceil(_LEAST_ROUND_STEPS / task.steps_per_cycle) * task.steps_per_cycle


def _default_replicas(task: Task) -> int:
    cycles = _ROUNDS_PER_EVALUATION * _round_steps(task) // task.steps_per_cycle
    return min(affordable_episodes(replace(task, cycles=cycles)), _MOST_REPLICAS)


def _default_search_share(task: Task) -> float:
    """The search runs where a client's own price is not enough to set its offer.

    On wrong click rates or values the matching is not the best one, which the envelope theorem
    needs. And where budgets are scarce, prices are near the stopping price, at which all of a
    client's ads start and stop together.
    """
    model, market = task.model, task.scenario
    if market.pairs.estimated_ctr is not None or (
        model.bills_value and market.pairs.estimated_values is not None
    ):
        return _SEARCH_SHARE
    if model.offers_are_bonuses or task.rule.caps_spend:
        return 0
    if _default_replicas(task) < _LEAST_SEARCH_REPLICAS:
        return 0
    greedy_usage, _ = task.matcher().expected(model.offers(np.zeros((1, market.num_clients))))
    is_scarce = task.contracts @ market.mean_counts < _SCARCE_BUDGET_SHARE * greedy_usage.sum()
    return _SEARCH_SHARE if is_scarce else 0
