"""`train_recurrent`: which episodes the recurrent network trains on, and in what order."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ads_gym._checks import brief, number, whole_number
from ads_gym.agents.base import OfferAgent
from ads_gym.agents.learned.recurrent import PENALTY_RANGE
from ads_gym.agents.learned.storage import DESCRIPTION, save_recurrent
from ads_gym.errors import InputError, require_extra
from ads_gym.learning.cold_start.search import search_last_layer
from ads_gym.scenario import Drift, Scenario, load_scenario
from ads_gym.scenario.loading import ScenarioLike

_LEARNING_RATE, _IMITATION_LEARNING_RATE = 0.004, 0.01
_SHORT_EPISODE, _LONG_EPISODE_RANGE = 90, (300, 1200)  # an episode also plays out its last window
# Shares of the episodes. Most long ones hide the charges, as AdAllocation-v0 does.
_SEES_CHARGES_IN_SHORT, _SEES_CHARGES_IN_LONG = 0.8, 0.2
_MOVING_SHARE_OF_LONG, _OTHER_PENALTY_SHARE = 0.35, 0.15


def train_recurrent(
    markets: Sequence[ScenarioLike],
    folder: str | os.PathLike[str],
    *,
    seed: int = 0,
    updates: int = 2400,
    search_generations: int = 90,
    long_share: float = 0.375,
    teachers: Sequence[OfferAgent] = (),
    imitation_updates: int = 200,
) -> None:
    """Train a recurrent network for the cold-start problem, and save it for `load_agent`.

    The network is a gated recurrent cell with 32 units, which all clients share. It first learns
    each client's price by TD(λ), and an evolution strategy then tunes its last layer. Some episodes
    have moving traffic, or a penalty between 0.001 and 0.1 instead of 0.01. The default arguments
    are those of the shipped `recurrent` agent.

    Args:
        markets: The markets to train on. The network does not observe their query rates.
        folder: The folder to save the agent in. It must not already hold one.
        seed: The seed for the initial weights, the order of the markets and their traffic.
        updates: The number of gradient steps of TD(λ). Each uses about 35 cycles of 32 episodes.
        search_generations: The number of generations of the evolution strategy. Each plays 288
            episodes.
        long_share: The fraction of the training cycles that are in episodes of 300 to 1,200 cycles.
            The other episodes last about 100 cycles.
        teachers: Agents without memory, each built for its own market. If any are given, the
            network first imitates them in those markets, using DAgger.
        imitation_updates: The number of gradient steps of imitation, if there are teachers.

    Raises:
        InputError: If an argument is invalid, or `folder` already holds an agent.
        MissingExtraError: If PyTorch is not installed.
    """
    require_extra("train_recurrent", "train", "torch")
    from ads_gym.learning.cold_start import windows
    from ads_gym.learning.cold_start.windows import Episodes, Market

    seed, updates = whole_number("seed", seed, 0), whole_number("updates", updates, 0)
    imitation_updates = whole_number("imitation_updates", imitation_updates, 0)
    generations = whole_number("search_generations", search_generations, 0)
    long_places = round(number("long_share", long_share, 0, 1) * windows.MARKETS_IN_A_BATCH)
    if isinstance(markets, str) or not isinstance(markets, Sequence) or not markets:
        raise InputError(f"markets must be a list of one or more markets, got {brief(markets)}")
    for teacher in teachers:
        if not (isinstance(teacher, OfferAgent) and teacher.stationary):
            raise InputError(
                f"a teacher must be an OfferAgent with no memory, got {brief(teacher)}"
            )
    if ((folder := Path(folder).expanduser()) / DESCRIPTION).exists():
        raise InputError(f"{folder} already holds an agent; give another folder")
    pool = [Market(load_scenario(market)) for market in markets]
    taught = [Market(each.scenario, each.task.penalty, each) for each in teachers]
    folder.mkdir(parents=True, exist_ok=True)
    rng, variations = np.random.default_rng(seed), np.random.RandomState(seed)

    def draw_taught(place: int) -> Episodes:
        market = taught[rng.integers(len(taught))]
        return Episodes(market, _SHORT_EPISODE, rng.uniform() < _SEES_CHARGES_IN_SHORT, rng)

    def draw(place: int) -> Episodes:
        market = pool[rng.integers(len(pool))]
        if rng.uniform() < _OTHER_PENALTY_SHARE:
            market = replace(market, penalty=_log_uniform(variations, *PENALTY_RANGE))
        if place >= long_places:
            return Episodes(market, _SHORT_EPISODE, rng.uniform() < _SEES_CHARGES_IN_SHORT, rng)
        if rng.uniform() < _MOVING_SHARE_OF_LONG and _can_be_made_to_move(market.scenario):
            market = replace(market, scenario=_with_moving_traffic(market.scenario, variations))
        cycles = rng.uniform(*_LONG_EPISODE_RANGE)
        return Episodes(market, cycles, rng.uniform() < _SEES_CHARGES_IN_LONG, rng)

    parameters = windows.first_parameters(seed)
    if taught:
        rate = _IMITATION_LEARNING_RATE
        windows.train(parameters, draw_taught, imitation_updates, rate, imitates=True, rng=rng)
    windows.train(parameters, draw, updates, _LEARNING_RATE, imitates=False, rng=rng)
    arrays = {name: array.detach().numpy() for name, array in parameters.items()}
    scenarios = [market.scenario for market in pool]
    save_recurrent(folder, search_last_layer(arrays, scenarios, generations, seed))


def _can_be_made_to_move(market: Scenario) -> bool:
    """Whether its queries are drawn at rates that are the same throughout a cycle."""
    is_steady = market.query_log is None and len(market.period_rates) == 1
    return is_steady and bool(market.query_rates.any())


def _with_moving_traffic(market: Scenario, rng: np.random.RandomState) -> Scenario:
    """Return the market with traffic that switches among three regimes."""
    market = market.replace(drift=None)
    factors = rng.lognormal(0, rng.uniform(0, 0.4), (3, market.num_keywords))
    means = np.average(factors, axis=1, weights=market.query_rates)
    factors *= (rng.uniform(0.65, 1.35, 3) / means)[:, None]
    # Twice the time slots at half the rates make room for more traffic.
    return market.replace(
        query_rates=market.query_rates / 2,
        cycle_length=2 * market.cycle_length,
        drift=Drift(regimes=factors.round(4).tolist(), mean_stay=_log_uniform(rng, 80, 500)),
    )


def _log_uniform(rng: np.random.RandomState, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
