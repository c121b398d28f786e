"""Figures in their units: money in whole units of one currency, and click rates as shares."""

import re
from collections.abc import Iterable

import numpy as np

from ads_gym.accounts.importers.roles import MONEY, VOCABULARY, fold_case_and_accents, unit_of
from ads_gym.errors import InputError
from ads_gym.tables import currencies
from ads_gym.tables.figures import currency_of, is_percentage, read_figures
from ads_gym.tables.names import NO_TOTAL
from ads_gym.tables.reader import Column, Table
from ads_gym.tables.workbooks import StoredNumber

Figures = dict[str, np.ndarray]
"""A table's numbers by role, with an entry for each row and NaN for a blank cell."""

_MICROS = 1e6
# How many of each make one whole unit of currency.
_PER_UNIT = {"micros": _MICROS, "cents": 100, "thousands": 1e-3}
# Platforms bill in cents, so amounts in micros are multiples of this.
_MICROS_A_CENT = 10_000
# No click costs this much, other than in a currency of small units, where it is 1,000 times more.
_HIGHEST_CLICK_PRICE = 50_000
_LOWEST_CLICK_PRICE = 1e-4
# Headers of the Google Ads API, whose money is in micros.
_API_FIELD = re.compile(r"metrics|average_cpc", re.IGNORECASE)
_DAYS_A_MONTH = 30.4
# A mean click rate above this is more likely a percentage that lost its sign.
_HIGHEST_USUAL_CTR = 0.3


def one_currency(table: Table, roles: Iterable[str] = MONEY) -> str | None:
    """Return the currency that the cells and headers of `roles` name, if any. Two are refused."""
    named = []  # each currency sign, with the header of the column that has it
    if (column := table.columns.get("currency")) and not (blank := column.blank).all():
        first = column.text(int(np.argmin(blank))).strip()
        other = column.where(lambda text: not currencies.agree(first, text.strip()))
        cause = f"is another currency than {first.upper()}; convert it first"
        table.refuse("currency", other & ~blank, cause)
        named.append((first, column.header))
    for role in roles:
        if column := table.columns.get(role):
            signs = (
                unit_of(column.header).currency,
                next(filter(None, map(currency_of, column.texts)), None),
            )
            named += [(sign, column.header) for sign in signs if sign]
    if not named:
        return None
    first_sign, first_header = named[0]
    possible = currencies.CODES
    for sign, header in named:
        if not (possible := possible & currencies.codes_of(sign)):
            raise InputError(
                f"{table.source.path}: column {header!r} is in {sign}, another currency than the "
                f"{first_sign} of column {first_header!r}; convert it first"
            )
    if len(possible) == 1:
        return min(possible)
    return first_sign


def in_whole_units(
    table: Table,
    figures: Figures,
    currency: str | None,
    micros: bool | None,
    money: Iterable[str] = MONEY,
) -> Figures:
    """Return the figures with the `money` converted from micros, cents or thousands.

    A column's unit comes from its header, from `micros`, or if that is None from its size.
    """
    roles = [role for role in money if role in figures]
    headers = {role: table.columns[role].header for role in roles}
    units = {role: unit_of(headers[role]).scale for role in roles}
    units = {role: unit for role, unit in units.items() if unit in _PER_UNIT}
    if micros is None:
        for role in _unmarked_micros(table, figures, units, currency):
            units[role] = "micros"
            table.notes.append(
                f"assumed that {headers[role]!r} is in micros, by its size (--no-micros)"
            )
    elif micros:
        units = {role: "micros" for role in roles if role in (*MONEY, "price")} | units
    else:
        units = {role: unit for role, unit in units.items() if unit != "micros"}
    scaled = figures | {role: figures[role] / _PER_UNIT[str(unit)] for role, unit in units.items()}
    for role, unit in units.items():
        table.notes.append(f"converted {headers[role]!r} from {unit}")
    if micros is None:
        _check_click_prices(table, scaled, units, currency)
    return scaled


def _check_click_prices(
    table: Table, scaled: Figures, units: dict[str, str | None], currency: str | None
) -> None:
    """Warn of a click that costs too much, and refuse one that micros have made all but free."""
    for role, price in _click_prices(scaled).items():
        header = table.columns[role].header
        if price >= _highest_click_price(currency) and role not in units:
            table.notes.append(
                f"warning: by {header!r} a click costs {price:,.0f}; if that is in micros, "
                "add --micros"
            )
        elif price < _LOWEST_CLICK_PRICE and units.get(role) == "micros":
            raise InputError(
                f"{table.source.path}: in micros, {header!r} makes a click cost "
                f"{price:.2g}; add --no-micros if it holds whole units, or else --micros"
            )


def _click_prices(figures: Figures) -> dict[str, float]:
    """Return what a click typically costs, according to each of cost, bid and cpc."""
    prices: dict[str, float] = {}
    if "cost" in figures and "clicks" in figures:
        paid = figures["cost"] > 0
        if clicks := np.sum(figures["clicks"], where=paid):
            prices["cost"] = float(np.sum(figures["cost"], where=paid) / clicks)
    for role in ("bid", "cpc"):
        if role in figures and (figures[role] > 0).any():
            prices[role] = float(np.mean(figures[role], where=figures[role] > 0))
    return prices


def _highest_click_price(currency: str | None) -> float:
    """Return the price of a click above which a column is probably in micros."""
    return _HIGHEST_CLICK_PRICE * (1000 if currency in currencies.SMALL_UNITS else 1)


def _unmarked_micros(
    table: Table, figures: Figures, units: dict[str, str | None], currency: str | None
) -> list[str]:
    """Return the roles whose size shows them to be in micros, though no header says so.

    APIs give some columns that way, such as Google's `average_cpc`.
    """
    prices = _click_prices(figures)
    # In whole units, from the columns whose headers give their unit.
    trusted_prices = [
        price / _PER_UNIT[str(units[role])] for role, price in prices.items() if role in units
    ]
    found: list[str] = []
    for role, price in prices.items():
        column = table.columns[role]
        if role in units or any(map(currency_of, column.texts)):
            continue
        if trusted_prices:
            # Halfway, as a ratio, between the two readings.
            in_micros = price > trusted_prices[0] * _MICROS**0.5
        elif "micros" in units.values() or _API_FIELD.match(column.header):
            in_micros = (
                price >= _highest_click_price(currency) * _MICROS_A_CENT / _HIGHEST_CLICK_PRICE
            )
        else:
            # With no currency named, only whole cents tell micros from a currency of small units.
            step = 1 if currency else _MICROS_A_CENT
            is_round = not np.any(np.nan_to_num(figures[role]) % step)
            in_micros = price >= _highest_click_price(currency) and (
                is_round or (role == "cpc" and bool(found or currency))
            )
            in_micros &= "clicks" in figures  # a bid table may be in any unit
        if in_micros:
            found.append(role)
    if "budget" in figures and "budget" not in units and (found or "micros" in units.values()):
        click = (
            trusted_prices[0] if trusted_prices else min(prices.values(), default=_MICROS) / _MICROS
        )
        stated = figures["budget"][figures["budget"] > 0]
        # In whole units it would buy a million clicks a day.
        if len(stated) and stated.min() >= click * _MICROS / 2:
            found.append("budget")
    return found


def daily_budgets(table: Table, budgets: np.ndarray) -> np.ndarray:
    """Return each row's budget for a day, by its budget type; NaN for a lifetime budget."""
    column = table.columns.get("budget_type")
    if column is None:
        return budgets

    def of_type(kind: str) -> np.ndarray:
        words = [fold_case_and_accents(word) for word in VOCABULARY["budget_types"][kind]]
        return column.where(
            lambda text: any(word in fold_case_and_accents(text) for word in words)
        ) & (budgets > 0)

    monthly, lifetime = of_type("monthly"), of_type("lifetime")
    if monthly.any():
        table.notes.append(
            f"spread monthly budgets over {_DAYS_A_MONTH} days: {table.describe_rows(monthly)}"
        )
    if lifetime.any():
        table.notes.append(
            f"warning: did not use lifetime budgets: {table.describe_rows(lifetime)}"
        )
    return np.where(lifetime, np.nan, budgets / np.where(monthly, _DAYS_A_MONTH, 1))


def with_impressions(table: Table, decimal: str | None) -> Table:
    """Return a report of clicks and click rates alone, with the impressions that they imply."""
    figures = read_figures(table, ("clicks", "ctr", "cost"), ["clicks"], decimal, lenient=True)
    clicks, rates, column = figures["clicks"], click_rates(table, figures), table.columns["ctr"]
    is_data = table.total_marks == NO_TOTAL
    cause = "gives no impressions for this row's clicks; export the impressions too"
    table.refuse("ctr", is_data & (clicks > 0) & ~(rates > 0), cause)
    cause = "is above 0 with no click; if this is a log of impressions, add --column ctr=none"
    table.refuse("ctr", is_data & (clicks == 0) & (rates > 0), cause)
    impressions = np.rint(np.divide(clicks, rates, out=np.zeros(len(table)), where=rates > 0))
    # A total's rate is rounded too, so its clicks have to show that it is the sum of the rows.
    impressions[~is_data & (clicks == np.nansum(clicks[is_data]))] = np.nansum(impressions[is_data])
    note = f"worked out impressions from clicks and {column.header!r}"
    if (unclicked := clicks == 0).any():
        note += f", and assumed none for rows with no click: {table.describe_rows(unclicked)}"
    table.notes.append(note)
    _warn_of_high_rates(table, np.where(column.where(is_percentage), 0, rates), impressions)
    counts, codes = np.unique(np.nan_to_num(impressions), return_inverse=True)
    texts = ["", *(StoredNumber(int(count)) for count in counts)]
    implied = Column(
        column.header, texts, np.where(np.isnan(clicks), 0, codes + 1).astype(np.int32)
    )
    return table.with_column("impressions", implied)


def _warn_of_high_rates(table: Table, rates: np.ndarray, impressions: np.ndarray) -> None:
    """Warn if the `rates` above 0, which were read as shares of 1, look more like percentages."""
    clicks = np.sum(rates * impressions, where=rates > 0)
    if clicks > _HIGHEST_USUAL_CTR * np.sum(impressions, where=rates > 0):
        table.notes.append(
            f"warning: read {table.columns['ctr'].header!r} as shares of 1, which makes click "
            "rates very high; if it is in percent, add (%) to its header"
        )


def click_rates(table: Table, figures: Figures) -> np.ndarray:
    """Return the ctr column as shares of 1. Its cells, its header or its size may say percent."""
    column, rates = table.columns["ctr"], figures["ctr"]
    no_percent_sign = ~column.where(is_percentage) & (rates > 0)
    in_percent = unit_of(column.header).scale == "percent"
    is_report = "impressions" in figures or "clicks" in figures
    if not in_percent and is_report and no_percent_sign.any():
        impressions = figures.get("impressions", np.zeros(len(table)))
        if "cost" in figures and "cpc" in figures and (figures["cpc"] > 0).any():
            priced = no_percent_sign & (figures["cpc"] > 0) & (figures["cost"] > 0)
            clicks_paid_for = (figures["cost"][priced] / figures["cpc"][priced]).sum()
            # Ten is halfway, as a ratio, between the two readings.
            in_percent = (
                10 * clicks_paid_for
                < np.sum(rates * impressions, where=priced)
                < 1000 * clicks_paid_for
            )
        in_percent |= bool(
            (rates[no_percent_sign] > 1).any() and (no_percent_sign | ~(rates > 0)).all()
        )
        if in_percent:
            table.notes.append(f"assumed that {column.header!r} is in percent, by its size")
        else:
            _warn_of_high_rates(table, np.where(no_percent_sign, rates, 0), impressions)
    return np.where(no_percent_sign & in_percent, rates / 100, rates)
