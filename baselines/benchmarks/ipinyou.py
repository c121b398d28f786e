"""Bidding in iPinYou's campaign 2997, by the protocol of Cai and others.

Their paper is "Real-Time Bidding by Reinforcement Learning in Display Advertising" (2017). An
episode is 1,000 auctions in a row, with a budget of its own. A bid at or above the market price
wins, and pays that price. One plain loop scores every method.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numba
import numpy as np
from benchmarks.common import print_table, trained_td

import ads_gym
from ads_gym.evaluation import Estimate

CHECKSUMS = {"2997.test.theta.txt": "1068befe0006f37a", "2997.info.json": "8be0931d09dd90dc"}
EPISODE, HIGHEST_BID = 1000, 300
BUDGET_SHARES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
"""Of what the auctions of an episode cost in the campaign's own training log."""
_PUBLISHED_BASE_BID = 10  # Lin's, at the smallest budget
_BASE_BIDS = (*range(2, 20), *range(20, 100, 4), *range(100, 301, 20))
_RECENT_EPISODES = 7  # of the training log, which come after its traffic shifts
_DECISIONS = 200  # of td, in an episode

Bidder = Callable[[int, int, float], float]
"""From an auction's row, the budget that is left and the predicted click rate, to a bid."""


class Log(NamedTuple):
    clicks: np.ndarray
    prices: np.ndarray
    predictions: np.ndarray

    def episodes(self, first: int, stop: int) -> "Log":
        return Log(*(column[first * EPISODE : stop * EPISODE] for column in self))


def read_log(path: Path) -> Log:
    clicks, prices, predictions = np.loadtxt(path).T
    return Log(clicks.astype(int), prices.astype(int), predictions)


def wins(log: Log, budget: int, bidder: Bidder) -> np.ndarray:
    """Return a mask of the auctions that `bidder` wins."""
    won, left = np.zeros(len(log.prices), bool), 0
    auctions = zip(log.prices.tolist(), log.predictions.tolist(), strict=True)
    for row, (price, prediction) in enumerate(auctions):
        if row % EPISODE == 0:
            left = budget
        if price <= min(left, HIGHEST_BID) and bidder(row, left, prediction) >= price:
            won[row], left = True, left - price
    return won


def hindsight(log: Log, budget: int) -> float:
    """Return the most predicted clicks that each episode's budget buys, were auctions divisible."""
    total = 0.0
    for episode in range(len(log.prices) // EPISODE):
        _, prices, predictions = log.episodes(episode, episode + 1)
        order = np.argsort(prices / predictions)
        spend, bought = (np.append(0, each[order].cumsum()) for each in (prices, predictions))
        total += float(np.interp(budget, spend, bought))
    return total


def linear(bid_per_click: float) -> Bidder:
    """Mcpc and Lin: a bid in proportion to the predicted click rate, rounded down."""
    return lambda row, left, prediction: int(prediction * bid_per_click)


def rlb(price_counts: np.ndarray, click_rate: float, budget: int) -> Bidder:
    """RLB: bid up to where the budget that is given up is worth the predicted click.

    A budget's worth is from a dynamic program in which every auction has the mean `click_rate`,
    and prices are drawn from `price_counts`, each of which is raised by one.
    """
    chances = (price_counts + 1) / (price_counts + 1).sum()
    worths = _budget_worths(chances, click_rate, budget)

    def bid(row: int, left: int, prediction: float) -> int:
        later = worths[EPISODE - 1 - row % EPISODE]
        return left - int(later[: left + 1].searchsorted(later[left] - prediction))

    return bid


@numba.njit
def _budget_worths(chances: np.ndarray, click_rate: float, budget: int) -> np.ndarray:
    """(auctions to come, budget left): the clicks that are still to be expected."""
    worths = np.zeros((EPISODE, budget + 1))
    for auctions in range(1, EPISODE):
        later = worths[auctions - 1]
        for left in range(1, budget + 1):
            worth = later[left]
            for price in range(min(left, len(chances) - 1) + 1):
                gain = click_rate + later[left - price] - later[left]
                if gain < 0:
                    break
                worth += chances[price] * gain
            worths[auctions, left] = worth
    return worths


def fitted_rlb(log: Log, budget: int) -> Bidder:
    """RLB with the histogram of prices and the mean predicted click rate of `log`."""
    return rlb(np.bincount(log.prices, minlength=HIGHEST_BID + 1), log.predictions.mean(), budget)


def even_spender(log: Log) -> Bidder:
    """Bid the multiple of the predicted click rate that would spend the remaining budget on `log`.

    That is, the one at which auctions like those of `log` cost what is left for each one to come.
    """
    order = np.argsort(log.prices / log.predictions)
    multipliers = (log.prices / log.predictions)[order]
    spend_per_auction = log.prices[order].cumsum() / len(order)

    def bid(row: int, left: int, prediction: float) -> float:
        affordable = left / (EPISODE - row % EPISODE)
        return prediction * np.interp(affordable, spend_per_auction, multipliers, right=np.inf)

    return bid


def env_of(log: Log, budget: int) -> Any:
    """Return the env that replays `log`, where a win earns its predicted click rate."""
    rows = np.arange(len(log.prices))
    market = ads_gym.Scenario.from_pairs(
        keywords=rows,
        clients=np.zeros_like(rows),
        ctr=np.ones((len(rows), 1)),
        bids=log.prices,
        values=log.predictions,
        budgets=[budget],
        query_log=rows,
        cycle_length=EPISODE,
    )
    rules: dict[str, Any] = {
        "budget_rule": "hard",
        "steps_per_cycle": _DECISIONS,
        "bid_actions": True,
    }
    return gym.make("AdValue-v0", scenario=market, cycles=len(rows) // EPISODE, **rules)


def td(training: Log, held_out: Log, budget: int, seed: int, quick: bool) -> Bidder:
    """Return the bids that `td`, trained on the first log, makes as it plays the second."""
    env = env_of(held_out, budget)
    agent, _ = trained_td(env_of(training, budget), env, seed, quick)
    (observation, _), state, is_over, bids_per_click = env.reset(seed=0), None, False, []
    while not is_over:
        action, state = agent.predict(observation, state)
        observation, _, _, is_over, _ = env.step(action)
        bids_per_click += [float(action[0])] * (EPISODE // _DECISIONS)
    return lambda row, left, prediction: prediction * bids_per_click[row]


def published_bidders(totals: dict[str, Any], budget: int, base_bid: int) -> dict[str, Bidder]:
    """Return the paper's three, from the `totals` of the campaign's own training log."""
    click_rate = totals["clk_train"] / totals["imp_train"]
    return {
        "Mcpc": linear(totals["cost_train"] / totals["clk_train"]),
        "Lin": linear(base_bid / click_rate),
        "RLB": rlb(np.array(totals["price_counter_train"]), click_rate, budget),
    }


def best_base_bid(log: Log, budget: int, totals: dict[str, Any]) -> int:
    """Return the bid for a usual click rate with which Lin wins most predicted clicks in `log`."""
    per_click = totals["imp_train"] / totals["clk_train"]
    return max(_BASE_BIDS, key=lambda b: log.predictions @ wins(log, budget, linear(b * per_click)))


def whole_log_figures(log: Log, totals: dict[str, Any], budget: int) -> dict[str, list[int]]:
    """Return the impressions, clicks and cost of each bidder, as its authors ran it."""
    bidders = published_bidders(totals, budget, _PUBLISHED_BASE_BID)
    won = {name: wins(log, budget, bidder) for name, bidder in bidders.items()}
    return {name: [w.sum(), log.clicks @ w, log.prices @ w] for name, w in won.items()}


def run(folder: Path, seed: int, quick: bool) -> None:
    log = read_log(folder / "2997.test.theta.txt")
    totals = json.loads((folder / "2997.info.json").read_bytes())
    mean_price = totals["cost_train"] / totals["imp_train"]
    budgets = [int(EPISODE * share * mean_price) for share in BUDGET_SHARES[: 1 if quick else None]]
    figures = whole_log_figures(log, totals, budgets[0])
    columns = [{name: f"{row[index]:,}" for name, row in figures.items()} for index in range(3)]
    header = ["Method", "Impressions", "Clicks", "Cost"]
    print_table(f"iPinYou: the whole log, at a budget of {budgets[0]:,}", header, columns)

    episodes = len(log.prices) // EPISODE
    training, held_out = log.episodes(0, episodes // 3), log.episodes(episodes // 3, episodes)
    recent = log.episodes(max(episodes // 3 - _RECENT_EPISODES, 0), episodes // 3)
    shares, clicks = [], []
    for budget in budgets:
        bidders = published_bidders(totals, budget, best_base_bid(training, budget, totals))
        bidders["RLB, refitted"] = fitted_rlb(training, budget)
        bidders["RLB, refitted after the shift"] = fitted_rlb(recent, budget)
        bidders["even spending"] = even_spender(training)
        bidders["even spending, after the shift"] = even_spender(recent)
        bidders["`td`"] = td(training, held_out, budget, seed, quick)
        won = {name: wins(held_out, budget, bidder) for name, bidder in bidders.items()}
        best = hindsight(held_out, budget)
        rival = max(won.keys() - {"`td`"}, key=lambda name: held_out.predictions @ won[name])
        lead = held_out.predictions * (1.0 * won["`td`"] - won[rival])
        leads = lead.reshape(-1, EPISODE).sum(axis=1)
        shares.append(
            {"hindsight, in predicted clicks": f"{best:.1f}"}
            | {name: f"{held_out.predictions @ each / best:.4f}" for name, each in won.items()}
            | {"`td` less the best of the others": str(Estimate.of(leads * len(leads) / best))}
        )
        # Clicks are rare, so a count's standard error is about its square root.
        counts = {name: held_out.clicks @ each for name, each in won.items()}
        clicks.append({name: f"{count} ± {count**0.5:.0f}" for name, count in counts.items()})
    header = ["Budget", *(f"{budget:,}" for budget in budgets)]
    print_table("iPinYou, held out: predicted clicks, as a share of hindsight's", header, shares)
    print_table("iPinYou, held out: logged clicks", header, clicks)
