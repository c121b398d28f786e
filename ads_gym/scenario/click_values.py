"""What a click is worth, from few conversions: a hierarchical gamma-Poisson model.

An ad's conversions are Poisson, at its own rate for each click. The rates of a campaign's ads are
gamma around the campaign's rate, and that is log-normal around the account's. How far ads differ,
the gamma's shape, is inferred too. The shape and the campaigns' rates are summed over grids.

Sales are counted in lumps of twice the campaign's mean order. That gives them the variance that
they have if orders vary in size by as much as their mean.
"""

import numpy as np
from scipy import sparse
from scipy.special import gammaln, logsumexp, softmax

from ads_gym.scenario.logged import LoggedAds

# Equally likely beforehand: from ads that differ by twice their mean, to an eighth of it.
_SHAPES = 2.0 ** np.arange(-2, 7)
# The standard deviation of the log of a campaign's rate, before its own data are seen.
_CAMPAIGN_SPREAD = 1.25
# The grid of that log, around the campaign's logged rate. It is finest in the middle.
_GRID_STEPS = np.linspace(-5.5, 5.5, 81)
_GRID, _GRID_WIDTHS = 0.05 * np.sinh(_GRID_STEPS), np.cosh(_GRID_STEPS)


class ClickValues:
    """The posterior of each ad's value per click: its sales if any are logged, else conversions."""

    def __init__(self, log: LoggedAds) -> None:
        totals = log.conversions if log.sales is None else log.sales
        assert totals is not None
        clicks, totals = np.where(np.isnan(totals), 0, log.clicks), np.nan_to_num(totals)
        lumps = _lump_sizes(log)
        self._clients, self._lumps = log.clients, lumps[log.clients]
        # A conversion with no click, as after a view, took at least one chance to convert.
        self._counts, self._clicks = totals / self._lumps, np.maximum(clicks, totals > 0)

        usual = (totals.sum() + lumps.mean() / 2) / (self._clicks.sum() + 1) / lumps
        counted, clicked = (
            np.bincount(log.clients, each, len(lumps)) for each in (self._counts, self._clicks)
        )
        log_rates = np.log((counted + 0.5) / (clicked + 0.5 / usual))[:, None] + _GRID
        self._campaign_rates = np.exp(log_rates)
        median = np.log(usual)[:, None] - _CAMPAIGN_SPREAD**2 / 2  # so that the mean is usual
        log_prior = np.log(_GRID_WIDTHS) - ((log_rates - median) / _CAMPAIGN_SPREAD) ** 2 / 2

        # A long report has few distinct ads, since most have no click or one.
        ads = np.column_stack([log.clients, self._counts, self._clicks])
        self._kinds, self._kind_of_ad, self._ads_of_kind = np.unique(
            ads, return_inverse=True, return_counts=True, axis=0
        )
        log_weights = np.array([log_prior + self._log_likelihood(shape) for shape in _SHAPES])
        self._shape_chances = softmax(logsumexp(log_weights, axis=2).sum(axis=1))
        self._rate_chances = softmax(log_weights, axis=2)  # (shapes, campaigns, grid)

    def means(self) -> np.ndarray:
        """Return each ad's posterior mean value per click. Every one is above 0."""
        clients, counts, clicks = self._kinds[:, 0].astype(int), *np.hsplit(self._kinds[:, 1:], 2)
        means = np.zeros(len(clients))
        for shape, chance, rate_chances in zip(
            _SHAPES, self._shape_chances, self._rate_chances, strict=True
        ):
            given_rate = (shape + counts) / (shape / self._campaign_rates[clients] + clicks)
            means += chance * (rate_chances[clients] * given_rate).sum(axis=1)
        return means[self._kind_of_ad.ravel()] * self._lumps

    def draw(self, rng: np.random.RandomState) -> np.ndarray:
        """Return one draw of all the ads' values per click."""
        index = rng.choice(len(_SHAPES), p=self._shape_chances)
        shape, cumulative = _SHAPES[index], self._rate_chances[index].cumsum(axis=1)[:, :-1]
        points = (cumulative < rng.uniform(size=(len(cumulative), 1))).sum(axis=1)
        rates = self._campaign_rates[np.arange(len(points)), points][self._clients]
        return rng.gamma(shape + self._counts) / (shape / rates + self._clicks) * self._lumps

    def _log_likelihood(self, shape: float) -> np.ndarray:
        """Return (campaigns, grid): the negative binomial log-likelihood, up to a constant."""
        clients, counts, clicks = self._kinds[:, 0].astype(int), *np.hsplit(self._kinds[:, 1:], 2)
        prior_clicks = shape / self._campaign_rates[clients]
        by_kind = (
            gammaln(shape + counts)
            - gammaln(shape)
            + shape * np.log(prior_clicks)
            - (shape + counts) * np.log(prior_clicks + clicks)
        )
        entries = self._ads_of_kind, (clients, np.arange(len(clients)))
        return sparse.csr_array(entries, (len(self._campaign_rates), len(clients))) @ by_kind


def _lump_sizes(log: LoggedAds) -> np.ndarray:
    """Return the amount that counts as one event for each campaign: 1, or two mean orders."""
    campaigns = int(log.clients.max(initial=0)) + 1
    if log.sales is None or not (sales := np.nan_to_num(log.sales)).any():
        return np.ones(campaigns)
    orders = np.zeros(len(sales)) if log.conversions is None else np.nan_to_num(log.conversions)
    if not orders.any():  # an ad's sales are at least one order, so this errs towards doubt
        return np.full(campaigns, 2 * np.median(sales[sales > 0]))
    usual_order = sales.sum() / orders.sum()
    sold, ordered = (np.bincount(log.clients, each, campaigns) for each in (sales, orders))
    return 2 * (sold + usual_order) / (ordered + 1)
