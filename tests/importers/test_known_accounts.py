"""Reports written from known markets: the fit holds, and the intervals cover the true gain."""

import os
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pytest

from ads_gym import Scenario, describe_scenario, import_scenario, offline_optimum
from ads_gym.accounts.advice import CHEAP_CLICKS
from tests.markets import without_days

ACCOUNTS = int(os.environ.get("ADS_GYM_ACCOUNTS", "12"))
CAMPAIGNS, OWN_KEYWORDS, SHARED_KEYWORDS, DAYS = 5, 5, 3, 20
NAMES = [f"campaign {client}" for client in range(CAMPAIGNS)]
LATE_STARTER, WITH_HIDDEN_ROWS, THIN_RIVAL = 0, 1, 2


class KnownAccount(NamedTuple):
    report: str
    market: Scenario
    logged: np.ndarray
    """(campaigns, 3): the impressions, clicks and cost of a day on which each ran."""
    average_values: np.ndarray


def known_account(seed, outcome):
    """Its rates are log-normal, which is not what the importer's priors assume."""
    rng = np.random.default_rng(seed)
    # Each ad as (keyword's name in the report, keyword, client, logged share of its queries).
    ads = [
        (f"own {keyword}", keyword, keyword // OWN_KEYWORDS, 1.0)
        for keyword in range(CAMPAIGNS * OWN_KEYWORDS)
    ]
    for keyword in range(len(ads), len(ads) + SHARED_KEYWORDS):
        share, rivals = rng.uniform(0.3, 0.7), rng.choice(CAMPAIGNS, 2, replace=False)
        ads += [(f"shared {keyword}", keyword, rivals[0], share)]
        ads += [(f"shared {keyword}", keyword, rivals[1], 1 - share)]
    # The thin rival matches only a sliver of a large keyword, and does well on it.
    large, sliver, hidden = CAMPAIGNS * OWN_KEYWORDS - 1, keyword + 1, keyword + 2
    ads += [(f"own {large}", sliver, THIN_RIVAL, 1.0), (None, hidden, WITH_HIDDEN_ROWS, 1.0)]
    names, keywords, clients, shares = (np.array(column) for column in zip(*ads, strict=True))
    queries = rng.lognormal(5.5, 0.7, hidden + 1)
    queries[[large, sliver, hidden]] = 3000, 4, 1500

    def spread(median, by_campaign, by_ad):
        return rng.lognormal(np.log(median), by_campaign, CAMPAIGNS)[clients] * rng.lognormal(
            0, by_ad, len(ads)
        )

    ctr, bids = spread(0.04, 0.3, 0.4), spread(0.8, 0.3, 0.3).round(2)
    ctr[-2] = 0.25
    conversion_rates, orders = spread(0.05, 0.6, 0.5).clip(max=0.9), spread(60, 0.3, 0.1)
    values = conversion_rates * (orders if outcome == "sales" else 1)
    clicks = queries[keywords] * shares * ctr
    spend = np.bincount(clients, clicks * bids)
    budgets = (spend * rng.choice([0.5, 0.65, 0.8, 1, 1.4], CAMPAIGNS)).round(2)

    lines = [f"Day,Campaign,Keyword,Budget,Impr.,Clicks,Cost,Conversions,{outcome} in all"]
    sums, first_day = np.zeros((CAMPAIGNS, 5)), np.zeros(CAMPAIGNS, int)
    first_day[LATE_STARTER] = DAYS // 2
    for day in range(DAYS):
        # Until a campaign starts, its rivals have its queries.
        running = shares * (day >= first_day[clients])
        running /= np.maximum(np.bincount(keywords, running)[keywords], 1e-9)
        shown = rng.poisson(queries[keywords] * running)
        clicked = rng.binomial(shown, ctr)
        converted = rng.binomial(clicked, conversion_rates)
        sales = [rng.lognormal(-0.32, 0.8, count).sum() for count in converted] * orders
        figures = np.column_stack([shown, clicked, clicked * bids, converted, sales]).round(2)
        np.add.at(sums, clients, figures)
        for name, client, row in zip(names, clients, figures, strict=True):
            if name and row[0]:
                start = f"{date(2026, 3, 1) + timedelta(day)},{NAMES[client]},{name}"
                lines.append(f"{start},{budgets[client]}," + ",".join(map(str, row)))
    for name, row in zip(NAMES, sums.round(2), strict=True):
        lines.append(f",{name},Total,," + ",".join(map(str, row)))
    lines[0] = lines[0].replace("sales in all", "Conv. value")

    length = int(queries.sum()) + 1
    market = Scenario.from_pairs(
        keywords=keywords,
        clients=clients,
        ctr=ctr[:, None],
        bids=bids,
        values=values,
        budgets=budgets,
        query_rates=queries / length,
        cycle_length=length,
    )
    logged = sums[:, :3] / (DAYS - first_day)[:, None]
    return KnownAccount(
        "\n".join(lines), market, logged, np.bincount(clients, clicks * values) / spend
    )


def true_gains(account, advice):
    """The rise in the true optimum; or, where spend is taken to be throttled, its true average."""
    market, best = account.market, offline_optimum(account.market).value
    for client, each in enumerate(advice):
        raised = market.replace(budgets=market.budgets + np.eye(CAMPAIGNS)[client])
        rise = max(offline_optimum(raised).value - best, 0)
        yield account.average_values[client] if each.assumes_missed_queries else rise


def covers(interval, truth):
    return interval.low - 1e-9 <= truth <= interval.high + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["conversions", "sales"])
def test_the_fit_holds_and_intervals_cover_the_truth(outcome, tmp_path):
    covered = {"gains": [], "averages": [], "moves": []}
    sure_moves_gain, advised = [], []
    for seed in range(ACCOUNTS):
        account = known_account([seed, outcome == "sales"], outcome)
        (tmp_path / "report.csv").write_text(account.report)
        described = describe_scenario(
            without_days(import_scenario(tmp_path / "report.csv").scenario)
        )
        assert described.scenario.provenance.outcome == outcome
        for campaign, logged in zip(described.campaigns, account.logged, strict=True):
            fit = campaign.fit
            modelled = fit.modelled_impressions, fit.modelled_clicks, fit.modelled_spend
            assert fit.holds and modelled == pytest.approx(logged, rel=0.01), seed

        advice = [campaign.advice for campaign in described.campaigns]
        gains = dict(zip(NAMES, true_gains(account, advice), strict=True))
        for each, gain, average in zip(advice, gains.values(), account.average_values, strict=True):
            if each.withheld != CHEAP_CLICKS:
                covered["averages"].append(covers(each.average_buys, average))
            advised.append(each.withheld is None)
            # A budget that plainly does not bind would only flatter the count.
            if advised[-1] and (gain > 1e-9 or each.one_more_buys.high > 0):
                covered["gains"].append(covers(each.one_more_buys, gain))
        for move in described.moves:
            gain = gains[move.target] - gains[move.source]
            covered["moves"].append(covers(move.gain, gain))
            sure_moves_gain += [gain > 0] * (move.gain.low > 0)

    shares = {what: (round(float(np.mean(hits)), 3), len(hits)) for what, hits in covered.items()}
    print(
        outcome, shares, f"advised {np.mean(advised):.3f}", f"sure {np.mean(sure_moves_gain):.3f}"
    )
    assert np.mean(advised) > 0.9 and np.mean(sure_moves_gain) > 0.95
    for what, (share, count) in shares.items():
        # An account's moves mostly share one target, so they count as one trial.
        trials = ACCOUNTS if what == "moves" else count
        assert abs(share - 0.9) < 3 * np.sqrt(0.9 * 0.1 / trials), shares
