"""Every plan that one decision a cycle can bring about, in a market of one client or two.

A *plan* is a page for each keyword. Actions are real numbers, but the plan only changes where two
pages tie, so a finite list of actions reaches them all.
"""

from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from ads_gym.errors import TooLargeError
from ads_gym.scenario import Scenario
from ads_gym.scenario.derived import as_believed
from ads_gym.sim.matcher import Matcher
from ads_gym.sim.model import REVENUE, Model
from ads_gym.theory.offline.pages import PageChooser
from ads_gym.theory.valuation import Valuation, believing

# Two clients' actions can give a new plan for each pair of a keyword's placements.
_MOST_JOINT_PLACEMENTS = 100
# Lines of ties in the plane of two prices. They cut it into about half their square in cells.
_MOST_TIES = 60


class Actions(NamedTuple):
    offers: np.ndarray
    """(actions, clients). The first action is the one that uses no budget."""
    plans: np.ndarray
    """(actions, keywords, slots): the pair in each slot, or -1."""


def distinct_actions(scenario: Scenario, model: Model = REVENUE) -> Actions:
    """Return one action for each plan that any action can give, by the believed click rates."""
    placements = np.count_nonzero(scenario.pairs.ctr)
    if scenario.num_clients == 2 and placements > _MOST_JOINT_PLACEMENTS:
        raise TooLargeError(
            f"two clients with {placements:,} placements have too many plans to list; "
            f"the limit is {_MOST_JOINT_PLACEMENTS}"
        )
    offers, plans = _by_weights(scenario) if model.value_is_charge else _by_prices(scenario, model)
    firsts = np.sort(np.unique(plans, axis=0, return_index=True)[1])
    return Actions(offers[firsts], plans[firsts])


def _by_weights(scenario: Scenario) -> Actions:
    """Where value is usage, only the weights' signs and their ratio matter.

    Equal weights often tie exactly, so ties are tried too, and the env's own matcher breaks them.
    """
    rows = [list(signs) for signs in product((-1.0, 1.0), repeat=scenario.num_clients)]
    if scenario.num_clients == 2:
        valuation = Valuation(as_believed(scenario), REVENUE)
        ties = np.unique([lost[0] / gained[0] for lost, gained in _exchanges(valuation)])
        edges = np.concatenate([ties[:1] / 4, ties, ties[-1:] * 4])
        ratios = [*np.sqrt(edges[:-1] * edges[1:]), *ties]
        # Before equal weights, so that a plan is not reached through a tie if it need not be.
        rows[3:3] = [[min(1 / ratio, 1), min(ratio, 1)] for ratio in ratios]
    weights = np.array(rows, np.float32).astype(float)  # as the env will get them
    keywords = np.arange(scenario.num_keywords)
    pages = Matcher(scenario).pairs(
        weights.repeat(len(keywords), axis=0), np.tile(keywords, len(weights))
    )
    return Actions(weights, pages.reshape(len(weights), len(keywords), -1))


def _by_prices(scenario: Scenario, model: Model) -> Actions:
    """Prices in each interval, or each cell of the plane, that the ties leave."""
    valuation = Valuation(as_believed(scenario), believing(model))
    highest, clients = 2 * valuation.stopping_prices, valuation.scenario.pairs.clients
    # A pair ties with an empty slot at its break-even price.
    break_even = [valuation.break_even_prices[clients == i] for i in range(scenario.num_clients)]
    if scenario.num_clients == 1:
        prices = _midpoints(break_even[0], highest[0])[:, None]
    else:
        lines = [(1, 0, price) for price in break_even[0]]
        lines += [(0, 1, price) for price in break_even[1]]
        lines += [
            (lost[1], -gained[1], lost[0] - gained[0]) for lost, gained in _exchanges(valuation)
        ]
        prices = _one_point_per_cell(np.unique(np.reshape(lines, (-1, 3)), axis=0), highest)
    prices = np.vstack([highest, prices])
    chooser = PageChooser(valuation.scenario, valuation.model)
    # A pair whose believed click rates are all 0 is not in the believed market.
    believed_ctr = scenario.pairs.estimated_ctr
    true_pair = np.flatnonzero(
        (scenario.pairs.ctr if believed_ctr is None else believed_ctr).any(1)
    )
    plans = np.append(true_pair, -1)[np.array([chooser.best_pages(each) for each in prices])]
    return Actions(model.offers(prices), plans)


def _exchanges(valuation: Valuation) -> list[tuple[np.ndarray, np.ndarray]]:
    """The ways in which the first client can move down a page while the second moves up.

    Each gives the (value, usage) that the first loses, and that the second gains.
    """
    pairs = valuation.scenario.pairs
    exchanges: list[Any] = []
    for keyword in np.flatnonzero(np.bincount(pairs.keywords) == 2):
        moves = []
        for pair in np.flatnonzero(pairs.keywords == keyword):
            # A rival takes one slot at most, so a client gets its best, its second best, or none.
            slots = np.argsort(pairs.ctr[pair])[-2:]
            places = [
                (0, 0),
                *zip(valuation.values[pair, slots], valuation.usages[pair, slots], strict=True),
            ]
            steps = (np.subtract(higher, lower) for lower, higher in combinations(places, 2))
            moves.append([step for step in steps if step[0] > 0])
        exchanges += product(*moves)
    return exchanges


def _one_point_per_cell(lines: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """A point in each cell that lines a x + b y = c, as rows (a, b, c), cut from a rectangle.

    Between two neighbouring crossings, a vertical line meets the same cells wherever it stands.
    """
    if len(lines) > _MOST_TIES:
        raise TooLargeError(
            f"two clients' pages tie on {len(lines):,} lines of prices, past the limit of "
            f"{_MOST_TIES}"
        )
    a, b, c = np.vstack([lines, [0, 1, 0], [0, 1, highest[1]]]).T
    with np.errstate(divide="ignore", invalid="ignore"):  # parallel lines cross nowhere
        crossings = (np.outer(c, b) - np.outer(b, c)) / (np.outer(a, b) - np.outer(b, a))
        points = np.array(
            [
                (x, y)
                for x in _midpoints(crossings.ravel(), highest[0])
                for y in _midpoints((c - a * x) / b, highest[1])
            ]
        )
    sides = np.packbits(points @ np.array([a, b]) > c, axis=1)
    return points[np.unique(sides, axis=0, return_index=True)[1]]


def _midpoints(cuts: np.ndarray, highest: float) -> np.ndarray:
    """The middle of each interval that `cuts` make between 0 and `highest`."""
    edges = np.unique([0, *cuts[(cuts > 0) & (cuts < highest)], highest])
    return (edges[:-1] + edges[1:]) / 2
